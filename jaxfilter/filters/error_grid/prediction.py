"""The predicted state: its moments, its density, and nodes over it for when there are no roots."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.beliefs.grid import GridBelief, LatticeBelief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.distributions import operations, support
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.filters.error_grid.roots import Measurement
from jaxfilter.filters.error_grid.rule import indices, normal_reach, wide_reach
from jaxfilter.filters.grid.kernel import Kernel
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import fast_log
from jaxfilter.numerics.primitives import keep, least_of


class Nodes(NamedTuple):
    """The state of the filter. A node of no weight lies where the model can still be evaluated."""

    log_weights: Float[Array, " n"]
    points: Float[Array, "n *state"]
    bridged: Bool[Array, ""]
    """Whether the nodes are an even grid over the state, and not roots."""


class Moments(NamedTuple):
    """A typical value of a vector, and a matrix that plays the part of its covariance."""

    centre: Float[Array, " d"]
    covariance: Float[Array, "d d"]

    @classmethod
    def of(cls, law: Any) -> "Moments":
        """Those of one distribution."""
        centre, spread = operations.centre_and_spread(law)
        return cls(
            centre.ravel(), law.covariance() if isinstance(law, Gaussian) else jnp.diag(spread.ravel() ** 2)
        )

    @property
    def spread(self) -> Float[Array, "... d"]:
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def pooled(self, weights: Float[Array, " n"]) -> "Moments":
        """The moments of a mixture, from those of its parts along a first axis."""
        offsets = self.centre - self.centre[:1]
        shift = jnp.sum(weights[:, None] * offsets, axis=0)
        offsets = offsets - shift[None]
        squares = self.covariance + offsets[:, :, None] * offsets[:, None, :]
        return Moments(self.centre[0] + shift, jnp.sum(weights[:, None, None] * squares, axis=0))

    def given(self, measure: Measurement, datum: Datum) -> "Moments":
        """The moments after the observed part of a vector, under a linear approximation."""
        error, seen = Moments.of(measure.law()), datum.observed.ravel()
        slope, loading = (
            seen[:, None] * m for m in jax.jacfwd(measure.__call__, (0, 1))(self.centre, error.centre)
        )
        cross = linalg.matmul(slope, self.covariance)
        total = linalg.matmul(cross, slope.T) + linalg.matmul(
            linalg.matmul(loading, error.covariance), loading.T
        )
        gain = jnp.linalg.solve(linalg.restrict(total, seen), cross).T
        surprise = jnp.where(seen, datum.y.ravel() - measure(self.centre, error.centre), 0.0)
        covariance = linalg.symmetrise(self.covariance - linalg.matmul(gain, cross))
        return Moments(self.centre + linalg.matvec(gain, surprise), covariance)


def state_grid(moments: Moments, count: int, law: Any) -> tuple[Float[Array, "n d"], Float[Array, ""]]:
    """An even grid of `count` nodes an axis over a mixture of laws like `law`, and a cell's log volume."""
    size, reach = len(moments.centre), normal_reach(count)
    reach = reach if isinstance(law, Gaussian) else max(reach, wide_reach(count) / 1.5)
    root, low = linalg.square_root(moments.covariance), as_float(-reach)
    if size == 1 and support.traits(law).non_negative:
        # The density may jump at zero, which the midpoint rule allows only at the edge of a cell.
        low = jnp.maximum(low, -moments.centre[0] / root[0, 0])
    spacing = (reach - low) / count
    scores = low + spacing * as_float(indices(count, size) + 0.5)
    points = moments.centre[None] + linalg.matmul(scores, root.T)
    return points, jnp.sum(jnp.log(spacing * jnp.diagonal(root)))


def log_kernel(model: Model, sources: Array, targets: Array, u: PyTree) -> Float[Array, "n k"]:
    """The log transition density from each of `sources` to each of `targets`."""

    def leaving(x: Array) -> Float[Array, " k"]:
        law = transition_of(model, x, u)
        return jax.vmap(lambda target: operations.log_density(law, target))(targets)

    return jax.vmap(leaving)(sources)


def bridged_kernel(model: Model, state: Nodes, targets: Array, u: PyTree) -> Float[Array, "n k"]:
    """`log_kernel`, widened as in `Grid` where a long gap has stretched a scalar's nodes too far apart."""
    if state.points[0].size > 1:
        return log_kernel(model, state.points, targets, u)
    kernel = Kernel.build(model, GridBelief(state.log_weights, state.points), u)
    kernel = dataclasses.replace(
        kernel,
        new_centres=jnp.where(state.bridged, kernel.new_centres, kernel.centres),
        new_spreads=jnp.where(state.bridged, kernel.new_spreads, kernel.spreads),
    )
    return kernel.log_densities(targets.ravel())


@jax.custom_jvp
def mixed(log_terms: Float[Array, "n k"]) -> Float[Array, " k"]:
    """The log of each column's sum of exponentials. Its gradient keeps the result, and so needs one pass."""
    peak = jnp.max(log_terms, axis=0)
    peak = jnp.where(peak == -jnp.inf, 0.0, peak)
    return peak + fast_log(jnp.sum(jnp.exp(log_terms - peak[None]), axis=0))


@mixed.defjvp
def _mixed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    total = keep(mixed(primals[0]))
    shares = jnp.exp(primals[0] - jnp.where(total == -jnp.inf, 0.0, total)[None])
    return total, jnp.sum(shares * tangents[0], axis=0)


def as_belief(log_weights: Float[Array, " n"], points: Array, on_grid: bool) -> Particles:
    """Nodes as a belief. Those of a scalar's grid are put in order, with the unused ones last."""
    if not on_grid or points[0].size > 1:
        return (LatticeBelief if on_grid else Particles)(log_weights, points)
    values, used = points.ravel(), log_weights > -jnp.inf
    order = jnp.argsort(jnp.where(used, values, jnp.inf))
    values = jnp.where(used, values, -least_of(jnp.where(used, -values, jnp.inf)))
    return GridBelief(log_weights[order], values[order].reshape(points.shape))
