"""The transition of a user's own linear stochastic differential equation."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxfilter.distributions.gaussian import IndependentNormal, MultivariateNormal
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matvec, safe_sqrt
from jaxfilter.numerics.sde import linear_step


def linear_sde(
    x: ArrayLike, gap: ArrayLike, drift: ArrayLike, covariance: ArrayLike, offset: ArrayLike = 0.0
) -> Any:
    """The exact normal distribution, a time `gap` after the state `x`, under dx = (drift x + offset) dt + dW.

    See Särkkä and Solin (2019), "Applied Stochastic Differential Equations", chapter 6.

    Args:
        x: The state, a scalar or a vector.
        gap: The time that passes, such as `u.gap`. With `jnp.inf` a stable equation gives its stationary
            distribution, which suits `initial`.
        drift: A square matrix, or a number for a scalar state. It may be singular or explosive.
        covariance: The covariance of W after one unit of time, of the same shape. It may be singular.
        offset: A constant push: a number, or one for each component.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.linear_sde(2.0, 0.5, drift=-1.0, covariance=1.0)
        >>> print(f"{law.mean():.2f} {law.variance():.2f}")
        1.21 0.32
    """
    state, time, matrix, noise, push = map(as_float, (x, gap, drift, covariance, offset))
    size = state.size
    for name, value in (("drift", matrix), ("covariance", noise)):
        if state.ndim > 1 or (value.shape != (size, size) and not value.size == size == 1):
            raise ValueError(
                f"For x of shape {state.shape}, {name} needs shape {state.shape * 2}, not {value.shape}."
            )
    if time.ndim or push.shape not in ((), state.shape):
        raise ValueError("linear_sde takes one number for gap, and for offset one or one for each component.")
    matrix, shift, noise = linear_step(
        matrix.reshape(size, size), jnp.broadcast_to(push, (size,)), noise.reshape(size, size), time
    )
    mean = matvec(matrix, state.ravel()) + shift
    return (
        MultivariateNormal(mean, noise) if state.ndim else IndependentNormal(mean[0], safe_sqrt(noise[0, 0]))
    )
