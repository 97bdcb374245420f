"""New rows for a fitted model: their columns are matched to the model's."""

from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.frames import as_table, listing, require_finite
from snth_jax.data.observations import default_names
from snth_jax.errors import DataError


class Schema(NamedTuple):
    """What a model expects of a table."""

    names: tuple[str, ...]
    covariate_names: tuple[str, ...]


def _matched(table: Any, names: tuple[str, ...], what: str, prefix: str) -> np.ndarray:
    """A table's columns in the fit's order: by name where both have names, else by position."""
    given = getattr(table, "columns", None)
    by_name = names != default_names(prefix, len(names))
    by_name |= given is not None and set(names) <= set(given)
    values = as_table(table, what, names if by_name else None).values
    if values.shape == (len(names), 1) and np.ndim(table) == 1:  # a single row
        values = values.T
    if values.shape[1] != len(names):
        raise DataError(f"{what} must have the columns {listing(names)}, got shape {values.shape}")
    require_finite(values, names)
    return values


def design_of(schema: Schema, covariates: Any, count: int | None = None) -> np.ndarray:
    """The covariates of ``count`` rows. One row of them serves for all."""
    if not schema.covariate_names:
        if covariates is not None:
            raise DataError("this model was fitted without covariates")
        return np.zeros((1 if count is None else count, 0))
    if covariates is None:
        raise DataError(f"this model needs covariates: {listing(schema.covariate_names)}")
    x = _matched(covariates, schema.covariate_names, "the table of covariates", "x")
    if count is not None and len(x) not in (1, count):
        raise DataError(f"the covariates have {len(x)} rows, but {count} are needed")
    return x if count is None else np.broadcast_to(x, (count, x.shape[1]))


def match(schema: Schema, data: Any, covariates: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their covariates."""
    y = _matched(data, schema.names, "the table", "y")
    if covariates is None and schema.covariate_names and getattr(data, "columns", None) is not None:
        covariates = data  # one frame may hold both
    return y, design_of(schema, covariates, len(y))
