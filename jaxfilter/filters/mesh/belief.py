"""A density on an uneven mesh, and how a linear law moves it."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.additive import Line, tangent_line
from jaxfilter.filters.mesh.kernel import convolve
from jaxfilter.filters.mesh.layout import FLOOR, Feature, Layout, Nodes, extended, shortfall
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import keep

# The width of a mode, in standard deviations.
_DEVIATIONS = 3.5


class MeshBelief(GridBelief):
    """A smooth density known at the nodes of an uneven mesh."""

    mesh: Nodes

    _dense: ClassVar[bool] = True

    @property
    def log_densities(self) -> Float[Array, " n"]:
        return self.log_weights - self.mesh.log_gaps

    def mean(self) -> Float[Array, "*state"]:
        # The first node is far out, so the sum is taken about a central one.
        origin = self.mesh.layout.centres[0]
        return (origin + jnp.sum(self.weights * (self.mesh.points - origin))).reshape(self.points.shape[1:])

    def _scalar_quantile(self, values: Array, p: Float[Array, " k"]) -> Float[Array, " k"]:
        fine = self.mesh.layout.nodes(4 * len(values))
        log_weights = self.mesh.interpolate(self.log_densities, fine.points) + fine.log_gaps
        return GridBelief(jax.nn.log_softmax(log_weights), fine.points).quantile(p)

    def _image(self, make: Callable[[Array], Any]) -> "MeshBelief":
        # An unwanted feature stands in for the observation's, so the mesh keeps the filter's shape.
        unwanted = Feature(jnp.zeros(()), jnp.ones(()), jnp.array(False))
        return predict(self, line_of(make, self.points.shape[1:]), [unwanted])

    def sharpness(self) -> Float[Array, " n"]:
        """The reciprocal of the deviation of the normal curve that bends as the density does at each node."""
        values, gaps = extended(self.log_densities, 1), extended(self.mesh.log_gaps, 1)
        bend = values[2:] - 2 * values[1:-1] + values[:-2]
        bend -= (values[2:] - values[:-2]) * (gaps[2:] - gaps[:-2]) / 4
        return jnp.sqrt(jnp.maximum(-bend, 0.0)) * jnp.exp(-self.mesh.log_gaps)

    def widths(self) -> Float[Array, " n"]:
        """The width of a feature with each node's sharpness."""
        return _DEVIATIONS / self.sharpness()

    def near_modes(self) -> Bool[Array, " n"]:
        """Which nodes lie on a mode or a shoulder that is wide enough to be more than an artefact."""
        values, bend = extended(self.log_densities, 1), self.sharpness() * jnp.exp(self.mesh.log_gaps)
        return (jnp.abs(values[2:] - values[:-2]) < 3 * bend) & (bend < 2)

    def peak(self) -> Feature:
        """The highest mode."""
        top = jnp.argmax(self.log_densities)
        width = jnp.minimum(self.widths()[top], _DEVIATIONS * jnp.exp(-self.log_densities[top]))
        return Feature(self.mesh.points[top], width)


LESSER_MODES = 3
# The even and the odd nodes disagree by about the square root of the error.
_ODD_EVEN_GAP = 2e-2


def transition_line(model: Model, u: PyTree, shape: tuple[int, ...]) -> Line:
    """The transition as a line."""
    return line_of(lambda x: transition_of(model, x, u), shape)


def line_of(make: Callable[[Array], Any], shape: tuple[int, ...]) -> Line:
    """A linear law. A slope of zero would shrink the state to a point, so it is moved a little."""
    line = tangent_line(make, jnp.zeros(shape))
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
    return predict_with_errors(belief, jnp.zeros_like(belief.log_weights), move, features)[0]


def predict_with_errors(
    belief: MeshBelief, errors: Float[Array, " n"], move: Line, features: Sequence[Feature]
) -> tuple[MeshBelief, Float[Array, " n"]]:
    """The same, and estimates of the errors in its log density given those in the belief's."""
    layout = _lay_out(*lax.stop_gradient((belief, *move[:3])), features)
    mesh = keep(layout.nodes(len(belief.log_weights)))
    shape = belief.points.shape[1:]
    carried, errors = belief.mesh.carry(belief.log_densities, errors, (mesh.points - move.shift) / move.slope)
    carried = as_belief(mesh, carried, shape)[0].log_densities
    moved, errors = convolve(mesh, carried, errors, move.shock, move.scale)
    return as_belief(mesh, moved, shape)[0], errors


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

    return layout.including(LESSER_MODES, neediest)


def coarseness(belief: MeshBelief) -> Array:
    """The warning code for a belief that its mesh does not resolve."""
    gap = jnp.abs(jnp.sum(belief.weights[::2]) - jnp.sum(belief.weights[1::2]))
    return flag(gap > _ODD_EVEN_GAP, Code.GRID_COARSE)
