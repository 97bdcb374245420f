"""Numbers that stand for a missing value, such as -9999."""

import numpy as np

_SINGLE = np.finfo(np.float32)
_LEAST_OTHERS = 10  # distinct values; with fewer, a gap says nothing


def matches(values: np.ndarray, code: float) -> np.ndarray:
    """Which values are the code, also after a passage through single precision."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(code))
    if rounded == code or not np.isfinite(rounded):
        return values == code
    return np.abs(values - code) <= float(_SINGLE.eps) * abs(code)


def suspects(values: np.ndarray) -> list[tuple[float, int]]:
    """Repeated extremes that lie farther from the other values than those from each other."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(levels) <= _LEAST_OTHERS + 4:
        return []
    low, high = np.quantile(levels[2:-2] / 2, [0.01, 0.99])  # halved, so that nothing overflows
    far = np.diff(levels / 2) > high - low
    # Two codes may stand side by side, as -99.99 and -999 do.
    ends = [0] * int(far[:2].any()) + [1] * int(far[1]) + [-2] * int(far[-2])
    ends += [-1] * int(far[-2:].any())
    return [(float(levels[end]), int(counts[end])) for end in ends if counts[end] > 1]
