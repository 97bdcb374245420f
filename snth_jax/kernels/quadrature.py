"""Expectations over a column's quantiles: the trapezoid rule in their normal scores.

It is exact to rounding for a smooth map, and to about 1e-4 of the spread across a pile's kink.
It ends at a probability of 1e-57, so a moment that barely exists comes out too small.
"""

import math
from typing import Any

import numpy as np

from snth_jax.special.arrays import namespace

_SCORES = np.linspace(-16, 16, 512)
LOG_MASS = np.log([math.erfc(abs(score) / math.sqrt(2)) / 2 for score in _SCORES])
SIGN = -np.sign(_SCORES)
WEIGHTS = np.exp(-0.5 * _SCORES**2) / np.exp(-0.5 * _SCORES**2).sum()


def with_divergence(value: Any, sides: Any, order: int) -> Any:
    """A moment that is ±inf or NaN where it diverges on the left or the right of ``sides``."""
    xp, (left, right) = namespace(value, sides), sides
    infinite = (
        xp.where(left & right, xp.nan, xp.where(left, -xp.inf, xp.inf)) if order % 2 else xp.inf
    )
    return xp.where(left | right, infinite, value)
