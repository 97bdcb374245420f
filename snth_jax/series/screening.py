"""Finds the values of a series that say nothing about its dynamics, before it is fitted.

A *stale* value repeats the one before because nothing new was recorded. It is fitted as missing.
Otherwise the likelihood would grow without limit as those rows' conditional variance fell to 0.

An *additive outlier* is one extreme value among ordinary ones, such as a typing error or a crash.
It counts in the likelihood, so the tails allow for it. But it is not passed on to later rows,
either as a lag or as an innovation of GJR-GARCH.

Everywhere, ``y`` has shape (rows, p) with NaN for a missing value. A ``Support`` holds each
column's lower and upper bound (``limits``), and whether each has a point mass (``piled``). Both
have shape (2, p).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from snth_jax.data.bounds import Support

# A run of equal values is stale if it has this length or more (two equal values are no evidence,
# and do no harm), and if a sound column would be expected to have fewer such runs than this.
_SHORTEST_STALE_RUN = 3
_MOST_EXPECTED_RUNS = 0.05

# A value is compared with a running median that reaches this many values to each side. Such a
# median survives three outliers in a row.
_NEIGHBOURS = 3
# The usual distance from that median is this quantile of the distances.
_USUAL_QUANTILE = 0.95
# An outlier lies this many times the usual distance away, which is about 20 standard deviations,
_TIMES_USUAL = 10
# and this many times as far as the farthest ordinary value.
_TIMES_LARGEST = 3
# No calm rows after it show that the last value is a mistake, so it must be more extreme than any
# market crash. That of October 1987 was 13 times the usual distance.
_TIMES_USUAL_AT_END = 30


def stale_values(y: np.ndarray, support: Support) -> np.ndarray:
    """Mark the values that repeat an earlier one for longer than rounding or chance explains.

    A value on a bound is never stale: a series may rest there for any time, as rainfall does on 0.
    """
    is_stale = np.zeros(y.shape, bool)
    for column, values in enumerate(y.T):
        observed_rows = np.flatnonzero(~np.isnan(values))
        is_stale[observed_rows, column] = _in_stale_runs(values[observed_rows])
    is_off_bounds = np.all(y != support.limits[:, None], axis=0)
    return is_stale & is_off_bounds


def _in_stale_runs(values: np.ndarray) -> np.ndarray:
    """Mark all but the first value of each run of equal values that is too long to be chance."""
    starts_run = np.diff(values, prepend=np.nan) != 0
    lengths = np.diff(np.flatnonzero(starts_run), append=len(values))
    run_count = len(lengths)

    # How many runs of each length would a sound column have? There are two innocent causes.
    # First, a rounded column, or a rate that moves in steps, repeats itself all the time.
    # The run that is being judged is left out of the count, so that it cannot excuse itself.
    other_repeating_runs = max(int(np.sum(lengths > 1)) - 1, 1)
    expected_runs = run_count * _chance_of_run(lengths, other_repeating_runs / run_count)
    # Second, a value to which the column keeps returning, such as no sales, may well follow
    # itself. Its share of the runs is doubled, since it can have at most every second run.
    _, which_value, counts = np.unique(values[starts_run], return_inverse=True, return_counts=True)
    runs_of_value = counts[which_value]
    chance_of_repeat = np.minimum(2 * runs_of_value / run_count, 1)
    expected_runs += runs_of_value * _chance_of_run(lengths, chance_of_repeat)

    is_stale_run = (lengths >= _SHORTEST_STALE_RUN) & (expected_runs < _MOST_EXPECTED_RUNS)
    return np.repeat(is_stale_run, lengths) & ~starts_run


def _chance_of_run(lengths: np.ndarray, chance_of_two: np.ndarray | float) -> np.ndarray:
    """Return the probability of a run so long, if each doubling is as likely as the first.

    That is a power law, with a far heavier tail than independent repeats would have, because real
    series have calm spells.

    ``chance_of_two`` is the probability that a run has at least two values.
    """
    return np.asarray(chance_of_two ** np.log2(lengths))


def without_codes(support: Support, outliers: np.ndarray) -> Support:
    """Return the support without the bounds that are only a missing-value code, such as −999.

    A repeated code looks like a point mass on a bound, but it is also an additive outlier.
    ``outliers`` (rows, p) holds the values of the outliers, and NaN everywhere else.
    """
    is_code = np.any(outliers == support.limits[:, None], axis=1)
    limits = np.where(is_code, [[-np.inf], [np.inf]], support.limits)
    return Support(limits, support.piled & ~is_code)


def additive_outliers(y: np.ndarray) -> np.ndarray:
    """Mark the values that lie much further from their running median than any others do."""
    is_outlier = np.zeros(y.shape, bool)
    for column, values in enumerate(y.T):
        observed_rows = np.flatnonzero(~np.isnan(values))
        window = min(2 * _NEIGHBOURS + 1, len(observed_rows))
        medians = np.median(sliding_window_view(values[observed_rows], window), axis=1)
        medians = np.pad(medians, (window // 2, (window - 1) // 2), mode="edge")
        distances = np.abs(values[observed_rows] - medians)
        thresholds = np.full(len(observed_rows), _outlier_threshold(distances, _TIMES_USUAL))
        thresholds[-1] = _outlier_threshold(distances, _TIMES_USUAL_AT_END)
        is_outlier[observed_rows, column] = distances >= thresholds
    return is_outlier


def _outlier_threshold(distances: np.ndarray, times_usual: float) -> float:
    """Return the smallest distance that is far above both the usual one and the next smaller one.

    It is infinite if there is no such distance.
    """
    ascending = np.sort(distances[distances > 0])
    if not len(ascending):
        return np.inf
    usual = np.quantile(ascending, _USUAL_QUANTILE, method="lower")
    candidates = ascending[1:]
    is_unusual = candidates > times_usual * usual
    is_after_jump = candidates > _TIMES_LARGEST * ascending[:-1]
    return float(candidates[is_unusual & is_after_jump].min(initial=np.inf))
