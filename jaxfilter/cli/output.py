"""Tables, JSON and plots, to the terminal or to files.

A vector state has columns such as `mean[0]`, or `mean[level]` if the model names its series. In CSV and TSV,
text that a spreadsheet would take for a formula gets an apostrophe in front. In a workbook it is stored as
text, and so are dates if any is before 1901.
"""

import json
import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.cli import messages
from jaxfilter.cli.options import Output
from jaxfilter.data._write import delimited, iso_dates, require_sheet_size, write_table
from jaxfilter.support.files import replacing


def check_size(output: Output, rows: int) -> None:
    """Raise now if the file asked for cannot hold a table of this length."""
    if output.output is not None and output.output.suffix.lower() == ".xlsx":
        require_sheet_size(rows)


def deliver(
    table: pd.DataFrame,
    facts: Mapping[str, Any],
    output: Output,
    draw: Callable[[], Any],
    text: str | None = None,
) -> None:
    """Send a command's results wherever the flags say.

    Args:
        table: The result. Its index is its first column, if that has a name.
        facts: The rest of the JSON object.
        output: The flags.
        draw: Makes the plot and returns its axes.
        text: A summary, printed whenever JSON is not. Without one the table is printed, unless it is saved.
    """
    table = table.reset_index(drop=table.index.name is None, allow_duplicates=True)
    # A pipe that closes early must not cost the files, and a file that fails must not cost the text.
    try:
        if output.output is not None and output.output.suffix.lower() == ".json":
            with replacing(output.output.expanduser()) as file:
                file.write(_as_json(table, facts).encode())
        elif output.output is not None:
            write_table(table, output.output.expanduser())
        if output.plot is not None:
            save_plot(draw, output.plot)
    finally:
        if output.as_json:
            sys.stdout.write(_as_json(table, facts))
        elif text is not None:
            print(text)
        elif output.output is None:
            sys.stdout.write(aligned(table) + "\n" if sys.stdout.isatty() else delimited(table, ","))
    for path in (output.output, output.plot):
        if path is not None:
            messages.say(f"Saved {path}")


def aligned(table: pd.DataFrame, number: str = ".6g") -> str:
    """A table for a person: text to the left and numbers to the right."""
    columns = []
    for name, column in iso_dates(table).items():
        cells = [format(x, number) if isinstance(x, float) else str(x) for x in column.astype(object)]
        cells = [" ".join(str(name).split()), *("" if cell == "nan" else cell for cell in cells)]
        pad, width = str.rjust if column.dtype.kind in "fiu" else str.ljust, max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def save_plot(draw: Callable[[], Any], path: Path) -> None:
    """Draw with no display, and replace `path` only by a complete file."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure = np.ravel(draw())[0].get_figure(root=True)
    figure.align_ylabels()
    try:
        with replacing(path.expanduser()) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=200)
    finally:
        pyplot.close(figure)


def _as_json(table: pd.DataFrame, facts: Mapping[str, Any]) -> str:
    return (
        json.dumps(_plain({**facts, "table": iso_dates(table).to_dict("records")}), indent=2, allow_nan=False)
        + "\n"
    )


def _plain(value: Any) -> Any:
    """Plain JSON values, with null for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
