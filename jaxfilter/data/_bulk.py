"""Reading a long text file by whole columns.

The first and the last lines go through the ordinary reader, which settles the layout. The lines between must
be records just like them. At the first sign that one is not, this gives up and the ordinary reader takes the
whole file, so that results and errors are the same either way.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from jaxfilter.data._blocks import choose_block, is_from_french_library
from jaxfilter.data._cells import Kind, kind
from jaxfilter.data._columns import Columns
from jaxfilter.data._delimited import text_sheet
from jaxfilter.data._encoding import decode
from jaxfilter.data._errors import DataError
from jaxfilter.data._layout import find_table
from jaxfilter.data._options import Options
from jaxfilter.data._reshape import stacked, upright
from jaxfilter.data._shape import ASIDE
from jaxfilter.data._sheet import check_size, sample
from jaxfilter.data._timeline import dated_series
from jaxfilter.data._whole_columns import Irregular, dates_of, numbers_of, require

if TYPE_CHECKING:
    import pandas as pd

LEAST_LINES = 5000
_HEAD, _TAIL = 400, 100
_ORDINARY = bytes([9, 10, 13, *range(32, 256)])


def read_long(
    source: bytes | dict[str, bytes], options: Options, others: Sequence[Any]
) -> list[pd.Series] | None:
    """The series of a long and regular text file, which may be alone in an archive; None for any other."""
    (name, content), *more = source.items() if isinstance(source, dict) else [("", source)]
    if more or (lines := content.count(b"\n")) < LEAST_LINES or content.translate(None, _ORDINARY):
        return None
    check_size(rows=lines)
    import pandas as pd
    import pyarrow as pa

    try:
        columns, first, records, after = _laid_out(content, options, others)
        cells = _split(content, records, lines + 2 - first - after, columns)
        chosen = [columns.value_column(), *columns.others]
        _require_same_roles(columns, cells, chosen)
        dated = columns.dates and not options.ignores_dates
        dates = dates_of([cells[j] for j in columns.dates], options.date_order) if dated else None
        values = [numbers_of(cells[j], options, may_be_empty=dates is not None) for j in chosen]
    except (Irregular, DataError, pa.ArrowInvalid, UnicodeError):
        return None
    sheet = replace(columns.sheet, name=name)
    found = (
        pd.Series(each)
        if dates is None
        else dated_series(sheet, range(first, lines + 2), dates, each, options)
        for each in values
    )
    return [series.rename(columns.names[j] or None) for series, j in zip(found, chosen, strict=True)]


def _laid_out(content: bytes, options: Options, others: Sequence[Any]) -> tuple[Columns, int, slice, int]:
    """The columns, the first record's line, the bytes of all records, and the number of lines after them."""
    require(options.frequency is None and options.table is None)
    require(b"\r" not in content or content.count(b"\r") == content.count(b"\r\n"))
    if not content.isascii():
        invisible = re.search("[\ufeff\u200b\u200e\u200f]", content.decode("utf-8-sig"))
        require(options.encoding is None and not invisible)
    starts, ends = [3 * content.startswith(codecs.BOM_UTF8)], [len(content)]
    for _ in range(_HEAD):
        starts.append(content.index(b"\n", starts[-1]) + 1)
    for _ in range(_TAIL):
        ends.insert(0, content.rindex(b"\n", 0, ends[0]))
    whole = text_sheet(decode(content[: starts[-1]] + content[ends[0] + 1 :], options), options)
    require(upright(whole, options, [options.column, *others]) is whole and not is_from_french_library(whole))
    sheet = choose_block([whole], options)
    table = find_table(sheet, options)
    require(
        len(sheet.rows) == len(whole.rows) and sheet.delimiter != " " and stacked(table, options) is table
    )
    first, last = table.rows[0].line, table.rows[-1].line
    require(first < _HEAD // 2 and last > _HEAD and len(table.rows) == last - first + 1)
    require(all(any(row.cells) for row in table.rows))
    columns = Columns(sheet, replace(table, rows=table.rows[: _HEAD - first + 1]), options, others)
    require(bool(columns.dates) or not columns.runs_backwards())
    return columns, first, slice(starts[first - 1], ends[last - _HEAD]), _HEAD + _TAIL - last


def _split(content: bytes, records: slice, count: int, columns: Columns) -> list[Any]:
    """The cells of `count` records, as an Arrow array of text for each column."""
    import pyarrow as pa
    from pyarrow import compute, csv

    def holds(mark: bytes) -> bool:
        return content.find(mark, records.start, records.stop) >= 0

    delimiter, names = columns.sheet.delimiter, [str(j) for j in range(len(columns.names))]
    # A comma or a space in a lone column may yet split it, which only the whole file can tell.
    require(delimiter is not None or not (holds(b",") or holds(b" ")))
    check_size(cells=count * (len(names) - 1))
    table = csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)[records]),
        csv.ReadOptions(column_names=names, use_threads=False),
        csv.ParseOptions(delimiter=delimiter or ",", newlines_in_values=holds(b'"')),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    require(table.num_rows == count)
    return [
        compute.ascii_trim_whitespace(each) if holds(b" ") or holds(b"\t") else each for each in table.columns
    ]


def _require_same_roles(columns: Columns, cells: list[Any], chosen: list[int]) -> None:
    """Give up if the later lines could give any column another part than the first lines gave it."""
    from pyarrow import compute

    options = columns.options
    if 0 not in (*chosen, *columns.dates):
        require(not compute.any(compute.match_substring_regex(cells[0], f"^({ASIDE.pattern})")).as_py())
    for j in set(range(len(cells))) - {*chosen, *columns.dates}:
        filled = compute.filter(cells[j], compute.not_equal(cells[j], ""))
        seen = {kind(cell.as_py(), options.missing) for cell in sample(filled)}
        if seen == {Kind.MISSING}:
            seen = {kind(cell, options.missing) for cell in compute.unique(filled).to_pylist()}
        require(Kind.DATE not in seen or options.date_column is not None)
        require(Kind.NUMBER not in seen or options.column is not None or columns.is_index(j))
