import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import integrate, special, stats

import snth_jax as sj
from benchmarks import yardstick
from benchmarks.designs import Design
from tests.reference import gauss_grid, random_design


@pytest.mark.parametrize("skew", [-6.0, -0.5, 0.0, 2.0])
def test_at_tail_zero_it_is_scipys_skew_normal(skew):
    ours, theirs = sj.UnivariateSNTH(1.0, 2.0, skew), stats.skewnorm(skew, 1, 2 * np.hypot(1, skew))
    q = np.linspace(0.01, 0.99, 9)
    y = theirs.ppf(q)
    np.testing.assert_allclose(ours.log_prob(y), theirs.logpdf(y), rtol=1e-12)
    np.testing.assert_allclose(ours.cdf(y), theirs.cdf(y), rtol=1e-10)
    np.testing.assert_allclose(ours.sf(y), theirs.sf(y), rtol=1e-10)
    np.testing.assert_allclose(ours.icdf(q), y, rtol=1e-9, atol=1e-12)
    moments = ours.mean, ours.variance, ours.skewness, ours.excess_kurtosis
    np.testing.assert_allclose(moments, theirs.stats("mvsk"), atol=1e-11)


def test_far_tails():
    law = sj.UnivariateSNTH(skew=1.0)
    assert law.log_cdf(-15.0) == pytest.approx(-119.078229308865, rel=1e-13)
    assert law.log_cdf(-45.0) == pytest.approx(-1021.26002532032, rel=1e-13)
    assert law.log_sf(45.0) == pytest.approx(-509.936865479602, rel=1e-13)
    assert sj.UnivariateSNTH(skew=500.0).icdf(0.01) == pytest.approx(6.26674728746353, rel=1e-12)


@mp.workdps(30)
def exact_log_cdf(y, skew, tail):
    """The latent density, integrated on panels that widen from the upper limit."""
    z, spread = y * mp.exp(-mp.lambertw(tail * mp.mpf(y) ** 2) / 2), mp.sqrt(1 + mp.mpf(skew) ** 2)

    def density(t):
        return 2 * mp.npdf(t, 0, spread) * mp.ncdf(skew * t / spread)

    ends = {z - 2.0**k for k in range(-7, 14)} | {t for t in (-8, -2, 0, 2, 8) if t < z} | {z}
    top = density(min(z, 0))
    return float(
        mp.log(top * mp.quad(lambda t: density(t) / top, sorted(ends), method="gauss-legendre"))
    )


@pytest.mark.parametrize(
    ("skew", "tail"), [(0.01, 0), (1, 0.02), (-3, 0.5), (40, 0), (-300, 0.001)]
)
def test_relative_error_is_below_1e_10_in_both_tails(skew, tail):
    law = sj.UnivariateSNTH(0.0, 1.0, float(skew), float(tail))
    for y in (-1e3 if tail else -30.0, -4.0, 0.3):
        assert law.log_cdf(y) == pytest.approx(exact_log_cdf(y, skew, tail), abs=1e-10, rel=0)
        assert law.log_sf(-y) == pytest.approx(exact_log_cdf(y, -skew, tail), abs=1e-10, rel=0)


def test_quantiles_invert_the_cdf(rng):
    law = sj.UnivariateSNTH(0.0, 1.0, rng.normal(0, 2, 200), rng.uniform(0, 0.01, 200))
    q = 10 ** -rng.uniform(0, 100, 200)
    np.testing.assert_allclose(law.cdf(law.icdf(q)), q, rtol=1e-10)
    np.testing.assert_allclose(law.sf(law.isf(q)), q, rtol=1e-10)


@pytest.mark.slow
def test_limits_and_nan():
    law, y = sj.UnivariateSNTH(skew=1.0, tail=0.2), np.array([-np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(law.cdf(y), [0, 1, np.nan])
    np.testing.assert_array_equal(law.sf(y), [1, 0, np.nan])
    q = np.array([0, 1, np.nan, 1.5, -0.1])
    np.testing.assert_array_equal(law.icdf(q), [-np.inf, np.inf, np.nan, np.nan, np.nan])
    for size in (2, 5):
        joint = sj.SNTH(np.zeros(size), skew=1.0, tail=0.2)
        found = joint.cdf(np.column_stack([y, np.full((3, size - 1), np.inf)]))
        np.testing.assert_allclose(found, [0, 1, np.nan], atol=1e-4 if size > 3 else 1e-12)


@pytest.mark.parametrize(("method", "at"), [("log_cdf", -3.0), ("log_sf", 9.0), ("icdf", 0.03)])
def test_differentiable_in_every_parameter(method, at):
    def function(vector):
        return getattr(sj.UnivariateSNTH(*vector[1:]), method)(vector[0])

    check_grads(jax.jit(function), (jnp.array([at, 0.2, 1.3, 1.5, 0.2]),), 1, ["rev"], eps=1e-6)


@pytest.mark.parametrize(("size", "nodes", "tolerance"), [(2, 200, 1e-8), (3, 70, 1e-6)])
def test_boxes_against_quadrature_of_the_density(rng, size, nodes, tolerance):
    for _ in range(3):
        design = random_design(rng, size)
        lower, upper = np.quantile(design.draw(rng, 200), [0.1, 0.7], axis=0)
        y, weights = gauss_grid(lower, upper, nodes)
        exact = weights @ np.exp(yardstick.log_prob(y, *design))
        assert sj.SNTH(*design).box_probability(lower, upper) == pytest.approx(exact, abs=tolerance)


def one_factor_cdf(loadings, skew, z):
    """With Ψ̄ = λλᵀ + diagonal, the components are independent given two normal variables."""
    common, weights = gauss_grid([-9], [9], 400)

    def given(u):
        each = special.ndtr((z - skew * u - common * loadings) / np.sqrt(1 - loadings**2))
        return 2 * stats.norm.pdf(u) * (weights * stats.norm.pdf(common[:, 0])) @ each.prod(1)

    return integrate.quad(given, 0, 9, epsabs=1e-11, limit=200)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("size", "tolerance"), [(2, 1e-8), (3, 1e-6), (4, 1e-4), (10, 1e-4)])
def test_cdf_and_exceedance(rng, size, tolerance):
    for _ in range(8):
        loadings, skew = rng.uniform(-0.97, 0.97, size), rng.normal(0, 3, size)
        correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        design = Design(np.zeros(size), np.ones(size), correlation, skew, np.zeros(size))
        low, high = np.quantile(design.draw(rng, 500), [0.5 / size, 1 - 0.5 / size], axis=0)
        law = sj.SNTH(*design._replace(tail=np.full(size, 0.05)))
        below, above = one_factor_cdf(loadings, skew, high), one_factor_cdf(loadings, -skew, -low)
        assert law.cdf(high * np.exp(0.025 * high**2)) == pytest.approx(below, abs=tolerance)
        assert law.sf(low * np.exp(0.025 * low**2)) == pytest.approx(above, abs=tolerance)


@pytest.mark.slow
def test_more_effort_gives_more_digits():
    loadings, skew, z = np.full(5, 0.7), np.linspace(-1, 2, 5), np.full(5, 1.5)
    law = sj.SNTH(0.0, 1.0, 0.49 + 0.51 * np.eye(5), skew)
    errors = [abs(law.cdf(z, effort=e) - one_factor_cdf(loadings, skew, z)) for e in (1 / 64, 4)]
    assert errors[1] < min(errors[0], 3e-6)
    with pytest.raises(ValueError, match="effort"):
        law.cdf(z, effort=0)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.slow
def test_joint_cdf_is_differentiable(rng, size):
    design = random_design(rng, size)

    @jax.jit
    def cdf(y, skew, tail, weight):
        correlation = weight * design.correlation + (1 - weight) * jnp.eye(size)
        return sj.SNTH(design.loc, design.scale, correlation, skew, tail).cdf(y, effort=1 / 32)

    y = np.quantile(design.draw(rng, 100), 0.7, axis=0)
    check_grads(cdf, jax.device_put((y, design.skew, design.tail, 0.9)), 1, ["rev"], eps=1e-6)
