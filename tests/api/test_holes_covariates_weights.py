"""Missing cells, covariates and weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import snth_jax as sj
from benchmarks import yardstick
from benchmarks.designs import PAPER, wide
from tests.reference import design_of, python

SLOPES = np.array([[2.0, 0.0, -1.0], [0.01, -0.03, 0.0]])


def with_holes(rng, count):
    """A fifth of the cells go missing, more often where the first column is high."""
    whole = PAPER.draw(rng, count)
    chance = np.where(whole[:, [0]] > np.median(whole[:, 0]), 0.5, 0.1) * [0, 1, 1]
    return whole, np.where(rng.random(whole.shape) < chance, np.nan, whole)


def with_covariates(rng, count):
    x = pd.DataFrame({"dose": rng.normal(size=count), "year": rng.uniform(1900, 2000, count)})
    return PAPER.draw(rng, count) + x.to_numpy() @ SLOPES, x


def errors_in_standard_errors(fit, truth):
    return np.abs(fit.estimates - truth) / np.sqrt(np.diag(fit.cov_params()))


@pytest.fixture(scope="module")
def holed():
    whole, y = with_holes(np.random.default_rng(0), 2000)
    return whole, y, sj.fit(y)


@pytest.fixture(scope="module")
def regression():
    y, x = with_covariates(np.random.default_rng(0), 2000)
    return y, x, sj.fit(y, covariates=x)


def test_cells_missing_at_random_leave_the_truth_recoverable(holed):
    _, y, fit = holed
    assert errors_in_standard_errors(fit, PAPER.vector).max() < 3.5
    assert f"{np.isnan(y).sum()} value(s) are missing" in fit.summary()


def test_each_row_contributes_its_marginal_density(holed):
    _, y, fit = holed
    loc, scale, correlation, skew, tail = design_of(fit.params)
    expected = [
        yardstick.log_prob(row[None, k], loc[k], scale[k], correlation[k][:, k], skew[k], tail[k])[
            0
        ]
        for row, k in zip(y, ~np.isnan(y), strict=True)
    ]
    np.testing.assert_allclose(fit.log_prob(), expected, rtol=1e-9)
    assert fit.loglik == pytest.approx(sum(expected))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["snth", pytest.param("skew-t", marks=pytest.mark.slow)])
def test_wide_rows_with_any_number_of_holes(rng, family):
    y = wide(9).draw(rng, 600)
    y[rng.random(y.shape) < rng.choice([0, 0.15, 0.6], (600, 1))] = np.nan
    fit = sj.fit(y, family=family, penalty=True)
    assert (fit.status, fit.log_prob().sum()) == ("converged", pytest.approx(fit.loglik))
    counts = np.isnan(y).sum(axis=1)
    for row in (np.argmax(counts == holes) for holes in (1, 3, 7)):
        seen = np.flatnonzero(~np.isnan(y[row]))
        expected = fit.distribution.marginal(seen).log_prob(y[row, seen])
        assert fit.log_prob()[row] == pytest.approx(float(expected), rel=1e-10)


@pytest.mark.slow
def test_imputation(holed):
    whole, y, fit = holed
    holes, row = np.isnan(y), np.flatnonzero(np.isnan(y[:, 1]) & ~np.isnan(y[:, 2]))[0]
    lower, upper = fit.impute_interval()
    assert 0.93 < np.mean(((lower < whole) & (whole < upper))[holes]) < 0.97
    law = fit.distribution.conditional([0, 2], y[row, [0, 2]])
    assert fit.impute()[row, 1] == pytest.approx(law.marginal_icdf(0.5)[0])
    assert fit.impute(statistic="mean")[row, 1] == pytest.approx(law.mean[0])
    drawn = fit.impute(statistic="draw", seed=1)
    np.testing.assert_array_equal(drawn[~holes], y[~holes])
    assert stats.ks_2samp(drawn[holes[:, 1], 1], whole[holes[:, 1], 1]).pvalue > 1e-3


def test_dropping_and_refusing(wine):
    y = np.vstack([wine, [np.nan, 1, 2], [np.nan] * 3])
    fit = sj.fit(y, missing="drop")
    assert (fit.loglik, fit.n_dropped) == (sj.fit(wine).loglik, 2)
    with pytest.raises(sj.DataError, match="column 'y0', row 72"):
        sj.fit(y, missing="raise")
    with pytest.raises(sj.DataError, match="complete rows"):
        sj.fit(y, method="two-stage")


def test_regression_recovers_the_truth_and_predicts(rng, regression):
    y, x, fit = regression
    assert errors_in_standard_errors(fit, np.r_[PAPER.vector, SLOPES.ravel()]).max() < 3.5
    assert "coefficients[year, y1]" in fit.summary()
    np.testing.assert_allclose(
        fit.residuals(), y - fit.params.loc - x.to_numpy() @ fit.coefficients
    )
    new, new_x = with_covariates(rng, 20_000)
    lower, upper = fit.predict_interval(new_x[["year", "dose"]])
    np.testing.assert_allclose(np.mean((lower < new) & (new < upper), 0), 0.95, atol=0.02)
    np.testing.assert_allclose(np.mean(new < fit.predict(new_x, "median"), 0), 0.5, atol=0.03)
    assert np.all(np.abs(np.mean(new - fit.predict(new_x), 0)) < 0.1 * PAPER.draw(rng, 9999).std(0))
    ratio = np.diag(fit.cov_params("expected")) / np.diag(fit.cov_params())
    np.testing.assert_allclose(ratio, 1, atol=0.3)


def test_a_normal_regression_is_least_squares(regression):
    y, x, _ = regression
    fit, design = sj.fit(y, covariates=x, fixed={"skew": 0, "tail": 0}), np.c_[np.ones(2000), x]
    solution, squares, *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares / 2000))
    assert np.max(np.abs(np.vstack([fit.params.loc, fit.coefficients]) - solution) / errors) < 1e-5
    np.testing.assert_allclose(
        np.vstack([fit.stderr.loc, fit.stderr.coefficients]), errors, rtol=1e-5
    )


def test_bad_designs_are_refused_by_name(regression):
    y, x, fit = regression
    with pytest.raises(sj.DataError, match=r"rank-deficient: covariate 'age' .* of 'year'"):
        sj.fit(y, covariates=x.assign(age=2020 - x.year))
    with pytest.raises(sj.DataError, match="'one' is constant"):
        sj.fit(y, covariates=x.assign(one=1))
    with pytest.raises(sj.DataError, match="5 rows"):
        sj.fit(y, covariates=x[:5])
    with pytest.raises(sj.DataError, match="needs covariates"):
        fit.log_prob(y[:3])


def test_integer_weights_are_repeated_rows(rng, wine):
    weights = rng.choice([0, 1, 2, 3], 71, p=[0.05, 0.5, 0.35, 0.1])
    repeated = np.repeat(wine, weights, axis=0)
    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
        weighted, plain = sj.fit(wine, weights=weights), sj.fit(repeated)
    assert (weighted.nobs, weighted.bic) == (plain.nobs, pytest.approx(plain.bic))
    np.testing.assert_allclose(weighted.estimates, plain.estimates, rtol=1e-4, atol=1e-5)
    for kind in ("observed", "sandwich"):
        np.testing.assert_allclose(
            *(np.diag(f.cov_params(kind)) for f in (weighted, plain)), rtol=1e-3
        )
    statistic = sj.skewness_test(wine, weights=weights, calibration="chi2").statistic
    # These rows have their supremum on an edge, which is located to about 0.002.
    expected = sj.skewness_test(repeated, calibration="chi2").statistic
    assert statistic == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "weights", [np.full(71, -1), np.zeros(71), np.ones(70), np.full(71, np.nan)]
)
def test_bad_weights(wine, weights):
    with pytest.raises(sj.DataError, match="weights"):
        sj.fit(wine, weights=weights)


@pytest.mark.slow
def test_hundreds_of_patterns_do_not_deadlock_the_thread_pool():
    run = python(
        "-c",
        "import numpy as np, snth_jax as sj; from benchmarks.designs import wide\n"
        "rng = np.random.default_rng(0); y = wide(10).draw(rng, 2000)\n"
        "fit = sj.fit(np.where(rng.random(y.shape) < 0.2, np.nan, y))\n"
        "print(np.isfinite(fit.cov_params('sandwich')).all(), np.isfinite(fit.impute()).all())",
        timeout=900,
    )
    assert run.stdout.split() == ["True", "True"], run.stderr


@pytest.mark.slow
@pytest.mark.long
def test_everything_at_once(rng):
    y, x = with_covariates(rng, 500)
    y[rng.random(y.shape) < 0.2] = np.nan
    options = {"covariates": x, "weights": rng.integers(1, 3, 500)}
    comparison = sj.compare(y, **options)
    assert comparison.best.family == "snth"
    assert all(np.isfinite(fit.stderr.coefficients).all() for fit in comparison.values())
    assert sj.skewness_test(y, **options).pvalue < 1e-4
    assert sj.tail_test(y, **options).pvalue < 1e-4
    assert sj.normality_test(y, **options).pvalue < 1e-4
    for kind, panels in (("pairs", 9), ("qq", 3), ("pp", 3), ("mahalanobis", 1)):
        assert len(comparison.plot(kind).axes) == panels
    observed, expected = (np.diag(comparison.best.cov_params(k)) for k in ("observed", "expected"))
    np.testing.assert_allclose(np.sqrt(expected), np.sqrt(observed), rtol=0.25)
    assert np.isfinite(comparison["skew-t"].impute()).all()
