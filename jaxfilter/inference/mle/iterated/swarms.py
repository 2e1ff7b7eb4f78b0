"""The passes of iterated filtering: a bootstrap filter in which each particle has parameters of its own."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import resources
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import initial_of, observation_of, transition_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions.operations import draw
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.space import Space
from jaxfilter.numerics import noise
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.resampling.discrete import systematic
from jaxfilter.numerics.stacks import at, later
from jaxfilter.tracing import Dependence, dependence, traced_once

_WALK_STREAM = 11
# Over one pass a coordinate walks about this far at first, and no step is longer than the second.
_FIRST_WALK, _LONGEST_STEP = 0.5, 0.1
REPLICATIONS = 8


class Climbs(NamedTuple):
    """Searches side by side."""

    vectors: Float[np.ndarray, "search k"]
    """Where each ended."""
    means: Float[np.ndarray, "search iteration k"]
    values: Float[np.ndarray, "search iteration"]
    """The log-likelihood of each pass, in which the parameters were perturbed."""


def _one_pass(shared: tuple[Problem, Space], member: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The swarm after the series, and the log-likelihood. `steps` has rows for the first time and later."""
    (problem, space), (swarm, steps, key) = shared, member
    data, count = problem.with_key(jax.random.wrap_key_data(key, impl="threefry2x32")).data(), len(swarm)

    def take(swarm: Array, states: Array | None, datum: Datum) -> tuple[tuple[Array, Array], Array]:
        assert datum.key is not None

        def one(vector: Array, x: Array | None, key: PRNGKeyArray) -> tuple[Array, Array]:
            model = space.model(problem.model, vector)
            moved = draw(initial_of(model) if x is None else transition_of(model, x, datum.u), key)
            return moved if x is None else moved.astype(x.dtype), datum.log_density(model, moved)

        swarm += steps[int(states is not None)][None] * noise.normal(datum.key, swarm.shape, _WALK_STREAM)
        states, log_weights = jax.vmap(one)(swarm, states, jax.random.split(datum.key, count))
        shares, total, _ = normalise(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights))
        weights = jnp.where(jnp.isfinite(total), jnp.exp(shares), 1 / count)
        return at((swarm, states), systematic(datum.key, weights)), total - math.log(count)

    first, value = take(swarm, None, at(data, 0))
    (swarm, _), values = lax.scan(lambda before, datum: take(*before, datum), first, later(data))
    return swarm, value + values.sum()


@traced_once
def _only_initial(problem: Problem, space: Space) -> tuple[bool, ...]:
    """The coordinates that reach neither the transition nor the observation."""
    x, datum = example_state(problem.model), at(problem.data(), 0)

    def reach(block_vector: Array, start: int) -> tuple[Array, Array]:
        vector = lax.dynamic_update_slice_in_dim(jnp.zeros(space.size), block_vector, start, 0)
        own = Space(tuple(block for block in space.blocks if block.start == start))
        model = own.model(problem.model, vector)
        moved = draw(transition_of(model, x, datum.u), jax.random.key(0, impl="threefry2x32"))
        return moved.astype(float), observation_of(model, x, datum.u).log_prob(datum.y)

    found = [
        max(dependence(lambda v, start=block.start: reach(v, start), jnp.zeros(block.size)))  # type: ignore[misc]
        for block in space.blocks
    ]
    return tuple(
        each == Dependence.CONSTANT
        for each, block in zip(found, space.blocks, strict=True)
        for _ in range(block.size)
    )


class Swarms:
    """One compiled pass, for the searches and, with no perturbation, for the likelihood where they end."""

    def __init__(
        self, problem: Problem, space: Space, start: np.ndarray, num_particles: int, count: int
    ) -> None:
        assert problem.key is not None
        self._shape, self._real = (num_particles, space.size), jnp.result_type(float)
        self._seed, self._calls = np.asarray(jax.random.key_data(problem.key)), itertools.count()
        example = (np.zeros(self._shape, self._real), np.zeros((2, space.size), self._real), self._seed)
        self._pass = Mapped(_one_pass, (problem, space), example, count, resources(), wide=True, hurried=True)
        self.units = np.where(space.bounded | (start == 0), 1.0, np.abs(start))
        """The size of each coordinate."""
        step, initial = (
            min(_FIRST_WALK / math.sqrt(len(problem.y)), _LONGEST_STEP),
            np.array(_only_initial(problem, space)),
        )
        # What sets only the first state gets its whole walk at the first time, where it has an effect.
        self.steps = self.units * np.stack(
            [np.where(initial, _FIRST_WALK, step), np.where(initial, 0.0, step)]
        )

    def generator(self) -> np.random.Generator:
        """New random numbers on the host, which follow from the problem's key."""
        return np.random.default_rng([*self._seed, next(self._calls)])

    def _run(self, swarms: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        keys = self.generator().integers(2**32, size=(len(swarms), 2), dtype=np.uint32)
        steps = np.broadcast_to(steps, (len(swarms), *self.steps.shape))
        return self._pass((swarms.astype(self._real), steps.astype(self._real), keys))

    def _around(self, vectors: np.ndarray) -> np.ndarray:
        return np.broadcast_to(vectors[:, None], (len(vectors), *self._shape))

    def climb(
        self,
        starts: np.ndarray,
        steps: np.ndarray,
        num_iterations: int,
        cooling: float,
        advance: Callable[..., None],
    ) -> Climbs:
        """Search from each row of `starts`. The steps shrink geometrically, to `cooling` times their size."""
        swarms, means, values = self._around(starts), [], []
        for share in cooling ** np.linspace(0, 1, num_iterations):
            swarms, value = self._run(swarms, share * steps)
            means.append(swarms.mean(axis=1, dtype=np.float64))
            values.append(value)
            advance(note=f"log-likelihood {value.max():.2f}")
        ends = np.mean(means[-max(num_iterations // 5, 1) :], axis=0)
        return Climbs(ends, np.stack(means, axis=1), np.stack(values, axis=1))

    def evaluate(
        self, vectors: np.ndarray, replications: int = REPLICATIONS
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean of several unbiased likelihoods at each row, and its standard error."""
        values = self._run(self._around(np.repeat(vectors, replications, axis=0)), np.zeros(()))[1]
        values = values.reshape(len(vectors), replications).astype(np.float64)
        level = np.logaddexp.reduce(values, axis=1) - math.log(replications)
        with np.errstate(invalid="ignore"):
            return level, np.exp(values - level[:, None]).std(axis=1, ddof=1) / math.sqrt(replications)
