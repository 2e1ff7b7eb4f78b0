"""Profile likelihoods and likelihood-ratio intervals."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.addresses import element_labels, element_of
from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.coefficients import for_function, with_coefficients
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed, parameters
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError
from jaxfilter.filters import Bootstrap
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.inference.mle.iterated import adjusted
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.mle.pinning import Element, numbers_from
from jaxfilter.inference.mle.profiling import walked
from jaxfilter.inference.mle.stale import find_stale
from jaxfilter.inference.selection import able_filters
from jaxfilter.inference.setup import as_fixed, estimation_problem, starting_model, starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import tails
from jaxfilter.support.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Profile:
    """The log-likelihood at each value of one parameter, maximised over the others.

    Its interval and p-values rest on the chi-squared law of Wilks (1938).

    Attributes:
        parameter: The label of the element, or the name of the function.
        log_likelihoods: The maximum at each value in `grid`.
        estimate: The value at the overall maximum.
        level: The coverage of `interval`.
        method: The filter that ran.

    Example:
        >>> import jaxfilter as jf
        >>> found = jf.profile(jf.models.LocalLevel, jf.data.nile(), parameter="level_scale")
        >>> print(round(found.estimate), list(found.to_frame()))
        38 ['log_likelihood', 'p_value']
    """

    parameter: str
    grid: Float[np.ndarray, " n"]
    """The values of the parameter."""
    log_likelihoods: Float[np.ndarray, " n"]
    models: tuple[Model, ...]
    """The best model at each value."""
    estimate: float
    maximum: float
    """The log-likelihood at the estimate."""
    level: float
    interval: tuple[float, float]
    """The values about the estimate that the likelihood-ratio test accepts; it may reach a bound."""
    method: Filter
    smoothed: Float[np.ndarray, "2 m"] | None = None
    """If the log-likelihoods are noisy: close values of the parameter, and a smooth curve at them."""
    cutoff: float | None = None
    """If they are: how far that curve drops at the ends of the interval, allowing for their noise."""

    @property
    def p_values(self) -> Float[np.ndarray, " n"]:
        """The likelihood-ratio test of each value. It is conservative at an end of the range."""
        return np.array([math.erfc(math.sqrt(max(self.maximum - v, 0.0))) for v in self.log_likelihoods])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each value in `grid`, with the columns `log_likelihood` and `p_value`."""
        import pandas as pd

        columns = {"log_likelihood": self.log_likelihoods, "p_value": self.p_values}
        return pd.DataFrame(columns, index=pd.Index(self.grid, name=self.parameter))

    def __repr__(self) -> str:
        low, high = self.interval
        return f"Profile({self.parameter}={self.estimate:.4g}, interval=({low:.4g}, {high:.4g}))"


def profile(
    model: Model | type[Model],
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    parameter: str | Callable[[Model], ArrayLike],
    grid: ArrayLike | None = None,
    level: float = 0.95,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    progress: bool | None = None,
) -> Profile:
    """The profile likelihood of one parameter or a function of them, and its likelihood-ratio interval.

    The interval holds the values that the test of Wilks (1938) accepts. It first finds the maximum, which is
    quick from `fit.model`, and shares the compiled code of `fit`. For a simulator under `Bootstrap` it climbs
    by iterated filtering, and the interval is Monte Carlo adjusted (Ionides and others 2017).

    Args:
        model: The model at its starting values, or a model class to take them from the data.
        y: The observations, with time first. NaN is missing.
        method: A filter whose likelihood is smooth; by default the best one for the model.
        key: A JAX key, for a random filter.
        inputs: Any pytree of arrays with a row for each time.
        parameter: A name, or whatever else leaves one free number, such as "covariance[0,1]" or a subtree.
            Or a function from a model to one number, as for `Fit.derive`.
        grid: The values to report; by default, wherever the search for the interval went.
        level: The coverage of the interval.
        fixed: Other parameters to hold, as in `fit`.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Example:
        >>> import jaxfilter as jf
        >>> found = jf.profile(jf.models.LocalLevel, jf.data.nile(), parameter="level_scale")
        >>> print([round(end, -1) for end in found.interval])
        [20.0, 80.0]
    """
    tails(level)
    model = starting_model(model, y, inputs, fixed := as_fixed(fixed))
    model = for_function(model, parameter) if callable(parameter) else with_coefficients(model, [parameter])
    problem, space = estimation_problem(model, y, method, key, inputs, fixed)
    label, wanted = _label(problem.model, space, parameter), None if grid is None else _as_grid(grid)
    held = parameter if callable(parameter) else label
    if wanted is not None and not callable(parameter):
        _require_in_range(problem.model, space, label, wanted)
    simulator = not (problem.structure.transition.has_log_prob or problem.structure.diffuse)
    if type(problem.method) is Bootstrap and simulator and not callable(parameter):
        return _adjusted(problem, space, label, wanted, level, progress)
    if not problem.method.smooth:
        names = ", ".join(type(other).__name__ for other in able_filters(problem.structure) if other.smooth)
        raise ValueError(
            f"The likelihood of {problem.method!r} jumps as the parameters move, so it cannot be profiled. "
            + (f"Filters that can: {names}. Or use likelihood_grid." if names else "Use likelihood_grid.")
        )
    with progress_bar("Profiling", None, progress) as advance:
        objective = Objective(problem, space, lambda value: advance(note=f"log-likelihood {value:.3f}"))
        found = walked(objective, held, Choice(method, key), level, wanted)

    found.warn()
    (walk, interval, positions), problem = found.result, found.problem
    maximum, points = walk.maximum, [walk.at(position) for position in positions]
    if blind := walk.pinned.blind_spot():
        warnings.warn(blind, FitWarning, stacklevel=2)
    stale = find_stale(problem, space, maximum.point.vector, maximum.point.increments)
    if stale and (note := stale.note(not maximum.converged)):
        warnings.warn(note, FitWarning, stacklevel=2)
    best = max(walk.points.values(), key=lambda point: point.value)
    if not maximum.converged or best.value > maximum.point.value + 0.05:
        warnings.warn(
            "The profile did not start from the maximum, so its interval is unreliable. "
            f"Start again from {space.model(problem.model, as_float(best.vector))!r}.",
            FitWarning,
            stacklevel=2,
        )
    return Profile(
        parameter=label,
        grid=np.array([walk.element.value(p) for p in positions]) if wanted is None else wanted,
        log_likelihoods=np.array([point.value for point in points]),
        models=tuple(space.model(problem.model, as_float(point.vector)) for point in points),
        estimate=walk.element.at(maximum.point.vector)[0],
        maximum=maximum.point.value,
        level=level,
        interval=interval,
        method=problem.method._reported,
    )


def _adjusted(
    problem: Problem, space: Space, label: str, wanted: Any, level: float, progress: Any
) -> Profile:
    element, vectors, values = adjusted.profiled(problem, space, label, wanted, progress)
    positions, usable = vectors[:, element.pivot], np.isfinite(values) & np.isfinite(vectors).all(axis=1)
    if usable.sum() < adjusted.LEAST_POINTS:
        raise FilterError(
            f"A noisy profile needs a likelihood at {adjusted.LEAST_POINTS} values inside the range, but has "
            f"{usable.sum()}. Give a grid with more values near the estimate, or use more particles."
        )
    found = adjusted.adjust(positions[usable], values[usable], level)
    natural = np.asarray(element.range.constrain(as_float(np.r_[found.ends, found.positions])), np.float64)
    if wanted is not None and np.isinf(found.ends).any():
        message = (
            "The profile does not drop far enough within the grid, so the interval runs to the range's end."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return Profile(
        parameter=label,
        grid=np.array([element.value(position) for position in positions]),
        log_likelihoods=values,
        models=tuple(space.concrete(problem.model, vector) for vector in vectors),
        estimate=float(natural[2:][np.argmax(found.curve)]),
        maximum=float(found.curve.max()),
        level=level,
        interval=(float(natural[0]), float(natural[1])),
        method=problem.method,
        smoothed=np.stack([natural[2:], found.curve]),
        cutoff=found.cutoff,
    )


def _label(model: Model, space: Space, parameter: Any) -> str:
    if callable(parameter):
        if (size := numbers_from(parameter, model).size) > 1:
            raise ValueError(f"A function to be profiled must return one number, not {size}.")
        return name if (name := getattr(parameter, "__name__", "")).isidentifier() else "function"
    if not isinstance(parameter, str):
        raise TypeError(f"parameter must be the name of one parameter, or a function, not {parameter!r}.")
    shapes = {name: np.shape(value) for name, value in model.params.items()}
    whole = (element_labels(each, shapes.get(each, ())) for each in addressed(model, parameter, "profile"))
    labels = [label for some in whole for label in some]
    if not (free := [label for label in space.labels if label in labels]):
        raise ValueError(f"{parameter!r} is fixed, so it cannot be profiled.")
    if len(free) > 1:
        more = f" and {len(free) - 12} more" * (len(free) > 12)
        raise ValueError(f"Profile one element of {parameter!r}: {', '.join(free[:12])}{more}.")
    return free[0]


def _as_grid(grid: ArrayLike) -> Float[np.ndarray, " n"]:
    wanted = np.atleast_1d(to_numpy(grid, "grid"))
    if wanted.ndim != 1 or not wanted.size:
        raise ValueError(f"grid must be a list of numbers, but has shape {wanted.shape}.")
    if not np.isfinite(wanted).all():
        raise ValueError(f"grid must be finite, but holds {wanted[~np.isfinite(wanted)][0]}.")
    return wanted


def _require_in_range(model: Model, space: Space, label: str, wanted: Float[np.ndarray, " n"]) -> None:
    element = Element.of(space, label, starting_vector(space, model))
    allowed = parameters(model)[element_of(label)[0]].constraint if element.direct else element.range
    for value in wanted:
        if not allowed.contains(value):
            raise ValueError(f"{label} must be {allowed}, but grid holds {value}.")
