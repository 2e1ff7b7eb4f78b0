"""The particles of SMC²: values of the parameters, each with its filter, and the data that they replay."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.engine import driver
from jaxfilter.engine.codes import Code, is_failure
from jaxfilter.engine.filter import Filter, Step
from jaxfilter.engine.problem import Problem
from jaxfilter.learning.interface import Pooled, Task
from jaxfilter.numerics.primitives import take

# Each filter gives this many draws for the quantiles of the state.
DRAWS = 8


class Member(NamedTuple):
    """One value of the parameters with its filter, or all of them stacked."""

    vector: Float[Array, " k"]
    """The unconstrained coordinates."""
    filter_state: PyTree
    log_likelihood: Float[Array, ""]
    doubt: Int[Array, ""]
    """The first doubt of its filter, unless that is only of noise."""


class History(NamedTuple):
    """The data so far, in the first `length` rows."""

    y: Float[Array, "room *observation"]
    observed: Bool[Array, "room *observation"]
    u: PyTree
    length: Int[Array, ""]

    def at(self, time: Int[Array, ""], key: PRNGKeyArray) -> Datum:
        y, observed, u = jax.tree.map(lambda rows: rows[time], self[:3])
        return Datum(y, observed, u, jax.random.fold_in(key, time))

    def append(self, datum: Datum) -> "History":
        rows = jax.tree.map(lambda rows, row: rows.at[self.length].set(row, mode="drop"), self[:3], datum[:3])
        return History._make([*rows, self.length + 1])


def watched(method: Filter) -> bool:
    """Whether members judge their own error. The noise of an unbiased filter is part of the method."""
    return not (method.random and method.unbiased)


class Filters:
    """Runs the filter of one member."""

    def __init__(self, model: Model, task: Task, method: Filter) -> None:
        self.model, self.task, self.method = model, task, method
        self.waits = task.structure.diffuse and not method.exact_diffuse
        self._noisy = not watched(method)

    def _problem(self, vector: Array) -> Problem:
        model = self.task.priors.space.model(self.model, vector)
        return Problem(
            model, jnp.zeros(0), None, None, self.method, self.task.structure, watch=not self._noisy
        )

    def _doubt(self, step: Step) -> Int[Array, ""]:
        ignored = is_failure(step.warning) | (self._noisy & jnp.equal(step.warning, Code.FEW_PARTICLES))
        return jnp.where(ignored, 0, step.warning).astype(jnp.int32)

    def begin(self, vector: Array, datum: Datum) -> tuple[Member, Array]:
        """The member after its first observation, and the increment."""
        step = driver.begin(self._problem(vector), datum)
        return Member(vector, step.state, _usable(step), self._doubt(step)), _usable(step)

    def advance(self, member: Member, datum: Datum) -> tuple[Member, Array]:
        """The member after one more observation, and the increment."""
        step = driver.advance(self._problem(member.vector), member.filter_state, datum)
        doubt = jnp.where(member.doubt != 0, member.doubt, self._doubt(step))
        return Member(member.vector, step.state, member.log_likelihood + _usable(step), doubt), _usable(step)

    def replay(self, vector: Array, history: History, key: PRNGKeyArray) -> Member:
        """A new member that has seen all the data so far."""
        start = jnp.argmax(history.observed).astype(jnp.int32) if self.waits else jnp.zeros((), jnp.int32)
        member = self.begin(vector, history.at(start, key))[0]
        return lax.fori_loop(
            start + 1, history.length, lambda t, m: self.advance(m, history.at(t, key))[0], member
        )


def _usable(step: Step) -> Float[Array, ""]:
    """Parameters at which the filter fails have no likelihood."""
    return jnp.where(jnp.isfinite(step.increment) & ~is_failure(step.warning), step.increment, -jnp.inf)


def shared_doubt(members: Member, log_weights: Float[Array, " n"]) -> Int[Array, ""]:
    """The doubt of the weightiest doubted member, if such members hold most of the weight; else zero."""
    doubted = jnp.where(members.doubt != 0, jnp.exp(log_weights), 0.0)
    return jnp.where(jnp.sum(doubted) > 0.5, members.doubt[jnp.argmax(doubted)], 0)


def pool(method: Filter, states: PyTree, log_weights: Float[Array, " n"], key: PRNGKeyArray) -> Pooled:
    """The mixture of all filters' beliefs."""

    def describe(state: PyTree, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        belief = method.belief(state)
        return belief.sample(key, DRAWS), belief.mean(), belief.variance()

    found = jax.vmap(describe)(states, jax.random.split(key, len(log_weights)))
    # A failed filter has no weight, but may hold NaN.
    rows = jnp.where(jnp.isfinite(log_weights), jnp.arange(len(log_weights)), jnp.argmax(log_weights))
    draws, means, variances = (take(part, rows) for part in found)
    between, flat = Particles(log_weights, means), jnp.isinf(variances).any(axis=0)
    variance = jnp.where(flat, jnp.inf, between.variance() + Particles(log_weights, variances).mean())
    shares = jnp.repeat(log_weights, DRAWS) - math.log(DRAWS)
    return Pooled(shares, draws.reshape(-1, *draws.shape[2:]), between.mean(), variance)
