"""Matches the amounts of a portfolio to a model's columns, so that no holding is lost."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from snth_jax.data import cells, frames, matching
from snth_jax.data.containers import row_labels
from snth_jax.data.frames import Frame
from snth_jax.data.matching import Schema
from snth_jax.data.names import column_of, default_names, listing, positions_of
from snth_jax.errors import DataError, FitWarning


def _is_by_label(portfolio: Any, names: tuple[str, ...]) -> bool:
    """Whether this is a dict, or a Series whose index says which columns are held."""
    if (index := row_labels(portfolio)) is None or np.ndim(portfolio) != 1:
        return isinstance(portfolio, Mapping)
    labels = default_names("", len(names)) if names == default_names("y", len(names)) else names
    is_counted = list(index) == list(range(len(index)))
    return index.dtype.kind not in "iu" or (not is_counted and set(map(str, index)) <= set(labels))


def _is_held(column: Any) -> bool:
    amounts = cells.as_array(column, "the portfolio")
    return amounts.dtype.kind in "iuf" and bool(np.nan_to_num(amounts).any())


def _check_other_columns(schema: Schema, frame: Frame, used: tuple[str, ...]) -> None:
    """Refuse a holding in a column that ``select`` left out, and warn of any other unused one."""
    others = [
        name
        for name, column in zip(frame.names or (), frame.columns, strict=False)
        if name not in used and not positions_of(name, schema.sources) and _is_held(column)
    ]
    for name, (_, why) in schema.left_out.items():
        if positions_of(name, others):
            raise DataError(
                f"the model has no column named {name!r}, which the portfolio holds: it was left "
                f"out because it is {why}. Give the holding in the columns {listing(schema.names)}"
            )
    if others:
        message = f"the risk leaves out the portfolio's {listing(others)}, which the model lacks"
        warnings.warn(message, FitWarning, stacklevel=5)


def amounts_of(schema: Schema, portfolio: Any) -> np.ndarray:
    """The amount of each of the model's columns: of shape (p,), or (portfolios, p).

    A column that a dict or a Series does not name is not held.
    """
    names = schema.table_names
    if _is_by_label(portfolio, names):
        named = {column_of(key, names, "the model"): own for key, own in portfolio.items()}
        portfolio = np.transpose(np.broadcast_arrays(*(named.get(j, 0) for j in range(len(names)))))
    is_one = np.ndim(portfolio) < 2
    if is_one and np.size(portfolio) not in (len(schema.names), len(names)):
        raise DataError(
            f"the portfolio needs {len(schema.names)} amounts, got {np.size(portfolio)}"
        )
    if is_one and row_labels(portfolio) is None:
        portfolio = cells.as_array(portfolio, "the portfolio").reshape(1, -1)
    frame = matching.frame_for(schema, portfolio)
    own = matching.own_columns(schema, frame)
    _check_other_columns(schema, frame, own.names or ())
    table = frames.as_table(own, intervals=True)
    frames.require_finite(table.values, schema.names)
    if table.ends is not None or np.isnan(table.values).any():
        raise DataError("the portfolio needs a number for each column; 0 is a column not held")
    return table.values[0] if is_one else table.values
