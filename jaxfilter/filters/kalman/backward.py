"""The backward pass through a linear Gaussian model: its moments and its paths."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.augmented import Augmented
from jaxfilter.beliefs.backward_kernel import BackwardKernel, backward_kernel
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.kalman import Affine
from jaxfilter.core.datum import Datum
from jaxfilter.engine.smoother import scan_back
from jaxfilter.filters.kalman.parallel import Stretch
from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.linalg import clipped_root, matmul, matvec
from jaxfilter.numerics.stacks import append, at, earlier, per_time, prepend, select

# The adjoint form is used unless its subtraction magnifies rounding errors by more than this.
_MOST_CANCELLATION = 100.0


def smooth_linear(
    filtered: GaussianBelief,
    transitions: Affine,
    observations: Affine | None,
    data: Datum,
    ongoing: Array | None = None,
) -> tuple[Float[Array, "time n"], Float[Array, "time n n"], BackwardKernel]:
    """The smoothed means and covariances, and the backward kernels. All but `filtered` start at time two.

    The recursion through the kernels is exact under a flat prior and keeps covariances positive, but it
    magnifies rounding where the data come to determine the state, as in a moving average. The adjoint
    recursion (Durbin and Koopman 2012, section 4.4) has the opposite merits. Each time takes the safer one.
    """
    kernels = eqx.filter_vmap(backward_kernel)(earlier(filtered), transitions)
    last = (filtered.loc[-1].ravel(), filtered.covariance[-1])
    if observations is None:
        means, covariances = scan_back(lambda after, kernel: kernel.apply(*after), last, kernels, ongoing)
        return means, covariances, kernels
    evidence = eqx.filter_vmap(_evidence)(earlier(filtered), transitions, observations, data)

    def back(carry: PyTree, item: PyTree) -> PyTree:
        (moments, score, information), (belief, kernel, (new_score, new_information, carried)) = carry, item
        score = new_score + matvec(carried, score)
        information = new_information + matmul(matmul(carried, information), carried.T)
        spread = belief.covariance
        covariance = spread - linalg.symmetrise(matmul(matmul(spread, information), spread))
        magnitude = jnp.sum(matmul(jnp.abs(spread), jnp.abs(information)) * jnp.abs(spread), axis=1)
        rounding = jnp.finfo(spread.dtype).eps * jnp.abs(jnp.diagonal(spread)).max()
        benign = jnp.all(magnitude <= _MOST_CANCELLATION * jnp.abs(jnp.diagonal(covariance)) + rounding)
        adjoint = (belief.loc.ravel() + matvec(spread, score), covariance)
        return select(benign & ~is_flat(belief), adjoint, kernel.apply(*moments)), score, information

    start = (last, jnp.zeros_like(last[0]), jnp.zeros_like(last[1]))
    means, covariances = scan_back(back, start, (earlier(filtered), kernels, evidence), ongoing)[0]
    return means, covariances, kernels


def smooth_augmented(
    states: Augmented, transitions: Affine, observations: Affine, data: Datum, ongoing: Array | None = None
) -> tuple[Float[Array, "time n"], Float[Array, "time n n"], Float[Array, "time n n"], BackwardKernel]:
    """`smooth_linear` given the coefficients, and third a square root of what their uncertainty adds.

    The smoothed mean is linear in the coefficients, so the same pass with no data gives their loadings.
    """
    last, given = at(states, -1), states.given
    shifts, roots = jax.vmap(lambda state: last.whitened(state.loadings_of(last)))(states)

    def smooth(loc: Array, share: Float[Array, ""]) -> PyTree:
        move, see = (law._replace(offset=share * law.offset) for law in (transitions, observations))
        found = smooth_linear(
            GaussianBelief(loc, given.covariance), move, see, data._replace(y=share * data.y), ongoing
        )
        return found[0], found[1], found[2]._replace(loc=given.loc[1:], predicted=given.loc[1:])

    columns = jnp.concatenate([(given.loc + shifts)[:, :, None], roots], axis=2)
    means, covariances, kernels = jax.vmap(smooth, (2, 0), (2, None, None))(
        columns, jnp.eye(columns.shape[2])[0]
    )
    return means[:, :, 0], covariances, means[:, :, 1:], kernels


def is_flat(belief: GaussianBelief) -> Bool[Array, ""]:
    """Whether any direction is still flat."""
    return jnp.array(False) if belief.diffuse is None else jnp.any(belief.diffuse != 0)


def _evidence(belief: GaussianBelief, transition: Affine, observation: Affine, datum: Datum) -> PyTree:
    """The next observation's score and information about this state, and the matrix that passes on more."""
    predicted = kalman.predict(belief, transition)
    seen, size = datum.observed.ravel() & ~is_flat(belief), belief.loc.size
    components = kalman.decorrelate(observation, (datum.y.ravel() - observation.offset)[:, None], seen)
    start = Stretch(
        transition.matrix,
        predicted.loc.ravel(),
        predicted.covariance,
        jnp.zeros(size),
        jnp.zeros((size, size)),
    )
    found = lax.scan(Stretch.observe, start, (*components, seen))[0]
    return found.score, found.information, found.matrix.T


def never_identified(
    directions: Float[Array, "n n"],
    transitions: Float[Array, "steps n n"],
    observations: Float[Array, "time m n"],
    observed: Bool[Array, "time ..."],
) -> Float[Array, "time n n"]:
    """The flat `directions` of the first state that no observation sees, carried to each time."""
    size = len(directions)
    transitions = prepend(jnp.eye(size), transitions)

    def see(both: Array, item: PyTree) -> tuple[Array, None]:
        return kalman.identify(both, jnp.pad(item[0], (0, size)), item[1])[2], None

    def advance(both: Array, item: PyTree) -> tuple[Array, None]:
        # The lower half keeps each direction as it was at the first time.
        return lax.scan(see, both.at[:size].set(_moved(both[:size], item[0])), item[1:])[0], None

    items = lax.stop_gradient((transitions, observations, observed.reshape(len(observed), -1)))
    both, _ = lax.scan(advance, jnp.concatenate([directions, directions]), items)
    return carried(both[size:], items[0])


def carried(
    directions: Float[Array, "n n"], transitions: Float[Array, "time n n"]
) -> Float[Array, "time n n"]:
    """Flat directions after each of the transitions."""
    return lax.scan(lambda flat, matrix: (_moved(flat, matrix),) * 2, directions, transitions)[1]


def _moved(flat: Array, matrix: Array) -> Array:
    moved = matmul(matrix, flat)
    rounding = jnp.finfo(flat.dtype).eps ** (2 / 3) * matmul(jnp.abs(matrix), jnp.abs(flat))
    return jnp.where(jnp.abs(moved) > rounding, moved, 0.0)


def draw_paths(
    means: Float[Array, "time n"],
    covariances: Float[Array, "time n n"],
    kernels: BackwardKernel,
    count: int,
    key: PRNGKeyArray,
    ongoing: Bool[Array, " steps"] | None,
) -> Float[Array, "count time n"]:
    """Whole paths, as the smoothed means plus deviations drawn backwards through the kernels."""
    gains, spreads = kernels.gain, kernels.covariance
    if ongoing is not None:
        gains, spreads = select(per_time(ongoing, gains), (gains, spreads), (0.0, earlier(covariances)))
    roots = jax.vmap(clipped_root)(append(spreads, covariances[-1]))
    gains = append(gains, jnp.zeros_like(covariances[-1]))

    def back(deviations: Array, item: PyTree) -> tuple[Array, Array]:
        gain, root, z = item
        deviations = matmul(deviations, gain.T) + matmul(z, root.T)
        return deviations, deviations

    z = noise.normal(key, (len(means), count, means.shape[1]))
    _, deviations = lax.scan(back, jnp.zeros_like(z[0]), (gains, roots, z), reverse=True)
    return means[None] + deviations.swapaxes(0, 1)
