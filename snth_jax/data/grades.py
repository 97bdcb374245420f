"""Turns ordered categories, such as poor < good < great, into their positions from 0."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from snth_jax.data.columns import Column
from snth_jax.data.labels import Numeral, codes_of, label_of, number_of
from snth_jax.data.names import listing
from snth_jax.data.table import Table
from snth_jax.errors import DataError


def declared_in(table: Table) -> dict[int, tuple[str, ...]]:
    """The labels of each column that is an ordered category; a DataError names an unordered one."""
    grades = {}
    for position, column in enumerate(table.columns):
        if column.categories is None:
            continue
        if not column.categories.is_ordered:
            raise DataError(
                f"{table.describe(position)} holds categories with no order: give it in "
                "covariates=. Or make it an ordered category, or numbers if it is a measurement"
            )
        grades[position] = tuple(str(label_of(level)) for level in column.categories.levels)
    return grades


def _positions(column: Column, levels: Sequence[str], what: str) -> Column:
    """One column's labels as positions. Any other number is kept, unless it would pass for one."""
    labels = column.labels(what, levels)
    codes = codes_of(labels, levels)
    positions = range(len(levels))
    # Where no label could be taken for a position, a frame may hold positions, as draws do.
    has_no_level = len(codes) == 1
    may_be_positions = has_no_level and not any(number_of(level) in positions for level in levels)
    for label in sorted(set(labels) - set(codes)):
        if not isinstance(label, Numeral) or (label.value in positions and not may_be_positions):
            raise DataError(
                f"{what} has {listing([str(label)])}; its categories are {listing(levels)}. Only "
                "a bare array holds their positions"
            )
        codes[label] = label.value
    upper = None if column.upper is None else _positions(column.upper, levels, what)
    return Column(np.array([codes[label] for label in labels]), upper)


def as_positions(table: Table, grades: Mapping[int, Sequence[str]]) -> Table:
    """The table with the categories in some columns as their positions among these ``grades``.

    The numbers of a bare array are such positions already, as a model's draws are.
    """
    if not grades:
        return table
    columns = list(table.columns)
    for position, levels in grades.items():
        if not table.is_bare or columns[position].first_word is not None:
            columns[position] = _positions(columns[position], levels, table.describe(position))
    return replace(table, columns=tuple(columns), matrix=None)
