"""New rows for a fitted model: their columns are matched to the model's."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import covariates as designs
from snth_jax.data import frames, grades
from snth_jax.data.containers import row_labels
from snth_jax.data.frames import Frame, Table
from snth_jax.data.names import default_names, listing, positions_of
from snth_jax.errors import DataError, FitWarning


class Schema(NamedTuple):
    """What a model expects of a table."""

    names: tuple[str, ...]
    covariate_names: tuple[str, ...]  # of the design's columns
    levels: designs.Levels
    categories: designs.Levels = {}  # noqa: RUF012  (of the columns that are ordered ones)
    # The fitted table's columns that the model lacks: where each stood, and why it was left out.
    left_out: dict[str, tuple[int, str]] = {}  # noqa: RUF012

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


class NewRows(NamedTuple):
    """Rows in the order of a model's columns."""

    y: np.ndarray
    covariates: np.ndarray
    ends: np.ndarray | None = None  # as in ``Observations``


def _is_row(series: Any, names: tuple[str, ...]) -> bool:
    """Whether a pandas Series is one row, and not one column."""
    keys = [str(key) for key in series.index]
    return len(names) > 1 or (series.name != names[0] and bool(positions_of(names[0], keys)))


def _as_frame(table: Any, names: tuple[str, ...], what: str) -> Frame:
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


def _design(schema: Schema, covariates: Any) -> Table:
    if not schema.covariate_names:
        if covariates is not None:
            raise DataError("this model was fitted without covariates")
        return Table(np.zeros((1, 0)))
    if covariates is None:
        raise DataError(f"this model needs covariates: {listing(schema.sources)}")
    if not isinstance(covariates, Frame):
        covariates = _as_frame(covariates, schema.sources, "the table of covariates")
    coded = designs.coded(_matched(covariates, schema.sources, "x"), schema.sources, schema.levels)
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
    frame, names = _as_frame(data, schema.names, "the table"), schema.table_names
    as_fitted = frame.names is None and schema.left_out and len(frame.columns) == len(names)
    return frame._replace(names=names) if as_fitted else frame


def own_columns(schema: Schema, frame: Frame) -> Frame:
    """The frame's columns that are the model's, in the model's order."""
    return _matched(frame, schema.names, "y")


def match(schema: Schema, data: Any, covariates: Any) -> NewRows:
    """New rows and their covariates, with the columns in the model's order."""
    frame = frame_for(schema, data)
    labels = {schema.names.index(name): each for name, each in schema.categories.items()}
    y = frames.as_table(grades.as_positions(own_columns(schema, frame), labels), intervals=True)
    frames.require_finite(y.values, schema.names)
    others = [name for name in frame.names or () if name not in schema.names]
    if covariates is None and any(positions_of(own, others) for own in schema.sources):
        covariates = frame.choose(schema.sources)  # one frame may hold both
    x = _design(schema, covariates)
    if len(x.values) == 1 != len(y.values):
        return NewRows(
            y.values, np.broadcast_to(x.values, (len(y.values), x.values.shape[1])), y.ends
        )
    return NewRows(y.values, frames.beside(y, x, "covariates"), y.ends)
