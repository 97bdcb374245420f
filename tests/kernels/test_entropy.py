"""Entropies against SciPy, and against quadrature of the density."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

import snth_jax as sj
from tests.reference import ROOT

CORRELATION = np.array([[1, 0.4, -0.2], [0.4, 1, 0.3], [-0.2, 0.3, 1]])
SKEW = np.array([1.5, -2.0, 0.5])


def by_quadrature(distribution):
    """−∫ f log f over the plane, by the trapezoid rule on the scale of arsinh."""
    steps = np.linspace(-12, 12, 1201)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    log_density = np.asarray(distribution.log_prob(np.sinh(grid)))
    mass = np.exp(log_density) * np.cosh(grid).prod(axis=1) * (steps[1] - steps[0]) ** 2
    return -np.sum(mass * log_density)


@pytest.mark.slow
def test_entropies_that_scipy_knows():
    skews = np.array([0.0, 0.3, -2, 40])
    expected = [stats.skewnorm(skew, scale=2 * np.hypot(1, skew)).entropy() for skew in skews]
    found = sj.UnivariateSNTH(1.0, 2.0, skew=skews).entropy()
    np.testing.assert_allclose(found, expected, atol=1e-7)
    degrees = np.array([0.7, 1, 4, 300])
    expected = [stats.multivariate_t(shape=CORRELATION, df=df).entropy() for df in degrees]
    found = sj.SkewT(np.zeros(3), CORRELATION, np.zeros(3), degrees).entropy()
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "whole",
    [
        lambda: sj.SNTH(0.5, np.array([1, 2, 0.5]), CORRELATION, SKEW, np.array([0.05, 0.02, 0.1])),
        lambda: sj.SkewT(np.zeros(3), 2 * CORRELATION, SKEW, 3.0),
    ],
)
def test_marginals_and_conditionals_against_quadrature(whole):
    for pair in whole().marginal([0, 1]), whole().conditional([0], [-1.5]):
        assert pair.entropy() == pytest.approx(by_quadrature(pair), abs=1e-7)


@pytest.mark.slow
def test_entropy_is_differentiable_even_without_skew():
    def of_snth(skew, tail):
        return sj.SNTH(0.0, 1.0, CORRELATION, skew, tail).entropy()

    def of_skew_t(slant, df):
        return sj.SkewT(np.zeros(3), CORRELATION, slant, df).entropy()

    for function, last in (jax.jit(of_snth), 0.1), (jax.jit(of_skew_t), 4.0):
        for skew in SKEW, 0 * SKEW:
            check_grads(function, (skew, last), 1, ["rev"], eps=1e-4)


def test_a_mixture_is_refused_by_name():
    mixture = sj.load(ROOT / "tests/data/model_v2_mixture.json").distribution
    with pytest.raises(NotImplementedError, match="no formula for a mixture"):
        mixture.entropy()
