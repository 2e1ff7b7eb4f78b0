"""A fit that takes new rows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxfilter.core.appending import joined_data
from jaxfilter.engine.driver import likelihood
from jaxfilter.engine.status import FilterError
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.mle.coefficients import coefficient_fields
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.inference.mle.reporting import STD_ERROR_KINDS
from jaxfilter.inference.mle.sample import scored_fields
from jaxfilter.inference.selection import prepare


def extended(fit: Callable[..., Fit], old: Fit, y: Any, inputs: PyTree, refit: bool) -> Fit:
    """What `Fit.extend` returns. `fit` is the function that made `old`."""
    sample = old._data("Taking new rows")
    y, inputs = joined_data(old.model, sample.y, sample.inputs, y, inputs)
    sample = sample._replace(y=y, inputs=inputs)
    if refit:
        kind = old.std_error_kind if old.std_error_kind in STD_ERROR_KINDS else STD_ERROR_KINDS[0]
        return fit(old.model, **sample.arguments(), fixed=old.fixed, std_errors=kind)
    problem = prepare(old.model, y, sample.method, sample.key, inputs, totals=True)
    found = mended(lambda problem: problem.solved(likelihood), problem, Choice(sample.method, sample.key))
    if not found.status.ok:
        raise FilterError(found.status.message)
    found.warn()
    increments = np.asarray(found.result, np.float64)[: len(y)]
    count = old._estimated_on or len(old._data().y)
    note = (
        f"The parameters and their standard errors come from the first {count} rows. The log-likelihood is "
        "that of all rows at those values, and so is no maximum. To estimate again, extend with refit=True."
    )
    return dataclasses.replace(
        old,
        method=found.problem.method._reported,
        log_likelihood=float(increments.sum()),
        log_likelihood_error=None,
        notes=old.notes if old._estimated_on else (*old.notes, note),
        _estimated_on=count,
        _increments=increments,
        _sample=sample,
        **scored_fields(found.problem, increments),
        **coefficient_fields(found.problem),
    )
