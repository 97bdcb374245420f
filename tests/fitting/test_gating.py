"""Mixtures whose proportions follow the covariates."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import snth_jax as sj

pytestmark = pytest.mark.slow


def two_groups(apart, rows=600):
    rng = np.random.default_rng(0)
    is_second = rng.random(rows) < 0.4
    x = rng.normal(apart * is_second)
    return rng.normal(np.outer(x, [0.5, -1.5]) + np.outer(is_second, [-6, -4])), x, is_second


def test_a_gap_between_groups_is_not_taken_for_a_slope(tmp_path):
    y, x, is_second = two_groups(apart=4)
    fit = sj.fit_mixture(y, 2, covariates=x)
    assert np.all(np.abs(fit.coefficients - [0.5, -1.5]) < 3 * fit.stderr.coefficients)
    assert abs(fit.log_odds[0, 0] - 4) < 3 * fit.stderr.log_odds[0, 0]
    assert fit.proportions[1] == pytest.approx(is_second.mean(), abs=0.01)
    assert np.mean(fit.classify() == is_second) > 0.99
    assert fit.log_prob().sum() == pytest.approx(fit.loglik)
    np.testing.assert_allclose(fit.predict([[-1], [5]]), [[-0.5, 1.5], [-3.5, -11.5]], atol=0.25)
    fit.save(tmp_path / "model.json")
    for copy in sj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_array_equal(copy.cdf(y, covariates=x), fit.cdf())


def test_the_estimator_labels_its_draws_by_their_own_proportions():
    y, x, _ = two_groups(apart=4)
    draws, labels = sj.SNTHMixture(2, covariates=[2]).fit(np.c_[y, x]).sample(500)
    assert np.mean((draws[:, 0] - 0.5 * draws[:, 2] < -3) == labels) > 0.98


def test_proportions_stay_constant_where_the_groups_share_their_covariates():
    y, x, _ = two_groups(apart=0)
    fit = sj.fit_mixture(y, 2, covariates=x)
    assert not fit.log_odds.any()
    assert not any("log_odds" in name for name in fit.parameter_names)


def test_it_is_the_maximum_of_the_likelihood_in_scipy():
    y, x, _ = two_groups(apart=1)
    y = y[:, 0]

    def shares_at(parameters):
        return special.expit(parameters[5] + parameters[6] * x)

    def negative_loglik(parameters):
        first, second = stats.norm.pdf(y - parameters[4] * x, *parameters[:4].reshape(2, 2, 1))
        return -np.log(first + shares_at(parameters) * (second - first)).sum()

    best = optimize.minimize(negative_loglik, [0, -6, 1, 1, 0.5, 0, 1.0])
    covariance = np.linalg.inv(approx_hess(best.x, negative_loglik))
    errors = np.sqrt(np.diag(covariance))
    fit = sj.fit_mixture(y, 2, covariates=x, family="normal")
    assert fit.loglik == pytest.approx(-best.fun, abs=0.02)
    ours = np.r_[fit.coefficients[0], fit.log_odds[0]]
    assert np.all(np.abs(ours - best.x[[4, 6]]) < 0.1 * errors[[4, 6]])
    our_errors = np.r_[fit.stderr.coefficients[0], fit.stderr.log_odds[0]]
    np.testing.assert_allclose(our_errors, errors[[4, 6]], rtol=0.02)
    gradient = optimize.approx_fprime(best.x, lambda at: shares_at(at).mean())
    assert fit.proportions[1] == pytest.approx(shares_at(best.x).mean(), abs=0.003)
    assert fit.stderr.proportions[1] == pytest.approx(
        (gradient @ covariance @ gradient) ** 0.5, 0.03
    )
