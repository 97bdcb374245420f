"""Tells what a column of a whole table is: a measurement, a category, a date or an identifier."""

import re
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any

import numpy as np

from snth_jax.data import cells, containers, covariates
from snth_jax.data.frames import Frame, as_frame
from snth_jax.data.labels import DateLabels, as_labels, categories_of, number_of
from snth_jax.data.names import find_column, positions_of
from snth_jax.errors import DataError

# What programs call the row labels that they write as a first column.
ROW_LABELS = re.compile(r"|unnamed: \d+|\.\.\.1|__index_level_\d+__|row\.?names", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(.*[ _.])?id|#|idx|index|row|no\.?|nr\.?|obs", re.IGNORECASE)
_DATE_NAME = re.compile(r"(.*[ _.])?(date|datum|datetime|timestamp)([ _.].*)?", re.IGNORECASE)
_LEAST_SERIAL_DATE = 10_000  # days or seconds since an epoch; a year or a day of the year is less
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"""( \d{{4,}}([-/.])\d\d?\2\d\d? | \d\d?([-/])\d\d?\3(\d\d)?\d\d | \d\d?\.\d\d?\.\d{{4}}
         | (\d\d?\W*)?{_MONTH}\W*(\d\d?\W+)?(\d\d)?\d\d ) ([ T]+{_CLOCK}.*)?
    | (1[89]|20)\d\d([-/](0[1-9]|1[0-2])|[- ]?q[1-4])
    | -?\d+\ days?(,?\ \+?{_CLOCK})? | \d+:\d\d:\d\d.*
    | -?\d+\ [mun]?s\ long | date\ -?\d+  # as ``columnar`` spells what Python cannot hold""",
    re.IGNORECASE | re.VERBOSE,
)


class Kind(Enum):
    """What a column holds."""

    MEASUREMENT = auto()
    CATEGORY = auto()
    DATES = auto()


def are_dates(labels: Iterable[str | None]) -> bool:
    """Whether most of a column's distinct labels are dates, times or durations."""
    distinct = [label for label in set(labels) if label is not None]
    return 2 * sum(bool(_DATE.fullmatch(label[:60])) for label in distinct) > len(distinct)


def are_serial_dates(name: str, values: np.ndarray) -> bool:
    """Whether numbers are dates, by their column's name and their size."""
    return bool(_DATE_NAME.fullmatch(name) and np.nanmin(values) > _LEAST_SERIAL_DATE)


def are_named_identifiers(name: str, values: np.ndarray) -> bool:
    """Whether whole numbers are all different, in a column with a name such as "id"."""
    return bool(_IDENTIFIER.fullmatch(name)) and len(np.unique(values)) == len(values)


def _has_limits(labels: set[str]) -> bool:
    """Whether text such as "<0.7" stands among numbers. Beside "20-30" it is a level."""
    limits = [cells.LIMIT.fullmatch(label.strip()) for label in labels]
    count = sum(own is not None and number_of(own[2]) is not None for own in limits)
    numbers = sum(number_of(label) is not None for label in labels)
    return count > 0 and (count == len(labels) or numbers > 0)


def kind_of(column: Any, what: str) -> Kind:
    """Ordered categories count as measurements, and so do numbers that were stored as text."""
    if isinstance(column, DateLabels):
        return Kind.DATES
    if (declared := categories_of(column)) is not None:
        return Kind.MEASUREMENT if declared.is_ordered else Kind.CATEGORY
    if cells.has_dates(array := cells.as_array(column, what)):
        return Kind.DATES
    if cells.first_word(array) is None:
        return Kind.MEASUREMENT
    if _has_limits(labels := set(as_labels(array, what)) - {None, ""}):
        return Kind.MEASUREMENT
    if are_dates(labels):
        return Kind.DATES
    return Kind.MEASUREMENT if covariates.are_numbers_as_text(labels) else Kind.CATEGORY


def require_measurements(frame: Frame) -> None:
    """Raise a DataError that says what to do with a frame's column of text or dates."""
    for index, column in enumerate(() if frame.is_bare else frame.columns):
        kind = kind_of(column, what := frame.describe(index))
        others = "or leave it out; select() sorts the columns of a whole frame by itself"
        if kind is Kind.DATES:
            raise DataError(
                f"{what} holds dates or durations: turn them into numbers, such as days since the "
                f"first, {others}"
            )
        if kind is Kind.CATEGORY and categories_of(column) is None:
            word = cells.first_word(cells.as_array(column, what))
            raise DataError(
                f"{what} holds text, such as {word!r}: name it in covariates=, make it an ordered "
                f"category, {others}"
            )


def named_in(frame: Frame, given: Any) -> list[int] | None:
    """The columns that ``covariates=`` names; None if it holds values, such as a row's labels."""
    names = [given] if isinstance(given, str) else given
    is_list = isinstance(names, list | tuple) or containers.is_index(names)
    if not is_list or not all(isinstance(name, str) for name in names):
        return None
    if len(names) > 2 * len(frame.columns):  # labels, though not as many as there are rows
        return None
    found = [positions_of(name, frame.names or ()) for name in names]
    is_one_for_each_row = len(names) > 1 and len(names) == len(frame.columns[0])
    if is_one_for_each_row and not (all(found) and len(set(names)) == len(names)):
        return None
    if frame.names is None and names:
        raise DataError("covariates= holds names, but the columns of the data have none")
    return list(dict.fromkeys(find_column(name, frame.names or (), frame.what) for name in names))


def parted(data: Any, given: Any) -> tuple[Frame, Frame | None]:
    """The columns to be modelled, and the covariates, which may be named among the data's."""
    frame = as_frame(data, "the data")
    if given is None:
        return frame, None
    if (named := named_in(frame, given)) is None:
        return frame, as_frame(given, "covariates")
    others = [index for index in range(len(frame.columns)) if index not in named]
    if not others:
        raise DataError("covariates= names every column, so none is left to be modelled")
    return frame.only(others), exact_part(frame.only(named)) if named else None


def exact_part(frame: Frame) -> Frame:
    """Columns of a table of intervals as covariates, which need their two ends to be equal."""
    for index, upper in enumerate(frame.upper or ()):
        what = frame.describe(index)
        if not np.array_equal(as_labels(frame.columns[index], what), as_labels(upper, what)):
            raise DataError(f"covariates must be exact values, but {what} is not")
    return frame._replace(what="covariates", upper=None)
