"""SMC²: particles for the parameters, each with a filter of its own for the state."""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.core import driver
from jaxfilter.core.beliefs import Particles
from jaxfilter.core.interface import Datum, Filter, Step, count_field, require_count
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import substitute
from jaxfilter.core.status import Code, flag
from jaxfilter.distributions import linalg, noise
from jaxfilter.filters import Bootstrap, Kalman, MixtureKalman, selection
from jaxfilter.filters.particles import degeneracy, normalise, require_ess_threshold
from jaxfilter.inference.metropolis import log_prior
from jaxfilter.learning.interface import Learner, Pooled, Task, subkey
from jaxfilter.models.equations import EquationModel
from jaxfilter.resampling import discrete
from jaxfilter.resampling.primitives import take

# Each filter gives this many draws for the quantiles of the state.
_DRAWS = 8
# The moves of one time are in doubt if they leave less than this share of the particles with new values.
_FEW_MOVED = 0.1


class Member(NamedTuple):
    """One value of the parameters with its filter, or all of them stacked."""

    vector: Float[Array, " k"]
    """The unconstrained coordinates."""
    filter_state: PyTree
    log_likelihood: Float[Array, ""]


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
        return History(*rows, self.length + 1)


class Population(NamedTuple):
    """The state of `SMC2`."""

    members: Member
    log_weights: Float[Array, " n"]
    params: dict[str, Array]
    belief: Pooled
    history: History
    ess: Float[Array, ""]


class _Filters:
    """Runs the filter of one member."""

    def __init__(self, model: Model, task: Task, method: Filter) -> None:
        self.model, self.task, self.method = model, task, method
        self.waits = task.structure.diffuse and not method.exact_diffuse

    def _problem(self, vector: Array) -> driver.Problem:
        model = self.task.priors.space.model(self.model, vector)
        return driver.Problem(model, jnp.zeros(0), None, None, self.method, self.task.structure)

    def begin(self, vector: Array, datum: Datum) -> tuple[Member, Array]:
        step = driver.begin(self._problem(vector), datum)
        return Member(vector, step.state, _usable(step)), _usable(step)

    def advance(self, member: Member, datum: Datum) -> tuple[Member, Array]:
        step = driver.advance(self._problem(member.vector), member.filter_state, datum)
        return Member(member.vector, step.state, member.log_likelihood + _usable(step)), _usable(step)

    def replay(self, vector: Array, history: History, key: PRNGKeyArray) -> Member:
        start = jnp.argmax(history.observed).astype(jnp.int32) if self.waits else jnp.zeros((), jnp.int32)
        member = self.begin(vector, history.at(start, key))[0]
        return lax.fori_loop(
            start + 1, history.length, lambda t, m: self.advance(m, history.at(t, key))[0], member
        )


def _usable(step: Step) -> Float[Array, ""]:
    """Parameters at which the filter fails have no likelihood."""
    failed = (step.warning > Code.OK) & (step.warning < Code.GRID_EDGE)
    return jnp.where(jnp.isfinite(step.increment) & ~failed, step.increment, -jnp.inf)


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

    def specialise(self, model: Model, task: Task) -> Self:
        method = self.filter
        if method is None:
            # With nothing latent, any number of particles gives the exact likelihood.
            exact = isinstance(model, EquationModel) and "shock" not in model._laws()
            choices = (Bootstrap(2),) if exact else (Kalman(), MixtureKalman(128, sampling="independent"))
            method = next((f for f in choices if not selection.obstacle(f, task.structure)), Bootstrap(256))
        return dataclasses.replace(self, filter=selection.choose(method, task.structure))

    def _filters(self, model: Model, task: Task) -> _Filters:
        assert self.filter is not None
        return _Filters(model, task, self.filter)

    def init(self, model: Model, task: Task, datum: Datum) -> Step:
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
        history = History(*rows, jnp.zeros((), jnp.int32)).append(datum)
        step = self._finish(filters, members, increments - math.log(count), history, datum)
        return step._replace(warning=flag(~jnp.all(made), Code.EMPTY_PRIOR, step.warning))

    def step(self, model: Model, task: Task, state: Population, datum: Datum) -> Step:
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
        step = self._finish(filters, members, log_weights + increments, state.history.append(datum), datum)
        full = state.history.length >= len(state.history.y)
        return step._replace(
            warning=flag(full, Code.HISTORY_FULL, flag(stuck, Code.STUCK_MOVES, step.warning))
        )

    def _rejuvenate(
        self, filters: _Filters, state: Population, due: Bool[Array, ""], key: PRNGKeyArray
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
            values = priors.space.model(filters.model, member.vector).params
            laws = {name: priors.law(name, values) for name in priors.names}
            z = jax.scipy.linalg.solve_triangular(root, member.vector - centre, lower=True)
            proposal = jnp.where(independent, -jnp.sum(z * z) / 2, 0.0)
            return member.log_likelihood + (log_prior(member.vector, priors.space, laws) - proposal)

        def move(member: Member, key: PRNGKeyArray, independent: Array) -> tuple[Member, Array]:
            shift = linalg.matvec(root, noise.normal(key, (size,)))
            vector = jnp.where(independent, centre + shift, member.vector + shift * (2 / math.sqrt(size)))
            proposed = filters.replay(vector, state.history, key)
            ratio = log_target(proposed, independent) - log_target(member, independent)
            accepted = jnp.log(noise.uniform(key, (), 1)) < ratio
            return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, member), accepted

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
        self, filters: _Filters, members: Member, log_weights: Array, history: History, datum: Datum
    ) -> Step:
        log_weights, increment, largest = normalise(log_weights)
        blocks = filters.task.priors.space.blocks
        params = {block.name: jax.vmap(block.natural)(members.vector) for block in blocks}
        belief = _pool(filters.method, members.filter_state, log_weights, subkey(datum, 2))
        if filters.waits:
            variance = jnp.where(jnp.any(history.observed), belief.known_variance, jnp.inf)
            belief = dataclasses.replace(belief, known_variance=variance)
        state = Population(
            members, log_weights, params, belief, history, 1 / jnp.sum(jnp.exp(2 * log_weights))
        )
        return Step(state, increment, degeneracy(largest, self.num_particles))

    def belief(self, state: Population) -> Particles:
        return state.belief

    def joint(self, state: Population) -> Array:
        return state.belief.points[::_DRAWS]

    def with_room(self, state: Population, length: int) -> Population:
        room = len(state.history.y)
        if length <= room:
            return state
        # Doubling keeps the number of shapes, and so of compilations, small.
        extra = max(length, 2 * room) - room
        rows = jax.tree.map(lambda a: jnp.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1)), state.history[:3])
        return state._replace(history=History(*rows, state.history.length))


def _pool(method: Filter, states: PyTree, log_weights: Float[Array, " n"], key: PRNGKeyArray) -> Pooled:
    """The mixture of all filters' beliefs."""

    def describe(state: PyTree, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        belief = method.belief(state)
        return belief.sample(key, _DRAWS), belief.mean(), belief.variance()

    found = jax.vmap(describe)(states, jax.random.split(key, len(log_weights)))
    # A failed filter has no weight, but may hold NaN.
    rows = jnp.where(jnp.isfinite(log_weights), jnp.arange(len(log_weights)), jnp.argmax(log_weights))
    draws, means, variances = (take(part, rows) for part in found)
    between, flat = Particles(log_weights, means), jnp.isinf(variances).any(axis=0)
    variance = jnp.where(flat, jnp.inf, between.variance() + Particles(log_weights, variances).mean())
    shares = jnp.repeat(log_weights, _DRAWS) - math.log(_DRAWS)
    return Pooled(shares, draws.reshape(-1, *draws.shape[2:]), between.mean(), variance)
