"""The steps of a grid that is laid anew over each filtered density."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.jumps import fingerprint, jumps_of
from jaxfilter.core.model import Model, observation_of
from jaxfilter.distributions import operations, support
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Step
from jaxfilter.engine.status import flag
from jaxfilter.engine.watching import doubting
from jaxfilter.filters.grid import cuts, strays
from jaxfilter.filters.grid.kernel import Kernel
from jaxfilter.filters.grid.state import GridState, carried_exposure
from jaxfilter.filters.grid.window import find_window
from jaxfilter.numerics.arrays import without_gradient
from jaxfilter.numerics.log_weights import in_support, log_sum_rows, normalise

# The thresholds of the warnings: the mass on an end node, the mass whose transition is too narrow, and the
# disagreement between the even and the odd nodes, which is about the square root of the error or more.
_EDGE_MASS, _UNRESOLVED_MASS, _ODD_EVEN_GAP = 1e-5, 1e-2, 2e-2
# Two narrow modes can hide each other from that check. This is the summed second difference of the masses
# under a normal density whose deviation is one spacing.
_ROUGHNESS = 1.0
# The most mass beside a jump of the density that lies anywhere in its gap.
_CLIFF_MASS = 1e-3


def first_step(model: Model, prior: Any, datum: Datum, count: int, width: float) -> Step:
    """Condition `prior` on the first observation, on `count` nodes."""
    shape, traits = operations.value_shape(prior), support.traits(prior)

    def log_prior(nodes: Float[Array, " k"]) -> Float[Array, " k"]:
        return jax.vmap(lambda x: operations.log_density(prior, x.reshape(shape)))(nodes)

    centre, spread = (value.reshape(()) for value in operations.centre_and_spread(prior))
    nodes, leads = _place(model, datum, shape, log_prior, (centre, spread), count, width)
    points, logs, ends = nodes.reshape(-1, *shape), log_prior(nodes), None
    # Under a flat prior, this one comes from the first observation's density.
    if traits.moving_ends and jumps_of(model, datum.u).roles & {"initial", "observation"}:
        ends = cuts.find_cuts(lambda x: fingerprint(prior, x), points, jnp.ones(count, bool))
    elif traits.non_negative:
        ends = cuts.support_ends(prior, points, logs)
    return _with_strays(model, datum, _update(model, datum, shape, nodes, logs, ends), None, leads, log_prior)


def later_step(model: Model, state: GridState, datum: Datum, count: int, width: float) -> Step:
    """Move `state` on by a period and condition it on the next observation, on `count` nodes."""
    shape, kernel = state.points.shape[1:], Kernel.build(model, state, datum.u)
    guess = kernel.centre, kernel.spread
    nodes, leads = _place(model, datum, shape, kernel.rough_log_density, guess, count, width)
    joint = kernel.log_joint(nodes)
    predicted, law, ends = log_sum_rows(joint), kernel.likeliest, None
    if support.traits(law).moving_ends or support.traits(law).non_negative:
        ends = cuts.support_ends(law, nodes.reshape(-1, *shape), predicted)
    step = _update(model, datum, shape, nodes, predicted, ends)

    coarse, weights = kernel.unresolved > _UNRESOLVED_MASS, step.state.weights
    if support.traits(law).moving_ends:
        cliffs = kernel.cliffs(nodes, predicted) & (ends == cuts.UNCUT)
        coarse |= jnp.any(cliffs & (weights[1:] + weights[:-1] > _CLIFF_MASS))
    exposure, cut_off = carried_exposure(state.exposure, joint, predicted, step.state.log_weights)
    warning = flag(coarse, Code.GRID_COARSE, step.warning)
    warning = flag(cut_off & (warning == 0), Code.GRID_TAIL, warning)
    step = Step(dataclasses.replace(step.state, exposure=exposure), step.increment, warning)

    still = without_gradient(kernel)

    def log_prior(x: Float[Array, " k"]) -> Float[Array, " k"]:
        return log_sum_rows(still.log_densities(x) + still.state.log_weights[:, None])

    leads = jax.tree.map(jnp.append, leads, still.leads())
    return _with_strays(model, datum, step, state.strays, leads, log_prior)


def _with_strays(model: Model, datum: Datum, step: Step, *known: Any) -> Step:
    found, needed = strays.follow(model, datum, step.state, step.increment, *known)
    return doubting(step, dataclasses.replace(step.state, strays=found), flag(needed, Code.GRID_TAIL))


def _place(
    model: Model,
    datum: Datum,
    shape: tuple[int, ...],
    log_prior: Callable[[Float[Array, " k"]], Float[Array, " k"]],
    guess: tuple[Float[Array, ""], Float[Array, ""]],
    count: int,
    width: float,
) -> tuple[Float[Array, " n"], strays.Leads]:
    """Nodes over the filtered density. A converged sum does not depend on them: they need no gradient."""

    def log_posterior(probes: Float[Array, " k"]) -> Float[Array, " k"]:
        return lax.stop_gradient(log_prior(probes) + datum.log_densities(model, probes.reshape(-1, *shape)))

    low, high, leads = find_window(log_posterior, *lax.stop_gradient(guess), width)
    return jnp.linspace(low, high, count), leads


def _update(
    model: Model,
    datum: Datum,
    shape: tuple[int, ...],
    nodes: Float[Array, " n"],
    log_prior: Float[Array, " n"],
    jumps: Float[Array, " n-1"] | None = None,
) -> Step:
    points, spacing = nodes.reshape(-1, *shape), (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    log_weights, log_total, _ = normalise(
        log_prior + datum.log_densities(model, in_support(points, log_prior))
    )
    weights = jnp.exp(log_weights)
    lopsided = jnp.abs(jnp.sum(weights[::2]) - jnp.sum(weights[1::2])) > _ODD_EVEN_GAP
    spiky = jnp.sum(jnp.abs(jnp.diff(weights, 2))) > _ROUGHNESS
    warning = flag(jnp.maximum(weights[0], weights[-1]) > _EDGE_MASS, Code.GRID_EDGE)
    # A peak on one node may lie at an end, and a wider grid would not help it.
    warning = flag(lopsided | spiky, Code.GRID_SPIKY, warning)
    state = GridState.of(GridBelief(log_weights, points))
    if "observation" in jumps_of(model, datum.u).roles:
        own = cuts.find_cuts(
            lambda x: fingerprint(observation_of(model, x, datum.u), datum.y),
            in_support(points, log_prior),
            (log_prior > -jnp.inf) & jnp.any(datum.observed),
        )
        jumps = own if jumps is None else cuts.joined(own, jumps)
    if jumps is not None:
        log_weights, change, _ = normalise(log_weights + cuts.log_widths(jumps))
        log_total = jnp.where(log_total > -jnp.inf, log_total + change, log_total)
        state = dataclasses.replace(state, log_weights=log_weights, cuts=jumps)
        warning = flag(jnp.sum(weights * cuts.crowded(jumps)) > _UNRESOLVED_MASS, Code.GRID_COARSE, warning)
    increment = jnp.where(jnp.any(datum.observed), log_total + jnp.log(spacing), 0.0)
    return Step(state, increment, warning)
