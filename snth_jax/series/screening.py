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
_FALSE_ALARMS = 0.05  # the most runs as long as a stale one that a sound column may expect
_NEIGHBOURS = 3  # on each side; their median survives three outliers in a row
# An outlier's distance from its neighbours is so many times the 95% point of such distances, which
# makes about 20 standard deviations; and so many times the largest ordinary one.
_USUAL_SHARE, _TIMES_USUAL, _TIMES_LARGEST = 0.95, 10, 3
# No calm sequel shows that the last value is a mistake, so it must be wilder than any market's
# crash: that of October 1987 was 13 times the usual distance.
_TIMES_USUAL_AT_END = 30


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
    lengths = np.diff(np.flatnonzero(starts_run), append=len(values))
    run_count = len(lengths)

    # A rounded column, or a rate that moves in steps, repeats itself all the time.
    share_repeating = max(int(np.sum(lengths > 1)) - 1, 1) / run_count  # of the other runs
    expected = run_count * _chance_of_run(lengths, share_repeating)
    # And a value to which a column keeps returning, such as no sales, may well follow itself. It
    # can be that of at most every second run.
    _, which_value, counts = np.unique(values[starts_run], return_inverse=True, return_counts=True)
    returns = counts[which_value]
    expected += returns * _chance_of_run(lengths, np.minimum(2 * returns / run_count, 1))

    is_stale_run = (lengths >= _SHORTEST_STALE_RUN) & (expected < _FALSE_ALARMS)
    return np.repeat(is_stale_run, lengths) & ~starts_run


def _chance_of_run(lengths: np.ndarray, chance_of_two: np.ndarray | float) -> np.ndarray:
    """The chance of a run so long, if each doubling of its length is as likely as the first.

    That is a far heavier tail than independent repeats have, since real series have calm spells.
    """
    return np.asarray(chance_of_two ** np.log2(lengths))


def without_codes(support: Support, outliers: np.ndarray) -> Support:
    """Drop each bound that only shows a repeated code such as −999. Other values are NaN here."""
    is_code = np.any(outliers == support.limits[:, None], axis=1)
    limits = np.where(is_code, [[-np.inf], [np.inf]], support.limits)
    return Support(limits, support.piled & ~is_code)


def additive_outliers(y: np.ndarray) -> np.ndarray:
    """Mark the values that lie far further from their neighbours than any others do."""
    is_outlier = np.zeros(y.shape, bool)
    for column, values in enumerate(y.T):
        rows = np.flatnonzero(~np.isnan(values))
        width = min(2 * _NEIGHBOURS + 1, len(rows))
        medians = np.median(sliding_window_view(values[rows], width), axis=1)
        medians = np.pad(medians, (width // 2, (width - 1) // 2), mode="edge")
        distances = np.abs(values[rows] - medians)
        least = np.full(len(rows), _least_outlying(distances, _TIMES_USUAL))
        least[-1] = _least_outlying(distances, _TIMES_USUAL_AT_END)
        is_outlier[rows, column] = distances >= least
    return is_outlier


def _least_outlying(distances: np.ndarray, times_usual: float) -> float:
    """The smallest distance that is far beyond the usual ones, and has a clear gap below it."""
    rising = np.sort(distances[distances > 0])
    if not len(rising):
        return np.inf
    usual = np.quantile(rising, _USUAL_SHARE, method="lower")
    is_beyond_gap = (rising[1:] > times_usual * usual) & (rising[1:] > _TIMES_LARGEST * rising[:-1])
    return float(rising[1:][is_beyond_gap].min(initial=np.inf))
