"""Multivariate stochastic volatility with factors."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core.arguments import as_series
from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal, MultivariateNormal
from jaxfilter.engine.filter import count_field
from jaxfilter.engine.results import StateEstimates
from jaxfilter.models import priors
from jaxfilter.models.derived import latent_series, require_beliefs
from jaxfilter.models.factor_analysis import factor_analysis
from jaxfilter.models.volatility import StochasticVolatility
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_count
from jaxfilter.tracing import compiled

_FIELDS = ("phi", "sigma", "scale")


class FactorVolatility(Model):
    """Several series y = B f + e, where each factor in f and each noise in e has a stochastic volatility.

    The model is that of Pitt and Shephard (1999) and Chib, Nardari and Shephard (2006). Each factor and each
    noise is scale exp(h / 2) times a standard normal, where h' = phi h + sigma times another. The state holds
    the h of the factors and then those of the noises. B has ones on its diagonal and zeros above, which
    identifies it, so put first the series that load strongly on different factors. Remove the means first.
    Any part of a row may be missing.

    Args:
        loadings: The entries of B below its diagonal, one factor after another.
        factor_phi: The persistence of the factors' h. This and the next five are one number for each factor
            or series, or one that all share.
        factor_sigma: The deviation of the steps of the factors' h.
        factor_scale: The factors' deviation where h is zero.
        noise_phi: The persistence of the noises' h.
        noise_sigma: The deviation of the steps of the noises' h.
        noise_scale: The noises' deviation where h is zero.
        num_factors: The number of factors, which is less than that of the series.

    Example:
        >>> import jax.numpy as jnp, numpy as np, jaxfilter as jf
        >>> model = jf.models.FactorVolatility([0.8], noise_scale=[0.5, 0.4])
        >>> print(np.asarray(model.covariance(jnp.zeros(3))).round(2))  # where all h are zero
        [[1.25 0.8 ]
         [0.8  0.8 ]]
    """

    loadings: Array = param()
    factor_phi: Array | float = param(interval(-1, 1), default=0.95)
    factor_sigma: Array | float = param(positive, default=0.2)
    factor_scale: Array | float = param(positive, default=1.0)
    noise_phi: Array | float = param(interval(-1, 1), default=0.95)
    noise_sigma: Array | float = param(positive, default=0.2)
    noise_scale: Array | float = param(positive, default=1.0)
    num_factors: int = count_field(1, kw_only=True)

    def __check_init__(self) -> None:
        require_count("num_factors", count := self.num_factors, 1)
        least = count * (count + 1) // 2
        if np.ndim(self.loadings) != 1 or len(self.loadings) < least or (len(self.loadings) - least) % count:
            raise ValueError(
                f"loadings must list the entries below the diagonal of B, one factor after another. With "
                f"num_factors={count} that is {least} for {count + 1} series and {count} more for each "
                f"further one, but it has shape {np.shape(self.loadings)}."
            )
        for part, size in (("factor", count), ("noise", self._num_series)):
            for name in (f"{part}_{field}" for field in _FIELDS):
                if (value := getattr(self, name)) is None or np.shape(value) not in ((), (size,)):
                    each = "factor" if part == "factor" else "series"
                    raise ValueError(f"{name} must be one number, or {size}: one for each {each}.")

    @property
    def _num_series(self) -> int:
        return (len(self.loadings) + self.num_factors * (self.num_factors + 1) // 2) // self.num_factors

    @property
    def loading_matrix(self) -> Float[Array, "series factor"]:
        """B, with a row for each series and a column for each factor."""
        shape = (self._num_series, self.num_factors)
        return jnp.eye(*shape).at[_free(*shape)].set(as_float(self.loadings))

    def _each(self, field: str) -> Float[Array, " state"]:
        sizes = {"factor": self.num_factors, "noise": self._num_series}
        return jnp.concatenate(
            [jnp.broadcast_to(as_float(getattr(self, f"{part}_{field}")), (n,)) for part, n in sizes.items()]
        )

    def _deviations(self, x: Array) -> list[Array]:
        """Those of the factors, and those of the noises."""
        return jnp.split(self._each("scale") * jnp.exp(x / 2), [self.num_factors])

    def covariance(self, x: Array) -> Float[Array, "series series"]:
        """The covariance of the observations given a state. Pass it to a result's `expectation`."""
        factors, noises = self._deviations(x)
        root = self.loading_matrix * factors[None]
        return linalg.matmul(root, root.T) + jnp.diag(noises**2)

    def initial(self) -> Any:
        return IndependentNormal(0.0, self._each("sigma") / jnp.sqrt(1 - self._each("phi") ** 2))

    def transition(self, x: Array, u: PyTree) -> Any:
        return IndependentNormal(self._each("phi") * x, self._each("sigma"))

    def observation(self, x: Array, u: PyTree) -> Any:
        return MultivariateNormal(0.0, self.covariance(x))

    def series(self, result: StateEstimates) -> dict[str, StateEstimates]:
        """The deviations in a result of `filter` or `smooth`, with their moments, quantiles and paths.

        "volatility" is each series' own, and "factor.volatility" and "noise.volatility" are its sources'.
        """
        require_beliefs(result, self.num_factors + self._num_series, "FactorVolatility")
        names = ("volatility", "factor.volatility", "noise.volatility")
        return dict(zip(names, _series(self, result), strict=True))

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """Those of `StochasticVolatility` for each factor and noise, and loadings normal about zero."""
        sizes = priors.root_mean_square(y)
        rows, columns = _free(self._num_series, self.num_factors)
        found = {"loadings": IndependentNormal(0.0, 2 * sizes[rows] / sizes[columns])}
        for part, own in (("factor", sizes[: self.num_factors]), ("noise", sizes)):
            size = own if np.ndim(getattr(self, f"{part}_scale")) else own.mean()
            laws = (priors.persistence(), priors.half_normal(1.0), priors.around(size / 2))
            found |= {
                f"{part}_{name}": law for name, law in zip(("phi", "sigma", "scale"), laws, strict=True)
            }
        return found

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None, num_factors: int = 1) -> Self:
        """Take the loadings from a factor analysis, and each volatility from the factors and residuals."""
        require_count("num_factors", num_factors, 1)
        values = np.asarray(as_series(y), np.float64)
        if values.ndim != 2 or values.shape[1] <= num_factors:
            raise ValueError(
                f"y has shape {values.shape}, but FactorVolatility needs a column for each series, and more "
                f"series than factors ({num_factors}). For one series use StochasticVolatility."
            )
        matrix, variances, parts = factor_analysis(values, num_factors)
        chains = [StochasticVolatility.from_data(part) for part in parts.T]
        phi, sigma = (np.array([getattr(chain, name) for chain in chains]) for name in ("phi", "sigma"))
        scale = np.sqrt(variances * np.exp(-(sigma**2) / (1 - phi**2) / 2))
        found: dict[str, Any] = {"loadings": matrix[_free(*matrix.shape)], "num_factors": num_factors}
        for field, each in zip(_FIELDS, (phi, sigma, scale), strict=True):
            found[f"factor_{field}"], found[f"noise_{field}"] = np.split(each, [num_factors])
        return cls(**found)


def _free(num_series: int, num_factors: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the loadings that are parameters."""
    columns, rows = np.triu_indices(num_factors, 1, num_series)
    return rows, columns


@compiled
def _series(model: FactorVolatility, result: StateEstimates) -> list[StateEstimates]:
    functions = (
        lambda x: jnp.sqrt(jnp.diagonal(model.covariance(x))),
        lambda x: model._deviations(x)[0],
        lambda x: model._deviations(x)[1],
    )
    return [latent_series(result, result.mean.shape[1], function) for function in functions]
