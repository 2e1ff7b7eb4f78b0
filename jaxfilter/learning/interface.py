"""What a learner is, and how it runs under the filters' driver."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.core.structure import Structure
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.filters.particle.base import MAX_PARTICLES
from jaxfilter.inference.priors import Priors
from jaxfilter.learning.uncertain import WithParameters
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_count


class Task(eqx.Module):
    """What is to be learnt, apart from the model and the data."""

    priors: Priors
    structure: Structure = eqx.field(static=True)
    length: int = eqx.field(static=True)
    """The number of observations for which a learner that stores them makes room at first."""


class Learner(eqx.Module):
    """An algorithm for the joint posterior of the parameters and the state, and its settings.

    Its state is a pytree of arrays with the fields `params` (by name, a row for each particle),
    `log_weights`, and `ess`, the effective size of the weights that the last observation gave.
    """

    num_particles: int = count_field(8192)

    def __check_init__(self) -> None:
        require_count("num_particles", self.num_particles, 2, MAX_PARTICLES)

    def _obstacle(self, model: Model, task: Task, u: PyTree) -> str | None:
        """Why it cannot learn these parameters, to follow 'because'; None if it can. `u` is any input."""
        return None

    def _specialise(self, model: Model, task: Task) -> Self:
        """The learner with every setting that was left open chosen."""
        return self

    @abc.abstractmethod
    def _init(self, model: Model, task: Task, datum: Datum) -> Step:
        """Draw from the priors, and condition on the first observation."""

    @abc.abstractmethod
    def _step(self, model: Model, task: Task, state: PyTree, datum: Datum) -> Step:
        """Move forward one period, and condition on the next observation."""

    @abc.abstractmethod
    def _belief(self, state: PyTree) -> Particles:
        """The distribution of the model's state, with the parameters integrated out."""

    @abc.abstractmethod
    def _joint(self, state: PyTree) -> Array:
        """A draw of the model's state to go with each particle's parameters."""

    def _with_room(self, state: PyTree, length: int) -> PyTree:
        """The same state, able to go on until it has seen `length` observations. Call it outside jit."""
        return state

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """The arrays of a stored state, by path, in today's form whichever release wrote them."""
        return arrays

    __repr__ = Filter.__repr__


class LearningFilter(Filter):
    """A learner with its task, as a filter whose likelihood is the marginal likelihood."""

    random: ClassVar[bool] = True
    smooth: ClassVar[bool] = False
    recompute: ClassVar[bool] = False
    exact_diffuse: ClassVar[bool] = True

    learner: Learner
    task: Task

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        return self.learner._init(model, self.task, datum)

    def step(self, model: Model, state: PyTree, datum: Datum) -> Step:
        return self.learner._step(model, self.task, state, datum)

    def belief(self, state: PyTree) -> Particles:
        return self.learner._belief(state)

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        return self.learner._upgraded(arrays)

    def _forecast_origin(self, model: Model, state: PyTree) -> tuple[Model, Particles]:
        names = tuple(self.task.priors.names)
        columns = [self.learner._joint(state), *(state.params[name] for name in names)]
        points = jnp.hstack([as_float(rows).reshape(len(rows), -1) for rows in columns])
        return WithParameters(model, names), Particles(state.log_weights, points)

    def parameters(self, state: PyTree) -> dict[str, Particles]:
        """The posterior of each parameter that is learnt, in the model's order."""
        return {name: Particles(state.log_weights, state.params[name]) for name in self.task.priors.names}


class Pooled(Particles):
    """Draws of a state whose moments are known better than the draws tell, or are infinite."""

    known_mean: Float[Array, "*state"]
    known_variance: Float[Array, "*state"]

    def mean(self) -> Float[Array, "*state"]:
        return self.known_mean

    def variance(self) -> Float[Array, "*state"]:
        return self.known_variance


def subkey(datum: Datum, number: int) -> PRNGKeyArray:
    """One of the independent keys of a step."""
    assert datum.key is not None
    return jax.random.fold_in(datum.key, number)
