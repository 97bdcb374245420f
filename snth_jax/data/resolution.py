"""How finely a table's values were recorded, and a table with its rounding undone at random.

A recorded value stands for an interval of about this width, so no density should be rewarded for
finer detail. It is measured on the values as they were given: a logarithm or a regression on
covariates would break the ties and hide it.
"""

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.special import robust

_MOST_DISTINCT = (
    0.5  # of the values; a column with more different values has too few ties to matter
)


def resolution_of(data: Observations) -> np.ndarray:
    """For each column, the typical gap between a value and the nearest different one."""
    some = data.some()
    return np.array([_typical_gap(values, some.weights) for values in some.y.T])


def _typical_gap(values: np.ndarray, weights: np.ndarray) -> float:
    is_seen = ~np.isnan(values)
    distinct, which = np.unique(values[is_seen], return_inverse=True)
    if len(distinct) < 2:
        return 0.0
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    to_nearest = np.minimum(gaps[:-1], gaps[1:])[which]
    medians, _ = robust.center_and_spread(to_nearest[:, None], weights[is_seen])
    return float(medians[0])


def unrounded(data: Observations) -> Observations:
    """Move each value of a column with many ties to a random place within its resolution.

    Intervals, discrete columns and values on a bound stay as they are.
    """
    moves = np.zeros(data.y.shape)
    rng = np.random.default_rng(0)
    for column, resolution in enumerate(resolution_of(data)):
        values = data.y[:, column]
        lower, upper = data.support.limits[:, column]
        is_discrete = data.discrete is not None and data.discrete.columns[column]
        seen = values[~np.isnan(values)]
        if not is_discrete and len(np.unique(seen)) < _MOST_DISTINCT * len(seen):
            room = np.minimum(values - lower, upper - values)
            moves[:, column] = np.fmin(resolution, room) * rng.uniform(-0.5, 0.5, len(values))
    if data.ends is None:
        return data._replace(y=data.y + moves)
    moves *= data.ends[0] == data.ends[1]
    return data._replace(y=data.y + moves, ends=data.ends + moves)
