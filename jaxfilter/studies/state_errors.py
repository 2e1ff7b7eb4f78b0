"""Measures a filter's estimates of the state in blocks of replications."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import Resources
from jaxfilter.core.model import Model
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.mending import Choice, retries
from jaxfilter.numerics.stacks import at
from jaxfilter.studies import measures, states
from jaxfilter.studies.checkpoint import warn_of_first_rules
from jaxfilter.studies.design import working_model
from jaxfilter.studies.records import Measures
from jaxfilter.studies.series import Series, Simulator


def _filter(shared: tuple[Problem, float], one: Series) -> PyTree:
    problem, level = shared
    shape = (len(problem.y), *problem.structure.state_shape)
    true = None if one.states is None else jnp.reshape(one.states, shape)
    return measures.of_states(one.members(problem).of(problem), true, level)


class StateErrors:
    """For one estimator's `problem`, whose series is `y`."""

    def __init__(self, simulator: Simulator, problem: Problem, y: np.ndarray) -> None:
        self._simulator, self.problem, true = simulator, problem, simulator.first.states
        self._pairing = None if true is None else self._paired(problem.model, true[0, 0].size, y)

    def compile(self, first: Series, count: int, budget: Resources) -> int:
        """Get ready for `count` replications like the `first`; return how many keep the machine busy."""
        shared, self._budget = (self.problem, self._simulator.design.level), budget
        self._mapped = Mapped(_filter, shared, at(self._in_own_order(first), 0), count, budget)
        return self._mapped.size

    def _paired(self, model: Model, size: int, y: np.ndarray) -> states.Pairing:
        design, shape = self._simulator.design, self.problem.structure.state_shape
        truth = self._simulator.truths[0]
        scored = (one for one in design.estimators.values() if design.scores_states(one))
        differ = any(
            states.differ_by_name(working_model(one, truth, y, design.inputs), truth) for one in scored
        )
        if not design.first_rules:
            return states.paired(model, shape, truth, size, differ)
        if differ:
            warn_of_first_rules("compares states place by place, although their names differ")
        return states.by_position(model, shape, size, [])

    def _in_own_order(self, series: Series) -> Series:
        if self._pairing is None or series.states is None:
            return series
        return series._replace(states=self._pairing.true_states(series.states))

    def __call__(
        self, series: Series, failure: np.ndarray, choice: Choice
    ) -> tuple[dict[str, Measures], np.ndarray]:
        """The measures by label, and the doubts. The cause of each failure is added to `failure`."""
        series = self._in_own_order(series)

        def rerun(problem: Problem, numbers: np.ndarray) -> tuple[PyTree, Status]:
            shared, budget = (problem, self._simulator.design.level), self._budget
            rows = Mapped(_filter, shared, at(series, 0), len(numbers), budget)(at(series, numbers))
            return rows, rows[2]

        rows = self._mapped(series)
        for retry in retries(rerun, self.problem, rows[2], choice):
            rows = retry.update(rows, retry.result)
        averages, log_likelihood, status = rows
        for i in np.flatnonzero((status.code != 0) & (failure == "")):
            failure[i] = at(status, i).message
        found = {
            label: {name: values.reshape(len(values), -1)[:, place] for name, values in averages.items()}
            for place, label in enumerate(self._pairing.labels if self._pairing else ())
            if label
        }
        return found | {"log_likelihood": {"estimate": log_likelihood}}, status.warning != 0
