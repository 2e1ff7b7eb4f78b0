"""From a path or an open file to sheets of cells, whatever the format, within the size limits."""

import gzip
import io
import sys
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from jaxfilter.data import _sheet
from jaxfilter.data._delimited import text_sheet
from jaxfilter.data._encoding import decode
from jaxfilter.data._errors import DataError
from jaxfilter.data._options import Options
from jaxfilter.data._parquet import parquet_sheet
from jaxfilter.data._sheet import Sheet, check_size
from jaxfilter.data._workbook import workbook_sheets

_DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeDecodeError)


def read_bytes(source: str | IO[Any]) -> bytes:
    try:
        if not isinstance(source, str):
            content = _drain(source)
        elif source == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise DataError("nothing is piped in")
            content = _drain(getattr(sys.stdin, "buffer", sys.stdin))
        elif "://" in source:
            raise DataError("this is an address, not a path; download the file first")
        else:
            path = Path(source).expanduser()
            if path.is_dir():
                raise DataError("this is a directory, not a file")
            check_size(size=path.stat().st_size)
            with path.open("rb") as file:
                content = file.read(_sheet.MAX_BYTES + 1)
    except FileNotFoundError:
        raise DataError("no such file") from None
    except (OSError, RuntimeError) as error:
        raise DataError(f"cannot be opened ({getattr(error, 'strerror', error)})") from None
    check_size(size=len(content))
    return content


def _drain(file: IO[Any]) -> bytes:
    try:
        content = file.read(_sheet.MAX_BYTES + 1)
    except UnicodeDecodeError:
        raise DataError("it is not text in the encoding it was opened with; open it with mode 'rb'") from None
    # The mark settles the encoding of text that is decoded already.
    return content.removeprefix("\ufeff").encode("utf-8-sig") if isinstance(content, str) else content


def unpacked(content: bytes) -> bytes | dict[str, bytes]:
    """The content without its compression; of an archive, each text file by name."""
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_sheet.MAX_BYTES + 1)
            check_size(size=len(content))
        return (_unzip(content) if content.startswith(b"PK\x03\x04") else None) or content
    except _DAMAGED:
        raise DataError("the archive or workbook is damaged or locked by a password") from None


def read_sheets(content: bytes | dict[str, bytes], options: Options) -> list[Sheet]:
    """The format is told from the content, so that a wrong extension or a pipe does not matter."""
    if isinstance(content, dict):
        check_size(rows=sum(data.count(b"\n") for data in content.values()))
        sheets, cells = [], 0
        for name, data in content.items():
            sheets.append(text_sheet(decode(data, options), options, name))
            check_size(cells=(cells := cells + sum(max(len(row.cells) - 1, 0) for row in sheets[-1].rows)))
        return sheets
    if content.startswith(b"PK\x03\x04"):
        return workbook_sheets(content)
    if content.startswith(b"PAR1"):
        return [parquet_sheet(content)]
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old .xls or a password-protected workbook; save it as .xlsx or CSV")
    return [text_sheet(decode(content, options), options)]


def _unzip(content: bytes) -> dict[str, bytes] | None:
    """The text files of an archive, or None if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never unpacks more than a member's declared size.
        check_size(size=sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return None
        paths = {name: PurePosixPath(name.lower()) for name in archive.namelist()}
        members = {
            name: archive.read(name)
            for name, path in paths.items()
            if path.suffix in (".csv", ".tsv", ".txt", ".dat") and not path.name.startswith((".", "readme"))
        }
    if not members:
        raise DataError("the archive holds no CSV or text file; save the data as .xlsx or CSV")
    return members
