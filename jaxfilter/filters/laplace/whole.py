"""The likelihood and the smoother of a whole series."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.particles import PathDraws
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import WholeSeries
from jaxfilter.engine.status import flag
from jaxfilter.filters.kalman.backward import carried
from jaxfilter.filters.laplace import blocks, draws
from jaxfilter.filters.laplace.flat import conditioning
from jaxfilter.filters.laplace.mode import Approximation, approximate, find_mode, free_path
from jaxfilter.filters.laplace.predictions import predictions
from jaxfilter.filters.laplace.signals import moving_numbers
from jaxfilter.filters.laplace.system import System
from jaxfilter.filters.particle.weights import degeneracy
from jaxfilter.numerics.linalg import matmul
from jaxfilter.numerics.stacks import at

# The error of the log-likelihood that is worth a doubt, up to so many observations; then it grows as their
# root.
_ACCURACY, _ACCURATE_LENGTH = 0.05, 1000
# Smoothed beliefs take at least this many draws over the size of the state, between the other two figures.
_SMOOTHING_NUMBERS, _LEAST_SMOOTHING, _MOST_SMOOTHING = 16384, 256, 2048


def _frozen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def whole_series(system: System, num_draws: int, block_length: int, resample: bool) -> WholeSeries:
    """See `Laplace`."""
    data, start = system.data, free_path(system)
    scored, constant, unseen = data.observed.reshape(len(data.y), -1).any(axis=1), jnp.zeros(()), None
    if system.structure.diffuse:
        constant, spent, unseen = conditioning(system, start.states, system.moves(start).matrix)
        system, scored = dataclasses.replace(system, pinned=matmul(unseen, unseen.T)), scored & ~spent
    fixed = dataclasses.replace(system, model=_frozen(system.model), times=_frozen(system.times))
    signals = moving_numbers(system.model, system.structure.state_shape, at(data.u, 0))[0]
    found, converged = approximate(system, find_mode(fixed, _frozen(start)), signals if num_draws else 0)

    error, doubts = None, jnp.zeros(len(scored), jnp.int32)
    if resample:
        run = draws.twisted(system, found.proposal, num_draws, data.key)
        total, doubts = jnp.sum(run.increments), degeneracy(run.largest, num_draws)
    elif num_draws:
        total, noise, bias, uneven = blocks.estimate(
            draws.weighted_paths(system, found, num_draws)[1], block_length
        )
        error, allowed = (
            jnp.hypot(noise, bias),
            _ACCURACY * jnp.sqrt(jnp.maximum(scored.sum() / _ACCURATE_LENGTH, 1.0)),
        )
        doubts = flag(error > allowed, Code.FEW_DRAWS, doubts)
        doubts = flag((error > allowed) & (bias > noise), Code.SHORT_BLOCKS, doubts)
        doubts = jnp.where(uneven.any(), flag(uneven, Code.UNEVEN_PATHS), doubts)
    else:
        total = jnp.sum(draws.weighted_paths(system, found, 1)[1])

    shares, rivals = predictions(fixed, _frozen(found), signals)
    doubts = jnp.where((rivals & scored).any(), flag(rivals & scored, Code.SEVERAL_MODES), doubts)
    # What the draws correct is spread evenly. So is the gradient: estimators take scores by differences.
    shares = jnp.where(scored, shares, 0.0)
    rest = (total - constant - jnp.sum(shares)) / jnp.maximum(scored.sum(), 1)
    # A failure belongs to the first impossible observation, or else to the last time.
    possible = jnp.isfinite(shares).all()
    bearers = scored & possible & (jnp.isfinite(rest) | (jnp.cumsum(scored) == scored.sum()))
    increments = shares + jnp.where(bearers, rest, 0.0)

    def smooth(num_paths: int, key: PRNGKeyArray | None) -> tuple[Belief, Array | None]:
        flat = (
            None
            if unseen is None
            else carried(unseen, lax.stop_gradient(found.moves.matrix).at[0].set(jnp.eye(system.size)))
        )
        paths = (
            None if key is None or not num_paths else draws.draw_paths(system, found.proposal, num_paths, key)
        )
        shape = (len(scored), *system.structure.state_shape)
        return _beliefs(
            system, found, flat, num_draws, block_length
        ), None if paths is None else paths.reshape(-1, *shape)

    return WholeSeries(increments, smooth, flag(possible & ~converged, Code.NO_MODE, doubts), error)


def _beliefs(system: System, found: Approximation, flat: Any, num_draws: int, block_length: int) -> Belief:
    length, shape = len(system.data.y), system.structure.state_shape
    if not num_draws:
        return GaussianBelief(found.mean.states.reshape(length, *shape), found.covariance, flat)
    count = max(
        num_draws, min(max(_SMOOTHING_NUMBERS // system.size // 2 * 2, _LEAST_SMOOTHING), _MOST_SMOOTHING)
    )
    states, log_weights = draws.weighted_paths(system, found, count)
    unknown = jnp.zeros(states.shape[::2], bool) if flat is None else jnp.any(flat != 0, axis=2)
    return PathDraws(
        blocks.local_weights(log_weights, block_length),
        states.reshape(length, count, *shape),
        unknown.reshape(length, *shape),
    )
