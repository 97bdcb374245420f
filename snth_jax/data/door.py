"""The one door for users' data: it takes any array, list, dict or frame apart into a ``Table``."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from snth_jax.data import cells, containers, pairing
from snth_jax.data.argument_types import TableLike
from snth_jax.data.columns import Column
from snth_jax.data.intervals import Intervals
from snth_jax.data.names import NamedArray, NamedColumns
from snth_jax.data.table import Table
from snth_jax.errors import DataError


def as_table(data: TableLike, what: str) -> Table:
    """Take a container apart into its columns. Messages refer to the table as ``what``."""
    if isinstance(data, Table):
        return replace(data, what=what)
    if isinstance(data, Intervals):
        return _of_intervals(data, what)
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError(f"{what} must be an array or a frame; snth_jax.read reads a file")
    table = _of_columns(data, what) or _of_array(data, what)
    if isinstance(data, NamedArray | NamedColumns) and data.dates:
        return replace(table, aside={name: Column(dates) for name, dates in data.dates.items()})
    return table


def _labelled_columns(data: TableLike, what: str) -> list[tuple[Hashable, object]] | None:
    """Each column with its label; None for a container whose columns have no labels."""
    if (pairs := containers.named_columns(data, what)) is not None:
        return pairs
    if isinstance(data, Mapping):
        return list(data.items())
    formula = getattr(data, "design_info", None) or getattr(data, "model_spec", None)
    names = data.columns if isinstance(data, NamedArray) else getattr(formula, "column_names", None)
    if names is not None:
        return list(zip(names, np.atleast_2d(np.asarray(data).T), strict=True))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if getattr(data, "name", None) not in (None, "") and hasattr(data, "to_numpy"):
        return [(data.name, data)]
    return None


def _of_columns(data: TableLike, what: str) -> Table | None:
    """The table of a frame, a dict or a series; None for a plain array or list."""
    pairs = _labelled_columns(data, what)
    if pairs is None:
        index = containers.row_labels(data)
        if index is None and containers.categories_of(data) is None:
            return None
        return Table(what, (Column(data),), index=index, frame=data)

    labels = tuple(label for label, _ in pairs)
    has_default_labels = labels == tuple(range(len(pairs)))
    names = None if has_default_labels else tuple(map(str, labels))
    originals: list[TableLike] = [original for _, original in pairs]
    index = containers.row_labels(data)
    if index is None:
        # A dict may hold pandas Series, each with its rows in another order. The first decides.
        for position, series in enumerate(originals):
            if (series_index := containers.row_labels(series)) is not None:
                index = series_index if index is None else index
                rows = pairing.by_labels(index, series_index, f"the columns of {what}")
                originals[position] = series.iloc[rows]
    return Table(what, tuple(map(Column, originals)), names, labels, index, frame=data)


def _of_array(data: TableLike, what: str) -> Table:
    array = cells.as_array(data, what)
    if array.ndim not in (1, 2):
        raise DataError(f"{what} must have shape (rows, columns), got {array.shape}")
    matrix = array[:, None] if array.ndim == 1 else array
    return Table(what, tuple(map(Column, matrix.T)), is_bare=True, matrix=matrix)


def _of_intervals(data: Intervals, what: str) -> Table:
    lower = as_table(data.lower, what)
    upper = as_table(data.upper, "the upper ends")
    if len(lower.columns) != len(upper.columns):
        raise DataError("the lower and the upper ends differ in their number of columns")
    if not lower.is_bare:
        upper = upper.numbered_for(lower.names or ())
    if lower.names and upper.names:
        upper = upper.choose(lower.names)
    upper = pairing.paired(lower, upper, "upper ends")
    columns = tuple(
        Column(low.original, upper=high)
        for low, high in zip(lower.columns, upper.columns, strict=True)
    )
    return replace(lower, columns=columns, names=lower.names or upper.names, matrix=None)
