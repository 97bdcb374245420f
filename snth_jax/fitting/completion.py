"""Plausible exact values for censored cells. Starts are compared on those, which is far cheaper."""

from typing import Any

import numpy as np

_SWEEPS = 12  # the spread of a column that is four fifths censored has settled by then
_RIDGE = 1e-8


def _truncated_normal(low: np.ndarray, high: np.ndarray, position: np.ndarray) -> np.ndarray:
    from scipy.special import log_ndtr, ndtri_exp  # a slow import that only this needs

    sign = np.where(low + high > 0, -1, 1)
    bottom, top = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    return sign * ndtri_exp(top + np.log1p(position * np.expm1(bottom - top)))


def completed(whole: Any, ends: np.ndarray) -> Any:
    """The block with each interval, of ``ends`` (2, p, rows), replaced by a draw inside it.

    The draws follow a normal regression on the other columns, which is refitted in each sweep.
    """
    rng, holes = np.random.default_rng(0), np.isnan(whole.y)
    y, censored = np.where(holes, 0.0, whole.y), (ends[0] < ends[1]) & ~holes
    share = whole.weight / whole.weight.sum()
    for column in np.tile(np.flatnonzero(censored.any(axis=1)), _SWEEPS):
        # Bounded scores keep outliers from deciding the regression.
        bounded, rows = np.clip(y, -5, 5), censored[column]
        x = np.vstack([np.ones_like(share), whole.design, np.delete(bounded, column, axis=0)])
        slopes = np.linalg.solve(
            (x * share) @ x.T + _RIDGE * np.eye(len(x)), x @ (share * bounded[column])
        )
        mean = slopes @ x
        deviation = np.sqrt(share @ np.square(bounded[column] - mean)) + _RIDGE
        low, high = (ends[:, column, rows] - mean[rows]) / deviation
        y[column, rows] = mean[rows] + deviation * _truncated_normal(
            low, high, rng.random(len(low))
        )
    return whole._replace(y=np.where(holes, np.nan, y).astype(whole.y.dtype))
