"""New rows for a fitted model: their columns are matched to the model's."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import covariates as designs
from snth_jax.data import frames, grades, roles
from snth_jax.data.containers import row_labels
from snth_jax.data.frames import Frame, Table
from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.names import default_names, listing, positions_of
from snth_jax.data.relations import Relation, completed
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


def _as_frame(table: Any, names: tuple[str, ...], what: str) -> Frame:
    if isinstance(table, Frame):
        return table
    if isinstance(table, Mapping):
        table = _repeated(table)
    if row_labels(table) is not None and table.ndim == 1 and _is_row(table, names):
        row = table.to_frame().T
        table = {key: cell.to_numpy() for key, cell in row.items()} if table.name is None else row
    frame = frames.as_frame(table, what).numbered_for(names)
    is_vector = frame.names is None and len(frame.columns) == 1
    is_vector = is_vector and np.ndim(table if frame.upper is None else table.lower) == 1
    if is_vector and len(frame.columns[0]) == len(names) > 1:
        lower, upper = (
            None if c is None else np.reshape(c[0], (-1, 1)) for c in (frame.columns, frame.upper)
        )
        return frame._replace(columns=lower, upper=upper)
    return frame


def _matched(frame: Frame, names: tuple[str, ...], prefix: str) -> Frame:
    """The columns in the model's order: by name where both have names, else by position."""
    unnamed_model = names == default_names(prefix, len(names))
    if frame.names is not None and (not unnamed_model or set(names) <= set(frame.names)):
        return frame.choose(names)
    if len(frame.columns) != len(names):
        raise DataError(
            f"{frame.what} must have the columns {listing(names)}, got {len(frame.columns)}"
        )
    numbers = default_names("", len(names))
    given = zip(frame.names or numbers, numbers, strict=True)
    if moved := [n for n, own in given if n != own and n in numbers]:
        warnings.warn(
            f"{frame.what} is matched to the model's columns by position, though its column "
            f"{moved[0]} does not stand at that position; pass an array if that is meant",
            FitWarning,
            stacklevel=2,
        )
    return frame


def own_covariates(schema: Schema, covariates: Any) -> Frame:
    """The table's columns that are the model's covariates, in the model's order."""
    frame = _as_frame(covariates, schema.sources, "the table of covariates")
    return _matched(frame, schema.sources, "x")


def _design(schema: Schema, covariates: Any) -> Table:
    if not schema.covariate_names:
        if covariates is not None:
            raise DataError("this model was fitted without covariates")
        return Table(np.zeros((1, 0)))
    if covariates is None:
        raise DataError(f"this model needs covariates: {listing(schema.sources)}")
    coded = designs.coded(own_covariates(schema, covariates), schema.sources, schema.levels)
    frames.require_finite(coded.table.values, schema.sources, "covariate")
    return coded.table._replace(values=designs.design(coded)[0])


def design_of(schema: Schema, covariates: Any, count: int | None = None) -> np.ndarray:
    """The covariates of ``count`` rows. One row of them serves for all."""
    x = _design(schema, covariates).values
    if count is not None and len(x) not in (1, count):
        raise DataError(f"the covariates have {len(x)} rows, but {count} are needed")
    return x if count is None else np.broadcast_to(x, (count, x.shape[1]))


def frame_for(schema: Schema, data: Any) -> Frame:
    """New rows as a frame. Unnamed columns that are as many as the fitted table's get its names."""
    frame = _as_frame(data, schema.names, "the table")
    for names in schema.table_names, schema.whole_names if schema.levels else ():
        if frame.names is None and len(schema.names) < len(names) == len(frame.columns):
            return frame._replace(names=names)
    return frame


def with_absent(schema: Schema, frame: Frame) -> Frame:
    """The frame, with a column of holes for each of the model's that it lacks.

    Names that are all unknown to the model are left for :func:`match` to judge.
    """
    names = frame.names or ()
    if not any(positions_of(name, names) for name in schema.whole_names):
        return frame
    absent = tuple(name for name in schema.names if not positions_of(name, names))
    holes = [np.full(len(frame.columns[0]), np.nan)] * len(absent)
    upper = None if frame.upper is None else [*frame.upper, *holes]
    return frame.joined(Frame("", holes, absent))._replace(upper=upper) if absent else frame


def own_columns(schema: Schema, frame: Frame) -> Frame:
    """The frame's columns that are the model's, in the model's order."""
    return _matched(frame, schema.names, "y")


def _covariates_for(schema: Schema, frame: Frame, given: Any) -> Any:
    """The covariates that are given beside the rows, and any others that their frame holds."""
    others = [name for name in frame.names or () if name not in schema.names]
    inside = [source for source in schema.sources if positions_of(source, others)]
    if given is None:
        return frame.choose(schema.sources) if inside else None
    if not inside:
        return given
    if (named := roles.named_in(frame, given)) is not None:
        return _covariates_for(
            schema, frame, roles.exact_part(frame.only(named)) if named else None
        )
    given = _as_frame(given, schema.sources, "the table of covariates")
    lacking = [source for source in inside if not positions_of(source, given.names or ())]
    if not lacking or (given.names is None and len(given.columns) == len(schema.sources)):
        return given
    beside = tuple(source for source in schema.sources if source not in lacking)
    return _matched(given, beside, "x")._replace(names=beside).joined(frame.choose(lacking))


def _cells(frame: Frame, labels: list[tuple[str, ...] | None]) -> Table:
    """A frame's cells, where a column that has labels is an ordered category."""
    graded = {index: own for index, own in enumerate(labels) if own}
    return frames.as_table(grades.as_positions(frame, graded), intervals=True)


def match(schema: Schema, data: Any, covariates: Any) -> NewRows:
    """New rows and their covariates, with the columns in the model's order."""
    frame = frame_for(schema, data)
    y = _cells(own_columns(schema, frame), list(map(schema.categories.get, schema.names)))
    frames.require_finite(y.values, schema.names)
    x = _design(schema, _covariates_for(schema, frame, covariates))
    if len(x.values) == 1 != len(y.values):
        return NewRows(
            y.values, np.broadcast_to(x.values, (len(y.values), x.values.shape[1])), y.ends
        )
    return NewRows(y.values, frames.beside(y, x, "covariates"), y.ends)


def functions_in(schema: Schema, frame: Frame) -> dict[str, np.ndarray]:
    """The values of each column that was left out as a function of others, if the frame has it.

    A column that cannot be read is not among them, since the model does not need it.
    """
    found = {}
    for name, relation in schema.relations.items():
        with suppress(DataError):
            own = _cells(frame.choose([name]), [relation.labels])
            is_exact = np.isfinite(own.values) & ~is_censored(ends_of(own.values, own.ends))
            labels = next((r for r in map(row_labels, frame.columns) if r is not None), None)
            order = frames.pairing(labels, own.row_labels, frame.what)
            found[name] = np.where(is_exact, own.values, np.nan)[order, 0]
    return found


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
