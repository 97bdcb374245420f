"""Standardised units, in which every data set looks alike to the optimiser."""

from typing import Any, NamedTuple

import jax
import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import Point
from snth_jax.families.base import Family, Fields
from snth_jax.families.parameter_table import MARGIN_PARAMETERS, shape_of
from snth_jax.special import robust
from snth_jax.special.arrays import on_host

_HUBER_STEPS = 8


class Units(NamedTuple):
    """y ↦ (y − center − (x − origin)·trend)/spread, and x ↦ (x − origin)·whitener."""

    center: np.ndarray
    spread: np.ndarray
    origin: np.ndarray
    whitener: np.ndarray
    trend: np.ndarray

    def standardize(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their covariates in these units."""
        y = y - self.center
        if x.shape[1]:
            y -= (x - self.origin) @ self.trend
        y /= self.spread
        return y, (x - self.origin) @ self.whitener

    def scaled(self, family: Family, fields: Fields) -> Fields:
        """The linear part of :meth:`to_data`, which maps changes in the parameters."""
        coefficients = self.whitener @ fields["coefficients"] * self.spread
        scaled = family.rescaled(fields, self.spread)
        loc = scaled["loc"] - self.origin @ coefficients
        return scaled | {"loc": loc, "coefficients": coefficients}

    def to_data(self, family: Family, fields: Fields) -> Fields:
        """Standardised parameters in the data's units."""
        scaled = self.scaled(family, fields)
        loc = scaled["loc"] + (self.center - self.origin @ self.trend)
        return scaled | {"loc": loc, "coefficients": scaled["coefficients"] + self.trend}

    def keeping(self, columns: np.ndarray) -> "Units":
        """The same, with the marked columns left as they are."""
        center, spread = np.where(columns, 0, self.center), np.where(columns, 1, self.spread)
        return self._replace(center=center, spread=spread, trend=np.where(columns, 0, self.trend))

    def point(self, family: Family, fields: Fields) -> Point:
        """The inverse of :meth:`to_data`, as the engine's point."""
        coefficients = fields["coefficients"] - self.trend
        loc = fields["loc"] - self.center + self.origin @ fields["coefficients"]
        own = family.rescaled(fields | {"loc": loc}, 1 / self.spread)
        slopes = on_host(np.linalg.solve(self.whitener, coefficients / self.spread).T)
        return jax.tree.map(np.asarray, family.form.to_point(family.params(own), slopes))

    def held(self, family: Family, fixed: Fields) -> Held:
        """Held values in the engine's terms. They must be those that chose these units."""
        size = len(self.center)
        free = np.full((size, size), np.nan)
        slopes = (fixed["coefficients"] - self.trend) / np.diagonal(self.whitener)[:, None]
        held: dict[str, Any] = {"scale": free[0], "correlation": free}
        held |= family.held(family.rescaled(fixed, 1 / self.spread))
        held |= {"loc": (fixed["loc"] - self.center) / self.spread}
        held["margins"] = shape_of(fixed) if set(MARGIN_PARAMETERS) <= set(fixed) else None
        return Held(**held | {"slopes": (slopes / self.spread).T})


def _robust_slopes(y: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Huber's regression of one column, so that the spread is that of its residuals."""
    seen = ~np.isnan(y)
    y, weights = y[seen] - robust.center_and_spread(y[:, None], weights)[0], weights[seen]
    design, residuals = np.column_stack([np.ones(len(y)), design[seen]]), y
    for _ in range(_HUBER_STEPS):
        limit = 1.5 * robust.center_and_spread(residuals[:, None], weights)[1][0] + 1e-300
        root = np.sqrt(weights * limit / np.maximum(np.abs(residuals), limit))
        solution = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
        residuals = y - design @ solution
    return solution[1:]


def units_of(data: Observations, fixed: Fields, anchors: np.ndarray | None = None) -> Units:
    """Robust units for these rows.

    A held loc or coefficient must remain one coordinate, so the design is then left uncentred or
    unrotated. A flexible margin acts on the columns themselves, in the units of its ``anchors``.
    """
    x, count = data.covariates, len(data.covariate_names)
    shares = data.weights / data.weights.sum()
    origin = shares @ x if np.isnan(fixed["loc"]).all() else np.zeros(count)
    whitener = np.diag(1 / np.sqrt(shares @ np.square(x - origin)))
    if count and np.isnan(fixed["coefficients"]).all():
        upper = np.linalg.qr((x - origin) @ whitener * np.sqrt(shares)[:, None], mode="r")
        whitener = whitener @ np.linalg.inv(upper * np.sign(np.diagonal(upper))[:, None])
    if anchors is not None:
        return Units(anchors[0], anchors[1], origin, whitener, np.zeros((count, len(data.names))))
    some = data.some(4 * robust.SAMPLE_ROWS)
    if not np.all(np.fmax.reduce(some.y) > np.fmin.reduce(some.y)):
        some = data
    y, design = some.y, (some.covariates - origin) @ whitener
    trend = np.zeros((count, len(data.names)))
    if count:
        slopes = np.stack([_robust_slopes(c, design, some.weights) for c in y.T], axis=1)
        y, trend = y - design @ slopes, whitener @ slopes
    center, spread = robust.center_and_spread(y, some.weights)
    return Units(center, spread, origin, whitener, trend)
