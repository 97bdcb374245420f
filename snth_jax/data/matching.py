"""Matches new rows, and their covariates, to the columns of a fitted model.

Every method of a result that takes data comes through here, mostly by :func:`match`. A ``Schema``
records what the model was fitted to, and a ``Table`` is the user's container taken apart into
columns. Columns are matched by name where both sides have names, and otherwise by position.
Covariates may come in a second table, among the columns of the first, or partly in each.

``select`` leaves out *derived* columns, which are exact functions of others, such as a total. The
last three functions use those relations to deduce missing values.

A modelled column is a response. A *source* is a covariate as the user gives it, which for a
category has several indicator columns in the design. A table's ``names`` are None if its columns
have none; ``choose`` picks columns by name, ``named`` renames them, and ``joined`` appends another
table's. ``positions_of`` lists the columns that a name matches, if need be in any letter case.
"""

import warnings
from collections.abc import Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from snth_jax.data import covariates as designs
from snth_jax.data import date_columns, grades, pairing, roles
from snth_jax.data.argument_types import Covariates, TableLike
from snth_jax.data.columns import Column
from snth_jax.data.containers import row_labels
from snth_jax.data.door import as_table
from snth_jax.data.intervals import Intervals, ends_of, is_censored
from snth_jax.data.names import NamedColumns, default_names, listing, positions_of
from snth_jax.data.relations import Relation, completed
from snth_jax.data.table import Numbers, Table, require_finite
from snth_jax.errors import DataError, FitWarning

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike


class Schema(NamedTuple):
    """The columns and covariates that a model was fitted to, and so expects of new rows.

    Attributes:
        names: The names of the modelled columns.
        covariate_names: The names of the design matrix's columns.
        levels: The levels of each categorical covariate.
        categories: The levels of each modelled column that is an ordered category.
        left_out: For each column of the fitted table that the model lacks, its position in that
            table and why it was left out.
        relations: For each left-out column that is an exact function of others, that function.
        order: The names of the fitted table's columns, if it held covariates too.
    """

    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    levels: designs.Levels
    categories: designs.Levels = {}  # noqa: RUF012
    left_out: dict[str, tuple[int, str]] = {}  # noqa: RUF012
    relations: dict[str, Relation] = {}  # noqa: RUF012
    order: tuple[str, ...] = ()

    @property
    def table_names(self) -> tuple[str, ...]:
        """The names of the modelled and the left-out columns, in the fitted table's order."""
        names = list(self.names)
        by_position = sorted(self.left_out.items(), key=lambda item: item[1])
        for name, (position, _) in by_position:
            names.insert(position, name)
        return tuple(names)

    @property
    def sources(self) -> tuple[str, ...]:
        """The covariates' names as users give them, with one name for a whole category."""
        return designs.sources_of(self.covariate_names, self.levels)

    @property
    def whole_names(self) -> tuple[str, ...]:
        """The names of any covariates that came separately, and then those of the fitted table."""
        in_table = self.order or self.table_names
        separate = tuple(name for name in self.sources if name not in in_table)
        return separate + in_table


class NewRows(NamedTuple):
    """New rows as arrays, in the order of a model's columns.

    Attributes:
        y: Of shape (rows, p), with NaN for a missing value and a typical value for a censored one.
        covariates: The design matrix, of shape (rows, q).
        ends: The lower and upper limits, of shape (2, rows, p); None if no value is censored.
    """

    y: np.ndarray
    covariates: np.ndarray
    ends: np.ndarray | None = None

    def take(self, rows: np.ndarray | Sequence[int] | slice) -> "NewRows":
        """Return the rows that these numbers, this mask or this slice pick."""
        ends = None if self.ends is None else self.ends[:, rows]
        return NewRows(self.y[rows], self.covariates[rows], ends)


def _is_row(series: "pd.Series", names: tuple[str, ...]) -> bool:
    """Whether a pandas Series is one row, and not one column, of a table with these names.

    If the table has a single column, the Series is a row only if that column's name is in its
    index, and is not its own name.
    """
    keys = [str(key) for key in series.index]
    return len(names) > 1 or (series.name != names[0] and bool(positions_of(names[0], keys)))


def _broadcast_scalars(columns: Mapping[Any, object]) -> Mapping[Any, object]:
    """Repeat each single value in a dict of columns to the length of the longest column."""
    lengths = (len(cast(Sized, column)) for column in columns.values() if not is_single(column))
    row_count = max(lengths, default=1)
    return {
        name: [column] * row_count if is_single(column) else column
        for name, column in columns.items()
    }


def is_single(value: object) -> bool:
    """Whether this is a single number, label or None, as opposed to a column."""
    return value is None or np.isscalar(value) or getattr(value, "shape", None) == ()


def _as_rows(data: TableLike, names: tuple[str, ...], what: str) -> Table:
    """Make a table of rows for a model whose columns have these names.

    Unlike in a fit, a vector, a pandas Series or a dict of single values may be one row.

    An error message refers to the table as ``what``.
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, Mapping) and not isinstance(data, NamedColumns):
        data = _broadcast_scalars(data)
    # Only a pandas frame or Series has row labels.
    if row_labels(data) is not None:
        series = cast("pd.Series", data)
        if series.ndim == 1 and _is_row(series, names):
            row = series.to_frame().T
            if series.name is None:  # the row has no label, so it must not get pandas' default
                data = {key: column.to_numpy() for key, column in row.items()}
            else:
                data = row

    # Columns that are labelled 0, 1, 2, … are sorted by those numbers, and count as unnamed unless
    # the model's names are such numbers too.
    table = as_table(data, what).numbered_for(names)
    if table.names is not None or len(table.columns) != 1 or len(names) == 1:
        return table
    values = data.lower if isinstance(data, Intervals) else data
    is_vector = np.ndim(cast("ArrayLike", values)) == 1
    if not is_vector or table.row_count != len(names):
        return table
    # An unnamed vector with one value for each of the model's columns is one row.
    vector = table.columns[0]
    columns = tuple(vector.take(np.array([position])) for position in range(len(names)))
    # The vector's row labels, column labels and array no longer apply.
    return replace(table.unlabelled(), columns=columns, labels=(), matrix=None)


def _in_model_order(table: Table, names: tuple[str, ...], prefix: str) -> Table:
    """Pick the columns with these names: by name where both sides have names, else by position.

    A model of unnamed columns calls them by ``prefix`` and a number, such as "y0".
    """
    is_unnamed_model = names == default_names(prefix, len(names))
    if table.names is not None and (not is_unnamed_model or set(names) <= set(table.names)):
        return table.choose(names)
    if len(table.columns) != len(names):
        table = date_columns.without_dates(table)
    if len(table.columns) != len(names):
        raise DataError(
            f"{table.what} must have the columns {listing(names)}, got {len(table.columns)}"
        )

    # A column that is labelled 1 but stands first suggests that positions are not what is meant.
    numbers = default_names("", len(names))
    pairs = zip(table.names or numbers, numbers, strict=True)
    misplaced = [name for name, number in pairs if name != number and name in numbers]
    if misplaced:
        warnings.warn(
            f"{table.what} is matched to the model's columns by position, though its column "
            f"{misplaced[0]} does not stand at that position; pass an array if that is meant",
            FitWarning,
            stacklevel=2,
        )
    return table


def covariate_table(schema: Schema, covariates: TableLike) -> Table:
    """Convert covariates that come on their own to a table, which keeps any other columns too."""
    return _as_rows(covariates, schema.sources, "the table of covariates")


def model_covariates(schema: Schema, covariates: TableLike) -> Table:
    """Return the columns of a table that are the model's covariates, in the model's order."""
    return _in_model_order(covariate_table(schema, covariates), schema.sources, "x")


def design_of(schema: Schema, covariates: Covariates, count: int | None = None) -> np.ndarray:
    """Return the model's design matrix for some covariates, which has no columns if it has none.

    If ``count`` is given, the design has that many rows, and a single row is repeated.
    """
    if not schema.covariate_names:
        if covariates is not None:
            raise DataError("this model was fitted without covariates")
        return np.zeros((1 if count is None else count, 0))
    if covariates is None:
        raise DataError(f"this model needs covariates: {listing(schema.sources)}")
    # First each category is coded by the positions of its levels, and then expanded into
    # indicators.
    coded = designs.coded(model_covariates(schema, covariates), schema.sources, schema.levels)
    require_finite(coded.values, schema.sources, "covariate")
    x = designs.design(coded)[0]
    if count is not None and len(x) not in (1, count):
        raise DataError(f"the covariates have {len(x)} rows, but {count} are needed")
    return x if count is None else np.broadcast_to(x, (count, x.shape[1]))


def table_for(schema: Schema, data: TableLike) -> Table:
    """Convert new rows to a table.

    An unnamed table that is wider than the model, but as wide as the fitted table, gets the fitted
    table's names. The model's columns can then be picked from it.
    """
    table = _as_rows(data, schema.names, "the table")
    names_with_covariates = schema.whole_names if schema.levels else ()
    for names in schema.table_names, names_with_covariates:
        if table.names is None and len(schema.names) < len(names) == len(table.columns):
            return table.named(names)
    return table


def with_absent(schema: Schema, table: Table) -> Table:
    """Add a column of missing values for each of the model's columns that the table lacks.

    A table whose names are all unknown to the model stays as it is, for :func:`match` to judge.
    """
    names = table.names or ()
    if not any(positions_of(name, names) for name in schema.whole_names):
        return table
    absent = tuple(name for name in schema.names if not positions_of(name, names))
    if not absent:
        return table
    empty = Column(np.full(table.row_count, np.nan))
    return table.joined(Table(table.what, (empty,) * len(absent), absent))


def model_columns(schema: Schema, table: Table) -> Table:
    """Return the columns of a table that the model describes, in the model's order."""
    return _in_model_order(table, schema.names, "y")


def needed_columns(schema: Schema, table: Table) -> Table:
    """Return the modelled columns under the model's names, and any covariates among the others."""
    columns = model_columns(schema, table).named(schema.names)
    inside = _covariates_inside(schema, table)
    return columns.joined(table.choose(inside)) if inside else columns


def second_table(schema: Schema, table: Table, covariates: Covariates) -> Table | None:
    """Return the covariates that are passed separately from the rows in ``table``.

    The result is None if there are none, or if ``covariates`` only names columns of that table.
    """
    if covariates is None:
        return None
    # ``named_in`` gives the positions of the columns that ``covariates`` names; None if it has
    # values.
    if _covariates_inside(schema, table) and roles.named_in(table, covariates) is not None:
        return None
    if not schema.covariate_names:
        raise DataError("this model was fitted without covariates")
    return covariate_table(schema, covariates)


def absent_covariates(schema: Schema, table: Table) -> list[str]:
    """List the model's covariates for which the table has no column of that name."""
    return [source for source in schema.sources if not positions_of(source, table.names or ())]


def _covariates_inside(schema: Schema, table: Table) -> list[str]:
    """List the model's covariates that are among the columns of the table of rows itself."""
    others = [name for name in table.names or () if name not in schema.names]
    return [source for source in schema.sources if positions_of(source, others)]


def _covariates_for(schema: Schema, table: Table, covariates: Covariates) -> Table | None:
    """Collect one row of covariates for each row of the table; None if none were given.

    Covariates that are passed separately take precedence. The table itself supplies any others.
    """
    inside = _covariates_inside(schema, table)
    separate = second_table(schema, table, covariates)
    if separate is None:
        return table.choose(schema.sources) if inside else None

    from_table = [source for source in absent_covariates(schema, separate) if source in inside]
    if separate.names is None and len(separate.columns) == len(schema.sources):
        from_table = []  # an unnamed array of full width holds all the covariates
    sources = tuple(source for source in schema.sources if source not in from_table)
    separate = _in_model_order(separate, sources, "x").named(sources)
    if separate.row_count == 1 and table.row_count != 1:  # one row serves for all
        separate = separate.take(np.zeros(table.row_count, int))
    else:
        # Put its rows in the table's order: by their dates, else by pandas index, else by position.
        separate = pairing.paired(table, separate, "covariates")
    return separate.joined(table.choose(from_table)) if from_table else separate


def _numbers(table: Table, labels: list[tuple[str, ...] | None]) -> Numbers:
    """Convert a table to floats. ``labels`` has the levels of each column that is ordinal.

    An ordinal value becomes the position of its level. The result is the values, of shape (rows,
    columns), and the limits of shape (2, rows, columns), which are None if no value is censored.
    """
    graded = {position: levels for position, levels in enumerate(labels) if levels}
    return grades.as_positions(table, graded).numbers()


def responses(schema: Schema, table: Table) -> Numbers:
    """Return the values of the model's columns in a table, in the model's order."""
    labels = [schema.categories.get(name) for name in schema.names]
    numbers = _numbers(model_columns(schema, table), labels)
    require_finite(numbers.values, schema.names)
    return numbers


def match(schema: Schema, data: TableLike, covariates: Covariates) -> NewRows:
    """Convert a user's new rows and their covariates to arrays in the model's order."""
    table = table_for(schema, data)
    y, ends = responses(schema, table)
    x = design_of(schema, _covariates_for(schema, table, covariates), len(y))
    return NewRows(y, x, ends)


def functions_in(schema: Schema, table: Table) -> dict[str, np.ndarray]:
    """Return the values of each derived column that the table has, with NaN unless they are exact.

    A derived column that cannot be read is skipped, since the model does not need it.
    """
    functions = {}
    for name, relation in schema.relations.items():
        with suppress(DataError):
            values, ends = _numbers(table.choose([name]), [relation.labels])
            # ``ends_of`` gives the lower and upper limits, which are equal for an exact value.
            is_exact = np.isfinite(values) & ~is_censored(ends_of(values, ends))
            functions[name] = np.where(is_exact, values, np.nan)[:, 0]
    return functions


def related(
    schema: Schema, rows: NewRows, functions: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the design's, derived and modelled columns by name, completed by the relations.

    ``functions`` has the values of any derived columns that were observed. A censored value counts
    as unknown, and whatever the relations do not determine is NaN.
    """
    exact = np.where(is_censored(ends_of(rows.y, rows.ends)), np.nan, rows.y)
    columns = dict(zip(schema.covariate_names, rows.covariates.T, strict=True))
    columns |= dict.fromkeys(schema.relations, np.full(len(exact), np.nan))
    columns |= functions
    columns |= dict(zip(schema.names, exact.T, strict=True))
    # Solve each relation in the rows where it has just one unknown, until no more can be found.
    return completed(schema.relations, columns)


def deduced(schema: Schema, rows: NewRows, functions: dict[str, np.ndarray]) -> NewRows:
    """Fill each missing value that the observed derived columns (``functions``) determine.

    For example, a total determines the one term of its sum that is missing.
    """
    if not functions:
        return rows
    columns = related(schema, rows, functions)
    deduced_y = np.transpose([columns[name] for name in schema.names])
    y = np.where(np.isnan(rows.y), deduced_y, rows.y)
    ends = None if rows.ends is None else np.where(np.isnan(rows.y), y, rows.ends)
    return rows._replace(y=y, ends=ends)
