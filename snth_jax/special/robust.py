"""Robust summaries of columns. They use the array's own namespace, so NumPy alone can run them."""

from typing import Any

import numpy as np

SAMPLE_ROWS = 4096  # enough to place a median to 2% of the spread, and to rank local maxima
_NORMAL_IQR = 1.3489795003921634
_GOLDEN = 0.6180339887498949


def center_and_spread(y: Any) -> tuple[Any, Any]:
    """Each column's median and normal-consistent interquartile range, ignoring NaN.

    Where ties make that range 0, the mean absolute deviation stands in.
    """
    xp = y.__array_namespace__()
    last = xp.sum(~xp.isnan(y), axis=0) - 1
    ordered = xp.sort(y, axis=0)
    ranks = xp.stack([last // 4, last // 2, last - last // 2, last - last // 4])
    lower, below, above, upper = xp.take_along_axis(ordered, ranks, axis=0)
    center = below / 2 + above / 2
    deviation = xp.nanmean(xp.abs(y - center[None]), axis=0)
    return center, xp.where(upper > lower, (upper - lower) / _NORMAL_IQR, deviation)


def subsample(count: int, size: int = SAMPLE_ROWS) -> np.ndarray:
    """One row from each of ``size`` equal stretches, at offsets that follow no period."""
    if count <= size:
        return np.arange(count)
    steps = np.arange(size)
    return ((steps + steps * _GOLDEN % 1) * (count / size)).astype(np.int32)
