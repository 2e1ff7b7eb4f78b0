"""Tables as plain text, HTML, CSV and LaTeX."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

Rows = list[list[str]]

FORMULA_STARTS = tuple("=+-@＝＋－＠")
_LATEX = (
    {char: f"\\{char}" for char in "&%$#_{}"}
    # After the end of a row, these would be its options.
    | {char: f"{{{char}}}" for char in "[]*"}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


class Text(str):
    """A string that a notebook or a prompt shows as it is, without quotes and escapes."""

    _page: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._page or f"<pre>{html.escape(self)}</pre>"


def inert(value: Any) -> Any:
    """Text on one line, behind an apostrophe wherever a spreadsheet could take it for a formula."""
    if not isinstance(value, str):
        return value
    # A spreadsheet set to another locale starts a new cell at a semicolon, and one set to ours at a comma.
    text, guarded, at_start = printable(value), [], True
    for char in text:
        guarded.append(f"'{char}" if at_start and char in FORMULA_STARTS else char)
        at_start = char in ";," or (at_start and char in ' "')
    return "".join(guarded)


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"


def _body(rows: Iterable[Sequence[str]]) -> str:
    cells = (_tag("th", row[0]) + "".join(_tag("td", cell) for cell in row[1:]) for row in rows)
    return f"<tbody>{''.join(f'<tr>{row}</tr>' for row in cells)}</tbody>"


def _page(title: str, rows: Rows, facts: Mapping[str, str], notes: Iterable[str]) -> str:
    header = f"<thead><tr>{''.join(_tag('th', cell) for cell in rows[0])}</tr></thead>"
    # The classes stop a notebook from reading the text between two dollar signs as a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        + f"<p>{_tag('b', title)}</p>" * bool(title)
        + f"<table>{header}{_body(rows[1:])}</table>"
        + f"<table>{_body(facts.items())}</table>" * bool(facts)
        + f"{''.join(_tag('p', note) for note in notes)}</div>"
    )


def _lines(rows: Rows, num_labels: int = 1) -> list[str]:
    """The rows in columns, the first `num_labels` of which are flush left."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    return [
        "  ".join(
            [
                *map(str.ljust, row[:num_labels], widths),
                *map(str.rjust, row[num_labels:], widths[num_labels:]),
            ]
        ).rstrip()
        for row in rows
    ]


def summary_text(title: str, rows: Rows, facts: Mapping[str, str], notes: Iterable[str]) -> Text:
    """A title, a table whose first row is its header, labelled facts, and notes."""
    table = _lines(rows)
    lines = [title, "", table[0], "-" * len(table[0]), *table[1:], ""]
    lines += [f"{label:<17}{value}" for label, value in facts.items()]
    notes = list(notes)
    text = Text("\n".join([*lines, *("\n" + textwrap.fill(note, 100) for note in notes)]))
    text._page = _page(title, rows, facts, notes)
    return text


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(char, char) for char in printable(text)).replace("--", "-{}-")
    return f"$-${escaped[1:]}" if re.match(r"-\d", text) else escaped


class Table:
    """A table for a paper or a page. It prints as text, and shows in a notebook. Names stay text in any form.

    Example:
        >>> import jaxfilter as jf
        >>> table = jf.compare_fits([jf.fit(jf.models.LocalLevel, jf.data.nile())])
        >>> print(table.to_latex().splitlines()[0])
        \\begin{tabular}{lr}
    """

    def __init__(
        self,
        title: str,
        rows: Rows,
        notes: Iterable[str] = (),
        num_totals: int = 0,
        data: Sequence[Sequence[Any]] | None = None,
        num_labels: int = 1,
    ) -> None:
        # The first row is the header, and the last `num_totals` stand apart. `data` has all the digits.
        self._title, self._rows, self._notes, self._num_labels = title, rows, list(notes), num_labels
        self._rule, self._data = len(rows) - num_totals, rows if data is None else data

    def _ruled(self, lines: list[str], rule: str) -> list[str]:
        totals = lines[self._rule :]
        return [lines[0], rule, *lines[1 : self._rule], *[rule] * bool(totals), *totals]

    def __repr__(self) -> str:
        lines = _lines(self._rows, self._num_labels)
        table = "\n".join(self._ruled(lines, "-" * max(map(len, lines))))
        notes = "\n".join(textwrap.fill(printable(note), 100) for note in self._notes)
        return "\n\n".join(filter(None, [printable(self._title), table, notes]))

    def to_html(self) -> str:
        """The table and its notes as HTML."""
        return _page(self._title, self._rows, {}, self._notes)

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """A `tabular` that needs no package, with the notes below it."""
        lines = [" & ".join(map(_latex, row)) + r" \\" for row in self._rows]
        opening = rf"\begin{{tabular}}{{{('l' * self._num_labels).ljust(len(self._rows[0]), 'r')}}}"
        table = [opening, r"\hline", *self._ruled(lines, r"\hline"), r"\hline", r"\end{tabular}"]
        notes = rf"\par{{\footnotesize {_latex(' '.join(self._notes))}}}"
        return "\n".join([*table, *[notes] * bool(self._notes), ""])

    def to_csv(self) -> str:
        """The numbers in full, with the notes in rows of their own. No name can turn into a formula."""
        width, text = len(self._data[0]), io.StringIO()
        rows = [*self._data, *([note, *[""] * (width - 1)] for note in self._notes)]
        csv.writer(text, lineterminator="\n").writerows(
            ["" if x != x else inert(x) for x in row] for row in rows
        )
        return text.getvalue()

    def to_frame(self) -> "pd.DataFrame":
        """The numbers in full, without the notes."""
        import pandas as pd

        header, *rows = self._data
        if self._num_labels > 1:
            return pd.DataFrame(rows, columns=header).set_index(list(header[: self._num_labels]))
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
