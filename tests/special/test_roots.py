import numpy as np
import pytest
from scipy import stats

from snth_jax.special.roots import mixture_quantile


@pytest.mark.parametrize("far", [5.0, 1e30, 1e300, np.inf, -np.inf])
@pytest.mark.parametrize("level", [0.01, 0.5, 0.9])
def test_a_component_that_hardly_counts_does_not_move_a_quantile(far, level):
    def log_tails(y):
        return stats.norm.logcdf(y, 3), stats.norm.logsf(y, 3)

    own = np.array([stats.norm.ppf(level, 3), far])
    found = mixture_quantile(log_tails, own, np.log(level), np.float64(1))
    assert found == pytest.approx(own[0], abs=1e-9)
