"""Sums of weights that are held as logarithms."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def safe_log(chances: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of probabilities, whose gradient at zero is zero, not infinite."""
    return jnp.where(chances <= 0, -jnp.inf, jnp.log(jnp.where(chances <= 0, 1.0, chances)))


def normalise(
    log_weights: Float[Array, " n"],
) -> tuple[Float[Array, " n"], Float[Array, ""], Float[Array, ""]]:
    """Log weights that sum to one, the log of their former sum, and the log of the largest share."""
    peak = lax.stop_gradient(jnp.max(log_weights))
    peak = jnp.where(peak == -jnp.inf, 0.0, peak)
    # Subtracting the two parts one after the other keeps the shares exact when the peak is huge.
    rest = jnp.log(jnp.sum(jnp.exp(log_weights - peak)))
    return (log_weights - peak) - rest, peak + rest, -rest


def log_sum_rows(values: Float[Array, "n k"]) -> Float[Array, " k"]:
    """The log of each column's sum of exponentials, with a finite gradient where all are minus infinity."""
    peak = lax.stop_gradient(jnp.max(values, axis=0))
    empty = peak == -jnp.inf
    total = jnp.sum(jnp.exp(values - jnp.where(empty, 0.0, peak)[None, :]), axis=0)
    return peak + jnp.log(jnp.where(empty, 1.0, total))


def in_support(points: Array, log_masses: Float[Array, " n"]) -> Array:
    """The nodes, with the most likely one in place of each impossible one, where a model may give NaN."""
    possible = (log_masses > -jnp.inf).reshape(-1, *[1] * (points.ndim - 1))
    return jnp.where(possible, points, points[jnp.argmax(log_masses)][None])
