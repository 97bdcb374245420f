"""The design of a series' centre: its covariates, seasons and lags.

A lag that is a hole is replaced by its mean given all earlier cells, and the row's spread grows by
what is not known of it. Both come from Kalman's filter under a normal autoregression, the pilot.

A row without values may lack its covariates too. It gets those of the row before, and the doubt
about it grows by how much covariates change from one row to the next.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from snth_jax.data.series import Regressors


class Memory(NamedTuple):
    """What is known of the latest rows: the last one comes first."""

    mean: np.ndarray  # (lags·p,)
    covariance: np.ndarray  # 0 but for holes


class Centre(NamedTuple):
    """Which terms a centre has, with the pilot's estimates."""

    lags: int
    period: float  # in rows; 0 for none
    harmonics: int
    slopes: np.ndarray  # of a constant, the covariates, the seasons and the lags
    noise: np.ndarray  # the covariance of its residuals
    first: Memory  # before any row: each column's mean and variance
    covariate_steps: np.ndarray  # the mean square of the covariates' change between two rows

    def _waves(self) -> list[tuple[str, int]]:
        each = ((kind, k) for k in range(1, self.harmonics + 1) for kind in ("cos", "sin"))
        return [(kind, k) for kind, k in each if kind == "cos" or 2 * k != self.period]

    def labels(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Name the design's columns that follow the covariates."""
        lags = (f"{name} lag {lag}" for lag in range(1, self.lags + 1) for name in names)
        return *(f"season {kind} {k}" for kind, k in self._waves()), *lags

    def known(self, regressors: Regressors) -> np.ndarray:
        """The design's columns of the covariates and the seasons."""
        turns = 2 * np.pi * regressors.positions
        waves = (getattr(np, kind)(turns * k / self.period) for kind, k in self._waves())
        return np.column_stack([regressors.covariates, *waves])

    def lagged(
        self, y: np.ndarray, regressors: Regressors, memory: Memory
    ) -> tuple[np.ndarray, np.ndarray, Memory]:
        """Find the lags of each row and of the next, how much holes widen those, and the memory."""
        (count, size), (mean, covariance) = y.shape, memory
        widening = np.ones((count + 1, size))
        if not self.lags:
            return widening[:, :0], widening, memory
        rows = np.vstack([mean.reshape(self.lags, size)[::-1], y])
        lags = (
            sliding_window_view(rows, self.lags, axis=0).mT[:, ::-1].reshape(count + 1, -1).copy()
        )
        slopes = self.slopes[-len(mean) :]
        seen = np.vstack([~np.isnan(y), np.zeros(size, bool)])
        holed, row = np.flatnonzero(~seen.all(axis=1)), 0
        known = self.known(regressors)
        effects = self.slopes[1 : 1 + len(self.covariate_steps)]
        while True:
            if not covariance.any():  # nothing is in doubt until the next hole
                row = holed[np.searchsorted(holed, row)]
                mean = lags[row].copy()
            lags[row], cross = mean, covariance @ slopes
            spread = slopes.T @ cross + self.noise
            widening[row] = np.sqrt(spread.diagonal() / self.noise.diagonal())
            if row == count:
                return lags, widening, Memory(mean, covariance)
            centre = np.r_[1, known[row], mean] @ self.slopes
            if regressors.is_guessed[row]:
                spread = spread + effects.T @ self.covariate_steps @ effects
            both = Memory(np.r_[centre, mean], np.block([[spread, cross.T], [cross, covariance]]))
            mean, covariance = _given(both, np.flatnonzero(seen[row]), y[row], len(mean))
            row += 1


def _given(memory: Memory, seen: np.ndarray, row: np.ndarray, kept: int) -> Memory:
    """Condition on the ``seen`` cells of the latest row, and keep so many entries."""
    mean, covariance = memory
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen])
    mean = mean + (row - mean[: len(row)])[seen] @ gain
    covariance = covariance - covariance[seen].T @ gain
    mean[seen], covariance[seen], covariance[:, seen] = row[seen], 0, 0
    return Memory(mean[:kept], covariance[:kept, :kept])
