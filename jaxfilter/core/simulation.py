"""Drawing series from a model."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_inputs, as_key, as_model, require_possible
from jaxfilter.core.columns import by_column
from jaxfilter.core.context import Context, unit_of, with_observation
from jaxfilter.core.datum import future_data
from jaxfilter.core.model import Model, initial_of, observation_of, state_layout, transition_of
from jaxfilter.core.named_states import Layout, by_part, labels_in
from jaxfilter.core.structure import Structure, describe
from jaxfilter.core.timing import with_gaps
from jaxfilter.distributions.operations import draw
from jaxfilter.numerics.padding import pad, padded_length, trim
from jaxfilter.numerics.stacks import at, later, prepend
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import Gaps, Labels, frame, labels_of, require_dates_of_inputs
from jaxfilter.support.labels.arrivals import as_times
from jaxfilter.tracing import compiled, hoist, is_staging

if TYPE_CHECKING:
    import pandas as pd

# Filters fold the time index into the key. This lies beyond any of those, so one key can serve both.
_SIMULATION_STREAM = 2**31 - 1


class Simulation(eqx.Module):
    """A simulated series. Time is the first axis."""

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


def simulate(
    model: Model,
    length: int,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    times: Any = None,
) -> Simulation:
    """Draw `length` states and observations. A state with a flat prior starts at that prior's `loc`.

    A longer simulation with the same key starts with the shorter one. A model that reads its past starts with
    none known. One that reads the gap needs as many `times`, which are dates or numbers.
    """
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
    drawn = _simulate(model, describe(model, inputs), size, as_key(key, "simulate"), pad(inputs, size))
    drawn = trim(drawn, int(length))
    return Simulation(drawn.states, drawn.observations, Labels(labels.times), state_layout(model))


@compiled
def _simulate(
    model: Model, structure: Structure, length: int, key: PRNGKeyArray, inputs: PyTree
) -> Simulation:
    data = future_data(structure, length, inputs, jax.random.fold_in(key, _SIMULATION_STREAM))
    keys = jax.vmap(lambda datum: jax.random.split(datum.key))(data)
    first = draw(initial_of(model), keys[0, 0])

    if structure._lags:
        return _with_feedback(model, first, data.u, keys)

    def move(x: Array, item: tuple[PyTree, PRNGKeyArray]) -> tuple[Array, Array]:
        x = draw(transition_of(model, x, item[0]), item[1]).astype(first.dtype)
        return x, x

    items = (data.u, keys[:, 0])
    states = prepend(first, lax.scan(hoist(move, first, at(items, 0)), first, later(items))[1])
    observe = jax.vmap(lambda x, u, key: draw(observation_of(model, x, u), key))
    return Simulation(states, observe(states, data.u, keys[:, 1]))


def _with_feedback(model: Model, first: Array, u: Context, keys: PRNGKeyArray) -> Simulation:
    """The same draws, one time after another, since each observation is part of the next time's `u`."""
    start = (first, draw(observation_of(model, first, at(u, 0)), keys[0, 1]))

    def move(carry: PyTree, item: tuple[Context, PRNGKeyArray]) -> tuple[PyTree, PyTree]:
        ((x, y), u), keys = carry, item[1]
        u = with_observation(u, y, item[0])
        x = draw(transition_of(model, x, u), keys[0]).astype(first.dtype)
        drawn = x, draw(observation_of(model, x, u), keys[1])
        return (drawn, u), drawn

    carry, items = (start, at(u, 0)), (u, keys)
    return Simulation(*prepend(start, lax.scan(hoist(move, carry, at(items, 0)), carry, later(items))[1]))
