"""What `sample_posterior` returns."""

import dataclasses
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilter.core.addresses import element_labels
from jaxfilter.core.model import Model
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.results import as_probabilities
from jaxfilter.inference.averaging import ParameterDraws
from jaxfilter.inference.bayes.effort import particles_for
from jaxfilter.inference.bayes.weights import HEAVY_TAIL
from jaxfilter.inference.mle.fit_result import Values
from jaxfilter.inference.space import plain
from jaxfilter.support.checks import tails
from jaxfilter.support.tables import Text, summary_text

if TYPE_CHECKING:
    import pandas as pd

_TITLES = {"importance": "importance sampling", "nuts": "NUTS", "metropolis": "random-walk Metropolis"}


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
class Posterior(ParameterDraws):
    """Equally weighted draws of the parameters. Mappings are by name, in natural units.

    `smooth`, `forecast` and `posterior_predictive` take it in place of a model. R-hat and the effective sizes
    follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

    Example:
        >>> import jax, jaxfilter as jf
        >>> posterior = jf.sample_posterior(jf.models.LocalLevel, jf.data.nile(), key=jax.random.key(0))
        >>> posterior.samples["level_scale"].shape, posterior.notes
        ((4, 1000), ())
    """

    samples: dict[str, Float[np.ndarray, "chain draw ..."]]
    """The draws of each free parameter."""
    model: Model
    """The model at the posterior mean."""
    method: Filter
    """The filter whose likelihood the draws follow."""
    log_likelihoods: Float[np.ndarray, "chain draw"]
    """The log-likelihood at each draw, or its estimate."""
    acceptance_rate: float
    """The share of moves accepted; for importance sampling, the effective share of the proposals."""
    log_likelihood_error: float
    """The deviation of the filter's log-likelihood between keys. For particle MCMC about 1 is best."""
    notes: tuple[str, ...]
    """Sentences on whatever needs care, each with a remedy."""
    sampler: str = "metropolis"
    """Which one made the draws: "importance", "nuts" or "metropolis"."""
    tail_index: float | None = None
    """The Pareto shape of any importance weights. Above 0.7 uneven ones cannot be trusted."""
    divergences: int | None = None
    """How many of the paths of NUTS diverged."""
    log_marginal_likelihood: float | None = None
    """The log density of the data under the priors, if importance sampling ran and those are proper."""
    log_marginal_likelihood_error: float | None = None
    """Its Monte Carlo standard error."""
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The priors that were used."""
    default_priors: tuple[str, ...] = ()
    """The parameters whose priors are the model's defaults."""

    @property
    def exact(self) -> bool:
        """Whether the likelihood is unbiased, or exact to a checked accuracy, so that the posterior is."""
        return self.method._exact

    @property
    def recommended_particles(self) -> int | None:
        """The number of particles that would bring `log_likelihood_error` to about 1, if any were used."""
        return particles_for(self.method, self.log_likelihood_error)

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
        return summary_text(
            f"{type(self.model).__name__} sampled with {self.method!r}", rows, self._facts(), self.notes
        )

    def _facts(self) -> dict[str, str]:
        chains, count = self.log_likelihoods.shape
        facts = {"Sampler": _TITLES[self.sampler]}
        if self.sampler == "importance":
            facts["Draws"] = f"{chains * count}; {self.acceptance_rate:.0%} of the proposals were effective"
        else:
            facts |= {
                "Draws": f"{chains} chains of {count}",
                "Acceptance rate": f"{self.acceptance_rate:.2f}",
            }
        if self.divergences is not None:
            facts["Divergences"] = str(self.divergences)
        if self.tail_index is not None:
            facts["Tail index"] = f"{self.tail_index:.2f}"
            if self.tail_index > HEAVY_TAIL and not self.notes:
                facts["Tail index"] += ", but no weight is large"
        if self.method.random:
            facts["Likelihood noise"] = f"{self.log_likelihood_error:.2g}"
            if self.sampler == "metropolis" and self.recommended_particles:
                facts["Likelihood noise"] += f"; about {self.recommended_particles} particles would be best"
        if self.log_marginal_likelihood is not None:
            value, error = self.log_marginal_likelihood, self.log_marginal_likelihood_error
            facts["Log marginal"] = f"{value:.3f}, with a standard error of {error:.2g}"
        if self.default_priors:
            facts["Default priors"] = ", ".join(self.default_priors)
        return facts

    def __repr__(self) -> str:
        return f"Posterior({self.model!r}, draws={self.log_likelihoods.shape})"
