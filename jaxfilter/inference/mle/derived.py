"""Functions of the estimates: their errors by the delta method, and their intervals."""

import contextlib
import dataclasses
import statistics
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.core.coefficients import flat_coefficients, for_function
from jaxfilter.core.model import Model
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.mle.pinning import numbers_from
from jaxfilter.inference.mle.profiling import walked
from jaxfilter.inference.space import Space, natural_with_jacobian, plain
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import tails
from jaxfilter.tracing import compiled

# How far a coordinate that has no standard error is moved, to see whether the function depends on it.
_TRIALS = (1.0, -1.0, 8.0, -8.0, 32.0, -32.0)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Derived:
    """A function of a fit's estimates, from `Fit.derive`. Its fields have the shape of the function's value.

    Its errors come from the delta method (Oehlert 1992).

    Attributes:
        estimate: The function of the fitted model.
        level: The coverage of `interval`.

    Example:
        >>> import jaxfilter as jf
        >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
        >>> ratio = fit.derive(lambda model: model.level_scale / model.noise_scale)
        >>> print([round(end, 1) for end in ratio.interval])
        [0.1, 0.8]
    """

    estimate: float | np.ndarray
    std_error: float | np.ndarray
    """Conditional on any estimate on a boundary. NaN if the value is at an end of its own range, and
    infinite if it depends on an estimate that is not identified."""
    interval: tuple[float | np.ndarray, float | np.ndarray]
    """The lower and the upper end, at `level`."""
    level: float
    covariance: Float[np.ndarray, "p p"]
    """That of the value's elements, flattened."""
    notes: tuple[str, ...]
    """Sentences on whatever needs care."""

    def __repr__(self) -> str:
        numbers = (self.estimate, self.std_error, *self.interval)
        shown = (np.array2string(np.asarray(x), formatter={"all": "{:.4g}".format}) for x in numbers)
        return "Derived(estimate={}, std_error={}, interval=({}, {}))".format(*shown)


def joint_covariance(fit: Any) -> tuple[list[str], Float[np.ndarray, "m m"]]:
    """The labels of a fit's free parameters and coefficients, and their covariance given any boundary."""
    size, labels = len(fit.labels), [*fit.labels, *fit.coefficients]
    covariance = np.zeros((len(labels),) * 2)
    own = fit.covariance if fit._given_boundary is None else fit._given_boundary
    covariance[:size, :size], covariance[size:, size:] = (
        own if own.size else np.nan,
        fit.coefficient_covariance,
    )
    return labels, covariance


class Linearised:
    """A function about a fit's estimates. It is differenced, so it need not be written in JAX."""

    def __init__(self, fit: Any, function: Callable[[Model], Any]) -> None:
        if not callable(function):
            raise TypeError(f"Give a function of the model, such as lambda m: m.phi**2, not {function!r}.")
        self.model = for_function(fit.model, function, fit.coefficients)
        if set(flat_coefficients(fit.model)) - {*flat_coefficients(self.model), *fit.coefficients}:
            raise ValueError(
                "The fit has no single estimate of its regression coefficients, as in a panel. "
                "Give them starting values, which makes them parameters, and fit again."
            )
        self._function, self._space = function, Space.of(self.model, fit.fixed).for_climbing()
        value = numbers_from(function, self.model)
        self.shape, self.value = value.shape, value.ravel()
        eps = np.finfo(as_float(0).dtype).eps
        self._vector = np.asarray(
            compiled(Space.vector)(self._space, self.model, -2 * float(np.log(eps))), float
        )
        jacobian = natural_with_jacobian(self._space, self._vector)[1]
        self._root, self.has_errors = self._free_root(fit, jacobian)

        def coordinates(labels: tuple[str, ...]) -> Bool[np.ndarray, " k"]:
            return np.any(jacobian[np.isin(self._space.labels, labels)] != 0, axis=0)

        step = eps**0.25
        changes = [self.at(step * way) - self.at(-step * way) for way in self._root.T]
        self.slopes = np.reshape(changes, (-1, self.value.size)).T / (2 * step)
        """The change in each element for one standard error along each of some independent directions."""
        still = coordinates(fit.on_boundary) & (np.linalg.norm(self._root, axis=1) < 1e-3)
        near, far = self._changes(still)
        errors = np.linalg.norm(self.slopes, axis=1)
        self.reads_boundary = far > 100 * eps * np.abs(self.value)
        self.at_end = self.reads_boundary & (errors <= np.maximum(near, eps**0.4 * np.abs(self.value)))
        self.flat = self._changes(coordinates(fit.unidentified))[1] > 100 * eps * np.abs(self.value)

    def _free_root(
        self, fit: Any, jacobian: Float[np.ndarray, "m k"]
    ) -> tuple[Float[np.ndarray, "k r"], bool]:
        """A square root of the covariance of the coordinates, and whether the fit has a covariance."""
        labels, covariance = joint_covariance(fit)
        places = [labels.index(label) for label in self._space.labels]
        covariance = covariance[np.ix_(places, places)]
        excused = np.isin(self._space.labels, fit.on_boundary + fit.unidentified)
        known = np.isfinite(np.diag(covariance))
        sizes = np.linalg.norm(jacobian, axis=1)
        rows = known & (sizes > 0)
        deviations = np.sqrt(np.maximum(np.diag(covariance)[rows], np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(covariance[np.ix_(rows, rows)] / deviations[:, None] / deviations)
        kept = values > 1e-12
        root = (deviations / sizes[rows])[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return np.linalg.pinv(jacobian[rows] / sizes[rows, None], rcond=1e-6) @ root, bool(
            np.all(known | excused)
        )

    def at(self, move: Float[np.ndarray, " k"]) -> Float[np.ndarray, " p"]:
        """The function's value so far from the estimate."""
        with np.errstate(all="ignore"):
            return numbers_from(self._function, self._space.concrete(self.model, self._vector + move)).ravel()

    def _changes(self, coordinates: Bool[np.ndarray, " k"]) -> tuple[np.ndarray, np.ndarray]:
        """The most that each element changes as one of these moves by a unit, and as it moves far."""
        found = np.zeros((len(_TRIALS), self.value.size))
        for axis in np.eye(len(coordinates))[coordinates]:
            for row, trial in zip(found, _TRIALS, strict=True):
                with contextlib.suppress(ValueError):  # The function may refuse so extreme a model.
                    np.fmax(row, np.abs(self.at(trial * axis) - self.value), out=row)
        return found[:2].max(axis=0), found.max(axis=0)

    def covariance(self) -> Float[np.ndarray, "p p"]:
        """That of the elements, in the manner of `Fit.covariance`."""
        covariance, undefined = self.slopes @ self.slopes.T, self.at_end | self.flat | (not self.has_errors)
        covariance[undefined] = covariance[:, undefined] = np.nan
        covariance[self.flat, self.flat] = np.inf
        return covariance

    def range(self, index: int, reach: float) -> tuple[float, float]:
        """The range of an element within so many standard errors, along the line on which it changes most."""
        way = self._root @ self.slopes[index] / (np.linalg.norm(self.slopes[index]) or 1.0)
        values = [self.at(t * way)[index] for t in np.linspace(-reach, reach, 8)]
        values = [self.value[index], *values]
        return np.min(values), np.max(values)


def derived(fit: Any, function: Callable[[Model], Any], level: float) -> Derived:
    """See `Fit.derive`."""
    reach, line = statistics.NormalDist().inv_cdf(tails(level)[1]), Linearised(fit, function)
    covariance, notes = line.covariance(), []
    errors, ends = np.sqrt(np.diag(covariance)), np.full((line.value.size, 2), np.nan)
    profiles = fit._sample is not None and not fit._sample.is_panel and fit.method.smooth
    for index in range(line.value.size):
        if line.flat[index]:
            ends[index] = -np.inf, np.inf
        elif line.reads_boundary[index] and profiles:
            ends[index] = _profiled(fit, line.model, function, index, level)
        elif not line.reads_boundary[index] and np.isfinite(errors[index]):
            ends[index] = line.range(index, reach)
    if line.flat.any():
        notes.append(f"It depends on estimates that the data do not identify: {', '.join(fit.unidentified)}.")
    if line.reads_boundary.any():
        notes.append(
            f"It depends on an estimate on the boundary ({', '.join(fit.on_boundary)}), on which any "
            "standard error is conditional. "
            + (
                "The interval is that of the profile likelihood."
                if profiles
                else "For an interval, use jf.profile."
            )
        )
    if not line.has_errors:
        notes.append("The fit has no standard errors. Use jf.profile or jf.bootstrap.")
    elif not notes and np.isnan(ends).any():
        notes.append("The function is not defined throughout the interval of the estimates. Use jf.profile.")
    estimate, error, low, high = (plain(x.reshape(line.shape)) for x in (line.value, errors, *ends.T))
    return Derived(
        estimate=estimate,
        std_error=error,
        interval=(low, high),
        level=level,
        covariance=covariance,
        notes=tuple(notes),
    )


def _profiled(
    fit: Any, model: Model, function: Callable[[Model], Any], index: int, level: float
) -> tuple[float, float]:
    sample = fit._sample
    objective = Objective(*sample.problem(model, fit.fixed))
    found = walked(
        objective,
        lambda each: jnp.ravel(as_float(function(each)))[index],
        Choice(sample.method, sample.key),
        level,
    )
    found.warn()
    return found.result.interval
