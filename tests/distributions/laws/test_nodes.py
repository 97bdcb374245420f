"""The quadrature of a column's density that a summary and a posterior use, against SciPy."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

import snth_jax as sj
from snth_jax.fitting.families.registry import family_named
from snth_jax.fitting.hosted import Hosted

SKEWS = np.array([0.0, -2, 300])


def test_nodes_integrate_a_skew_normal_even_across_a_sharp_edge():
    params = sj.Params(np.zeros(3), np.ones(3), np.eye(3), SKEWS, np.zeros(3))
    values, weights = Hosted(family_named("snth").law(params)).nodes(1)
    law = stats.skewnorm(SKEWS, scale=np.hypot(1, SKEWS))
    np.testing.assert_allclose(np.sum(weights * values, axis=0), law.mean(), atol=1e-9)
    np.testing.assert_allclose(np.sum(weights * values**2, axis=0), law.moment(2), rtol=1e-9)


@pytest.mark.parametrize("slant", SKEWS)
def test_nodes_integrate_a_skew_t(slant):
    def integrand(x):
        skewing = stats.t.cdf(slant * x * np.sqrt(4 / (3 + x * x)), 4)
        return np.arcsinh(x - 1) * 2 * stats.t.pdf(x, 3) * skewing

    params = sj.SkewTParams(np.zeros(1), np.eye(1), np.array([slant]), np.array(3.0))
    values, weights = Hosted(family_named("skew-t").law(params)).nodes(1)
    ends = -np.inf, -0.05, 0, 0.05, np.inf
    expected = sum(integrate.quad(integrand, *own)[0] for own in itertools.pairwise(ends))
    assert np.sum(weights * np.arcsinh(values - 1)) == pytest.approx(expected, abs=1e-7)
