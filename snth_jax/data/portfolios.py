"""Matches the amounts in a portfolio to a model's columns, for value at risk and related measures.

A portfolio may be a list, a dict or a pandas Series of amounts, or a table with one portfolio in
each row. A holding that the model has no column for is an error, because ignoring it would misstate
the risk.

A ``Schema`` records what the model was fitted to: the ``names`` of its columns, its covariates
(``sources``), and the columns that were ``left_out`` of it, each with its position and the reason.
Its ``table_names`` are the modelled and the left-out columns together. A ``Table`` is the user's
container taken apart into columns.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from snth_jax.data import cells, date_columns, matching, pairing
from snth_jax.data.argument_types import Portfolio
from snth_jax.data.columns import Column, Kind
from snth_jax.data.containers import is_frame, row_labels
from snth_jax.data.dates import Dates
from snth_jax.data.intervals import ends_of, require_cells
from snth_jax.data.matching import Schema
from snth_jax.data.names import column_of, default_names, listing, positions_of
from snth_jax.data.row_labels import Style
from snth_jax.data.table import Table, require_finite
from snth_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike


def _is_default_index(index: "pd.Index") -> bool:
    """Whether the labels are pandas' default of 0, 1, 2, …."""
    return list(index) == list(range(len(index)))


def _is_by_label(portfolio: Portfolio, names: tuple[str, ...]) -> bool:
    """Whether this is a dict, or a Series whose index says which columns are held.

    An index of integers does so only if it is not the default one, and all its labels are columns.
    """
    index = row_labels(portfolio)  # its pandas index, if any
    if index is None or np.ndim(cast("ArrayLike", portfolio)) != 1:
        return isinstance(portfolio, Mapping)
    if index.dtype.kind not in "iu":
        return True
    # A model of unnamed columns calls them "y0", "y1", …, and a Series would call them 0, 1, ….
    is_unnamed_model = names == default_names("y", len(names))
    labels = default_names("", len(names)) if is_unnamed_model else names
    return not _is_default_index(index) and set(map(str, index)) <= set(labels)


def _is_held(column: Column) -> bool:
    """Whether a column of a portfolio table is numeric, and has an amount other than 0."""
    if column.kind is not Kind.MEASUREMENT or column.values.dtype.kind not in "iuf":
        return False
    return bool(np.nan_to_num(column.values).any())


def _check_other_columns(schema: Schema, table: Table, used: tuple[str, ...]) -> None:
    """Refuse a holding in a column that the model lacks, since the risk would leave it out.

    ``used`` names the table's columns that were matched to the model's. Dates, covariates and
    columns of zeros are no holdings, so they may stand beside those.
    """
    date_names = date_columns.sources_in(table, Style())  # the columns that hold the rows' dates
    accounted_for = {*used, *date_names}
    others = [
        name
        for name, column in zip(table.names or (), table.columns, strict=False)
        if name not in accounted_for and not positions_of(name, schema.sources) and _is_held(column)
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
            "every holding, and drop any column of the portfolio that is not a holding"
        )


def amounts_of(
    schema: Schema, portfolio: Portfolio, pair: Callable[[Table], Table] | None = None
) -> np.ndarray:
    """Return the amount held of each of the model's columns, in shape (p,) or (portfolios, p).

    A column that a dict or a Series does not name is not held. ``pair`` puts a table of several
    portfolios in the order of the rows that they are held on.
    """
    table, is_one = _portfolio_table(schema, portfolio)
    if pair is not None and table.row_count > 1:
        table = pair(table)
    amounts, ends = table.numbers()  # ``ends`` has the lower and upper limits of any intervals
    require_finite(amounts, schema.names)
    # An exact amount has equal limits, and NaN equals nothing.
    is_unknown = np.not_equal(*ends_of(amounts, ends))  # missing, or an interval
    problem = "the portfolio needs a number for each column. Write 0 where nothing is held"
    require_cells(is_unknown, schema.names, problem)
    return amounts[0] if is_one else amounts


def _portfolio_table(schema: Schema, portfolio: Portfolio) -> tuple[Table, bool]:
    """Return the model's columns with one portfolio per row, and whether just one was given."""
    names = schema.table_names
    if _is_by_label(portfolio, names):
        holdings = cast("Mapping[object, object]", portfolio).items()
        amounts = {names[column_of(key, names, "the model")]: amount for key, amount in holdings}
        is_one = all(map(matching.is_single, amounts.values()))
        portfolio = {name: amounts.get(name, 0) for name in names}
    else:
        values = cast("ArrayLike", portfolio)
        is_one = not is_frame(values) and np.ndim(values) < 2
        if is_one and np.size(values) not in (len(schema.names), len(names)):
            raise DataError(
                f"the portfolio needs {len(schema.names)} amounts, got {np.size(values)}"
            )
        if is_one and row_labels(values) is None:
            portfolio = cells.as_array(values, "the portfolio").reshape(1, -1)
    table = matching.table_for(schema, portfolio)  # a Series or a dict of scalars becomes one row
    held = matching.model_columns(schema, table)  # the model's columns, in the model's order
    _check_other_columns(schema, table, held.names or ())
    return held, is_one


def paired_with(rows: Table, portfolios: Table, dates: Dates | None = None) -> Table:
    """Put portfolios in the order of some rows, with those rows' ``dates`` for a time series.

    A table of holdings is often built from an array, so pandas' default labels 0, 1, 2, … count
    as positions here, unless the rows have those labels too.
    """
    index = portfolios.index
    if index is not None and _is_default_index(index):
        rows_share_labels = rows.index is not None and rows.index.isin(index).all()
        if not rows_share_labels:
            portfolios = replace(portfolios, index=None)
    is_dated = dates is not None and date_columns.sources_in(portfolios, like=dates.style)
    if not is_dated and portfolios.row_count != rows.row_count:
        raise DataError(f"there are {portfolios.row_count} portfolios, but {rows.row_count} rows")
    # The two are paired by their dates, else by pandas index, else by position.
    return pairing.paired(rows, portfolios, "portfolios", dates)
