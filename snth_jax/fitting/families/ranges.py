"""The ranges in which parameters lie, each with a scale on which it has no upper limit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Elementwise = Callable[[np.ndarray], np.ndarray]


class Range(NamedTuple):
    """Intervals are built on the open scale, so they stay inside the range."""

    wording: str
    contains: Elementwise
    opened: Elementwise = np.positive
    closed: Elementwise = np.positive  # the inverse of ``opened``
    rate: Elementwise = np.ones_like  # the size of the derivative of ``opened``
    floor: float = -np.inf  # the least value on the open scale, which an estimate can take
    error_grows: bool = False  # whether the standard error rises in step with the estimate


REAL = Range("finite", np.isfinite)
POSITIVE = Range("positive", lambda v: (v > 0) & (v < np.inf), np.log, np.exp, np.reciprocal)
TAIL = Range("at least 0", lambda v: (v >= 0) & (v < np.inf), floor=0.0, error_grows=True)
CORRELATION = Range(
    "between -1 and 1", lambda v: np.abs(v) < 1, np.arctanh, np.tanh, lambda r: 1 / (1 - r * r)
)
BEND = Range(
    "at least 0 and below 1",
    lambda v: (v >= 0) & (v < 1),
    lambda v: -np.log1p(-v),
    lambda t: -np.expm1(-t),
    lambda v: 1 / (1 - v),
    0.0,
)
SHARE = Range(
    "between 0 and 1",
    lambda v: (v > 0) & (v <= 1),
    lambda v: np.log(v / (1 - v)),
    lambda t: 1 / (1 + np.exp(-t)),
    lambda v: 1 / (v * (1 - v)),
)
DEGREES = Range("positive", lambda v: v > 0, np.reciprocal, np.reciprocal, lambda v: v**-2.0, 0.0)


class Ranges(NamedTuple):
    """The range of each entry of a parameter vector."""

    distinct: tuple[Range, ...]
    chosen: np.ndarray

    def apply(self, function: str, vector: np.ndarray) -> np.ndarray:
        """Each entry through that function of its own range."""
        with np.errstate(all="ignore"):
            values = np.stack([getattr(each, function)(vector) for each in self.distinct])
        return values[self.chosen, np.arange(len(vector))]

    def each(self, field: str) -> np.ndarray:
        """That field of each entry's range."""
        return np.array([getattr(each, field) for each in self.distinct])[self.chosen]

    def close(self, opened: np.ndarray) -> np.ndarray:
        """Values on the open scales, cut at their floors and mapped back."""
        return self.apply("closed", np.maximum(opened, self.each("floor")))
