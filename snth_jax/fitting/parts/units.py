"""Standardised units, in which every data set looks alike to the optimiser."""

from typing import NamedTuple

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.engine.points import Fields
from snth_jax.special import robust

_HUBER_STEPS = 8


class Units(NamedTuple):
    """y ↦ (y − center − (x − origin)·trend)/spread, and x ↦ (x − origin)·whitener."""

    center: np.ndarray
    spread: np.ndarray
    origin: np.ndarray
    whitener: np.ndarray
    trend: np.ndarray

    def standardize(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert rows and their covariates to these units."""
        y = y - self.center
        if x.shape[1]:
            y -= (x - self.origin) @ self.trend
        y /= self.spread
        return y, (x - self.origin) @ self.whitener

    @property
    def of_changes(self) -> "Units":
        """The units without their offsets, which convert changes in the parameters."""
        return self._replace(center=0 * self.center, trend=0 * self.trend)


def _robust_slopes(y: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Huber's regression of one column, so that the spread is that of its residuals."""
    seen = ~np.isnan(y)
    y = y[seen] - robust.center_and_spread(y[:, None], weights)[0]
    weights = weights[seen]
    design, residuals = np.column_stack([np.ones(len(y)), design[seen]]), y
    for _ in range(_HUBER_STEPS):
        limit = 1.5 * robust.center_and_spread(residuals[:, None], weights)[1][0] + 1e-300
        root = np.sqrt(weights * limit / np.maximum(np.abs(residuals), limit))
        solution = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
        residuals = y - design @ solution
    return solution[1:]


def _center_and_spread(y: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the residuals. Where most cells are tied, as on a limit, the others set a least spread.

    Both quartiles can lie among those ties, and then differ by nothing but a slight trend.
    """
    center, spread = robust.center_and_spread(residuals, weights)
    tied = y == (center if residuals is y else robust.center_and_spread(y, weights)[0])
    in_ties = weights @ tied
    in_all = weights @ ~np.isnan(y)
    for j in np.flatnonzero((in_all / 2 < in_ties) & (in_ties < in_all)):
        distances = np.where(tied[:, j], np.nan, np.abs(residuals[:, j] - center[j]))
        spread[j] = max(spread[j], robust.center_and_spread(distances[:, None], weights)[0][0])
    return np.array([center, spread])


def units_of(data: Observations, fixed: Fields, anchors: np.ndarray) -> Units:
    """Choose robust units for these rows. Columns with ``anchors`` (2, p) keep those, and no trend.

    A held loc or coefficient must remain one coordinate, so the design is then left uncentred or
    unrotated. NaN marks a column without anchors.
    """
    x, count = data.covariates, len(data.covariate_names)
    shares = data.weights / data.weights.sum()
    origin = shares @ x if np.isnan(fixed["loc"]).all() else np.zeros(count)
    whitener = np.diag(1 / np.sqrt(shares @ np.square(x - origin)))
    if count and np.isnan(fixed["coefficients"]).all():
        upper = np.linalg.qr((x - origin) @ whitener * np.sqrt(shares)[:, None], mode="r")
        whitener = whitener @ np.linalg.inv(upper * np.sign(np.diagonal(upper))[:, None])
    if (anchored := ~np.isnan(anchors[0])).all():
        return Units(anchors[0], anchors[1], origin, whitener, np.zeros((count, len(data.names))))
    some = data.some(4 * robust.SAMPLE_ROWS)
    if not np.all(np.fmax.reduce(some.y) > np.fmin.reduce(some.y)):
        some = data
    y, design = some.y, (some.covariates - origin) @ whitener
    trend = np.zeros((count, len(data.names)))
    if count:
        slopes = np.stack([_robust_slopes(c, design, some.weights) for c in y.T], axis=1)
        y = y - design @ slopes
        trend = whitener @ slopes
    center, spread = np.where(anchored, anchors, _center_and_spread(some.y, y, some.weights))
    return Units(center, spread, origin, whitener, np.where(anchored, 0, trend))
