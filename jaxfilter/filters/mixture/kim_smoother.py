"""The smoothers that follow `Kim`: his own (Kim 1994), and one that retraces the filter's merges."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.backward_kernel import backward_kernel
from jaxfilter.beliefs.conditional_mixture import RegimeMixture
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import run
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.smoother import Smoothed, scan_back, with_codes
from jaxfilter.engine.status import flag
from jaxfilter.filters.finite.backward import drawn_back
from jaxfilter.filters.kalman.backward import draw_paths
from jaxfilter.filters.mixture import conditional, histories
from jaxfilter.filters.mixture.gaussian_sum_smoother import PATH_BATCH, transport, whitening
from jaxfilter.filters.mixture.mixture_kalman_smoother import smooth_given
from jaxfilter.numerics import chains
from jaxfilter.numerics.linalg import matmul, matvec
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at, earlier, later, select

Ways = tuple[Float[Array, "m k"], Float[Array, "m k n"], Float[Array, "m k n n"]]
"""For each way into each history: its log share and the moments of the next state, given all observations."""
Split = Callable[[Model, histories.Branches, RegimeMixture, Datum], Ways]


def _as_kim_does(model: Model, branches: histories.Branches, after: RegimeMixture, datum: Datum) -> Ways:
    """Take later observations to say nothing of a regime, or of the next state, given the next regime."""
    log_shares = chains.shares(chains.by_destination(branches.log_weights))[1]
    moments = (after.loc.reshape(len(after.loc), -1), after.covariance)
    return log_shares, *(jnp.broadcast_to(x, (len(log_shares), *x.shape)) for x in moments)  # type: ignore[return-value]


def _retraced(model: Model, branches: histories.Branches, after: RegimeMixture, datum: Datum) -> Ways:
    """Share each smoothed history among the branches that were merged into it."""
    branches = histories.observed(model, branches, datum)
    log_shares = chains.shares(chains.by_destination(branches.log_weights))[1]
    locs, covariances = map(chains.by_destination, (branches.beliefs.loc, branches.beliefs.covariance))
    smoothed = (after.loc.reshape(len(after.loc), -1), after.covariance)
    given = (log_shares, locs.reshape(*log_shares.shape, -1), covariances)
    found = jax.vmap(_shared_out, (1, 1, 1, 0, 0), 1)(*given, *smoothed)
    if (flat := branches.beliefs.diffuse) is None:
        return found
    return select(jnp.any(flat != 0), (log_shares, *(x[None] for x in smoothed)), found)


def _shared_out(log_shares: Array, locs: Array, covariances: Array, mean: Array, covariance: Array) -> PyTree:
    """The ways into one history, whose smoothed `mean` and `covariance` they keep."""

    def merged(log_shares: Array) -> tuple[Array, Array]:
        return at(histories.pooled(log_shares[:, None], locs[:, None], covariances[:, None]), 0)

    # The smoothed normal over the filtered one is the likelihood of the later data. Each way is weighed by
    # that, one standardised component at a time.
    centre, spread = merged(log_shares)
    scaling = whitening(spread)
    shift, offsets = matvec(scaling, mean - centre)[None], matmul(locs - centre[None], scaling.T)
    kept = jnp.clip(jnp.sum(matmul(scaling, covariance) * scaling, axis=1), 1e-4, 1.0)[None]
    own = jax.vmap(lambda each: jnp.sum(matmul(scaling, each) * scaling, axis=1))(covariances)
    widths = kept + (1 - kept) * own
    gains = (shift * offsets + own * shift**2 / (2 * kept) - (1 - kept) * offsets**2 / 2) / widths
    log_shares = jax.nn.log_softmax(log_shares + jnp.sum(gains - jnp.log(widths) / 2, axis=1))

    centre, spread = merged(log_shares)
    matrix = transport(spread, covariance)
    moved = jax.vmap(lambda each: matmul(matmul(matrix, each), matrix.T))(covariances)
    return log_shares, mean[None] + matmul(locs - centre[None], matrix.T), moved


def _backwards(problem: Problem, filtered: RegimeMixture, split: Split) -> tuple[RegimeMixture, Array]:
    """The smoothed histories, and for each time but the last the log shares of the ways out of it."""
    model = problem.model

    def back(carry: PyTree, item: PyTree) -> PyTree:
        (after, _), (before, datum) = carry, item
        branches = histories.predicted(model, before, datum.u)
        log_shares, *moments = split(model, branches, after, datum)

        def one(
            loc: Array, covariance: Array, old: Array, new: Array, *moments: Array
        ) -> tuple[Array, Array]:
            move = kalman.affine_form(conditional.transition_given(model, old, new, datum.u), loc.shape)
            return backward_kernel(GaussianBelief(loc, covariance, before.diffuse), move).apply(*moments)

        each = jax.vmap(jax.vmap(one, (None, None, None, 0, 0, 0), 0), (0, 0, 0, None, 0, 0), 1)
        own = (before.loc, before.covariance, branches.before, branches.after)
        log_weights, onwards = chains.shares(chains.by_origin(log_shares + after.log_weights[None]).T)
        loc, covariance = histories.pooled(onwards, *each(*own, *map(chains.by_origin, moments)))
        found = {"log_weights": log_weights, "loc": loc.reshape(before.loc.shape), "covariance": covariance}
        return dataclasses.replace(before, **found), log_shares

    last = at(filtered, -1)
    end = (last, jnp.zeros((len(last.regimes), len(last.log_weights))))
    smoothed, log_shares = scan_back(back, end, (earlier(filtered), later(problem.data())), problem.ongoing)
    return smoothed, log_shares[:-1]


def _smooth(problem: Problem, num_paths: int, key: PRNGKeyArray | None, split: Split) -> Smoothed:
    forward = run(problem, lambda state: (state.mixture, state.control))
    filtered, control = forward.records
    smoothed, log_shares = _backwards(problem, filtered, split)
    deeper = _backwards(problem, control, _retraced)[0]
    if filtered.diffuse is not None:
        # The directions that stay flat are the same on every path of the regimes.
        flat = smooth_given(problem.model, filtered.latent[:, 0], problem.data(), problem.ongoing)[0].diffuse
        smoothed, deeper = (dataclasses.replace(each, diffuse=flat) for each in (smoothed, deeper))
    doubts = flag(jax.vmap(RegimeMixture.differs_from)(smoothed, deeper), Code.MERGED_HISTORIES)
    paths = None if key is None or not num_paths else _paths(problem, filtered, log_shares, num_paths, key)
    return Smoothed(with_codes(forward, doubts), jax.vmap(RegimeMixture.of_state)(smoothed), paths)


def _paths(
    problem: Problem, filtered: RegimeMixture, log_shares: Array, count: int, key: PRNGKeyArray
) -> Array:
    """Draw the regimes backwards, and then the linear state from its exact distribution given them."""
    times, data = jnp.arange(len(problem.y)), problem.data()
    first, second = jax.random.split(key)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(first, times)
    end = discrete.multinomial(keys[problem.last], at(filtered, -1).weights, count)
    items = (log_shares, keys[:-1])
    chosen = scan_back(lambda states, item: drawn_back(item[0], states, item[1]), end, items, problem.ongoing)

    def one(item: PyTree) -> Array:
        z, key = item
        given, kernels = smooth_given(problem.model, z, data, problem.ongoing)
        x = draw_paths(given.loc.reshape(len(z), -1), given.covariance, kernels, 1, key, problem.ongoing)[0]
        whole = jnp.hstack([x, z.reshape(len(z), -1)]) if conditional.is_markov(problem.model) else x
        return whole.reshape(len(z), *problem.structure.state_shape)

    regimes = at(filtered.latent, (times[None, :], chosen.T))
    return jax.lax.map(one, (regimes, jax.random.split(second, count)), batch_size=min(count, PATH_BATCH))


kim_smoother = functools.partial(_smooth, split=_as_kim_does)
retracing_smoother = functools.partial(_smooth, split=_retraced)
