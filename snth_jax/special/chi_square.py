"""The logarithm of the χ² survival function in NumPy, for p-values that would underflow."""

import numpy as np

from snth_jax.special.arrays import AnyArray


def log_chi2_tail(x: AnyArray | float, degrees: AnyArray | float) -> np.ndarray:
    """Return log P(χ² > x) for these degrees of freedom.

    Where SciPy's value underflows, the leading term of the asymptotic series takes its place. That
    is right to about a thousandth there.
    """
    from scipy.special import chdtrc, gammaln  # a slow import that only this needs

    with np.errstate(all="ignore"):
        tail = chdtrc(degrees, x)  # the χ² survival function
        half_degrees = np.divide(degrees, 2)
        log_leading_term = (half_degrees - 1) * np.log(x / 2) - x / 2 - gammaln(half_degrees)
        return np.where((tail == 0) & np.isfinite(x), log_leading_term, np.log(tail))
