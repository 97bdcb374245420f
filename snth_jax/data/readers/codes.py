"""Finds numbers that stand for a missing value, such as -9999, in a column of a file.

:func:`matches` finds a code that the user has named. :func:`suspects` finds likely codes that the
user has not named, so that a warning can point them out.
"""

import numpy as np

_SINGLE_PRECISION = np.finfo(np.float32)
_MOST_CODES_PER_SIDE = 2  # two codes may stand side by side, as -99.99 and -999 do
_LEAST_OTHER_VALUES = 10  # distinct ones; with fewer, a wide gap between values says nothing


def matches(values: np.ndarray, code: float) -> np.ndarray:
    """Mark the values that equal the code, even if they were once rounded to single precision."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(code))
    if rounded == code or not np.isfinite(rounded):
        return values == code
    return np.abs(values - code) <= float(_SINGLE_PRECISION.eps) * abs(code)


def suspects(values: np.ndarray) -> list[tuple[float, int]]:
    """Return the values that look like codes, each with the number of times that it occurs.

    Such a value is repeated, and is one of the two smallest or the two largest. It is separated
    from the other values by a gap that is wider than nearly their whole range.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) <= _LEAST_OTHER_VALUES + 2 * _MOST_CODES_PER_SIDE:
        return []
    halves = distinct / 2  # so that no difference overflows
    # The range of the inner values, which are all but the two smallest and the two largest.
    low, high = np.quantile(halves[_MOST_CODES_PER_SIDE:-_MOST_CODES_PER_SIDE], [0.01, 0.99])
    is_wide_gap = np.diff(halves) > high - low

    # A value is cut off if a wide gap lies between it and the inner values. Gap i follows value i.
    is_cut_off = {  # by the position among the distinct values
        0: is_wide_gap[:2].any(),
        1: is_wide_gap[1],
        -2: is_wide_gap[-2],
        -1: is_wide_gap[-2:].any(),
    }
    return [
        (float(distinct[position]), int(counts[position]))
        for position, is_far in is_cut_off.items()
        if is_far and counts[position] > 1
    ]
