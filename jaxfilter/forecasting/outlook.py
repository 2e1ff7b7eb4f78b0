"""The one loop over the horizon. To keep memory small, each question about a forecast runs it again."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.model import Model
from jaxfilter.core.structure import Law, Structure
from jaxfilter.filters.mesh.layout import MeshBelief
from jaxfilter.forecasting.exponentiated import Exponentiated
from jaxfilter.forecasting.law import Predictive
from jaxfilter.forecasting.mesh_law import MeshPredictive
from jaxfilter.forecasting.predictive import next_state, observe
from jaxfilter.forecasting.propagation import departure, journey
from jaxfilter.forecasting.rooted import observed_law, with_density
from jaxfilter.tracing import hoist, merging_repeats


class Outlook(eqx.Module):
    """All that a forecast is computed from, and what it is a forecast of."""

    model: Model
    belief: Belief
    """The filtered distribution of the last state."""
    inputs: PyTree
    key: PRNGKeyArray
    """It arranges the quadrature nodes."""
    usable: Bool[Array, ""]
    structure: Structure = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    of_states: bool = eqx.field(static=True, default=False)
    factor: Float[Array, ""] | None = None
    """If given, the forecast is of exp(factor * value)."""
    meshes: MeshPredictive | None = None
    """Each time's distribution, if it is on a mesh: those are small to keep and slow to compile."""

    @property
    def target(self) -> Law:
        """The facts about the distribution that is forecast."""
        return self.structure.transition if self.of_states else observed_law(self.structure)

    def scaled(self, law: Predictive) -> Predictive:
        """The distribution on the scale that is forecast."""
        return law if self.factor is None else Exponentiated(law, self.factor)

    def masked(self, results: PyTree) -> PyTree:
        """The results, with NaN for every real number if the filter failed."""
        return jax.tree.map(
            lambda x: jnp.where(self.usable, x, jnp.nan if eqx.is_inexact_array(x) else jnp.zeros_like(x)),
            results,
        )


class Period(NamedTuple):
    """One future time."""

    outlook: Outlook
    before: Belief
    after: Belief
    u: PyTree
    key: PRNGKeyArray

    def state(self) -> Predictive:
        return next_state(self.outlook.model, self.before, self.u, self.key)

    def observation(self) -> Predictive:
        model, structure = self.outlook.model, self.outlook.structure
        return with_density(
            observe(model, self.after, self.u, self.key), model, structure, self.u, self.state
        )

    def target(self) -> Predictive:
        """The distribution that is forecast, before any change of scale."""
        return self.state() if self.outlook.of_states else self.observation()


def sweep(
    outlook: Outlook,
    visit: Callable[[Period, PyTree, PyTree], tuple[PyTree, PyTree]],
    items: PyTree = None,
    carry: PyTree = None,
) -> PyTree:
    """Stack the results of `carry, result = visit(period, carry, item)` along the horizon."""
    model, times = outlook.model, jnp.arange(outlook.horizon)
    rows = (outlook.inputs, jax.vmap(jax.random.fold_in, (None, 0))(outlook.key, times), items)
    head = jax.tree.map(lambda x: x[0], rows)

    def body(state: PyTree, row: PyTree, first: bool = False) -> tuple[PyTree, PyTree]:
        (before, carry), (u, key, item) = state, row
        keys = jax.random.split(key)
        after, kept = journey(model, before, u, keys[0], first)
        carry, result = visit(Period(outlook, before, after, u, keys[1]), carry, item)
        return (kept, carry), result

    def loop(state: PyTree, rows: PyTree) -> PyTree:
        return lax.scan(hoist(merging_repeats(body), state, head), state, rows)[1]

    state = (departure(model, outlook.belief, head[0]), carry)
    if outlook.horizon > 1 and _settled(model, state[0], *head[:2]):
        return outlook.masked(loop(state, rows))
    state, result = merging_repeats(body)(state, head, True)
    results = jax.tree.map(lambda x: x[None], result)
    if outlook.horizon > 1:
        later = loop(state, jax.tree.map(lambda x: x[1:], rows))
        results = jax.tree.map(lambda *parts: jnp.concatenate(parts), results, later)
    return outlook.masked(results)


def _settled(model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray) -> bool:
    """Whether the first period is like the others, so that one copy of the code serves all."""
    if isinstance(belief, Particles):
        return isinstance(belief, MeshBelief)
    later = jax.eval_shape(lambda: journey(model, belief, u, key, True)[1])
    return type(later) is type(belief) and [x.shape for x in jax.tree.leaves(later)] == [
        x.shape for x in jax.tree.leaves(belief)
    ]


def each_period(outlook: Outlook, function: Callable[..., PyTree], *items: PyTree) -> PyTree:
    """`function(law, *rows)` at each future time, where the items have the horizon as their first axis."""

    def answer(law: Predictive, rows: PyTree) -> PyTree:
        return function(outlook.scaled(law), *rows)

    if outlook.meshes is not None:
        return outlook.masked(lax.map(lambda row: answer(*row), (outlook.meshes, items)))
    return sweep(outlook, lambda period, _, rows: (None, answer(period.target(), rows)), items)
