"""What the smoothers share: their result, and the scan backwards from the true end of the series."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.engine.codes import is_failure
from jaxfilter.engine.driver import Run, run_whole
from jaxfilter.engine.filter import Smoother
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status, first_code, merged
from jaxfilter.numerics.stacks import append, select


class Smoothed(NamedTuple):
    """What a smoother returns."""

    forward: Run
    """The filter's pass, which gives the likelihood and the status."""
    beliefs: Belief
    """The distribution of each state given all observations, stacked along time."""
    paths: Float[Array, "path time *state"] | None


def scan_back(
    back: Callable[[PyTree, PyTree], PyTree],
    last: PyTree,
    items: PyTree,
    ongoing: Bool[Array, " steps"] | None,
) -> PyTree:
    """Each time's value, from the `last` and `back(next_value, item)`, with an item for each earlier time.

    Where the next time is not `ongoing`, the value stays the last.
    """

    def body(after: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        value = back(after, item[0])
        return (value if item[1] is None else select(item[1], value, after),) * 2

    return append(lax.scan(body, last, (items, ongoing), reverse=True)[1], last)


def with_codes(forward: Run, codes: Int[Array, " time"]) -> Run:
    """The run with a backward pass's failures and doubts added. The filter's own come first."""
    failed = is_failure(codes)
    own = Status(*first_code(jnp.where(failed, codes, 0)), *first_code(jnp.where(failed, 0, codes)))
    return forward._replace(status=merged(forward.status, own))


def _from_whole_series(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    forward = run_whole(problem)
    return Smoothed(forward, *forward.records.smooth(num_paths, key))


WHOLE_SERIES = Smoother("whole-series", _from_whole_series, "a filter that takes the whole series at once")
