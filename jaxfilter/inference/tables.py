"""Plain-text summaries."""

import textwrap
from collections.abc import Iterable, Mapping


class Text(str):
    """A string that a notebook or a prompt shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def summary_text(title: str, rows: list[list[str]], facts: Mapping[str, str], notes: Iterable[str]) -> Text:
    """A title, a table whose first row is its header, labelled facts, and notes."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    table = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]
    lines = [title, "", table[0], "-" * len(table[0]), *table[1:], ""]
    lines += [f"{label:<17}{value}" for label, value in facts.items()]
    return Text("\n".join([*lines, *("\n" + textwrap.fill(note, 100) for note in notes)]))
