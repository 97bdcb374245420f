"""Matches the amounts of a portfolio to a model's columns, so that no holding is lost."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from snth_jax.data import cells, date_columns, matching, pairing
from snth_jax.data.argument_types import TableLike
from snth_jax.data.columns import Column, Kind
from snth_jax.data.containers import is_frame, row_labels
from snth_jax.data.dates import Dates
from snth_jax.data.intervals import ends_of, require_cells
from snth_jax.data.matching import Schema
from snth_jax.data.names import column_of, default_names, listing, positions_of
from snth_jax.data.row_labels import Style
from snth_jax.data.table import Table, require_finite
from snth_jax.errors import DataError


def _is_by_label(portfolio: Any, names: tuple[str, ...]) -> bool:
    """Whether this is a dict, or a Series whose index says which columns are held."""
    if (index := row_labels(portfolio)) is None or np.ndim(portfolio) != 1:
        return isinstance(portfolio, Mapping)
    labels = default_names("", len(names)) if names == default_names("y", len(names)) else names
    is_counted = list(index) == list(range(len(index)))
    return index.dtype.kind not in "iu" or (not is_counted and set(map(str, index)) <= set(labels))


def _is_held(column: Column) -> bool:
    if column.kind is not Kind.MEASUREMENT or column.values.dtype.kind not in "iuf":
        return False
    return bool(np.nan_to_num(column.values).any())


def _check_other_columns(schema: Schema, table: Table, used: tuple[str, ...]) -> None:
    """Refuse a holding in a column that the model lacks, since the risk would leave it out."""
    known = {*used, *date_columns.sources_in(table, Style())}
    others = [
        name
        for name, column in zip(table.names or (), table.columns, strict=False)
        if name not in known and not positions_of(name, schema.sources) and _is_held(column)
    ]
    for name, (_, why) in schema.left_out.items():
        if positions_of(name, others):
            raise DataError(
                f"the model has no column named {name!r}, which the portfolio holds: it was left "
                f"out because it is {why}. Give the holding in the columns {listing(schema.names)}"
            )
    if others:
        raise DataError(
            f"the portfolio holds {listing(others)}, which the model lacks. Fit the model with "
            "every holding, and drop any column of the portfolio that is none"
        )


def amounts_of(
    schema: Schema, portfolio: TableLike, pair: Callable[[Table], Table] | None = None
) -> np.ndarray:
    """The amount of each of the model's columns: of shape (p,), or (portfolios, p).

    A column that a dict or a Series does not name is not held. ``pair`` puts a table of several
    portfolios in the order of the rows that they are held on.
    """
    table, is_one = _portfolio_table(schema, portfolio)
    if pair is not None and table.row_count > 1:
        table = pair(table)
    amounts, ends = table.numbers()
    require_finite(amounts, schema.names)
    is_unknown = np.not_equal(*ends_of(amounts, ends))
    problem = "the portfolio needs a number for each column. Write 0 where nothing is held"
    require_cells(is_unknown, schema.names, problem)
    return amounts[0] if is_one else amounts


def _portfolio_table(schema: Schema, portfolio: TableLike) -> tuple[Table, bool]:
    """The model's columns with one portfolio in each row, and whether it came as a single one."""
    names = schema.table_names
    if _is_by_label(portfolio, names):
        amounts = {names[column_of(key, names, "the model")]: a for key, a in portfolio.items()}
        is_one = all(map(matching.is_single, amounts.values()))
        portfolio = {name: amounts.get(name, 0) for name in names}
    elif is_one := not is_frame(portfolio) and np.ndim(portfolio) < 2:
        if np.size(portfolio) not in (len(schema.names), len(names)):
            raise DataError(
                f"the portfolio needs {len(schema.names)} amounts, got {np.size(portfolio)}"
            )
        if row_labels(portfolio) is None:
            portfolio = cells.as_array(portfolio, "the portfolio").reshape(1, -1)
    table = matching.table_for(schema, portfolio)
    held = matching.model_columns(schema, table)
    _check_other_columns(schema, table, held.names or ())
    return held, is_one


def paired_with(rows: Table, portfolios: Table, dates: Dates | None = None) -> Table:
    """Put portfolios in the order of some rows, whose ``dates`` are given if they are a series'.

    A table of holdings is often built from an array, so pandas' default labels 0, 1, 2, … count
    as positions here, unless the rows have those labels too.
    """
    index = portfolios.index
    is_counted = index is not None and list(index) == list(range(len(index)))
    if is_counted and not (rows.index is not None and rows.index.isin(index).all()):
        portfolios = replace(portfolios, index=None)
    is_dated = dates is not None and date_columns.sources_in(portfolios, like=dates.style)
    if not is_dated and portfolios.row_count != rows.row_count:
        raise DataError(f"there are {portfolios.row_count} portfolios, but {rows.row_count} rows")
    return pairing.paired(rows, portfolios, "portfolios", dates)
