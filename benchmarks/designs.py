"""Simulated data for the benchmarks, drawn by NumPy alone."""

from typing import NamedTuple

import numpy as np


class Design(NamedTuple):
    """SNTH parameters, with the correlation as a matrix."""

    loc: np.ndarray
    scale: np.ndarray
    correlation: np.ndarray
    skew: np.ndarray
    tail: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """``count`` rows."""
        z = rng.standard_normal((count, len(self.loc))) @ np.linalg.cholesky(self.correlation).T
        z += np.abs(rng.standard_normal((count, 1))) * self.skew
        z *= np.exp(self.tail / 2 * z * z)
        return self.loc + self.scale * z

    @property
    def vector(self) -> np.ndarray:
        """The parameters in the order of ``FitResult.estimates``."""
        upper = self.correlation[np.triu_indices(len(self.loc), 1)]
        return np.concatenate([self.loc, self.scale, self.skew, self.tail, upper])


# The design of the paper's §5.1.
PAPER = Design(
    np.array([0.8, -0.6, 1.3]),
    np.array([3.0, 5.0, 2.0]),
    np.array([[1, -0.5, 0.3], [-0.5, 1, -0.2], [0.3, -0.2, 1]]),
    np.array([-1.5, 2.0, 0.5]),
    np.array([0.02, 0.08, 0.03]),
)

# Two groups that lean towards each other. Each one's tail reaches far beyond the other.
OVERLAPPING = tuple(
    Design(np.array([loc]), np.ones(1), np.eye(1), np.array([skew]), np.array([0.1]))
    for loc, skew in ((0.0, 2.0), (12.0, -2.0))
)


def wide(size: int) -> Design:
    """Any number of columns: AR(1) correlation 0.5, skews within ±0.8, tails from 0.05 to 0.2."""
    index = np.arange(size)
    correlation = 0.5 ** np.abs(index[:, None] - index)
    tail = np.linspace(0.05, 0.2, size)
    return Design(np.zeros(size), np.ones(size), correlation, 0.8 * np.cos(index / 2), tail)
