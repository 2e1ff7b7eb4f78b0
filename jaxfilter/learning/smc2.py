"""SMC²: particles for the parameters, each with a filter of its own for the state."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import substitute
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.engine.status import flag
from jaxfilter.engine.watching import doubting
from jaxfilter.filters import Bootstrap, Kalman, MixtureKalman
from jaxfilter.filters.particle.lineage import crossing
from jaxfilter.filters.particle.weights import degeneracy, require_ess_threshold
from jaxfilter.inference import selection
from jaxfilter.learning.interface import Learner, Pooled, Task, subkey
from jaxfilter.learning.members import DRAWS, Filters, History, Member, pool, shared_doubt, watched
from jaxfilter.models.equations import EquationModel
from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import sort_order, take
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at, select
from jaxfilter.support.checks import require_count

# The moves of one time are in doubt if they leave less than this share of the particles with new values.
_FEW_MOVED = 0.1


class Population(NamedTuple):
    """The state of `SMC2`."""

    members: Member
    log_weights: Float[Array, " n"]
    params: dict[str, Array]
    belief: Pooled
    history: History
    ess: Float[Array, ""]
    variance: Float[Array, ""]
    """The estimated variance of the log marginal likelihood, up to the last resampling."""


class SMC2(Learner):
    """Sequential Monte Carlo over the parameters of any model (Chopin, Jacob and Papaspiliopoulos 2013).

    When the weights grow uneven, it resamples and moves each particle by Metropolis steps that filter all the
    data so far. So it stores the data, and those steps take time in proportion to their length.

    Args:
        num_particles: The number of parameter values.
        filter: The filter of each. By default `Kalman` if it is exact, and otherwise `MixtureKalman` or
            `Bootstrap`. The posterior is approximate unless the filter's likelihood is exact or unbiased.
        num_moves: The Metropolis steps after resampling. Independent and random-walk proposals take turns.
        ess_threshold: Resample when the effective sample size is below this share of the particles.

    Example:
        >>> import jax, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> model, y = jf.models.ScalarLinear(None, 0.5, 0.5, 0.2), [2.0, 1.7, 1.2, 1.1]
        >>> settings = dict(priors={"phi": dist.Uniform(-0.95, 0.95)}, fixed=["state_scale", "noise_scale"])
        >>> result = jf.learn(model, y, jf.learners.SMC2(), key=jax.random.key(0), **settings)
        >>> print(0.7 < result.params["phi"].mean[-1] < 0.95)
        True
    """

    num_particles: int = count_field(512)
    filter: Filter | None = eqx.field(default=None, kw_only=True)
    num_moves: int = count_field(3, kw_only=True)
    ess_threshold: float = eqx.field(default=0.5, static=True, kw_only=True, converter=float)

    def __check_init__(self) -> None:
        require_count("num_moves", self.num_moves, 1)
        require_ess_threshold(self.ess_threshold)
        if self.filter is not None and not isinstance(self.filter, Filter):
            raise TypeError(
                f"filter must be a filter such as jf.filters.Bootstrap(256), not {self.filter!r}."
            )

    def _specialise(self, model: Model, task: Task) -> Self:
        method = self.filter
        if method is None:
            # With nothing latent, any number of particles gives the exact likelihood.
            exact = isinstance(model, EquationModel) and "shock" not in model._laws()
            choices = (Bootstrap(2),) if exact else (Kalman(), MixtureKalman(128, sampling="independent"))
            method = next((f for f in choices if not selection.obstacle(f, task.structure)), Bootstrap(256))
        return dataclasses.replace(self, filter=selection.choose(method, task.structure))

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        assert self.filter is not None
        prefix = "members.filter_state."
        own = {
            name.removeprefix(prefix): np.asarray(x) for name, x in arrays.items() if name.startswith(prefix)
        }
        count = min(map(len, own.values()), default=1)
        each = [self.filter._upgraded(at(own, number)) for number in range(count)]
        rest = {name: array for name, array in arrays.items() if not name.startswith(prefix)}
        names = [name for name in each[0] if watched(self.filter) or not name.startswith("record.")]
        fresh = {"members.doubt": np.zeros(self.num_particles, np.int32), "variance": np.zeros(())}
        return fresh | rest | {prefix + name: np.stack([one[name] for one in each]) for name in names}

    def _filters(self, model: Model, task: Task) -> Filters:
        assert self.filter is not None
        return Filters(model, task, self.filter)

    def _init(self, model: Model, task: Task, datum: Datum) -> Step:
        filters, space, count = self._filters(model, task), task.priors.space, self.num_particles
        values, made = task.priors.draw(model, subkey(datum, 0), count)
        vectors = jax.vmap(lambda v: space.vector(substitute(model, v)), axis_size=count)(values)
        keys = jax.random.split(subkey(datum, 1), count)
        members, increments = jax.vmap(lambda v, key: filters.begin(v, datum._replace(key=key)))(
            vectors, keys
        )
        rows = jax.tree.map(
            lambda row: jnp.zeros((task.length, *jnp.shape(row)), jnp.result_type(row)), datum[:3]
        )
        history = History._make([*rows, jnp.zeros((), jnp.int32)]).append(datum)
        step = self._finish(
            filters, members, increments - math.log(count), history, datum, jnp.zeros((), float)
        )
        step = doubting(step, step.state, shared_doubt(members, step.state.log_weights))
        return step._replace(warning=flag(~jnp.all(made), Code.EMPTY_PRIOR, step.warning))

    def _step(self, model: Model, task: Task, state: Population, datum: Datum) -> Step:
        filters = self._filters(model, task)
        due = (state.ess < self.ess_threshold * self.num_particles) & bool(task.priors.space.size)
        members, log_weights, stuck = self._rejuvenate(filters, state, due, subkey(datum, 0))

        def advance(member: Member, key: PRNGKeyArray) -> tuple[Member, Array]:
            own = datum._replace(key=key)
            if not filters.waits:
                return filters.advance(member, own)
            started = jnp.any(state.history.observed)
            return lax.cond(
                started, lambda: filters.advance(member, own), lambda: filters.begin(member.vector, own)
            )

        members, increments = jax.vmap(advance)(
            members, jax.random.split(subkey(datum, 1), self.num_particles)
        )
        variance = state.variance + jnp.where(due, _clumping(state), 0.0)
        step = self._finish(
            filters, members, log_weights + increments, state.history.append(datum), datum, variance
        )
        # A stream is told of each doubt once.
        doubts = (shared_doubt(each.members, each.log_weights) for each in (state, step.state))
        inner = jnp.where(next(doubts) != 0, 0, next(doubts))
        own = flag(crossing(state.variance, variance) != 0, Code.FEW_VALUES)
        step = doubting(step, step.state, jnp.where(inner != 0, inner, own))
        full = state.history.length >= len(state.history.y)
        return step._replace(
            warning=flag(full, Code.HISTORY_FULL, flag(stuck, Code.STUCK_MOVES, step.warning))
        )

    def _rejuvenate(
        self, filters: Filters, state: Population, due: Bool[Array, ""], key: PRNGKeyArray
    ) -> tuple[Member, Float[Array, " n"], Bool[Array, ""]]:
        """If `due`, resample and move. Also the new weights, and whether few particles moved."""
        count, priors, weights = self.num_particles, filters.task.priors, jnp.exp(state.log_weights)
        vectors, size = state.members.vector, priors.space.size
        if not size:
            return state.members, state.log_weights, jnp.array(False)
        centre = linalg.matvec(vectors.T, weights)
        centred = vectors - centre[None]
        covariance = linalg.matmul(centred.T * weights[None], centred)
        # The even-weighted variances keep the proposal alive when a few particles hold all the weight.
        root = linalg.square_root(covariance + jnp.diag(jnp.var(vectors, axis=0)) / count)

        def log_target(member: Member, independent: Array) -> Array:
            z = jax.scipy.linalg.solve_triangular(root, member.vector - centre, lower=True)
            proposal = jnp.where(independent, -jnp.sum(z * z) / 2, 0.0)
            return member.log_likelihood + (priors.log_density(filters.model, member.vector) - proposal)

        def move(member: Member, key: PRNGKeyArray, independent: Array) -> tuple[Member, Array]:
            shift = linalg.matvec(root, noise.normal(key, (size,)))
            vector = jnp.where(independent, centre + shift, member.vector + shift * (2 / math.sqrt(size)))
            proposed = filters.replay(vector, state.history, key)
            ratio = log_target(proposed, independent) - log_target(member, independent)
            accepted = jnp.log(noise.uniform(key, (), 1)) < ratio
            return select(accepted, proposed, member), accepted

        def sweep(number: Array, carry: tuple[Member, Array]) -> tuple[Member, Array]:
            ancestors = jnp.where(number == 0, discrete.systematic(key, weights), jnp.arange(count))
            members = jax.tree.map(lambda rows: take(rows, ancestors), carry[0])
            keys = jax.random.split(jax.random.fold_in(key, number), count)
            members, accepted = jax.vmap(move, (0, 0, None))(members, keys, number % 2 == 0)
            return members, carry[1] | accepted

        # A loop of no turns is skipped under vmap too, where a conditional would run both branches.
        turns = jnp.where(due, self.num_moves, 0)
        members, moved = lax.fori_loop(0, turns, sweep, (state.members, jnp.zeros(count, bool)))
        return (
            members,
            jnp.where(due, -math.log(count), state.log_weights),
            due & (jnp.mean(moved) < _FEW_MOVED),
        )

    def _finish(
        self,
        filters: Filters,
        members: Member,
        log_weights: Array,
        history: History,
        datum: Datum,
        variance: Array,
    ) -> Step:
        log_weights, increment, largest = normalise(log_weights)
        blocks = filters.task.priors.space.blocks
        params = {block.name: jax.vmap(block.natural)(members.vector) for block in blocks}
        belief = pool(filters.method, members.filter_state, log_weights, subkey(datum, 2))
        if filters.waits:
            known = jnp.where(jnp.any(history.observed), belief.known_variance, jnp.inf)
            belief = dataclasses.replace(belief, known_variance=known)
        state = Population(
            members, log_weights, params, belief, history, 1 / jnp.sum(jnp.exp(2 * log_weights)), variance
        )
        return Step(state, increment, degeneracy(largest, self.num_particles))

    def _belief(self, state: Population) -> Particles:
        return state.belief

    def _joint(self, state: Population) -> Array:
        return state.belief.points[::DRAWS]

    def _with_room(self, state: Population, length: int) -> Population:
        room = len(state.history.y)
        if length <= room:
            return state
        # Doubling keeps the number of shapes, and so of compilations, small.
        extra = max(length, 2 * room) - room
        rows = jax.tree.map(lambda a: jnp.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1)), state.history[:3])
        return state._replace(history=History._make([*rows, state.history.length]))


def _clumping(state: Population) -> Float[Array, ""]:
    """What the time since the last resampling adds to the variance of the log marginal likelihood.

    Members that no move has parted have the same values, and count as one draw.
    """
    places = state.members.vector[:, :1].sum(axis=1)
    order = sort_order(places)
    families = jnp.cumsum(jnp.diff(take(places, order), prepend=-jnp.inf) != 0) - 1
    shares = jnp.zeros(len(places)).at[families].add(take(jnp.exp(state.log_weights), order))
    return -jnp.log1p(-jnp.minimum(jnp.sum(shares**2), 1 - 1e-6)) - 1 / len(places)
