"""The Gaussian sampler: the fixed point of a regression on a quadratic (DeJong et al. 2007, section 4.1).

The regression is in the standard coordinates of the current sampler. Its design is then one constant,
well-conditioned matrix, and at the fixed point its slope is zero and its curvature is the identity.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.filters.eis.normal import Normal, Points, Values, moments
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.primitives import least_of
from jaxfilter.numerics.quadrature import hermite_rule, normal_design
from jaxfilter.numerics.stacks import select

# A flatter regression than this is not believed, so that no variance grows more than fourfold in a step.
_LEAST_CURVATURE = 0.25


def num_coefficients(size: int) -> int:
    """The number of terms of a quadratic in `size` variables."""
    return (size + 1) * (size + 2) // 2


class Design(NamedTuple):
    """Standard normal nodes, and the constant matrices of a weighted regression on them."""

    nodes: Float[np.ndarray, "k n"]
    weights: Float[np.ndarray, " k"]
    terms: Float[np.ndarray, "k terms"]
    solver: Float[np.ndarray, "terms k"]


@functools.cache
def design(size: int, count: int | None = None) -> Design:
    """A design of `count` nodes; by default a small one, for a regression that is repeated many times."""
    if count is None and size <= 3:
        nodes, weights = hermite_rule(size, 3)
    else:
        count = count or 3 * num_coefficients(size)
        nodes, weights = normal_design(size, count), np.full(count, 1 / count)
        if size == 1:
            nodes = _with_normal_kurtosis(nodes)
    rows, columns = np.tril_indices(size)
    squares = -nodes[:, rows] * nodes[:, columns] * np.where(rows == columns, 0.5, 1.0)
    terms = np.column_stack([np.ones(len(nodes)), nodes, squares])
    return Design(nodes, weights, terms, np.linalg.pinv(terms * weights[:, None] ** 0.5) * weights**0.5)


def _with_normal_kurtosis(nodes: Float[np.ndarray, "k 1"]) -> Float[np.ndarray, "k 1"]:
    """Stretch the outer nodes. Too low a kurtosis would shift the fit to a skewed target, at every time."""
    trials = nodes + np.linspace(0.0, 0.5, 2001)[None, :] * nodes**3
    trials /= trials.std(axis=0)
    return trials[:, [np.argmin(np.abs(np.mean(trials**4, axis=0) - 3))]]


class Regression(NamedTuple):
    """The sampler that a regression gives."""

    sampler: Normal
    log_integral: Float[Array, ""]
    """The log integral of the fitted kernel."""
    doubt: Float[Array, ""]
    """Zero if the kernel is a valid density, rising to one where it has no maximum."""


def regress(log_target: Callable[[Points], Values], sampler: Normal, plan: Design) -> Regression:
    """One step towards the fixed point. It is exact for a Gaussian target no wider than twice the sampler."""
    size = len(sampler.mean)
    values = log_target(sampler.place(as_float(plan.nodes)))
    finite = jnp.isfinite(values)
    # Outside its support the target counts as a little below its lowest value, which turns the sampler away.
    lowest = least_of(jnp.where(finite, values, jnp.inf))
    values = jnp.where(finite, values, jnp.where(jnp.any(finite), lowest - 2, 0.0))
    level = lax.stop_gradient(jnp.max(values))
    values = values - level
    coefficients = linalg.matvec(as_float(plan.solver), values)

    positions = np.zeros((size, size), int)
    positions[np.tril_indices(size)] = np.arange(1 + size, num_coefficients(size))
    root, least = _inverse_root(coefficients[np.maximum(positions, positions.T)])
    slope = linalg.matvec(root.T, coefficients[1 : 1 + size])
    shift = linalg.matvec(root, slope)
    if len(plan.nodes) > len(coefficients):
        shift *= _trust(values, linalg.matvec(as_float(plan.terms), coefficients), shift)

    moved = sampler.compose(Normal(shift, root))
    log_integral = (
        level + coefficients[0] + jnp.sum(slope**2) / 2 + size * HALF_LOG_TWO_PI + moved.log_volume()
    )
    usable = jnp.any(finite) & jnp.all(jnp.isfinite(moved.mean)) & jnp.all(jnp.isfinite(moved.root))
    return Regression(
        select(usable, moved, sampler),
        jnp.where(usable, log_integral, -jnp.inf),
        jnp.where(usable, jnp.clip(1 - least / _LEAST_CURVATURE, 0.0, 1.0), 1.0),
    )


def _inverse_root(curvature: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """A lower triangular root of the inverse of `curvature`, made positive definite, and its least pivot."""
    size = len(curvature)
    columns, pivots, raw = [], [], []
    # Eliminating from the last variable to the first leaves the inverse's root lower triangular.
    for k in reversed(range(size)):
        pivot = jnp.maximum(jnp.abs(curvature[k, k]), _LEAST_CURVATURE)
        above = jnp.where(np.arange(size) < k, curvature[:, k] / pivot, 0.0)
        columns.append(above)
        pivots.append(pivot)
        raw.append(curvature[k, k])
        curvature = curvature - pivot * jnp.outer(above, above)
    scales = jnp.diag(lax.rsqrt(jnp.stack(pivots[::-1])))
    return linalg.solve_unit_lower(jnp.stack(columns[::-1]), scales), least_of(jnp.stack(raw))


def _trust(values: Values, fitted: Values, shift: Float[Array, " n"]) -> Float[Array, ""]:
    """The share of a shift to take: all for a perfect fit, and at most four deviations for a poor one."""
    scale = lax.stop_gradient(1 - jnp.min(values))
    misfit = jnp.mean(((values - fitted) / scale) ** 2) / (scale**-2 + jnp.var(values / scale))
    return lax.rsqrt(1 + jnp.sum(shift**2) * misfit / (16 * misfit + 0.01))


def search(log_target: Callable[[Points], Values], plan: Design) -> Normal:
    """A start near the mode of a target in standard coordinates: a crude grid search, made continuous."""
    z = 2 * as_float(plan.nodes)
    values = log_target(z)
    mean, covariance = moments(z, jax.nn.softmax(jnp.where(jnp.isfinite(values), values, -1e30)))
    return Normal.from_moments(mean, covariance / 2 + 1.2 * _LEAST_CURVATURE * jnp.eye(len(mean)))


def fit_normal(
    log_target: Callable[[Points], Values], plan: Design, iterations: int, start: Normal | None = None
) -> Regression:
    """Iterate the regression. As its doubt rises, it falls back continuously on the standard normal."""
    standard = Normal.standard(plan.nodes.shape[1])
    found = Regression(standard if start is None else start, jnp.zeros(()), jnp.zeros(()))
    if iterations == 1:
        found = regress(log_target, found.sampler, plan)
    else:
        found = lax.fori_loop(0, iterations, lambda _, last: regress(log_target, last.sampler, plan), found)
    blend = jax.tree.map(lambda new, old: new + found.doubt * (old - new), found.sampler, standard)
    return found._replace(sampler=blend)
