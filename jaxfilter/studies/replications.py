"""Runs blocks of replications for one estimator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import Resources
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import substitute
from jaxfilter.core.simulation import simulate
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.mending import Choice, retries
from jaxfilter.inference.mle.batch import Members, Plan, fit_members, naturals, pooled_evaluation, stacked
from jaxfilter.inference.mle.penalty_choice import choose_penalties, settled
from jaxfilter.inference.selection import prepare, without_shortcut
from jaxfilter.inference.setup import estimation_problem, starting_vector
from jaxfilter.numerics.stacks import at
from jaxfilter.studies import measures
from jaxfilter.studies.design import Design, Trial, working_model
from jaxfilter.studies.records import Block, Measures, measured
from jaxfilter.studies.statistic import Statistic

# A block holds this many calls' worth of replications: enough to hide its slowest, and little to lose.
_CALLS_IN_A_BLOCK = 8


class Series(NamedTuple):
    """Replications, with a leading axis."""

    truths: Model
    models: Model
    observations: np.ndarray
    states: np.ndarray | None
    keys: np.ndarray

    @property
    def true_values(self) -> dict[str, np.ndarray]:
        """The parameters that made the series, unless the study was given its series."""
        return {} if self.states is None else self.truths.params


class _Setting(NamedTuple):
    truth: Model
    model: Model
    method: Any
    inputs: PyTree


def _key(data: Any) -> PRNGKeyArray:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _simulate(shared: tuple[Model, int, Any, PRNGKeyArray, PyTree], member: tuple[Model, Array]) -> PyTree:
    model, length, y, key, inputs = shared
    key, states = jax.random.fold_in(key, member[1]), None
    if y is None:
        drawn = simulate(eqx.combine(member[0], model), length, key=key, inputs=inputs)
        y, states = drawn.observations, drawn.states
    return y, states, jax.random.key_data(key)


def _trial(setting: _Setting, one: Series) -> Trial:
    truth, model = eqx.combine(one.truths, setting.truth), eqx.combine(one.models, setting.model)
    y, states = jax.tree.map(jnp.asarray, (one.observations, one.states))
    return Trial(truth, model, setting.method, y, states, setting.inputs, _key(one.keys))


def _members(problem: Problem, series: Series) -> Members:
    y = series.observations
    y = y.reshape(*y.shape[: series.keys.ndim], *problem.y.shape[1:]).astype(float)
    return Members(y, None, series.models, series.keys)


def _filter(shared: tuple[Problem, float], one: Series) -> PyTree:
    problem, level = shared
    shape = (len(problem.y), *problem.structure.state_shape)
    states = None if one.states is None else jnp.reshape(one.states, shape)
    return measures.of_states(_members(problem, one).of(problem), states, level)


class Simulator:
    """Makes the series of any cells and replications. Replication r has the key `fold_in(key, r)`."""

    def __init__(self, design: Design, count: int, budget: Resources) -> None:
        self.design, self.truths = design, design.truths()
        self._stacked = stacked(self.truths)
        shared = (design.model, design.length, design.y, design.key, design.inputs)
        self._mapped = Mapped(_simulate, shared, (at(self._stacked, 0), np.int32(0)), count, budget)

    def __call__(self, cell: Int[np.ndarray, " n"], replication: Int[np.ndarray, " n"]) -> Series:
        truths = at(self._stacked, cell)
        return Series(truths, truths, *self._mapped((truths, replication.astype(np.int32))))


class Runner:
    """One estimator. Building it checks its settings; `compile` does the slow part of getting ready.

    `default` stands in for the library's choice, if the estimator names no filter.
    """

    chooses_penalty = True

    def __init__(self, simulator: Simulator, number: int, name: str, default: Any = None) -> None:
        self._simulator, self._number, design = simulator, number, simulator.design
        self._estimator = estimator = design.estimators[name]
        first = simulator(np.zeros(1, int), np.zeros(1, int))
        y = np.nan_to_num(first.observations[0]) if design.y is None else design.y
        method = default if estimator.method is None else estimator.method
        self._by_cell = [working_model(estimator, truth, y, design.inputs) for truth in simulator.truths]
        model, self._stacked = self._by_cell[0], stacked(self._by_cell)
        if estimator.fit:
            fixed = list(estimator.fixed or ())
            self._problem, self._space = estimation_problem(
                model, y, method, design.key, design.inputs, fixed
            )
            starting_vector(self._space, model)
            method = self._problem.method._reported
        elif design.statistic is None:
            self._problem = prepare(model, y, method, design.key, design.inputs)
            method, shape = self._problem.method, self._problem.structure.state_shape
            if first.states is not None and np.prod(shape) != first.states[0, 0].size:
                raise ValueError(
                    f"The state of {type(model).__name__} has shape {shape}, unlike the true one, so their "
                    "difference means nothing. Pass a statistic that compares them."
                )
        self.label = name or ("default" if method is None else repr(method))
        self.model, self.method, self._choice = model, method, Choice(estimator.method, design.key)
        if estimator.fit and estimator.method is None:  # A statistic is traced, so nothing would mend it.
            method = without_shortcut(self._problem).method
        self._setting = _Setting(design.model, model, method, design.inputs)
        self._first = first._replace(models=at(self._stacked, np.zeros(1, int)))

    def compile(self, count: int, budget: Resources) -> int:
        """Get ready for `count` replications, and return how many should make a block."""
        design, example, sizes = self._simulator.design, at(self._first, 0), []
        self._budget = budget
        if self._estimator.fit:
            self._settled = problem = self._problem.with_model(settled(self._problem.model))
            members = _members(problem, self._first._replace(models=stacked([settled(self.model)])))
            self._mapped = pooled_evaluation(problem, self._space, members, count, budget)
            sizes.append(self._mapped.size)
        elif design.statistic is None:
            self._mapped = Mapped(_filter, (self._problem, design.level), example, count, budget)
            sizes.append(self._mapped.size)
        if design.statistic is not None:
            self._statistic = Statistic(design.statistic, _trial, self._setting, example, count, budget)
            sizes.append(self._statistic.size)
        # Each series is held about four times over: whole, in calls, and as a fit's increments.
        room = budget.memory_for_data // (4 * sum(leaf.nbytes for leaf in jax.tree.leaves(example)))
        return max(1, min(_CALLS_IN_A_BLOCK * max(sizes[0], 2), room))

    def __call__(self, cell: np.ndarray, replication: np.ndarray, advance: Callable[..., None]) -> Block:
        series, count = self._simulator(cell, replication), len(cell)
        finite = np.isfinite(series.observations).reshape(count, -1).all(axis=1)
        failure = np.where(
            finite | (series.states is None), "", "The simulated series is not finite."
        ).astype(object)
        series = series._replace(models=self._starts(series, cell, failure))
        found: dict[str, Measures] = {}
        doubted = np.zeros(count, bool)
        if self._estimator.fit:
            series, found, doubted = self._fit(series, failure, advance)
        elif self._simulator.design.statistic is None:
            found, doubted = self._filter(series, failure)
        if self._simulator.design.statistic is not None:
            values, causes = self._statistic(series, failure == "")
            failure = np.where(failure == "", causes, failure)
            if taken := found.keys() & values.keys():
                raise ValueError(f"statistic returns {min(taken)!r}, which the fit reports too. Rename it.")
            found |= measures.against_truth(values, series.true_values)
        advance(0 if self._estimator.fit else count)
        return Block(
            self._number, self.label, cell, replication, failure.astype(str), doubted, *measured(found, count)
        )

    def _starts(self, series: Series, cell: np.ndarray, failure: np.ndarray) -> Model:
        if not isinstance(self._estimator.model, type):
            return at(self._stacked, cell)
        models = [self._by_cell[number] for number in cell]
        for i in np.flatnonzero(failure == ""):
            y, truth = series.observations[i], self._simulator.truths[cell[i]]
            try:
                models[i] = working_model(self._estimator, truth, y, self._setting.inputs)
            except ValueError as error:
                failure[i] = f"The series gives no starting values: {error}"
        return stacked(models)

    def _fit(
        self, series: Series, failure: np.ndarray, advance: Callable[..., None]
    ) -> tuple[Series, dict[str, Measures], np.ndarray]:
        design, space, members = self._simulator.design, self._space, _members(self._problem, series)
        members = choose_penalties(self._problem, space, members, design.max_steps * self.chooses_penalty)
        plan = Plan(design.max_steps, design.std_errors, self._choice, self._budget)
        outcomes = fit_members(self._settled, space, members, self._mapped, plan, advance)
        failure[:] = np.where(failure == "", [outcome.cause for outcome in outcomes], failure)
        doubted = np.array([o.point is not None and bool(o.point.status.warning) for o in outcomes])
        estimates = [space.by_name(row) for row in naturals(space, outcomes)]
        fitted = {name: np.array([row[name] for row in estimates]) for name in estimates[0]}
        like = {name: value.astype(series.models.params[name].dtype) for name, value in fitted.items()}
        found = measures.of_fits(outcomes, space, series.true_values, design.level)
        # The chosen weights of a penalty, in the form of the estimator's model.
        models = jax.tree.unflatten(jax.tree.structure(series.models), jax.tree.leaves(members.models))
        return series._replace(models=substitute(models, like)), found, doubted

    def _filter(self, series: Series, failure: np.ndarray) -> tuple[dict[str, Measures], np.ndarray]:
        def rerun(problem: Problem, numbers: np.ndarray) -> tuple[PyTree, Status]:
            shared = (problem, self._simulator.design.level)
            rows = Mapped(_filter, shared, at(series, 0), len(numbers), self._budget)(at(series, numbers))
            return rows, rows[2]

        rows = self._mapped(series)
        for retry in retries(rerun, self._problem, rows[2], self._choice):
            rows = retry.update(rows, retry.result)
        averages, log_likelihood, status = rows
        for i in np.flatnonzero((status.code != 0) & (failure == "")):
            failure[i] = at(status, i).message
        found: dict[str, Measures] = {}
        for measure, values in averages.items():
            for label, column in measures.spread({"state": values}).items():
                found.setdefault(label, {})[measure] = column
        return found | {"log_likelihood": {"estimate": log_likelihood}}, status.warning != 0
