"""The dates and names of the data, kept beside results and put back on their tables."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.support.dates.rhythm import following
from jaxfilter.support.labels.containers import Names

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """Row and column labels. They are hashable, so a result can hold them as a static field."""

    rows: "pd.Index | None" = None
    columns: Names = ()
    unlabelled: int = 0
    """The number of times that have passed since the last of `rows`."""
    input_columns: tuple[tuple[str, Names], ...] = ()
    """The names in each table among the inputs, by its place in their pytree."""
    input_rows: "pd.Index | None" = None
    """The dates of the inputs, if the observations have none."""
    ahead: "pd.Index | None" = None
    """The dates of a forecast, where its inputs know them better than the calendar does."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels):
            return False
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(
            type(a) is type(b) and (a.identical(b) if hasattr(a, "identical") else a == b) for a, b in pairs
        )

    def __hash__(self) -> int:
        return hash((None if self.rows is None else len(self.rows), self.columns))

    def __repr__(self) -> str:
        span = "positions" if self.rows is None else f"{self.rows[0]} to {self.rows[-1]}"
        return f"Labels({span}, columns={self.columns})"

    @property
    def times(self) -> "pd.Index | None":
        """The labels that other dates must agree with."""
        return self.rows if self.input_rows is None else self.input_rows

    def index(self, length: int) -> "pd.Index":
        """The label of each of `length` times: the data's own, or positions from zero."""
        import pandas as pd

        return pd.RangeIndex(length, name="time") if self.rows is None else self.rows

    def future(self, length: int, horizon: int) -> "pd.Index":
        """The `horizon` labels after those of `length` times; positions if the labels keep no calendar."""
        import pandas as pd

        if self.ahead is not None:
            return self.ahead
        found = None if self.rows is None else self._next(self.rows, horizon)
        return pd.RangeIndex(length, length + horizon, name="time") if found is None else found

    def following(self, horizon: int) -> "pd.Index | None":
        """The `horizon` times after the data's; None if they keep no calendar."""
        return None if self.times is None else self._next(self.times, horizon)

    def _next(self, rows: "pd.Index", horizon: int) -> "pd.Index | None":
        return following(rows, range(self.unlabelled + 1, self.unlabelled + horizon + 1))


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
