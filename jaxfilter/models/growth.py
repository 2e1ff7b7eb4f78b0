"""The neoclassical growth model with full depreciation."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core.arguments import as_series
from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.opt_in.degenerate import DegenerateModel
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal, MultivariateNormal
from jaxfilter.models.moments import autocovariance, scalar_series


class StochasticGrowth(DegenerateModel):
    """Output and investment, measured with error, in a stochastic growth model.

    It follows DeJong, Dharmarajan, Liesenfeld and Richard (2007, section 5.2).

    The state is log productivity z, an AR(1), and output l = exp(z) (alpha beta l_before) ** alpha. An
    observation is (l, alpha beta l) plus normal errors. The first state is normal, with the stationary
    moments.

    Args:
        alpha: Capital's share.
        beta: The discount factor. The likelihood is defined above one too, where a short sample may put the
            estimate.
        rho: The autoregressive coefficient of z.
        sigma: The deviation of its shocks.
        output_scale: The deviation of the error in output.
        investment_scale: That of the error in investment.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model = jf.models.StochasticGrowth()
        >>> series = jf.simulate(model, 20, key=jax.random.key(0))
        >>> series.states.shape, series.observations.shape
        ((20, 2), (20, 2))
    """

    alpha: float = param(interval(0, 1), default=0.33)
    beta: float = param(positive, default=0.96)
    rho: float = param(interval(-1, 1), default=0.8)
    sigma: float = param(positive, default=0.05)
    output_scale: float = param(positive, default=0.014)
    investment_scale: float = param(positive, default=0.02)

    def initial(self) -> Any:
        # z and log l are jointly normal.
        alpha, damping = self.alpha, 1 - self.alpha * self.rho
        variance = self.sigma**2 / (1 - self.rho**2)
        log_variance = variance * (2 - damping) / (damping * (1 - alpha**2))
        output = jnp.exp(alpha * jnp.log(alpha * self.beta) / (1 - alpha) + log_variance / 2)
        cross = output * variance / damping
        covariance = jnp.array([[variance, cross], [cross, output**2 * jnp.expm1(log_variance)]])
        return MultivariateNormal(jnp.array([0.0, output]), covariance)

    def random_part(self, x: Array, u: PyTree) -> Any:
        return IndependentNormal(self.rho * x[0], self.sigma)

    def identity(self, p: Float[Array, " 1"], x: Array, u: PyTree) -> Float[Array, " 1"]:
        # The normal first state can be negative, however rarely.
        return jnp.exp(p + self.alpha * jnp.log(self.alpha * self.beta * jnp.abs(x[1])))

    def invert_identity(self, state: Array, guess: Array, u: PyTree) -> Float[Array, " 1"]:
        return jnp.exp((jnp.log(state[1:]) - state[0]) / self.alpha) / (self.alpha * self.beta)

    def observation(self, x: Array, u: PyTree) -> Any:
        shares = jnp.array([1.0, self.alpha * self.beta])
        return IndependentNormal(shares * x[1], jnp.array([self.output_scale, self.investment_scale]))

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Match the steady state to the means, and the dynamics to the autocovariances of output."""
        rows = np.asarray(as_series(y))
        if rows.shape[1:] != (2,):
            raise ValueError(
                f"y has shape {rows.shape}, but {cls.__name__} needs output and investment: (T, 2)."
            )
        output, investment = (scalar_series(column, cls.__name__) for column in rows.T)
        level, saving = np.nanmean(output), np.nanmean(investment) / np.nanmean(output)
        if not (0 < level < 1 and 0 < saving < 1):
            raise ValueError(
                f"{cls.__name__} has a mean output below 1 and a smaller, positive mean investment, but the "
                f"columns of y have means {level:g} and {saving * level:g}. Rescale the data."
            )
        alpha = np.log(level) / np.log(level * saving)
        variance = autocovariance(output, 0)
        changes = output[1:] - alpha * output[:-1]
        rho = float(np.clip(autocovariance(changes, 1) / autocovariance(changes, 0), 0.1, 0.95))
        sigma = np.sqrt(autocovariance(changes, 0) * (1 - rho**2)) / level
        noise = np.sqrt(variance) / 5
        return cls(
            alpha, saving / alpha, rho, sigma, noise, max(np.nanstd(investment - saving * output), noise / 10)
        )
