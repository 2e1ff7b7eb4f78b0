"""The smoother of the `Mesh` filter: its forward density times a backward filter's, on a mesh for both."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.datum import Datum
from jaxfilter.engine.driver import run
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.smoother import Smoothed, scan_back, with_codes
from jaxfilter.filters.additive import Line
from jaxfilter.filters.mesh.belief import (
    MeshBelief,
    as_belief,
    coarseness,
    likelihood_peak,
    predict,
    transition_line,
)
from jaxfilter.filters.mesh.layout import Feature
from jaxfilter.numerics import noise
from jaxfilter.numerics.stacks import at, earlier, select
from jaxfilter.tracing import hoist

# Later data that are this many times vaguer about a state than its filter are ignored.
_VAGUE = 1e6


def mesh_smoother(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """Smooth a problem whose method is `Mesh`."""
    forward, data, model = run(problem, problem.method.belief), problem.data(), problem.model
    length, shape = len(problem.y), problem.structure.state_shape
    next_inputs = at(data.u, jnp.minimum(jnp.arange(length) + 1, problem.last))
    proper = jnp.arange(length) >= forward.start

    def retreat(carry: tuple[MeshBelief, Bool[Array, ""]], item: PyTree) -> tuple[PyTree, PyTree]:
        # `later` is proportional to the density of the later observations given the next state.
        (later, informed), (filtered, is_proper, datum, u) = carry, item
        back, own = transition_line(model, u, shape).solved(), lax.stop_gradient(filtered)
        informed &= ~is_proper | (jnp.abs(back.slope) * later.peak().width < _VAGUE * own.peak().width)
        features = [own.peak(), *own.mesh.layout.features()]
        slope, shift, scale = select(informed, back[:3], (1.0, 0.0, 0.0))
        back = Line(slope, shift, scale, back.shock)
        ahead = predict(select(informed, later, _padded(filtered)), back, features)
        mesh, future = ahead.mesh, jnp.where(informed, ahead.log_densities, 0.0)
        past = jnp.where(is_proper, filtered.mesh.interpolate(filtered.log_densities, mesh.points), 0.0)
        smoothed = as_belief(mesh, past + future, shape)[0]
        later = as_belief(mesh, future + datum.log_densities(model, ahead.points), shape)[0]
        return (later, informed | likelihood_peak(model, datum, shape).wanted), (
            smoothed,
            coarseness(smoothed),
        )

    items = (forward.records, proper, data, next_inputs)
    start = (_padded(forward.state), jnp.array(False))
    _, (beliefs, doubts) = lax.scan(hoist(retreat, start, at(items, 0)), start, items, reverse=True)

    paths = None
    if num_paths:
        assert key is not None
        paths = _draw_paths(problem, items, noise.uniform(key, (length, num_paths)))
    return Smoothed(with_codes(forward, doubts)._replace(start=jnp.zeros_like(forward.start)), beliefs, paths)


def _padded(belief: MeshBelief) -> MeshBelief:
    """A forward belief with as many centres as a backward one."""
    layout = belief.mesh.layout.padded(len(belief.mesh.layout.shares))
    return MeshBelief(belief.log_weights, belief.points, belief.mesh._replace(layout=layout))


def _draw_paths(
    problem: Problem, items: tuple[MeshBelief, Array, Datum, PyTree], levels: Float[Array, "time path"]
) -> Float[Array, "path time *state"]:
    """Draw each state given the next and the observations up to its own time, on a mesh of its own."""
    shape = problem.structure.state_shape

    def retreat(following: Float[Array, " path"], item: PyTree) -> Array:
        (filtered, is_proper, _, u), level = item
        back = transition_line(problem.model, u, shape).solved()
        # A step too small for the floats about the state counts as none.
        least = 64 * jnp.finfo(following.dtype).eps

        def draw(x: Float[Array, ""], p: Float[Array, ""]) -> Float[Array, ""]:
            centre = back.slope * x + back.shift
            moves = jnp.abs(back.scale) > least * (jnp.abs(centre) + filtered.peak().width)
            scale = jnp.where(moves, back.scale, filtered.peak().width)
            layout = lax.stop_gradient(filtered.mesh.layout)
            mesh = layout.with_features(Feature(*lax.stop_gradient((centre, 2 * jnp.abs(scale))))).nodes(
                len(filtered.log_weights)
            )
            past = jnp.where(is_proper, filtered.mesh.interpolate(filtered.log_densities, mesh.points), 0.0)
            belief = as_belief(mesh, past + back.shock.log_density((mesh.points - centre) / scale), ())[0]
            return jnp.where(moves, GridBelief(belief.log_weights, mesh.points).quantile(p[None])[0], centre)

        return jax.vmap(draw)(following, level)

    last, rows = at(items[0], -1).quantile(levels[problem.last]).ravel(), (items, levels)
    states = scan_back(hoist(retreat, last, at(rows, 0)), last, earlier(rows), problem.ongoing)
    return states.T.reshape(len(last), -1, *shape)
