"""Moves on to another filter when one that was chosen automatically doubts its accuracy.

Each filter says what should follow it. Only a concrete status can be read, so inside a JAX transformation the
first run stands, with its doubt.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfilter import filters
from jaxfilter.core.arguments import as_key
from jaxfilter.core.precision import FilterWarning
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status, warn_if_troubled
from jaxfilter.inference.scores import watched
from jaxfilter.inference.selection import obstacle
from jaxfilter.tracing import is_traced

MOST_RUNS = 6
"""The most filters that one series is given to, apart from provisional ones."""
# A provisional filter may fail in these ways where the model does not.
_ITS_OWN_FAULT = (Code.IMPOSSIBLE_OBSERVATION, Code.NOT_A_NUMBER)


class Choice(NamedTuple):
    """The arguments `method` and `key` as the caller gave them. A filter that was named is never replaced."""

    method: Any
    key: Any = None
    suits: Callable[[Problem], bool] = lambda problem: True
    """Whether the verb can work with another filter."""
    offers: Callable[[Problem], list[Filter]] = lambda problem: []
    """Filters of the verb's own to try after a doubt, behind those that the doubted filter names."""

    def for_climbing(self, first: Problem) -> "Choice":
        """The same choice for an optimiser, which never moves from a smooth likelihood to one that jumps."""
        return self._replace(
            suits=lambda other: self.suits(other) and other.method.smooth >= first.method.smooth
        )


class Mended(NamedTuple):
    """The best of the runs."""

    result: Any
    status: Status
    problem: Problem
    tried: tuple[Filter, ...]

    def warn(self) -> None:
        """Turn a failure, or a doubt that is left, into a `FilterWarning` for the caller of the verb."""
        others = ", ".join(repr(each) for each in _full(self.tried) if each != self.problem.method)
        if not others:
            warn_if_troubled(self.status, stacklevel=4)
        elif self.status.code or self.status.warning:
            advice = f"This came from {self.problem.method!r}, and {others} did no better."
            warnings.warn(
                f"{self.status.message} {advice} Pass a filter as method.", FilterWarning, stacklevel=3
            )


class Retry(NamedTuple):
    """Another run of some members of a batch."""

    problem: Problem
    members: Int[np.ndarray, " n"]
    result: Any
    status: Status
    better: Bool[np.ndarray, " n"]
    """Where it should replace what the member had."""

    def update(self, batch: Any, rows: Any) -> Any:
        """A copy of `batch`, which has a row for every member, with the better of these members' `rows`."""

        def merge(old: Any, new: Any) -> np.ndarray:
            merged = np.array(old)
            merged[self.members[self.better]] = np.asarray(new)[self.better]
            return merged

        return jax.tree.map(merge, batch, rows)


def successors(problem: Problem, doubt: int, choice: Choice) -> list[Problem]:
    """The problems to try after this `doubt`, best first. A random filter is among them only with a key."""
    found, key = [], problem.key if choice.key is None else choice.key
    for each in (*problem.method._successors(doubt, problem.structure), *choice.offers(problem)):
        method = getattr(filters, each)() if isinstance(each, str) else each
        if method is None or obstacle(method, problem.structure) or (method.random and key is None):
            continue
        own = as_key(key, type(method).__name__) if method.random else None
        found.append(dataclasses.replace(problem, method=method.specialise(problem.structure), key=own))
    return [other for other in found if choice.suits(other)]


def mended(run: Callable[[Problem], tuple[Any, Status]], problem: Problem, choice: Choice) -> Mended:
    """`run(problem)`, which gives a result and its status, again with other filters while in doubt."""
    best, tried = (*run(problem), problem), [problem.method]
    for retry in retries(lambda other, _: run(other), problem, best[1], choice):
        tried.append(retry.problem.method)
        best = (retry.result, retry.status, retry.problem) if retry.better.all() else best
    return Mended(*best, tuple(tried))


def retries(
    rerun: Callable[[Problem, Int[np.ndarray, " n"]], tuple[Any, Status]],
    problem: Problem,
    status: Status,
    choice: Choice,
) -> Iterator[Retry]:
    """Run the doubted members of a batch again, in groups, until they are sure or no filter is left.

    `status` has an entry for each member. `rerun(problem, members)` runs those with these numbers. Among runs
    that all have doubts, the best is the one that was sure for longest, and then the latest.
    """
    if choice.method is not None or is_traced(status):
        return
    if not (np.asarray(status.warning).any() or (problem.method._provisional and np.any(status.code))):
        return
    best = _standing(status, problem.method)

    def onwards(
        problem: Problem, members: np.ndarray, status: Status, spare: list[Problem], tried: list[Filter]
    ) -> Iterator[Retry]:
        code, time, warning, warning_time = (np.ravel(x) for x in jax.device_get(jax.tree.leaves(status)))
        troubled = (code != 0) | (warning != 0)
        # A doubt may explain a later failure, but after a failure it means nothing.
        doubts = np.where((code == 0) | (warning_time < time), warning, 0)
        if provisional := problem.method._provisional:
            doubts = np.where(np.isin(code, _ITS_OWN_FAULT), code, np.where(code == 0, doubts, 0))
        for doubt in np.unique(doubts[troubled]) if len(_full(tried)) < MOST_RUNS else ():
            options = (successors(problem, int(doubt), choice) if doubt else []) + spare
            if not (options := [option for option in options if option.method not in tried]):
                continue
            other, group = watched(options[0]), members[troubled & (doubts == doubt)]
            result, found = rerun(other, group)
            standing = _standing(found, other.method)
            better = ((standing >= 0) | provisional) & (standing >= best[group])
            best[group] = np.maximum(best[group], standing)
            yield Retry(other, group, result, found, better)
            yield from onwards(other, group, found, options[1:], [*tried, other.method])

    yield from onwards(problem, np.arange(len(best)), status, [], [problem.method])


def _full(methods: Sequence[Filter]) -> list[Filter]:
    return [method for method in methods if not method._provisional]


def _standing(status: Status, method: Filter) -> Float[np.ndarray, " n"]:
    """For how many times each run was sure; negative if it failed. A provisional run is all or nothing."""
    code, _, warning, warning_time = (np.ravel(x) for x in jax.device_get(jax.tree.leaves(status)))
    return np.where(code != 0, -1.0, np.where(warning != 0, warning_time * (not method._provisional), np.inf))
