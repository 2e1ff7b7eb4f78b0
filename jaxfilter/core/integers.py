"""Finds the times at which a model's arithmetic on integer inputs wraps around."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxfilter.core.context import example_context, reads_of
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.precision import FilterWarning, in_precision
from jaxfilter.core.structure import example_state
from jaxfilter.tracing import compiled, is_traced, wraps_around

WRAPPED = (
    "The model's arithmetic on the integer inputs at index {time} overflows, so the result is wrong. Beside "
    "{float}, integers have no more bits than floats. {precision}Inputs given as floats do not overflow."
)


def _has_integers(inputs: PyTree) -> bool:
    return any(jnp.issubdtype(rows.dtype, jnp.integer) for rows in jax.tree.leaves(inputs))


def wrapped_times(model: Model, inputs: PyTree) -> Bool[Array, " time"] | bool:
    """For each row of the inputs, whether an integer that the model computes from it is too large."""
    if not _has_integers(inputs):
        return False

    def laws(row: PyTree) -> tuple[object, object]:
        x, u = example_state(model), example_context(reads_of(model), row)
        return transition_of(model, x, u), observation_of(model, x, u)

    return jax.vmap(lambda row: wraps_around(laws, row))(inputs)


def warn_if_wrapped(model: Model, inputs: PyTree) -> None:
    """The same as a warning, for inputs that no filter's status covers."""
    if not _has_integers(inputs) or is_traced(times := compiled(wrapped_times)(model, inputs)):
        return
    if np.any(times):
        text = in_precision(WRAPPED).replace("{time}", str(np.argmax(np.asarray(times))))
        warnings.warn(text, FilterWarning, stacklevel=4)
