"""Expectations over one column, as weighted sums of its quantiles at evenly spaced normal scores.

This is the trapezoid rule on a scale where the column is standard normal. It is exact to rounding
for a smooth transformation, and to about 1e-4 of the column's scale across the kink that a point
mass makes. It ends at a probability of 1e-57, so a moment that barely exists comes out too small.
"""

import math
from collections.abc import Sequence

import numpy as np

from snth_jax.special.arrays import AnyArray, SameArray, namespace


def rule_of_scores(reach: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the quantile levels at ``count`` normal scores between ±``reach``, and their weights.

    A level is given as the quantile functions take it, by two arrays: the log-probability of the
    smaller tail, and a sign that is 1 for the lower tail and −1 for the upper.
    """
    scores = np.linspace(-reach, reach, count)
    log_mass = np.log([math.erfc(abs(score) / math.sqrt(2)) / 2 for score in scores])
    density = np.exp(-0.5 * scores**2)
    return log_mass, -np.sign(scores), density / density.sum()


# The rule for one column; and a coarser one for each axis of a pair, whose nodes form a grid.
RULES = rule_of_scores(16, 512), rule_of_scores(6, 48)


def with_divergence(
    value: SameArray, sides: Sequence[AnyArray] | AnyArray, order: int
) -> SameArray:
    """Replace a computed moment of this order by ±inf or NaN where it does not exist.

    ``sides`` holds two masks, which mark where the left and where the right tail makes it diverge.
    An odd moment that diverges on both sides is undefined.
    """
    xp = namespace(value, *sides)  # numpy or jax.numpy
    left, right = sides
    if order % 2:
        divergent = xp.where(left & right, xp.nan, xp.where(left, -xp.inf, xp.inf))
    else:
        divergent = xp.inf
    return xp.where(left | right, divergent, value)
