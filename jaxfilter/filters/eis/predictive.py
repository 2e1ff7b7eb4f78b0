"""Continuous approximations of the predictive density (DeJong et al. 2007, section 4.3)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfcx
from jaxtyping import Array, Float

from jaxfilter.beliefs.kalman import Affine
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI, Gaussian
from jaxfilter.filters.eis.normal import Normal, Points, Values, moments, standard_log_density, times
from jaxfilter.filters.eis.piecewise import Piecewise
from jaxfilter.filters.eis.sample import add_guarded
from jaxfilter.numerics import linalg
from jaxfilter.numerics.log_weights import log_sum_rows

Transition = Callable[[Float[Array, " n"]], Any]
"""The distribution of the next state, given the last as a vector."""


class Predictive(NamedTuple):
    """The distribution of a state before its observation.

    Its density is that of the standard coordinates of `frame`, a normal of about the same place and size.
    Samplers are fitted in those coordinates too, so that neither units nor a singular frame matter.
    """

    frame: Normal
    log_density: Callable[[Points], Values]
    reliance: Callable[[Points], Values] | None = None
    """The largest share of the density at each point that comes from one ancestor."""


class Mixture(NamedTuple):
    """Weighted normal distributions. They may share one covariance."""

    log_weights: Float[Array, " s"]
    means: Float[Array, "s n"]
    covariances: Float[Array, "#s n n"]

    def moments(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        weights = jnp.exp(self.log_weights)
        mean, between = moments(self.means, weights)
        return mean, between + jnp.sum(weights[:, None, None] * self.covariances, axis=0)

    def propagate(self, transition: Affine) -> "Mixture":
        """The distribution after a linear Gaussian transition."""
        matrix = transition.matrix
        spread = jax.vmap(lambda c: linalg.matmul(linalg.matmul(matrix, c), matrix.T))(self.covariances)
        means = transition.offset[None] + times(self.means, matrix)
        return Mixture(self.log_weights, means, spread + transition.noise[None])

    def standardised(self, frame: Normal) -> "Mixture":
        """The mixture in the standard coordinates of `frame`; they are noise where that is singular."""
        noise = jnp.diag(jnp.diagonal(frame.root) == 0).astype(float)
        centred = self._replace(means=self.means - frame.mean[None])
        return centred.propagate(Affine(frame.whitening(), jnp.zeros_like(frame.mean), noise))

    def log_terms(self) -> Callable[[Points], Float[Array, "s k"]]:
        """The function that gives each component's weighted log density at some points."""
        normals = jax.vmap(lambda c: Normal.from_moments(jnp.zeros(len(c)), c))(self.covariances)
        whitening, size = jax.vmap(Normal.whitening)(normals), self.means.shape[1]
        levels = self.log_weights - jax.vmap(Normal.log_volume)(normals) - size * HALF_LOG_TWO_PI

        def at(points: Points) -> Float[Array, "s k"]:
            # Written out, the sums make one loop over pairs of a component and a point.
            errors = [points[None, :, j] - self.means[:, j, None] for j in range(size)]
            rows = [sum(whitening[:, i, j, None] * errors[j] for j in range(i + 1)) for i in range(size)]
            return levels[:, None] - sum(row * row for row in rows) / 2

        return at


def _reliance(log_terms: Callable[[Points], Float[Array, "s k"]]) -> Callable[[Points], Values]:
    def largest_share(z: Points) -> Values:
        terms = lax.stop_gradient(log_terms(z))
        return jnp.exp(jnp.max(terms, axis=0) - log_sum_rows(terms))

    return largest_share


def law_moments(law: Any) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """A centre and a covariance of any distribution, finite also where its moments are not."""
    if isinstance(law, Gaussian) or hasattr(law, "complete"):
        return law.mean().ravel(), law.covariance()
    centre, spread = operations.centre_and_spread(law)
    return centre.ravel(), jnp.diag(spread.ravel() ** 2)


def of_normal(normal: Normal) -> Predictive:
    """A normal distribution, which may be singular."""
    return Predictive(normal, standard_log_density)


def of_mixture(mixture: Mixture) -> Predictive:
    """A mixture with a component for each ancestor."""
    frame = Normal.from_moments(*mixture.moments())
    terms = mixture.standardised(frame).log_terms()
    return Predictive(frame, lambda z: log_sum_rows(terms(z)), _reliance(terms))


def of_prior(prior: Any) -> Predictive:
    """The distribution of the first state."""
    frame, shape = Normal.from_moments(*law_moments(prior)), operations.value_shape(prior)
    if isinstance(prior, Gaussian):
        return of_normal(frame)
    density = jax.vmap(lambda x: operations.log_density(prior, x.reshape(shape)))
    return Predictive(
        frame, lambda z: add_guarded(jnp.full(len(z), frame.log_volume()), density, frame.place(z))
    )


def successors(transition: Transition, points: Points, log_weights: Values, gap: float) -> Mixture:
    """The mixture of the Gaussian transitions from weighted points, about `gap` deviations apart.

    Transitions narrower than the gaps would make a comb. They are widened, and their centres drawn together
    so that the mean and the covariance stay right. For wide transitions the change is of order `gap` ** 4.
    """
    means, covariances = jax.vmap(lambda x: law_moments(transition(x)))(points)
    weights = jnp.exp(log_weights)
    mean, between = moments(means, weights)
    within = jnp.sum(weights[:, None, None] * covariances, axis=0)
    whitening = Normal.from_moments(mean, within + gap**2 * between).whitening()
    share = gap**2 * jnp.tanh(2 * gap**2 * jnp.sum(linalg.matmul(whitening, between) * whitening))
    means = mean[None] + jnp.sqrt(1 - share) * (means - mean[None])
    return Mixture(log_weights, means, covariances + share * between[None])


def weighted_sum(transition: Transition, points: Points, log_weights: Values, gap: float) -> Predictive:
    """The weighted sum of the transition densities from some ancestors; the paper's (25)."""
    example = transition(points[0])
    if isinstance(example, Gaussian):
        return of_mixture(successors(transition, points, log_weights, gap))

    frame = Normal.from_moments(
        *Mixture(log_weights, *jax.vmap(lambda x: law_moments(transition(x)))(points)).moments()
    )

    def log_terms(z: Points) -> Float[Array, "s k"]:
        values = frame.place(z).reshape(-1, *operations.value_shape(example))
        each = jax.vmap(
            lambda x: jax.vmap(lambda value: operations.log_density(transition(x), value))(values)
        )
        return each(points) + log_weights[:, None]

    def log_density(z: Points) -> Values:
        return add_guarded(jnp.full(len(z), frame.log_volume()), lambda z: log_sum_rows(log_terms(z)), z)

    return Predictive(frame, log_density, _reliance(log_terms))


def after_normal(sampler: Normal, transition: Affine) -> Normal:
    """The constant-weight approximation (27), in closed form for a Gaussian sampler."""
    moved = Mixture(jnp.zeros(1), sampler.mean[None], sampler.covariance()[None]).propagate(transition)
    return Normal.from_moments(moved.means[0], moved.covariances[0])


def corrected(
    sampler: Normal, transition: Affine, points: Points, log_weights: Values, gap: float
) -> Predictive:
    """The weighted sum, with the closed form for constant weights as its control variate.

    That closed form is multiplied by the mean weight of a point's likely ancestors. So the result is exact
    when the weights are constant, and consistent when they are not, even for a singular transition.
    """
    frame = after_normal(sampler, transition)
    kernels = Mixture(jnp.zeros(len(points)), points, gap**2 * sampler.covariance()[None])
    terms = kernels.propagate(transition).standardised(frame).log_terms()
    weights = len(points) * jnp.exp(log_weights)

    def log_density(z: Points) -> Values:
        found = terms(z)
        nearness = jnp.exp(found - lax.stop_gradient(jnp.max(found, axis=0))[None])
        mean_weight = jnp.sum(weights[:, None] * nearness, axis=0) / jnp.sum(nearness, axis=0)
        return standard_log_density(z) + jnp.log(jnp.maximum(mean_weight, 1e-15))

    return Predictive(frame, log_density)


def after_piecewise(sampler: Piecewise, coordinates: Normal, transition: Affine) -> Predictive:
    """The constant-weight approximation (27), in closed form for a piecewise sampler in `coordinates`."""
    midpoints, _ = sampler.cover(jnp.full(len(sampler.log_masses), 0.5))
    body = Normal.from_moments(*moments(midpoints[:, None], jnp.exp(sampler.log_masses)))
    frame = after_normal(coordinates.compose(body), transition)
    scale = jnp.sqrt(transition.noise[0, 0]) / frame.root[0, 0]
    centres = frame.standardise(
        transition.offset[None] + times(coordinates.place(sampler.knots[:, None]), transition.matrix)
    )
    log_widths = jnp.log(jnp.maximum(jnp.diff(sampler.knots), 1e-15))[:, None]
    rises, steps = jnp.diff(sampler.heights)[:, None], jnp.diff(centres, axis=0) / scale

    def log_density(z: Points) -> Values:
        errors = (z.T - centres) / scale
        ends = sampler.heights[:, None] - errors**2 / 2
        # Along an interval the integrand is the exponential of a parabola. Start from its higher end.
        left = ends[:-1] >= ends[1:]
        slopes = jnp.where(left, rises + errors[:-1] * steps, -rises - errors[1:] * steps)
        pieces = jnp.where(left, ends[:-1], ends[1:]) + _log_parabola_integral(slopes, steps) + log_widths
        return log_sum_rows(pieces) - jnp.log(scale) - HALF_LOG_TWO_PI

    return Predictive(frame, log_density)


def _log_parabola_integral(slope: Array, bend: Array) -> Array:
    """The log integral of exp(slope t - (bend t)² / 2) from 0 to 1, if it is lower at 1 than at 0."""
    bend = jnp.sqrt(bend**2 + jnp.finfo(bend.dtype).eps ** 0.5)
    start = -slope / bend / math.sqrt(2)
    peak = jnp.minimum(start, 0.0) ** 2
    # erfcx(-a) = 2 exp(a²) - erfcx(a), which is taken with its large factor removed.
    mills = erfcx(jnp.abs(start))
    near = jnp.where(start < 0, 2 - mills * jnp.exp(-peak), mills)
    far = erfcx(jnp.maximum(start + bend / math.sqrt(2), 0.0)) * jnp.exp(
        jnp.minimum(slope - bend**2 / 2, 0.0) - peak
    )
    return peak + jnp.log(jnp.maximum(near - far, 1e-18) * math.sqrt(math.pi / 2) / bend)
