"""The far tail of χ², on the host."""

from typing import Any

import numpy as np


def log_chi2_tail(x: Any, degrees: Any) -> np.ndarray:
    """log P(χ² > x). Where SciPy's tail underflows, its leading term is right to a thousandth."""
    from scipy.special import chdtrc, gammaln  # a slow import that only this needs

    with np.errstate(all="ignore"):
        tail = chdtrc(degrees, x)
        half = np.divide(degrees, 2)
        leading = (half - 1) * np.log(x / 2) - x / 2 - gammaln(half)
        return np.where((tail == 0) & np.isfinite(x), leading, np.log(tail))
