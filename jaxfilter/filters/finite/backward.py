"""The backward passes over a finite state: probabilities, drawn paths, and the best path (Viterbi 1967)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs.finite import FiniteBelief
from jaxfilter.core.datum import Datum
from jaxfilter.engine.driver import run
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.smoother import Smoothed, scan_back
from jaxfilter.filters.finite.moves import densities, moves_of
from jaxfilter.numerics import chains, noise
from jaxfilter.numerics.log_weights import log_sum_rows, normalise
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at, earlier, later, select
from jaxfilter.tracing import hoist


def forward_backward(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """The exact smoothed probabilities, with the most likely path marked in them."""
    forward = run(problem, lambda state: state)
    filtered: FiniteBelief = forward.records
    data, length = problem.data(), len(problem.y)
    keys = None
    if num_paths and key is not None:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(length))

    def back(after: PyTree, item: PyTree) -> PyTree:
        (log_weights, states), (belief, u, key) = after, item
        ways = chains.arrivals(belief.log_weights, moves_of(problem.model, belief.points, u).logs)
        log_shares = chains.shares(ways)[1]
        found = log_sum_rows(chains.by_origin(log_shares + log_weights[None, :]).T)
        return normalise(found)[0], None if key is None else drawn_back(log_shares, states, key)

    last = at(filtered, -1)
    end = (
        last.log_weights,
        None if keys is None else discrete.multinomial(keys[problem.last], last.weights, num_paths),
    )
    items = (earlier(filtered), later(data.u), earlier(keys))
    lean = hoist(back, end, at((filtered, data.u, keys), 0))
    log_weights, states = scan_back(lean, end, items, problem.ongoing)
    paths = None if states is None else filtered.points[jnp.arange(length)[None, :], states.T]
    best = _best_path(problem, filtered, data)
    return Smoothed(forward, dataclasses.replace(filtered, log_weights=log_weights, best=best), paths)


def drawn_back(
    log_shares: Float[Array, "m k"], states: Int[Array, " n"], key: PRNGKeyArray
) -> Int[Array, " n"]:
    """For each of the `states`, a draw of the one before it."""
    totals = jnp.cumsum(jnp.exp(log_shares), axis=0)[:, states]
    ways = jnp.argmax(totals > (noise.uniform(key, states.shape) * totals[-1])[None, :], axis=0)
    return chains.origin(states, ways, *log_shares.shape[::-1])


def _best_path(problem: Problem, filtered: FiniteBelief, data: Datum) -> Int[Array, " time"]:
    model, first = problem.model, filtered.log_weights[0]

    def advance(scores: Float[Array, " k"], item: PyTree) -> tuple[Array, Array]:
        points, datum, ongoing = item
        moves = moves_of(model, points, datum.u)
        ways = chains.arrivals(scores, moves.logs)
        best = chains.joint(ways.max(axis=0), densities(model, moves.to.values, datum))
        origins = chains.origin(jnp.arange(len(best)), ways.argmax(axis=0), *moves.logs.shape)
        return best - best.max() if ongoing is None else select(ongoing, best - best.max(), scores), origins

    example = (filtered.points[0], at(data, 0), None if problem.ongoing is None else jnp.array(True))
    items = (filtered.points[:-1], later(data), problem.ongoing)
    scores, origins = lax.scan(hoist(advance, first, example), first, items)
    return scan_back(
        lambda state, row: row[state], scores.argmax().astype(jnp.int32), origins, problem.ongoing
    )
