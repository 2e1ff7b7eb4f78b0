"""The states before the first observation, under a flat prior on a scalar."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.engine.driver import Run
from jaxfilter.engine.flat_start import state_given
from jaxfilter.engine.problem import Problem


class Reversed(Model):
    """A model with a flat state and a linear transition, run backwards in time."""

    model: Model

    def initial(self) -> Any:
        return initial_of(self.model)

    def transition(self, x: Array, u: PyTree) -> Any:
        return state_given(lambda before: transition_of(self.model, before, u), x)

    def observation(self, x: Array, u: PyTree) -> Any:
        return observation_of(self.model, x, u)


def reversible(problem: Problem) -> bool:
    """Whether there may be states before the filter's start, and `Reversed` gives their distribution."""
    return problem.starts_flat and problem.structure.transition.linear


def smoothed_from(problem: Problem, forward: Run) -> Run:
    """The run, with `start` moved to the first time that has a proper smoothed state."""
    return forward._replace(start=jnp.zeros_like(forward.start)) if reversible(problem) else forward
