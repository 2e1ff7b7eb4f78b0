"""Wald and likelihood-ratio tests."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import Model
from jaxfilter.inference.mle.derived import Linearised, joint_covariance
from jaxfilter.inference.mle.fit_result import NO_ERRORS, Fit, FitWarning, require_fit
from jaxfilter.inference.mle.nesting import Nested, at_an_end, nested, null_values, restricted
from jaxfilter.inference.mle.refits import Refits
from jaxfilter.inference.mle.replicas import Replicas
from jaxfilter.inference.mle.resampling import blocks, failures_note
from jaxfilter.support.checks import require_count
from jaxfilter.support.progress import progress_bar

# By default a simulation stops once so many series have reached the statistic (Besag and Clifford 1991).
_ENOUGH = 25
_MOST_IF_QUICK, _MOST = 999, 199
# Statistics this close are equal, as far as a search can tell.
_TIE = 1e-4


class HypothesisTest(NamedTuple):
    """What `wald_test` and `likelihood_ratio_test` return.

    A simulated p-value counts the data among the series, and may stop early (Besag and Clifford 1991).

    Attributes:
        statistic: Wald's squared distance, or twice the log of the likelihood ratio.
        p_value: The probability under the null of a statistic at least as large.

    Example:
        >>> import jaxfilter as jf
        >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
        >>> jf.wald_test(fit, {"noise_scale": 100.0}).distribution
        'chi-squared'
    """

    statistic: float
    p_value: float
    degrees_of_freedom: int
    """The number of restrictions."""
    distribution: str
    """Where the p-value comes from: "chi-squared", "chi-squared mixture" or "simulated"."""
    num_replications: int = 0
    """How many simulated series it rests on. Its Monte Carlo error is that of a share of so many."""


def likelihood_ratio_test(
    fit: Fit,
    null: Mapping[str, ArrayLike] | Fit,
    *,
    key: PRNGKeyArray | None = None,
    num_replications: int | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test a restriction by twice the log-likelihood that it costs.

    Inside the range of the parameters the statistic is chi-squared. On a boundary its law depends on the
    model: the even mixture of Self and Liang (1987) is wrong for the variance of a trend, or where the null
    leaves another parameter unidentified. There the law is simulated from the restricted fit.

    Args:
        fit: The fit without the restriction.
        null: The values of some parameters or regression coefficients, by name; or the fit of a nested model
            to the same observations. If the two differ in their flat coefficients, both are fitted again with
            all coefficients as parameters. Fits that still score different observations are refused: restrict
            the larger model with `fixed`, or drop the first observations for a model with a shorter past.
        key: A JAX key for the simulation. By default one is derived from the data.
        num_replications: How many series to simulate, wherever the null lies. 0 takes the chi-squared law, or
            on a boundary the even mixture with that of one degree less. By default a boundary takes up to 999
            series, or 199 under a slow filter, and stops once 25 have reached the statistic.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Example:
        >>> import jaxfilter as jf
        >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
        >>> test = jf.likelihood_ratio_test(fit, {"level_scale": 0.0}, num_replications=99)
        >>> print(round(test.statistic), test.p_value, test.distribution)
        36 0.01 simulated
    """
    require_fit(fit, "likelihood_ratio_test")
    _require_settings(key, num_replications)
    pair = nested(fit, null)
    statistic = 2 * (pair.full.log_likelihood - pair.null.log_likelihood)
    if not (pair.full.converged and pair.null.converged):
        _warn("One of the fits did not converge, so the test is unreliable.")
    elif statistic < -0.02 - 6 * (pair.full.log_likelihood_error or 0.0) and not pair.full.penalty:
        _warn(
            f"The restricted fit is {-statistic / 2:.2g} higher than the other, which therefore is no "
            "maximum or does not nest it. Fit the larger model from more starts."
        )
    statistic = max(statistic, 0.0)
    if not (pair.regular and num_replications is None) and num_replications != 0:

        def ratios(count: int) -> Callable[[np.ndarray], np.ndarray]:
            sample = pair.full._data("Simulating the law of this test")
            larger = Refits(*sample.problem(pair.full.model, pair.full.fixed), sample, count)
            smaller = Refits(*pair.null.problem(), pair.null.sample, count)
            return lambda y: 2 * (larger(y).log_likelihoods - smaller(y).log_likelihoods)

        pair.require_same_series()
        return _simulated(statistic, pair, ratios, key, num_replications, progress)
    return _asymptotic(statistic, pair.degrees, pair.regular)


def wald_test(
    fit: Fit,
    null: Mapping[str, ArrayLike] | Callable[[Model], ArrayLike],
    *,
    key: PRNGKeyArray | None = None,
    num_replications: int | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test a restriction by its squared distance from the estimate, in the fit's standard errors.

    The statistic is chi-squared (Wald 1943), unless a value is at an end of its range. Then its law is
    simulated as in `likelihood_ratio_test`.

    Args:
        fit: The fit without the restriction. With `std_errors="sandwich"` the test is robust.
        null: The values of some parameters or regression coefficients, by name; or a function of the model,
            as for `Fit.derive`, whose elements are all zero under the null.
        key: A JAX key for the simulation. By default one is derived from the data.
        num_replications: How many series to simulate, wherever the values lie; 0 for the chi-squared law.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Example:
        >>> import jaxfilter as jf
        >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
        >>> print(round(jf.wald_test(fit, lambda m: m.level_scale / m.noise_scale - 0.5).p_value, 1))
        0.2
    """
    require_fit(fit, "wald_test")
    _require_settings(key, num_replications)
    if fit.std_error_kind == NO_ERRORS:
        raise ValueError("The fit has no standard errors. Use likelihood_ratio_test.")
    if not fit.converged:
        _warn("The fit did not converge, so the test is unreliable.")
    if callable(null):
        if num_replications:
            raise ValueError("To simulate under the null, give it as the values of parameters.")
        line = Linearised(fit, null)
        statistic, degrees = _distance(line.value, line.covariance())
        values, ends = {}, []
    else:
        values = null_values(fit, null)
        ends = [label for label, value in values.items() if at_an_end(fit.model, label, value)]
        statistic, degrees = _wald(fit, values, ends)
    if not math.isfinite(statistic):
        raise ValueError(
            "The restriction involves an estimate with no standard error, as on a boundary or along a flat "
            "direction. Use likelihood_ratio_test or profile."
        )
    if ends and num_replications == 0:
        raise ValueError(
            f"At an end of the range of {ends[0]}, the law of Wald's statistic depends on whether that is a "
            "scale or a variance, so it must be simulated. Leave out num_replications."
        )
    if not (ends or num_replications):
        return _asymptotic(statistic, degrees, True)

    def distances(count: int) -> Callable[[np.ndarray], np.ndarray]:
        problem, space = sample.problem(fit.model, fit.fixed)
        refits = Refits(problem, space, sample, count)
        return lambda y: np.array(
            [
                _wald(end.fit, values, ends)[0] if end.fit and end.converged else np.nan
                for end in refits.outcomes(y, fit.std_error_kind)
            ]
        )

    sample = fit._data("Simulating the law of this test")
    pair = Nested(fit, restricted(fit, values), degrees, regular=not ends)
    return _simulated(statistic, pair, distances, key, num_replications, progress)


def _require_settings(key: Any, num_replications: int | None) -> None:
    if num_replications is not None:
        require_count("num_replications", num_replications, 0)
    if key is not None:
        as_key(key, "A test")


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=3)


def _wald(fit: Fit, values: dict[str, float], ends: list[str]) -> tuple[float, int]:
    """The statistic and the number of restrictions. An estimate on the null's own boundary adds nothing."""
    labels, covariance = joint_covariance(fit)
    estimates = {label: numbers[0] for label, numbers in fit._elements(0.5)}
    met = [label for label in ends if label in fit.on_boundary]
    if set(values).difference(met) & {*fit.on_boundary, *fit.unidentified}:
        return math.nan, len(values)
    places = [labels.index(label) for label in values if label not in met]
    gaps = np.array([estimates[labels[place]] - values[labels[place]] for place in places])
    statistic, degrees = _distance(gaps, covariance[np.ix_(places, places)])
    far = any(not at_an_end(fit.model, label, values[label], estimates[label]) for label in met)
    return math.nan if far else statistic, degrees + len(met)


def _distance(gaps: Float[np.ndarray, " p"], covariance: Float[np.ndarray, "p p"]) -> tuple[float, int]:
    """The squared length of the gaps, and how many are independent. Repeats of a restriction count once."""
    if not (np.isfinite(covariance).all() and np.isfinite(gaps).all()):
        return math.nan, len(gaps)
    errors = np.sqrt(np.diag(covariance))
    if not errors.all():
        raise ValueError("A restriction does not depend on any free parameter, so it cannot be tested.")
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    kept, parts = values > 1e-10, (gaps / errors) @ vectors
    if np.any(np.abs(parts[~kept]) > 1e-3):
        raise ValueError(
            "The restrictions contradict each other, or outnumber the parameters they depend on."
        )
    return float(np.sum(parts[kept] ** 2 / values[kept])), int(kept.sum())


def _asymptotic(statistic: float, degrees: int, regular: bool) -> HypothesisTest:
    from scipy.special import chdtrc

    if degrees < 1:
        raise ValueError("The two models have as many parameters, so neither nests the other.")
    tail = float(chdtrc(degrees, statistic))
    if regular:
        return HypothesisTest(statistic, tail, degrees, "chi-squared")
    fewer = float(chdtrc(degrees - 1, statistic)) if degrees > 1 else 0.0
    return HypothesisTest(
        statistic, (tail + fewer) / 2 if statistic > _TIE else 1.0, degrees, "chi-squared mixture"
    )


def _simulated(
    statistic: float,
    pair: Nested,
    prepare: Callable[[int], Callable[[np.ndarray], np.ndarray]],
    key: Any,
    count: int | None,
    progress: bool | None,
) -> HypothesisTest:
    """The test by the statistics of series from the null. `prepare(count)` gives the function for them."""
    if statistic <= _TIE:
        return HypothesisTest(statistic, 1.0, pair.degrees, "simulated")
    problem, stops = pair.null.problem()[0], count is None
    count = count or (_MOST_IF_QUICK if problem.method._light else _MOST)
    key = np.frombuffer(bytes.fromhex(pair.full._digest), "<u4").astype(np.uint32) if key is None else key
    anywhere = not pair.full.coefficients
    replicas, measure, found = (
        Replicas(problem, pair.null.sample, key, count, anywhere),
        prepare(count),
        np.zeros(0),
    )
    with progress_bar("Simulating the null", count, progress) as advance:
        for numbers in blocks(count, problem, 64 if stops else 256):
            found = np.append(found, measure(replicas(numbers)))
            advance(len(numbers))
            if stops and np.sum(found >= statistic - _TIE) >= _ENOUGH:
                break
    if failed := int(np.isnan(found).sum()):
        warnings.warn(failures_note(failed, len(found)), FitWarning, stacklevel=3)
    reached = np.flatnonzero(found[~np.isnan(found)] >= statistic - _TIE)
    used, p_value = len(found) - failed, (len(reached) + 1) / (len(found) - failed + 1)
    if stops and len(reached) >= _ENOUGH:
        used = int(reached[_ENOUGH - 1]) + 1
        p_value = _ENOUGH / used
    return HypothesisTest(statistic, p_value, pair.degrees, "simulated", used)
