"""A fit and a restriction of it, made to score the same observations."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.core.addresses import element_labels, element_of
from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.coefficients import flat_coefficients, with_coefficients
from jaxfilter.core.constraints import Interval
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed, parameters, values_of
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.filtering import log_likelihood
from jaxfilter.inference.mle import fitting
from jaxfilter.inference.mle.comparing import score_alike
from jaxfilter.inference.mle.fit_result import Fit, FitWarning, require_fit
from jaxfilter.inference.mle.sample import Sample
from jaxfilter.inference.space import Space

# An end that the range leaves out is stood in for by a value this share of the way from it to the estimate.
_NEARLY = 1e-7


class Null(NamedTuple):
    """The restricted fit, which may have nothing left to estimate."""

    model: Model
    fixed: tuple[str, ...]
    log_likelihood: float
    converged: bool
    unidentified: tuple[str, ...]
    sample: Any

    @classmethod
    def of(cls, fit: Fit) -> "Null":
        return cls(fit.model, fit.fixed, fit.log_likelihood, fit.converged, fit.unidentified, fit._sample)

    def problem(self) -> tuple[Problem, Space]:
        return self.sample.problem(self.model, self.fixed)


class Nested(NamedTuple):
    """The two sides of a test."""

    full: Fit
    null: Null
    degrees: int
    regular: bool
    """Whether the statistic is chi-squared: the null is inside the range, and identifies the rest."""

    def require_same_series(self) -> None:
        """Raise unless series from the null can be given to both."""
        samples: list[Any] = [self.full._sample, self.null.sample]
        if any(sample is None or sample.is_panel for sample in samples):
            raise ValueError(
                "The law of this test must be simulated, which needs fits of one series that hold their "
                "data, as loaded ones do not. Fit again, or pass num_replications=0 for an approximation."
            )
        if len({len(sample.y) for sample in samples}) > 1:
            raise ValueError(
                "The law of this test must be simulated, which needs both fits on the same series. Restrict "
                "the larger model with fixed, or pass num_replications=0 for an approximation."
            )


def nested(fit: Fit, null: Any) -> Nested:
    """The sides of the test of `null`, which is a mapping or a fit."""
    if isinstance(null, Fit):
        require_fit(null, "likelihood_ratio_test")
        return _of_fits(*sorted([fit, null], key=lambda each: -_size(each)))
    values = null_values(fit, null)
    if own := [
        label for label in values if label in fit.coefficients and label not in flat_coefficients(fit.model)
    ]:
        raise ValueError(f"{own[0]} is a state, which cannot be held. Use wald_test, or make it a parameter.")
    full = (
        _refitted(fit, with_coefficients(fit.model, list(fit.coefficients), fit.coefficients), fit.fixed)
        if set(values) & set(fit.coefficients)
        else fit
    )
    found = restricted(full, values)
    degrees = full.num_parameters - Space.of(found.model, found.fixed).size
    inside = not any(at_an_end(full.model, label, value) for label, value in values.items())
    return Nested(full, found, degrees, inside and _is_plain(full, found))


def _size(fit: Fit) -> int:
    return fit.num_parameters + len(fit.coefficients)


def _is_plain(full: Fit, null: Null) -> bool:
    return not full.penalty and set(null.unidentified) <= set(full.unidentified)


def _of_fits(full: Fit, null: Fit) -> Nested:
    if len(full.coefficients) != len(null.coefficients) and flat_coefficients(full.model):
        full, null = (
            _refitted(
                each, with_coefficients(each.model, list(each.coefficients), each.coefficients), each.fixed
            )
            if each.coefficients
            else each
            for each in (full, null)
        )
    if not score_alike([full, null]):
        raise ValueError(
            f"The fits do not score the same observations ({full.num_observations} and "
            f"{null.num_observations}), so their likelihoods do not compare. Fit both to one series, and "
            "get the smaller model from the larger with fixed. A scale of zero keeps its flat states."
        )
    held = {label: numbers[0] for label, numbers in null._elements(0.5)}
    # What the smaller model lacks altogether is zero, if that lies inside its range, and else at an end.
    lost = {label: held.get(label, 0.0) for label in full.labels if label not in null.labels}
    inside = all(_is_inside(full.model, label, value) for label, value in lost.items())
    degrees = full.num_parameters - null.num_parameters
    return Nested(full, Null.of(null), degrees, inside and _is_plain(full, Null.of(null)))


def _ends(model: Model, label: str) -> tuple[float, float]:
    found = parameters(model)
    name, index = (label, ()) if label in found else element_of(label)
    if name not in found:
        return -np.inf, np.inf
    shape = np.shape(found[name].value)
    low, high = (float(np.broadcast_to(end, shape)[index]) for end in found[name].constraint.ends(shape))
    return low, high


def _is_inside(model: Model, label: str, value: float) -> bool:
    low, high = _ends(model, label)
    return low < value < high


def at_an_end(model: Model, label: str, value: float, estimate: float | None = None) -> bool:
    """Whether a value is an end of the element's range, and the one that any `estimate` is nearer to."""
    ends = _ends(model, label)
    return value in ends and (estimate is None or value == min(ends, key=lambda end: abs(end - estimate)))


def null_values(fit: Fit, null: Any) -> dict[str, float]:
    """The value of each element that the mapping `null` names. All must be free and within their range."""
    if not isinstance(null, Mapping) or not null:
        raise TypeError(f"null must map names to values, as in {{'phi': 0.0}}, not {null!r}.")
    model = with_coefficients(fit.model, None)
    shapes = {name: np.shape(value) for name, value in model.params.items()}
    found: dict[str, float] = {}
    for address, value in null.items():
        labels = [address] if address in fit.coefficients else addressed(model, address, "null")
        labels = [each for label in labels for each in element_labels(label, shapes.get(label, ()))]
        if np.size(value) not in (1, len(labels)):
            raise ValueError(
                f"{address!r} stands for {len(labels)} number(s), but {np.size(value)} are given."
            )
        found |= dict(
            zip(labels, np.broadcast_to(np.ravel(to_numpy(value, "null")), len(labels)).tolist(), strict=True)
        )
    for label, value in found.items():
        if label not in fit.labels and label not in fit.coefficients:
            raise ValueError(f"The fit does not estimate {label}, so it cannot be tested.")
        low, high = _ends(model, label)
        if not (low <= value <= high and np.isfinite(value)):
            raise ValueError(
                f"{label} must be finite and between {low:g} and {high:g}, but the null has {value}."
            )
    return found


def restricted(fit: Fit, values: Mapping[str, float]) -> Null:
    """The fit with these `null_values`."""
    values = dict(values)
    model = with_coefficients(fit.model, list(values), fit.coefficients)
    found, estimates = parameters(model), values_of(model, values)
    for label, value in values.items():
        constraint = found[label if label in found else element_of(label)[0]].constraint
        if isinstance(constraint, Interval) and not constraint.contains(value):
            values[label] = value + _NEARLY * (float(estimates[label]) - value)
    fixed = (*fit.fixed, *values)
    model = model.replace(**values)
    if Space.of(model, fixed).size:
        return Null.of(_refitted(fit, model, fixed))
    sample = fit._data("Testing every parameter")
    height = log_likelihood(model, sample.y, sample.method, key=sample.key, inputs=sample.inputs)
    return Null(model, fixed, float(height), True, (), sample)


def _refitted(fit: Fit, model: Model, fixed: tuple[str, ...]) -> Fit:
    """The fit of the same data from `model`. A boundary, as the null may well cause, is no cause to warn."""
    sample: Sample = fit._sample or fit._data("This test")
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return fitting.fit(model, **sample.arguments(), fixed=fixed, progress=False)
