"""One column of a user's table: what kind of values it holds, and those values as arrays.

A ``Table`` is a tuple of ``Column`` objects. Each decides once whether it holds measurements,
categories or dates: from its type where that says so, and otherwise from how its text is spelled.
A *label* is a value written as text, as the level of a category is.
"""

import copy
import re
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import Self

import numpy as np

from snth_jax.data import cells, containers
from snth_jax.data.cells import Labels
from snth_jax.data.containers import Categories
from snth_jax.data.labels import DateLabels, as_labels, number_of

MOST_CODES = 20  # more distinct numbers stored as text are a measurement, and not codes
NO_ROW = -1  # in a list of rows, this stands for a row in which every value is missing

# The usual spellings of dates, months, quarters, weeks, times and durations. The pattern only
# recognises them; ``date_text.py`` parses them.
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?"
_MONTH = r"""(jan(uary)? | feb(ruary)? | mar(ch)? | apr(il)? | may | june? | july? | aug(ust)?
    | sep(t|tember)? | oct(ober)? | nov(ember)? | dec(ember)?)\.?"""
_WEEKDAY = r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?"
_DATE = re.compile(
    rf"""{_WEEKDAY}
    ( \d{{4,}}(?P<a>[-/.])\d\d?(?P=a)\d\d? | \d\d?(?P<b>[-/])\d\d?(?P=b)(\d\d)?\d\d
    | \d\d?\.\d\d?\.\d{{4}} | \d\d\.\d\d\.\d\d
    | (\d\d?\W*)?{_MONTH}\W*(\d\d?\W+)?(\d\d)?\d\d | \d{{4}}\W{_MONTH}(\W\d\d?)?
    ) (,?[ T]+{_CLOCK}.*)?
    | (1[89]|20)\d\d([-/m](0[1-9]|1[0-2])|[- ]?q[1-4]) | (0?[1-9]|1[0-2])/(1[89]|20)\d\d
    | -?\d+\ days?(,?\ \+?{_CLOCK})? | \d+:\d\d:\d\d.*
    | \d{{4}}-?w\d\d | q[1-4][-\ ](1[89]|20)\d\d | \d{{4}}-\d\d-\d\d/\d{{4}}-\d\d-\d\d
    | date\ -?\d+  # how the readers spell what Python cannot hold""",
    re.IGNORECASE | re.VERBOSE,
)
_SAMPLED_LABELS = 1000  # enough to show whether a long column holds dates
LONGEST_DATE = 60  # characters; the pattern is not run on more of a value


class Kind(Enum):
    """What a column holds."""

    MEASUREMENT = auto()  # numbers, limits such as "<0.7", or an ordered category
    CATEGORY = auto()
    DATES = auto()  # times and durations too


def is_date(text: str) -> bool:
    """Whether some text is spelled like a date, a time or a duration."""
    return bool(_DATE.fullmatch(text.strip()[:LONGEST_DATE]))


def are_dates(labels: Iterable[str | None]) -> bool:
    """Whether most of a column's distinct labels are dates, times or durations."""
    distinct = [label for label in dict.fromkeys(labels) if label is not None]
    stride = len(distinct) // _SAMPLED_LABELS + 1
    sampled = distinct[::stride]
    return 2 * sum(map(is_date, sampled)) > len(sampled)


def are_numbers_as_text(labels: set[str]) -> bool:
    """Whether most of these distinct labels spell numbers that look like measurements.

    A few whole numbers are taken for the codes of a category instead.
    """
    numbers = [number for number in map(number_of, labels) if number is not None]
    are_measured = len(numbers) > MOST_CODES or not all(map(float.is_integer, numbers))
    return are_measured and 2 * len(numbers) > len(labels)


def are_two_sides(labels: set[str]) -> bool:
    """Whether the only labels are the two sides of one number, such as "<40" and ">=40"."""
    if len(labels) != 2:
        return False
    # The pattern's two groups are the inequality sign and the number after it.
    first, second = (cells.LIMIT.fullmatch(label.strip()) for label in labels)
    return first is not None and second is not None and first[2] == second[2]


def _are_censored_measurements(labels: set[str]) -> bool:
    """Whether the labels are censored measurements: text such as "<0.7", alone or among numbers.

    Beside other text only, such as "20-30", a label like "<20" is the level of a category.
    """
    if are_two_sides(labels):  # no scale could be fitted to them, so they name two groups
        return False
    matches = [cells.LIMIT.fullmatch(label.strip()) for label in labels]
    limit_count = sum(match is not None and number_of(match[2]) is not None for match in matches)
    has_numbers = any(number_of(label) is not None for label in labels)
    return limit_count > 0 and (limit_count == len(labels) or has_numbers)


class Column:
    """A column from any container. It is converted on first use, since many columns never are.

    A method's ``what`` is how its error messages refer to the column.

    Attributes:
        original: The column as the user gave it.
        upper: The upper limits, if the column came from ``Intervals``. The column itself then
            holds the lower limits.
    """

    def __init__(self, original: object, upper: "Column | None" = None) -> None:
        self.original = original
        self.upper = upper

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values, which is (rows,) unless each value is itself a list."""
        return self.values.shape

    @cached_property
    def values(self) -> np.ndarray:
        """The values as a NumPy array of any type, with NaN or None where one is missing."""
        return np.atleast_1d(cells.as_array(self.original, "a column"))

    @cached_property
    def categories(self) -> Categories | None:
        """The levels that the column's type declares; None unless that type is categorical."""
        # ``Labels`` is an array that is marked as categorical, but lists no levels.
        if isinstance(self.original, Labels):
            return Categories([], is_ordered=False)
        return containers.categories_of(self.original)

    @cached_property
    def first_word(self) -> str | None:
        """The first value that is text, if any."""
        return cells.first_word(self.values)

    @cached_property
    def kind(self) -> Kind:
        """Whether the column holds measurements, categories or dates."""
        # A file's reader marks the dates that it has recognised by this type.
        if isinstance(self.original, DateLabels):
            return Kind.DATES
        if self.categories is not None:
            return Kind.MEASUREMENT if self.categories.is_ordered else Kind.CATEGORY
        if cells.has_dates(self.values):
            return Kind.DATES
        if self.first_word is None:
            return Kind.MEASUREMENT
        distinct = set(self.labels("a column")) - {None, ""}
        if _are_censored_measurements(distinct):
            return Kind.MEASUREMENT
        if are_dates(distinct):
            return Kind.DATES
        return Kind.MEASUREMENT if are_numbers_as_text(distinct) else Kind.CATEGORY

    def numbers(self, what: str) -> np.ndarray:
        """Return the values as floats, or raise a DataError that says what they are instead."""
        return cells.as_numbers(self.values, what)

    def ends(self, what: str) -> np.ndarray | None:
        """Return the lower and upper limits, of shape (2, rows); None if there are no intervals."""
        if self.upper is not None:
            return np.stack([self.numbers(what), self.upper.numbers(what)])
        # Text such as "<0.7" gives the limits −inf and 0.7.
        return cells.as_ends(self.values, what)

    def labels(self, what: str, levels: Sequence[str] = ()) -> Labels:
        """Return the values as the labels of categories.

        The result is an array of text, with None for a missing value. ``levels`` are those that a
        model expects. Only the subclass for a file's column uses them.
        """
        return as_labels(self.values, what)

    @property
    def lower(self) -> Self:
        """A copy of the column without its upper limits."""
        lower = copy.copy(self)
        lower.upper = None
        return lower

    def take(self, rows: np.ndarray) -> Self:
        """Return a column of the same kind with these rows; ``NO_ROW`` gives a missing value."""
        taken = copy.copy(self)
        taken.upper = None if self.upper is None else self.upper.take(rows)
        taken.values = values_at(self.values, rows)
        return taken


def values_at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Index an array by its rows, with a missing value for each ``NO_ROW``."""
    if not np.any(rows == NO_ROW):
        return values[rows]
    if values.dtype.kind not in "fMm":  # only floats and times have a missing value of their own
        values = values.astype(object)
    missing_row = np.full((1, *values.shape[1:]), None).astype(values.dtype)
    return np.concatenate([values, missing_row])[rows]  # NO_ROW is −1, so it picks the last row
