"""The deterministic filter for a scalar linear model with heavy tails."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.engine.status import Code, flag
from jaxfilter.filters.additive import Line, find_peak, scalar_obstacle, tangent_line
from jaxfilter.filters.mesh.kernel import convolve
from jaxfilter.filters.mesh.layout import FLOOR, Feature, Layout, MeshBelief, Nodes, shortfall
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import keep
from jaxfilter.support.checks import require_count
from jaxfilter.tracing import merging_repeats

# Families whose log density is smooth on the whole line.
_SMOOTH = frozenset(
    {"Cauchy", "ExponentiallyModifiedGaussian", "JohnsonSU", "Logistic", "Normal", "NormalInverseGaussian"}
    | {"SinhArcsinh", "Stable", "StudentT"}
)
_LESSER_MODES = 3
# The even and the odd nodes disagree by about the square root of the error.
_ODD_EVEN_GAP = 2e-2
_MAX_POINTS, _MAX_AUTOMATIC_POINTS = 4096, 512


class Mesh(Filter):
    """Numerical integration on an uneven mesh, for a linear scalar model with heavy-tailed errors.

    The nodes crowd about the new observation and up to four modes, however far apart, and follow the log
    density far into the tails. It stays exact after huge outliers and shifts, and when the state's shocks
    are narrower than the mesh or zero. A step costs `num_points` squared.

    Args:
        num_points: The number of nodes.
    """

    # The nodes follow the parameters in steps, so the likelihood has jumps of the size of its error.
    rough: ClassVar[bool] = True

    num_points: int = count_field(128)

    def __check_init__(self) -> None:
        require_count("num_points", self.num_points, 32, _MAX_POINTS)

    def obstacle(self, structure: Structure) -> str | None:
        if reason := scalar_obstacle(structure):
            return reason
        for role, law in (("transition", structure.transition), ("observation", structure.observation)):
            if not law.linear:
                return f"the location of its {role} is not linear in the state"
        proper = () if structure.diffuse else (structure.initial,)
        for law in (*proper, structure.transition, structure.observation):
            if law.name not in _SMOOTH:
                return f"its {law.name} density is not known to be smooth on the whole line"
        return None

    def recommended(self, structure: Structure) -> bool:
        return not (structure.transition.gaussian and structure.observation.gaussian)

    def refined(self) -> Self | None:
        if self.num_points >= _MAX_AUTOMATIC_POINTS:
            return None
        return dataclasses.replace(self, num_points=2 * self.num_points)

    @merging_repeats
    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        shape = operations.value_shape(prior)
        mode, width = lax.stop_gradient(find_peak(prior))
        layout = Layout.about(Feature(mode, 2 * width))
        layout = layout.with_features(likelihood_peak(model, datum, shape))
        mesh = layout.padded(1 + _LESSER_MODES).nodes(self.num_points)
        log_prior = jax.vmap(lambda x: operations.log_density(prior, x.reshape(shape)))(mesh.points)
        return _update(model, datum, as_belief(mesh, log_prior, shape)[0])

    @merging_repeats
    def step(self, model: Model, state: MeshBelief, datum: Datum) -> Step:
        shape = state.points.shape[1:]
        move = transition_line(model, datum.u, shape)
        return _update(model, datum, predict(state, move, [likelihood_peak(model, datum, shape)]))


def transition_line(model: Model, u: PyTree, shape: tuple[int, ...]) -> Line:
    """The transition. A slope of zero would shrink the state to a point, so it is moved a little."""
    line = tangent_line(lambda x: transition_of(model, x, u), jnp.zeros(shape))
    return line.steeper_than(1e-7 if line.slope.dtype == jnp.float64 else 1e-3)


def likelihood_peak(model: Model, datum: Datum, shape: tuple[int, ...]) -> Feature:
    """Where the observation alone puts the state."""
    line = tangent_line(lambda x: observation_of(model, x, datum.u), jnp.zeros(shape))
    slope, shift, scale, y = lax.stop_gradient((*line[:3], datum.y.reshape(())))
    return Feature((y - shift) / slope, 1.8 * jnp.abs(scale / slope), jnp.all(datum.observed) & (slope != 0))


def as_belief(
    mesh: Nodes, log_densities: Float[Array, " n"], shape: tuple[int, ...]
) -> tuple[MeshBelief, Float[Array, ""]]:
    """The belief with a density proportional to the one given, and the log of that one's integral."""
    log_weights, log_total, _ = normalise(log_densities + mesh.log_gaps)
    log_weights = jnp.where(log_weights < FLOOR, FLOOR, log_weights)
    return MeshBelief(log_weights, mesh.points.reshape(-1, *shape), mesh), log_total


def predict(belief: MeshBelief, move: Line, features: Sequence[Feature]) -> MeshBelief:
    """The distribution of the moved state, on a new mesh that also resolves `features`."""
    layout = _lay_out(*lax.stop_gradient((belief, *move[:3])), features)
    mesh = keep(layout.nodes(len(belief.log_weights)))
    shape = belief.points.shape[1:]
    carried = belief.mesh.interpolate(belief.log_densities, (mesh.points - move.shift) / move.slope)
    carried = as_belief(mesh, carried, shape)[0].log_densities
    return as_belief(mesh, convolve(mesh, carried, move.shock, move.scale), shape)[0]


def _lay_out(
    belief: MeshBelief, slope: Array, shift: Array, scale: Array, features: Sequence[Feature]
) -> Layout:
    peak = belief.peak()
    centre, width = slope * peak.centre + shift, jnp.abs(slope) * peak.width
    layout = Layout.about(Feature(centre, width))
    layout = layout.with_features(*features, Feature(centre, jnp.hypot(width, 2 * scale)))

    # A mode of no weight now may take over later, so depth counts against it only mildly.
    points, widths = slope * belief.mesh.points + shift, jnp.abs(slope) * belief.widths()
    claims = belief.near_modes() / (8 + jnp.max(belief.log_densities) - belief.log_densities)

    def neediest(layout: Layout, _: Array) -> Feature:
        worst = jnp.argmax(claims * shortfall(layout.at(points)[1], jnp.where(claims > 0, widths, 0.0)))
        return Feature(points[worst], widths[worst], claims[worst] > 0)

    return layout.including(_LESSER_MODES, neediest)


def _update(model: Model, datum: Datum, prior: MeshBelief) -> Step:
    joint = prior.log_densities + datum.log_densities(model, prior.points)
    belief, increment = as_belief(prior.mesh, joint, prior.points.shape[1:])
    return Step(belief, increment, coarseness(belief))


def coarseness(belief: MeshBelief) -> Array:
    """The warning code for a belief that its mesh does not resolve."""
    gap = jnp.abs(jnp.sum(belief.weights[::2]) - jnp.sum(belief.weights[1::2]))
    return flag(gap > _ODD_EVEN_GAP, Code.GRID_COARSE)
