"""One model's walk through the origins of a backtest.

`Windows.before` is the only door to the data for fitting and filtering, and it shows nothing from the origin
on. What it returns has the same shapes at every origin, so nothing is compiled twice.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key, as_model
from jaxfilter.core.context import counted
from jaxfilter.core.feedback import warn_of_holes
from jaxfilter.core.model import Model
from jaxfilter.core.timing import with_gaps
from jaxfilter.engine.driver import advance, begin, judge
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.forecasting import questions
from jaxfilter.forecasting.moments import origin_moments, step_moments
from jaxfilter.forecasting.outlook import Outlook, Period, sweep
from jaxfilter.forecasting.quantiles import quantiles
from jaxfilter.forecasting.regions import highest_density
from jaxfilter.forecasting.rooted import observed_law
from jaxfilter.forecasting.scores import Scores
from jaxfilter.forecasting.verb import has_its_past, quadrature_key
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.inference.mle.fitting import fit
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.setup import starting_model
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import compiled, hoist

_MOST_INTERVALS = 16


class Competitor(NamedTuple):
    """A model, and how it is filtered and fitted."""

    model: Model | type[Model]
    method: Filter | None
    fixed: Any
    fit: bool


@dataclasses.dataclass(frozen=True)
class Windows:
    """The data and the design. An origin is the number of observations before the first that is forecast."""

    y: Float[np.ndarray, "time ..."]
    inputs: PyTree
    origins: range
    window: int | None
    refit: int | None
    horizon: int
    level: float
    logged: bool
    times: Any = None
    """The labels of the rows."""

    def first(self, origin: int) -> int:
        """The position at which the window before `origin` starts."""
        return 0 if self.window is None else origin - self.window

    def before(self, origin: int, length: int) -> tuple[Any, PyTree]:
        """The window before `origin`. An expanding one is filled to `length` with missing observations."""
        times = np.arange(self.first(origin), length if self.window is None else origin)
        y, inputs = at((self.y, self.inputs), np.minimum(times, origin - 1))
        y[times >= origin] = np.nan
        return y, inputs

    def after(self, origin: int) -> tuple[Any, PyTree]:
        """The outcomes from `origin` on, and their inputs. Those beyond the data are missing."""
        times = np.arange(origin, origin + self.horizon)
        y, inputs = at((self.y, self.inputs), np.minimum(times, len(self.y) - 1))
        y[times >= len(self.y)] = np.nan
        return y, inputs


class Walk(NamedTuple):
    """What one model gave."""

    columns: dict[str, np.ndarray]
    """Arrays by origin, horizon and any component."""
    fits: dict[int, Fit]
    """By origin."""
    method: Filter
    notes: list[str]


def walk(competitor: Competitor, data: Windows, key: Any, report: Callable[[], None]) -> Walk:
    """Fit, filter and forecast at each origin in turn."""
    start, last = data.origins[0], data.origins[-1]
    y, inputs = data.before(start, start)
    model, method = starting_model(competitor.model, y, inputs, competitor.fixed), competitor.method
    data = dataclasses.replace(data, inputs=with_gaps(model, data.inputs, data.times, data.y))
    inputs = data.before(start, start)[1]
    fits, notes, choice = {}, [], Choice(method, key)
    if competitor.fit:
        fits[start] = _quiet_fit(model, y, method, key, inputs, competitor.fixed)
        model, method = fits[start].model, fits[start].method
    problem = prepare(model, y, method, key, inputs)
    warn_of_holes(problem.structure, data.y[start - 1 :])
    if observed_law(problem.structure).discrete:
        if data.logged:
            raise ValueError("logged=True needs a continuous series, and this model's is discrete.")
        key = as_key(key, "The probability integral transform of counts")
    else:
        key = None
    data = dataclasses.replace(data, y=data.y.reshape(len(data.y), *problem.y.shape[1:]))
    refits = data.origins[data.refit :: data.refit] if data.refit and competitor.fit else range(0)

    rows, unfitted, troubles, progress = [], [], [], None
    for origin in data.origins:
        if origin in refits:
            found = _refit(
                (problem.model, fits[start].model), competitor, choice.key, *data.before(origin, refits[-1])
            )
            if found is None:
                unfitted.append(origin)
            else:
                fits[origin], problem, progress = found, problem.with_model(as_model(found.model)), None
        y, inputs = data.before(origin, last)
        problem = dataclasses.replace(problem, y=y, inputs=inputs)
        resume = functools.partial(
            _resume, problem, None if data.window else progress, origin - data.first(origin)
        )
        progress, verdict, problem, tried = mended(resume, problem, choice)
        if verdict.warning and len(tried) > 1:
            choice = choice._replace(method=problem.method)  # The later origins would try them all again.
        status = progress.status(data.first(origin))
        troubles += [status] if status.code or status.warning else []
        usable: Any = np.bool_(not status.code and progress.started)
        settings: Any = (np.float64(data.level), data.logged, key, np.int32(origin), np.int32(progress.stop))
        rows.append(jax.device_get(_assess(problem, progress.state, usable, *data.after(origin), *settings)))
        report()

    if unfitted:
        notes.append(
            f"{len(unfitted)} of {len(refits)} refits could not start, the first at index {unfitted[0]}, "
            "so the estimates before them were kept."
        )
    if doubtful := [found for found in fits.values() if found.notes]:
        notes.append(f"{len(doubtful)} of {len(fits)} fits need care. The first: {doubtful[0].notes[0]}")
    if troubles:
        worst = next((status for status in troubles if status.code), troubles[0])
        notes.append(f"The filter was in trouble at {len(troubles)} of {len(rows)} origins. {worst.message}")
    blank = sum(np.isnan(row["median"]).any() for row in rows)
    if (blank := blank - sum(bool(status.code) for status in troubles)) > 0:
        notes.append(
            f"The forecasts from {blank} of {len(rows)} origins are NaN. Look for a window with too few "
            "observations to identify a state with a flat prior."
            + " The last observations must be known too."
            * bool(problem.structure._lags)
        )
    return Walk(
        {name: np.stack([row[name] for row in rows]) for name in rows[0]}, fits, problem.method, notes
    )


def _quiet_fit(model: Model, y: Any, method: Filter | None, key: Any, inputs: PyTree, fixed: Any) -> Fit:
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return fit(model, y, method, key=key, inputs=inputs, fixed=tuple(fixed), progress=False)


def _refit(
    starts: tuple[Model, Model], competitor: Competitor, key: Any, y: np.ndarray, inputs: PyTree
) -> Fit | None:
    """A fit from the latest estimate or else from the first; None if neither can start."""
    for model in () if np.isnan(y).all() else starts:
        try:
            return _quiet_fit(model, y, competitor.method, key, inputs, competitor.fixed)
        except (FilterError, ValueError):
            continue
    return None


class _Progress(NamedTuple):
    """A filter after `stop` times of a window."""

    state: PyTree
    increments: Float[Array, " time"]
    doubts: Int[Array, " time"]
    verdict: Any = None
    stop: int = 0
    started: bool = True
    """False while it waits for an observation to leave a flat prior."""

    def status(self, offset: int) -> Status:
        """The status, with times counted from `offset` before the window."""
        code, time, warning, warning_time = (np.asarray(x) for x in jax.tree.leaves(self.verdict))
        return Status(code, time + offset, warning, warning_time + offset)  # type: ignore[arg-type]


def _resume(
    before: Problem, progress: _Progress | None, count: int, problem: Problem
) -> tuple[_Progress, Status]:
    """`_catch_up` from the `progress` on the problem `before`, which is of no use to another filter."""
    progress = _catch_up(problem, progress if problem is before else None, count)
    return progress, progress.verdict


def _catch_up(problem: Problem, progress: _Progress | None, count: int) -> _Progress:
    """Filter on to the end of the first `count` times; from the start if there is no progress."""
    if progress is None or not progress.started:
        seen = (
            np.isfinite(counted(problem.structure._reads, problem.y)).reshape(len(problem.y), -1).any(axis=1)
        )
        first = int(np.argmax(seen)) if problem.starts_flat else 0
        started = bool(seen.any()) or not problem.starts_flat
        progress = _Progress(*_open(problem, np.int32(first)))._replace(stop=first + 1, started=started)
    carry, verdict = _extend(problem, tuple(progress[:3]), np.int32(progress.stop), np.int32(count))
    return _Progress(*carry)._replace(verdict=verdict, stop=count, started=progress.started)


@functools.partial(compiled, thorough=True)
def _open(problem: Problem, time: Any) -> PyTree:
    step, length = begin(problem, at(problem.data(), time)), len(problem.y)
    state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), step.state)
    return (
        state,
        jnp.zeros(length).at[time].set(step.increment),
        jnp.zeros(length, jnp.int32).at[time].set(step.warning),
    )


@functools.partial(compiled, thorough=True)
def _extend(problem: Problem, carry: PyTree, start: Any, stop: Any) -> PyTree:
    data = problem.data()
    lean = hoist(lambda *args: advance(problem, *args), carry[0], at(data, 0))

    def body(time: Array, carry: PyTree) -> PyTree:
        step = lean(carry[0], at(data, time))
        return step.state, carry[1].at[time].set(step.increment), carry[2].at[time].set(step.warning)

    carry = lax.fori_loop(start, stop, body, carry)
    return carry, judge(problem, *carry[1:])


@functools.partial(compiled, thorough=True)
def _assess(
    problem: Problem,
    state: PyTree,
    usable: Array,
    y: Array,
    inputs: PyTree,
    level: Array,
    logged: bool,
    key: PRNGKeyArray | None,
    origin: Int[Array, ""],
    length: Int[Array, ""],
) -> dict[str, Array]:
    """The forecasts from one origin, beside their outcomes."""
    belief, level = problem.method.belief(state), as_float(level)
    past = problem.next_past(length)
    usable &= has_its_past(problem.structure, past)
    outlook = Outlook(
        problem.model, problem.method, belief, inputs, quadrature_key(problem.key), usable, problem.structure,
        len(y), factor=jnp.ones(()) if logged else None, past=past,
    )  # fmt: skip
    keys = None if key is None else jax.random.split(jax.random.fold_in(quadrature_key(key), ~origin), len(y))

    def visit(period: Period, before: PyTree, item: PyTree) -> tuple[PyTree, dict[str, Array]]:
        law, (y, key) = outlook.scaled(period.target()), item
        after, (mean, variance) = step_moments(period, before)
        lower, median, upper = quantiles(law, jnp.stack([1 - level, jnp.ones(()), 1 + level]) / 2)
        row = {"mean": mean, "variance": variance, "lower": lower, "median": median, "upper": upper}
        row["pit"] = questions.cdf_of(law, y[None], key)[0]
        row |= dict.fromkeys(("covered", "nominal", *Scores._fields), jnp.full(law.shape, jnp.nan))
        if law.has_marginals and (law.whole or not law.discrete):
            region = highest_density(law, level, _MOST_INTERVALS)
            row["covered"] = jnp.where(jnp.isnan(row["pit"]), jnp.nan, region.contains(y))
            row["nominal"] = region.probability
            row |= {name: x[0] for name, x in questions.scores_of(law, y[None])._asdict().items()}
        if law.shape:
            row["joint_logarithmic"] = jnp.full(law.shape, questions.log_prob_of(law, y[None])[0])
        return after, row

    outcomes = jnp.exp(as_float(y)) if logged else as_float(y)
    return sweep(outlook, visit, (outcomes, keys), origin_moments(outlook))
