"""Pairs the rows of a second table, such as covariates, weights or holdings, with the data's.

Rows are paired by their dates where both tables have dates, else by their labels where both have
a pandas index, and else by position.
"""

from typing import TYPE_CHECKING

import numpy as np

from snth_jax.data import date_columns
from snth_jax.data.columns import NO_ROW, Column
from snth_jax.data.dates import Dates
from snth_jax.data.table import Table
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_BY_POSITION = "or pass .to_numpy() to pair the rows by position"


def paired(
    data: Table,
    second: Table,
    what: str,
    dates: Dates | None = None,
    needed: np.ndarray | None = None,
) -> Table:
    """The rows of ``second`` that belong to the rows of ``data``, in the order of those.

    Args:
        data: The first table.
        second: The other one. If it has dates, it may have more of them than the data.
        what: How messages refer to it, such as "covariates".
        dates: Those of a series' rows. Beyond the data's own, they may go on with absent dates.
        needed: Whether each of those dates must be in ``second``; by default all must.
    """
    if dates is None:
        rows = _by_shared_dates(data, second, what)
    elif (second_dates := date_columns.dates_of(second, like=dates.style)) is not None:
        rows = by_dates(dates, second_dates, what, needed)
    else:
        absent = np.full(len(dates) - data.row_count, NO_ROW)
        rows = np.r_[_by_labels_or_position(data, second, what), absent]
    return second.take(_by_labels_or_position(data, second, what) if rows is None else rows)


def by_dates(dates: Dates, second: Dates, what: str, needed: np.ndarray | None) -> np.ndarray:
    """The row of ``second`` that has each of the ``dates``; ``NO_ROW`` where none has it."""
    import pandas as pd

    second = second.comparable_with(dates.style, f"the {what}")
    dated_rows = np.flatnonzero(~np.isnat(second.instants))
    second.take(dated_rows).require_distinct(f"the {what}", dated_rows)
    positions = pd.Index(second.microseconds[dated_rows]).get_indexer(dates.microseconds)
    rows = np.r_[dated_rows, NO_ROW][positions]
    is_lacking = (rows == NO_ROW) & (True if needed is None else needed)
    if is_lacking.any():
        raise DataError(
            f"the dates of the data and the {what} differ: the {what} have no row for "
            f"{dates.spelled(int(is_lacking.argmax()))}. Add it, {_BY_POSITION}"
        )
    return rows


def by_labels(labels: "pd.Index", second: "pd.Index", what: str) -> np.ndarray | slice:
    """The positions that put rows labelled ``second`` in the order of ``labels``."""
    if labels.equals(second):
        return slice(None)
    advice = f"reindex them, {_BY_POSITION}"
    if not (labels.is_unique and second.is_unique):
        raise DataError(f"the row labels of {what} differ, and some are repeated: {advice}")
    try:
        positions = second.get_indexer(labels)
    except (TypeError, ValueError):  # the labels are of kinds that cannot be compared
        positions = np.full(len(labels), NO_ROW)
    is_lacking = positions == NO_ROW
    if is_lacking.any() or len(labels) != len(second):
        unmatched = labels[is_lacking] if is_lacking.any() else second[~second.isin(labels)]
        raise DataError(f"the row labels of {what} differ, first at {unmatched[0]}: {advice}")
    return np.asarray(positions)


def _by_labels_or_position(data: Table, second: Table, what: str) -> np.ndarray:
    if second.row_count != data.row_count:
        raise DataError(
            f"the {what} have {second.row_count} rows, but the data have {data.row_count}"
        )
    rows = np.arange(data.row_count)
    if data.index is None or second.index is None:
        return rows
    return rows[by_labels(data.index, second.index, f"the data and the {what}")]


def _by_shared_dates(data: Table, second: Table, what: str) -> np.ndarray | None:
    """Pair two tables that are no series by a column of dates that they share, if they do.

    The dates of a table may repeat, as a panel's do. They cannot place its rows then, but they
    must agree once the rows are paired in another way.
    """
    for shared in date_columns.shared_by(data, second):
        if (rows := _by_column(data, second, what, shared)) is not None:
            return rows
    return None


def _by_column(
    data: Table, second: Table, what: str, shared: tuple[Column, Column]
) -> np.ndarray | None:
    """The pairing that one shared column gives; None if its dates repeat, and agree."""
    data_values, second_values = (column.values.tolist() for column in shared)
    if shared[0].values.dtype == shared[1].values.dtype and data_values == second_values:
        are_distinct = len(set(data_values)) == len(data_values)  # no spelling has to be understood
        return np.arange(data.row_count) if are_distinct else None

    dates = date_columns.parsed(shared[0], "the data")
    second_dates = date_columns.parsed(shared[1], f"the {what}")
    second_dates = second_dates.comparable_with(dates.style, f"the {what}")
    if len(np.unique(second_dates.microseconds)) == len(second_dates):
        return by_dates(dates, second_dates, what, None)
    rows = _by_labels_or_position(data, second, what)
    differs = dates.microseconds != second_dates.microseconds[rows]
    if differs.any():
        raise DataError(
            f"the dates of the data and the {what} differ, first in row {differs.argmax() + 1}, "
            f"and some are repeated: put both in the same order, {_BY_POSITION}"
        )
    return None
