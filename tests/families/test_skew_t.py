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
