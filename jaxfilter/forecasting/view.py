"""What a derived forecast is of: a component or a sum over the horizon, perhaps given some future values."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.context import inputs_of
from jaxfilter.core.model import Model, state_layout
from jaxfilter.learning.uncertain import WithParameters
from jaxfilter.models.structural import Structural
from jaxfilter.models.structural_series import component_values
from jaxfilter.numerics.arrays import as_float

Which = str | Callable[[Any, PyTree], Any]


class View(eqx.Module):
    """The steps from the future states and observations to what is forecast, in the order of the fields."""

    given: Float[Array, "horizon *observation"] | None = None
    """The future observations that count as known; NaN for the others."""
    component: Which | None = eqx.field(static=True, default=None)
    shape: tuple[int, ...] = eqx.field(static=True, default=())
    """That of the component."""
    factor: Float[Array, ""] | None = None
    """If given, it is exp(factor * value) that is summed."""
    cumulative: bool = eqx.field(static=True, default=False)

    def term(self, model: Model, x: Array, value: Array, u: PyTree) -> Array:
        """One time's term, from its state and from the `value` that a plain forecast would be of."""
        value = as_float(value) if self.component is None else component_of(model, self.component, x, u)
        return value if self.factor is None else jnp.exp(self.factor * value)


def users_model(model: Model) -> Model:
    """The model as it was written, without any uncertain parameters in its state."""
    return model.base if isinstance(model, WithParameters) else model


def component_of(model: Model, which: Which, x: Array, u: PyTree) -> Array:
    """The value of a named component, or of a function of the state and the inputs."""
    if isinstance(model, WithParameters):
        model, x = model._split(x)
    layout = state_layout(model)
    named: Any = x if layout is None else layout.named(x.ravel())
    if callable(which):
        return as_float(which(named, inputs_of(u)))
    if isinstance(model, Structural):
        parts = component_values(model, x, inputs_of(u))
    else:
        parts = {} if layout is None else named if isinstance(named, dict) else named._asdict()
    if which not in parts:
        known = f"has the components {', '.join(parts)}" if parts else "names no part of its state"
        raise ValueError(
            f"There is no component {which!r}: {type(model).__name__} {known}. A function of the state and "
            "the inputs, such as lambda x, u: x[0] + x[1], serves for any model."
        )
    return as_float(parts[which])
