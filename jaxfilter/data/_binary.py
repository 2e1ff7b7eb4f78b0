"""Workbooks and Parquet files as sheets."""

import datetime
import io
import re
import warnings
from decimal import Decimal
from typing import Any

from jaxfilter.data._errors import DataError
from jaxfilter.data._sheet import Exact, Row, Sheet, check_size
from jaxfilter.support.dates.times import times_of


def workbook_sheets(content: bytes) -> list[Sheet]:
    import openpyxl

    sheets, count = [], 0
    try:
        # openpyxl warns about styles and extensions that have no bearing on values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for page in book.worksheets:
                if page.sheet_state != "visible":
                    continue
                page.reset_dimensions()
                rows = []
                for line, cells in enumerate(page.iter_rows(), 1):
                    count += len(cells)
                    check_size(rows=line, cells=count)
                    rows.append(Row(line, [_shown(cell) for cell in cells]))
                sheets.append(Sheet(page.title, rows, unit="row"))
    except DataError:
        raise
    except Exception as error:
        raise DataError("the workbook is damaged; save it again as .xlsx or CSV") from error
    return sheets


def parquet_sheet(content: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        meta = file.metadata
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        check_size(size=size, rows=meta.num_rows, cells=meta.num_rows * meta.num_columns)
        frame = file.read(use_threads=False).to_pandas()
    except DataError:
        raise
    except Exception as error:
        raise DataError("the Parquet file is damaged") from error
    if any(frame.index.names) or frame.index.dtype.kind not in "iu" or times_of(frame.index):
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    values = frame.astype(object).where(frame.notna(), "NA").itertuples(index=False, name=None)
    rows = [Row(line, [_text(value) for value in cells]) for line, cells in enumerate(values, 1)]
    return Sheet("", rows, unit="row", names=[str(name).strip() for name in frame.columns])


def _shown(cell: Any) -> str:
    """A cell formatted as 2.5% stores 0.025, but must read as it would once saved as CSV."""
    if type(cell.value) in (int, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return Exact(f"{Decimal(repr(cell.value)).scaleb(2):f}%")
    return _text(cell.value)


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float | Decimal) and not isinstance(value, bool):
        return Exact(str(value).removesuffix(".0"))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if hasattr(value, "start_time"):  # The name of a period does not tell when a fiscal year starts.
        return value.start_time.isoformat()
    return str(value).strip()
