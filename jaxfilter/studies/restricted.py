"""Fits replications again with some parameters held, for likelihood-ratio tests and intervals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.core.model import Model
from jaxfilter.core.penalty import penalty_of
from jaxfilter.engine.driver import likelihood
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.mending import retries
from jaxfilter.inference.mle.batch import Members, Plan, fit_members, pooled_evaluation, stacked
from jaxfilter.inference.setup import space_of
from jaxfilter.numerics.stacks import at


class Maxima(NamedTuple):
    """The restricted fits."""

    values: Float[np.ndarray, " n"]
    """What the fits maximise; NaN where one failed."""
    doubted: np.ndarray
    unidentified: list[tuple[str, ...]]
    """The labels along which each one's likelihood is flat."""


class Restriction:
    """The fit of `problem` with the elements `labels` held, beside those that are `fixed` anyway."""

    def __init__(self, problem: Problem, fixed: Sequence[str], labels: Sequence[str]) -> None:
        self._problem, self._space = problem, space_of(problem.model, [*fixed, *labels])
        self._mapped: Mapped | None = None

    def __call__(
        self, members: Members, values: Sequence[Mapping[str, float]], plan: Plan, count: int
    ) -> Maxima:
        """Each member's maximum with its `values`. The first call compiles for about `count` members."""
        models: list[Model] = [
            eqx.combine(at(members.models, i), self._problem.model) for i in range(len(values))
        ]
        members = members._replace(
            models=stacked(m.replace(**v) for m, v in zip(models, values, strict=True))
        )
        if not self._space.size:
            return self._evaluated(members, plan, count)
        self._mapped = self._mapped or pooled_evaluation(
            self._problem, self._space, members, count, plan.budget
        )
        outcomes = fit_members(self._problem, self._space, members, self._mapped, plan)
        return Maxima(
            np.array([o.point.value if o.point is not None and o.converged else np.nan for o in outcomes]),
            np.array([o.point is not None and bool(o.point.status.warning) for o in outcomes]),
            [o.fit.unidentified if o.fit else () for o in outcomes],
        )

    def _evaluated(self, members: Members, plan: Plan, count: int) -> Maxima:
        def rerun(problem: Problem, numbers: np.ndarray) -> tuple[PyTree, Status]:
            rows = Mapped(_value, problem, at(members, 0), len(numbers), plan.budget)(at(members, numbers))
            return rows, rows[1]

        self._mapped = self._mapped or Mapped(_value, self._problem, at(members, 0), count, plan.budget)
        rows = self._mapped(members)
        for retry in retries(rerun, self._problem, rows[1], plan.choice):
            rows = retry.update(rows, retry.result)
        return Maxima(np.where(rows[1].code == 0, rows[0], np.nan), rows[1].warning != 0, [()] * len(rows[0]))


def _value(shared: Problem, member: Members) -> PyTree:
    increments, status = likelihood(problem := member.of(shared))
    return increments.sum() - penalty_of(problem.model), status
