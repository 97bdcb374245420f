"""Tables, series and posteriors share their risks, backtests and files. The normal is the check."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import snth_jax as sj
from tests.series.simulated import autoregression, market

HELD = np.array([1.0, 2.0])
STEADY = {"family": "normal", "volatility": None, "correlation": None, "bounds": None}


def covariance_of(result):
    scale = result.params.scale
    return result.params.correlation_matrix * np.outer(scale, scale)


def given_first(mean, covariance, value):
    """The mean and the covariance of both columns, when the first has this value."""
    slopes = covariance[0] / covariance[0, 0]
    return mean + slopes * (value - mean[0]), covariance - np.outer(slopes, covariance[0])


def normal_risks(mean, covariance, level=0.99):
    spread, score = np.sqrt(HELD @ covariance @ HELD), stats.norm.ppf(level)
    return -HELD @ mean + spread * np.array([score, stats.norm.pdf(score) / (1 - level)])


def both_risks(result, **options):
    return np.ravel(
        [result.value_at_risk(HELD, **options), result.expected_shortfall(HELD, **options)]
    )


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    y = rng.normal(size=(600, 2)) @ [[1, 0.5], [0, 0.8]] + np.outer(x, [1, -2])
    days = pd.bdate_range("2020-01-01", periods=600)
    return pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "x": x}, days)


@pytest.fixture(scope="module")
def regression(table):
    return sj.fit(table[:300], covariates="x", family="normal")


@pytest.fixture(scope="module")
def series():
    return sj.fit_series(autoregression(300), lags=2, **STEADY)


def test_independent_rows_add_up_over_a_horizon(regression):
    mean = regression.params.loc + 2 * regression.coefficients[0]
    covariance = covariance_of(regression)
    risks = both_risks(regression, horizon=5, covariates={"x": 2})
    np.testing.assert_allclose(risks, normal_risks(5 * mean, 5 * covariance), atol=0.3)
    first_mean, first_covariance = given_first(mean, covariance, -4)
    expected = normal_risks(first_mean + mean, first_covariance + covariance)
    stressed = both_risks(regression, horizon=2, given={"x": 2, "a": -4})
    np.testing.assert_allclose(stressed, expected, atol=0.2)
    with pytest.raises(sj.DataError, match="values, not intervals"):
        regression.value_at_risk({"b": 1}, horizon=2, given={"x": 2, "a": "<0"})


@pytest.mark.slow
def test_a_stress_of_a_series_moves_its_next_row_and_the_later_ones(series):
    covariance = covariance_of(series)
    means = series.predict(horizon=2)
    first_mean, first_covariance = given_first(means[0], covariance, -5)
    stressed = both_risks(series, given={"y0": -5})
    np.testing.assert_allclose(stressed, normal_risks(first_mean, first_covariance), atol=0.005)
    assert series.given({"y0": -5}).mean == pytest.approx(first_mean[1])

    lag = series.coefficients[:2]
    carried = np.eye(2) + lag  # what a change in the first row adds to the sum of both
    mean = means.sum(axis=0) + (first_mean - means[0]) @ carried
    expected = normal_risks(mean, carried.T @ first_covariance @ carried + covariance)
    np.testing.assert_allclose(both_risks(series, horizon=2, given={"y0": -5}), expected, atol=0.2)
    by_row = series.value_at_risk(HELD, given={"y0": [-5, 0]})
    assert by_row.shape == (2,)
    assert by_row[0] == pytest.approx(stressed[0])


@pytest.mark.slow
def test_a_stress_raises_the_volatility_as_a_real_row_would():
    returns = market(800)[0]
    fitted = sj.fit_series(returns, lags=0, volatility="gjr", correlation="dcc", family="skew-t")
    crash = np.array([-9.0, -8.0])
    after_crash = fitted.after([crash]).value_at_risk(HELD)
    stressed = fitted.value_at_risk(HELD, horizon=2, given={"y0": crash[0], "y1": crash[1]})
    assert after_crash > 2 * fitted.value_at_risk(HELD)
    assert stressed + HELD @ crash == pytest.approx(after_crash, 0.04)


def test_a_series_takes_its_covariates_in_a_stress_or_beside_it(table):
    fitted = sj.fit_series(table[:300], covariates="x", lags=0, **STEADY)
    mean = fitted.params.loc + 2 * fitted.coefficients[0]
    expected = normal_risks(*given_first(mean, covariance_of(fitted), -4))
    for options in {"given": {"a": -4, "x": 2}}, {"given": {"a": -4}, "covariates": {"x": 2}}:
        np.testing.assert_allclose(both_risks(fitted, **options), expected, atol=0.005)
    with pytest.raises(sj.DataError, match="one future"):
        fitted.value_at_risk(HELD, given={"x": [1, 2]})


def test_a_regression_is_backtested_at_each_rows_covariates(regression, table):
    later = table[300:].copy()
    later.iloc[0, 2] = later.iloc[1, 0] = np.nan
    backtest = regression.backtest(later, HELD, 0.9)
    means = regression.params.loc + np.outer(later.x, regression.coefficients[0])
    expected = [normal_risks(mean, covariance_of(regression), 0.9) for mean in means]
    risks = np.c_[backtest.value_at_risk, backtest.expected_shortfall]
    np.testing.assert_allclose(risks, expected, atol=0.005)
    np.testing.assert_allclose(backtest.loss, -later[["a", "b"]] @ HELD)
    assert "in 298 rows" in backtest.summary()
    assert backtest.to_frame().index.equals(later.index)
    shuffled = regression.backtest(later.sample(frac=1, random_state=0), HELD, 0.9)
    assert shuffled.pvalues == backtest.pvalues  # the dates give the order
    assert regression.backtest(None, HELD).to_frame().index.equals(table.index[:300])


@pytest.mark.slow
def test_a_series_of_log_returns_takes_prices_throughout(tmp_path):
    returns = 0.01 * autoregression(300)
    days = pd.bdate_range("2020-01-01", periods=300)
    prices = pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), days, ["a", "b"])
    prices.iloc[[50, 270], 0] = np.nan
    by_hand = np.log(prices).diff()
    expected = sj.fit_series(by_hand[:250], lags=2, **STEADY)
    fitted = sj.fit_series(prices[:250][::-1], lags=2, log_returns=True, **STEADY)
    np.testing.assert_allclose(fitted.estimates, expected.estimates, atol=1e-9)
    fitted.save(tmp_path / "model.json")
    for twin in fitted, sj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fitted)):
        scores = twin.after(prices[250:260]).log_prob(prices[260:])
        np.testing.assert_allclose(scores, expected.log_prob(by_hand[250:])[10:], atol=1e-7)
        assert twin.log_returns
        assert "log returns, 2 lags" in twin.summary()
    with pytest.raises(sj.DataError, match="need prices above 0"):
        fitted.after(by_hand[250:])


@pytest.mark.slow
def test_a_saved_posterior_answers_as_it_did(tmp_path):
    """So few heavy-tailed rows leave some draws whose tails are tempered for them alone."""
    y = np.exp(0.5 * np.random.default_rng(0).standard_t(4, (60, 2)))
    posterior = sj.fit(y, bounds=(0, None), penalty=True).posterior(400)
    posterior.save(tmp_path / "posterior.json")
    loaded = sj.load(tmp_path / "posterior.json")
    assert '"retempered": {"' in (tmp_path / "posterior.json").read_text()

    def answers(result):
        drawn = [result.impute([[np.nan, 1.0]], "draw", seed=seed) for seed in range(5)]
        risk = result.expected_shortfall(-HELD)
        return result.predict(), result.log_prob(30 * y), drawn, risk, result.summary()

    for twin in loaded, pickle.loads(pickle.dumps(loaded)):
        np.testing.assert_equal(answers(twin), answers(posterior))
    assert loaded.bounds == {"y0": (0, None), "y1": (0, None)}
    assert loaded.backtest(y, -HELD, 0.9).pvalues["kupiec"] > 0.05
    with pytest.raises(ValueError, match="own plot"):
        sj.plots.qq(posterior)


@pytest.mark.slow
def test_a_posterior_keeps_its_parameters_along_a_path():
    """The sum of h new values of a normal sample of n is Student's, with variance h + h²/n."""
    y = np.random.default_rng(0).normal(0, 3, 12)
    posterior = sj.fit(y, family="normal").posterior(4000)
    exact = stats.t(11, 24 * y.mean(), y.std(ddof=1) * np.sqrt(24 + 24**2 / 12))
    assert exact.cdf(-posterior.value_at_risk([1], 0.9, horizon=24)) == pytest.approx(
        0.1, abs=0.012
    )


def test_prices_where_returns_belong_pass_no_backtest(series, regression, table):
    prices = 100 + autoregression(20)
    with pytest.raises(sj.DataError, match="If these are prices"):
        regression.backtest(table[300:] + np.array([100, 0, 0]), HELD)
    with pytest.warns(sj.FitWarning, match="standard deviations from their forecasts") as caught:
        series.after(prices)
    with pytest.warns(sj.FitWarning), pytest.raises(sj.DataError, match="If these are prices"):
        series.backtest(prices, HELD)
    with pytest.warns(sj.FitWarning, match="in the same units") as stress_caught:
        series.value_at_risk(HELD, given={"y0": 3400})
    assert caught[0].filename == stress_caught[0].filename == __file__


def test_what_a_risk_lacks_is_named(regression, table):
    with pytest.raises(sj.DataError, match="'x' must be given too"):
        regression.value_at_risk(HELD, given={"a": 0})
    holdings = table[300:310][["a", "b"]].copy()
    holdings.iloc[4, 1] = np.nan
    with pytest.raises(sj.DataError, match="column 'b', row 5"):
        regression.backtest(table[300:310], holdings)


def test_the_first_price_needs_no_covariate(table):
    prices = np.exp(table[:300].cumsum() / 100)
    returns = np.log(prices).diff()
    options = {"covariates": "x", "lags": 0, **STEADY}
    expected = sj.fit_series(returns[1:], **options).estimates
    fitted = sj.fit_series(prices.assign(x=returns.x), log_returns=True, **options)
    np.testing.assert_allclose(fitted.estimates, expected, atol=1e-9)
    options["covariates"] = returns[["x"]][1:]
    beside = sj.fit_series(prices[["a", "b"]], log_returns=True, **options)
    np.testing.assert_allclose(beside.estimates, expected, atol=1e-9)
    with pytest.warns(sj.FitWarning, match="leaves the covariates as they are"):
        sj.fit_series(prices, log_returns=True, **options | {"covariates": "x"})
