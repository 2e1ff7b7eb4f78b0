"""Sees pandas, polars, Arrow and xarray objects alike. None but pandas is imported here."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.support.dates.times import is_dated

if TYPE_CHECKING:
    import pandas as pd

Names = tuple[Hashable, ...]
_TIME_AXES = ("time", "date", "t", "year")


def is_pandas(values: Any) -> bool:
    return hasattr(values, "to_numpy") and hasattr(values, "isna") and hasattr(values, "index")


def _is_xarray(values: Any) -> bool:
    return hasattr(values, "coords") and hasattr(values, "dims")


def as_pandas(values: Any) -> Any:
    """A series or a table of another library as one of pandas, with its dates as the index.

    Anything else comes back as it is, but for an xarray of more axes, which gets time as its first.
    """
    if _is_xarray(values):
        return _from_xarray(values)
    if not hasattr(values, "to_pandas"):
        if hasattr(values, "collect_schema"):
            raise TypeError("A lazy frame holds no values yet. Pass its .collect().")
        return values
    import pandas as pd

    table = values.to_pandas()
    if table.ndim == 1 and len(table) and np.ndim(table.iloc[0]):  # A column of vectors is just an array.
        return values
    if table.ndim == 2 and table.shape[1] > 1 and isinstance(table.index, pd.RangeIndex):
        # Such a frame has no index, so its dates are a column.
        dated = [
            name
            for name, cells in table.items()
            if cells.dtype.kind not in "iufbm" and is_dated(pd.Index(cells))
        ]
        if len(dated) == 1:
            return table.set_index(dated[0])
    return table


def _from_xarray(values: Any) -> Any:
    if not values.dims:
        return values
    if hasattr(values, "data_vars"):
        values = values.to_dataarray("variable").transpose(..., "variable")
    along = {name: at.dims[0] for name, at in values.coords.items() if at.ndim == 1}
    # Numbered months along a later axis are more likely the names of dummies than the times.
    dated = [
        name
        for name, axis in along.items()
        if is_dated(values[name].to_index())
        and (axis == values.dims[0] or name in _TIME_AXES or values[name].dtype.kind not in "iuf")
    ]
    time = next((axis for axis in values.dims if axis in _TIME_AXES), values.dims[0])
    if dated:
        time = min(dated, key=lambda name: (values.dims.index(along[name]), name not in values.dims))
        values = values if time in values.dims else values.swap_dims({along[time]: time})
    values = values.transpose(time, ...)
    if values.ndim > 2:
        return values
    table = values.to_pandas()
    return table if time in values.coords else table.rename_axis(index=None)


def axes(values: Any) -> tuple["pd.Index | None", Names]:
    """The labels of the rows, if there are any, and the names of the columns or of a lone series."""
    table = as_pandas(values)
    if _is_xarray(table):
        return table.indexes.get(table.dims[0]) if table.dims else None, ()
    if not is_pandas(table):
        return None, ()
    import pandas as pd

    numbered_here = table is not values and table.index.identical(pd.RangeIndex(len(table)))
    names = tuple(table.columns) if table.ndim == 2 else () if table.name in (None, "") else (table.name,)
    return None if numbered_here else table.index, names


def column_names(values: Any) -> Names:
    """The names of a table's columns. The name of a lone series is too often an accident to count."""
    table = as_pandas(values)
    return tuple(table.columns) if is_pandas(table) and table.ndim == 2 else ()


def as_one_row(values: Any) -> Any:
    """One time's labelled values as a pandas object with one row; None if they have no labels.

    They may be a slice of length one, or a row taken out of a table, which keeps its date as its name.
    """
    if _is_xarray(values):
        dates = [name for name, at in values.coords.items() if not at.ndim and is_dated(_listed(at))]
        values = values.expand_dims(dates[0]) if dates else values
    table = as_pandas(values)
    if not is_pandas(table):
        return None
    if len(table) == 1 and (table.ndim == 2 or is_dated(table.index)):
        return table
    if table.ndim == 2 or (len(table) == 1 and table.index.dtype.kind in "iu"):
        return None
    return table.to_frame().T


def _listed(label: Any) -> "pd.Index":
    import pandas as pd

    if _is_xarray(label):
        return pd.Index(np.atleast_1d(label.values), name=label.name)
    return pd.Index([label])
