"""The table that every array, frame and file becomes on its way in.

A ``Table`` has typed columns, the labels of its rows, and the frame that it came as. ``door.py``
makes one from what a user passes, and ``readers/`` from a file. It is immutable, and converts no
values until they are needed, so picking or renaming columns is cheap.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from snth_jax.data import cells
from snth_jax.data.columns import Column
from snth_jax.data.intervals import is_censored, require_intervals, typical
from snth_jax.data.names import default_names, find_column, listing
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd


_OBJECT_OR_TEXT = "O", "U", "T"  # the dtype kinds that can hold text, such as "<0.7"


class Numbers(NamedTuple):
    """A table's values as floats.

    Attributes:
        values: Of shape (rows, columns), with NaN for a missing value. A censored value is
            represented by its midpoint, or by its only finite limit.
        ends: The lower and upper limits, of shape (2, rows, columns); None if none is censored.
    """

    values: np.ndarray
    ends: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """A user's table, or some of its columns.

    Attributes:
        what: How messages refer to the table, such as "the data".
        columns: Its columns.
        names: Their names as text. None if they have none, or pandas' default of 0, 1, 2, ….
        labels: The user's label of each column, which need not be text; empty if there are none.
        index: The labels of the rows, if they came with a pandas index.
        frame: The container that the table came in, whole.
        is_bare: Whether it came as an array or a list, whose columns have no labels.
        aside: By name, the columns of the table that this one was taken from. Those that are not
            among ``columns`` are not modelled, but may be the dates.
        date_names: The columns that the user says are the dates; None to look for them.
        matrix: All the columns as one array, if they came so. Converting it needs no copy.
    """

    what: str
    columns: tuple[Column, ...]
    names: tuple[str, ...] | None = None
    labels: tuple[Hashable, ...] = ()
    index: "pd.Index | None" = None
    frame: object = None
    is_bare: bool = False
    aside: Mapping[str, Column] = field(default_factory=dict)
    date_names: tuple[str, ...] | None = None
    matrix: np.ndarray | None = None

    @property
    def row_count(self) -> int:
        """The number of rows."""
        return len(self.columns[0]) if self.columns else 0

    @property
    def by_name(self) -> dict[str, Column]:
        """Every named column, with those that were set aside."""
        return {**self.aside, **dict(zip(self.names or (), self.columns, strict=False))}

    @property
    def header(self) -> tuple[Hashable, ...]:
        """The user's label of each column, or its name where it has no label."""
        return self.labels + (self.names or ())[len(self.labels) :]

    @property
    def has_upper_ends(self) -> bool:
        """Whether the table came as ``Intervals``, so that its columns have upper limits too."""
        return any(column.upper is not None for column in self.columns)

    def describe(self, position: int) -> str:
        """Return how messages refer to one of the columns, such as "column 'age'"."""
        return self.what if self.names is None else f"column {self.names[position]!r}"

    def named(self, names: Sequence[str] | None) -> "Table":
        """Return the table with its columns under other names, or under none."""
        return replace(self, names=None if names is None else tuple(names))

    def only(self, positions: Sequence[int]) -> "Table":
        """Return the columns at these positions, in this order. The others go to ``aside``."""
        if list(positions) == list(range(len(self.columns))):
            return self
        return replace(
            self,
            columns=tuple(self.columns[position] for position in positions),
            names=self.names and tuple(self.names[position] for position in positions),
            labels=self.labels and tuple(self.header[position] for position in positions),
            aside=self.by_name,
            matrix=None,
        )

    def choose(self, wanted: Sequence[str]) -> "Table":
        """Return the columns with these names, which match exactly or else in any letter case."""
        return self.only([find_column(name, self.names or (), self.what) for name in wanted])

    def without(self, unwanted: Sequence[str]) -> "Table":
        """Return all columns but those with exactly these names."""
        if self.names is None:
            return self
        return self.only([j for j, name in enumerate(self.names) if name not in unwanted])

    def joined(self, other: "Table") -> "Table":
        """Append another table's columns. Both must have names, and their rows must agree."""
        names = (self.names or ()) + (other.names or ())
        columns = self.columns + other.columns
        return replace(self, columns=columns, names=names, is_bare=False, matrix=None)

    def unlabelled(self) -> "Table":
        """Drop the row labels and the dates, so that the rows are paired by position."""
        return replace(self, index=None, aside={}, date_names=())

    def take(self, rows: np.ndarray) -> "Table":
        """Return the rows with these numbers, where −1 gives a row of missing values.

        The result has no row labels, so it is paired with other tables by position.
        """
        if np.array_equal(rows, np.arange(self.row_count)):
            return self.unlabelled()
        self.require_vectors()
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self.unlabelled(), columns=columns, matrix=None)

    def numbered_for(self, names: Sequence[str]) -> "Table":
        """If the columns are labelled 0, 1, 2, … in any order, sort them by those numbers.

        They keep the numbers as names if the model's ``names`` are such numbers too. Otherwise
        they lose them, and are matched by position.
        """
        numbers = default_names("", len(self.columns))
        if self.is_bare or sorted(self.names or numbers) != sorted(numbers):
            return self
        ordered = self if self.names is None else self.choose(numbers)
        is_model_numbered = names and set(names) <= set(numbers)
        return ordered.named(numbers if is_model_numbered else None)

    def require_vectors(self) -> None:
        """Raise a DataError unless the columns are vectors of one length."""
        shapes = {column.shape for column in self.columns}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise DataError(f"the columns of {self.what} must be vectors of one length")

    def require_distinct_names(self) -> None:
        """Raise a DataError if two columns have one name."""
        repeated = [name for name, count in Counter(self.names or ()).items() if count > 1]
        if repeated:
            raise DataError(f"{self.what} has more than one column named {listing(repeated)}")

    def numbers(self) -> Numbers:
        """Convert the values to floats. Text such as "<0.7" is censored; other text is refused."""
        self.require_distinct_names()
        if self.matrix is not None and self.matrix.dtype.kind not in _OBJECT_OR_TEXT:
            return Numbers(cells.as_numbers(self.matrix, self.what))
        if not self.columns:
            return Numbers(np.zeros((0, 0)))

        # Each column becomes limits of shape (2, rows) if it has intervals, and else a vector.
        descriptions = [self.describe(position) for position in range(len(self.columns))]
        limits = [
            column.ends(what) for column, what in zip(self.columns, descriptions, strict=True)
        ]
        converted = [
            column.numbers(what) if ends is None else ends
            for column, what, ends in zip(self.columns, descriptions, limits, strict=True)
        ]
        self.require_vectors()
        if all(ends is None for ends in limits):
            return Numbers(np.stack(converted, axis=1))

        # An exact value is its own lower and upper limit.
        both_ends = [np.broadcast_to(values, (2, self.row_count)) for values in converted]
        all_ends = np.stack(both_ends, axis=2)
        require_intervals(all_ends, self.names or default_names("y", len(self.columns)))
        # ``typical`` is each interval's midpoint, or its only finite limit.
        return Numbers(typical(all_ends), all_ends if is_censored(all_ends).any() else None)


def require_finite(values: np.ndarray, names: Sequence[str], kind: str = "column") -> None:
    """Raise a DataError that locates the first infinite value.

    ``values`` has shape (rows, columns). ``kind`` is the message's word for a column, such as
    "covariate".
    """
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise DataError(
            f"{kind} {names[column]!r} holds an infinite value ({values[row, column]}) "
            f"in row {row + 1}"
        )
