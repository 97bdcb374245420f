"""The ranges in which parameters lie, each with a transformation for confidence intervals.

A Wald interval is built on the range's open scale, such as the logarithm of a scale or Fisher's z
of a correlation, and is then transformed back. So it stays inside the range. The open scale has no
upper limit, but it may have a floor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Elementwise = Callable[[np.ndarray], np.ndarray]


class Range(NamedTuple):
    """The values that a parameter may take, and the transformation to its open scale."""

    wording: str  # describes the range in an error message
    contains: Elementwise  # whether each value lies in the range
    opened: Elementwise = np.positive  # to the open scale; the identity by default
    closed: Elementwise = np.positive  # the inverse of ``opened``
    rate: Elementwise = np.ones_like  # the absolute derivative of ``opened``, for the delta method
    floor: float = -np.inf  # the least value on the open scale, where an interval is cut off
    # Whether the standard error rises in step with the estimate. The interval is then symmetric in
    # log(parameter + s) instead, where s is the estimate's standard error.
    error_grows: bool = False


REAL = Range("finite", contains=np.isfinite)
POSITIVE = Range(
    "positive",
    contains=lambda value: (value > 0) & (value < np.inf),
    opened=np.log,
    closed=np.exp,
    rate=np.reciprocal,
)
# Tukey's h, the weight of a tail.
TAIL = Range(
    "at least 0",
    contains=lambda value: (value >= 0) & (value < np.inf),
    floor=0.0,
    error_grows=True,
)
CORRELATION = Range(
    "between -1 and 1",
    contains=lambda value: np.abs(value) < 1,
    opened=np.arctanh,
    closed=np.tanh,
    rate=lambda value: 1 / (1 - value * value),
)
# A fraction that can be 0 but not 1. It is how far a flexible margin bends a logarithm or a logit
# towards the identity.
BEND = Range(
    "at least 0 and below 1",
    contains=lambda value: (value >= 0) & (value < 1),
    opened=lambda value: -np.log1p(-value),
    closed=lambda opened: -np.expm1(-opened),
    rate=lambda value: 1 / (1 - value),
    floor=0.0,
)
# A proportion, which may be 1 but not 0. Its open scale is its logit.
SHARE = Range(
    "between 0 and 1",
    contains=lambda value: (value > 0) & (value <= 1),
    opened=lambda value: np.log(value / (1 - value)),
    closed=lambda logit: 1 / (1 + np.exp(-logit)),
    rate=lambda value: 1 / (value * (1 - value)),
)
# Degrees of freedom. Their open scale is 1/df, whose floor of 0 stands for infinitely many.
DEGREES = Range(
    "positive",
    contains=lambda value: value > 0,
    opened=np.reciprocal,
    closed=np.reciprocal,
    rate=lambda value: value**-2.0,
    floor=0.0,
)


class Ranges(NamedTuple):
    """The range of each entry of a parameter vector."""

    distinct: tuple[Range, ...]
    chosen: np.ndarray  # for each entry of the vector, the index of its range in ``distinct``

    def apply(self, function: str, vector: np.ndarray) -> np.ndarray:
        """Pass each entry of a vector through its own range's ``function``, such as "opened"."""
        # Every range's function sees the whole vector, including entries outside that range.
        with np.errstate(all="ignore"):
            by_range = np.stack([getattr(range_, function)(vector) for range_ in self.distinct])
        return by_range[self.chosen, np.arange(len(vector))]

    def each(self, field: str) -> np.ndarray:
        """Return the named attribute, such as "floor", of each entry's range."""
        by_range = np.array([getattr(range_, field) for range_ in self.distinct])
        return by_range[self.chosen]

    def close(self, opened: np.ndarray) -> np.ndarray:
        """Transform values back from their open scales, after raising each to its floor."""
        floored = np.maximum(opened, self.each("floor"))
        return self.apply("closed", floored)
