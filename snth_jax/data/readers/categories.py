"""Reads a file's cells as the labels of categories, and tells those from measurements."""

import re
from collections import Counter
from collections.abc import Sequence

from snth_jax.data.columns import MOST_CODES
from snth_jax.data.labels import Numeral, label_of
from snth_jax.data.readers import numerals

_LEVELS = ("none", "nil")  # in a category, these are as likely a level as a hole
# How programs write a whole number that they hold as a float, and how a workbook's floats come.
_FLOAT = re.compile(r"-?(0|[1-9]\d*)[.,]0|-?\d\.\d{17}e[-+]\d+")
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")


def labels_in(
    cells: set[str], point: str, is_typed: bool, levels: Sequence[str]
) -> dict[str, str | None]:
    """The label of each of a column's distinct cells. Different cells never get the same one."""
    labels = {cell: _label_in(cell, point, is_typed, levels) for cell in cells}
    uses = Counter(labels.values())
    for cell, label in labels.items():
        if isinstance(label, Numeral) and uses[label] > 1:  # such as 250 beside 250.0
            labels[cell] = Numeral(numerals.as_written(cell).strip(), label.value)
    return labels


def _label_in(cell: str, point: str, is_typed: bool, levels: Sequence[str]) -> str | None:
    """The label that a cell stands for, which is its text; None if it is missing.

    ``point`` is the file's decimal mark. ``levels`` are those of a model, if one is known.
    """
    for text in cell, cell.removeprefix("'"):  # the command guards a formula's first sign so
        if text in levels:
            return str(text)
    if is_typed or not cell or _ISO_DAY.match(cell):  # a long file has many distinct dates
        return str(cell) or None
    if numerals.is_missing(cell) and cell.lower() not in _LEVELS:
        return None
    if _FLOAT.fullmatch(cell):
        return label_of(float(cell.replace(",", ".")))
    if (value := numerals.parse(cell, point)) is None:
        return str(cell)
    has_comma = point == "," and _DECIMAL_COMMA.fullmatch(cell)
    return Numeral(cell.replace(",", ".") if has_comma else cell, value)


def are_measured(strings: Sequence[str]) -> bool:
    """Whether a typed column's strings are a measurement that was stored as text, as "<0.7" is."""
    marked = (re.search(r"[<>≤≥]|\d[.,]\d", cell) for cell in strings)
    return len(set(strings)) > MOST_CODES and any(marked)
