"""Expectations over a column, by the trapezoid rule on a scale where its law is nearly normal.

That is exact to rounding for a smooth map, and to about 1e-4 of the spread across a pile's kink.
It ends at a probability of 1e-57, so a moment that barely exists comes out too small.
"""

import math
from typing import Any

import numpy as np

from snth_jax.special.arrays import namespace


def rule_of_scores(reach: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes as ``Law.quantile`` takes them, and their weights."""
    scores = np.linspace(-reach, reach, count)
    log_mass = np.log([math.erfc(abs(score) / math.sqrt(2)) / 2 for score in scores])
    return log_mass, -np.sign(scores), np.exp(-0.5 * scores**2) / np.exp(-0.5 * scores**2).sum()


# Over quantiles, by their normal scores: for one column; and for a pair, which needs their square.
RULES = rule_of_scores(16, 512), rule_of_scores(6, 48)


def with_divergence(value: Any, sides: Any, order: int) -> Any:
    """A moment that is ±inf or NaN where it diverges on the left or the right of ``sides``."""
    xp, (left, right) = namespace(value, *sides), sides
    infinite = (
        xp.where(left & right, xp.nan, xp.where(left, -xp.inf, xp.inf)) if order % 2 else xp.inf
    )
    return xp.where(left | right, infinite, value)
