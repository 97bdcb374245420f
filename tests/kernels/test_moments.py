import jax
import numpy as np
import pytest
from scipy import optimize, stats

import snth_jax as sj
from benchmarks import yardstick
from benchmarks.designs import Design
from snth_jax.kernels import moments
from snth_jax.kernels.extended import Extended
from tests.reference import random_design, whole_space


@pytest.mark.slow
def test_moments_against_quadrature_of_the_density(rng):
    for _ in range(3):
        design = random_design(rng, 2, tail=0.03, skew=1.0)
        y, weights = whole_space(design, [0, 1], nodes=500)
        mass, law = weights * np.exp(yardstick.log_prob(y, *design)), sj.SNTH(*design)
        centered = y - mass @ y
        covariance = centered.T * mass @ centered
        standardized = centered / np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(law.mean, mass @ y, rtol=1e-9)
        np.testing.assert_allclose(law.covariance_matrix, covariance, rtol=1e-9)
        np.testing.assert_allclose(law.variance, np.diag(covariance), rtol=1e-9)
        np.testing.assert_allclose(law.skewness, mass @ standardized**3, atol=1e-8)
        np.testing.assert_allclose(law.excess_kurtosis, mass @ standardized**4 - 3, atol=1e-8)


def test_the_fourth_moment_is_not_the_misprinted_one():
    law = sj.UnivariateSNTH(skew=1.2, tail=0.04)
    m, s = law.mean, law.variance**0.5
    raw = (law.excess_kurtosis + 3) * s**4 + 4 * m * law.skewness * s**3 + 6 * (m * s) ** 2 + m**4
    assert raw == pytest.approx(61.5585684285, rel=1e-11)


@pytest.mark.slow
def test_extended_skew_normal_moments():
    """Props. 7–9; the paper's V is a standard normal above −τ, which is ours less τ."""
    factor, skew = np.linalg.cholesky([[0.8, 0.25], [0.25, 0.9]]), np.array([0.6, -0.5])
    shift, tail = np.array([0.4, -0.7]), np.array([0.08, 0.12])
    law = Extended(np.zeros(2), np.ones(2), factor, skew, tail, shift, np.array(0.7))
    law = jax.tree.map(jax.numpy.asarray, law)
    mean = np.asarray(moments.mean(law))
    second = moments.covariance(law) + np.outer(mean, mean)
    np.testing.assert_allclose([mean[0], *second[0]], [1.27375514339, 3.45060517166, -2.0284746738])


@pytest.mark.slow
def test_a_missing_moment_spoils_only_its_own_entry():
    skew, tail = np.array([1, 1, 1, -1, 1, 1.0]), np.array([0.05, 0.15, 0.3, 0.6, 1.5, 0.2])
    law, alone = sj.SNTH(skew=skew, tail=tail), sj.UnivariateSNTH(skew=1.0, tail=0.05)
    assert np.isfinite(law.mean[:3]).all()
    np.testing.assert_array_equal(law.mean[3:5], [-np.inf, np.nan])
    np.testing.assert_array_equal(law.variance[2:5], [np.inf, np.inf, np.nan])
    assert np.isfinite(law.skewness[1])
    np.testing.assert_array_equal([law.skewness[5], law.skewness[2]], [np.inf, np.nan])
    np.testing.assert_array_equal(law.excess_kurtosis[1:3], [np.inf, np.nan])
    pair = sj.SNTH(skew=skew[:2], tail=tail[:2])
    np.testing.assert_allclose(law.covariance_matrix[:2, :2], pair.covariance_matrix)
    assert law.excess_kurtosis[0] == pytest.approx(alone.excess_kurtosis)
    assert np.isfinite(jax.grad(lambda h: sj.SNTH(skew=skew, tail=h).mean[0])(tail)).all()


def test_marginals_integrate_the_joint_density(rng):
    design = random_design(rng, 3, tail=0.1)
    law, point = sj.SNTH(*design), design.draw(rng, 1)[0]
    for kept, others in (([2, 0], [1]), (1, [0, 2])):
        y, weights = whole_space(design, others, reach=8, nodes=400)
        rows = np.tile(point, (len(y), 1))
        rows[:, others] = y
        exact = np.log(weights @ np.exp(yardstick.log_prob(rows, *design)))
        assert law.marginal(kept).log_prob(point[kept]) == pytest.approx(exact, rel=1e-8)
    assert isinstance(law.marginal(1), sj.UnivariateSNTH)
    assert isinstance(law.marginal([1]), sj.SNTH)


def test_canonical_form(rng):
    design = random_design(rng, 3, tail=0.1)
    law = sj.SNTH(*design)
    canonical, strength = (
        law.canonical(),
        design.skew @ np.linalg.solve(design.correlation, design.skew),
    )
    np.testing.assert_allclose(canonical.skew, [strength**0.5, 0, 0], atol=1e-12)
    np.testing.assert_array_equal(canonical.correlation_matrix, np.eye(3))
    y = design.draw(rng, 5)
    jacobians = jax.vmap(jax.jacfwd(law.to_canonical))(y)
    pulled = canonical.log_prob(law.to_canonical(y)) + np.linalg.slogdet(jacobians)[1]
    np.testing.assert_allclose(pulled, yardstick.log_prob(y, *design), rtol=1e-9)
    np.testing.assert_array_equal(sj.SNTH(np.zeros(3), tail=0.1).canonical().skew, 0)


def test_latent_maps(rng):
    design = Design(np.array([1.0]), np.array([2.0]), np.eye(1), np.array([3.0]), np.array([0.4]))
    law, y = sj.SNTH(*design), design.draw(rng, 5000)
    z = law.to_latent(y)
    assert stats.kstest(z[:, 0], stats.skewnorm(3, scale=10**0.5).cdf).pvalue > 1e-3
    np.testing.assert_allclose(law.from_latent(z), y, rtol=1e-12)


def test_mode(rng):
    for _ in range(4):
        design = random_design(rng, 2, tail=1.0, skew=3.0)
        y = design.draw(rng, 5000)
        start = y[yardstick.log_prob(y, *design).argmax()]
        best = optimize.minimize(
            lambda y, d=design: -yardstick.log_prob(y[None], *d)[0],
            start,
            method="Nelder-Mead",
            tol=1e-10,
        )
        np.testing.assert_allclose(sj.SNTH(*design).mode, best.x, atol=1e-5)
