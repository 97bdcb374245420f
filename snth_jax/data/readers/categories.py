"""Reads a file's cells as the labels of a categorical variable.

A label is the cell's text, except that the spellings which programs give to one number are made
alike, so that 3.0 in one file is the level 3 of another. A label that is also a number is a
``Numeral``: a string that remembers its value. ``columns.py`` calls these functions.
"""

import re
from collections import Counter
from collections.abc import Sequence

from snth_jax.data.columns import MOST_CODES
from snth_jax.data.labels import Numeral, label_of
from snth_jax.data.readers import numerals

# Among numbers these mean a missing value, but in a category they are as likely to be a level.
_WORDS_THAT_MAY_BE_LEVELS = ("none", "nil")
# How programs write a whole number that they hold as a float, and how a workbook's floats come.
_FLOAT = re.compile(r"-?(0|[1-9]\d*)[.,]0|-?\d\.\d{17}e[-+]\d+")
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
_LIMIT_OR_DECIMAL = r"[<>≤≥]|\d[.,]\d"


def labels_in(
    cells: set[str], decimal_mark: str, is_typed: bool, levels: Sequence[str]
) -> dict[str, str | None]:
    """Return the label of each of a column's distinct cells, or None for a missing value.

    Two spellings of one number in the same column, such as 250 and 250.0, stay different labels.

    Args:
        cells: The distinct cells.
        decimal_mark: The file's, "." or ",".
        is_typed: Whether the format stored the cells as strings, which are then taken literally.
        levels: The levels that a fitted model expects, if there is one. They are kept as they are.
    """
    labels = {cell: _label_of_cell(cell, decimal_mark, is_typed, levels) for cell in cells}
    cells_per_label = Counter(labels.values())
    for cell, label in labels.items():
        if isinstance(label, Numeral) and cells_per_label[label] > 1:  # such as 250 beside 250.0
            # Keep such cells apart by spelling each as the file does.
            labels[cell] = Numeral(numerals.as_written(cell).strip(), label.value)
    return labels


def _label_of_cell(
    cell: str, decimal_mark: str, is_typed: bool, levels: Sequence[str]
) -> str | None:
    """Return the label that one cell stands for, or None if it spells a missing value."""
    # The command writes an apostrophe before a label that a spreadsheet would take for a formula.
    for text in cell, cell.removeprefix("'"):
        if text in levels:
            return str(text)
    # Dates leave early only for speed, since a long file has many distinct ones.
    if is_typed or not cell or _ISO_DAY.match(cell):
        return str(cell) or None
    if numerals.is_missing(cell) and cell.lower() not in _WORDS_THAT_MAY_BE_LEVELS:
        return None
    if _FLOAT.fullmatch(cell):
        return label_of(float(cell.replace(",", ".")))  # so 3.0 becomes "3"
    value = numerals.parse(cell, decimal_mark)  # None unless the cell is a number
    if value is None:
        return str(cell)
    has_decimal_comma = decimal_mark == "," and _DECIMAL_COMMA.fullmatch(cell)
    return Numeral(cell.replace(",", ".") if has_decimal_comma else cell, value)


def are_measured(strings: Sequence[str]) -> bool:
    """Return whether a column that its format stores as strings may really be a measurement.

    It then has too many distinct values to be the codes of categories, and some of them have
    decimals or are censored, like "<0.7".
    """
    look_measured = (re.search(_LIMIT_OR_DECIMAL, cell) for cell in strings)
    return len(set(strings)) > MOST_CODES and any(look_measured)
