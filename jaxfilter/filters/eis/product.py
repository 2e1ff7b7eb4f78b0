"""A piecewise sampler for a coordinate p, times a Gaussian for the rest, q (DeJong et al. 2007, 5.4).

The predictive distribution is a mixture of normals, and the states with one value of p form a plane. So the
density of p and the moments of q given p have closed forms, which the paper takes from a single normal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.filters.eis import draws
from jaxfilter.filters.eis.normal import Normal, Points, Values, standard_log_density
from jaxfilter.filters.eis.piecewise import REACH, first_knots, fit_piecewise
from jaxfilter.filters.eis.predictive import Mixture
from jaxfilter.filters.eis.regression import design, fit_normal
from jaxfilter.filters.eis.sample import INFLATION, add_guarded, examine
from jaxfilter.filters.eis.update import Posterior, Sizes, Update, as_ancestors
from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.log_weights import log_sum_rows, normalise
from jaxfilter.numerics.stacks import at

_TAIL_DRAWS = 32
_INNER_ITERATIONS = 3
Vector = Float[Array, " n"]


class Chart(NamedTuple):
    """Coordinates (p, q) of the state."""

    forward: Callable[[Vector], Vector]
    backward: Callable[[Vector], Vector]
    period: float | None
    sufficient: bool
    """Whether the observation is known to depend on p alone."""

    @classmethod
    def of_component(cls, index: int) -> "Chart":
        """The state's own components, with p at `index`."""
        return cls(lambda x: jnp.roll(x, -index), lambda s: jnp.roll(s, index), None, False)


class Plane(NamedTuple):
    """The states `origin + basis @ r` that share a value of p, where r is q less its value at the origin."""

    origin: Vector
    basis: Float[Array, "n m"]
    gradients: Float[Array, "n n"]
    """Of p and of r in the state, at the origin."""
    log_jacobian: Float[Array, ""]
    """Of the state in the coordinates, at the origin."""
    growth: Float[Array, " m"]
    """The Jacobian at r is that at the origin times `1 + growth @ r`."""

    @classmethod
    def through(cls, chart: Chart, coordinates: Vector) -> "Plane":
        origin = chart.backward(coordinates)
        slopes, gradients = jax.jacfwd(chart.backward)(coordinates), jax.jacfwd(chart.forward)(origin)
        growth = jax.grad(lambda s: jnp.sum(gradients[0] * jax.jacfwd(chart.backward)(s)[:, 0]))(coordinates)
        log_jacobian = jnp.sum(jnp.log(linalg.ldl(linalg.matmul(slopes.T, slopes))[1])) / 2
        return cls(origin, slopes[:, 1:], gradients, log_jacobian, growth[1:])

    def state(self, r: Float[Array, " m"]) -> Vector:
        return self.origin + linalg.matvec(self.basis, r)


def _condition(mixture: Mixture, plane: Plane) -> tuple[Float[Array, ""], Normal]:
    """The log density of the plane's p, and a normal with the moments of r on it."""
    normal, size = plane.gradients[0], len(plane.origin)
    # The components run along the last axis, where the loops over them vectorise.
    means, covariances = mixture.means.T - plane.origin[:, None], jnp.moveaxis(mixture.covariances, 0, -1)

    def along(rows: Array) -> Array:
        return sum((rows[j] * normal[j] for j in range(1, size)), rows[0] * normal[0])

    cross, errors = along(covariances), along(means)
    variances = along(cross)
    log_weights, total, _ = normalise(mixture.log_weights - (errors**2 / variances + jnp.log(variances)) / 2)
    weights = jnp.exp(log_weights)
    means = means - cross * (errors / variances)[None]
    mean = linalg.matvec(means, weights)
    means = means - mean[:, None]
    each = covariances - cross[:, None] * (cross / variances[None])[None] + means[:, None] * means[None]
    covariance, project = jnp.sum(each * weights[None, None], axis=2), plane.gradients[1:]
    covariance = linalg.matmul(linalg.matmul(project, covariance), project.T)
    log_stretch, mean, covariance = _tilt(linalg.matvec(project, mean), covariance, plane.growth)
    return total - HALF_LOG_TWO_PI + log_stretch, Normal.from_moments(mean, covariance)


def _tilt(mean: Array, covariance: Array, growth: Array) -> tuple[Float[Array, ""], Array, Array]:
    """The log integral and the moments of a normal density times the positive part of `1 + growth @ r`."""
    cross = linalg.matvec(covariance, growth)
    spread = jnp.sqrt(jnp.maximum(jnp.sum(growth * cross), 0.0) + 1e-12)
    exact = (1 + jnp.sum(growth * mean)) / spread
    # Far on the wrong side the terms below cancel. There the weight is kept small, and the shape is rough.
    z = jnp.maximum(exact, -2.5)
    integral = z * ndtr(z) + jnp.exp(-(z**2) / 2 - HALF_LOG_TWO_PI)
    pull, direction = ndtr(z) / integral, cross / spread
    shrinkage = (pull * (z + pull) - 1) * jnp.outer(direction, direction)
    log_integral = jnp.log(spread * integral) - (jnp.minimum(exact, -2.5) ** 2 - 2.5**2) / 2
    return log_integral, mean + (pull + z - exact) * direction, covariance - shrinkage


def _factors(planes: Plane, samplers: Normal, log_weights: Values) -> Mixture:
    """The mixture of the Gaussians on successive planes, each smeared halfway to its neighbours."""
    means = jax.vmap(Plane.state)(planes, samplers.mean)
    roots = jax.vmap(linalg.matmul)(planes.basis, samplers.root)
    roots = jnp.concatenate([roots, jnp.asarray(jnp.gradient(means, axis=0))[:, :, None] / 2], axis=2)
    return Mixture(log_weights, means, jax.vmap(lambda root: linalg.matmul(root, root.T))(roots))


def product_update(
    mixture: Mixture,
    likelihood: Callable[[Points], Values],
    sizes: Sizes,
    key: PRNGKeyArray,
    chart: Chart,
    weigh: bool,
) -> Update:
    """The update with a product sampler. The posterior's sampler is the mixture of its Gaussian factors."""
    mean, covariance = mixture.moments()
    centre, normal, size = chart.forward(mean), jax.grad(lambda x: chart.forward(x)[0])(mean), len(mean)
    scale = jnp.sqrt(jnp.sum(normal * linalg.matvec(covariance, normal)))

    def slices(z: Values) -> tuple[Values, Plane, Normal]:
        """At each standardised p: about its log target density, its plane, and the sampler of r."""
        planes = jax.vmap(lambda z: Plane.through(chart, centre.at[0].add(scale * z)))(z)
        log_densities, samplers = jax.vmap(_condition, (None, 0))(mixture, planes)
        if chart.sufficient:
            return log_densities + likelihood(planes.origin), planes, samplers
        # The search starts wide: keep planes that count for nothing from spoiling the gradient.
        rough = add_guarded(log_densities, likelihood, jax.vmap(Plane.state)(planes, samplers.mean))
        usable = jnp.isfinite(rough) & (log_densities > jnp.max(log_densities) - 1e3)
        safe = jax.tree.map(
            lambda rows: rows[jnp.where(usable, jnp.arange(len(z)), jnp.argmax(rough))], (planes, samplers)
        )
        integrals, samplers = jax.vmap(observe)(*safe)
        return jnp.where(usable, log_densities + integrals, rough), planes, samplers

    def observe(plane: Plane, prior: Normal) -> tuple[Float[Array, ""], Normal]:
        def log_target(w: Points) -> Values:
            return standard_log_density(w) + likelihood(jax.vmap(plane.state)(prior.place(w)))

        found = fit_normal(log_target, design(size - 1), _INNER_ITERATIONS)
        return found.log_integral, prior.compose(found.sampler)

    knots = first_knots(sizes.nodes, REACH if chart.period is None else chart.period / 2 / scale)
    sampler = fit_piecewise(lambda z: slices(z)[0], knots, sizes.iterations)

    cube = draws.sobol(key, (sizes.draws + 1) // 2, size, 0)
    levels, own = jnp.repeat(cube[:, 0], 2)[: sizes.draws], noise.normal_quantile(cube[:, 1:])
    own = jnp.stack([own, -own], axis=1).reshape(-1, size - 1)[: sizes.draws]
    some = min(sizes.draws, _TAIL_DRAWS)
    far = INFLATION * own[:some]
    z, densities = sampler.quantile(levels[::2])
    old, log_lengths = sampler.cover(jnp.full(sizes.ancestors, 0.5))
    log_targets, planes, samplers = slices(jnp.concatenate([z, old]))

    # Each p serves an antithetic pair of draws of r, and the first few serve the tail test too.
    rows = jnp.concatenate([jnp.arange(sizes.draws), jnp.arange(some)]) // 2
    plane, given = at((planes, samplers), rows)
    w = jnp.concatenate([own, far])
    r = jax.vmap(lambda normal, w: normal.place(w[None])[0])(given, w)
    points, stretch = jax.vmap(Plane.state)(plane, r), 1 + jnp.sum(plane.growth * r, axis=1)
    log_sampler = (
        densities[rows] - jnp.log(scale) + standard_log_density(w) - jax.vmap(Normal.log_volume)(given)
    )
    log_jacobian = plane.log_jacobian + jnp.log(jnp.where(stretch > 0, stretch, 1.0))
    base = log_sum_rows(mixture.log_terms()(points)) + log_jacobian - log_sampler
    # At the origin the measured coordinate is p itself, to within rounding, whatever r is.
    ratios = add_guarded(
        jnp.where(stretch > 0, base, -jnp.inf), likelihood, plane.origin if chart.sufficient else points
    )
    log_weights, total, _ = normalise(ratios[: sizes.draws])
    increment = total - math.log(sizes.draws)

    shares = (
        standard_log_density(far) - standard_log_density(far / INFLATION) + (size - 1) * math.log(INFLATION)
    )
    far_weights = lax.stop_gradient(ratios[sizes.draws :] - increment)
    sample, warning = examine(points[: sizes.draws], log_weights, far_weights, shares)

    plane, given = jax.tree.map(lambda each: each[len(z) :], (planes, samplers))
    factors = _factors(plane, given, normalise(log_targets[len(z) :] + log_lengths)[0])
    ancestors = as_ancestors(
        points[: min(sizes.draws, sizes.ancestors)], log_weights[: sizes.ancestors], weigh
    )
    return Update(Posterior(sample, *ancestors, factors), increment, warning)
