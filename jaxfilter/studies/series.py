"""The simulated series of a study, in the forms that filters and statistics take."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import Resources
from jaxfilter.core.model import Model
from jaxfilter.core.simulation import simulate
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.batch import Members, stacked
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.numerics.stacks import at
from jaxfilter.studies.design import Design, Trial
from jaxfilter.support.limits import require_memory

# A block holds this many calls' worth of replications: enough to hide its slowest, and little to lose.
_CALLS_IN_A_BLOCK = 8
# Each series is held about so many times over: whole, in calls, and as a fit's increments.
_COPIES = 4


class Series(NamedTuple):
    """Replications, with a leading axis."""

    truths: Model
    models: Model
    observations: np.ndarray
    states: np.ndarray | None
    keys: np.ndarray

    def members(self, problem: Problem) -> Members:
        """The same as members of a batch of such problems."""
        y = self.observations
        y = y.reshape(*y.shape[: self.keys.ndim], *problem.y.shape[1:]).astype(float)
        return Members(y, None, self.models, self.keys)


class Setting(NamedTuple):
    """What all trials of one estimator share."""

    truth: Model
    model: Model
    method: Any
    inputs: PyTree

    def trial(self, one: Series, fit: Fit | None = None) -> Trial:
        """One replication, as the user's functions see it."""
        truth, model = eqx.combine(one.truths, self.truth), eqx.combine(one.models, self.model)
        y, states = jax.tree.map(jnp.asarray, (one.observations, one.states))
        key = jax.random.wrap_key_data(jnp.asarray(one.keys), impl="threefry2x32")
        return Trial(truth, model, self.method, y, states, self.inputs, key, fit)


def _simulate(shared: tuple[Model, int, Any, PRNGKeyArray, PyTree], member: tuple[Model, Array]) -> PyTree:
    model, length, y, key, inputs = shared
    key, states = jax.random.fold_in(key, member[1]), None
    if y is None:
        drawn = simulate(eqx.combine(member[0], model), length, key=key, inputs=inputs)
        y, states = drawn.observations, drawn.states
    return y, states, jax.random.key_data(key)


class Simulator:
    """Makes the series of any cells and replications. Replication r has the key `fold_in(key, r)`."""

    def __init__(self, design: Design, count: int, budget: Resources) -> None:
        self.design, self.truths = design, design.truths()
        self.stacked = stacked(self.truths)
        require_memory(_COPIES * 8 * design.length, {"length": design.length})
        shared = (design.model, design.length, design.y, design.key, design.inputs)
        self._mapped = Mapped(_simulate, shared, (at(self.stacked, 0), np.int32(0)), count, budget)

    def __call__(self, cell: Int[np.ndarray, " n"], replication: Int[np.ndarray, " n"]) -> Series:
        truths = at(self.stacked, cell)
        return Series(truths, truths, *self._mapped((truths, replication.astype(np.int32))))

    @functools.cached_property
    def first(self) -> Series:
        """The first replication of the first cell, as a batch of one."""
        return self(np.zeros(1, int), np.zeros(1, int))


def failures_of(series: Series) -> np.ndarray:
    """For each replication, why its series is of no use; or an empty string."""
    finite = np.isfinite(series.observations).reshape(len(series.keys), -1).all(axis=1)
    return np.where(finite | (series.states is None), "", "The simulated series is not finite.").astype(
        object
    )


def block_size(call: int, example: Series, budget: Resources) -> int:
    """How many replications should make a block, if `call` of them keep the machine busy."""
    room = budget.memory_for_data // (_COPIES * sum(leaf.nbytes for leaf in jax.tree.leaves(example)))
    return max(1, min(_CALLS_IN_A_BLOCK * max(call, 2), room))
