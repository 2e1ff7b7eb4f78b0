"""What `online` returns."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxfilter.core.appending import next_rows
from jaxfilter.core.arguments import require_possible
from jaxfilter.core.columns import by_column, row_by_column
from jaxfilter.core.feedback import warn_of_filling, warn_of_lagged_inputs
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import in_order
from jaxfilter.core.precision import FilterWarning
from jaxfilter.core.timing import future_with_gaps, warn_of_first_gap
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.results import as_probabilities, finite_variable, state_estimates, summarise
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.forecasting.result import Forecast
from jaxfilter.forecasting.verb import forecast_from
from jaxfilter.learning import paths
from jaxfilter.learning.interface import Learner
from jaxfilter.numerics.stacks import at
from jaxfilter.streaming import blocks, rows, steps
from jaxfilter.streaming.arrival import arrive
from jaxfilter.streaming.calendar import labels_after
from jaxfilter.streaming.setup import Setup
from jaxfilter.support.labels import labels_of
from jaxfilter.tracing import compiled, is_traced

# A learner that stores the data gets this much room at once, because each new size compiles.
_FIRST_ROOM = 1024


class Online(eqx.Module):
    """A filter or a learner between two observations. It never changes: `update` returns the next one.

    It is a pytree whose shapes are settled by the first observation, so from then on it can be the carry of
    `jax.lax.scan`, and pass through `jit`, `grad` and `vmap`. Inside those a failure cannot raise: `status`
    holds it, `log_likelihood` is minus infinity and the estimates are NaN. The length is traced there, so
    only names are checked and forecasts are numbered.

    A stream remembers the dates and names of its data, also when saved. A plain number counts as the next
    period. A labelled row is matched by name and moves the stream to its own date. An earlier date is
    refused, and one that skips a period brings a warning unless the model reads the gap.

    `SMC2` (Chopin, Jacob and Papaspiliopoulos 2013) has room for 1,024 observations at first, and compiles
    again each time the room doubles. Inside a JAX transformation it cannot make room, and fails when it is
    full.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> round(float(jf.online(model, flow).forecast().mean[0]))
        799
    """

    _setup: Setup
    _problem: Problem | None = None
    """The checked arguments, with the latest row of data."""
    _progress: steps.Progress | None = None

    def update(self, y: ArrayLike | None, *, inputs: PyTree = None, time: Any = None) -> "Online":
        """The state after one more observation. Write `stream = stream.update(y)`.

        Args:
            y: A number or a vector. NaN or None is missing.
            inputs: This time's row of the inputs, with no time axis. A labelled row, here or in `y`, is
                matched by name with the earlier data, and its date must not come before theirs.
            time: For a model that reads the gap, this row's date or number, unless the row is dated.

        Raises:
            FilterError: The filter cannot take this observation. The present state stays usable. Inside JAX
                transformations the result's `status` says so instead, and its estimates are NaN.
        """
        self._require_single()
        y, inputs, setup = arrive(self._setup, self.length, y, row_by_column(self.model, inputs), time)
        given = rows.input_row(inputs, self._problem)
        problem = self._setup.blank_problem(given) if self._problem is None else self._problem
        problem = rows.with_row(problem, rows.observation_row(y, problem.structure), given)
        require_possible(problem.model, problem.y, given)
        if self._problem is None and not setup.own_gaps and not (is_traced(y) or np.isnan(problem.y).all()):
            warn_of_first_gap(problem.model, given)
        if problem.structure._takes_fill and not is_traced((problem.y, self)) and np.isnan(problem.y).any():
            warn_of_filling(problem.structure, int(self.length))
        progress, now = steps.take(problem, self._with_room())
        if not is_traced(progress.status):
            _report(progress.status, now, self.status.ok)
        after = Online(setup, problem, progress)
        return after if self._progress is not None else Online(setup, problem, after._with_room())

    def extend(self, y: ArrayLike, *, inputs: PyTree = None) -> "Online":
        """The state after many more observations: what `update` gives row by row, in one compiled loop.

        Args:
            y: The new rows, with time first. NaN is missing. Any dates must follow the earlier ones.
            inputs: The inputs of those times, in the form of the earlier ones.

        Raises:
            FilterError: The filter cannot take one of the rows. The present state stays usable.

        Example:
            >>> import jaxfilter as jf
            >>> flow, model = jf.data.nile(), jf.models.LocalLevel(noise_scale=123.0, level_scale=38.0)
            >>> stream = jf.online(model, flow[:"1900"]).extend(flow["1901":])
            >>> int(stream.length), round(float(stream.mean))
            (100, 799)
        """
        self._require_single()
        y, inputs = next_rows(self.model, y, inputs, labels_after(self._setup.calendar, self.length))
        alone = len(y) if len(y) < blocks.LEAST_DATED and labels_of(y, inputs).times is not None else 1
        stream = self
        for number in range(alone):
            row, own = blocks.row_of(y, inputs, number)
            stream = stream.update(row, inputs=own)
        if alone == len(y):
            return stream
        setup, problem = blocks.later_rows(stream._setup, stream._started()[0], stream.length, y, inputs)
        progress, now = blocks.take_all(problem, stream._with_room(len(problem.y)))
        if not is_traced(progress.status):
            _report(progress.status, now, self.status.ok)
        return Online(
            setup, rows.with_row(problem, *at((problem.y, problem.inputs), slice(-1, None))), progress
        )

    @property
    def model(self) -> Model:
        """The model. A learner uses only its fixed values."""
        return self._setup.model

    @property
    def method(self) -> Filter | Learner | None:
        """The filter or the learner. If none was given, the first observation chooses it."""
        if self._problem is None:
            return self._setup.method
        return getattr(self._problem.method, "learner", self._problem.method)

    @property
    def length(self) -> Int[Array, ""]:
        """The number of times so far, missing ones included."""
        return jnp.int32(0) if self._progress is None else self._progress.length

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log density of all observations so far. A learner's has the parameters integrated out."""
        return jnp.zeros(()) if self._progress is None else self._progress.log_likelihood

    @property
    def increment(self) -> Float[Array, ""]:
        """The log density of the latest observation given the earlier ones; zero if it was missing."""
        return jnp.zeros(()) if self._progress is None else self._progress.increment

    @property
    def status(self) -> Status:
        """The first failure and the first doubt so far."""
        return Status(*map(jnp.int32, (0, -1, 0, -1))) if self._progress is None else self._progress.status

    @property
    def mean(self) -> Float[Array, "*state"]:
        """The mean of the present state."""
        return self._ask(_moments)[0]

    @property
    def variance(self) -> Float[Array, "*state"]:
        """The variance of each component; infinite until the data identify a state with a flat prior."""
        return self._ask(_moments)[1]

    @property
    def ess(self) -> Float[Array, ""]:
        """The effective number of particles or grid points; infinite for a Gaussian filter."""
        return self._ask(_learners_ess) if self._setup.learns else self._ask(_moments)[2]

    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        """Quantiles of each component of the state, of shape `(*shape(p), *state)`."""
        return self._ask(_learners_quantile if self._setup.learns else _quantile, as_probabilities(p))

    def probabilities(self, variable: int = 0) -> Float[Array, " value"]:
        """The probability of each value of a finite state, such as each regime, at present.

        Args:
            variable: Which finite variable of the state, if it has several.
        """
        return finite_variable(() if self._setup.learns else self._ask(_probabilities), variable)

    @property
    def params(self) -> dict[str, paths.Path]:
        """The `.mean`, `.variance` and `.quantile(p)` of each parameter that a learner learns, by name."""
        if not self._setup.learns:
            raise ValueError("A filter learns no parameters. Their values are in .model.params.")
        found = self._ask(_parameters)
        return {name: found[name] for name in in_order(self.model, found)}

    def forecast(self, horizon: int = 1, *, future_inputs: PyTree = None, times: Any = None) -> Forecast:
        """The distributions of the next `horizon` observations, as from `jf.forecast`.

        A learner's forecast allows for the uncertainty of the parameters, which follow the model's own state
        in the forecast's `states`.
        """
        problem, progress = self._started()
        self._require_single()
        labels, dated = labels_after(self._setup.calendar, progress.length), not self._setup.own_gaps
        dated &= not is_traced(progress.length)
        future_inputs, labels, horizon = future_with_gaps(
            self.model, by_column(self.model, future_inputs), labels, horizon, times, dated
        )
        future_inputs = rows.future_rows(future_inputs, horizon, problem)
        warn_of_lagged_inputs(self._setup.lag, horizon)
        model, belief = _origin(problem.method, problem.model, progress.state)
        needs_data = problem.starts_flat or (self._setup.learns and problem.structure.diffuse)
        result = forecast_from(
            model,
            belief,
            problem.method,
            progress.status,
            horizon=horizon,
            key=problem.key,
            future_inputs=future_inputs,
            labels=labels,
            length=0 if is_traced(progress.length) else int(progress.length),
            identified=jnp.isfinite(progress.first_seen).any() | (not needs_data),
            past=progress.past,
        )
        return dataclasses.replace(result, method=self.method)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.length):
            return f"Online({type(self.model).__name__}, {self.method!r})"
        totals = f"length={self.length}, log_likelihood={self.log_likelihood:.3f}"
        return f"Online({self.model!r}, {self.method!r}, {totals})"

    def _started(self) -> tuple[Problem, steps.Progress]:
        if self._problem is None or self._progress is None:
            raise ValueError(
                "There is no estimate before the first observation. Write stream = stream.update(y)."
            )
        return self._problem, self._progress

    def _require_single(self) -> None:
        if self._progress is not None and self._progress.length.ndim:
            raise ValueError("This is a batch of online states. Use it inside jax.vmap.")

    def _ask(self, question: Callable[..., PyTree], *shared: Any) -> PyTree:
        return _answer(question, *self._started(), shared)

    def _with_room(self, count: int = 1) -> Any:
        progress, method = self._progress, self.method
        if progress is None or not isinstance(method, Learner) or is_traced(progress):
            return progress
        return progress._replace(
            state=method._with_room(progress.state, max(int(progress.length) + count, _FIRST_ROOM))
        )


def _report(status: Status, now: Status, was_ok: Any) -> None:
    if int(status.code):
        remedy = " The state from before it is unchanged, and can go on." if was_ok else ""
        raise FilterError(f"{status.message}{remedy}")
    if int(now.warning):
        warnings.warn(now.message, FilterWarning, stacklevel=3)


@compiled
def _origin(method: Filter, model: Model, state: PyTree) -> Any:
    return method._forecast_origin(model, state)


@compiled
def _answer(
    question: Callable[..., PyTree], problem: Problem, progress: steps.Progress, shared: Any
) -> PyTree:
    def one(problem: Problem, progress: steps.Progress) -> PyTree:
        return question(problem, progress, *shared)

    over_all: Callable[..., PyTree] = one
    for _ in range(progress.length.ndim):  # any axes that vmap added
        over_all = eqx.filter_vmap(over_all)
    return over_all(problem, progress)


def _estimates(problem: Problem, progress: steps.Progress) -> Any:
    """A result of `filter` that holds only the present time."""
    summary = jax.tree.map(lambda x: x[None], summarise(problem.method.belief(progress.state), True))
    waiting = problem.starts_flat & ~jnp.isfinite(progress.first_seen).any()
    return state_estimates(summary, progress.increment[None], progress.status, problem.method, waiting)


def _moments(problem: Problem, progress: steps.Progress) -> tuple[Array, Array, Array]:
    found = _estimates(problem, progress)
    return found.mean[0], found.variance[0], jnp.where(progress.status.ok, found.ess[0], 0.0)


def _quantile(problem: Problem, progress: steps.Progress, p: Array) -> Array:
    return _estimates(problem, progress).quantile(p)[0]


def _probabilities(problem: Problem, progress: steps.Progress) -> tuple[Array, ...]:
    found = problem.method.belief(progress.state)._probabilities()
    return tuple(jnp.where(progress.status.ok, chances, jnp.nan) for chances in found)


def _learners_ess(problem: Problem, progress: steps.Progress) -> Array:
    return jnp.where(progress.status.ok, progress.state.ess, 0.0)


def _learners_quantile(problem: Problem, progress: steps.Progress, p: Array) -> Array:
    return _path(problem.method.belief(progress.state), progress).quantile(p)


def _parameters(problem: Any, progress: steps.Progress) -> dict[str, paths.Path]:
    return {
        name: _path(belief, progress) for name, belief in problem.method.parameters(progress.state).items()
    }


def _path(belief: Any, progress: steps.Progress) -> paths.Path:
    return jax.tree.map(lambda x: jnp.where(progress.status.ok, x, jnp.nan), paths.summarise(belief, False))
