"""The Kalman filter by associative scan, in a depth of log T (Särkkä and García-Fernández 2021)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.augmented import Augmented, given
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.numerics.linalg import matmul, matvec, symmetrise
from jaxfilter.numerics.stacks import at, prepend


class Stretch(NamedTuple):
    """What a stretch of observations says, given the state x before it.

    The state at its end is N(offset + matrix x, covariance), and its log-likelihood is, but for a constant,
    score'x - x' information x / 2.
    """

    matrix: Float[Array, "n n"]
    offset: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    score: Float[Array, " n"]
    information: Float[Array, "n n"]

    def observe(self, component: tuple[Array, ...]) -> tuple["Stretch", Array]:
        """The stretch with one more component of an observation, and whether that was still random."""
        row, target, variance, seen = component
        cross, slope = matvec(self.covariance, row), matvec(self.matrix.T, row)
        spread, error = jnp.sum(row * cross) + variance, target[0] - jnp.sum(row * self.offset)
        counts = seen & (spread > 0)
        weight = jnp.where(counts, 1 / jnp.where(counts, spread, 1.0), 0.0)
        new = Stretch(
            self.matrix - weight * jnp.outer(cross, slope),
            self.offset + weight * error * cross,
            kalman.joseph(self.covariance, row, cross, variance, weight * cross),
            self.score + weight * error * slope,
            self.information + weight * jnp.outer(slope, slope),
        )
        return new, counts == seen


def _single(model: Model, shape: tuple[int, ...], datum: Datum) -> tuple[Stretch, Bool[Array, ""]]:
    """The stretch of one observation, and whether it exists: given x, it must still be random."""
    move = kalman.affine_form(lambda x: transition_of(model, x, datum.u), shape)
    law = kalman.affine_form(lambda x: observation_of(model, x, datum.u), shape)
    observed = datum.observed.ravel()
    components = kalman.decorrelate(law, (datum.y.ravel() - law.offset)[:, None], observed)

    blank = Stretch(*move[:3], jnp.zeros_like(move.offset), jnp.zeros_like(move.matrix))
    stretch, exists = lax.scan(Stretch.observe, blank, (*components, observed))
    return stretch, exists.all()


def _join(early: Stretch, late: Stretch) -> Stretch:
    coupling = jnp.eye(len(early.offset)) + matmul(early.covariance, late.information)
    inverse = 1 / coupling if len(coupling) == 1 else jnp.linalg.inv(coupling)
    onward, backward = matmul(late.matrix, inverse), matmul(inverse, early.matrix).T
    return Stretch(
        matmul(onward, early.matrix),
        matvec(onward, early.offset + matvec(early.covariance, late.score)) + late.offset,
        symmetrise(matmul(matmul(onward, early.covariance), late.matrix.T) + late.covariance),
        matvec(backward, late.score - matvec(late.information, early.offset)) + early.score,
        symmetrise(matmul(matmul(backward, late.information), early.matrix) + early.information),
    )


def _with_coefficients(state: Augmented, found: Stretch) -> Augmented:
    """The state after a stretch that starts from its whitened coefficients."""
    triangle, size = state.information[:, :-1], len(state.loadings)
    gained = jnp.flip(jnp.linalg.cholesky(jnp.flip(jnp.eye(size) + found.information))).T
    target = solve_triangular(gained.T, state.information[:, -1] + found.score)
    return state._replace(
        given=GaussianBelief(found.offset, found.covariance, state.given.diffuse),
        loadings=matmul(found.matrix, triangle),
        information=jnp.column_stack([matmul(gained, triangle), target]),
    )


def sweep(
    model: Model, body: Callable[..., PyTree], state: GaussianBelief | Augmented, items: PyTree
) -> PyTree:
    """What `lax.scan(body, state, items)` returns, where `items[0][0]` holds the data.

    The scan gives each time's belief, and `body` then takes all steps at once. A flat prior is worked off by
    some serial steps first. All steps are serial if those leave it barely identified, if a prior is very
    wide, or if a stretch does not exist.
    """
    shape, size, length = given(state).loc.shape, given(state).loc.size, len(items[1])
    head = 0 if given(state).diffuse is None else 2 * size + 14
    if length < head + 2:
        return lax.scan(body, state, items)
    state, first = lax.scan(body, state, at(items, slice(head)))
    items, belief, zeros = at(items, slice(head, None)), given(state), jnp.zeros((size, size))
    stretches, exist = jax.vmap(lambda datum: _single(model, shape, datum))(at(items[0][0], slice(-1)))
    root = state.whitened(state.loadings)[1] if isinstance(state, Augmented) else zeros
    start = Stretch(root, belief.loc.ravel(), belief.covariance, zeros[0], zeros)
    found = lax.associative_scan(jax.vmap(_join), prepend(start, stretches))
    # Stretches hold information itself, not its square root, so they can afford only so much of it.
    usable = exist.all() & (jnp.abs(found.information[-1]).max() < jnp.finfo(root.dtype).eps ** -0.5)
    variances = jnp.diagonal(found.covariance, axis1=1, axis2=2)
    usable &= jnp.all(variances[0] * jnp.finfo(root.dtype).eps ** 0.5 <= jnp.max(variances[-1]))
    usable &= belief.diffuse is None or jnp.all(belief.diffuse == 0)

    def in_parallel() -> PyTree:
        before: Any
        if isinstance(state, Augmented):
            safe = found._replace(information=jnp.where(usable, found.information, 0.0))
            before = jax.vmap(lambda each: _with_coefficients(state, each))(safe)
        else:
            flat = None if belief.diffuse is None else jnp.zeros_like(found.covariance)
            before = GaussianBelief(found.offset.reshape(-1, *shape), found.covariance, flat)
        after, outputs = jax.vmap(body)(before, items)
        return at(after, -1), outputs

    last, later = lax.cond(usable, in_parallel, lambda: lax.scan(body, state, items))
    return last, jax.tree.map(lambda *parts: jnp.concatenate(parts), first, later)
