"""The dates and column names of pandas data, kept beside results and put back on their tables."""

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

if TYPE_CHECKING:
    import pandas as pd


class Labels:
    """Row and column labels. They are hashable, so a result can hold them as a static field."""

    def __init__(
        self, rows: "pd.Index | None" = None, columns: tuple[Hashable, ...] = (), unlabelled: int = 0
    ) -> None:
        """`unlabelled` counts the times that have passed since the last of `rows`."""
        self.rows, self.columns, self.unlabelled = rows, columns, unlabelled

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or (self.columns, self.unlabelled) != (
            other.columns,
            other.unlabelled,
        ):
            return False
        if self.rows is None or other.rows is None:
            return self.rows is other.rows
        return bool(self.rows.identical(other.rows))

    def __hash__(self) -> int:
        return hash((None if self.rows is None else len(self.rows), self.columns))

    def __repr__(self) -> str:
        span = "positions" if self.rows is None else f"{self.rows[0]} to {self.rows[-1]}"
        return f"Labels({span}, columns={self.columns})"

    def index(self, length: int) -> "pd.Index":
        """The label of each of `length` times: the data's own, or positions from zero."""
        import pandas as pd

        return pd.RangeIndex(length, name="time") if self.rows is None else self.rows

    def future(self, length: int, horizon: int) -> "pd.Index":
        """The `horizon` labels after those of `length` times; positions if the labels have no rhythm."""
        import pandas as pd

        steps = range(self.unlabelled + 1, self.unlabelled + horizon + 1)
        found = None if self.rows is None else _following(self.rows, steps)
        return pd.RangeIndex(length, length + horizon, name="time") if found is None else found


def as_dates(rows: "pd.Index") -> "pd.DatetimeIndex | None":
    """Labels that are dates of any type, or ISO text as `pandas.read_csv` leaves it; None for others."""
    import pandas as pd

    if isinstance(rows, pd.DatetimeIndex):
        return rows
    try:
        if rows.dtype.kind == "M" or rows.inferred_type in ("date", "datetime"):
            return pd.DatetimeIndex(rows.astype(object))
        if len(rows) and isinstance(rows[0], str) and re.fullmatch(r"\d{4}-\d\d(-\d\d.*)?", rows[0]):
            return pd.to_datetime(rows, format="ISO8601")
    except (TypeError, ValueError):  # mixed zones, or other text further down
        pass
    return None


def _following(rows: "pd.Index", steps: range) -> "pd.Index | None":
    """The labels so many steps after the last; None if there is no rhythm."""
    import pandas as pd

    if isinstance(rows, pd.PeriodIndex):
        return pd.period_range(rows[-1] + steps[0], periods=len(steps), name=rows.name)
    if (dates := as_dates(rows)) is not None and (step := _date_step(dates)) is not None:
        return pd.DatetimeIndex([dates[-1] + step * h for h in steps], name=rows.name)
    if rows.dtype.kind in "iufm" and not rows.hasnans and (len(rows) > 1 or rows.dtype.kind != "m"):
        gaps = np.diff(rows.to_numpy())
        step = np.sort(gaps)[(len(gaps) - 1) // 2] if len(gaps) else 1
        if step > 0 * step:
            return pd.Index(rows[-1] + step * np.array(steps), name=rows.name)
    return None


def _date_step(dates: "pd.DatetimeIndex") -> Any:
    """The usual distance between dates, as an offset. Trading days continue as weekdays."""
    import pandas as pd

    if dates.freq is not None:
        return dates.freq
    if len(dates) < 2 or dates.hasnans:
        return None
    local = dates.tz_localize(None)
    gap = (local[1:] - local[:-1]).sort_values()[(len(dates) - 2) // 2]
    months = round(gap / pd.Timedelta(days=30.44))
    if gap >= pd.Timedelta(days=28) and (dates.is_month_end.all() or dates.day.nunique() == 1):
        return pd.offsets.MonthEnd(months) if dates.is_month_end.all() else pd.DateOffset(months=months)
    if gap >= pd.Timedelta(days=28) and (dates.days_in_month - dates.day < 4).all():
        return pd.offsets.BusinessMonthEnd(months)
    if gap >= pd.Timedelta(days=28) and (dates.day < 5).all():
        return pd.offsets.BusinessMonthBegin(months)
    if gap == pd.Timedelta(days=1) and (dates.day_of_week < 5).all() and (local[-1] - local[0]).days > 4:
        return pd.offsets.BusinessDay()
    if gap <= pd.Timedelta(0):
        return None
    return pd.DateOffset(days=gap.days) if gap == pd.Timedelta(days=gap.days) else gap


def labels_of(y: Any) -> Labels:
    """The labels of a pandas series or frame; none for anything else."""
    if not (hasattr(y, "to_numpy") and hasattr(y, "isna") and hasattr(y, "index")):
        return Labels()
    if y.ndim == 2:
        return Labels(y.index, tuple(y.columns))
    return Labels(y.index, () if y.name is None else (y.name,))


def require_time_order(values: Any, name: str = "y") -> None:
    """Raise if the dates of a pandas object ever go backwards."""
    if (rows := labels_of(values).rows) is None:
        return
    dates = rows if rows.inferred_type == "period" else as_dates(rows)
    if dates is not None and not dates.dropna().is_monotonic_increasing:
        raise ValueError(
            f"The dates of {name} are out of order. Put the oldest first, as with .sort_index()."
        )


def frame(
    index: "pd.Index", columns: Mapping[str, ArrayLike], components: tuple[Hashable, ...] = ()
) -> "pd.DataFrame":
    """A table with a row for each label. A vector spreads over `name[0]`, ..., or `name[component]`."""
    import pandas as pd

    spread = {}
    for name, column in columns.items():
        values = np.asarray(column)
        if values.ndim > 2 or len(values) != len(index):
            raise ValueError("A batch of results has no table. Take one member out of it with jax.tree.map.")
        if values.ndim == 1:
            spread[name] = values
            continue
        named = len(set(components)) == len(components) == values.shape[1]
        for position, part in enumerate(components if named else range(values.shape[1])):
            spread[f"{name}[{part}]"] = values[:, position]
    return pd.DataFrame(spread, index=index)
