"""The transition density between two grids."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.jumps import fingerprint, jumps_of
from jaxfilter.core.model import Model, transition_of
from jaxfilter.distributions import operations, support
from jaxfilter.distributions.gaussian import Gaussian, IndependentNormal
from jaxfilter.filters.grid import cuts
from jaxfilter.filters.grid.state import GridState
from jaxfilter.filters.grid.strays import Leads
from jaxfilter.filters.grid.window import is_peak
from jaxfilter.numerics import linalg
from jaxfilter.numerics.log_weights import in_support, normalise

# A normal kernel of this many node spacings is summed with a relative error of 1e-5.
_RESOLVED_SPACINGS = 0.8
_SCOUTS = 6


class Kernel(eqx.Module):
    """The transition density from each node of a grid.

    A transition narrower than the gaps between its centres would make the predictive density a comb. It is
    widened to the gap, and the centres are drawn together so that the mean and the variance stay right.
    """

    model: Model
    state: GridBelief
    """The old nodes, with weights that allow for the jumps of the transition."""
    u: Any
    centres: Float[Array, " n"]
    spreads: Float[Array, " n"]
    new_centres: Float[Array, " n"]
    new_spreads: Float[Array, " n"]
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    unresolved: Float[Array, ""]
    """The probability of the nodes that were widened, or that lie between two jumps."""
    jumps: Float[Array, " n-1"] | None
    """The cuts that the weights allow for, if the transition jumps in the old state."""

    @classmethod
    def build(cls, model: Model, state: GridBelief, u: Any) -> "Kernel":
        """The kernel that leaves the nodes of `state` under the inputs `u`."""
        points, log_weights = in_support(state.points, state.log_weights), state.log_weights
        crowded: Any = False
        jumps = None
        if "transition" in jumps_of(model, u).roles:
            before = GridState.of(state).cuts
            own = cuts.find_cuts(lambda x: transition_of(model, x, u), points, log_weights > -jnp.inf)
            jumps = cuts.joined(own, before)
            widths = cuts.log_widths(jumps) - cuts.log_widths(before)
            log_weights, crowded = normalise(log_weights + widths)[0], cuts.crowded(own)
        state = GridBelief(log_weights, points)
        found = jax.vmap(lambda x: operations.centre_and_spread(transition_of(model, x, u)))(state.points)
        centres, spreads, weights = found[0].ravel(), found[1].ravel(), state.weights
        # The smaller of the two gaps, so that a jump between regimes does not count as coarseness.
        gaps = jnp.pad(jnp.abs(jnp.diff(centres)), 1, mode="edge")
        least = _RESOLVED_SPACINGS * jnp.minimum(gaps[1:], gaps[:-1])
        narrow = spreads < least
        new_spreads = jnp.where(narrow, least, spreads)
        centre = centres[0] + jnp.sum(weights * (centres - centres[0]))
        between = jnp.sum(weights * (centres - centre) ** 2)
        added = jnp.sum(weights * (new_spreads**2 - spreads**2))
        shrinkage = linalg.safe_sqrt(jnp.maximum(1 - added / jnp.where(between > 0, between, 1.0), 0.0))
        new_centres = centres - (1 - shrinkage) * (centres - centre)
        spread = jnp.sqrt(between + jnp.sum(weights * spreads**2))
        unresolved = jnp.sum(weights * (narrow | crowded))
        return cls(
            model, state, u, centres, spreads, new_centres, new_spreads, centre, spread, unresolved, jumps
        )

    @property
    def likeliest(self) -> Any:
        """The transition from the most likely node."""
        return transition_of(self.model, self.state.points[jnp.argmax(self.state.log_weights)], self.u)

    def log_joint(self, nodes: Float[Array, " k"]) -> Float[Array, "n k"]:
        """The terms whose sum over the old nodes is the predictive density at each of `nodes`.

        Where the support moves with the state, each new node ends that sum at a place of its own.
        """
        points, log_weights, jumps = self.state.points, self.state.log_weights, self.jumps
        joint = self.log_densities(nodes) + log_weights[:, None]
        if jumps is None or not support.traits(self.likeliest).moving_ends:
            return joint

        def log_widths(value: Array) -> Float[Array, " n"]:
            own = cuts.find_cuts(
                lambda x: fingerprint(transition_of(self.model, x, self.u), value),
                points,
                log_weights > -jnp.inf,
            )
            return cuts.log_widths(cuts.joined(own, jumps)) - cuts.log_widths(jumps)

        return joint + jax.vmap(log_widths, out_axes=1)(nodes.reshape(-1, *points.shape[1:]))

    def cliffs(self, nodes: Float[Array, " k"], predicted: Float[Array, " k"]) -> Bool[Array, " k-1"]:
        """The gaps between `nodes` that hold most of the slope at a moving end of the support."""
        weights = self.state.weights
        blur = jnp.sqrt(jnp.sum(weights * (self.centres - self.centre) ** 2))
        return (blur < _RESOLVED_SPACINGS * (nodes[1] - nodes[0])) & (jnp.abs(jnp.diff(predicted)) > 1)

    def outer_modes(self) -> Int[Array, " 2"]:
        """The first and the last node that is a peak; the most likely one if there is no other."""
        peaks, top = is_peak(self.state.log_weights), jnp.argmax(self.state.log_weights)
        places = jnp.where(peaks, jnp.arange(len(peaks)), top)
        return jnp.stack([places.min(), places.max()])

    def leads(self) -> Leads:
        """Where the outer modes go, which the next grid may not reach."""
        rows = self.outer_modes()
        about = jnp.clip(rows[:, None] + jnp.array([[-4, 0, 4]]), 0, len(self.centres) - 1)
        centres, reach = self.centres[about], 8 * self.new_spreads[rows]
        return Leads(
            centres.min(axis=1) - reach,
            centres.max(axis=1) + reach,
            rows != jnp.argmax(self.state.log_weights),
        )

    def log_densities(self, nodes: Float[Array, " k"], rows: Any = slice(None)) -> Float[Array, "n k"]:
        """The log density at each of `nodes`, from each of the old nodes `rows`."""

        def leaving(x: Array, centre: Array, spread: Array, new_centre: Array, new_spread: Array) -> Array:
            law = transition_of(self.model, x, self.u)
            if isinstance(law, Gaussian):
                return IndependentNormal(new_centre, new_spread).log_prob(nodes)
            ratio = spread / new_spread
            values = (centre + (nodes - new_centre) * ratio).reshape(-1, *x.shape)
            return jax.vmap(lambda value: operations.log_density(law, value))(values) + jnp.log(ratio)

        columns = (self.state.points, self.centres, self.spreads, self.new_centres, self.new_spreads)
        found = jax.vmap(leaving)(*(column[rows] for column in columns))
        example = transition_of(self.model, self.state.points[0], self.u)
        if operations.split_location(example) is not None:
            return found
        # Widening must not carry probability past the end of a bounded support.
        plain = jax.vmap(lambda x, c: leaving(x, c, jnp.ones(()), c, jnp.ones(())))(
            *(c[rows] for c in columns[:2])
        )
        return jnp.where(jnp.any(plain > -jnp.inf, axis=0, keepdims=True), found, -jnp.inf)

    def rough_log_density(self, probes: Float[Array, " k"]) -> Float[Array, " k"]:
        """A cheap guess at the predictive density: a normal curve, with the tails of a few nodes."""
        rows = jnp.linspace(0, len(self.centres) - 1, _SCOUTS).round().astype(int)
        rows = jnp.concatenate([rows, jnp.argmax(self.state.log_weights)[None], self.outer_modes()])
        tails = self.log_densities(probes, rows)
        body = IndependentNormal(self.centre, self.spread).log_prob(probes)
        scouted = jnp.max(tails + self.state.log_weights[rows][:, None], axis=0)
        return jnp.where(jnp.max(tails, axis=0) > -jnp.inf, jnp.maximum(body, scouted), -jnp.inf)
