"""Takes any array, list, dict or frame apart into a ``Table``.

All users' data come in through :func:`as_table`, so the rest of the package sees one type: a tuple
of columns with their names and row labels. Throughout, ``what`` is how error messages refer to the
table, such as "the data".

A table's ``names`` are its columns' labels as text, and its ``index`` is the pandas index of its
rows, if any. It keeps the user's container as ``frame``. It ``is_bare`` if it came as a plain array
or list, and then keeps all its columns in one ``matrix`` too.
"""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from snth_jax.data import cells, containers, pairing
from snth_jax.data.argument_types import TableLike
from snth_jax.data.columns import Column
from snth_jax.data.intervals import Intervals
from snth_jax.data.names import NamedArray, NamedColumns
from snth_jax.data.table import Table
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd


def as_table(data: TableLike, what: str) -> Table:
    """Take a container apart into its columns. Messages refer to the table as ``what``."""
    if isinstance(data, Table):
        return replace(data, what=what)
    if isinstance(data, Intervals):
        return _from_intervals(data, what)
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError(f"{what} must be an array or a frame; snth_jax.read reads a file")
    table = _from_columns(data, what) or _from_array(data, what)
    # An array or a dict that was read from a file carries that file's dates. They go in ``aside``,
    # among the columns that are not modelled.
    if isinstance(data, NamedArray | NamedColumns) and data.dates:
        return replace(table, aside={name: Column(dates) for name, dates in data.dates.items()})
    return table


def _labelled_columns(data: object, what: str) -> list[tuple[Hashable, object]] | None:
    """Return a container's (label, column) pairs; None if its columns have no labels."""
    frame_columns = containers.named_columns(data, what)
    if frame_columns is not None:
        return frame_columns
    if isinstance(data, Mapping):
        return list(data.items())

    # The design matrices of patsy and formulaic carry their names, as a NamedArray does.
    formula = getattr(data, "design_info", None) or getattr(data, "model_spec", None)
    names = data.columns if isinstance(data, NamedArray) else getattr(formula, "column_names", None)
    if names is not None:
        return list(zip(names, np.atleast_2d(np.asarray(data).T), strict=True))

    if isinstance(data, np.ndarray) and data.dtype.names:  # a structured array
        return [(name, data[name]) for name in data.dtype.names]
    series_name = getattr(data, "name", None)
    if series_name not in (None, "") and hasattr(data, "to_numpy"):
        return [(series_name, data)]
    return None


def _from_columns(data: TableLike, what: str) -> Table | None:
    """Return the table of a frame, a dict or a series; None for a plain array or list."""
    pairs = _labelled_columns(data, what)
    if pairs is None:
        # A series with no name is treated as an array, unless its index or levels would be lost.
        index = containers.row_labels(data)
        if index is None and containers.categories_of(data) is None:
            return None
        return Table(what, (Column(data),), index=index, frame=data)

    labels = tuple(label for label, _ in pairs)
    has_default_labels = labels == tuple(range(len(pairs)))
    names = None if has_default_labels else tuple(map(str, labels))
    originals = [original for _, original in pairs]
    index = containers.row_labels(data)
    if index is None:
        # A dict may hold pandas Series, each with its rows in another order. The first decides.
        for position, original in enumerate(originals):
            series_index = containers.row_labels(original)
            if series_index is None:
                continue
            if index is None:
                index = series_index
            # The positions that put this Series in the order of the first.
            rows = pairing.by_labels(index, series_index, f"the columns of {what}")
            originals[position] = cast("pd.Series", original).iloc[rows]
    return Table(what, tuple(map(Column, originals)), names, labels, index, frame=data)


def _from_array(data: TableLike, what: str) -> Table:
    """Return the table of an array or a list of rows. A vector is one column."""
    array = cells.as_array(data, what)
    if array.ndim not in (1, 2):
        raise DataError(f"{what} must have shape (rows, columns), got {array.shape}")
    matrix = array[:, None] if array.ndim == 1 else array
    return Table(what, tuple(map(Column, matrix.T)), is_bare=True, matrix=matrix)


def _from_intervals(data: Intervals, what: str) -> Table:
    """Return a table whose columns hold the lower limits, each with its upper limits attached.

    The upper limits are matched to the lower by the columns' names and the rows' labels, if any.
    """
    lower = as_table(data.lower, what)
    upper = as_table(data.upper, "the upper limits")
    if len(lower.columns) != len(upper.columns):
        raise DataError("the lower and the upper limits differ in their number of columns")
    if not lower.is_bare:
        # Upper limits whose columns are labelled 0, 1, 2, … are sorted by those numbers.
        upper = upper.numbered_for(lower.names or ())
    if lower.names and upper.names:
        upper = upper.choose(lower.names)
    upper = pairing.paired(lower, upper, "upper limits")  # its rows, in the order of ``lower``
    columns = tuple(
        Column(low.original, upper=high)
        for low, high in zip(lower.columns, upper.columns, strict=True)
    )
    return replace(lower, columns=columns, names=lower.names or upper.names, matrix=None)
