"""Turns ordered categories, such as poor < good < great, into their positions from 0."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from snth_jax.data.cells import as_array, first_word
from snth_jax.data.containers import row_labels
from snth_jax.data.frames import Frame
from snth_jax.data.labels import Numeral, as_labels, categories_of, codes_of, label_of, number_of
from snth_jax.data.names import listing
from snth_jax.errors import DataError


def declared_in(frame: Frame) -> dict[int, tuple[str, ...]]:
    """The labels of each column that is an ordered category; a DataError names an unordered one."""
    found = {}
    for index, own in enumerate(map(categories_of, frame.columns)):
        if own is not None and not own.is_ordered:
            raise DataError(
                f"{frame.describe(index)} holds categories with no order: give it in covariates=. "
                "Or make it an ordered category, or numbers if it is a measurement"
            )
        if own is not None:
            found[index] = tuple(str(label_of(level)) for level in own.levels)
    return found


def _positions(column: Any, levels: Sequence[str], what: str) -> Any:
    """One column's labels as positions. Any other number is kept, unless it would pass for one."""
    given, positions = as_labels(column, what), range(len(levels))
    codes = codes_of(given, levels)
    others = set(given) - set(codes)
    # Where no label could be taken for a position, a frame may hold positions, as draws do.
    may_be_positions = len(codes) == 1 and not any(number_of(own) in positions for own in levels)
    for label in sorted(others):
        if not isinstance(label, Numeral) or (label.value in positions and not may_be_positions):
            raise DataError(
                f"{what} has {listing([str(label)])}; its categories are {listing(levels)}. Only "
                "a bare array holds their positions"
            )
        codes[label] = label.value
    found, rows = np.array([codes[label] for label in given]), row_labels(column)
    return found if rows is None else type(column)(found, index=rows)


def as_positions(frame: Frame, labels: Mapping[int, Sequence[str]]) -> Frame:
    """The frame with the categories in some columns as their positions among these labels.

    The numbers of a bare array are such positions already, as a model's draws are.
    """

    def converted(index: int, column: Any) -> Any:
        what = frame.describe(index)
        if index not in labels or (frame.is_bare and first_word(as_array(column, what)) is None):
            return column
        return _positions(column, labels[index], what)

    def each(columns: Any) -> Any:
        return None if columns is None else [converted(*own) for own in enumerate(columns)]

    return frame._replace(columns=each(frame.columns), upper=each(frame.upper)) if labels else frame
