import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.spatial import ConvexHull

import snth_jax as sj
from snth_jax.results.uncertainty import null_laws
from tests.reference import WINE_LOGLIK, differences, vector_log_prob


def test_wine_standard_errors(wine_fit):
    printed = [1.67, 7.21, 0.28, 1.12, 4.49, 0.13, 0.54, 0.89, 0.33, 0.19, 0.11, 0.10]
    errors = wine_fit.stderr
    found = np.r_[errors.loc, errors.scale, errors.skew, errors.tail]
    np.testing.assert_allclose(found, printed, atol=0.006, rtol=0.005)
    corrected = errors.correlation_matrix[np.triu_indices(3, 1)]
    np.testing.assert_allclose(corrected, [0.2057, 0.1744, 0.1828], atol=1e-4)


@pytest.mark.slow
def test_three_covariances(wine, wine_fit):
    def scores(at):
        return differences(lambda vector: vector_log_prob(wine, vector), at, 1e-4)

    bread = np.linalg.inv(-differences(lambda at: scores(at).sum(0), wine_fit.estimates, 1e-4))
    rows = scores(wine_fit.estimates)
    expected = {
        "observed": bread,
        "sandwich": bread @ rows.T @ rows @ bread,
        "expected": np.linalg.inv(71 * sj.fisher_information(wine_fit.params)),
    }
    for kind, matrix in expected.items():
        units = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        np.testing.assert_allclose(wine_fit.cov_params(kind) / units, matrix / units, atol=2e-3)


def test_wald_intervals_respect_the_ranges(wine_fit):
    ends = wine_fit.conf_int(1e-6)
    assert np.all((ends[:, 0] < wine_fit.estimates) & (wine_fit.estimates < ends[:, 1]))
    assert ends[3:6].min() > 0
    assert ends[9:12].min() == 0
    assert np.abs(ends[12:]).max() < 1
    half = 1.959964 * wine_fit.stderr.loc
    np.testing.assert_allclose(
        np.ptp(wine_fit.conf_int(parameters="loc"), axis=1), 2 * half, rtol=1e-6
    )
    for bad in ({"alpha": 95}, {"method": "exact"}, {"parameters": "eta"}, {"kind": "robust"}):
        with pytest.raises(ValueError, match=r"must|no parameter"):
            wine_fit.conf_int(**bad)


def test_a_singular_information_spares_the_other_parameters():
    """At skew 0 the skew-normal's scores of loc and skew are proportional."""
    y = stats.beta.ppf((np.arange(100) + 0.5) / 100, 5, 5)
    fit = sj.fit(y, family="skew-normal", penalty=False)
    assert np.isnan([fit.stderr.loc, fit.stderr.skew]).all()
    assert "do not identify 'loc[y0]', 'skew[y0]'" in fit.summary()
    assert fit.stderr.scale == pytest.approx(y.std() / 200**0.5, rel=0.05)


@pytest.mark.slow
@pytest.mark.long
def test_a_normal_means_profile_and_bootstrap_have_closed_forms(wine):
    fit, y = sj.fit(wine, family="normal"), wine[:, 0]
    half = y.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 71))
    ends = fit.conf_int(method="profile", parameters="loc[y0]")
    np.testing.assert_allclose(ends[0], [y.mean() - half, y.mean() + half], atol=1e-3)
    draws = fit.bootstrap(300, seed=1)
    assert stats.kstest(draws[:, 0], stats.norm(y.mean(), y.std() / 71**0.5).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(fit.bootstrap(5, seed=1), draws[:5])
    ends = fit.conf_int(0.5, method="bootstrap", parameters="loc", replicates=300, seed=1)
    np.testing.assert_allclose(np.ptp(ends, axis=1), 1.349 * wine.std(0) / 71**0.5, rtol=0.2)


def test_a_tail_on_its_bound_has_a_profile_interval():
    y = stats.skewnorm.ppf((np.arange(100) + 0.5) / 100, 2)
    fit = sj.fit(y)
    ((lower, upper),) = fit.conf_int(method="profile", parameters="tail")
    assert fit.params.tail[0] == lower == 0
    drop = fit.loglik - sj.fit(y, fixed={"tail": upper}).loglik
    assert 2 * drop == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_wine_tests(wine):
    skewness, tail = sj.skewness_test(wine), sj.tail_test(wine, calibration="chi2")
    assert (round(skewness.statistic, 3), f"{skewness.pvalue:.1e}") == (24.931, "1.6e-05")
    # The skew-normal's supremum is a half-normal on the nearest face of the whitened rows' hull.
    root = np.linalg.cholesky(np.cov(wine.T, bias=True))
    distance = -ConvexHull(np.linalg.solve(root, (wine - wine.mean(0)).T).T).equations[:, -1].max()
    supremum = stats.multivariate_normal(wine.mean(0), root @ root.T).logpdf(wine).sum()
    supremum += 71 * (np.log(2) - np.log1p(distance**2) / 2)
    assert tail.statistic == pytest.approx(2 * (WINE_LOGLIK - supremum), abs=5e-3)
    assert tail.pvalue == pytest.approx(2.53e-14, abs=1e-16)
    mixture = sj.tail_test(wine)
    assert mixture.calibration == "chi-bar2"
    assert stats.chi2.sf(tail.statistic, 1) / 2 < mixture.pvalue < tail.pvalue / 2
    assert "66.3" in str(tail)


def test_wald_form(wine, wine_fit):
    skew, block = wine_fit.params.skew, wine_fit.cov_params()[6:9, 6:9]
    test = sj.skewness_test(wine, method="wald")
    assert test.statistic == pytest.approx(skew @ np.linalg.solve(block, skew))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 3))


def test_normality_is_bonferroni_over_the_columns(wine):
    test, y = sj.normality_test(wine, calibration="chi2"), wine[:, 2]
    statistic = 2 * (sj.fit(y).loglik - stats.norm.logpdf(y, y.mean(), y.std()).sum())
    assert test.columns["y2"] == pytest.approx((statistic, stats.chi2.sf(statistic, 2)))
    assert test.pvalue == 3 * min(pvalue for _, pvalue in test.columns.values())


@pytest.mark.slow
def test_light_tails_turn_the_skewness_test_to_a_bootstrap(rng, wine):
    y = rng.uniform(-1, 1, (120, 3, 3)).sum(2)
    test = sj.skewness_test(y, replicates=39)
    assert test.calibration == "bootstrap"
    assert min(test.pvalue, sj.tail_test(y).pvalue) > 0.05
    assert sj.tail_test(wine, calibration="bootstrap", replicates=19).pvalue == 1 / 20


@pytest.mark.parametrize("size", [2, 3, 4])
def test_chi_bar_weights_count_the_positive_estimates(rng, size):
    """An estimate has one face of the orthant on which it meets the conditions of a minimum."""
    mixing = rng.standard_normal((size, size + 1))
    information = mixing @ mixing.T
    scores = rng.multivariate_normal(np.zeros(size), information, 200_000).T
    shares = np.zeros(size + 1)
    for free in map(np.array, itertools.product([False, True], repeat=size)):
        estimate = np.linalg.solve(information[np.ix_(free, free)], scores[free])
        slope = scores[~free] - information[np.ix_(~free, free)] @ estimate
        shares[free.sum()] += np.mean((estimate > 0).all(axis=0) & (slope < 0).all(axis=0))
    weights = null_laws.orthant_weights(np.linalg.cholesky(information).T)
    draws = 200_000 if size <= 3 else 18_000  # the two simulations' errors add up
    assert weights == pytest.approx(shares, abs=4 * 0.5 / draws**0.5)


@pytest.mark.slow
def test_chi_bar_weights_follow_the_correlation():
    """In two dimensions the weights are orthant probabilities of the estimates."""
    null = sj.Params(
        np.zeros(2), np.ones(2), np.linalg.cholesky([[1, 0.9], [0.9, 1]]), np.zeros(2), np.zeros(2)
    )
    weights = null_laws.tail_weights(null)
    assert weights[1] == pytest.approx(0.5, abs=0.012)
    information = np.asarray(sj.fisher_information(null))
    kept = [2, 3, 8, 6, 7]  # scales, correlation, tails; the rest is orthogonal by symmetry
    (a, b), (_, c) = np.linalg.inv(information[np.ix_(kept, kept)])[3:, 3:]
    assert weights[2] == pytest.approx(
        0.25 + np.arcsin(b / np.sqrt(a * c)) / (2 * np.pi), abs=0.012
    )
