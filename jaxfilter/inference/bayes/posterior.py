"""What `sample_posterior` returns."""

import dataclasses
import math
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilter.core.addresses import element_labels
from jaxfilter.core.model import Model
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.results import as_probabilities
from jaxfilter.inference.mle.fit_result import Values
from jaxfilter.inference.space import plain
from jaxfilter.support.checks import tails
from jaxfilter.support.tables import Text, summary_text

if TYPE_CHECKING:
    import pandas as pd


def _arviz() -> ModuleType:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    return arviz


def _diagnose(statistic: str, samples: dict[str, np.ndarray]) -> Values:
    """An ArviZ statistic of each element's draws; NaN where there are too few draws, or they never moved."""
    found = {}
    for name, draws in samples.items():
        values = np.full(draws.shape[2:], np.nan)
        for index in np.ndindex(values.shape):
            element = draws[(..., *index)]
            if element.shape[1] >= 8 and np.ptp(element) > 0:
                # Halves serve as chains where there is only one.
                chains = (
                    element if len(element) > 1 else element[:, : element.shape[1] // 2 * 2].reshape(2, -1)
                )
                with np.errstate(all="ignore"):
                    values[index] = getattr(_arviz(), statistic)(chains)
        found[name] = plain(values)
    return found


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior:
    """Draws from the posterior of the parameters. Mappings are by name, in natural units."""

    samples: dict[str, Float[np.ndarray, "chain draw ..."]]
    model: Model
    """The model at the posterior mean."""
    method: Filter
    log_likelihoods: Float[np.ndarray, "chain draw"]
    acceptance_rate: float
    log_likelihood_error: float
    """The deviation of the filter's log-likelihood at the posterior mean; about 1 is most efficient."""
    notes: tuple[str, ...]
    """Sentences on whatever needs care, each with a remedy."""

    @property
    def exact(self) -> bool:
        """Whether the likelihood is exact or unbiased, so that the chains target the true posterior."""
        return self.method.unbiased

    @property
    def recommended_particles(self) -> int | None:
        """The number of particles that would bring `log_likelihood_error` to about 1, if any were used."""
        needed = getattr(self.method, "num_particles", 0) * self.log_likelihood_error**2
        return 2 ** max(5, math.ceil(math.log2(needed))) if 0 < needed < math.inf else None

    @property
    def mean(self) -> Values:
        """The posterior means."""
        return {name: plain(draws.mean(axis=(0, 1))) for name, draws in self.samples.items()}

    @property
    def ess(self) -> Values:
        """The effective number of draws."""
        return _diagnose("ess", self.samples)

    @property
    def r_hat(self) -> Values:
        """The disagreement between chains; near 1 once they have converged."""
        return _diagnose("rhat", self.samples)

    def quantile(self, p: ArrayLike) -> Values:
        """The posterior quantiles, of shape `(*shape(p), *parameter)`."""
        levels = np.asarray(as_probabilities(p))
        return {name: plain(np.quantile(draws, levels, axis=(0, 1))) for name, draws in self.samples.items()}

    def to_arviz(self) -> Any:
        """The draws as ArviZ's inference data, for its plots and diagnostics."""
        arviz = _arviz()
        groups = {
            "posterior": self.samples,
            "sample_stats": {"log_likelihood_estimate": self.log_likelihoods},
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def to_frame(self) -> "pd.DataFrame":
        """The draws: a row for each chain and draw, and a column for each element of a parameter."""
        import pandas as pd

        index = pd.MultiIndex.from_product(map(range, self.log_likelihoods.shape), names=["chain", "draw"])
        columns = {
            label: column
            for name, draws in self.samples.items()
            for label, column in zip(
                element_labels(name, draws.shape[2:]), draws.reshape(len(index), -1).T, strict=True
            )
        }
        return pd.DataFrame(columns, index=index)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self, level: float = 0.95) -> Text:
        """A table of means, deviations, central intervals at `level` and diagnostics, and any notes."""
        tail, _ = tails(level)
        rows = [
            ["", "mean", "std. dev.", f"{100 * tail:g}%", "50%", f"{100 - 100 * tail:g}%", "ESS", "R-hat"]
        ]
        mean, quantiles, ess, r_hat = (
            self.mean,
            self.quantile(np.array([tail, 0.5, 1 - tail])),
            self.ess,
            self.r_hat,
        )
        for name, draws in self.samples.items():
            columns = (
                mean[name],
                draws.std(axis=(0, 1)),
                *np.asarray(quantiles[name]),
                ess[name],
                r_hat[name],
            )
            for label, *numbers in zip(
                element_labels(name, draws.shape[2:]), *map(np.ravel, columns), strict=True
            ):
                rows.append([label, *map(format, numbers, (".4g", ".3g", ".4g", ".4g", ".4g", ".0f", ".3f"))])
        facts = {
            "Draws": "{} chains of {}".format(*self.log_likelihoods.shape),
            "Acceptance rate": f"{self.acceptance_rate:.2f}",
        }
        if self.recommended_particles:
            advice = f"{self.recommended_particles} particles would be most efficient"
            facts["Likelihood noise"] = f"{self.log_likelihood_error:.2g}; about {advice}"
        return summary_text(
            f"{type(self.model).__name__} sampled with {self.method!r}", rows, facts, self.notes
        )

    def __repr__(self) -> str:
        return f"Posterior({self.model!r}, draws={self.log_likelihoods.shape})"
