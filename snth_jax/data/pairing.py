"""Pairs the rows of a second table, such as covariates, weights or holdings, with the data's.

Rows are paired by their dates where both tables have dates, else by their labels where both have
a pandas index, and else by position. A pairing is an array with the second table's row number for
each row of the data. In it, ``NO_ROW`` stands for a row in which every value is missing.

A ``Table`` is the user's container taken apart into columns. Its ``index`` is its pandas index, if
any, and ``take`` picks its rows by number. ``Dates`` hold one date for each row, as datetime64
``instants`` and as whole ``microseconds``. Their ``style`` is how they were written, with their
time zone. Error messages refer to the second table as ``what``.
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
    """Return the rows of ``second`` that belong to the rows of ``data``, in the data's order.

    Args:
        data: The first table.
        second: The other table. If it has dates, it may have more of them than the data.
        what: How messages refer to the second table, such as "covariates".
        dates: For a time series, the dates of the data's rows. They may be followed by dates of
            the calendar that the data lack, and the result then has a row for those too.
        needed: Whether each of those dates must be in ``second``; by default all must.
    """
    if dates is None:
        rows = _by_shared_dates(data, second, what)
        if rows is None:
            rows = _by_labels_or_position(data, second, what)
        return second.take(rows)

    # Look for dates among its columns and in its index, and read them as the series' were read.
    second_dates = date_columns.dates_of(second, like=dates.style)
    if second_dates is not None:
        return second.take(by_dates(dates, second_dates, what, needed))
    # Without dates, the second table has nothing for the dates that the data lack.
    absent = np.full(len(dates) - data.row_count, NO_ROW)
    return second.take(np.r_[_by_labels_or_position(data, second, what), absent])


def by_dates(dates: Dates, second: Dates, what: str, needed: np.ndarray | None) -> np.ndarray:
    """Return the position in ``second`` of each of the ``dates``, or ``NO_ROW`` if it is absent.

    An absent date raises a DataError if ``needed`` marks it, or if ``needed`` is None.
    """
    import pandas as pd

    # Express both in one time zone.
    second = second.comparable_with(dates.style, f"the {what}")
    dated_rows = np.flatnonzero(~np.isnat(second.instants))
    second.take(dated_rows).require_distinct(f"the {what}", dated_rows)
    positions = pd.Index(second.microseconds[dated_rows]).get_indexer(dates.microseconds)
    rows = np.r_[dated_rows, NO_ROW][positions]  # pandas gives −1 for an absent date
    is_lacking = (rows == NO_ROW) & (True if needed is None else needed)
    if is_lacking.any():
        raise DataError(
            f"the dates of the data and the {what} differ: the {what} have no row for "
            f"{dates.spelled(int(is_lacking.argmax()))}. Add it, {_BY_POSITION}"
        )
    return rows


def by_labels(labels: "pd.Index", second: "pd.Index", what: str) -> np.ndarray | slice:
    """Return the positions that put rows labelled ``second`` in the order of ``labels``.

    Unless the two indexes are equal, they must hold the same labels, each once.
    """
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
    """Pair two tables of equal length by pandas index if both have one, and else by position."""
    if second.row_count != data.row_count:
        raise DataError(
            f"the {what} have {second.row_count} rows, but the data have {data.row_count}"
        )
    rows = np.arange(data.row_count)
    if data.index is None or second.index is None:
        return rows
    return rows[by_labels(data.index, second.index, f"the data and the {what}")]


def _by_shared_dates(data: Table, second: Table, what: str) -> np.ndarray | None:
    """Pair two tables that are not time series by a shared column of dates; None if none does it.

    A table's dates may repeat, as those of panel data do. They cannot identify its rows then, but
    they must agree once the rows are paired in another way.
    """
    # Each is a pair of date columns that should agree: two of one name, or an index and a column.
    for shared in date_columns.shared_by(data, second):
        rows = _by_date_column(data, second, what, shared)
        if rows is not None:
            return rows
    return None


def _by_date_column(
    data: Table, second: Table, what: str, shared: tuple[Column, Column]
) -> np.ndarray | None:
    """Pair two tables by one column of dates from each; None if the dates repeat, but agree."""
    data_column, second_column = shared
    data_values = data_column.values.tolist()
    second_values = second_column.values.tolist()
    if data_column.values.dtype == second_column.values.dtype and data_values == second_values:
        # Identical columns need no parsing, so their spelling does not have to be understood.
        are_distinct = len(set(data_values)) == len(data_values)
        return np.arange(data.row_count) if are_distinct else None

    dates = date_columns.parsed(data_column, "the data")
    second_dates = date_columns.parsed(second_column, f"the {what}")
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
