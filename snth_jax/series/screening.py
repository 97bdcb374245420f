"""Finds the values of a series that say nothing of its dynamics.

A *stale* value repeats the one before because nothing new was recorded. It is fitted as missing:
the likelihood would otherwise grow without limit as the variance of those rows fell to 0.

An *additive outlier* is one wild value among ordinary ones, such as a typing error or a crash. It
counts in the likelihood, so the tails allow for it. But it is not passed on to later rows, as a lag
or as news of the volatility.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from snth_jax.data.bounds import Support

_SHORTEST_STALE_RUN = 3  # two equal values in a row are no evidence, and do no harm
_FALSE_ALARMS = 0.01  # the chance that a sound column has a run as long as a stale one
_OFF_GRID_SHARE = 0.01  # of a rounded column's steps may be smaller than its grid's
_NEIGHBOURS = 3  # on each side; their median survives three outliers in a row
# An outlier's distance from its neighbours is so many times the 95% point of such distances, which
# makes about 20 standard deviations; and so many times the largest ordinary one.
_USUAL_SHARE, _TIMES_USUAL, _TIMES_LARGEST = 0.95, 10, 3


def stale_values(y: np.ndarray, support: Support) -> np.ndarray:
    """Mark the values that repeat an earlier one for longer than rounding or chance explains.

    A series may rest on a bound for any time, as rainfall does on 0.
    """
    is_stale = np.zeros(y.shape, bool)
    for column, values in enumerate(y.T):
        rows = np.flatnonzero(~np.isnan(values))
        is_stale[rows, column] = _in_stale_runs(values[rows])
    return is_stale & np.all(y != support.limits[:, None], axis=0)


def _in_stale_runs(values: np.ndarray) -> np.ndarray:
    """Mark all but the first value of each run of equal values that is too long to be chance."""
    starts_run = np.diff(values, prepend=np.nan) != 0
    run_values = values[starts_run]
    run_lengths = np.diff(np.flatnonzero(starts_run), append=len(values))
    steps = np.abs(np.diff(run_values))
    if not len(steps):
        return np.zeros(len(values), bool)

    # A rounded column stays put about as often as it moves by its smallest step. And a value to
    # which a column keeps returning, such as no sales, may well follow itself.
    smallest_step = np.quantile(steps, _OFF_GRID_SHARE, method="lower")
    share_of_smallest_steps = np.mean(steps < 1.5 * smallest_step)  # below two such steps
    _, which_value, run_counts = np.unique(run_values, return_inverse=True, return_counts=True)
    most_returns = len(run_values) / 2  # a value can be that of every second run
    share_of_returns = run_counts[which_value] / most_returns
    chance_of_repeat = np.maximum(share_of_smallest_steps, share_of_returns).clip(max=1)

    expected_count = len(run_values) * chance_of_repeat ** (run_lengths - 1)
    is_stale_run = (run_lengths >= _SHORTEST_STALE_RUN) & (expected_count < _FALSE_ALARMS)
    return np.repeat(is_stale_run, run_lengths) & ~starts_run


def additive_outliers(y: np.ndarray) -> np.ndarray:
    """Mark the values that lie far further from their neighbours than any others do."""
    is_outlier = np.zeros(y.shape, bool)
    for column, values in enumerate(y.T):
        rows = np.flatnonzero(~np.isnan(values))
        width = min(2 * _NEIGHBOURS + 1, len(rows))
        medians = np.median(sliding_window_view(values[rows], width), axis=1)
        medians = np.pad(medians, (width // 2, (width - 1) // 2), mode="edge")
        distances = np.abs(values[rows] - medians)
        is_outlier[rows, column] = distances >= _least_outlying(distances)
    return is_outlier


def _least_outlying(distances: np.ndarray) -> float:
    """The smallest distance that is far beyond the usual ones, and has a clear gap below it."""
    rising = np.sort(distances[distances > 0])
    if not len(rising):
        return np.inf
    usual = np.quantile(rising, _USUAL_SHARE, method="lower")
    is_beyond_gap = (rising[1:] > _TIMES_USUAL * usual) & (
        rising[1:] > _TIMES_LARGEST * rising[:-1]
    )
    return float(rising[1:][is_beyond_gap].min(initial=np.inf))
