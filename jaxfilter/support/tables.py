"""Summaries, as plain text and as a table in a notebook."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence


class Text(str):
    """A string that a notebook or a prompt shows as it is, without quotes and escapes."""

    _page: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._page or f"<pre>{html.escape(self)}</pre>"


def _page(title: str, rows: list[list[str]], facts: Mapping[str, str], notes: list[str]) -> str:
    def tag(name: str, text: str) -> str:
        return f"<{name}>{html.escape(text)}</{name}>"

    def table(rows: Iterable[Sequence[str]]) -> str:
        cells = (tag("th", row[0]) + "".join(tag("td", cell) for cell in row[1:]) for row in rows)
        return f"<tbody>{''.join(f'<tr>{row}</tr>' for row in cells)}</tbody>"

    header = f"<thead><tr>{''.join(tag('th', cell) for cell in rows[0])}</tr></thead>"
    # The classes stop a notebook from reading the text between two dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{tag("b", title)}</p>'
        f"<table>{header}{table(rows[1:])}</table><table>{table(facts.items())}</table>"
        f"{''.join(tag('p', note) for note in notes)}</div>"
    )


def summary_text(title: str, rows: list[list[str]], facts: Mapping[str, str], notes: Iterable[str]) -> Text:
    """A title, a table whose first row is its header, labelled facts, and notes."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    table = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]
    lines = [title, "", table[0], "-" * len(table[0]), *table[1:], ""]
    lines += [f"{label:<17}{value}" for label, value in facts.items()]
    notes = list(notes)
    text = Text("\n".join([*lines, *("\n" + textwrap.fill(note, 100) for note in notes)]))
    text._page = _page(title, rows, facts, notes)
    return text
