"""What `forecast` returns."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_key, to_numpy
from jaxfilter.core.model import state_layout
from jaxfilter.core.named_states import labels_in
from jaxfilter.core.precision import FilterWarning
from jaxfilter.core.structure import example_state
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.results import as_probabilities, finite_variable
from jaxfilter.engine.status import Status
from jaxfilter.forecasting import questions
from jaxfilter.forecasting.conditions import as_conditions
from jaxfilter.forecasting.derived import derived_look
from jaxfilter.forecasting.moments import first_look
from jaxfilter.forecasting.outlook import Outlook
from jaxfilter.forecasting.questions import ask
from jaxfilter.forecasting.regions import Region
from jaxfilter.forecasting.sampled import SampledPredictive
from jaxfilter.forecasting.scores import Scores
from jaxfilter.forecasting.view import View, component_of
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stacks import at
from jaxfilter.support.checks import require_count, require_level, tails
from jaxfilter.support.labels import Labels, frame, outcomes
from jaxfilter.support.limits import require_memory
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


# So many draws leave an error of a twentieth of a deviation in a mean.
_FEW_PATHS = 400


def as_level(level: Any) -> Float[Array, ""]:
    """One probability strictly between 0 and 1; a concrete value is checked."""
    if np.ndim(level) or not is_traced(level):
        require_level(to_numpy(level, "level"))
    return as_float(level).reshape(())


def surveyed(outlook: Outlook) -> tuple[Array, Array, Outlook]:
    """The mean, the variance and the outlook that a forecast holds."""
    (mean, variance), laws = ask(first_look if outlook.view is None else derived_look, outlook, ())
    if isinstance(laws, SampledPredictive) and not is_traced((laws.worth, outlook.usable)):
        _warn_if_few(float(np.min(laws.worth, initial=np.inf, where=np.asarray(outlook.usable)[..., None])))
    return mean, variance, dataclasses.replace(outlook, laws=laws)


def _warn_if_few(worth: float) -> None:
    if worth < _FEW_PATHS:
        finding = (
            f"The paths that agree with the given values are worth only {worth:.0f} independent ones"
            if worth
            else "No simulated path agrees with the given values, so the forecast is NaN"
        )
        warnings.warn(
            f"{finding}. Those values are far from their forecast, many, or measured with little noise. "
            "Give fewer; or append them to y, with NaN between, and use jf.smooth.",
            FilterWarning,
            stacklevel=5,
        )


class Forecast(eqx.Module):
    """The distribution of each future observation, given the data. The horizon is the first axis.

    A method that takes outcomes `y` takes one value for all future times, or an array whose first axis has
    an entry for each time or a single entry. Further axes list several values: `log_prob(grid[None])` gives
    every time's density along `grid`. NaN is missing, and gives NaN.

    Everything is NaN if the filter failed: see `status`.

    All but `index` and `to_frame` works under `jit`, `grad` and `vmap`. Quantiles come from a root search
    with implicit gradients. Scores (Gneiting and Raftery 2007) are in closed form for normal mixtures, and
    otherwise by adaptive quadrature out to some ten million spreads. Scores and regions need each
    component's own density, and whole numbers for a discrete series. A vector law without marginals, such
    as a multivariate t, refuses them, and takes `cdf` and `quantile` from draws.

    Attributes:
        status: How the filter ended.

    Example:
        >>> import jaxfilter as jf
        >>> ahead = jf.forecast(jf.models.LocalLevel(123.0, 38.0), jf.data.nile(), horizon=2)
        >>> round(1 - float(ahead.cdf(1000.0)[0]), 2)
        0.08
    """

    mean: Float[Array, "horizon *value"]
    """NaN if the tails are too heavy for a mean, or if the data leave a flat prior unidentified."""
    variance: Float[Array, "horizon *value"]
    """The variance of each component; infinite if there is none."""
    status: Status
    method: Filter
    """The filter that ran."""
    _outlook: Outlook
    _labels: Labels = eqx.field(static=True)
    _length: int = eqx.field(static=True)

    @property
    def horizon(self) -> int:
        """The number of future times."""
        return self._outlook.horizon

    @property
    def index(self) -> "pd.Index":
        """The future times: the dates of `y` continued on their calendar, or else the next positions."""
        return self._labels.future(self._length, self.horizon)

    @property
    def states(self) -> "Forecast":
        """The forecast of the states at the same times."""
        return self._of(of_states=True, factor=None, view=self._conditions)

    def component(self, which: str | Callable[[Any, PyTree], ArrayLike]) -> "Forecast":
        """The forecast of one component of the model.

        Args:
            which: A name that `Structural.series` knows, such as "seasonal" or "signal"; the name of a part
                of the state; or a JAX function of the state and that time's inputs.

        Example:
            >>> from jaxfilter import components as c
            >>> import jaxfilter as jf
            >>> model = jf.models.Structural(c.Level(0.1), c.Seasonal(2, None), c.Noise(0.1))
            >>> ahead = jf.forecast(model, [4.0, 6.0, 4.0, 6.0], horizon=2)
            >>> ahead.component("seasonal").mean.round(2).tolist()
            [-1.0, 1.0]
        """
        if not (isinstance(which, str) or callable(which)):
            raise TypeError(
                f"component takes a name, or a function of the state and the inputs, not {which!r}."
            )
        shape = ask(_component, self._outlook, (), which).shape[self._outlook.usable.ndim :]
        if len(shape) > 1:
            raise ValueError(f"A component must be a number or a vector, but has shape {shape}.")
        view = dataclasses.replace(self._conditions or View(), component=which, shape=shape)
        return self._of(of_states=False, factor=None, view=view)

    def cumulative(self) -> "Forecast":
        """The forecast of the running sum: row h is of the total of the first h + 1 future values.

        `cumulative().exp()` compounds log returns, and `exp().cumulative()` totals a logged series.

        Example:
            >>> import jaxfilter as jf
            >>> ahead = jf.forecast(jf.models.LocalLevel(1.0, 1.0), [2.0], horizon=2)
            >>> ahead.cumulative().variance.round(2).tolist()
            [3.0, 11.0]
        """
        outlook, view = self._outlook, self._outlook.view or View()
        if view.cumulative:
            raise ValueError("This forecast is of a sum already.")
        if outlook.target._traits.circular:
            raise ValueError("Angles have no sum. Take one of sample(), in the way that suits them.")
        return self._of(factor=None, view=dataclasses.replace(view, factor=outlook.factor, cumulative=True))

    def given(self, y: ArrayLike) -> "Forecast":
        """The forecast if some future observations turn out as `y`, which also informs the times before them.

        Args:
            y: A row for each future time, with NaN for what is not known, in the units of the data. A pandas
                object may hold only some of the forecast's dates and columns.

        Example:
            >>> import jaxfilter as jf
            >>> ahead = jf.forecast(jf.models.LocalLevel(1.0, 1.0), [0.0], horizon=2)
            >>> ahead.given([float("nan"), 4.0]).mean.round(2).tolist()
            [2.0, 4.0]
        """
        outlook, view = self._outlook, self._outlook.view or View()
        if view.given is not None:
            raise ValueError("This forecast has its conditions already. Give them all in one call.")
        values = as_conditions(y, outlook, self._labels, self._length)
        return self._of(view=dataclasses.replace(view, given=values))

    @property
    def _conditions(self) -> View | None:
        return None if self._outlook.given is None else View(self._outlook.given)

    def exp(self, factor: ArrayLike = 1.0) -> "Forecast":
        """The forecast of exp(factor * y): the original scale of a logged series. For 100 log, give 0.01."""
        if self._outlook.factor is not None:
            raise ValueError("This forecast is on the original scale already.")
        if self._outlook.target.discrete:
            raise ValueError(f"exp needs a continuous series, and {self._outlook.target.name} is discrete.")
        if np.ndim(factor) or not (is_traced(factor) or 0 < to_numpy(factor, "factor") < np.inf):
            raise ValueError(f"factor must be one positive number, not {factor!r}.")
        return self._of(factor=jnp.broadcast_to(as_float(factor), self._outlook.usable.shape))

    def quantile(self, p: ArrayLike) -> Float[Array, "horizon ..."]:
        """Quantiles of each component, of shape `(horizon, *shape(p), *value)`."""
        levels = as_probabilities(p)
        found = ask(questions.quantile, self._outlook, (), levels.ravel())
        return found.reshape(*self._leading, *levels.shape, *self._outlook.target.shape)

    def probabilities(self, variable: int = 0) -> Float[Array, "horizon value"]:
        """The probability of each value of a finite state, such as each regime, at each future time.

        Args:
            variable: Which finite variable of the state, if it has several.
        """
        return finite_variable(ask(questions.probabilities, self._outlook, ()), variable)

    def log_prob(self, y: ArrayLike) -> Float[Array, "horizon ..."]:
        """The log density or log probability of each time's outcome; joint over a vector's components."""
        return self._at(questions.log_prob, y)

    def cdf(self, y: ArrayLike) -> Float[Array, "horizon ..."]:
        """The chance that each component is at most `y`."""
        return self._at(questions.cdf, y)

    def pit(self, y: ArrayLike, *, key: PRNGKeyArray | None = None) -> Float[Array, "horizon ..."]:
        """The probability integral transform of the outcomes, which is uniform if the forecast is right.

        It is `cdf`, except that for counts it is drawn evenly within the jump, which needs a key.
        """
        if not self._outlook.target.discrete:
            return self.cdf(y)
        return self._at(questions.cdf, y, as_key(key, "The probability integral transform of counts"))

    def scores(self, y: ArrayLike) -> Scores:
        """The logarithmic, quadratic, spherical and ranked probability scores. Higher is better.

        Each component of a vector is scored by its own distribution; the joint log score is `log_prob`.
        """
        return self._at(questions.score, y)

    def highest_density(self, level: ArrayLike = 0.95, *, max_intervals: int = 4) -> Region:
        """The shortest set that holds each component with probability `level`: one interval or several."""
        require_count("max_intervals", max_intervals, 1, 256)
        return ask(questions.region, self._outlook, (), as_level(level), int(max_intervals))

    def sample(
        self, num_paths: int = 1000, *, key: PRNGKeyArray | None = None
    ) -> Float[Array, "horizon ..."]:
        """Joint draws of the whole future, of shape `(horizon, num_paths, *value)`.

        With the same key, `states.sample` gives the states behind these paths.
        """
        if is_traced(num_paths) or jax.dtypes.issubdtype(
            getattr(num_paths, "dtype", int), jax.dtypes.prng_key
        ):
            raise TypeError("sample takes the number of paths first: write sample(1000, key=key).")
        require_count("num_paths", num_paths, 1)
        require_memory(
            8 * self.mean.size * int(num_paths), {"horizon": self.horizon, "num_paths": int(num_paths)}
        )
        return ask(questions.paths, self._outlook, (self.mean,), as_key(key, "sample"), int(num_paths))

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each future time: `mean`, `variance`, `lower`, `median` and `upper`.

        `lower` and `upper` bound the central interval at `level`. A vector spreads over several columns.
        """
        low, high = tails(level)
        found = np.moveaxis(np.asarray(self.quantile(np.array([low, 0.5, high]))), len(self._leading), 0)
        columns: dict[str, ArrayLike] = {"mean": self.mean, "variance": self.variance}
        columns |= dict(zip(("lower", "median", "upper"), found, strict=True))
        if self._outlook.usable.ndim:
            raise ValueError("A batch of results has no table. Take one member out of it with jax.tree.map.")
        return frame(self.index, columns, self._components)

    @property
    def _components(self) -> tuple[Any, ...]:
        outlook = self._outlook
        if outlook.of_states:
            return labels_in(state_layout(outlook.model))
        return self._labels.columns if self._by_series else ()

    @property
    def _by_series(self) -> bool:
        """Whether its values belong to the observed series, one each."""
        which = (self._outlook.view or View()).component
        per_series = which is None or (
            isinstance(which, str)
            and not which.endswith((".coefficients", ".values"))
            and state_layout(self._outlook.model) is None
        )
        return per_series and not self._outlook.of_states

    def __repr__(self) -> str:
        subject = "states" if self._outlook.of_states else "observations"
        view = self._outlook.view or View()
        subject = str(getattr(view.component, "__name__", "") or view.component or subject)
        steps = {"exp({})": view.factor is not None, "sum({})": view.cumulative}
        for step in [*filter(steps.get, steps), *["exp({})"] * (self._outlook.factor is not None)]:
            subject = step.format(subject)
        subject += ", given some" * (view.given is not None)
        return f"Forecast({subject}, horizon={self.horizon}, method={self.method!r}, status={self.status!r})"

    @property
    def _leading(self) -> tuple[int, ...]:
        """Any axes that `vmap` put before the horizon, and the horizon."""
        return (*self._outlook.usable.shape, self.horizon)

    def _of(self, **changes: Any) -> "Forecast":
        mean, variance, outlook = surveyed(dataclasses.replace(self._outlook, laws=None, **changes))
        return dataclasses.replace(self, mean=mean, variance=variance, _outlook=outlook)

    def _at(self, question: Callable[..., PyTree], y: Any, *shared: Any) -> PyTree:
        """Ask about outcomes, which go in as one list for each time."""
        y = outcomes(y, self._labels, named=self._by_series)
        values: Any = as_float(y) if is_traced(y) else to_numpy(y, "y")
        leading, shape, given = self._leading, self._outlook.target.shape, np.shape(values)
        if shape == (1,) and given == leading:
            values = values[..., None]
        elif given in ((), shape):
            values = jnp.broadcast_to(values, (*[1] * len(leading), *shape))
        count = len(leading)
        listed = values.shape[count : values.ndim - len(shape)]
        fits = all(size in (1, wanted) for size, wanted in zip(values.shape, leading, strict=False))
        if not fits or values.ndim < count + len(shape) or values.shape[count:] != (*listed, *shape):
            raise ValueError(
                f"y has shape {given}, but this forecast needs {(*leading, *shape)}, with the horizon first. "
                "To evaluate several values at every time, pass values[None]."
            )
        values = jnp.broadcast_to(as_float(values), (*leading, *listed, *shape)).reshape(*leading, -1, *shape)
        found = ask(question, self._outlook, (values,), *shared)
        return jax.tree.map(lambda x: x.reshape((*leading, *listed, *x.shape[count + 1 :])), found)


def _component(outlook: Outlook, which: Any) -> Array:
    return component_of(
        outlook.model, which, example_state(outlook.model), at(outlook.data(outlook.key).u, 0)
    )
