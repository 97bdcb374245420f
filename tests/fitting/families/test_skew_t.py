"""Figures marked R are from R's sn 2.1.0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import integrate, stats

import snth_jax as sj
from tests.reference import gauss_grid

LOC, SLANT = np.array([1.0, -1, 0]), np.array([-1, 2, 0.5])
OMEGA = np.array([[2, -1.6, 0.3], [-1.6, 5, 0.5], [0.3, 0.5, 1]])


@pytest.mark.parametrize(
    ("df", "expected"),
    [
        (0.6, [-3.48032053537, -8.43698318994, -19.220858441]),
        (5.0, [-3.27380871697, -8.80652239482, -30.3691610656]),
        (np.inf, [-3.27945417518, -11.6051395288, -1536.49787662]),
    ],
)
def test_density_equals_r(df, expected):
    y = np.array([[0.0, 0, 0], [-3, 8, 1], [40, -25, 3]])
    np.testing.assert_allclose(sj.SkewT(LOC, OMEGA, SLANT, df).log_prob(y), expected, rtol=1e-10)


def test_differentiable_in_df():
    def density(df):
        return sj.SkewT(LOC, OMEGA, SLANT, df).log_prob(jnp.array([-3.0, 1, 1]))

    for df in (0.6, 5.0, 60.0):
        check_grads(jax.jit(density), (df,), 1, ["rev"], eps=1e-5)


def test_marginals_and_draws():
    law = sj.SkewT(LOC, OMEGA, SLANT, 3.0)
    t, weights = gauss_grid([-9], [9], 400)
    rows = np.insert(np.sinh(t), [0, 1], [0.5, -1.0], axis=1)
    exact = (weights * np.cosh(t[:, 0])) @ np.exp(law.log_prob(rows))
    assert np.exp(law.marginal([2, 0]).log_prob(np.array([-1.0, 0.5]))) == pytest.approx(exact)
    draws, grid = law.sample(jax.random.key(0), (5000,)), np.sinh(np.linspace(-8, 8, 4001))
    for column in range(3):
        density = np.exp(law.marginal(column).log_prob(grid))
        cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
        assert stats.kstest(np.interp(draws[:, column], grid, cdf), "uniform").pvalue > 1e-3


def test_wine_fit_equals_r(wine):
    fit = sj.fit(wine, family="skew-t")
    assert (fit.status, fit.penalized, fit.n_params) == ("converged", False, 13)
    assert fit.loglik == pytest.approx(-733.0681, abs=1e-4)
    np.testing.assert_allclose(
        [*fit.params.slant, fit.params.df], [4.3081, 0.0465, 0.1759, 3.4043], atol=1e-3
    )
    np.testing.assert_allclose(
        [*fit.stderr.slant, fit.stderr.df], [1.6718, 0.3590, 0.3792, 0.9549], atol=1e-3
    )
    np.testing.assert_allclose(fit.log_prob(), fit.distribution.log_prob(wine), rtol=1e-9)
    draws = fit.sample(100_000)
    np.testing.assert_allclose(np.mean(draws < fit.predict(statistic=0.9), 0), 0.9, atol=0.004)
    np.testing.assert_allclose(fit.predict(), draws.mean(0), rtol=0.005)


def test_extreme_degrees_of_freedom(rng):
    light = rng.uniform(-1, 1, (120, 3, 2)).sum(2)
    fit, limit = (sj.fit(light, family=f, penalty=True) for f in ("skew-t", "skew-normal"))
    assert (fit.params.df, fit.loglik) == (np.inf, pytest.approx(limit.loglik, abs=1e-3))
    assert "at bound" in fit.summary()
    heavy = sj.fit(stats.multivariate_t(np.zeros(3), df=0.5).rvs(128, rng), family="skew-t")
    assert heavy.status == "converged"
    assert abs(heavy.params.df - 0.5) < 3 * heavy.stderr.df < 0.3


def test_comparison_on_wine(wine):
    comparison = sj.compare(wine)
    assert list(comparison) == ["snth", "skew-t", "skew-normal", "normal"]
    assert [round(comparison[family].aic) for family in ("snth", "skew-t")] == [1474, 1492]
    assert [fit.n_params for fit in comparison.values()] == [15, 13, 12, 9]
    assert [fit.penalized for fit in comparison.values()] == [False, False, True, False]
    assert "Best by AIC: snth" in str(comparison)
    assert "<table>" in comparison._repr_html_()


def test_the_skew_t_wins_on_its_own_data(rng):
    y = stats.multivariate_t(np.zeros(3), df=2).rvs(128, rng)
    assert "Best by AIC: skew-t" in str(sj.compare(y))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("df", "cdf", "quantiles"),
    [
        (
            0.7,
            [0.0688306553438, 0.437167348615, 0.755422502183, 0.985912297936],
            [-486.976137876, 1.01175697998],
        ),
        (
            5.0,
            [3.667438454591e-06, 0.216080100337, 0.715557925649, 0.999941152616],
            [-4.70191992001, 1.00907548609],
        ),
    ],
)
def test_cdf_and_quantiles_equal_r(df, cdf, quantiles):
    law = sj.SkewT([1.0], [[2.0]], [-3.0], df).marginal(0)
    np.testing.assert_allclose(law.cdf(np.array([-30, -1, 0.5, 4])), cdf, rtol=1e-7)
    np.testing.assert_allclose(law.icdf(np.array([0.01, 0.9])), quantiles, rtol=1e-7)


def test_the_limits_are_the_t_and_the_skew_normal():
    y = np.array([-1e6, -3, 0.1, 8])
    t, sharp = (sj.SkewT([0.0], [[1.0]], [a], df).marginal(0) for a, df in ((0, 3), (300, np.inf)))
    np.testing.assert_allclose(t.log_cdf(y), stats.t.logcdf(y, 3), rtol=1e-8)
    y = np.array([-0.01, 0.002, 1, 8])
    np.testing.assert_allclose(sharp.sf(y), stats.skewnorm.sf(y, 300), rtol=1e-7)


def test_moments_and_the_joint_cdf_equal_r():
    law, single = (
        sj.SkewT(LOC, OMEGA, SLANT, 5.0),
        sj.SkewT([1.0], [[2.0]], [-3.0], 9.0).marginal(0),
    )
    np.testing.assert_allclose(law.mean, [0.1231146930972, 0.9043741679024, 0.2391507147771])
    np.testing.assert_allclose(
        law.covariance_matrix[0], [2.56440549187, -0.99674893999, 0.70970774792]
    )
    assert law.cdf(np.array([1, 0, 0.5])) == pytest.approx(0.1882226089663, rel=1e-5)
    variance = 1.199349509220
    assert single.skewness == pytest.approx(-1.557756401647 / variance**1.5)
    assert single.excess_kurtosis == pytest.approx(4.401135426048 / variance**2)
    heavy = sj.SkewT([0.0], [[1.0]], [1.0], np.array([0.9, 1.5]))
    np.testing.assert_array_equal(heavy.variance[:, 0], [np.nan, np.inf])


@pytest.mark.slow
@pytest.mark.long
def test_conditionals_follow_the_joint_density():
    law = sj.SkewT(LOC, OMEGA, SLANT, 5.0)
    given, x = law.conditional([2, 0], [-1.0, 4.0]), np.sinh(np.linspace(-9, 9, 20_001))
    density = np.exp(law.log_prob(np.c_[np.full_like(x, 4), x, np.full_like(x, -1)]))
    density /= integrate.simpson(density, x=x)
    np.testing.assert_allclose(np.exp(given.log_prob(x[:, None])), density, rtol=1e-7)
    mean, cdf = (
        integrate.simpson(x * density, x=x),
        integrate.cumulative_simpson(density, x=x, initial=0),
    )
    assert given.mean[0] == pytest.approx(mean)
    assert given.variance[0] == pytest.approx(integrate.simpson((x - mean) ** 2 * density, x=x))
    assert given.marginal_icdf(0.05)[0] == pytest.approx(np.interp(0.05, cdf, x), abs=1e-5)
    draws = given.sample(jax.random.key(0), (2000,))[:, 0]
    assert stats.kstest(np.interp(draws, x, cdf), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_quantiles_are_differentiable():
    def quantile(slant, df):
        return sj.SkewT([0.0], [[1.0]], slant[None], df).marginal_icdf(0.05)[0]

    check_grads(jax.jit(quantile), (jnp.array(2.0), 4.0), 1, ["rev"], eps=1e-4)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_a_column_keeps_its_digits_at_a_huge_slant_and_in_the_farthest_tail(dtype, error):
    def column(slant, df):
        fields = [0.0], [[1.0]], [slant], df
        return sj.SkewT(*(np.asarray(field, dtype) for field in fields)).marginal(0)

    for slant in 1e3, 1e8:
        found = column(slant, 4.5).cdf(dtype(0))
        np.testing.assert_allclose(found, np.arctan(1 / slant) / np.pi, rtol=error)
    far = dtype(float(np.finfo(dtype).max) ** 0.7)
    tail, cauchy = dtype(1 / (np.pi * far)), column(0.0, 1.0)
    np.testing.assert_allclose(cauchy.cdf(-far), tail, rtol=error)
    np.testing.assert_allclose(cauchy.isf(tail), far, rtol=error)
