"""The rows that a fit uses: data, weights and covariates, gathered and matched up."""

from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.frames import as_table, require_finite
from snth_jax.errors import DataError

MISSING = ("marginalize", "drop", "raise")


class Observations(NamedTuple):
    """Every row as it was given. A row that the fit leaves out has weight 0."""

    y: np.ndarray  # (rows, p), NaN where missing
    weights: np.ndarray
    covariates: np.ndarray  # (rows, q)
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    dropped: int = 0  # rows left out for their missing cells

    def used(self) -> "Observations":
        """The rows of positive weight."""
        kept = self.weights > 0
        if kept.all():
            return self
        return self._replace(
            y=self.y[kept], weights=self.weights[kept], covariates=self.covariates[kept]
        )

    def column(self, index: int) -> "Observations":
        """One column, on the rows where it is observed."""
        y = self.y[:, [index]]
        weights = np.where(np.isnan(y[:, 0]), 0.0, self.weights)
        return self._replace(y=y, weights=weights, names=(self.names[index],))


def default_names(prefix: str, count: int) -> tuple[str, ...]:
    """Names for unnamed columns; the number is the column's index."""
    return tuple(f"{prefix}{index}" for index in range(count))


def _require_aligned(data: Any, other: Any, count: int, rows: int, what: str) -> None:
    if count != rows:
        raise DataError(f"the {what} have {count} rows, but the data have {rows}")
    first, second = (getattr(table, "index", None) for table in (data, other))
    if hasattr(first, "equals") and hasattr(second, "equals"):
        shuffled = not first.equals(second) and first.isin(second).all()  # type: ignore[union-attr]
        if shuffled:
            raise DataError(f"the {what} have the data's index in another order; reindex them")


def _weights(data: Any, weights: Any, rows: int) -> np.ndarray:
    if weights is None:
        return np.ones(rows)
    values = as_table(weights, "weights").values
    if values.shape[1] != 1:
        raise DataError(f"weights must have shape ({rows},), got {values.shape}")
    _require_aligned(data, weights, len(values), rows, "weights")
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if len(bad):
        raise DataError(
            f"weights must be finite and at least 0, but row {bad[0] + 1} has {values[bad[0], 0]}"
        )
    if rows and not values.any():
        raise DataError("all weights are zero")
    return values[:, 0]


def _refuse_holes(
    values: np.ndarray, names: tuple[str, ...], used: np.ndarray, advice: str
) -> None:
    holes = np.isnan(values) & used[:, None]
    if holes.any():
        row, column = np.argwhere(holes)[0]
        raise DataError(
            f"{holes.sum()} cell(s) are missing, the first in column {names[column]!r}, "
            f"row {row + 1}{advice}"
        )


def gather(data: Any, weights: Any, covariates: Any, missing: str) -> Observations:
    """Convert and match the user's arguments, and apply the rule for missing cells."""
    if not isinstance(missing, str) or missing not in MISSING:
        raise ValueError(f'missing must be "marginalize", "drop" or "raise", got {missing!r}')
    y, columns = as_table(data)
    if y.size == 0:
        raise DataError(f"the data are empty: their shape is {y.shape}")
    names = columns or default_names("y", y.shape[1])
    x, columns = np.zeros((len(y), 0)), None
    if covariates is not None:
        x, columns = as_table(covariates, "covariates")
        _require_aligned(data, covariates, len(x), len(y), "covariates")
    covariate_names = columns or default_names("x", x.shape[1])
    require_finite(y, names)
    require_finite(x, covariate_names, "covariate")
    counts, holes = _weights(data, weights, len(y)), np.isnan(y)
    if len(empty := np.flatnonzero(holes.all(axis=0))):
        raise DataError(f"column {names[empty[0]]!r} has no values: every cell is missing")
    if missing == "raise":
        _refuse_holes(y, names, counts > 0, "")
    left_out = holes.all(axis=1)
    if missing == "drop":
        left_out = holes.any(axis=1) | np.isnan(x).any(axis=1)
    dropped, counts = int(np.sum(left_out & (counts > 0))), np.where(left_out, 0.0, counts)
    advice = '; covariates must be complete, or choose missing="drop"'
    _refuse_holes(x, covariate_names, counts > 0, advice)
    # Copies, because standard errors are computed later, when the user's arrays may have changed.
    return Observations(np.array(y), counts, np.array(x), names, covariate_names, dropped)
