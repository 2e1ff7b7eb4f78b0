"""The search for the mode of the whole path, and the approximation there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.filters.laplace.proposal import Potentials, Proposal, moments, propose
from jaxfilter.filters.laplace.signals import derivatives, seen_rows, standardised
from jaxfilter.filters.laplace.system import Moves, Path, System
from jaxfilter.numerics.linalg import matmul, times
from jaxfilter.numerics.stacks import in_any_run, select
from jaxfilter.tracing import hoist

# The shares of Newton's step that are tried together.
_SHARES = (1.0, 4.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5)
_MOST_STEPS = 100
# After a Hessian with no maximum, so many steps take every curvature as positive.
_CAREFUL_STEPS = 3
# At most this many of the signals that an observation sees are averaged over.
_MOST_SIGNALS = 8


def free_path(system: System) -> Path:
    """The path with no shocks."""
    zeros = jnp.zeros((1, system.size))

    def advance(x: Array, time: PyTree) -> tuple[Array, Array]:
        return (system.move(x, zeros, time),) * 2

    states = lax.scan(advance, system.times.moves.offset[:1], system.times)[1][:, 0]
    return Path(states, jnp.zeros_like(states))


def _trials(system: System, proposal: Proposal) -> tuple[Path, Float[Array, ""]]:
    """The best path that a share of the proposal's shift leads to, steered by the gain; and its height."""
    shares = jnp.array(_SHARES)[:, None]

    def advance(x: Array, item: PyTree) -> tuple[Array, Path]:
        time, centre, shock, shift, gain = item
        shocks = shock[None] + shares * shift[None] + times(x - centre[None], gain)
        x = system.move(x, shocks, time)
        return x, Path(x, shocks)

    centres = system.before(proposal.path.states)
    items = (system.times, centres, proposal.path.shocks, proposal.shift, proposal.gain)
    start = jnp.tile(centres[0], (len(shares), 1))
    paths = lax.scan(hoist(advance, start, jax.tree.map(lambda rows: rows[0], items)), start, items)[1]
    heights = _heights(system, paths)
    best = jnp.argmax(heights)
    return Path(paths.states[:, best], paths.shocks[:, best]), heights[best]


def _heights(system: System, paths: Path) -> Float[Array, " k"]:
    """The log joint density of each of several paths, which lie along the second axis."""

    def term(path: Path, datum: Datum, first: Array) -> Array:
        return jax.vmap(system.density(datum))(path.states) - system.prior_square(path.shocks, first) / 2

    total = jnp.sum(jax.vmap(term)(paths, system.data, system.times.first), axis=0)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def _positive(curvature: Float[Array, "n n"]) -> Float[Array, "n n"]:
    values, vectors = jnp.linalg.eigh(curvature)
    return matmul(vectors * jnp.abs(values)[None], vectors.T)


def find_mode(system: System, start: Path) -> Path:
    """Newton's method with a line search. The system must carry no gradient."""
    tolerance = jnp.finfo(start.states.dtype).eps ** 0.4

    def improve(carry: PyTree) -> PyTree:
        path, height, careful, count, _ = carry
        slope, curvature = jax.vmap(lambda datum, x: derivatives(system.density(datum), x))(
            system.data, path.states
        )
        curvature = lax.cond(
            in_any_run(careful > 0),
            lambda: jnp.where(careful > 0, jax.vmap(_positive)(curvature), curvature),
            lambda: curvature,
        )
        proposal = propose(system, path, system.moves(path), Potentials(slope, curvature), careful == 0)
        trial, reached = _trials(system, proposal)
        length, better = jnp.sum(proposal.decrement), reached > height
        done = jnp.where(careful > 0, ~better & ~(length < tolerance), length < tolerance)
        careful = jnp.where(
            careful > 0, jnp.where(length < tolerance, 0, careful - 1), jnp.where(better, 0, _CAREFUL_STEPS)
        )
        return *select(better, (trial, reached), (path, height)), careful, count + 1, done

    height = _heights(system, jax.tree.map(lambda rows: rows[:, None], start))[0]
    carry: PyTree = (start, height, jnp.int32(0), jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda carry: ~carry[4] & (carry[3] < _MOST_STEPS), improve, carry)[0]


class Approximation(NamedTuple):
    """A proposal, with all that it was built from and its moments."""

    proposal: Proposal
    moves: Moves
    seen: Potentials
    mean: Path
    covariance: Float[Array, "time n n"]


def approximate(system: System, mode: Path, signals: int) -> tuple[Approximation, Bool[Array, ""]]:
    """The approximation about a `mode` that carries no gradient, and whether that really is one.

    A Newton step from the mode has the mode's derivative, so the first pass supplies that implicitly. The
    second takes the curvature there. If there are `signals` to average over, two more replace each density's
    slope and curvature by their means under the last approximation, which makes the weights of draws far more
    even (as in Koopman, Lucas and Scharth 2015). If not, a third takes the curvature after two steps, which
    have the mode's second derivative too.
    """
    count = min(signals, _MOST_SIGNALS, system.size)

    def expand(datum: Datum, x: Array, curvature: Array, covariance: Array) -> Potentials:
        density = system.density(datum)
        if not count:
            return Potentials(*derivatives(density, x))
        rows = seen_rows(jnp.zeros_like(x), curvature, count)
        steps = 3**0.5 * standardised(rows, lambda rows: times(rows, covariance))[1]
        steps = jnp.concatenate([steps, -steps])
        inside = jnp.isfinite(lax.stop_gradient(jax.vmap(density)(x[None] + steps))).all()
        points = x[None] + jnp.pad(jnp.where(inside, steps, 0.0), ((1, 0), (0, 0)))
        weights = jnp.array([1 - count / 3, *[1 / 6] * (2 * count)])
        return Potentials(
            *derivatives(lambda d: jnp.sum(weights * jax.vmap(density)(points + d[None])), jnp.zeros_like(x))
        )

    def advance(last: PyTree, share: Array) -> tuple[PyTree, Array]:
        _, seen, path, covariance = last
        moves = system.moves(path)
        seen = jax.vmap(expand)(system.data, path.states, seen.curvature, share * covariance)
        proposal = propose(system, path, moves, seen)
        return (proposal, seen, *moments(system, proposal, moves)), jnp.sum(proposal.decrement)

    vectors, matrices = jnp.zeros_like(mode.states), jnp.zeros((*mode.states.shape, system.size))
    nothing = Potentials(vectors, matrices)
    start: PyTree = (
        Proposal(mode, vectors, matrices, matrices, nothing, vectors[:, 0]),
        nothing,
        mode,
        matrices,
    )
    (proposal, *rest), lengths = lax.scan(
        advance, start, jnp.array([0.0, 0.0, 1.0, 1.0] if count else [0.0] * 3)
    )
    return Approximation(proposal, system.moves(proposal.path), *rest), (lengths[1] < 1e-2) & jnp.isfinite(
        lengths[-1]
    )
