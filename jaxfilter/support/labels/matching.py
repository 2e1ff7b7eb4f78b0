"""Holds each argument of a verb to the labels of the data. Rows are checked, and columns are put in order."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from jaxfilter.support.dates.agreement import require_forwards, require_same_times, require_sequel
from jaxfilter.support.dates.times import as_dates, is_dated
from jaxfilter.support.labels.containers import Names, as_pandas, axes, column_names
from jaxfilter.support.labels.gaps import Gaps
from jaxfilter.support.labels.tables import Labels


def map_tables(change: Callable[[str, Any], Any], tree: PyTree) -> PyTree:
    """Apply `change(place, leaf)` throughout inputs. A list of plain rows is not worth a walk."""

    def is_rows(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(row, int | float | list) for row in node[:1])

    if isinstance(tree, Gaps):  # The inputs keep the places that they have alone.
        return type(tree)(change(".values", tree.values), map_tables(change, tree.inputs))
    return jax.tree.map_with_path(
        lambda path, leaf: change(jax.tree_util.keystr(path), leaf), tree, is_leaf=is_rows
    )


def by_place(inputs: PyTree) -> dict[str, Any]:
    found: dict[str, Any] = {}
    map_tables(found.setdefault, inputs)
    return found


def labels_of(y: Any, inputs: PyTree = None) -> Labels:
    """The labels of the data, which are empty for plain arrays."""
    (rows, columns), leaves = axes(y), by_place(inputs)
    named = tuple((place, names) for place, leaf in leaves.items() if (names := column_names(leaf)))
    dated = filter(is_dated, (axes(leaf)[0] for leaf in leaves.values()))
    input_rows = next(dated, None) if leaves and not is_dated(rows) else None
    return Labels(rows, columns, input_columns=named, input_rows=input_rows)


def require_time_order(values: Any, name: str = "y") -> None:
    """Raise if time goes backwards down the rows, or runs across the columns."""
    rows, columns = axes(values)
    require_forwards(rows, name)
    named_rows = rows is not None and rows.inferred_type == "string" and not is_dated(rows)
    if named_rows and len(columns) > 1 and is_dated(as_pandas(values).columns):
        raise ValueError(f"The dates of {name} run across its columns, but time comes first. Pass {name}.T.")


def require_dates_of_inputs(inputs: PyTree, labels: Labels, calendar: Any = None) -> None:
    """Raise unless the inputs are for the very times that `labels` describe, at the step of `calendar`."""
    owner = "y" if labels.input_rows is None else "the other inputs"
    for place, leaf in by_place(inputs).items():
        rows = axes(leaf)[0]
        require_same_times(rows, f"inputs{place}", labels.times, owner, calendar)
        if labels.input_rows is not None:
            require_same_times(rows, f"inputs{place}", labels.rows, "y", calendar)


def aligned(inputs: PyTree, labels: Labels) -> PyTree:
    """Inputs that were given once before, with their dates checked and their columns in the same order."""
    require_dates_of_inputs(inputs, labels)
    return inputs_in_order(inputs, "inputs", labels)


def continued(future_inputs: PyTree, labels: Labels, times: Any = None) -> tuple[PyTree, Labels]:
    """Inputs for the times after `labels`, with their columns in order; and the labels of that forecast.

    Those `times` may be settled already, and then need not keep the data's step.
    """
    first, ahead = times, times
    for place, leaf in by_place(future_inputs).items():
        name, rows = f"future_inputs{place}", axes(leaf)[0]
        require_forwards(rows, name)
        if times is None and require_sequel(rows, name, labels.times, labels.unlabelled) and ahead is None:
            ahead = _in_style_of(rows, labels.rows) if labels.input_rows is None else None
        require_same_times(
            rows, name, first, "the other future inputs" if times is None else "the forecast", labels.times
        )
        first = rows if first is None and is_dated(rows) else first
    return inputs_in_order(future_inputs, "future_inputs", labels), dataclasses.replace(labels, ahead=ahead)


def outcomes(y: Any, labels: Labels, *, named: bool = True) -> Any:
    """What came to pass after `labels`, for a forecast to score. If `named`, its columns go by name."""
    rows = axes(y)[0]
    if named and _are_names(rows, labels.columns):  # One outcome, as a row taken out of a table.
        y = as_pandas(y).to_frame().T
        return outcomes(y, labels).iloc[0]
    require_forwards(rows, "y")
    if labels.ahead is not None:
        require_same_times(rows, "y", labels.ahead, "the forecast", labels.times)
    if labels.ahead is None or rows is None or len(rows) != len(labels.ahead):
        require_sequel(rows, "y", labels.times, labels.unlabelled)
    return observations_in_order(y, "y", labels) if named else y


def _are_names(rows: Any, columns: Names) -> bool:
    return (
        rows is not None
        and len(columns) == len(rows) > 1
        and set(rows) == set(columns) != set(range(len(rows)))
    )


def observations_in_order(y: Any, name: str, labels: Labels) -> Any:
    """A table of several series with its columns in the order of the data's."""
    return _in_order(y, name, labels.columns) if len(labels.columns) > 1 else y


def inputs_in_order(inputs: PyTree, name: str, labels: Labels) -> PyTree:
    """Inputs with the columns of each table in the order of the data's."""
    names = dict(labels.input_columns)
    return map_tables(lambda place, leaf: _in_order(leaf, name + place, names.get(place, ())), inputs)


def in_like_order(y: Any, inputs: PyTree, labels: Labels) -> tuple[Any, PyTree]:
    """Other data for the same model. They may have other names, but the same ones take the same order."""
    names = dict(labels.input_columns)

    def ordered(table: Any, wanted: Names) -> Any:
        return _in_order(table, "A table", wanted) if set(column_names(table)) == set(wanted) else table

    return ordered(y, labels.columns), map_tables(
        lambda place, leaf: ordered(leaf, names.get(place, ())), inputs
    )


def _in_order(table: Any, name: str, wanted: Names) -> Any:
    # A stored stream keeps names that are not plain as text.
    given = column_names(table)
    texts, wanted_texts = [str(each) for each in given], [str(each) for each in wanted]
    if not given or not wanted or texts == wanted_texts:
        return table
    if sorted(texts) == sorted(wanted_texts) and len(set(texts)) == len(texts):
        return as_pandas(table).iloc[:, [texts.index(each) for each in wanted_texts]]
    if any(names == tuple(range(len(names))) for names in (given, wanted)):  # These are positions, not names.
        return table
    raise ValueError(
        f"{name} has the columns {list(given)}, not {list(wanted)}. Rename them, or to go by "
        "position pass the values alone, as with .to_numpy()."
    )


def _in_style_of(rows: Any, own: Any) -> Any:
    """Dates with the type, the zone and the name of the data's own; None if that is not possible."""
    dates, own_dates = as_dates(rows), as_dates(own)
    if dates is None or own_dates is None:
        return rows.rename(own.name) if rows.dtype == own.dtype and rows.nlevels == own.nlevels == 1 else None
    if dates.tz is not None and own_dates.tz is not None:
        dates = dates.tz_convert(own_dates.tz)
    return dates.rename(own_dates.name)
