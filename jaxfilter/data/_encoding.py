"""From bytes to text."""

import codecs
import re

from jaxfilter.data._errors import DataError, Remedy
from jaxfilter.data._options import Options, fold

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
    "mac_roman",
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_NOT_A_TABLE = "this is binary data, not a CSV, TSV, xlsx or Parquet file"


def decode(content: bytes, options: Options) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    declared = marked or options.encoding or _unmarked_utf16(content)
    try:
        text = content.decode(declared or "utf-8")
    except UnicodeError:
        if declared:
            raise DataError(f"the text is not valid {declared}") from None
        if _CONTROL.search(content.decode("latin-1")):
            raise DataError(_NOT_A_TABLE) from None
        text = _from_code_page(content, options)
    # Fixed-width exports pad text with zeros, and DOS ends a file with Ctrl-Z.
    text = re.sub(r'(?<!\x00)\x00++(?=[,;\t"\r\n]|$)', "", text).rstrip("\x1a")
    if _CONTROL.search(text):
        raise DataError(_NOT_A_TABLE)
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", text)


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits in UTF-16 have a zero in every other byte."""
    even, odd = content[0:4000:2], content[1:4000:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _from_code_page(content: bytes, options: Options) -> str:
    """Digits are the same in every code page, so a wrong guess can only garble a name."""
    excerpt = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    readings = {page: excerpt.decode(page, "replace") for page in _CODE_PAGES}
    pages = [page for page, text in readings.items() if "\ufffd" not in text]
    if isinstance(options.column, str) and not options.column.isascii():
        pages = [page for page in pages if fold(options.column) in fold(readings[page])] or pages
    # Western text has its accents one or two at a time, and is too short here for statistics to tell.
    if pages[0] != "cp1252" or re.search(rb"[\x80-\xff]{3}", excerpt):
        from charset_normalizer import from_bytes

        if (best := from_bytes(excerpt, cp_isolation=pages).best()) is not None:
            pages = [best.encoding]
    try:
        return content.decode(pages[0])
    except UnicodeDecodeError:
        raise DataError("the encoding is unclear", Remedy("encoding", "cp1252", "or the like")) from None
