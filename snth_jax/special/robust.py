"""Robust location and scale of columns, and deterministic subsamples of rows.

Fits use these to standardise the data, and to compare starting values on a few thousand rows.
Weights are frequency weights: a row of weight 3 counts as three repeated rows. The summaries use
the array's own namespace, so they run in NumPy or JAX, and this file does not import JAX.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from snth_jax.special.arrays import AnyArray, SameArray

SAMPLE_ROWS = 4096  # enough to place a median to 2% of the scale, and to rank local maxima
LEAST_SAMPLED_CELLS = 200  # observed values that a column needs in a subsample to fit its marginal
_OUTLYING = 5  # a value is an outlier beyond so many robust standard deviations from the median
_NORMAL_IQR = 1.3489795003921634  # the interquartile range of a standard normal
_GOLDEN = 0.6180339887498949  # its multiples modulo 1 are spread evenly, and have no period


def quartile_ranks(count: "SameArray") -> "SameArray":
    """Return the ranks, from 0, of the lower quartile, two middle values and the upper quartile.

    ``count`` holds the number of values in each column, and the result has shape (4, columns).
    """
    last = count - 1
    ranks = [last // 4, last // 2, last - last // 2, last - last // 4]
    return count.__array_namespace__().stack(ranks)


def center_and_spread(
    y: "SameArray", weights: "AnyArray | None" = None
) -> tuple["SameArray", "SameArray"]:
    """Return each column's median and robust standard deviation, ignoring NaN.

    The latter is the interquartile range over that of a standard normal. Where ties make that
    range 0, the mean absolute deviation from the median is used. ``y`` has shape (rows, columns).
    """
    xp = y.__array_namespace__()
    if weights is not None and np.all(weights == 1):
        weights = None  # a plain sort is quicker
    frequencies = ~xp.isnan(y) if weights is None else xp.where(xp.isnan(y), 0, weights[:, None])
    count = xp.sum(frequencies, axis=0)
    ranks = quartile_ranks(count)
    if weights is None:
        ordered = xp.sort(y, axis=0)
    else:
        # Find the sorted rows that would hold these ranks if each row were repeated by its weight.
        order = xp.argsort(y, axis=0)
        ordered = xp.take_along_axis(y, order, axis=0)
        cumulative = xp.cumsum(xp.take_along_axis(frequencies, order, axis=0), axis=0)
        ranks = xp.stack([xp.argmax(cumulative > xp.maximum(rank, 0), axis=0) for rank in ranks])
    lower, below_median, above_median, upper = xp.take_along_axis(ordered, ranks, axis=0)
    median = below_median / 2 + above_median / 2
    mean_deviation = xp.nansum(xp.abs(y - median[None]) * frequencies, axis=0) / count
    return median, xp.where(upper > lower, (upper - lower) / _NORMAL_IQR, mean_deviation)


def subsample(count: int, size: int = SAMPLE_ROWS) -> np.ndarray:
    """Return the indices of at most ``size`` out of ``count`` rows, the same at every call.

    One row is taken from each of ``size`` equal stretches. The offsets within the stretches follow
    no period, so the sample cannot lock on to a seasonal pattern.
    """
    if count <= size:
        return np.arange(count)
    steps = np.arange(size)
    positions = (steps + steps * _GOLDEN % 1) * (count / size)
    return positions.astype(np.int32 if count < 2**31 else np.int64)


def by_weight(weights: np.ndarray, size: int = SAMPLE_ROWS) -> tuple[np.ndarray, np.ndarray]:
    """Subsample weighted rows, and return the chosen rows' indices and their new weights.

    Whole weights stand for repeated rows. Those are sampled, and a row's new weight is how often it
    was picked. If any weight is fractional, the rows themselves are sampled, and keep their
    weights.
    """
    if np.all(weights == 1) or np.any(weights % 1):
        rows = subsample(len(weights), size)
        return rows, weights[rows]
    cumulative = np.cumsum(weights, dtype=float)
    picked = np.searchsorted(cumulative, subsample(int(cumulative[-1]), size), "right")
    rows, counts = np.unique(picked, return_counts=True)
    return rows, counts.astype(weights.dtype)


def tamed(y: "AnyArray") -> np.ndarray:
    """Winsorise standardised values, so that outliers count little, and put 0 for missing ones."""
    return np.clip(np.nan_to_num(y), -_OUTLYING, _OUTLYING)
