"""Brings the series of a panel, and their inputs, to one length."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfilter.core.arguments import as_data, to_numpy
from jaxfilter.core.coefficients import named_by, with_coefficients
from jaxfilter.core.columns import by_column
from jaxfilter.numerics.padding import pad
from jaxfilter.support.labels import as_pandas, in_like_order, labels_of, require_time_order


class Series(NamedTuple):
    """One checked series."""

    y: Float[np.ndarray, "time ..."]
    inputs: PyTree

    def padded(self, length: int) -> "Series":
        """The series with missing values at its end, which add nothing to the likelihood."""
        longer = pad(self, length)
        longer.y[len(self.y) :] = np.nan
        return longer


def _by_name(given: Any, role: str) -> dict[Hashable, Any]:
    if isinstance(given, Mapping):  # An xarray Dataset is one too.
        return dict(given)
    if isinstance(given, list | tuple):
        return dict(enumerate(given))
    if hasattr(given := as_pandas(given), "columns"):
        require_time_order(given, role)
        if not given.columns.is_unique:
            raise ValueError(f"Two columns of {role} have the same name. Give each series its own.")
        return {name: given[name] for name in given.columns}
    if np.ndim(given) != 2:
        raise TypeError(
            f"{role} must be a list or a mapping of series, or a table with a column for each series."
        )
    return dict(enumerate(to_numpy(given, role).T))


def named_for_panel(model: Any, inputs: Any, priors: Any) -> Any:
    """The model with coefficients named by the first series' inputs. Those with priors are parameters."""
    if inputs is not None:
        model = named_by(model, next(iter(_by_name(inputs, "inputs").values()), None))
    return with_coefficients(model, priors if isinstance(priors, Mapping) else ())


def panel_series(
    y: Any, inputs: Any, model: Any = None
) -> tuple[dict[Hashable, Any], dict[Hashable, Any], dict[Hashable, str]]:
    """Each `Series` by name, or None if it is unusable; their times; and what is wrong with the unusable."""
    given = _by_name(y, "y")
    own = dict.fromkeys(given) if inputs is None else _by_name(inputs, "inputs")
    if not given or own.keys() != given.keys():
        raise ValueError("y must hold at least one series, and inputs, if given, an entry for each of them.")
    own = {name: by_column(model, rows) for name, rows in own.items()}
    usable, times, unusable = {}, {}, {}
    # One model serves them all, so every table takes the order of columns that the first has.
    labels = labels_of(*next((given[name], own[name]) for name in given))
    for name, values in given.items():
        try:
            series, rows = as_data(*in_like_order(values, own[name], labels))
            usable[name] = Series(np.asarray(series), rows)
            times[name] = labels_of(values, own[name]).times
        except ValueError as error:
            unusable[name] = str(error)
        except TypeError as error:
            raise TypeError(f"Series {name!r}: {error}") from None
    shapes = {name: jax.tree.map(lambda rows: str(rows.shape[1:]), series) for name, series in usable.items()}
    first = next(iter(shapes), None)
    for name, shape in shapes.items():
        if shape != shapes[first]:
            raise ValueError(
                f"The rows of series {name!r} or its inputs differ in shape from those of {first!r}."
            )
    return dict.fromkeys(given) | usable, times, unusable
