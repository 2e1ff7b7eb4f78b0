"""The verbs that run a filter once."""

import dataclasses

import jax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model, state_layout
from jaxfilter.engine.driver import checked_total, likelihood, run
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.results import StateEstimates, state_estimates, summarise
from jaxfilter.engine.status import Status
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.selection import prepare, with_shortcut
from jaxfilter.numerics.arrays import without_gradient
from jaxfilter.numerics.stacks import in_any_run
from jaxfilter.support.labels import labels_of
from jaxfilter.tracing import is_staging, is_traced


def log_likelihood(
    model: Model,
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
) -> Float[Array, ""]:
    """The log density of the observations, with all constants. It keeps no history of the states.

    It is the sum of each observation's log density given the earlier ones (Schweppe 1965). Under a flat prior
    it is conditional on the observations that identify the state.

    Args:
        model: The model, at the parameter values wanted.
        y: The observations, with time first. NaN is missing.
        method: A filter from `jaxfilter.filters`; by default the best one for the model. Outside of JAX
            transformations a default that finds itself inaccurate gives way to a finer or a wider one.
        key: A JAX key, for a random filter. The same key gives the same uniforms at all parameter values.
        inputs: Any pytree of arrays with a row for each time, passed to the model as `u`.

    Returns:
        A scalar, which is minus infinity if the filter failed. Outside of JAX transformations a
        `FilterWarning` then gives the cause; inside them, use the `status` from `filter`.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.LocalLevel(noise_scale=123.0, level_scale=38.0), jf.data.nile()
        >>> print(round(float(jf.log_likelihood(model, y))))
        -633
    """
    problem = prepare(model, y, method, key, inputs, totals=True)
    varying = sum(leaf.size for leaf in jax.tree.leaves(problem.model) if is_traced(leaf))
    traced = method is None and not problem.method._provisional
    if traced and (quick := with_shortcut(problem, True)) is not problem:
        return problem.solved(_quick_if_sure, quick.method, varying)
    # Inside a larger program nobody reads the doubts.
    problem = problem.unwatched() if is_staging() else problem
    found = mended(lambda problem: problem.solved(_log_likelihood, varying), problem, Choice(method, key))
    found.warn()
    return found.result


def _log_likelihood(problem: Problem, varying: int) -> tuple[Float[Array, ""], Status]:
    increments, status = likelihood(problem, varying)
    return increments.sum(), status


def _quick_if_sure(problem: Problem, quick: Filter, varying: int) -> Float[Array, ""]:
    """The traced form of mending. The trial has no gradient, which a failure would turn into NaN."""
    shortcut = dataclasses.replace(problem, method=quick)
    _, status = likelihood(without_gradient(shortcut))
    unsure = in_any_run((status.code != 0) | (status.warning != 0))
    return lax.cond(
        unsure, lambda: likelihood(problem, varying)[0].sum(), lambda: likelihood(shortcut, varying)[0].sum()
    )


def filter(
    model: Model,
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    keep_beliefs: bool = True,
) -> StateEstimates:
    """The distribution of each state given the observations up to its time.

    Each filter computes or approximates the recursion of prediction and update in Kitagawa (1987).

    Args:
        model: The model, at the parameter values wanted.
        y: The observations, with time first. NaN is missing.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter.
        inputs: Any pytree of arrays with a row for each time, passed to the model as `u`.
        keep_beliefs: Whether to keep every time's particles or grid, which quantiles need. Without them
            only the moments are kept, and memory does not grow with the number of particles.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.LocalLevel(noise_scale=123.0, level_scale=38.0), jf.data.nile()
        >>> print(round(float(jf.filter(model, y).mean[-1]), -1))
        800.0
    """
    problem = prepare(model, y, method, key, inputs)
    found = mended(lambda problem: problem.solved(_filter, bool(keep_beliefs)), problem, Choice(method, key))
    found.warn()
    return found.result._finished(len(problem.y), labels_of(y, inputs), state_layout(problem.model))


def _filter(problem: Problem, keep_beliefs: bool) -> tuple[StateEstimates, Status]:
    outcome = run(problem, lambda state: summarise(problem.method.belief(state), keep_beliefs))
    total, error, status = checked_total(problem, outcome)
    result = state_estimates(outcome.records, outcome.increments, status, problem.method, outcome.start)
    return dataclasses.replace(result, log_likelihood=total, log_likelihood_error=error), status
