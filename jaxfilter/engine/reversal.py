"""The states before the first observation, under a flat prior on a scalar."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.engine.driver import Problem, Run
from jaxfilter.engine.flat_start import state_given_observation


class _Peeking(Model):
    """A model that observes its next state."""

    model: Model

    def initial(self) -> Any:
        return self.model.initial()

    def transition(self, x: Array, u: PyTree) -> Any:
        return self.model.transition(x, u)

    def observation(self, x: Array, u: PyTree) -> Any:
        return self.model.transition(x, u)


class Reversed(Model):
    """A model with a flat state and a linear transition, run backwards in time."""

    model: Model

    def initial(self) -> Any:
        return self.model.initial()

    def transition(self, x: Array, u: PyTree) -> Any:
        return state_given_observation(_Peeking(self.model), Datum(x, jnp.array(True), u, None))

    def observation(self, x: Array, u: PyTree) -> Any:
        return self.model.observation(x, u)


def reversible(problem: Problem) -> bool:
    """Whether there may be states before the filter's start, and `Reversed` gives their distribution."""
    return problem.starts_flat and problem.structure.transition.linear


def smoothed_from(problem: Problem, forward: Run) -> Run:
    """The run, with `start` moved to the first time that has a proper smoothed state."""
    return forward._replace(start=jnp.zeros_like(forward.start)) if reversible(problem) else forward
