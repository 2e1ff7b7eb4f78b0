"""The parametric bootstrap."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxfilter.core.addresses import element_labels
from jaxfilter.core.coefficients import for_function, with_coefficients
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import as_leaf, substitute, values_of
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.coefficients import coefficient_fields
from jaxfilter.inference.mle.fit_result import Fit, FitWarning, require_fit
from jaxfilter.inference.mle.refits import Refits
from jaxfilter.inference.mle.replicas import Replicas
from jaxfilter.inference.space import Space, plain
from jaxfilter.support.checks import require_count, tails
from jaxfilter.support.limits import require_memory
from jaxfilter.support.progress import progress_bar
from jaxfilter.tracing import compiled

if TYPE_CHECKING:
    import pandas as pd

# The most observations in the series that are held at one time.
_MOST_NUMBERS = 2**21
# What Python needs for each part of one replication's statistic.
_LEAF_BYTES = 200


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BootstrapResult:
    """What `bootstrap` returns. Each field and result has the form of the statistic, such as a dict.

    Its bias, standard errors and percentile intervals are those of Efron and Tibshirani (1993).

    Example:
        >>> import jax, jaxfilter as jf
        >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
        >>> found = jf.bootstrap(fit, key=jax.random.key(0), num_replications=99)
        >>> found.draws["level_scale"].shape
        (99,)
    """

    estimate: PyTree
    """The statistic of the data."""
    draws: PyTree
    """That of each simulated series, along a first axis; NaN where the fit failed."""
    num_failed: int
    """How many fits failed or did not converge. The summaries leave those out."""

    def _each(self, function: Callable[[np.ndarray], np.ndarray]) -> PyTree:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return jax.tree.map(lambda draws: plain(function(draws)), self.draws)

    @property
    def std_error(self) -> PyTree:
        """The standard deviation of the draws."""
        return self._each(lambda draws: np.nanstd(draws, axis=0, ddof=1))

    def quantile(self, p: float) -> PyTree:
        """The quantile of the draws: of 999, the 25th smallest for `p=0.025`."""
        return self._each(lambda draws: np.nanquantile(draws, p, axis=0, method="weibull"))

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each number: `estimate`, `bias`, `std_error`, and the percentiles `lower` and `upper`."""
        import pandas as pd

        means = self._each(lambda draws: np.nanmean(draws, axis=0))
        parts = (self.estimate, means, self.std_error, *map(self.quantile, tails(level)))
        estimate, mean, *rest = (np.hstack([np.ravel(x) for x in jax.tree.leaves(part)]) for part in parts)
        labels = [
            label
            for path, value in jax.tree.leaves_with_path(self.estimate)
            for label in element_labels(
                jax.tree_util.keystr(path, simple=True, separator=".") or "statistic", np.shape(value)
            )
        ]
        columns = ["estimate", "bias", "std_error", "lower", "upper"]
        return pd.DataFrame(
            np.column_stack([estimate, mean - estimate, *rest]), pd.Index(labels, name="quantity"), columns
        )

    def __repr__(self) -> str:
        count = len(jax.tree.leaves(self.draws)[0])
        return f"{self.to_frame().to_string()}\n\n{count} replications, of which {self.num_failed} failed"


def bootstrap(
    fit: Fit,
    statistic: Callable[..., PyTree] | None = None,
    *,
    key: PRNGKeyArray | None = None,
    num_replications: int = 999,
    progress: bool | None = None,
) -> BootstrapResult:
    """Simulate series from a fit, fit them all again as one batch, and give a statistic of each.

    The series have the inputs and the missing values of the data, and start as in `simulate(fit)`. Each fit
    climbs from the estimate, with the same filter, fixed values, priors and penalty.

    This is the parametric bootstrap of Efron and Tibshirani (1993).

    Args:
        fit: The fit of one series.
        statistic: A function of a fitted model, or of that model and its series as an array. It returns
            numbers, arrays or a dict of them, and need not be written in JAX. By default it is a dict of the
            free parameters and the coefficients.
        key: A JAX key. More replications with the same key start with the same series.
        num_replications: How many series.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Example:
        >>> import jax, jaxfilter as jf
        >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
        >>> ratio, key = lambda model: model.level_scale / model.noise_scale, jax.random.key(0)
        >>> print(round(jf.bootstrap(fit, ratio, key=key, num_replications=99).std_error, 1))
        0.1
    """
    require_fit(fit, "bootstrap")
    require_count("num_replications", num_replications, 2)
    sample = fit._data("A bootstrap")
    problem, space = sample.problem(fit.model, fit.fixed)
    measure = _Statistic(fit, problem, space, statistic)
    size = sum(8 * np.size(leaf) + _LEAF_BYTES for leaf in jax.tree.leaves(measure.estimate))
    require_memory(2 * size * num_replications, {"num_replications": num_replications})
    replicas = Replicas(
        problem, sample, key, num_replications, not (measure.reads_series or fit.coefficients)
    )
    refits, rows, failed = Refits(problem, space, sample, num_replications), [], 0
    with progress_bar("Bootstrapping", num_replications, progress) as advance:
        for numbers in blocks(num_replications, problem, 1024 if problem.method._light else 64):
            vectors, values = refits(y := replicas(numbers))
            rows += [
                measure(*each)
                for each in zip(
                    np.asarray(_naturals(space, vectors), float), y, np.isfinite(values), strict=True
                )
            ]
            failed += int(np.isnan(values).sum())
            advance(len(numbers))
    if failed:
        warnings.warn(failures_note(failed, num_replications), FitWarning, stacklevel=2)
    return BootstrapResult(estimate=measure.estimate, draws=measure.stacked(rows), num_failed=failed)


@compiled
def _naturals(space: Space, vectors: Any) -> Any:
    return jax.vmap(space.natural)(vectors)


def blocks(count: int, problem: Problem, size: int) -> Iterator[np.ndarray]:
    """The numbers below `count`, at most `size` at a time, and fewer if the series are long."""
    size = max(1, min(size, _MOST_NUMBERS // np.size(problem.y)))
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


def failures_note(failed: int, count: int) -> str:
    return (
        f"The fits of {failed} of the {count} simulated series failed or did not converge, and are left out. "
        "Fit with a larger max_steps, or with a finer filter."
    )


class _Statistic:
    """A user's statistic, or the estimates, of a fit in the form of its natural values."""

    def __init__(self, fit: Fit, problem: Problem, space: Space, function: Any) -> None:
        if function is not None and not callable(function):
            raise TypeError(f"statistic must be a function of the fitted model, not {function!r}.")
        self._problem, self._space, self._function = problem, space, function
        self.reads_series = function is not None and _num_arguments(function) > 1
        self._reads_coefficients = bool(fit.coefficients)
        if function is None:
            self.estimate = {
                n: plain(x) for n, x in values_of(fit.model, space.names).items()
            } | fit.coefficients
            return
        model = for_function(fit.model, lambda model: self._of(model, problem.y), fit.coefficients)
        self._reads_coefficients = model is not fit.model
        self.estimate = self._of(model, problem.y)

    def _of(self, model: Model, y: Any) -> PyTree:
        found = self._function(*(model, y)[: 1 + self.reads_series])
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(found)]
        if not leaves or any(leaf.dtype.kind not in "biuf" for leaf in leaves):
            raise TypeError(f"statistic must return numbers, arrays or a dict of them, not {found!r}.")
        return jax.tree.map(plain, found)

    def __call__(self, natural: np.ndarray, y: Any, converged: bool) -> PyTree:
        if not converged:
            return jax.tree.map(lambda value: np.full(np.shape(value), np.nan), self.estimate)
        values, found = self._space.by_name(natural), {}
        if self._function is None and not self._reads_coefficients:
            return values
        model = substitute(self._problem.model, {name: as_leaf(value) for name, value in values.items()})
        if self._reads_coefficients:
            found = coefficient_fields(dataclasses.replace(self._problem, model=model, y=y))["coefficients"]
        if self._function is None:
            return values | found
        return self._of(with_coefficients(model, list(found), found), y)

    def stacked(self, rows: list[PyTree]) -> PyTree:
        """The values along a first axis."""
        return jax.tree.map(lambda *leaves: np.array(leaves, np.float64), *rows)


def _num_arguments(function: Callable[..., Any]) -> int:
    try:
        given = inspect.signature(function).parameters.values()
    except ValueError:
        return 1
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in given)
