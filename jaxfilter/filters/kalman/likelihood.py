"""The Kalman filter's likelihood alone, in a loop that is small enough to compile as one kernel.

The model is read into arrays beforehand, and no belief is kept. The increments are the filter's own.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfilter.beliefs import augmented, kalman
from jaxfilter.beliefs.gaussian import FactoredBelief, GaussianBelief
from jaxfilter.core.model import initial_of, observation_of, transition_of
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Step
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import flag
from jaxfilter.numerics.arrays import gradient_only
from jaxfilter.numerics.linalg import diagonal, matmul, matvec
from jaxfilter.numerics.stacks import at, select
from jaxfilter.tracing import LIBRARY_REDUCTION, in_one_kernel, over_rows

# Up to this many states, a kernel's own products beat the library's.
_KERNEL_SIZE = 24
# The most numbers in all times' matrices together. A longer series is left to the driver, which stores fewer.
_MOST_NUMBERS = 2**26
# A gradient redoes a time's updates if their covariances hold more numbers than this.
_MOST_STORED = 4096


class _Time(NamedTuple):
    """A time's observation, as independent components, and the move that leads to it."""

    rows: Float[Array, "m n"]
    targets: Float[Array, " m"]
    variances: Float[Array, " m"]
    observed: Bool[Array, " m"]
    matrix: Float[Array, "n n"]
    offset: Float[Array, " n"]
    noise: Float[Array, "n n"]
    moves: Bool[Array, ""]
    """False for the first time, and for padding."""


class _Coefficients(NamedTuple):
    """What is known of the coefficients b of `Augmented`: each row times (b, 1) is an independent error."""

    rows: Float[Array, "k k+1"]
    """Upper triangular, with ones on the diagonal. They are opened from the last to the first."""
    variances: Float[Array, " k"]
    closed: Int[Array, ""]


class _State(NamedTuple):
    means: Float[Array, "k+1 n"]
    """The loadings of each coefficient, and then the mean if all are zero."""
    covariance: Float[Array, "n n"]
    directions: Float[Array, "n n"] | None
    coefficients: _Coefficients | None


def bare_steps(problem: Problem, augments: bool) -> Step | None:
    """The last belief, and all increments and doubts. The first increment has the derivative of the sum."""
    law, length = problem.structure.observation, len(problem.y)
    size, count = math.prod(problem.structure.state_shape), math.prod(law.shape)
    width = size if law._independent else max(size, count)
    if length == 1 or length * width * max(size, count) > _MOST_NUMBERS:
        return None
    prior = kalman.as_belief(initial_of(problem.model))
    loop = functools.partial(_loop, augments=augments and prior.diffuse is not None)
    total, (last, increments, lost) = in_one_kernel(loop, prior, *_times(problem))
    increments += jnp.where(jnp.arange(length) == 0, gradient_only(total), 0.0)
    return Step(None if last is None else _belief(last, prior), increments, flag(lost, Code.LOST_DIGITS))


def _times(problem: Problem) -> tuple[_Time, _Time]:
    """The fields that are the same at all times, and the others stacked. Each has None for the rest."""
    model, shape, data = problem.model, problem.structure.state_shape, problem.data()

    def read(y: Array, observed: Array, u: PyTree, move_u: PyTree, moves: Array) -> _Time:
        move = kalman.affine_form(lambda x: transition_of(model, x, move_u), shape)
        law = kalman.affine_form(lambda x: observation_of(model, x, u), shape)
        rows, targets, variances = kalman.decorrelate(
            law, (y.ravel() - law.offset)[:, None], observed.ravel()
        )
        return _Time(rows, targets[:, 0], variances, observed.ravel(), *move[:3], moves)

    # The first time has no move, so its inputs need not suit one.
    moving, times = (
        jax.tree.map(lambda rows: jnp.concatenate([rows[1:2], rows[1:]]), data.u),
        jnp.arange(len(data.y)),
    )
    return over_rows(read, data.y, data.observed, data.u, moving, (times > 0) & (times <= problem.last))


def _loop(prior: GaussianBelief, same: _Time, stacked: _Time, augments: bool) -> tuple[Array, PyTree]:
    size, count = prior.loc.size, stacked.observed.shape[1]
    state = _State(prior.loc.reshape(1, size), prior.covariance, prior.diffuse, None)
    if augments:
        known = _Coefficients(jnp.eye(size, size + 1), jnp.ones(size), jnp.int32(size))
        state = state._replace(means=jnp.pad(state.means, ((size, 0), (0, 0))), coefficients=known)

    def advance(carry: PyTree, own: _Time) -> tuple[PyTree, PyTree]:
        time = _Time(*(shared if mine is None else mine for mine, shared in zip(own, same, strict=True)))

        def take(carry: PyTree, component: PyTree) -> tuple[PyTree, None]:
            state, density, lost = _update(carry[0], time, *component)
            return (state, carry[1] + density, carry[2] | lost), None

        start = (_predict(carry[0], time), jnp.zeros(()), jnp.array(False))
        state, increment, lost = (
            take(start, at(time[:4], 0)) if count == 1 else lax.scan(take, start, time[:4])
        )[0]
        return (state, carry[1] + increment), (increment, lost)

    if count > 1 and count * size**2 > _MOST_STORED:
        advance = jax.checkpoint(advance, prevent_cse=False)
    (state, total), outputs = lax.scan(advance, (state, jnp.zeros(())), stacked)
    return total, (None if jax.enable_x64.value else state, *outputs)


def _product(left: Float[Array, "m n"], right: Float[Array, "n n"]) -> Float[Array, "m n"]:
    if len(right) > _KERNEL_SIZE:
        return matmul(left, right)
    if len(left) * right.size < LIBRARY_REDUCTION:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return lax.map(lambda row: jnp.sum(row[:, None] * right, axis=0), left)


def _predict(state: _State, time: _Time) -> _State:
    means = _product(state.means, time.matrix.T)
    means += jnp.where((jnp.arange(len(means)) == len(means) - 1)[:, None], time.offset[None], 0.0)
    covariance = _product(_product(time.matrix, state.covariance), time.matrix.T) + time.noise
    directions = state.directions
    if directions is not None:
        move = functools.partial(_product, time.matrix)
        few = len(directions) == 1
        directions = (
            move(directions) if few else lax.cond(jnp.any(directions != 0), move, lambda x: x, directions)
        )
    means, covariance, directions = select(time.moves, (means, covariance, directions), state[:3])
    return _State(means, covariance, directions, state.coefficients)


def _update(
    state: _State, time: _Time, row: Array, target: Array, variance: Array, observed: Array
) -> tuple[_State, Float[Array, ""], Bool[Array, ""]]:
    """The state given one component, its log density, and whether rounding is to be feared."""
    means, before, directions, known = state
    cross = matvec(before, row)
    signal = jnp.sum(row * cross)
    identifies, flat_gain, lost = jnp.array(False), None, jnp.array(False)
    if directions is not None:
        identifies, flat_gain, directions = kalman.identify(directions, row, observed)
    counts = observed & ~identifies
    # Where the best gain is not used, the observation is missing or fixes a flat direction outright.
    best, fixing, total = counts, flat_gain, signal + variance
    if known is not None:
        assert flat_gain is not None
        variance, total, exact = augmented.spread_given(before, row, signal, variance)
        best, fixing, opens = observed & ~exact, jnp.where(exact, flat_gain, 0.0), identifies & ~exact
        slot = opens & (jnp.arange(len(means)) == known.closed - 1)
        means, lost = jnp.where(slot[:, None], flat_gain[None], means), augmented.is_faint(row, flat_gain)
    spread = jnp.where(best, total, 1.0)
    gain = jnp.where(best, cross / spread, 0.0 if fixing is None else fixing)
    after = kalman.shrink(before, row, cross, variance, gain, total, fixing, matvec)
    errors = matvec(means, row) - jnp.where(jnp.arange(len(means)) == len(means) - 1, target, 0.0)
    means, error = means - jnp.outer(errors, gain), errors[-1]
    if known is not None:
        known = _Coefficients(
            jnp.where(slot[:-1, None], errors[None], known.rows),
            jnp.where(slot[:-1], spread, known.variances),
            known.closed - opens,
        )
        spread = jnp.where(counts & exact, 0.0, spread)
        known, error, spread = _regress(known, jnp.where(counts, errors, 0.0), spread)
    density = jnp.where(counts, -0.5 * (error**2 / spread + jnp.log(spread)) - HALF_LOG_TWO_PI, 0.0)
    if len(row) > 1:
        lost |= observed & _loses_digits(
            *lax.stop_gradient((before, after, time, row, cross, total, variance))
        )
    return _State(means, after, directions, known), density, lost


def _regress(
    known: _Coefficients, row: Float[Array, " k+1"], variance: Float[Array, ""]
) -> tuple[_Coefficients, Float[Array, ""], Float[Array, ""]]:
    """What is known after one more equation, and the error and the variance of its prediction.

    These are Givens' rotations without square roots (Gentleman 1973), which allow a variance of zero.
    """

    def eliminate(carry: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        (row, variance), (index, old, own) = carry, item
        pivot = lax.dynamic_index_in_dim(row, index, keepdims=False, allow_negative_indices=False)
        grown = variance + pivot * pivot * own
        inverse = 1 / jnp.where(grown == 0, 1.0, grown)
        kept = jnp.where(grown == 0, 1.0, variance * inverse)
        return (row - pivot * old, grown), (kept * old + (pivot * own * inverse) * row, kept * own)

    items = (jnp.arange(len(known.rows)), known.rows, known.variances)
    (row, variance), (rows, variances) = lax.scan(eliminate, (row, variance), items)
    return _Coefficients(rows, variances, known.closed), row[-1], variance


def _loses_digits(
    before: Array, after: Array, time: _Time, row: Array, cross: Array, total: Array, variance: Array
) -> Bool[Array, ""]:
    """`kalman.loses_digits`, for one component."""
    ahead = matvec(time.matrix.T, row)
    deviations = jnp.sqrt(jnp.abs(diagonal(before)))
    reach = jnp.sum(jnp.abs(ahead - jnp.sum(ahead * cross) / total * row) * deviations)
    spread = jnp.sum(matvec(after, ahead) * ahead + matvec(time.noise, row) * row) + variance
    return kalman.is_rounding(reach, spread)


def _belief(state: _State, prior: GaussianBelief) -> GaussianBelief:
    loc, known = state.means[-1], state.coefficients
    if known is None:
        return GaussianBelief(loc.reshape(prior.loc.shape), state.covariance, state.directions)
    root = lax.linalg.triangular_solve(known.rows[:, :-1], state.means[:-1].T, unit_diagonal=True)
    loc, root = loc - matvec(root, known.rows[:, -1]), root * jnp.sqrt(known.variances)[None]
    return FactoredBelief.of(loc, state.covariance, root, state.directions)
