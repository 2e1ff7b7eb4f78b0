"""A study's results, set out for a paper."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.support.tables import Table

if TYPE_CHECKING:
    import pandas as pd

_HEADINGS = {"rmse": "RMSE", "std_dev": "std. dev.", "std_error": "std. error"}
_SHARES = ("coverage", "rejection")
_TROUBLES = ("failures", "doubts")


def study_table(
    table: "pd.DataFrame",
    *,
    measures: str | Sequence[str] | None = None,
    quantities: str | Sequence[str] | None = None,
    title: str = "",
) -> Table:
    """A study's results for print, each with its Monte Carlo error, and rounded to what that error allows.

    The errors are those of Morris, White and Crowther (2019).

    Args:
        table: From `jf.study`; some of its rows; or several such tables, concatenated.
        measures: The columns to show. By default `truth`, `bias`, `rmse`, `coverage` and `rejection`, as far
            as the study has them, and `mean` if some quantity has no true value.
        quantities: The rows to show; by default all but the log-likelihood.
        title: A heading, for text and HTML.

    Returns:
        A table that prints as text, and has `to_latex`, `to_html` and `to_csv`. The estimators of one
        quantity stand together. Any failures and doubts get a column.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, first = jf.models.LocalLevel(1.0, 0.5), lambda y: {"noise_scale": abs(y[0])}
        >>> results = jf.study(model, [10, 20], {"first": first}, key=jax.random.key(0))
        >>> str(jf.study_table(results)).split()[:6]
        ['length', 'quantity', 'method', 'truth', 'bias', 'RMSE']
    """
    columns = list(getattr(table, "columns", ()))
    if not {"method", "quantity", "replications"} <= set(columns) or not len(table):
        raise TypeError("study_table takes the table from jf.study without raw=True, or some of its rows.")
    known = list(dict.fromkeys(table["quantity"]))
    names = _chosen("quantities", quantities, known, [x for x in known if x != "log_likelihood"] or known)
    keys = [*columns[: columns.index("method")], "quantity", "method"]
    rows = table[table["quantity"].isin(names)]
    order = [
        rows.groupby(keys[:-2] or np.zeros(len(rows)), sort=False, dropna=False).ngroup(),
        rows["quantity"].map(names.index),
    ]
    rows = rows.iloc[np.lexsort(order[::-1])]
    is_test = rows["rejection"].notna() if "rejection" in rows else np.zeros(len(rows), bool)
    usual = ["truth", *["mean"] * bool((rows["truth"].isna() & ~is_test).any()), "bias", "rmse", *_SHARES]
    numeric = [x for x in columns if x not in keys and not (x.endswith("_error") and x != "std_error")]
    shown = _chosen("measures", measures, numeric, [x for x in usual if x in rows and rows[x].notna().any()])
    shown += [x for x in _TROUBLES if x not in shown and rows[x].any()]
    rows = rows.assign(mean=rows["mean"].mask(is_test))  # The mean of a p-value says nothing.

    lines = [[*keys, *(_HEADINGS.get(x, x) for x in shown)]]
    last: list[str] = []
    for row in rows.to_dict("records"):
        labels = [f"{row[key]:g}" if isinstance(row[key], float) else str(row[key]) for key in keys]
        same = next((i for i, pair in enumerate(zip(labels, last, strict=False)) if len(set(pair)) > 1), 0)
        lines.append([*[""] * same, *labels[same:], *(_cell(row, x) for x in shown)])
        last = labels
    full = [*keys, *(x + end for x in shown for end in ("", "_error") if x + end in rows)]
    counts = " or ".join(f"{count:,}" for count in sorted(set(rows["replications"])))
    note = f"{counts} replications. Monte Carlo standard errors are in parentheses."
    note += " Failures are left out of the averages." * ("failures" in shown)
    return Table(
        title,
        lines,
        [note],
        data=[full, *map(list, rows[full].itertuples(index=False))],
        num_labels=len(keys),
    )


def _chosen(role: str, given: Any, known: list[str], default: list[str]) -> list[str]:
    names = default if given is None else [given] if isinstance(given, str) else list(given)
    if any(name not in known for name in names) or not (names or given is None):
        raise ValueError(f"{role} must be among {', '.join(known)}, not {given!r}.")
    return names


def _cell(row: dict[Any, Any], measure: str) -> str:
    """A number, with two digits of its error. A test's rate says whether it is a size or a power."""
    value, error = row[measure], row.get(f"{measure}_error", math.nan)
    if math.isnan(value):
        return ""
    if measure in _SHARES:
        role = {1.0: "size ", 0.0: "power "}.get(row["null_holds"], "") if measure == "rejection" else ""
        return f"{role}{value:.3f}" + f" ({error:.3f})" * math.isfinite(error)
    if not (0 < error < math.inf and math.isfinite(value)):
        return str(value) if isinstance(value, int) else f"{value:.4g}"
    places = 1 - math.floor(math.log10(error))
    if not -4 <= places <= 8:
        return f"{value:.3g} ({error:.1g})"
    return "{0:z.{2}f} ({1:.{2}f})".format(round(value, places), round(error, places), max(places, 0))
