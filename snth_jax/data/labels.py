"""Reads a column as the labels of categories, and matches them to the levels of a model.

A *label* is a value written as text, or None if it is missing. One level may come back in several
spellings, since containers and file formats convert among types: 1, 1.0 and "1", or a date with and
without a time. The functions here treat those as one level, for categorical covariates and for
ordinal responses.
"""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from snth_jax.data.cells import Labels, as_array
from snth_jax.errors import DataError

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d.*)?")


class DateLabels(Labels):
    """A file's dates or durations. They are categories only if the user or a model says so."""


class Numeral(str):
    """A label that came as a number, or as a file's text that can be read as one.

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
    """Spell an instant in one way, whatever its unit: ISO 8601, with no time at midnight."""
    import pandas as pd

    return str(pd.Timestamp(date).isoformat(" ")).removesuffix(" 00:00:00")


def label_of(value: object) -> str | None:
    """Return the label of one value; None if it is missing. 1, 1.0 and "1" all give "1"."""
    if value is None or value != value:  # NaN and NaT differ from themselves
        return None
    if isinstance(value, float | np.floating):
        text = str(int(value) if value.is_integer() else value)
        return Numeral(text, float(value))
    if isinstance(value, int | np.integer | np.bool_):
        return Numeral(str(value), float(value))
    if isinstance(value, datetime.date | np.datetime64):
        return _date_label(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, Numeral) else str(value)


def as_labels(values: object, what: str) -> Labels:
    """Return the label of every value in a column. Errors refer to the column as ``what``."""
    array = np.atleast_1d(as_array(values, what))
    if array.ndim != 1:
        raise DataError(f"{what} must be a vector, got shape {array.shape}")
    to_rows: np.ndarray | slice = slice(None)  # picks each row's entry of ``array``
    if array.dtype.kind in "biufM":  # a long column has few distinct codes, so label each once
        array, to_rows = np.unique(array, return_inverse=True)
    labels = np.array([label_of(value) for value in array], object)
    # ``Labels`` is an array type that marks its values as categories.
    return labels[to_rows].view(Labels)


def number_of(label: str) -> float | None:
    """Return the number that a label spells; None if it spells none."""
    try:
        return label.value if isinstance(label, Numeral) else float(label)
    except ValueError:
        return None


def _instant_of(label: str) -> object:
    """Return the pandas timestamp that a label spells in ISO 8601; None if it spells none."""
    if _ISO_DATE.fullmatch(label):
        import pandas as pd

        with suppress(ValueError):
            return pd.to_datetime(label, utc=True)
    return None


def _levels_like(label: str, levels: Sequence[str]) -> list[str]:
    """List the levels that are the same number or instant as a label, however they are spelled."""
    if isinstance(label, Numeral):
        return [level for level in levels if number_of(level) == label.value]
    instant = _instant_of(label)
    return [] if instant is None else [level for level in levels if _instant_of(level) == instant]


def codes_of(labels: Labels, levels: Sequence[str]) -> dict[str | None, float]:
    """Map each label that matches one of the ``levels`` to that level's position, and None to NaN.

    A number or a date also matches the one level that spells it differently, unless that would
    merge two labels. Labels that match no level are left out, for the caller to judge.
    """
    distinct = [label for label in dict.fromkeys(labels) if label is not None]
    position = {level: float(index) for index, level in enumerate(levels)}
    codes = {label: position[label] for label in distinct if label in position}
    for label in distinct:
        alike = [] if label in codes else _levels_like(label, levels)
        if len(alike) == 1 and position[alike[0]] not in codes.values():
            codes[label] = position[alike[0]]
    return {None: np.nan, **codes}
