"""Residuals from the one-step predictive distributions (Shephard 2013, section 5.6)."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.core.arguments import as_key
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.diagnostics.correlation import ChiSquaredTest, box_pierce_test
from jaxfilter.engine.driver import run
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.forecasting.law import Predictive
from jaxfilter.forecasting.predictive import first_state, next_state, observe
from jaxfilter.forecasting.propagation import initial_belief, predict
from jaxfilter.forecasting.rooted import observed_law, with_density
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.selection import prepare
from jaxfilter.numerics import noise
from jaxfilter.numerics.padding import trim
from jaxfilter.numerics.stacks import at, earlier, later, prepend
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import Labels, frame, labels_of
from jaxfilter.tracing import hoist, is_traced

if TYPE_CHECKING:
    import pandas as pd

# Filters fold the time index into the key. This lies beyond any of those, so one key can serve both.
_RESIDUAL_STREAM = 2**31 - 3


class Residuals(eqx.Module):
    """How each observation compares with its prediction from the earlier ones. Time is the first axis.

    The components of a vector are compared one by one with their marginal predictions. A residual is NaN
    where the observation is missing, where a flat prior leaves it no prediction, and after a failure. See
    Shephard (2013, section 5.6).

    Attributes:
        predicted_mean: The mean of each observation given the earlier ones.
        predicted_variance: Its variance.
        status: How the filter ended.
        method: The filter that ran.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> found = jf.diagnostics.residuals(model, flow)
        >>> round(float(found.to_frame()["innovation"].std()), 1)
        1.0
    """

    innovations: Float[Array, "time *observation"]
    """The prediction error over its deviation: mean 0, variance 1 and uncorrelated under the model.
    NaN if the prediction has no finite variance."""
    pit: Float[Array, "time *observation"]
    """The probability integral transforms: independent and uniform under the model."""
    predicted_mean: Float[Array, "time *observation"]
    predicted_variance: Float[Array, "time *observation"]
    increments: Float[Array, " time"]
    """The filter's log density of each observation given the earlier ones."""
    status: Status
    method: Filter
    _labels: Labels = eqx.field(static=True, default=Labels())

    @property
    def index(self) -> "pd.Index":
        """The dates of the observations if they came from pandas, and otherwise their positions."""
        return self._labels.index(self.increments.shape[-1])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time: the predicted mean and variance, `innovation`, `pit` and `increment`."""
        if self.increments.ndim > 1:
            raise ValueError("A batch of results has no table. Take one member out of it with jax.tree.map.")
        columns = {"predicted_mean": self.predicted_mean, "predicted_variance": self.predicted_variance}
        columns |= {"innovation": self.innovations, "pit": self.pit, "increment": self.increments}
        return frame(self.index, columns, self._labels.columns)

    @property
    def reflected(self) -> Float[Array, "time *observation"]:
        """2 |pit - 1/2|, which is uniform too. Correlation in it reveals volatility that the model misses."""
        return jnp.abs(2 * self.pit - 1)

    def box_pierce_test(
        self, lags: int = 20, *, num_fitted: int = 0, ljung_box: bool = False
    ) -> dict[str, ChiSquaredTest]:
        """`box_pierce_test` of the "innovations", their "absolute" values, the "pit" and the "reflected" pit.

        The first two are left out if no prediction has a finite variance.
        """
        require_count("lags", lags, 1)
        series = {"pit": self.pit, "reflected": self.reflected}
        if is_traced(self.pit) or not np.isnan(self.innovations).all():
            series = {"innovations": self.innovations, "absolute": jnp.abs(self.innovations), **series}
        return {
            name: box_pierce_test(values, lags, num_fitted=num_fitted, ljung_box=ljung_box)
            for name, values in series.items()
        }

    def summary(self, lags: int = 20) -> str:
        """A table of the Box-Pierce tests."""
        if not self.status.ok:
            raise FilterError(self.status.message)
        lines = [
            f"Box-Pierce tests, {lags} lags, from {self.method!r}",
            f"{'':<16}{'statistic':>10}{'p-value':>10}",
        ]
        for name, test in self.box_pierce_test(lags).items():
            for index in np.ndindex(test.statistic.shape):
                label = name + "".join(f"[{i}]" for i in index)
                lines.append(f"{label:<16}{test.statistic[index]:>10.1f}{test.p_value[index]:>10.3f}")
        return "\n".join(lines)


def residuals(
    model: Model,
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
) -> Residuals:
    """Standardised innovations and probability integral transforms, for any model and filter.

    Counts need a key with every filter: their transforms are drawn evenly within the jump of the distribution
    function, which makes them exactly uniform.

    The predictions are one-step forecasts from the filter's belief at the time before. The innovation of
    Shephard (2013, equation 66) standardises given the volatilities and then averages. This one divides by
    the whole predictive deviation, which is defined for any model and has variance 1.

    Args:
        model: The model, at the parameter values wanted.
        y: The observations, with time first. NaN is missing.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter or for counts.
        inputs: Any pytree of arrays with a row for each time.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> found = jf.diagnostics.residuals(model, flow)
        >>> found.to_frame()["innovation"].abs().idxmax().year
        1913
    """

    def attempt(problem: Problem) -> tuple[Residuals, Status]:
        if problem.method.random or observed_law(problem.structure).discrete:
            own = as_key(problem.key if key is None else key, "The probability integral transform of counts")
        else:
            own = jax.random.key(0, impl="threefry2x32")  # fixes the quadrature rule
        result = problem.solved(_residuals, own)
        return result, result.status

    found = mended(attempt, prepare(model, y, method, key, inputs), Choice(method, key))
    found.warn()
    names = ("innovations", "pit", "predicted_mean", "predicted_variance", "increments")
    rows = {name: trim(getattr(found.result, name), len(found.problem.y)) for name in names}
    return dataclasses.replace(found.result, **rows, _labels=labels_of(y))


def _residuals(problem: Problem, key: PRNGKeyArray) -> Residuals:
    model, length = problem.model, len(problem.y)
    forward = run(problem, problem.method.belief)
    base, times = jax.random.fold_in(key, _RESIDUAL_STREAM), jnp.arange(length)
    keys = jax.vmap(lambda t: jax.random.split(jax.random.fold_in(base, t), 3))(times)
    items = (problem.data(), keys)

    def compare(state: Belief, law: Callable[[], Predictive], datum: Datum, keys: PRNGKeyArray) -> PyTree:
        predictive = with_density(
            observe(model, state, datum.u, keys[1]), model, problem.structure, datum.u, law
        )
        y, pit = predictive.locate(datum.y)
        if observed_law(problem.structure).discrete:
            pit -= noise.uniform(keys[2], pit.shape) * (predictive.cdf(y) - predictive.cdf_below(y))
        return y, predictive.mean(), predictive.variance(), jnp.clip(pit, 0, 1)

    def compare_next(item: PyTree) -> PyTree:
        belief, (datum, keys) = item
        given = (model, belief, datum.u, keys[0])
        return compare(predict(*given, problem.method), lambda: next_state(*given), datum, keys)

    first = compare(initial_belief(model, keys[0, 0]), lambda: first_state(model, keys[0, 0]), *at(items, 0))
    lean = hoist(compare_next, at((forward.records, items), 0))
    y, *found = prepend(first, lax.map(lean, (earlier(forward.records), later(items))))
    predicted = forward.increments > -jnp.inf
    if problem.starts_flat:
        predicted &= times > forward.start
    if (reads := problem.structure._reads) and reads.past and reads.condition:
        predicted &= items[0].u.known.reshape(length, -1).all(axis=1)
    predicted = predicted.reshape(-1, *[1] * (problem.y.ndim - 1))
    mean, variance, pit = (jnp.where(predicted, values, jnp.nan) for values in found)

    # Masking before the arithmetic keeps the gradients of the other times finite.
    data = items[0]
    usable = data.observed & jnp.isfinite(variance)
    errors = jnp.where(usable, y - mean, 0.0) / jnp.sqrt(jnp.where(usable, variance, 1.0))
    innovations, pit = jnp.where(usable, errors, jnp.nan), jnp.where(data.observed, pit, jnp.nan)
    return Residuals(innovations, pit, mean, variance, forward.increments, forward.status, problem.method)
