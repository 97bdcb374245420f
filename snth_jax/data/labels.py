"""Reads a column as the labels of categories, and matches them to the levels of a model."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from snth_jax.data.cells import Labels, as_array
from snth_jax.errors import DataError

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d.*)?")


class DateLabels(Labels):
    """A file's dates or durations. They are categories only if the user or a model says so."""


class Numeral(str):
    """A label that came as a number, or as a file's cell that can be read as one.

    Such a label has no fixed spelling: a level "01" comes back from pandas' reader as 1.
    """

    value: float

    def __new__(cls, text: str, value: float) -> "Numeral":
        label = super().__new__(cls, text)
        label.value = value
        return label

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)  # so that no pickle names this module


def _date_label(date: str | datetime.date | np.datetime64) -> str:
    """One spelling for an instant, whatever its unit: ISO 8601, with no time at midnight."""
    import pandas as pd

    return str(pd.Timestamp(date).isoformat(" ")).removesuffix(" 00:00:00")


def label_of(cell: Any) -> str | None:
    """A level's name. 1, 1.0 and "1" are one level, since containers convert among them."""
    if cell is None or cell != cell:
        return None
    if isinstance(cell, float | np.floating):
        return Numeral(str(int(cell) if cell.is_integer() else cell), float(cell))
    if isinstance(cell, int | np.integer | np.bool_):
        return Numeral(str(cell), float(cell))
    if isinstance(cell, datetime.date | np.datetime64):
        return _date_label(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return cell if isinstance(cell, Numeral) else str(cell)


def as_labels(values: Any, what: str) -> Labels:
    """Any column, read as categories."""
    cells = np.atleast_1d(as_array(values, what))
    if cells.ndim != 1:
        raise DataError(f"{what} must be a vector, got shape {cells.shape}")
    which: Any = slice(None)
    if cells.dtype.kind in "biufM":  # a long column has few distinct codes
        cells, which = np.unique(cells, return_inverse=True)
    return np.array([label_of(cell) for cell in cells], object)[which].view(Labels)


def number_of(label: str) -> float | None:
    """The number that a label spells, if any."""
    try:
        return label.value if isinstance(label, Numeral) else float(label)
    except ValueError:
        return None


def _instant_of(label: str) -> object:
    """The instant that a label spells in ISO 8601; None if it spells none."""
    if _ISO_DATE.fullmatch(label):
        import pandas as pd

        with suppress(ValueError):
            return pd.to_datetime(label, utc=True)
    return None


def _levels_like(label: str, levels: Sequence[str]) -> list[str]:
    """The levels that are the same number or the same instant as a label, in another spelling."""
    if isinstance(label, Numeral):
        return [level for level in levels if number_of(level) == label.value]
    instant = _instant_of(label)
    return [] if instant is None else [level for level in levels if _instant_of(level) == instant]


def codes_of(labels: Labels, levels: Sequence[str]) -> dict[str | None, float]:
    """The position among ``levels`` of each of the labels that is one; NaN for a missing label.

    A number or a date also matches the one level that spells it differently, unless that would
    merge two labels.
    """
    distinct = [label for label in dict.fromkeys(labels) if label is not None]
    position = {level: float(index) for index, level in enumerate(levels)}
    codes = {label: position[label] for label in distinct if label in position}
    for label in distinct:
        alike = [] if label in codes else _levels_like(label, levels)
        if len(alike) == 1 and position[alike[0]] not in codes.values():
            codes[label] = position[alike[0]]
    return {None: np.nan, **codes}
