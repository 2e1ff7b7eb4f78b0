"""A Gaussian state under a flat prior, whose flat part is carried as unknown coefficients (de Jong 1991).

The first rows of a design are often nearly collinear, as with a long season or the calendar year. They
identify the state, but leave it a variance of 1e20 or more, which no covariance matrix can shrink again
without losing every digit. So the state is kept as loc + loadings b + N(0, covariance). The covariance never
sees that variance. What the data say of b is kept as the square root of its information, which only grows.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import FactoredBelief, GaussianBelief
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.numerics.linalg import diagonal, matmul, matvec, times

# An exact observation gets this many rounding units of noise. With none, the covariance could stay zero
# in a model that is not invertible, and the loadings would then grow without bound.
_LEAST_NOISE = 8
# In float32, a row that sees a flat direction more faintly than this may follow one that went unnoticed.
_FAINT = 2e-4


class Augmented(NamedTuple):
    """The state of a Gaussian filter. Each observation that sees a flat direction opens one coefficient."""

    given: GaussianBelief
    """The state if the coefficients are zero. Its `diffuse` spans the directions that nothing has seen."""
    loadings: Float[Array, "n n"]
    information: Float[Array, "n n+1"]
    """A lower triangular L beside a vector r: the coefficients b have a density exp(-|L b - r|² / 2)."""
    origins: Float[Array, "2 n n"]
    """The flat directions, and those of the coefficients, as they were at the first time."""
    opened: Int[Array, ""]

    @classmethod
    def of(cls, belief: GaussianBelief) -> Self:
        """The same belief with no coefficient yet."""
        size = belief.loc.size
        origins = jnp.stack([jnp.eye(size), jnp.zeros((size, size))])
        return cls(belief, origins[1], jnp.eye(size, size + 1), origins, jnp.zeros((), jnp.int32))

    def whitened(self, loadings: Float[Array, "m n"]) -> tuple[Float[Array, " m"], Float[Array, "m n"]]:
        """The mean of `loadings` times the coefficients, and a square root of its covariance."""
        root = lax.linalg.triangular_solve(self.information[:, :-1], loadings, lower=True)
        return matvec(root, self.information[:, -1]), root

    def belief(self) -> FactoredBelief:
        """The distribution of the state."""
        shift, root = self.whitened(self.loadings)
        return FactoredBelief.of(self.given.loc + shift, self.given.covariance, root, self.given.diffuse)

    def loadings_of(self, last: "Augmented") -> Float[Array, "n n"]:
        """The loadings of all the coefficients that the later state `last` has, open yet or not."""
        assert self.given.diffuse is not None
        waiting = matmul(self.given.diffuse, matmul(self.origins[0].T, last.origins[1]))
        return jnp.where(jnp.arange(len(waiting))[None] < self.opened, self.loadings, waiting)

    def update(
        self, observation: kalman.Affine, y: Array, observed: Bool[Array, "..."]
    ) -> tuple[Self, Float[Array, ""], Bool[Array, ""]]:
        """The state given `y`, the log density of `y`, and whether rounding may have hidden a direction."""
        state, (densities, faint) = kalman.each_component(_update_one, self, observation, y, observed)
        return state, jnp.sum(densities), jnp.any(faint)


def _opened(state: Augmented, row: Array, observed: Array) -> tuple[Augmented, Array, Array]:
    """The state with a coefficient for the flat direction that `row` sees, its mask, and the flat gain."""
    size, given = len(row), state.given
    assert given.diffuse is not None
    both = jnp.concatenate([given.diffuse, state.origins[0]])
    identifies, gain, both = kalman.identify(both, jnp.pad(row, (0, size)), observed)
    slot = identifies & (jnp.arange(size) == state.opened)
    direction = gain / jnp.linalg.norm(jnp.where(identifies, gain[size:], 1.0))
    loadings = jnp.where(slot[None], direction[:size, None], state.loadings)
    origins = jnp.stack([both[size:], jnp.where(slot[None], direction[size:, None], state.origins[1])])
    given = GaussianBelief(given.loc, given.covariance, both[:size])
    return (
        Augmented(given, loadings, state.information, origins, state.opened + identifies),
        slot,
        gain[:size],
    )


def spread_given(covariance: Array, row: Array, signal: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The variances of the noise and of the observation given the coefficients, and whether that is none."""
    eps = jnp.finfo(row.dtype).eps
    noise += lax.stop_gradient(jnp.where(noise == 0, _LEAST_NOISE * eps * jnp.abs(signal), 0.0))
    return noise, signal + noise, jnp.abs(signal + noise) <= eps * jnp.sum(row**2 * diagonal(covariance))


def is_faint(row: Array, flat_gain: Array) -> Bool[Array, ""]:
    """Whether rounding may have hidden an earlier sight of the flat direction that `row` sees."""
    return (jnp.finfo(row.dtype).bits < 64) & (_FAINT * jnp.sum(jnp.abs(row * flat_gain)) > 1)


def _update_one(
    state: Augmented, row: Array, target: Array, variance: Array, observed: Array
) -> tuple[Augmented, tuple[Array, Array]]:
    limits = jnp.finfo(row.dtype)
    state, slot, flat_gain = _opened(state, row, observed)
    given, identifies = state.given, jnp.any(slot)
    counts = observed & ~identifies
    error, seen = target - jnp.sum(row * given.loc), matvec(state.loadings.T, row)
    cross = times(given.covariance, row)
    variance, total, exact = spread_given(given.covariance, row, jnp.sum(row * cross), variance)

    # An observation with no noise, given the coefficients, fixes one of them outright.
    fixing = jnp.where(exact, flat_gain, 0.0)
    gain = jnp.where(observed & ~exact, cross / jnp.where(observed & ~exact, total, 1.0), fixing)
    covariance = kalman.shrink(given.covariance, row, cross, variance, gain, total, fixing)
    loadings = jnp.where((slot & exact)[None], 0.0, state.loadings - jnp.outer(gain, seen))

    root = state.whitened(jnp.where(counts, seen, 0.0)[None])[1][0]
    least = jnp.where(identifies, limits.tiny**0.5, limits.eps**2 * lax.stop_gradient(jnp.sum(root**2)))
    deviation = jnp.sqrt(jnp.where(observed, jnp.where(exact, least, total), 1.0))
    new = jnp.append(seen, error) / deviation
    information, residual, growth = _rotated(state.information, new, root / deviation)
    density = jnp.where(counts, -0.5 * residual**2 - jnp.log(deviation * growth) - HALF_LOG_TWO_PI, 0.0)

    given = GaussianBelief(given.loc + gain * error, covariance, given.diffuse)
    information = jnp.where(slot[:, None], new[None], information)
    faint = is_faint(row, flat_gain)
    return state._replace(given=given, loadings=loadings, information=information), (density, faint)


def _rotated(
    information: Float[Array, "n n+1"], row: Float[Array, " n+1"], solved: Float[Array, " n"]
) -> tuple[Float[Array, "n n+1"], Float[Array, ""], Float[Array, ""]]:
    """The information with one more `row`, the standardised residual, and the growth of the determinant.

    These are Givens' rotations from the last coefficient to the first. With the row `solved` against the
    triangle, all can be taken at once (Gill, Golub, Murray and Saunders 1974).
    """
    size = len(solved)
    before = jnp.triu(jnp.broadcast_to(solved, (size, size)), 1)
    sums = 1 + jnp.sum(before**2, axis=1)
    old, new = jnp.sqrt(sums), jnp.sqrt(sums + solved**2)
    left = row[None] - matmul(before, information)
    rotated = (old / new)[:, None] * information + (solved / new / old)[:, None] * left
    kept = jnp.tri(size, size + 1, dtype=bool).at[:, -1].set(True)
    # Read off the triangles themselves, the growths multiply to the last determinant whatever their rounding.
    growth = jnp.abs(jnp.prod(jnp.diagonal(rotated) / jnp.diagonal(information)))
    return jnp.where(kept, rotated, 0.0), (left[0, -1] - solved[0] * information[0, -1]) / new[0], growth


def given(state: GaussianBelief | Augmented) -> GaussianBelief:
    """The belief to linearise about. A flat vector needs a linear model, so any point will do for it."""
    return state.given if isinstance(state, Augmented) else state


def whole(state: GaussianBelief | Augmented) -> GaussianBelief:
    """The belief that either kind of state stands for."""
    return state.belief() if isinstance(state, Augmented) else state


def predicted(state: GaussianBelief | Augmented, transition: kalman.Affine) -> GaussianBelief | Augmented:
    """Either kind of state one period later."""
    if not isinstance(state, Augmented):
        return kalman.predict(state, transition)
    loadings = matmul(transition.matrix, state.loadings)
    return state._replace(given=kalman.predict(state.given, transition), loadings=loadings)
