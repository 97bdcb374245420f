"""Separates a table's columns by their role: responses, covariates and identifiers.

``covariates=`` may be a table of its own, or the names of some of the data's columns.
:func:`parted` tells which, and returns two tables either way.

A ``Table`` is the user's container taken apart into ``Column`` objects, and its method ``only``
picks the columns at some positions. A column's ``labels`` are its values as text, and ``what`` is
how an error message refers to it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from snth_jax.data import containers
from snth_jax.data.argument_types import Covariates, TableLike
from snth_jax.data.columns import Column, Kind
from snth_jax.data.door import as_table
from snth_jax.data.names import find_column, positions_of
from snth_jax.data.table import Table
from snth_jax.errors import DataError

# What programs call the row labels that they write as a first column.
ROW_LABELS = re.compile(r"|unnamed: \d+|\.\.\.1|__index_level_\d+__|row\.?names", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(.*[ _.])?id|#|idx|index|row|no\.?|nr\.?|obs", re.IGNORECASE)


def are_named_identifiers(name: str, column: Column) -> bool:
    """Whether a column with a name such as "id" has a different label in every row."""
    return bool(_IDENTIFIER.fullmatch(name)) and len(set(column.labels(name))) == len(column)


def require_measurements(table: Table) -> None:
    """Raise a DataError that says what to do with a table's column of text or dates."""
    advice = "or leave it out; select() sorts the columns of a whole frame by itself"
    if table.is_bare:  # an array is checked as a whole, when it is converted
        return
    for position, column in enumerate(table.columns):
        what = table.describe(position)
        if column.kind is Kind.DATES:
            raise DataError(
                f"{what} holds dates or durations: turn them into numbers, such as days since the "
                f"first, {advice}"
            )
        # This is plain text. A column of a categorical type is judged later, by whether it is
        # ordered.
        if column.kind is Kind.CATEGORY and column.categories is None:
            raise DataError(
                f"{what} holds text, such as {column.first_word!r}: name it in covariates=, make "
                f"it an ordered category, {advice}"
            )


def named_in(table: Table, covariates: Covariates) -> list[int] | None:
    """Return the positions of the columns that ``covariates=`` names; None if it holds values.

    A list of strings is ambiguous: it may be names, or one categorical covariate's label for each
    row. If it is as long as the table, it counts as names only if they are distinct columns.
    """
    entries = [covariates] if isinstance(covariates, str) else covariates
    is_list = isinstance(entries, list | tuple) or containers.is_index(entries)
    names = cast("Sequence[str]", entries)
    if not is_list or not all(isinstance(name, str) for name in names):
        return None
    if len(names) > 2 * len(table.columns):  # too many for names, even if not one for each row
        return None
    are_all_columns = all(positions_of(name, table.names or ()) for name in names)
    is_one_for_each_row = len(names) > 1 and len(names) == table.row_count
    if is_one_for_each_row and not (are_all_columns and len(set(names)) == len(names)):
        return None
    if table.names is None and names:
        raise DataError("covariates= holds names, but the columns of the data have none")
    return list(dict.fromkeys(find_column(name, table.names or (), table.what) for name in names))


def parted(data: TableLike, covariates: Covariates) -> tuple[Table, Table | None]:
    """Return the columns to be modelled, and the covariates, which may be among the data's."""
    table = as_table(data, "the data")
    if covariates is None:
        return table, None
    named = named_in(table, covariates)
    if named is None:
        return table, as_table(covariates, "covariates")
    others = [position for position in range(len(table.columns)) if position not in named]
    if not others:
        raise DataError("covariates= names every column, so none is left to be modelled")
    responses = table.only(others)
    return responses, as_covariates(table.only(named)) if named else None


def as_covariates(table: Table) -> Table:
    """Turn some of the data's own columns into a table of covariates, which pairs by position.

    A covariate must be exact, so a column that came from ``Intervals`` must have equal limits.
    """
    columns = []
    for position, column in enumerate(table.columns):
        what = table.describe(position)
        # A column from ``Intervals`` holds the lower limits, and has the upper ones attached.
        if column.upper is None:
            columns.append(column)
        elif np.array_equal(column.labels(what), column.upper.labels(what)):
            columns.append(column.lower)
        else:
            raise DataError(f"covariates must be exact values, but {what} is not")
    # Without row labels and dates, its rows can only be paired by position.
    return replace(table.unlabelled(), what="covariates", columns=tuple(columns))
