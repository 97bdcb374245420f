"""New rows for a fitted model: their columns are matched to the model's."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import covariates as designs
from snth_jax.data import date_columns, grades, pairing, roles
from snth_jax.data.argument_types import TableLike
from snth_jax.data.columns import Column
from snth_jax.data.containers import row_labels
from snth_jax.data.door import as_table
from snth_jax.data.intervals import Intervals, ends_of, is_censored
from snth_jax.data.names import NamedColumns, default_names, listing, positions_of
from snth_jax.data.relations import Relation, completed
from snth_jax.data.table import Numbers, Table, require_finite
from snth_jax.errors import DataError, FitWarning


class Schema(NamedTuple):
    """What a model expects of a table."""

    names: tuple[str, ...]
    covariate_names: tuple[str, ...]  # of the design's columns
    levels: designs.Levels
    categories: designs.Levels = {}  # noqa: RUF012  (of the columns that are ordered ones)
    # The fitted table's columns that the model lacks: where each stood, and why it was left out.
    left_out: dict[str, tuple[int, str]] = {}  # noqa: RUF012
    relations: dict[str, Relation] = {}  # noqa: RUF012  (of those that are functions of others)
    order: tuple[str, ...] = ()  # of the fitted table's columns, if it held covariates too

    @property
    def table_names(self) -> tuple[str, ...]:
        """The names of all the fitted table's columns, those that were left out included."""
        names = list(self.names)
        for name, (position, _) in sorted(self.left_out.items(), key=lambda item: item[1]):
            names.insert(position, name)
        return tuple(names)

    @property
    def sources(self) -> tuple[str, ...]:
        """The covariates as users give them."""
        return designs.sources_of(self.covariate_names, self.levels)

    @property
    def whole_names(self) -> tuple[str, ...]:
        """The fitted table's names in their order, after any covariates that came beside it."""
        own = self.order or self.table_names
        return tuple(name for name in self.sources if name not in own) + own


class NewRows(NamedTuple):
    """Rows in the order of a model's columns."""

    y: np.ndarray
    covariates: np.ndarray
    ends: np.ndarray | None = None  # as in ``Observations``

    def take(self, rows: Any) -> "NewRows":
        """Those with these numbers."""
        ends = None if self.ends is None else self.ends[:, rows]
        return NewRows(self.y[rows], self.covariates[rows], ends)


def _is_row(series: Any, names: tuple[str, ...]) -> bool:
    """Whether a pandas Series is one row, and not one column."""
    keys = [str(key) for key in series.index]
    return len(names) > 1 or (series.name != names[0] and bool(positions_of(names[0], keys)))


def _repeated(columns: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Columns among which a single value serves for all rows."""
    count = max((len(own) for own in columns.values() if not is_single(own)), default=1)
    return {name: [own] * count if is_single(own) else own for name, own in columns.items()}


def is_single(value: Any) -> bool:
    """Whether this is one number or label, and no column."""
    return value is None or np.isscalar(value) or getattr(value, "shape", None) == ()


def _as_rows(data: TableLike, names: tuple[str, ...], what: str) -> Table:
    """A table for a model with these columns, where a vector or a pandas Series may be one row."""
    if isinstance(data, Table):
        return data
    if isinstance(data, Mapping) and not isinstance(data, NamedColumns):
        data = _repeated(data)
    if row_labels(data) is not None and data.ndim == 1 and _is_row(data, names):
        row = data.to_frame().T
        data = {key: cell.to_numpy() for key, cell in row.items()} if data.name is None else row
    table = as_table(data, what).numbered_for(names)
    if table.names is not None or len(table.columns) != 1 or len(names) == 1:
        return table
    is_vector = np.ndim(data.lower if isinstance(data, Intervals) else data) == 1
    if not is_vector or table.row_count != len(names):
        return table
    columns = tuple(table.columns[0].take(np.array([row])) for row in range(len(names)))
    return replace(table.unlabelled(), columns=columns, labels=(), matrix=None)


def _matched(table: Table, names: tuple[str, ...], prefix: str) -> Table:
    """The columns in the model's order: by name where both have names, else by position."""
    is_unnamed_model = names == default_names(prefix, len(names))
    if table.names is not None and (not is_unnamed_model or set(names) <= set(table.names)):
        return table.choose(names)
    if len(table.columns) != len(names):
        table = date_columns.without_dates(table)
    if len(table.columns) != len(names):
        raise DataError(
            f"{table.what} must have the columns {listing(names)}, got {len(table.columns)}"
        )
    numbers = default_names("", len(names))
    pairs = zip(table.names or numbers, numbers, strict=True)
    if moved := [name for name, number in pairs if name != number and name in numbers]:
        warnings.warn(
            f"{table.what} is matched to the model's columns by position, though its column "
            f"{moved[0]} does not stand at that position; pass an array if that is meant",
            FitWarning,
            stacklevel=2,
        )
    return table


def covariate_table(schema: Schema, covariates: TableLike) -> Table:
    """Covariates that come on their own, as a table that still has all its columns."""
    return _as_rows(covariates, schema.sources, "the table of covariates")


def model_covariates(schema: Schema, covariates: TableLike) -> Table:
    """The table's columns that are the model's covariates, in the model's order."""
    return _matched(covariate_table(schema, covariates), schema.sources, "x")


def design_of(schema: Schema, covariates: TableLike, count: int | None = None) -> np.ndarray:
    """The design of some covariates, for ``count`` rows. One row of them serves for all."""
    if not schema.covariate_names:
        if covariates is not None:
            raise DataError("this model was fitted without covariates")
        return np.zeros((1 if count is None else count, 0))
    if covariates is None:
        raise DataError(f"this model needs covariates: {listing(schema.sources)}")
    coded = designs.coded(model_covariates(schema, covariates), schema.sources, schema.levels)
    require_finite(coded.values, schema.sources, "covariate")
    x = designs.design(coded)[0]
    if count is not None and len(x) not in (1, count):
        raise DataError(f"the covariates have {len(x)} rows, but {count} are needed")
    return x if count is None else np.broadcast_to(x, (count, x.shape[1]))


def table_for(schema: Schema, data: TableLike) -> Table:
    """New rows as a table. Unnamed columns that are as many as the fitted table's get its names."""
    table = _as_rows(data, schema.names, "the table")
    for names in schema.table_names, schema.whole_names if schema.levels else ():
        if table.names is None and len(schema.names) < len(names) == len(table.columns):
            return table.named(names)
    return table


def with_absent(schema: Schema, table: Table) -> Table:
    """The table, with a column of missing values for each of the model's columns that it lacks.

    Names that are all unknown to the model are left for :func:`match` to judge.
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
    """The table's columns that are the model's, in the model's order."""
    return _matched(table, schema.names, "y")


def needed_columns(schema: Schema, table: Table) -> Table:
    """The model's columns under the model's names, and any of its covariates that the table has."""
    columns = model_columns(schema, table).named(schema.names)
    inside = _inside(schema, table)
    return columns.joined(table.choose(inside)) if inside else columns


def second_table(schema: Schema, table: Table, covariates: TableLike) -> Table | None:
    """The covariates that are given beside some rows; None if there are none, or only names."""
    if covariates is None or (_inside(schema, table) and _are_names(table, covariates)):
        return None
    if not schema.covariate_names:
        raise DataError("this model was fitted without covariates")
    return covariate_table(schema, covariates)


def _are_names(table: Table, covariates: TableLike) -> bool:
    return roles.named_in(table, covariates) is not None


def absent_covariates(schema: Schema, table: Table) -> list[str]:
    """List the model's covariates for which the table has no column of that name."""
    return [source for source in schema.sources if not positions_of(source, table.names or ())]


def _inside(schema: Schema, table: Table) -> list[str]:
    """The model's covariates that the table of rows holds itself."""
    others = [name for name in table.names or () if name not in schema.names]
    return [source for source in schema.sources if positions_of(source, others)]


def _covariates_for(schema: Schema, table: Table, covariates: TableLike) -> Table | None:
    """One row of covariates for each row: those given beside the table, and any that it holds."""
    inside = _inside(schema, table)
    beside = second_table(schema, table, covariates)
    if beside is None:
        return table.choose(schema.sources) if inside else None
    lacking = [source for source in absent_covariates(schema, beside) if source in inside]
    if beside.names is None and len(beside.columns) == len(schema.sources):
        lacking = []
    sources = tuple(source for source in schema.sources if source not in lacking)
    beside = _matched(beside, sources, "x").named(sources)
    if beside.row_count == 1 != table.row_count:  # one row serves for all
        beside = beside.take(np.zeros(table.row_count, int))
    else:
        beside = pairing.paired(table, beside, "covariates")
    return beside.joined(table.choose(lacking)) if lacking else beside


def _numbers(table: Table, labels: list[tuple[str, ...] | None]) -> Numbers:
    """A table's values, where a column that has labels is an ordered category."""
    graded = {position: levels for position, levels in enumerate(labels) if levels}
    return grades.as_positions(table, graded).numbers()


def responses(schema: Schema, table: Table) -> Numbers:
    """The values of the model's columns in a table, in the model's order."""
    labels = [schema.categories.get(name) for name in schema.names]
    numbers = _numbers(model_columns(schema, table), labels)
    require_finite(numbers.values, schema.names)
    return numbers


def match(schema: Schema, data: TableLike, covariates: TableLike) -> NewRows:
    """New rows and their covariates, with the columns in the model's order."""
    table = table_for(schema, data)
    y, ends = responses(schema, table)
    return NewRows(y, design_of(schema, _covariates_for(schema, table, covariates), len(y)), ends)


def functions_in(schema: Schema, table: Table) -> dict[str, np.ndarray]:
    """The values of each column that was left out as a function of others, if the table has it.

    A column that cannot be read is not among them, since the model does not need it.
    """
    functions = {}
    for name, relation in schema.relations.items():
        with suppress(DataError):
            values, ends = _numbers(table.choose([name]), [relation.labels])
            is_exact = np.isfinite(values) & ~is_censored(ends_of(values, ends))
            functions[name] = np.where(is_exact, values, np.nan)[:, 0]
    return functions


def related(schema: Schema, rows: NewRows, functions: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each column by name, the ``functions`` too, with all that their relations decide."""
    exact = np.where(is_censored(ends_of(rows.y, rows.ends)), np.nan, rows.y)
    known = dict(zip(schema.covariate_names, rows.covariates.T, strict=True))
    known |= dict.fromkeys(schema.relations, np.full(len(exact), np.nan)) | functions
    return completed(schema.relations, known | dict(zip(schema.names, exact.T, strict=True)))


def deduced(schema: Schema, rows: NewRows, functions: dict[str, np.ndarray]) -> NewRows:
    """The rows with each hole filled that a left-out column decides, as a sum does a last term."""
    if not functions:
        return rows
    found = related(schema, rows, functions)
    y = np.where(np.isnan(rows.y), np.transpose([found[name] for name in schema.names]), rows.y)
    ends = None if rows.ends is None else np.where(np.isnan(rows.y), y, rows.ends)
    return rows._replace(y=y, ends=ends)
