"""Centiles, the law given some cells, and risk under a stress, against closed forms."""

import warnings

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import snth_jax as sj
from benchmarks.designs import PAPER

COVARIANCE = np.array([[1, 0.6, 0.3], [0.6, 2, -0.4], [0.3, -0.4, 1]])


@pytest.fixture(scope="module")
def normal():
    rng = np.random.default_rng(0)
    x = rng.normal(5, 1, 400)
    y = rng.multivariate_normal(np.zeros(3), COVARIANCE, 400) + np.outer(x, [1, 2, 0])
    return sj.fit(
        {"age": x, **dict(zip("abc", y.T, strict=True))}, covariates="age", family="normal"
    )


def moments(fit, age):
    loc, scale, factor = fit.params[:3]
    return loc + age * fit.coefficients[0], (scale[:, None] * factor) @ (scale[:, None] * factor).T


def given_first(mean, covariance, value):
    slope = covariance[1:, 0] / covariance[0, 0]
    return mean[1:] + slope * (value - mean[0]), covariance[1:, 1:] - np.outer(
        slope, covariance[0, 1:]
    )


@pytest.mark.slow
def test_a_conditional_normal(normal):
    law = normal.given({"age": [4, 7], "A": 5.5})
    each = [given_first(*moments(normal, age), 5.5) for age in (4, 7)]
    np.testing.assert_allclose(law.mean, [mean for mean, _ in each], rtol=1e-9)
    np.testing.assert_allclose(law.covariance_matrix, [own for _, own in each], rtol=1e-9)
    densities = [stats.multivariate_normal(*own).logpdf([9, 1]) for own in each]
    np.testing.assert_allclose(law.log_prob(np.array([9.0, 1])), densities, rtol=1e-9)
    np.testing.assert_allclose(normal.given({"age": 4}).mean, moments(normal, 4)[0], rtol=1e-9)
    assert normal.given({"age": [4, 5]}).sample(jax.random.key(0), (7,)).shape == (7, 2, 3)


def test_a_stress_counts_in_the_loss(normal):
    (mean, covariance), held = given_first(*moments(normal, 4), -3), np.array([2, 1, -1.0])
    loss = stats.norm(6 - held[1:] @ mean, np.sqrt(held[1:] @ covariance @ held[1:]))
    risks = normal.value_at_risk(held, [0.9, 0.99], given={"a": -3, "age": 4})
    np.testing.assert_allclose(risks, loss.ppf([0.9, 0.99]), atol=0.005)
    shortfall = normal.expected_shortfall(held, covariates=[[4], [4]], given={"a": -3})
    expected = loss.expect(lb=loss.ppf(0.99), conditional=True)
    np.testing.assert_allclose(shortfall, [expected] * 2, atol=0.005)
    assert normal.value_at_risk({"a": 2}, given={"a": -3, "age": 4}) == 6


def test_centiles_and_lists_of_levels(normal):
    mean, covariance = moments(normal, 4)
    cells = sj.Intervals([[4, np.nan, -np.inf]], [[4, np.nan, 1]])
    exact = stats.norm(mean, np.sqrt(np.diagonal(covariance))).cdf([4, np.nan, 1]) / [1, 1, 2]
    np.testing.assert_allclose(normal.cdf(cells, covariates=[[4]]), [exact], rtol=1e-9)
    levels, gaps = [0.05, "median", 0.95], {"age": 4, "a": 3, "b": None, "c": None}
    for ask in lambda q: normal.predict([[4], [5]], q), lambda q: normal.impute(gaps, q):
        np.testing.assert_array_equal(ask(levels), [ask(level) for level in levels])
    with pytest.raises(ValueError, match="got 'mean'"):
        normal.predict([[4]], [0.5, "mean"])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.given({"age": 4, "aa": 1}), "named 'aa'"),
        (lambda r: r.given({"a": 1}), "needs covariates: 'age'"),
        (lambda r: r.given({"age": [4, None]}), "row 2 lacks a covariate"),
        (lambda r: r.given({"age": 4, "a": 1, "b": 1, "c": 1}), "every column is given"),
        (lambda r: r.value_at_risk([1, 1, 1], given={"age": 4, "a": "<1"}), "'a' is held"),
        (lambda r: r.value_at_risk(np.eye(3), given={"age": [4, 5]}), "3 portfolios, but 2"),
    ],
)
def test_what_cannot_be_given_is_named(normal, ask, message):
    with pytest.raises(sj.DataError, match=message):
        ask(normal)


@pytest.mark.slow
def test_a_conditional_t():
    y = stats.multivariate_t(np.zeros(3), COVARIANCE, 4, seed=0).rvs(500)
    fit = sj.fit(y, family="skew-t", fixed={"slant": 0})
    loc, matrix, _, df = fit.params
    mean, shape = given_first(loc, matrix, 3)
    theirs = stats.multivariate_t(
        mean, shape * (df + (3 - loc[0]) ** 2 / matrix[0, 0]) / (df + 1), df + 1
    )
    np.testing.assert_allclose(fit.given({"y0": 3}).log_prob(y[:5, 1:]), theirs.logpdf(y[:5, 1:]))


@pytest.mark.slow
@pytest.mark.long
def test_a_known_interval_is_integrated_over(normal):
    mean, covariance = moments(normal, 4)
    first = stats.truncnorm(
        -np.inf, (3 - mean[0]) / covariance[0, 0] ** 0.5, mean[0], covariance[0, 0] ** 0.5
    )

    def below(value, level):
        own, spread = given_first(mean, covariance, value)
        return first.pdf(value) * stats.norm(own[0], spread[0, 0] ** 0.5).cdf(level)

    law = normal.given({"age": 4, "a": "<3"})
    quantile = float(law.marginal_icdf(0.9)[0])
    assert integrate.quad(below, -9, 3, (quantile,))[0] == pytest.approx(0.9, abs=1e-3)
    np.testing.assert_allclose(law.mean, given_first(mean, covariance, first.mean())[0], atol=1e-3)
    draws = jax.jit(law.sample, static_argnums=1)(jax.random.key(0), (20_000,))
    np.testing.assert_allclose(np.cov(draws.T), law.covariance_matrix, atol=0.05)
    assert law.value_at_risk(np.array([-1.0, 0]), 0.9) == pytest.approx(quantile, abs=0.01)
    assert np.isfinite(jax.grad(law.log_prob)(draws[0])).all()
    both = normal.given({"age": 4, "a": "<3", normal.names[1]: 1.0})
    np.testing.assert_allclose(law.conditional(0, 1.0).mean, both.mean, atol=2e-3)


@pytest.mark.slow
def test_new_rows_of_a_true_model_have_uniform_centiles(rng):
    x = rng.normal(size=(22_000, 1))
    y = PAPER.draw(rng, 22_000) + x * [1, 0, -2]
    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
        centiles = sj.fit(y[:20_000], covariates=x[:20_000]).cdf(y[20_000:], covariates=x[20_000:])
    assert stats.kstest(centiles, "uniform").pvalue.min() > 0.001
