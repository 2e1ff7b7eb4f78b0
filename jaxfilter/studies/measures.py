"""What is measured in a replication: parameter estimates, state estimates, or the user's statistic."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.addresses import element_labels
from jaxfilter.engine.driver import run
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.mle.batch import Outcome, naturals
from jaxfilter.inference.space import Space
from jaxfilter.studies.records import Measures
from jaxfilter.support.checks import tails


def spread(values: Mapping[str, Any]) -> dict[str, Float[np.ndarray, " n"]]:
    """Batches of arrays by name, as batches of numbers by label."""
    return {
        label: column
        for name, batch in values.items()
        for label, column in zip(
            element_labels(name, np.shape(batch)[1:]), np.reshape(batch, (len(batch), -1)).T, strict=True
        )
    }


def by_element(values: Mapping[str, Any]) -> dict[str, float]:
    """Arrays by name, as numbers by label."""
    batches = {name: np.asarray(value)[None] for name, value in values.items()}
    return {label: float(column[0]) for label, column in spread(batches).items()}


def joined(found: dict[str, Measures], more: dict[str, Measures], source: str) -> dict[str, Measures]:
    """The quantities of both, whose names must differ."""
    if taken := found.keys() & more.keys():
        raise ValueError(f"{source} {min(taken)!r}, which the estimator reports too. Rename it.")
    return found | more


def against_truth(estimates: Mapping[str, np.ndarray], true: Mapping[str, Any]) -> dict[str, Measures]:
    """Each estimate, with the true value that has its label, if one does."""
    return {
        label: {"estimate": np.asarray(column, np.float64)}
        | ({"truth": true[label]} if label in true else {})
        for label, column in estimates.items()
    }


def of_fits(
    outcomes: Sequence[Outcome], space: Space, truths: Mapping[str, Any], level: float, coefficients: bool
) -> dict[str, Measures]:
    """The estimates and their intervals. An estimate with no interval, as on a boundary, misses.

    With `coefficients`, those that are flat states follow the parameters.
    """
    estimates = dict(zip(space.labels, naturals(space, outcomes).T, strict=True))
    flat = [outcome.fit.coefficients if outcome.fit and coefficients else {} for outcome in outcomes]
    estimates |= {name: np.array([row.get(name, np.nan) for row in flat]) for name in max(flat, key=len)}
    found = against_truth(estimates, truths)
    limits = np.full((len(outcomes), len(found), 3), np.nan)
    for row, outcome in zip(limits, outcomes, strict=True):
        if outcome.fit is not None:
            elements = dict(outcome.fit._elements(level))
            row[:] = [elements.get(label, [np.nan] * 4)[1:4] for label in found]
    for measures, (error, low, high) in zip(found.values(), limits.transpose(1, 2, 0), strict=True):
        measures["std_error"] = error
        if "truth" in measures:
            covered = (low <= measures["truth"]) & (measures["truth"] <= high)
            measures["covered"] = np.where([outcome.fit is None for outcome in outcomes], np.nan, covered)
    values = [np.nan if outcome.point is None else outcome.point.increments.sum() for outcome in outcomes]
    return found | {"log_likelihood": {"estimate": np.array(values)}}


def of_states(problem: Problem, states: Array | None, level: float) -> tuple[dict[str, Array], Array, Status]:
    """A filter's errors, averaged over the times at which the state is identified; and its likelihood."""

    def record(state: Any) -> tuple[Array, Array, Array]:
        belief = problem.method.belief(state)
        return belief.mean(), belief.variance(), belief.quantile(jnp.array(tails(level)))

    if states is None:
        outcome = run(problem)
        return {}, outcome.log_likelihood, outcome.status
    outcome = run(problem, record)
    mean, variance, limits = outcome.records
    started = (jnp.arange(len(states)) >= outcome.start).reshape(-1, *[1] * (states.ndim - 1))
    counts = started & ~jnp.isinf(variance)
    over_time = {
        "truth": states,
        "estimate": mean,
        "std_error": jnp.sqrt(variance),
        "squared_error": jnp.square(mean - states),
        "covered": (limits[:, 0] <= states) & (states <= limits[:, 1]),
    }
    averages = {
        name: jnp.mean(values.astype(float), axis=0, where=counts) for name, values in over_time.items()
    }
    return averages, outcome.log_likelihood, outcome.status


def as_named(result: Any, xp: Any) -> list[tuple[str, Any]]:
    """What a statistic returned, as float arrays of the module `xp` with their names, in its order."""
    named = result if isinstance(result, Mapping) else {"statistic": result}
    if not named or any(value is None or isinstance(value, str | Mapping) for value in named.values()):
        raise TypeError(f"statistic must return a number, an array, or a mapping to these, not {result!r}.")
    return [(str(name), xp.asarray(value, float)) for name, value in named.items()]
