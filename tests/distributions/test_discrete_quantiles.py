"""Quantiles of a mixture's discrete column, against a table of its cdf from SciPy."""

import numpy as np
import pytest
from scipy.stats import norm

from snth_jax.distributions.laws.discrete import Grid, Steps, snapped
from snth_jax.special.roots import mixture_quantile


def mixture_cdf(x):
    return (norm.cdf(x, 0, 100) + norm.cdf(x, 200, 100)) / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["grid", "levels"])
def test_a_quantile_is_the_least_value_that_reaches_its_level(kind, dtype):
    if kind == "grid":
        values = np.arange(-1000.0, 1000.0)
        cuts = values[:-1] + 0.5
        rounding = Grid(*np.array([[1], [0], [-np.inf], [np.inf]], dtype), 1)
    else:
        values = np.array([0.0, 1, 500, 2000, 9000])
        cuts = np.array([-50.0, 50, 150, 250])
        rounding = Steps(values[None].astype(dtype), cuts[None].astype(dtype), 1)

    def log_tails(y):
        below = mixture_cdf(rounding.below(y, strictly=False))
        return np.log(below).astype(dtype), np.log1p(-below).astype(dtype)

    levels = np.linspace(0.05, 0.95, 200, dtype=dtype)[:, None]
    of_components = rounding.to_data(norm.ppf(levels, [[[0]], [[200]]], 100).astype(dtype))
    roots = mixture_quantile(log_tails, of_components, np.log(levels), np.ones_like(levels))
    expected = values[np.searchsorted(mixture_cdf(cuts), levels)]
    np.testing.assert_array_equal(snapped((rounding,), roots), expected)
