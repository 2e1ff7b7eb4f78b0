"""Fits side by side."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfilter.core.arguments import as_series
from jaxfilter.inference.mle.fit_result import NO_ERRORS, Fit, digits_for
from jaxfilter.inference.mle.sample import flat_states, observed_times
from jaxfilter.support.tables import Table

_BLANK = ("", "", math.nan, math.nan)
# Of a trained fit with more numbers than this, such as a network, the arrays are left out.
_MOST_TRAINED = 30


def score_alike(fits: Sequence[Fit]) -> bool:
    """Whether all of the likelihoods are densities of the same observations."""
    return len({fit._digest for fit in fits}) == 1 and bool(fits[0]._digest)


def compare_fits(fits: Mapping[Any, Fit] | Sequence[Fit], *, names: Mapping[str, str] | None = None) -> Table:
    """A table with a column for each fit: the estimates with their standard errors, and the criteria.

    If fits of one series are conditional on different observations, as under different flat priors, the
    log-likelihoods and the criteria are those of the observations that all of them score. Where that cannot
    be done, as for different data, a note says that they do not compare.

    The criteria are those of Akaike (1974) and Schwarz (1978).

    Args:
        fits: The fits, in a list or by the headings of their columns.
        names: Other names for rows, by label. Labels of different fits that get the same name share a row.

    Example:
        >>> import jaxfilter as jf
        >>> y = jf.data.nile()
        >>> fits = {"all": jf.fit(jf.models.LocalLevel, y), "early": jf.fit(jf.models.LocalLevel, y[:60])}
        >>> table = jf.compare_fits(fits, names={"noise_scale": "Irregular", "level_scale": "Level"})
        >>> print(table.to_csv().splitlines()[0])
        ,all,early
    """
    if not isinstance(fits, Mapping | list | tuple):
        raise TypeError(f"fits must be a list of fits, or a mapping from headings to them, not {fits!r}.")
    columns = dict(fits) if isinstance(fits, Mapping) else {f"({i})": fit for i, fit in enumerate(fits, 1)}
    if not columns or not all(isinstance(fit, Fit) for fit in columns.values()):
        raise TypeError("fits must hold at least one result of jf.fit, and nothing else.")
    cells = [_cells(fit, names or {}) for fit in columns.values()]
    labels = {label for fit in columns.values() for label, _ in fit._elements(0.5)}
    if unknown := [label for label in names or () if label not in labels]:
        raise ValueError(f"No fit has the row {unknown[0]!r}. They have: {', '.join(sorted(labels))}.")
    rows: list[list[str]] = [["", *map(str, columns)]]
    data: list[list[Any]] = [*rows]
    for name in dict.fromkeys(name for own in cells for name in own):
        estimates, errors, values, deviations = zip(*(own.get(name, _BLANK) for own in cells), strict=True)
        rows += [[name, *estimates], *[["", *errors]] * any(errors)]
        data += [[name, *values], [f"{name} (std. error)", *deviations]]
    criteria, notes = _criteria(list(columns.values()))
    rows += [
        [name, *(f"{x:.2f}" if isinstance(x, float) else str(x) for x in row)] for name, *row in criteria
    ]
    kinds = dict.fromkeys(fit.std_error_kind for fit in columns.values() if fit.std_error_kind != NO_ERRORS)
    notes = [f"Standard errors ({', '.join(kinds)}) are in parentheses."] * bool(kinds) + notes
    for heading, fit in columns.items():
        notes += [f"The fit {heading} did not converge."] * (not fit.converged)
        notes += [f"The fit {heading} has a penalty or priors, which the criteria ignore."] * bool(
            fit.penalty
        )
        notes += [f"The fit {heading} was estimated on its first {fit._estimated_on} rows."] * bool(
            fit._estimated_on
        )
    return Table("", rows, notes, len(criteria), data + criteria)


def _cells(fit: Fit, names: Mapping[str, str]) -> dict[str, tuple[str, str, float, float]]:
    """The estimate and its error as they are shown, and as numbers, by the name of the row."""
    found, trained = {}, fit.std_error_kind == NO_ERRORS
    for label, (value, error, *_) in fit._elements(0.5):
        if trained and len(fit.labels) > _MOST_TRAINED and label.endswith("]"):
            continue
        if (name := str(names.get(label, label))) in found:
            raise ValueError(f"Two estimates of one fit are named {name!r}.")
        below = fit._remark(label) or format(error, ".3g") * (not math.isnan(error))
        found[name] = format(value, digits_for(value, error)), below and f"({below})", value, error
    return found


def _criteria(fits: list[Fit]) -> tuple[list[list[Any]], list[str]]:
    values, counts, notes = [fit.log_likelihood for fit in fits], [fit.num_observations for fit in fits], []
    if len(fits) > 1 and not score_alike(fits):
        if (common := _common_times(fits)) is None:
            notes = ["The fits do not score the same observations, so their likelihoods do not compare."]
        else:
            values = [float(np.sum(fit._increments, where=common)) for fit in fits]  # type: ignore[arg-type]
            counts = [int(common.sum())] * len(fits)
            notes = [
                f"Likelihoods and criteria are those of the {counts[0]} observations that all fits score."
            ]
    sizes = [fit.num_parameters for fit in fits]
    each = list(zip(values, sizes, counts, strict=True))
    return [
        ["Log-likelihood", *map(float, values)],
        ["AIC", *(float(2 * size - 2 * value) for value, size, _ in each)],
        ["BIC", *(float(size * math.log(max(count, 1)) - 2 * value) for value, size, count in each)],
        ["Parameters", *sizes],
        ["Observations", *counts],
    ], notes


def _common_times(fits: list[Fit]) -> np.ndarray | None:
    """The times that all fits score in full, if they are fits of the same series and there are any."""
    samples = [fit._sample for fit in fits if fit._sample and fit._increments is not None]
    if len(samples) < len(fits):
        return None
    first, *others = (np.reshape(as_series(sample.y), (len(sample.y), -1)) for sample in samples)
    if not all(np.array_equal(first, y, equal_nan=True) for y in others):
        return None
    common = observed_times(first)
    for fit in fits:
        common[list(fit._unscored)] = False
        if first.shape[1] > 1:  # Each flat state may have taken a part of one of the first vectors.
            common &= np.cumsum(observed_times(first)) > flat_states(fit.model).sum()
    return common if common.any() else None
