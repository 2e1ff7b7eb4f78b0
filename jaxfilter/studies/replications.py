"""Runs blocks of replications for one estimator."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.batching.resources import Resources
from jaxfilter.core.addresses import element_of
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import substitute
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle.batch import Outcome, Plan, fit_members, naturals, pooled_evaluation, stacked
from jaxfilter.inference.mle.fitting import with_sample
from jaxfilter.inference.mle.penalty_choice import choose_penalties, settled
from jaxfilter.inference.mle.sample import Sample
from jaxfilter.inference.selection import prepare, without_shortcut
from jaxfilter.inference.setup import estimation_problem, starting_vector
from jaxfilter.numerics.stacks import at
from jaxfilter.studies import measures, truths
from jaxfilter.studies.checkpoint import warn_of_first_rules
from jaxfilter.studies.design import is_rival, name_of, working_model
from jaxfilter.studies.hypotheses import OwnTests, null_holds, testable
from jaxfilter.studies.ratios import Ratios
from jaxfilter.studies.records import Block, Measures, measured
from jaxfilter.studies.rivals import Rival
from jaxfilter.studies.series import Series, Setting, Simulator, block_size, failures_of
from jaxfilter.studies.state_errors import StateErrors
from jaxfilter.studies.statistic import Statistic


def runner_for(simulator: Simulator, number: int, name: str, default: Any = None) -> Any:
    """A `Runner`, or a `Rival` if the estimator is a function of the data."""
    if is_rival(simulator.design.estimators[name].method):
        return Rival(simulator, number, name)
    return Runner(simulator, number, name, default)


class Runner:
    """One estimator. Building it checks its settings; `compile` does the slow part of getting ready.

    `default` stands in for the library's choice, if the estimator names no filter.
    """

    chooses_penalty = True

    def __init__(self, simulator: Simulator, number: int, name: str, default: Any = None) -> None:
        self._simulator, self._number, design = simulator, number, simulator.design
        self._estimator = estimator = design.estimators[name]
        self._true, self._filters = truths.true_values(simulator, estimator), design.scores_states(estimator)
        self._holds_truth = not (name in design.own_values or isinstance(estimator.fixed, Mapping))
        first = simulator.first
        y = np.nan_to_num(first.observations[0]) if design.y is None else design.y
        method = default if estimator.method is None else estimator.method
        own = working_model(estimator, simulator.truths[0], y, design.inputs, self._holds_truth)
        names = truths.coefficient_names(own, design.model)
        self._true = {a: self._true[b] for a, b in names.items() if b in self._true} | self._true
        self._by_cell = [self._start(cell, y) for cell in range(len(design.cells))]
        model, self._stacked = self._by_cell[0], stacked(self._by_cell)
        self.nulls: dict[str, dict[str, float]] = {}
        """The null hypotheses that it can test by their likelihood ratio."""
        if estimator.fit:
            fixed = list(estimator.fixed or ())
            self._problem, self._space = estimation_problem(
                model, y, method, design.key, design.inputs, fixed
            )
            starting_vector(self._space, model)
            method = self._problem.method._reported
            for test, null in (estimator.tests or {}).items():
                if isinstance(null, Mapping) and (values := testable(model, null, self._space.labels)):
                    self.nulls[test] = values
            if self.nulls and not (estimator.std_errors or design.std_errors):
                raise ValueError("A likelihood-ratio test needs whole fits, so std_errors cannot be None.")
            self._at_end = truths.on_boundary(model, self._true, self._space.labels)
            if self._at_end and design.first_rules:
                warn_of_first_rules("counts a truth on the boundary as missed by every interval")
                self._at_end = {}
        elif self._filters:
            self._states = StateErrors(simulator, prepare(model, y, method, design.key, design.inputs), y)
            method = self._states.problem.method
        self.label = name or name_of(method)
        self.model, self.method, self._choice = model, method, Choice(estimator.method, design.key)
        if estimator.fit and estimator.method is None:  # A statistic is traced, so nothing would mend it.
            method = without_shortcut(self._problem).method
        self._setting = Setting(design.model, model, method, design.inputs)
        self._first = first._replace(models=at(self._stacked, np.zeros(1, int)))

    def compile(self, count: int, budget: Resources) -> int:
        """Get ready for `count` replications, and return how many should make a block."""
        design, estimator, example, sizes = self._simulator.design, self._estimator, at(self._first, 0), []
        self._plan = Plan(design.max_steps, estimator.std_errors or design.std_errors, self._choice, budget)
        if estimator.fit:
            self._settled = problem = self._problem.with_model(settled(self._problem.model))
            members = self._first._replace(models=stacked([settled(self.model)])).members(problem)
            self._mapped = pooled_evaluation(problem, self._space, members, count, budget)
            self._ratios = Ratios(problem, list(estimator.fixed or ()), self._plan, count)
            sizes.append(self._mapped.size)
        elif self._filters:
            sizes.append(self._states.compile(self._first, count, budget))
        if design.statistic is not None:
            self._statistic = Statistic(design.statistic, self._setting, example, count, budget)
            sizes.append(self._statistic.size)
        self._tests = OwnTests(estimator.tests or {}, self._setting, example, count, budget)
        return block_size([*sizes, *self._tests.sizes][0], example, budget)

    def __call__(self, cell: np.ndarray, replication: np.ndarray, advance: Callable[..., None]) -> Block:
        series, count = self._simulator(cell, replication), len(cell)
        failure = failures_of(series)
        series = series._replace(models=self._starts(series, cell, failure))
        found: dict[str, Measures] = {}
        doubted, fits = np.zeros(count, bool), None
        if self._estimator.fit:
            series, found, doubted, outcomes = self._fit(series, cell, failure, advance)
            fits = [outcome.fit for outcome in outcomes]
        elif self._filters:
            found, doubted = self._states(series, failure, self._choice)
        if self._simulator.design.statistic is not None:
            values, causes = self._statistic(series, failure == "", fits)
            failure = np.where(failure == "", causes, failure)
            found = measures.joined(
                found, measures.against_truth(values, at(self._true, cell)), "statistic returns"
            )
        found = measures.joined(found, self._tests(series, failure == "", fits), "tests names")
        advance(0 if self._estimator.fit else count)
        return Block(
            self._number, self.label, cell, replication, failure.astype(str), doubted, *measured(found, count)
        )

    def _start(self, cell: int, y: np.ndarray) -> Model:
        design, estimator = self._simulator.design, self._estimator
        model = working_model(estimator, self._simulator.truths[cell], y, design.inputs, self._holds_truth)
        if not (self._holds_truth and estimator.fixed):
            return model
        held = truths.at_true_values(model, estimator.fixed, at(self._true, cell))
        if design.first_rules and held is not model:
            warn_of_first_rules("holds `fixed` at starting values, and not at the true ones")
            return model
        return held

    def _starts(self, series: Series, cell: np.ndarray, failure: np.ndarray) -> Model:
        if not isinstance(self._estimator.model, type):
            return at(self._stacked, cell)
        models, fixed = [self._by_cell[number] for number in cell], self._estimator.fixed or ()
        for i in np.flatnonzero(failure == ""):
            try:
                models[i] = self._start(cell[i], series.observations[i])
            except ValueError as error:
                failure[i] = f"The series gives no starting values: {error}"
            if not self._simulator.design.first_rules:
                truths.require_steady(models[i], self._by_cell[cell[i]], fixed)
        return stacked(models)

    def _fit(
        self, series: Series, cell: np.ndarray, failure: np.ndarray, advance: Callable[..., None]
    ) -> tuple[Series, dict[str, Measures], np.ndarray, list[Outcome]]:
        design, space, members = self._simulator.design, self._space, series.members(self._problem)
        members = choose_penalties(self._problem, space, members, design.max_steps * self.chooses_penalty)
        outcomes = fit_members(self._settled, space, members, self._mapped, self._plan, advance)
        outcomes = [self._with_data(outcome, at(series, i)) for i, outcome in enumerate(outcomes)]
        failure[:] = np.where(failure == "", [outcome.cause for outcome in outcomes], failure)
        doubted = np.array([o.point is not None and bool(o.point.status.warning) for o in outcomes])
        estimates = [space.by_name(row) for row in naturals(space, outcomes)]
        fitted = {name: np.array([row[name] for row in estimates]) for name in estimates[0]}
        true = at(self._true, cell)
        found = measures.of_fits(outcomes, space, true, design.level, not design.first_rules)
        for label, cells in self._at_end.items() if self._plan.std_errors else ():
            wanted = cells[cell] & (failure == "")
            covers = self._ratios.covers(members, outcomes, (label, true[label]), wanted, design.level)
            found[label]["covered"] = np.where(cells[cell], covers, found[label]["covered"])
        for test, null in self.nulls.items():
            p_values, unsure = self._ratios.p_values(members, outcomes, null, failure == "")
            row: dict[str, Any] = {
                "estimate": p_values,
                "truth": null_holds(null, true),
            }
            found, doubted = measures.joined(found, {test: row}, "tests names"), doubted | unsure
        # The chosen weights of a penalty, in the form of the estimator's model.
        models = jax.tree.unflatten(jax.tree.structure(series.models), jax.tree.leaves(members.models))
        return series._replace(models=_with_values(models, fitted)), found, doubted, outcomes

    def _with_data(self, outcome: Outcome, one: Series) -> Outcome:
        """The outcome whose fit holds its series, as tests need."""
        design = self._simulator.design
        if outcome.fit is None or not (self._estimator.tests or design.statistic):
            return outcome
        key = jax.random.wrap_key_data(jnp.asarray(one.keys), impl="threefry2x32")
        sample = Sample(
            one.observations, design.inputs, self._estimator.method, key, max_steps=design.max_steps
        )
        return outcome._replace(fit=with_sample(outcome.fit, sample))


def _with_values(models: Model, values: Mapping[str, np.ndarray]) -> Model:
    """A batch of models with a batch of values for some parameters or single elements."""
    arrays = {name: np.array(value) for name, value in models.params.items()}
    for label, batch in values.items():
        name, index = (label, ()) if label in arrays else element_of(label)
        np.moveaxis(arrays[name], 0, -1)[index] = np.moveaxis(batch, 0, -1)
    return substitute(models, arrays)
