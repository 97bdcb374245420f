"""Robust summaries of columns. They use the array's own namespace, so NumPy alone can run them."""

from typing import Any

import numpy as np

SAMPLE_ROWS = 4096  # enough to place a median to 2% of the spread, and to rank local maxima
LEAST_SAMPLED_CELLS = 200  # of a column in a subsample, to place its margin
_OUTLYING = 5  # robust spreads from the centre
_NORMAL_IQR = 1.3489795003921634
_GOLDEN = 0.6180339887498949


def quartile_ranks(count: Any) -> Any:
    """Among so many values, from 0: the lower quartile, the two middle ones, and the upper."""
    last = count - 1
    return count.__array_namespace__().stack(
        [last // 4, last // 2, last - last // 2, last - last // 4]
    )


def center_and_spread(y: Any, weights: Any = None) -> tuple[Any, Any]:
    """Each column's median and normal-consistent interquartile range, ignoring NaN.

    Where ties make that range 0, the mean absolute deviation stands in.
    """
    xp = y.__array_namespace__()
    weights = None if weights is None or np.all(weights == 1) else weights  # which is quicker
    counts = ~xp.isnan(y) if weights is None else xp.where(xp.isnan(y), 0, weights[:, None])
    ranks = quartile_ranks(count := xp.sum(counts, axis=0))
    if weights is None:
        ordered = xp.sort(y, axis=0)
    else:  # the rows that hold these ranks among the repeated ones
        order = xp.argsort(y, axis=0)
        ordered, passed = (xp.take_along_axis(a, order, axis=0) for a in (y, counts))
        passed = xp.cumsum(passed, axis=0)
        ranks = xp.stack([xp.argmax(passed > xp.maximum(rank, 0), axis=0) for rank in ranks])
    lower, below, above, upper = xp.take_along_axis(ordered, ranks, axis=0)
    center = below / 2 + above / 2
    deviation = xp.nansum(xp.abs(y - center[None]) * counts, axis=0) / count
    return center, xp.where(upper > lower, (upper - lower) / _NORMAL_IQR, deviation)


def subsample(count: int, size: int = SAMPLE_ROWS) -> np.ndarray:
    """One row from each of ``size`` equal stretches, at offsets that follow no period."""
    if count <= size:
        return np.arange(count)
    steps = np.arange(size)
    return ((steps + steps * _GOLDEN % 1) * (count / size)).astype(
        np.int32 if count < 2**31 else np.int64
    )


def by_weight(weights: np.ndarray, size: int = SAMPLE_ROWS) -> tuple[np.ndarray, np.ndarray]:
    """The :func:`subsample` of the repeated rows: which rows, and how often each is in it.

    Weights that are not whole numbers stand for no repeated rows, and stay as they are.
    """
    if np.all(weights == 1) or np.any(weights % 1):
        return (some := subsample(len(weights), size)), weights[some]
    passed = np.cumsum(weights, dtype=float)
    picked = np.searchsorted(passed, subsample(int(passed[-1]), size), "right")
    some, counts = np.unique(picked, return_counts=True)
    return some, counts.astype(weights.dtype)


def tamed(y: Any) -> np.ndarray:
    """Cut standardised cells off where they would be outliers, and put 0 in each hole."""
    return np.clip(np.nan_to_num(y), -_OUTLYING, _OUTLYING)
