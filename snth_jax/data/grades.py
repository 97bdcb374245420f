"""Turns ordered categories, such as poor < good < great, into their positions 0, 1, 2, ….

An ordinal response is modelled through these positions. A fit reads the levels (the *grades*) from
the columns' types with :func:`declared_in`. Both the fitted rows and any new rows are then
converted by :func:`as_positions`.

A ``Table`` is the user's container taken apart into ``Column`` objects. A *label* is a value
written as text. A ``Numeral`` is a label that came as a number, and keeps that number as its
``value``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from snth_jax.data.columns import Column
from snth_jax.data.labels import Numeral, codes_of, label_of, number_of
from snth_jax.data.names import listing
from snth_jax.data.table import Table
from snth_jax.errors import DataError


def declared_in(table: Table) -> dict[int, tuple[str, ...]]:
    """Return the levels of each ordered category, by the column's position in the table.

    A category without an order cannot be a response, so it raises a DataError.
    """
    grades = {}
    for position, column in enumerate(table.columns):
        if column.categories is None:  # its type is not categorical
            continue
        if not column.categories.is_ordered:
            raise DataError(
                f"{table.describe(position)} holds categories with no order: give it in "
                "covariates=. Or make it an ordered category, or numbers if it is a measurement"
            )
        grades[position] = tuple(str(label_of(level)) for level in column.categories.levels)
    return grades


def _column_of_positions(column: Column, levels: Sequence[str], what: str) -> Column:
    """Replace one column's labels by their positions among the ``levels``.

    A number that is not a level stays as it is, unless it would be mistaken for a position. That
    case, and any other unknown label, raises a DataError.

    An error message refers to the column as ``what``.
    """
    labels = column.labels(what, levels)
    # This maps each label that matches a level to that level's position, and None to NaN.
    codes = codes_of(labels, levels)
    positions = range(len(levels))
    # A frame may already hold positions, as draws do. That is accepted only if the column has none
    # of the levels, and no level is spelled like a position.
    has_no_level = len(codes) == 1  # the one entry is that of a missing value
    may_be_positions = has_no_level and not any(number_of(level) in positions for level in levels)
    for label in sorted(set(labels) - set(codes)):
        if not isinstance(label, Numeral) or (label.value in positions and not may_be_positions):
            raise DataError(
                f"{what} has {listing([str(label)])}; its categories are {listing(levels)}. Only "
                "a bare array holds their positions"
            )
        codes[label] = label.value
    # A column of intervals holds their lower limits, and has their upper limits attached.
    upper = None if column.upper is None else _column_of_positions(column.upper, levels, what)
    return Column(np.array([codes[label] for label in labels]), upper)


def as_positions(table: Table, grades: Mapping[int, Sequence[str]]) -> Table:
    """Return the table with each ordered category replaced by the positions of its levels.

    ``grades`` has the levels of those columns, by the column's position. The numbers in a plain
    array are taken to be positions already, as a model's draws are.
    """
    if not grades:
        return table
    columns = list(table.columns)
    for position, levels in grades.items():
        # A bare table is a plain array or list. Its column is converted only if it holds text.
        if not table.is_bare or columns[position].first_word is not None:
            what = table.describe(position)
            columns[position] = _column_of_positions(columns[position], levels, what)
    # ``matrix`` held the old columns as one array, so it no longer applies.
    return replace(table, columns=tuple(columns), matrix=None)
