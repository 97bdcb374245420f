"""The design matrix of a series' conditional location: covariates, Fourier terms and VAR lags.

    y[t] = (1, covariates[t], Fourier terms[t], y[t − 1], …, y[t − lags]) · slopes + innovation[t]

A missing lag is replaced by its conditional mean given all earlier values, and the scale of the
row's innovation is widened by the uncertainty that remains. Both come from the Kalman filter of a
Gaussian VAR, whose coefficients are those of the preliminary least-squares fit in ``pilot.py``.

A row without any value may lack its covariates too. It is given those of the row before, and its
forecast variance grows by as much as the covariates' usual change from row to row would add.

The series has p columns. ``Regressors`` holds what is known of some rows in advance: their
``covariates``, their time indices (``positions``), and whether each row was given the covariates of
the row before (``is_guessed``).
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from snth_jax.data.series import Regressors


class Memory(NamedTuple):
    """The Kalman filter's state: a normal distribution of the latest rows, the newest first."""

    mean: np.ndarray  # (lags·p,)
    covariance: np.ndarray  # (lags·p, lags·p); 0 except among missing values


class Centre(NamedTuple):
    """The terms of the conditional location, with the estimates of the preliminary Gaussian VAR.

    The estimates here serve to fill missing lags. The model's final coefficients are in its fit.

    Attributes:
        lags: The order of the VAR.
        period: The length of the seasonal cycle in rows; 0 if there is none.
        harmonics: The number of Fourier frequencies.
        slopes: The coefficients of a constant, the covariates, the Fourier terms and the lags, in
            that order, of shape (1 + terms, p).
        noise: The covariance matrix of the residuals, of shape (p, p).
        first: The filter's state before any row, which has each column's mean and variance.
        covariate_steps: The mean outer product of the covariates' change from one row to the next,
            of shape (covariates, covariates).
    """

    lags: int
    period: float
    harmonics: int
    slopes: np.ndarray
    noise: np.ndarray
    first: Memory
    covariate_steps: np.ndarray

    def _fourier_terms(self) -> list[tuple[str, int]]:
        """List the Fourier terms, each as "cos" or "sin" and the number of its harmonic."""
        terms = []
        for harmonic in range(1, self.harmonics + 1):
            terms.append(("cos", harmonic))
            if 2 * harmonic != self.period:  # at the Nyquist frequency the sine is 0 in every row
                terms.append(("sin", harmonic))
        return terms

    def labels(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Return the names of the Fourier terms and of the lags, for columns with these names."""
        seasonal = (f"season {function} {harmonic}" for function, harmonic in self._fourier_terms())
        lagged = (f"{name} lag {lag}" for lag in range(1, self.lags + 1) for name in names)
        return *seasonal, *lagged

    def exogenous(self, regressors: Regressors) -> np.ndarray:
        """Return the design's columns that need no earlier row: covariates, then Fourier terms."""
        angles = 2 * np.pi * regressors.positions
        fourier_columns = (
            getattr(np, function)(angles * harmonic / self.period)
            for function, harmonic in self._fourier_terms()
        )
        return np.column_stack([regressors.covariates, *fourier_columns])

    def lagged(
        self, y: np.ndarray, regressors: Regressors, memory: Memory
    ) -> tuple[np.ndarray, np.ndarray, Memory]:
        """Build the lags of some consecutive rows, and fill those that are missing.

        Args:
            y: The rows, of shape (rows, p), with NaN for a missing value.
            regressors: Their covariates and their positions in the seasonal cycle.
            memory: The filter's state before the first of them.

        Returns:
            The lags of each row and of the one after the last, of shape (rows + 1, lags·p). Then
            the factor by which missing lags widen each innovation's standard deviation, of shape
            (rows + 1, p). Last, the filter's state after these rows.
        """
        row_count, column_count = y.shape
        mean, covariance = memory
        widening = np.ones((row_count + 1, column_count))
        if not self.lags:
            return widening[:, :0], widening, memory

        earlier_rows = mean.reshape(self.lags, column_count)[::-1]
        windows = sliding_window_view(np.vstack([earlier_rows, y]), self.lags, axis=0)
        lags = windows.mT[:, ::-1].reshape(row_count + 1, -1).copy()  # the newest lag first
        lag_slopes = self.slopes[-len(mean) :]
        covariate_slopes = self.slopes[1 : 1 + len(self.covariate_steps)]
        exogenous = self.exogenous(regressors)
        # The row after the last counts as missing, so the loop always reaches it and ends there.
        is_observed = np.vstack([~np.isnan(y), np.zeros(column_count, bool)])
        incomplete_rows = np.flatnonzero(~is_observed.all(axis=1))

        # The Kalman filter. `mean` and `covariance` describe the lags of the current row.
        row = 0
        while True:
            if not covariance.any():  # every lag is observed, so skip to the next missing value
                row = incomplete_rows[np.searchsorted(incomplete_rows, row)]
                mean = lags[row].copy()
            lags[row] = mean
            cross_covariance = covariance @ lag_slopes  # between the lags and this row
            forecast_covariance = lag_slopes.T @ cross_covariance + self.noise
            widening[row] = np.sqrt(forecast_covariance.diagonal() / self.noise.diagonal())
            if row == row_count:
                return lags, widening, Memory(mean, covariance)

            forecast = np.r_[1, exogenous[row], mean] @ self.slopes
            if regressors.is_guessed[row]:
                from_covariates = covariate_slopes.T @ self.covariate_steps @ covariate_slopes
                forecast_covariance = forecast_covariance + from_covariates
            joint_covariance = np.block(
                [[forecast_covariance, cross_covariance.T], [cross_covariance, covariance]]
            )
            predicted = Memory(np.r_[forecast, mean], joint_covariance)
            observed_columns = np.flatnonzero(is_observed[row])
            mean, covariance = _kalman_update(predicted, observed_columns, y[row], len(mean))
            row += 1


def _kalman_update(
    predicted: Memory, observed: np.ndarray, row: np.ndarray, state_size: int
) -> Memory:
    """Condition the joint distribution of a row and its lags on the row's ``observed`` columns.

    Only the first ``state_size`` entries are returned, which drops the oldest lag.
    """
    mean, covariance = predicted
    # This is the transposed Kalman gain, of shape (observed, p + lags·p).
    gain = np.linalg.solve(covariance[np.ix_(observed, observed)], covariance[observed])
    forecast_errors = row - mean[: len(row)]
    mean = mean + forecast_errors[observed] @ gain
    covariance = covariance - covariance[observed].T @ gain
    # Remove the rounding error: an observed value is exact.
    mean[observed] = row[observed]
    covariance[observed] = 0
    covariance[:, observed] = 0
    return Memory(mean[:state_size], covariance[:state_size, :state_size])
