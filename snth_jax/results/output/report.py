"""Text that prints as aligned columns in a terminal, and as a table in a notebook."""

import html
import unicodedata
from collections.abc import Sequence
from typing import Any

from snth_jax.public import public

Cells = Sequence[Sequence[str]]  # the first row is the header


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that a terminal obeys none of them."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) == "Cc" else letter for letter in text
    )


def counted(count: int, noun: str) -> str:
    """Put a number before a noun, as in "1 column" or "3 columns"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _lines(table: Cells) -> list[str]:
    table = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in table
    ]


def _markup(table: Cells) -> str:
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

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def report(
    heading: Sequence[str], table: Cells, notes: Sequence[str] = (), first: Sequence[Cells] = ()
) -> Report:
    """Lines above a table, and notes below it. Other tables may come ``first``."""
    tables = [each for each in (*first, table) if each]
    pieces = [list(map(printable, heading)), *map(_lines, tables), list(map(printable, notes))]
    text = Report("\n\n".join("\n".join(lines) for lines in pieces if lines))
    above, below = ("<br>".join(map(html.escape, lines)) for lines in (heading, notes))
    # These classes keep MathJax away from dollar signs in column names.
    text._html = (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p>{above}</p>{''.join(map(_markup, tables))}<p>{below}</p></div>"
    )
    return text
