"""Where in time one model predicts better than another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.parameters import is_traced
from jaxfilter.core.status import FilterError


def cumulative_log_likelihood_difference(first: Any, second: Any) -> Float[Array, " time"]:
    """The running sum of the first model's log predictive densities minus the second's.

    It rises where the first predicts better. The arguments are results of `filter`, `smooth` or `residuals`
    on the same data. A time counts only if both models score it, so an observation that one of them spends
    on a flat prior favours neither.
    """
    for name, result in (("first", first), ("second", second)):
        if not hasattr(result, "increments") or not hasattr(result, "status"):
            raise TypeError(f"{name} must be a result of jf.filter, not {type(result).__name__}.")
        if not is_traced(result.status) and not np.all(result.status.ok):
            raise FilterError(f"The {name} filter failed. {result.status.message}")
    if first.increments.shape != second.increments.shape:
        raise ValueError(
            "Both results must come from the same data, but their increments have shapes "
            f"{first.increments.shape} and {second.increments.shape}."
        )
    scored = (first.increments != 0) & (second.increments != 0)
    return jnp.cumsum(jnp.where(scored, first.increments - second.increments, 0.0), axis=-1)
