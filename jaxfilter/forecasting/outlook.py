"""The one loop over the horizon. To keep memory small, each question about a forecast runs it again."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.core.datum import Datum, future_data
from jaxfilter.core.model import Model
from jaxfilter.core.structure import Law, Structure, has_point_errors
from jaxfilter.distributions.traits import Traits
from jaxfilter.engine.filter import Filter
from jaxfilter.forecasting import feedback
from jaxfilter.forecasting.exponentiated import Exponentiated
from jaxfilter.forecasting.law import Predictive
from jaxfilter.forecasting.predictive import next_state, observe, through
from jaxfilter.forecasting.propagation import horizon_start, horizon_step
from jaxfilter.forecasting.rooted import observed_law, with_density
from jaxfilter.forecasting.view import View
from jaxfilter.numerics.stacks import at, later, prepend
from jaxfilter.tracing import hoist


class Outlook(eqx.Module):
    """All that a forecast is computed from, and what it is a forecast of."""

    model: Model
    method: Filter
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
    laws: Predictive | None = None
    """Each time's distribution, if there is a `view` or it is on a mesh, which is slow to compile."""
    past: Float[Array, "past *value"] | None = None
    """The last observations, if the model reads them."""
    view: View | None = None

    def data(self, key: PRNGKeyArray) -> Datum:
        """The future times. An observation that is forecast counts as known to those after it."""
        data = future_data(self.structure, self.horizon, self.inputs, key, self.past)
        if self.past is None:
            return data
        known = data.u.known
        drawn = jnp.arange(known.shape[1])[None] < jnp.arange(self.horizon)[:, None]
        return data._replace(
            u=data.u._replace(known=known | drawn.reshape(*drawn.shape, *[1] * (known.ndim - 2)))
        )

    def term(self, x: Array, y: Array, u: PyTree) -> Array:
        """What one time adds to the quantity that is forecast, given its state and its observation."""
        return (self.view or View()).term(self.model, x, x if self.of_states else y, u)

    @property
    def given(self) -> Array | None:
        """The future observations that count as known, if any do."""
        return None if self.view is None else self.view.given

    @property
    def cumulative(self) -> bool:
        """Whether the forecast is of a running sum."""
        return self.view is not None and self.view.cumulative

    @property
    def needs_observations(self) -> bool:
        """Whether what is forecast depends on the future observations."""
        view = self.view or View()
        return self.past is not None or view.given is not None or not (self.of_states or view.component)

    @property
    def feeds_back(self) -> bool:
        """Whether some period reads an observation that is itself forecast."""
        return self.past is not None and self.horizon > 1

    @property
    def target(self) -> Law:
        """The facts about the distribution that is forecast."""
        law = self.structure.transition if self.of_states else observed_law(self.structure)
        if self.view is None or self.view.component is None:
            return law
        return dataclasses.replace(law, shape=self.view.shape, discrete=False, _traits=Traits())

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
    joint: bool = False
    """Whether the beliefs are about the past observations too."""

    def state(self) -> Predictive:
        if self.joint:
            return through(feedback.joint_transition, self.outlook.model, self.before, self.u, self.key)
        return next_state(self.outlook.model, self.before, self.u, self.key)

    def observation(self) -> Predictive:
        model, structure = self.outlook.model, self.outlook.structure
        if self.joint:
            return through(feedback.joint_observation, model, self.after, self.u, self.key)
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
    model, method = outlook.model, outlook.method
    data = outlook.data(outlook.key)
    rows = (data.u, data.key, items)
    head = at(rows, 0)

    def body(state: PyTree, row: PyTree, first: bool = False) -> tuple[PyTree, PyTree]:
        (before, carry), (u, key, item) = state, row
        keys = jax.random.split(key)
        after, kept = horizon_step(model, before, u, keys[0], method, first)
        carry, result = visit(Period(outlook, before, after, u, keys[1]), carry, item)
        return (kept, carry), result

    def loop(state: PyTree, rows: PyTree) -> PyTree:
        return lax.scan(hoist(body, state, head), state, rows)[1]

    state = (horizon_start(model, outlook.belief, head[0], method), carry)
    if outlook.feeds_back:
        (_, carry), result = body(state, head, True)
        return outlook.masked(prepend(result, _with_feedback(outlook, visit, rows, carry)))
    if outlook.horizon > 1 and _settled(model, state[0], head[0], head[1], method):
        return outlook.masked(loop(state, rows))
    state, result = body(state, head, True)
    return outlook.masked(
        prepend(result, loop(state, later(rows))) if outlook.horizon > 1 else at(result, None)
    )


def _with_feedback(outlook: Outlook, visit: Callable[..., PyTree], rows: PyTree, carry: PyTree) -> PyTree:
    """The results from the second period on, for a model that reads its past."""
    model, (u, keys, items) = outlook.model, rows
    if has_point_errors(outlook.structure):
        raise ValueError(
            "A model that reads its past and has errors on a grid of masses is forecast one step only. "
            "Give horizon=1, or use errors with a density, such as jf.errors.UnknownMixture."
        )

    def step(before: Belief, u: PyTree, key: PRNGKeyArray) -> tuple[Belief, Period]:
        keys = jax.random.split(key, 3)
        after = feedback.moved(model, before, u, keys[0])
        return feedback.observed(model, after, u, keys[1]), Period(outlook, before, after, u, keys[2], True)

    def body(state: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        belief, period = step(state[0], *row[:2])
        carry, result = visit(period, state[1], row[2])
        return (belief, carry), result

    start = feedback.joined(model, outlook.belief, at(u, 0), outlook.key)
    state, rows = (step(start, at(u, 0), keys[0])[0], carry), later((u, keys, items))
    return lax.scan(hoist(body, state, at(rows, 0)), state, rows)[1]


def _settled(model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray, method: Filter) -> bool:
    """Whether the first period is like the others, so that one copy of the code serves all."""
    if belief._as_points() is not None:
        return belief._dense
    after = jax.eval_shape(lambda: horizon_step(model, belief, u, key, method, True)[1])
    return type(after) is type(belief) and [x.shape for x in jax.tree.leaves(after)] == [
        x.shape for x in jax.tree.leaves(belief)
    ]


def each_period(outlook: Outlook, function: Callable[..., PyTree], *items: PyTree) -> PyTree:
    """`function(law, *rows)` at each future time, where the items have the horizon as their first axis."""

    def answer(law: Predictive, rows: PyTree) -> PyTree:
        return function(outlook.scaled(law), *rows)

    if outlook.laws is not None:
        return outlook.masked(lax.map(lambda row: answer(*row), (outlook.laws, items)))
    return sweep(outlook, lambda period, _, rows: (None, answer(period.target(), rows)), items)
