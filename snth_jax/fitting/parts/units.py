"""Standardised units, in which every data set looks alike to the optimiser.

Each column is replaced by its residuals from a robust (Huber) regression on the covariates, which
are centred by their median and scaled by a robust standard deviation from their quartiles. The
covariates are centred and whitened.
``Problem.units`` calls :func:`units_of` once for each table that is fitted.
"""

from typing import NamedTuple

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.engine.points import Fields
from snth_jax.special import robust

_HUBER_STEPS = 8  # of iteratively reweighted least squares
_HUBER_LIMIT = 1.5  # robust standard deviations, beyond which a residual gets less weight


class Units(NamedTuple):
    """The standardisation of p columns y and q covariates x.

    y ↦ (y − center − (x − origin)·trend)/spread,    x ↦ (x − origin)·whitener
    """

    center: np.ndarray  # (p,): the location of each column's residuals
    spread: np.ndarray  # (p,): their scale
    origin: np.ndarray  # (q,): the covariates' means, or 0
    whitener: np.ndarray  # (q, q)
    trend: np.ndarray  # (q, p): the slopes of the robust regression

    def standardize(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return observations (..., rows, p) and their covariates (rows, q) in these units."""
        y = y - self.center
        if x.shape[1]:
            y -= (x - self.origin) @ self.trend
        y /= self.spread
        return y, (x - self.origin) @ self.whitener

    @property
    def of_changes(self) -> "Units":
        """The units without their additive offsets, which convert differences of parameters."""
        return self._replace(center=0 * self.center, trend=0 * self.trend)


def _huber_slopes(y: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the slopes of Huber's regression of one column, whose residuals then set its scale."""
    observed = ~np.isnan(y)
    # `center_and_spread` gives each column's weighted median and robust standard deviation.
    median = robust.center_and_spread(y[:, None], weights)[0]
    y = y[observed] - median
    weights = weights[observed]
    design = np.column_stack([np.ones(len(y)), design[observed]])
    residuals = y
    for _ in range(_HUBER_STEPS):
        scale = robust.center_and_spread(residuals[:, None], weights)[1][0]
        limit = _HUBER_LIMIT * scale + 1e-300
        root_weights = np.sqrt(weights * limit / np.maximum(np.abs(residuals), limit))
        solution = np.linalg.lstsq(design * root_weights[:, None], y * root_weights, rcond=None)[0]
        residuals = y - design @ solution
    return solution[1:]


def _location_and_scale(y: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the robust location and scale of each column's residuals, of shape (2, p).

    Where most values of ``y`` are tied, as at a detection limit, both quartiles can lie among the
    ties, and then differ by nothing but a slight trend. So there the scale is at least the median
    distance of the other values from the location.
    """
    location, scale = robust.center_and_spread(residuals, weights)
    median = location if residuals is y else robust.center_and_spread(y, weights)[0]
    is_tied = y == median
    tied_weight = weights @ is_tied
    total_weight = weights @ ~np.isnan(y)
    is_mostly_tied = (total_weight / 2 < tied_weight) & (tied_weight < total_weight)
    for j in np.flatnonzero(is_mostly_tied):
        distances = np.where(is_tied[:, j], np.nan, np.abs(residuals[:, j] - location[j]))
        median_distance = robust.center_and_spread(distances[:, None], weights)[0][0]
        scale[j] = max(scale[j], median_distance)
    return np.array([location, scale])


def units_of(data: Observations, fixed: Fields, anchors: np.ndarray) -> Units:
    """Choose robust units for these data.

    ``anchors``, of shape (2, p), prescribe the location and scale of some columns, which then get
    no trend; NaN marks the other columns. An ordinal column is anchored at 0 and 1, and a flexible
    margin at its own centre and spread.

    ``fixed`` has the parameters that the user holds fixed, with NaN where free. Each must remain a
    single coordinate of the optimiser. Centring would mix the slopes into the intercept "loc", and
    rotating would mix the slopes with each other. So a fixed loc leaves the covariates uncentred,
    and a fixed coefficient leaves them unrotated.
    """
    x = data.covariates
    covariate_count = len(data.covariate_names)
    row_shares = data.weights / data.weights.sum()
    origin = row_shares @ x if np.isnan(fixed["loc"]).all() else np.zeros(covariate_count)
    whitener = np.diag(1 / np.sqrt(row_shares @ np.square(x - origin)))
    if covariate_count and np.isnan(fixed["coefficients"]).all():
        # With R from a QR decomposition, multiplying by R⁻¹ makes the covariates orthonormal.
        weighted_design = (x - origin) @ whitener * np.sqrt(row_shares)[:, None]
        triangle = np.linalg.qr(weighted_design, mode="r")
        signs = np.sign(np.diagonal(triangle))
        whitener = whitener @ np.linalg.inv(triangle * signs[:, None])

    trend = np.zeros((covariate_count, len(data.names)))
    is_anchored = ~np.isnan(anchors[0])
    if is_anchored.all():
        return Units(anchors[0], anchors[1], origin, whitener, trend)

    sample = data.some(4 * robust.SAMPLE_ROWS)  # a subsample of at most so many rows
    every_column_varies = np.all(np.fmax.reduce(sample.y) > np.fmin.reduce(sample.y))
    if not every_column_varies:
        sample = data
    residuals = sample.y
    design = (sample.covariates - origin) @ whitener
    if covariate_count:
        by_column = [_huber_slopes(column, design, sample.weights) for column in sample.y.T]
        slopes = np.stack(by_column, axis=1)
        residuals = residuals - design @ slopes
        trend = whitener @ slopes  # (q, p): from slopes on the design to slopes on x
    estimated = _location_and_scale(sample.y, residuals, sample.weights)
    location, scale = np.where(is_anchored, anchors, estimated)
    return Units(location, scale, origin, whitener, np.where(is_anchored, 0, trend))
