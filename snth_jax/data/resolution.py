"""How finely a table's values were recorded.

A recorded value stands for an interval of about this width, so no density should be rewarded for
finer detail. It is measured on the values as they were given: a logarithm or a regression on
covariates would break the ties and hide it.
"""

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.special import robust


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
