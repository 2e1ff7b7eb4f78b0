"""A Parquet file as a sheet."""

from typing import Any

from jaxfilter.data._errors import DataError
from jaxfilter.data._sheet import Row, Sheet, as_cell, check_size
from jaxfilter.support.dates.times import times_of

# Text is unpacked so many bytes at a time at worst, but in batches of rows within these bounds.
_AT_ONCE, _FEWEST_ROWS, _MOST_ROWS = 10_000_000, 8, 65_536


def parquet_sheet(content: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        frame = _table(pq.ParquetFile(pa.BufferReader(content))).to_pandas()
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError("the Parquet file is damaged") from error
    if any(frame.index.names) or frame.index.dtype.kind not in "iu" or times_of(frame.index):
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    values = frame.astype(object).where(frame.notna(), "NA").itertuples(index=False, name=None)
    rows = [Row(line, [as_cell(value) for value in cells]) for line, cells in enumerate(values, 1)]
    return Sheet("", rows, unit="row", names=[str(name).strip() for name in frame.columns])


def _table(file: Any) -> Any:
    """The table, if it is within the limits. Lists hold no series, so a word stands in for each."""
    import pyarrow as pa

    meta, fields = file.metadata, list(file.schema_arrow)
    groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
    stored = sum(group.total_byte_size for group in groups)
    check_size(size=stored, rows=meta.num_rows, cells=meta.num_rows * meta.num_columns)
    leaves = [file.schema.column(j) for j in range(meta.num_columns)]

    def leaves_of(name: str) -> list[int]:
        own = [j for j, leaf in enumerate(leaves) if leaf.path == name]
        return own or [j for j, leaf in enumerate(leaves) if leaf.path.startswith(f"{name}.")]

    lists = {f.name for f in fields if any(leaves[j].max_repetition_level for j in leaves_of(f.name))}
    size = 0
    for name in {field.name for field in fields} - lists:
        if not (texts := [j for j in leaves_of(name) if "BYTE_ARRAY" in leaves[j].physical_type]):
            continue
        # Repeated text is stored once, so only unpacking tells its size. No value outgrows its chunk.
        longest = max((group.column(j).total_uncompressed_size for group in groups for j in texts), default=1)
        count = min(max(_AT_ONCE // max(longest, 1), _FEWEST_ROWS), _MOST_ROWS)
        coded = all(pa.types.is_dictionary(field.type) for field in fields if field.name == name)
        for batch in file.iter_batches(_MOST_ROWS if coded else count, columns=[name], use_threads=False):
            check_size(size=(size := size + sum(map(_unpacked_size, batch.columns))))
    table = file.read([f.name for f in fields if f.name not in lists] if lists else None, use_threads=False)
    for place, field in enumerate(fields):
        if field.name in lists:
            table = table.add_column(place, field.name, pa.repeat("a list", meta.num_rows))
    return table


def _unpacked_size(column: Any) -> int:
    import pyarrow as pa
    from pyarrow import compute

    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0
