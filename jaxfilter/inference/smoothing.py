"""The verb `smooth`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import Model, state_layout
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import until_failure
from jaxfilter.engine.filter import Filter, WholeSeries
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.results import StateEstimates, state_estimates, summarise
from jaxfilter.engine.smoother import Smoothed
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.inference.averaging import NUM_DRAWS, ParameterDraws, over_draws
from jaxfilter.inference.mending import Choice, Mended, mended
from jaxfilter.inference.posterior_smoothing import averaged, condensed, points_a_draw
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.smoother_choice import choose_smoother, follows, without_density
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import labels_of
from jaxfilter.support.limits import require_memory
from jaxfilter.tracing import is_traced

# Filters fold the time index into the key. This lies beyond any of those, so one key can serve both.
_SMOOTHING_STREAM = 2**31 - 2


def smooth(
    model: "Model | ParameterDraws",
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    num_paths: int = 0,
    smoother: str | None = None,
    keep_beliefs: bool = True,
) -> StateEstimates:
    """The distribution of each state given all of the observations.

    A backward pass follows the filter, as in Rauch, Tung and Striebel (1965) and Kitagawa (1987).

    Args:
        model: The model, at the parameter values wanted; or a `Posterior`, so that the estimates allow for
            the uncertainty of the parameters. They then average over 256 of its draws, as does the
            log-likelihood.
        y: The observations, with time first. NaN is missing.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter or for paths.
        inputs: Any pytree of arrays with a row for each time.
        num_paths: How many whole state paths to draw, jointly over time, into `paths`.
        smoother: The name of the backward pass; by default the one that belongs to the filter.
        keep_beliefs: Whether the result keeps each time's distribution, which quantiles need.

    Returns:
        The estimates, with the likelihood that `filter` gives for the same key. Every estimate depends on
        every observation, so all are NaN after a failure. A state that the data never identify has an
        infinite variance, and is NaN in the paths.

    Raises:
        FilterError: If particles are to be smoothed and the transition has no density. Inside JAX
            transformations `status` says so instead.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.LocalLevel(noise_scale=123.0, level_scale=38.0), jf.data.nile()
        >>> print(round(float(jf.smooth(model, y).mean[0]), -1))
        1110.0
    """
    require_count("num_paths", num_paths, 0)
    if isinstance(model, ParameterDraws):
        return _over_posterior(model, y, method, key, inputs, int(num_paths), smoother, keep_beliefs)

    def attempt(problem: Problem) -> tuple[StateEstimates, Status]:
        chosen, own = choose_smoother(smoother, problem), None
        if num_paths or chosen.random or problem.method.random:
            own = as_key(
                problem.key if key is None and not num_paths else key,
                "Drawing paths" if num_paths else f"The smoother {chosen.name!r}",
            )
        result = problem.solved(_smooth, chosen.run, int(num_paths), own, bool(keep_beliefs))
        return result, result.status

    problem = prepare(model, y, method, key, inputs)
    found = mended(attempt, problem, Choice(method, key, lambda other: follows(smoother, other)))
    _require_density(found)
    found.warn()
    return found.result._finished(len(problem.y), labels_of(y, inputs), state_layout(problem.model))


def _require_density(found: Mended) -> None:
    if not is_traced(found.status) and found.status.code == Code.NO_TRANSITION_DENSITY:
        raise FilterError(f"{found.status.message} {without_density(found.problem.structure)}")


def _over_posterior(
    draws: ParameterDraws,
    y: ArrayLike,
    method: Filter | None,
    key: PRNGKeyArray | None,
    inputs: PyTree,
    num_paths: int,
    smoother: str | None,
    keep_beliefs: bool,
) -> StateEstimates:
    problem = prepare(draws.model, y, method, key, inputs)
    count, paths = points_a_draw(problem) * bool(keep_beliefs), -(-num_paths // NUM_DRAWS)
    numbers = NUM_DRAWS * paths * len(problem.y) * math.prod(problem.structure.state_shape)
    require_memory(32 * numbers, {"num_paths": num_paths})

    def attempt(problem: Problem, key: PRNGKeyArray, offset: Any) -> tuple[Any, Status]:
        run = choose_smoother(smoother, problem).run
        return problem.solved(condensed, _smooth, count, offset, key, run, paths)

    choice = Choice(method, key, lambda other: follows(smoother, other))
    own = as_key(key, "Drawing paths") if num_paths or key is not None else None
    parts, shown = over_draws(attempt, problem, draws._spread(NUM_DRAWS), choice, own)
    _require_density(shown)
    shown.warn()
    result = averaged(parts, shown, num_paths)
    return result._finished(len(problem.y), labels_of(y, inputs), state_layout(problem.model))


def _smooth(
    problem: Problem,
    run: Callable[..., Smoothed],
    num_paths: int,
    key: PRNGKeyArray | None,
    keep: bool,
) -> StateEstimates:
    key = None if key is None else jax.random.fold_in(key, _SMOOTHING_STREAM)
    forward, beliefs, paths = run(problem, num_paths, key)
    summaries = jax.vmap(lambda belief: summarise(belief, keep))(beliefs)
    status = forward.status
    increments = until_failure(forward.increments, status)
    result = state_estimates(summaries, increments, status, problem.method, forward.start)
    mean, variance = (jnp.where(status.ok, moment, jnp.nan) for moment in (result.mean, result.variance))
    if paths is not None and jnp.issubdtype(paths.dtype, jnp.floating):
        paths = jnp.where(jnp.isfinite(variance)[None], paths, jnp.nan)
    ess = jnp.where(status.ok, result.ess, 0.0)
    error = forward.records.error if isinstance(forward.records, WholeSeries) else None
    return dataclasses.replace(
        result, log_likelihood_error=error, mean=mean, variance=variance, ess=ess, paths=paths
    )
