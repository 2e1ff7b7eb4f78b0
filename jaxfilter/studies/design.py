"""What a study consists of: true models, replications, and the estimators that are compared."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.coefficients import with_coefficients
from jaxfilter.core.model import Model
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.inference.mle.reporting import STD_ERROR_KINDS
from jaxfilter.inference.setup import as_fixed, starting_model
from jaxfilter.support.checks import require_choice

Truth = Mapping[str, ArrayLike] | Model | Callable[[Model], Any]
Tests = Mapping[str, "Mapping[str, ArrayLike] | Callable[[Trial], Any]"]


@dataclasses.dataclass(frozen=True)
class Estimator:
    """One competitor in a study: a filter or a function of the data, and how it differs from the others.

    Args:
        method: A filter, by default the best one for the model; or a function, as `study` describes it.
        model: The model to use in place of the true one: an instance, a class that takes its starting values
            from each series, or a function of the true model.
        fixed: In place of the study's `fixed`. If `model` is an instance or a function, names are held at
            its values and not at the true ones.
        fit: In place of the study's `fit`.
        truth: Pseudo-true values for this estimator, in the forms of the study's `truth`.
        std_errors: In place of the study's `std_errors`, such as "sandwich" for a quasi-likelihood.
        tests: In place of the study's `tests`.

    Example:
        >>> import jax, jaxfilter as jf
        >>> true = jf.Estimator(lambda y: {"first": y[0]}, truth={"first": 0.0})
        >>> table = jf.study(jf.models.LocalLevel(1.0, 0.5), 20, true, key=jax.random.key(0))
        >>> table[["quantity", "truth"]].values.tolist()
        [['first', 0.0]]
    """

    method: Any = None
    _: dataclasses.KW_ONLY
    model: Model | type[Model] | Callable[[Model], Model] | None = None
    fixed: Iterable[str] | Mapping[str, ArrayLike] | None = None
    fit: bool | None = None
    truth: Truth | None = None
    std_errors: str | None = None
    tests: Tests | None = None


class Trial(eqx.Module):
    """One replication of a study, as its `statistic` and its `tests` see it.

    Attributes:
        method: The estimator's filter; None if that is the default and nothing was fitted.
        observations: The series.
        inputs: The study's inputs.

    Example:
        >>> import jax, jaxfilter as jf
        >>> def noise(trial): return {"noise_scale": (trial.observations - trial.states).std()}
        >>> model = jf.models.LocalLevel(1.0, 0.5)
        >>> table = jf.study(model, 20, key=jax.random.key(0), fit=False, statistic=noise)
        >>> round(float(table["mean"][0]))
        1
    """

    truth: Model
    """The model that made the series."""
    model: Model
    """The estimator's model, after the fit if there was one."""
    method: Any
    observations: Array
    states: Array | None
    """None if the study was given its series."""
    inputs: PyTree
    key: PRNGKeyArray
    """The key that made the series. Filters draw other numbers from it than `simulate` does."""
    _fit: Any = None

    @property
    def fit(self) -> Fit:
        """The `Fit`, with its standard errors. A function that reads it runs once for each replication."""
        if self._fit is None:
            raise TypeError(
                "trial.fit needs an estimator that fits a model, with std_errors other than None."
            )
        return self._fit


class Design(NamedTuple):
    """The checked arguments of a study."""

    model: Model
    length: int
    y: np.ndarray | None
    estimators: dict[str, Estimator]
    key: PRNGKeyArray
    inputs: PyTree
    cells: list[dict[str, Any]]
    statistic: Callable[[Trial], Any] | None
    level: float
    max_steps: int
    std_errors: str | None
    truth: Truth | None = None
    own_values: frozenset[str] = frozenset()
    """The estimators that hold their `fixed` names at the values of their own model."""
    first_rules: bool = False
    """Whether to go on with a checkpoint that scored states by place, held a class's `fixed` at its starting
    values, and counted a truth on the boundary as missed."""

    def scores_states(self, estimator: Estimator) -> bool:
        """Whether an estimator's results are its filter's estimates of the state."""
        own = self.statistic is not None or any(map(callable, (estimator.tests or {}).values()))
        return not (estimator.fit or own or is_rival(estimator.method))

    def truths(self) -> list[Model]:
        """The true model of each cell."""
        return [self.model.replace(**cell) for cell in self.cells]


def is_rival(method: Any) -> bool:
    """Whether an estimator's method is a function of the data."""
    return callable(method) and not isinstance(method, type | Filter)


def name_of(method: Any) -> str:
    """What a filter or a function is called in a table."""
    if not is_rival(method):
        return "default" if method is None else repr(method)
    method = getattr(method, "func", method)
    return getattr(method, "__name__", type(method).__name__)


def by_name(method: Any) -> dict[str, Estimator]:
    """Each competitor by name. A lone one has an empty name."""
    if isinstance(method, list | tuple):
        names = [name_of(item.method if isinstance(item, Estimator) else item) for item in method]
        if len(set(names)) < len(names):
            raise ValueError("Two estimators have the same filter. Name them: method={'a': ..., 'b': ...}.")
        method = dict(zip(names, method, strict=True))
    given = method if isinstance(method, Mapping) else {"": method}
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError("method must hold at least one filter or jf.Estimator, and names must be strings.")
    return {name: item if isinstance(item, Estimator) else Estimator(item) for name, item in given.items()}


def with_own_values(estimators: Mapping[str, Estimator]) -> frozenset[str]:
    """Those that were given both a model with values and their own `fixed`."""
    return frozenset(
        name
        for name, one in estimators.items()
        if not (one.fixed is None or one.model is None or isinstance(one.model, type))
    )


def filled(item: Estimator, fit: bool, fixed: Any, tests: Tests | None) -> Estimator:
    """The estimator with the study's settings where it has none."""
    if item.std_errors is not None:
        require_choice("std_errors", item.std_errors, STD_ERROR_KINDS)
    tests = _checked_tests(tests if item.tests is None else item.tests)
    if not is_rival(item.method):
        held = as_fixed(fixed if item.fixed is None else item.fixed)
        return dataclasses.replace(
            item, fixed=held, fit=bool(fit if item.fit is None else item.fit), tests=tests
        )
    if unused := [
        name for name in ("model", "fixed", "fit", "std_errors") if getattr(item, name) is not None
    ]:
        raise ValueError(f"{name_of(item.method)} is a function of the data, so it takes no {unused[0]}.")
    return dataclasses.replace(item, tests=None if item.tests is None else tests)


def _checked_tests(tests: Any) -> Tests | None:
    if tests is None:
        return None
    if not isinstance(tests, Mapping) or not all(
        isinstance(name, str) and (callable(test) or (isinstance(test, Mapping) and test))
        for name, test in tests.items()
    ):
        raise TypeError(
            "tests must map each test's name to a null hypothesis or to a function of a jf.Trial, as in "
            f"{{'constant level': {{'level_scale': 0.0}}}}, not {tests!r}."
        )
    return dict(tests) or None


def working_model(
    estimator: Estimator, truth: Model, y: np.ndarray, inputs: PyTree, holds_truth: bool = True
) -> Model:
    """The model that an estimator starts from, or filters with, on the series `y` made by `truth`.

    If it `holds_truth`, a flat coefficient may be fixed by name alone, and is zero until it gets its value.
    """
    given: Any = estimator.model
    if callable(given) and not isinstance(given, Model | type):
        given = given(truth)
    if not (given is None or issubclass(given if isinstance(given, type) else type(given), Model)):
        raise TypeError(f"An Estimator's model must be, or give, a jf.Model, not {given!r}.")
    model, fixed = truth if given is None else given, as_fixed(estimator.fixed)
    return starting_model(with_coefficients(model, fixed) if holds_truth else model, y, inputs, fixed)
