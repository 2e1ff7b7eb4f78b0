"""Checks the future observations that a forecast is to be conditional on."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.arguments import require_possible, to_numpy
from jaxfilter.core.structure import has_point_errors
from jaxfilter.forecasting.outlook import Outlook
from jaxfilter.forecasting.view import users_model
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.dates.agreement import show
from jaxfilter.support.dates.times import is_dated
from jaxfilter.support.labels import Labels, as_pandas, is_pandas, outcomes
from jaxfilter.support.labels.arrivals import appended
from jaxfilter.tracing import is_traced


def as_conditions(y: Any, outlook: Outlook, labels: Labels, length: int) -> Float[Array, "..."]:
    """`y` with a row for each future time, and any axes that `vmap` put before those."""
    law, horizon = outlook.structure.observation, outlook.horizon
    if has_point_errors(outlook.structure):
        raise ValueError(
            "Errors on a grid of masses have no density to condition on. Use jf.errors.UnknownMixture."
        )
    if is_pandas(table := as_pandas(y)):
        y = _completed(table, labels.future(length, horizon), labels)
    values: Any = as_float(y) if is_traced(y) else to_numpy(y, "y")
    wanted = (*outlook.usable.shape, horizon, *law.shape)
    if law.shape in ((), (1,)) and values.shape in ((horizon,), (horizon, 1)):
        values = values.reshape(horizon, *law.shape)
    if values.shape not in (wanted, wanted[outlook.usable.ndim :]):
        raise ValueError(
            f"given needs a row for each future time, with NaN for what is not known: the shape {wanted}, "
            f"not {values.shape}."
        )
    # The rest of a row follows from its known part only if the errors are independent or normal.
    whole_rows = not (law.gaussian or (law._independent and law.allows_partial)) and law.shape > (1,)
    if not is_traced(values):
        if np.isinf(values).any():
            raise ValueError("y is infinite. Use NaN for a value that is not known.")
        if whole_rows and (np.isnan(values).any(axis=-1) & ~np.isnan(values).all(axis=-1)).any():
            raise ValueError(
                f"The components of {law.name} depend on each other, so give all of a row or none."
            )
        if not outlook.usable.ndim:
            require_possible(users_model(outlook.model), values, outlook.inputs)
    elif whole_rows:
        raise TypeError(f"With errors from {law.name}, the given values cannot be traced.")
    return jnp.broadcast_to(as_float(values), wanted)


def _completed(table: Any, times: Any, labels: Labels) -> Any:
    """A table of some of the forecast's dates and columns, with NaN for the others."""
    columns = list(labels.columns)
    if len(columns) > 1:
        table = table.to_frame() if table.ndim == 1 and table.name in columns else table
        if table.ndim == 2 and set(table.columns) < set(columns):
            table = table.reindex(columns=columns)
    if len(table) >= len(times) or not (is_dated(times) or is_dated(table.index) or labels.rows is not None):
        return outcomes(table, labels)
    both = appended(times, table.index)
    own = table.index if both is None else both[len(times) :]
    if own.has_duplicates or not own.isin(times).all():
        raise ValueError(
            f"The rows of y must be different times of the forecast, from {show(times[0])} to "
            f"{show(times[-1])}, but are {', '.join(map(show, table.index[:5]))}."
        )
    return outcomes(table.set_axis(own).reindex(times), labels)
