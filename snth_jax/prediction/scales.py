"""Between the data's scale and the residuals, whose law is the family's with location 0."""

from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import matching
from snth_jax.data.intervals import ends_of, is_censored, typical
from snth_jax.data.matching import NewRows
from snth_jax.errors import DataError
from snth_jax.estimation.forms import Point
from snth_jax.estimation.rows import Block
from snth_jax.fitting import limits
from snth_jax.fitting.model import FittedModel, centered, source_of
from snth_jax.kernels import margins


class Residuals(NamedTuple):
    """Rows on the family's scale, less their locations."""

    values: np.ndarray  # NaN in a hole, or in a cell beyond a bound; typical of an interval
    ends: np.ndarray | None  # (2, rows, p), if some cell is censored
    log_slope: np.ndarray  # by row: what the exact cells' maps add to the log-density
    impossible: np.ndarray  # by row: whether a cell lies beyond a bound

    @property
    def censored(self) -> np.ndarray:
        """Which cells are."""
        return np.zeros(self.values.shape, bool) if self.ends is None else is_censored(self.ends)

    @property
    def block(self) -> Any:
        """As the row likelihood takes them."""
        parts: Any = self.values.T, np.ones(len(self.values)), np.zeros((0, len(self.values)))
        return Block(*parts)


def rows_of(fit: FittedModel, data: Any, covariates: Any) -> NewRows:
    """Rows and their covariates; without ``data``, those that were fitted."""
    if data is not None:
        return matching.match(fit._schema, data, covariates)
    if covariates is not None:
        raise DataError("covariates were given without their data")
    observations = source_of(fit, "this call").data
    return NewRows(observations.y, observations.covariates, observations.ends)


def point_of(fit: FittedModel) -> Point:
    """The residuals' law, as the row likelihood takes it."""
    no_slopes: Any = np.zeros((len(fit.names), 0))
    return fit._family.form.to_point(centered(fit), no_slopes)


def locations(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Each row's location, on the family's scale."""
    return fit._origin + x @ fit.coefficients


def residuals(fit: FittedModel, rows: NewRows) -> Residuals:
    """The rows through their columns' maps, less their locations."""
    nothing, location = np.zeros(len(rows.y)), locations(fit, rows.covariates)
    if not fit._is_mapped and rows.ends is None:
        return Residuals(rows.y - location, None, nothing, nothing > 0)
    ends: Any = ends_of(rows.y, rows.ends)
    beyond: Any = fit._support.excludes(ends)
    ends = fit._support.opened(np.where(beyond, np.nan, ends))
    limits.check_intervals(ends)
    with np.errstate(over="ignore", invalid="ignore"):
        mapped, log_slope = margins.to_family(fit._margins, ends)
    mapped, log_slope = mapped - location, np.where(ends[0] == ends[1], log_slope[0], 0).sum(axis=1)
    censored = is_censored(mapped).any()
    return Residuals(typical(mapped), mapped if censored else None, log_slope, beyond.any(axis=1))


def to_data(fit: FittedModel, x: Any) -> np.ndarray:
    """Values of the family on the data's scale; what lies beyond a pile lands exactly on it."""
    if not fit._is_mapped:
        return x
    (low, high), piled = fit._support
    # Rounding must not put a value on a bound that has no mass.
    low, high = np.where(
        piled | np.isinf([low, high]), [low, high], np.nextafter([low, high], [high, low])
    )
    with np.errstate(over="ignore", invalid="ignore"):
        return np.clip(margins.to_data(fit._margins, x), low, high)
