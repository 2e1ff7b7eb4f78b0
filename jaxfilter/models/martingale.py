"""Local level models whose two variances follow random walks in logs (Shephard 2013)."""

import abc
import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core.constraints import interval, non_negative, positive, real
from jaxfilter.core.opt_in.conditionally_gaussian import LatentMarkov
from jaxfilter.core.parameters import as_leaf, check_value, param
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal, MultivariateNormal
from jaxfilter.distributions.log_chi_squared import LogChiSquared
from jaxfilter.engine.results import StateEstimates
from jaxfilter.models.derived import latent_series, linear_series, require_beliefs
from jaxfilter.models.local_level import LocalLevel
from jaxfilter.models.moments import scalar_series
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matmul, matvec
from jaxfilter.tracing import compiled

_INITIAL_VARIANCE = 0.25


class _FactoredNormal(MultivariateNormal):
    """A normal vector drawn through a given factor, so that gradients hold where the factor is singular."""

    factor: Float[Array, "n n"]

    def __init__(self, loc: Array, factor: Array) -> None:
        super().__init__(loc, matmul(factor, factor.T))
        self.factor = factor

    def from_standard(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.loc + matvec(self.factor, z)


class _Martingale(LatentMarkov):
    """What both forms share. The state is (level, log noise variance, log signal-to-noise ratio)."""

    initial_variance: float = eqx.field(default=_INITIAL_VARIANCE, converter=as_leaf, kw_only=True)
    initial_ratio: float = eqx.field(default=0.3, converter=as_leaf, kw_only=True)
    initial_level: float = eqx.field(default=0.0, converter=as_leaf, kw_only=True)
    initial_scale: float | None = eqx.field(default=None, converter=as_leaf, kw_only=True)

    def __check_init__(self) -> None:
        check_value(self, "initial_variance", positive, self.initial_variance)
        check_value(self, "initial_ratio", positive, self.initial_ratio)
        check_value(self, "initial_level", real, self.initial_level)
        if self.initial_scale is not None:
            check_value(self, "initial_scale", non_negative, self.initial_scale)

    @abc.abstractmethod
    def _factor(self) -> Float[Array, "2 2"]:
        """The matrix that turns two standard normal shocks into the steps of the latent variables."""

    def linear_initial(self) -> Any:
        if self.initial_scale is None:
            return Diffuse(self.initial_level)
        return IndependentNormal(self.initial_level, self.initial_scale)

    def latent_initial(self) -> Any:
        return LogChiSquared(jnp.log(as_float([self.initial_variance, self.initial_ratio])))

    def latent_transition(self, z: Array, u: PyTree) -> Any:
        return _FactoredNormal(z, self._factor())

    def transition_given(self, x: Array, z: Array, u: PyTree) -> Any:
        return IndependentNormal(x, _level_volatility(z))

    def observation_given(self, x: Array, z: Array, u: PyTree) -> Any:
        return IndependentNormal(x, _noise_volatility(z))

    def series(self, result: StateEstimates) -> dict[str, StateEstimates]:
        """The series that a result of `filter` or `smooth` implies, each with its moments and quantiles.

        They are "level", "noise_volatility", "level_volatility", "signal_to_noise" (q), "moving_average"
        (the coefficient in the MA(1) form of the differences, equation 32) and "life_span" (the number of
        periods after which an observation keeps a tenth of its weight, equation 33).
        """
        require_beliefs(result, 3, type(self).__name__)
        found = _series(result)
        return {name: found[name] for name in ("level", *_DERIVED)}

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Moderate volatilities, and the paper's prior for the first variance in suitable decimal units."""
        rough = LocalLevel.from_data(scalar_series(y, cls.__name__))
        variance = rough.noise_scale**2 + rough.level_scale**2
        units = 100.0 ** np.round(np.log10(variance / _INITIAL_VARIANCE) / 2)
        return cls(0.25, 0.25, initial_variance=_INITIAL_VARIANCE * units)  # type: ignore[call-arg, misc]


class MartingaleLocalLevel(_Martingale):
    """y = level + sigma e, where the level moves by sigma sqrt(q) times a standard normal shock.

    log q and log sigma**2 are random walks. The state is (level, log sigma**2, log q). Set `theta_q` to zero
    for a random walk plus noise with one stochastic scale, or `theta_sigma` to zero for a martingale plus
    white noise. The priors are those of Shephard (2013, equation 48), for quarterly inflation in percent;
    `from_data` moves the first variance by powers of 100 to suit other units.

    Args:
        theta_q: The deviation of the steps of log q.
        theta_sigma: The deviation of the steps of log sigma**2.
        rho: The correlation of the two steps; by default there is none, and no such parameter.
        initial_variance: The first sigma**2 is this times a chi-squared variable of one degree of freedom.
        initial_ratio: Likewise for the first q.
        initial_level: The mean of the first level.
        initial_scale: Its deviation. By default its prior is flat, which most particle filters cannot take.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model = jf.models.MartingaleLocalLevel(theta_q=0.3, theta_sigma=0.2)
        >>> result = jf.filter(model, [2.1, 2.4, 1.8, 2.0], key=jax.random.key(0))
        >>> print(model.series(result)["level"].mean[-1].round())
        2.0
    """

    theta_q: float = param(non_negative)
    theta_sigma: float = param(non_negative)
    rho: float | None = param(interval(-1, 1), default=None)

    def _factor(self) -> Float[Array, "2 2"]:
        return _correlated(self.theta_sigma, self.theta_q, self.rho)


class StockWatson(_Martingale):
    """The form of Stock and Watson (2007): the log variances of the level and the noise are random walks.

    The state and the priors are those of `MartingaleLocalLevel`.

    Args:
        theta_level: The deviation of the steps of the log variance of the level's shocks.
        theta_noise: The deviation of the steps of the log variance of the noise.
        rho: The correlation of the two steps; by default there is none, and no such parameter.
        initial_variance: The first variance of the noise is this times a chi-squared variable of one degree
            of freedom.
        initial_ratio: Likewise for the first signal-to-noise ratio.
        initial_level: The mean of the first level.
        initial_scale: Its deviation. By default its prior is flat, which most particle filters cannot take.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model = jf.models.StockWatson(theta_level=0.2, theta_noise=0.2)
        >>> result = jf.filter(model, [2.1, 2.4, 1.8, 2.0], key=jax.random.key(0))
        >>> print(model.series(result)["level"].mean[-1].round())
        2.0
    """

    theta_level: float = param(non_negative)
    theta_noise: float = param(non_negative)
    rho: float | None = param(interval(-1, 1), default=None)

    def _factor(self) -> Float[Array, "2 2"]:
        noise, level = _correlated(self.theta_noise, self.theta_level, self.rho)
        return jnp.stack([noise, level - noise])


def _correlated(first: Any, second: Any, rho: Any) -> Float[Array, "2 2"]:
    rho = 0.0 if rho is None else rho
    return as_float([[first, 0.0], [rho * second, jnp.sqrt(1 - rho**2) * second]])


def _noise_volatility(z: Array) -> Array:
    return jnp.exp(z[0] / 2)


def _level_volatility(z: Array) -> Array:
    return jnp.exp((z[0] + z[1]) / 2)


def _steady_variance(z: Array) -> Array:
    """The level's predictive variance over the noise variance, were q to stay as it is (equation 28)."""
    q = jnp.exp(z[1])
    return (q + jnp.sqrt(q) * jnp.sqrt(q + 4)) / 2


_DERIVED = {
    "noise_volatility": _noise_volatility,
    "level_volatility": _level_volatility,
    "signal_to_noise": lambda z: jnp.exp(z[1]),
    "moving_average": lambda z: -1 / (1 + _steady_variance(z)),
    "life_span": lambda z: math.log(10) / jnp.log1p(_steady_variance(z)),
}


@compiled
def _series(result: StateEstimates) -> dict[str, StateEstimates]:
    level = linear_series(result, jnp.ones((len(result.mean), 1)))
    return {"level": level} | {name: latent_series(result, 2, rule) for name, rule in _DERIVED.items()}
