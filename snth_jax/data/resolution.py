"""Measures how finely a table's values were recorded, and undoes their rounding by jittering.

A recorded value stands for an interval about as wide as this *resolution*, so no density should be
rewarded for finer detail. A mixture's penalty against degenerate components uses the resolution,
and ``select`` jitters tied values before it compares models. The resolution is measured on the
values as they were given: a logarithm or a regression on covariates would break the ties and hide
it.

``Observations`` holds the values ``y``, of shape (rows, p), and the rows' frequency ``weights``.
"""

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.special import robust

# A column with a larger share of distinct values than this has too few ties to matter.
_MOST_DISTINCT_SHARE = 0.5


def resolution_of(data: Observations) -> np.ndarray:
    """Return each column's median distance from a value to the nearest different value."""
    subsample = data.some()  # at most a few thousand rows
    return np.array([_median_spacing(values, subsample.weights) for values in subsample.y.T])


def _median_spacing(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted median distance to the nearest different value; 0 if there is none."""
    is_observed = ~np.isnan(values)
    distinct, value_index = np.unique(values[is_observed], return_inverse=True)
    if len(distinct) < 2:
        return 0.0
    spacings = np.diff(distinct, prepend=-np.inf, append=np.inf)
    to_nearest = np.minimum(spacings[:-1], spacings[1:])[value_index]
    medians, _ = robust.center_and_spread(to_nearest[:, None], weights[is_observed])
    return float(medians[0])


def unrounded(data: Observations) -> Observations:
    """Jitter each column that has many ties, by uniform noise as wide as its resolution.

    Intervals, discrete columns and values on a bound stay as they are, and no value crosses a
    bound. The seed is fixed, so the same data always get the same noise.
    """
    jitter = np.zeros(data.y.shape)
    rng = np.random.default_rng(0)
    for column, resolution in enumerate(resolution_of(data)):
        values = data.y[:, column]
        lower, upper = data.support.limits[:, column]  # its bounds, infinite if there are none
        is_discrete = data.discrete is not None and data.discrete.columns[column]
        observed = values[~np.isnan(values)]
        if not is_discrete and len(np.unique(observed)) < _MOST_DISTINCT_SHARE * len(observed):
            distance_to_bound = np.minimum(values - lower, upper - values)
            width = np.fmin(resolution, distance_to_bound)
            jitter[:, column] = width * rng.uniform(-0.5, 0.5, len(values))
    # ``ends`` has every value's lower and upper limit, in shape (2, rows, p), if any is censored.
    if data.ends is None:
        return data._replace(y=data.y + jitter)
    is_exact = data.ends[0] == data.ends[1]
    jitter *= is_exact
    return data._replace(y=data.y + jitter, ends=data.ends + jitter)
