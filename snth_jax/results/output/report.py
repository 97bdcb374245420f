"""Text that prints as aligned columns in a terminal, and as an HTML table in a notebook.

Summaries and lists of candidates are built with :func:`report`.
"""

import html
import unicodedata
from collections.abc import Sequence
from typing import Protocol

from snth_jax.public import public

Cells = Sequence[Sequence[str]]  # a table of text, whose first row is the header


class _PrettyPrinter(Protocol):
    """What IPython passes to ``_repr_pretty_``."""

    def text(self, text: str) -> None: ...


def printable(text: str) -> str:
    """Spell out the control characters in a text, so that a terminal obeys none of them."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) == "Cc" else letter for letter in text
    )


def counted(count: int, noun: str) -> str:
    """Put a number before a noun, as in "1 column" or "3 columns"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _text_lines(table: Cells) -> list[str]:
    """Lay a table out as lines of text. The first column is aligned left, and the others right."""
    table = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in table
    ]


def _html_table(table: Cells) -> str:
    """Lay a table out as HTML."""

    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table[1:])
    return f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"


@public
class Report(str):
    """A string that a notebook shows as a table."""

    __slots__ = ("_html",)
    _html: str

    def _repr_html_(self) -> str:
        return self._html

    def _repr_pretty_(self, printer: _PrettyPrinter, cycle: bool) -> None:
        printer.text(str(self))


def report(
    heading: Sequence[str], table: Cells, notes: Sequence[str] = (), first: Sequence[Cells] = ()
) -> Report:
    """Make a report of the ``heading`` lines, any tables that come ``first``, a table, and notes.

    Empty tables are left out.
    """
    tables = [cells for cells in (*first, table) if cells]
    paragraphs = [
        list(map(printable, heading)),
        *map(_text_lines, tables),
        list(map(printable, notes)),
    ]
    text = Report("\n\n".join("\n".join(lines) for lines in paragraphs if lines))
    heading_html = "<br>".join(map(html.escape, heading))
    tables_html = "".join(map(_html_table, tables))
    notes_html = "<br>".join(map(html.escape, notes))
    # These classes keep MathJax away from dollar signs in column names.
    text._html = (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p>{heading_html}</p>{tables_html}<p>{notes_html}</p></div>"
    )
    return text
