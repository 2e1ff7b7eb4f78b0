"""Drawing series from a model."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_inputs, as_key, as_model, require_possible, to_numpy
from jaxfilter.core.columns import by_column
from jaxfilter.core.context import Context, unit_of, with_observation
from jaxfilter.core.datum import future_data
from jaxfilter.core.model import Model, initial_of, observation_of, state_layout, transition_of
from jaxfilter.core.named_states import Layout, by_part, labels_in
from jaxfilter.core.structure import Structure, describe, example_state
from jaxfilter.core.timing import with_gaps
from jaxfilter.distributions.operations import draw
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.padding import pad, padded_length, trim
from jaxfilter.numerics.stacks import at, later, prepend
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import Gaps, Labels, frame, labels_of, require_dates_of_inputs
from jaxfilter.support.labels.arrivals import as_times
from jaxfilter.tracing import compiled, hoist, is_staging, is_traced

if TYPE_CHECKING:
    import pandas as pd

# Filters fold the time index into the key. This lies beyond any of those, so one key can serve both.
_SIMULATION_STREAM = 2**31 - 1


class Simulation(eqx.Module):
    """A simulated series. Time is the first axis.

    Attributes:
        states: The state at each time.
        observations: The observation at each time.

    Example:
        >>> import jax, jaxfilter as jf
        >>> drawn = jf.simulate(jf.models.LocalLevel(1.0, 0.5), 3, key=jax.random.key(0))
        >>> print(list(drawn.to_frame()), drawn.observations.shape)
        ['observation', 'state'] (3,)
    """

    states: Array
    observations: Array
    _labels: Labels = eqx.field(static=True, default=Labels())
    _layout: Layout | None = eqx.field(static=True, default=None)

    def named(self, values: Array) -> Any:
        """States split into their named parts, as in `drawn.named(drawn.states)["level"]`."""
        return by_part(self._layout, values)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time, dated as the inputs are, with the columns `observation` and `state`."""
        index = self._labels.index(len(self.states))
        states = frame(index, {"state": self.states}, labels_in(self._layout))
        return frame(index, {"observation": self.observations, **states})


class Origin(NamedTuple):
    """What the simulation of a fit takes from its data."""

    length: int
    inputs: PyTree
    times: Any
    state: Any
    """The estimate of the first state where its prior is flat, and NaN elsewhere; None if none is flat."""
    observations: Any
    """The first ones, if the likelihood is conditional on them as the model's past."""


def simulate(
    model: Any,
    length: int | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    times: Any = None,
    first_state: Any = None,
) -> Simulation:
    """Draw `length` states and observations. A longer simulation with the same key starts with the shorter.

    Args:
        model: A model, in which a state with a flat prior starts at that prior's `loc`, and no past is known.
            Or a `Fit`: such states, like a level, a season and regression coefficients, then start at their
            smoothed estimates, and a model that is conditional on its first observations keeps those.
        length: The number of times. For a fit it is by default that of its data, with their inputs and times.
        key: A JAX key.
        inputs: Any pytree of arrays with a row for each time.
        times: A date or a number for each time. A model that reads the gap needs them.
        first_state: The state at the first time: an array, or a mapping if its parts have names. What is NaN
            or left out is drawn as usual.

    Example:
        >>> import jax, jaxfilter as jf
        >>> drawn = jf.simulate(jf.models.LocalLevel(1.0, 0.0), 3, key=jax.random.key(0), first_state=5.0)
        >>> print(drawn.states)
        [5. 5. 5.]
    """
    first, given = None, None
    if not isinstance(model, Model) and hasattr(type(model), "_origin"):
        model, origin = model.model, model._origin
        first, given = origin.state, origin.observations
        if length is None or (length == origin.length and inputs is None and times is None):
            length, inputs = origin.length, origin.inputs if inputs is None else inputs
            times = (
                origin.times if times is None and unit_of(model) and not isinstance(inputs, Gaps) else times
            )
    if length is None:
        raise TypeError("simulate needs the length of the series, as in jf.simulate(model, 100, key=key).")
    require_count("length", length, 1)
    inputs = by_column(model, inputs)
    model, labels = as_model(model), labels_of(None, inputs)
    if times is not None:
        if isinstance(inputs, Gaps):
            raise ValueError("Give either times or jf.Gaps, not both.")
        labels = Labels(times := as_times(times, "times"))
        if length != len(times):
            raise ValueError(f"length is {length}, but there are {len(times)} times.")
    if labels.times is None and unit_of(model) and not isinstance(inputs, Gaps):
        raise ValueError(f"{type(model).__name__} reads the gap, so say when to simulate with times=.")
    require_dates_of_inputs(inputs, labels)
    inputs = with_gaps(model, as_inputs(inputs, length), labels.times)
    require_possible(model, None, inputs)
    size = int(length) if is_staging() else padded_length(int(length), coarse=True)
    structure = describe(model, inputs)
    first = first if first_state is None else _as_first_state(model, structure, first_state, first)
    drawn = drawn_series(model, structure, size, as_key(key, "simulate"), pad(inputs, size), first, given)
    drawn = trim(drawn, int(length))
    return Simulation(drawn.states, drawn.observations, Labels(labels.times), state_layout(model))


def _as_first_state(model: Model, structure: Structure, state: Any, otherwise: Any) -> Any:
    """A user's first state as an array, with `otherwise` where it is NaN."""
    xp: Any = jnp if is_traced(state) else np
    layout, state = state_layout(model), state._asdict() if hasattr(state, "_asdict") else state
    if isinstance(state, Mapping):
        shapes = dict(layout.shapes) if layout else {}
        if unknown := [name for name in state if name not in shapes]:
            raise ValueError(f"The state has no part {unknown[0]!r}. Its named parts are {list(shapes)}.")
        parts = {name: np.full(shape, np.nan) for name, shape in shapes.items()} | dict(state)
        state = xp.hstack([_shaped(x, shapes[n], f"first_state[{n!r}]").ravel() for n, x in parts.items()])
    state = _shaped(state, structure.state_shape, "first_state")
    if (
        xp is np
        and jnp.issubdtype(jax.eval_shape(lambda: example_state(model)).dtype, jnp.integer)
        and np.any(state % 1 > 0)
    ):
        raise ValueError(
            f"The states of {type(model).__name__} are whole numbers, but first_state is {state}."
        )
    return state if otherwise is None else xp.where(xp.isnan(state), otherwise, state)


def _shaped(values: Any, shape: tuple[int, ...], name: str) -> Any:
    array = as_float(values) if is_traced(values) else to_numpy(values, name)
    if array.shape != shape and not array.size == math.prod(shape) == 1:
        raise ValueError(f"{name} has shape {array.shape}, but must have {shape}.")
    if not is_traced(array) and np.isinf(array).any():
        raise ValueError(f"{name} is infinite. Use NaN for what is to be drawn.")
    return array.reshape(shape)


def _unless_nan(given: Any, drawn: Array) -> Array:
    return drawn if given is None else jnp.where(jnp.isnan(given), drawn, given).astype(drawn.dtype)


@compiled
def drawn_series(
    model: Model, structure: Structure, length: int, key: PRNGKeyArray, inputs: PyTree, first: Any, given: Any
) -> Simulation:
    """The simulation from checked arguments. `first` and `given` are as in an `Origin`."""
    data = future_data(structure, length, inputs, jax.random.fold_in(key, _SIMULATION_STREAM))
    keys = jax.vmap(lambda datum: jax.random.split(datum.key))(data)
    first = _unless_nan(first, draw(initial_of(model), keys[0, 0]))

    if structure._lags:
        if given is not None:
            given = jnp.concatenate([given, jnp.full((length, *given.shape[1:]), jnp.nan)])[:length]
        return _with_feedback(model, first, data.u, keys, given)

    def move(x: Array, item: tuple[PyTree, PRNGKeyArray]) -> tuple[Array, Array]:
        x = draw(transition_of(model, x, item[0]), item[1]).astype(first.dtype)
        return x, x

    items = (data.u, keys[:, 0])
    states = prepend(first, lax.scan(hoist(move, first, at(items, 0)), first, later(items))[1])
    observe = jax.vmap(lambda x, u, key: draw(observation_of(model, x, u), key))
    return Simulation(states, observe(states, data.u, keys[:, 1]))


def _with_feedback(model: Model, first: Array, u: Context, keys: PRNGKeyArray, given: Any) -> Simulation:
    """The same draws, one time after another, since each observation is part of the next time's `u`."""
    start = (first, _unless_nan(at(given, 0), draw(observation_of(model, first, at(u, 0)), keys[0, 1])))

    def move(carry: PyTree, item: tuple[Context, PRNGKeyArray, Any]) -> tuple[PyTree, PyTree]:
        ((x, y), u), keys = carry, item[1]
        u = with_observation(u, y, item[0])
        x = draw(transition_of(model, x, u), keys[0]).astype(first.dtype)
        drawn = x, _unless_nan(item[2], draw(observation_of(model, x, u), keys[1]))
        return (drawn, u), drawn

    carry, items = (start, at(u, 0)), (u, keys, given)
    return Simulation(*prepend(start, lax.scan(hoist(move, carry, at(items, 0)), carry, later(items))[1]))
