"""A study's tables: a row for each replication, or averages with their Monte Carlo errors."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.studies.measures import spread
from jaxfilter.studies.records import MEASURES, Block, values_of

if TYPE_CHECKING:
    import pandas as pd

_KEYS = ["cell", "estimator", "quantity"]


def cell_columns(cells: Mapping[str, np.ndarray], taken: Collection[str]) -> dict[str, np.ndarray]:
    """A column for each element of the grid's parameters. A name that is `taken` gets the prefix `grid_`."""
    return {f"grid_{label}" if label in taken else label: column for label, column in spread(cells).items()}


def replication_table(blocks: Sequence[Block], num_replications: int) -> "pd.DataFrame":
    """A row for each cell, estimator, quantity and replication, in that order whatever the blocks' order."""
    import pandas as pd

    parts = []
    for estimator in sorted({block.estimator for block in blocks}):
        own = [block for block in blocks if block.estimator == estimator]
        widest = sorted(own, key=lambda block: -len(block.quantities))
        quantities = list(dict.fromkeys(str(name) for block in widest for name in block.quantities))
        quantities = quantities or ["statistic"]
        fields = ("cell", "replication", "failure", "doubted")
        runs = pd.DataFrame({name: np.concatenate([getattr(b, name) for b in own]) for name in fields})
        runs = runs.assign(estimator=estimator, method=own[0].label)
        kept = (runs["replication"] < num_replications) & ~runs.duplicated(["cell", "replication"])
        for place, quantity in enumerate(quantities):
            values = np.concatenate([values_of(block, quantity) for block in own])
            part = runs.assign(quantity=quantity, place=place, **dict(zip(MEASURES, values.T, strict=True)))
            parts.append(part[kept])
    table = pd.concat(parts).sort_values(["cell", "estimator", "place", "replication"], ignore_index=True)
    undefined = (table["failure"] == "") & ~np.isfinite(table["estimate"])
    table.loc[undefined, "failure"] = "The value is not finite."
    return table.assign(failed=table["failure"] != "")


def with_verdicts(table: "pd.DataFrame", tests: Sequence[Collection[str]], level: float) -> "pd.DataFrame":
    """The table with the columns `rejected` and `null_holds`, for the rows of each estimator's `tests`."""
    is_test = np.zeros(len(table), bool)
    for number, names in enumerate(tests):
        is_test |= (table["estimator"] == number) & table["quantity"].isin(list(names))
    # 1 - 0.95 is a little more than 0.05, and 1 - 0.9 a little less than 0.1.
    rejected = (table["estimate"] <= round(1 - level, 12)).astype(float).where(is_test & ~table["failed"])
    table = table.assign(rejected=rejected, null_holds=table["truth"].where(is_test))
    table.loc[is_test, ["truth", "squared_error"]] = np.nan
    return table


def summary_table(table: "pd.DataFrame") -> "pd.DataFrame":
    """Averages over the replications that did not fail."""
    import pandas as pd

    usable = table[list(MEASURES)].mask(table["failed"], axis=0)
    usable["error"] = usable["estimate"] - usable["truth"]
    usable["std_error"] = usable["std_error"].where(np.isfinite(usable["std_error"]))
    keys = [table[name] for name in _KEYS]
    groups, everything = usable.groupby(keys, sort=False), table.groupby(keys, sort=False)
    means, errors = groups.mean(), groups.sem()
    rmse = np.sqrt(means["squared_error"])
    columns = {
        "method": everything["method"].first(),
        "truth": everything["truth"].mean(),
        "mean": means["estimate"],
        "mean_error": errors["estimate"],
        "bias": means["error"],
        "bias_error": errors["error"],
        "rmse": rmse,
        "rmse_error": (errors["squared_error"] / (2 * rmse)).mask(rmse == 0, 0.0),
        "coverage": means["covered"],
        "coverage_error": errors["covered"],
        **_rejections(everything),
        "std_dev": groups["estimate"].std(),
        "std_error": means["std_error"],
        "replications": everything.size(),
        "failures": everything["failed"].sum(),
        "doubts": everything["doubted"].sum(),
    }
    return pd.DataFrame(columns).reset_index()


def _rejections(groups: Any) -> dict[str, Any]:
    if "rejected" not in groups.obj:
        return {}
    return {
        "rejection": groups["rejected"].mean(),
        "rejection_error": groups["rejected"].sem(),
        "null_holds": groups["null_holds"].first(),
    }


def labelled(
    table: "pd.DataFrame", cells: Sequence[Mapping[str, Any]], raw: bool, length: int | None
) -> "pd.DataFrame":
    """The table as users get it, with the grid's values in front, and before those any `length`."""
    import pandas as pd

    verdicts = [name for name in ("rejected", "null_holds") if name in table]
    rest = ["replication", *MEASURES, *verdicts, "failed", "doubted", "failure"] if raw else table.columns[4:]
    body = table[["method", "quantity", *rest]]
    values = {name: np.array([cell[name] for cell in cells])[table["cell"]] for name in cells[0]}
    front: dict[str, Any] = {} if length is None else {"length": length}
    front |= cell_columns(values, [*front, *body.columns])
    return pd.concat([pd.DataFrame(front, table.index), body], axis=1)
