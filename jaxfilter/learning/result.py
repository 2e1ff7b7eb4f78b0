"""What `learn` returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.core.addresses import element_labels
from jaxfilter.core.model import Model, state_layout
from jaxfilter.core.named_states import labels_in
from jaxfilter.core.parameters import in_order
from jaxfilter.engine.status import Status
from jaxfilter.learning.interface import Learner
from jaxfilter.learning.paths import Path
from jaxfilter.support.checks import tails
from jaxfilter.support.labels import Labels, frame
from jaxfilter.support.tables import summary_text
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


class Learning(eqx.Module):
    """The posterior of the parameters and the state at each time, and the marginal likelihood.

    From a failure onwards the increments are minus infinity and the estimates are NaN: see `status`.

    The marginal likelihood is the product of the predictive densities, as in Chopin, Jacob and
    Papaspiliopoulos (2013).

    Attributes:
        status: Any failure, and any warning about accuracy.
        method: The learner that ran.

    Example:
        >>> import jax, jaxfilter as jf
        >>> priors, method = {"level_scale": jf.distributions.Uniform(1.0, 100.0)}, jf.learners.SMC2(128)
        >>> model, y, key = jf.models.LocalLevel(123.0, 38.0), jf.data.nile(), jax.random.key(0)
        >>> found = jf.learn(model, y, method, key=key, priors=priors, fixed=["noise_scale"])
        >>> print(round(float(found.log_marginal_likelihood), -1))
        -630.0
    """

    state: Path
    """The state's `.mean`, `.variance` and `.quantile(p)` over time, with the parameters integrated out."""
    params: dict[str, Path]
    """The same for each parameter that was learnt, by name."""
    increments: Float[Array, " time"]
    """The log density of each observation given the earlier ones; zero where it is missing."""
    ess: Float[Array, " time"]
    """The effective number of particles, once the observation has weighed them."""
    samples: dict[str, Float[Array, "draw ..."]]
    """Equally weighted joint draws of the parameters, given all the data."""
    model: Model
    """The model at the last posterior mean."""
    status: Status
    method: Learner
    _labels: Labels = eqx.field(static=True, default=Labels())

    @property
    def log_marginal_likelihood(self) -> Float[Array, ""]:
        """The log density of all the data, with the parameters integrated out."""
        return jnp.sum(self.increments, axis=-1)

    @property
    def running_log_marginal_likelihood(self) -> Float[Array, " time"]:
        """The same for the data up to each time."""
        return jnp.cumsum(self.increments, axis=-1)

    @property
    def index(self) -> "pd.Index":
        """The dates of the observations if they came from pandas, and otherwise their positions."""
        return self._labels.index(self.increments.shape[-1])

    def _columns(self, level: float) -> dict[str, dict[str, np.ndarray]]:
        """For each element of each parameter and of the state, its summaries over time."""
        if self.increments.ndim > 1:
            raise ValueError("A batch of results has no table. Take one member out of it with jax.tree.map.")
        (low, high), found = tails(level), {}
        names = in_order(self.model, self.params)
        state = "state" if "state" not in names else "latent state"
        for name, path in [*((name, self.params[name]) for name in names), (state, self.state)]:
            parts = (path.mean, path.variance, *path.quantile(np.array([low, 0.5, high])).swapaxes(0, 1))
            table = np.stack([np.reshape(part, (len(self.increments), -1)) for part in parts])
            parts_named = [f"{name}[{part}]" for part in labels_in(state_layout(self.model)) if name == state]
            for position, label in enumerate(parts_named or element_labels(name, path.mean.shape[1:])):
                found[label] = dict(
                    zip(("mean", "variance", "lower", "median", "upper"), table[..., position], strict=True)
                )
        return found

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each time, with columns such as `phi.mean` and `state.upper`.

        Each parameter and the state have `mean`, `variance`, `lower`, `median` and `upper`, where the outer
        two bound the central interval at `level`. Then come `increment`, the running
        `log_marginal_likelihood` and `ess`.
        """
        columns: dict[str, ArrayLike] = {
            f"{label}.{kind}": values
            for label, parts in self._columns(level).items()
            for kind, values in parts.items()
        }
        running = self.running_log_marginal_likelihood
        return frame(
            self.index,
            {**columns, "increment": self.increments, "log_marginal_likelihood": running, "ess": self.ess},
        )

    def summary(self, level: float = 0.95) -> str:
        """A table of the posterior given all the data, with central intervals at `level`."""
        low, high = tails(level)
        rows = [["", "mean", "std. dev.", f"{100 * low:g}%", "50%", f"{100 * high:g}%"]]
        for label, parts in self._columns(level).items():
            mean, variance, *quantiles = (values[-1] for values in parts.values())
            rows.append([label, f"{mean:.4g}", f"{np.sqrt(variance):.3g}", *(f"{q:.4g}" for q in quantiles)])
        facts = {
            "Times": str(len(self.increments)),
            "Log marginal": f"{self.log_marginal_likelihood:.2f}",
            "Effective size": f"{np.mean(self.ess):.0f} on average, {np.min(self.ess):.0f} at least",
        }
        notes = [self.status.message] if self.status.code or self.status.warning else []
        return summary_text(f"{type(self.model).__name__} learnt with {self.method!r}", rows, facts, notes)

    def __repr__(self) -> str:
        shown = type(self.model).__name__ if is_traced(self) else repr(self.model)
        return f"Learning({shown}, {self.method!r}, times={self.increments.shape[-1]})"
