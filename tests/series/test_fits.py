"""Fitted series against arch, statsmodels and the models that made the rows."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

import snth_jax as sj
from snth_jax.cli.main import main
from tests.series.simulated import DCC, DF, GJR, autoregression, market

PLAIN = {"family": "normal", "volatility": "constant", "correlation": "constant"}
slow, long = pytest.mark.slow, pytest.mark.long


def test_one_column_has_the_estimates_of_arch():
    """The figures are arch 9.0's: arch_model(y, p=1, o=1, q=1).fit(cov_type="classic")."""
    s = sj.fit_series(market(2000, 1)[0], lags=0, volatility="gjr", family="normal")
    found = np.ravel([s.params.loc, *(s.dynamics[k] for k in ("alpha", "gamma", "beta"))])
    theirs, errors = [0.005447, 0.009011, 0.1494, 0.863114], [0.01793, 0.01096, 0.02468, 0.01979]
    assert np.all(np.abs(found - theirs) < 0.25 * np.array(errors))
    assert s.loglik == pytest.approx(-2490.969, abs=0.3)
    assert s.spreads()[-1] == pytest.approx(0.66424, rel=0.01)


@slow
def test_an_autoregression_is_that_of_statsmodels():
    y = autoregression(500)
    s, theirs = sj.fit_series(y, **PLAIN), VAR(y).fit(2)
    assert (s.lags, s.terms[2]) == (2, "y0 lag 2")
    assert s.loglik == pytest.approx(theirs.llf, abs=1e-3)
    np.testing.assert_allclose(np.r_[[s.params.loc], s.coefficients], theirs.params, atol=2e-3)
    np.testing.assert_allclose(s.stderr.coefficients, theirs.stderr[1:], rtol=0.01)
    mean, *ends = theirs.forecast_interval(y, 6)
    np.testing.assert_allclose(s.predict(horizon=6), mean, atol=2e-3)
    np.testing.assert_allclose(s.predict_interval(horizon=6), ends, atol=0.06)
    # After a row of holes, the next one has the law of a forecast by two rows.
    skipped = s.after([[np.nan, np.nan]])
    np.testing.assert_allclose(skipped.predict_interval(), np.array(ends)[:, 1], atol=0.02)
    np.testing.assert_allclose(
        skipped.predict_interval(horizon=2), np.array(ends)[:, 1:3], atol=0.06
    )


@slow
def test_answers_follow_the_units():
    y, unit, origin = autoregression(500), np.array([1e-6, 1e5]), np.array([1e-3, -1e7])
    s, scaled = (sj.fit_series(own, bounds=None, **PLAIN) for own in (y, y * unit + origin))
    assert scaled.loglik + s.nobs * np.log(unit).sum() == pytest.approx(s.loglik, abs=1e-3)
    found = (scaled.predict(None, 0.9, horizon=2) - origin) / unit
    np.testing.assert_allclose(found, s.predict(None, 0.9, horizon=2), atol=2e-3)


@slow
def test_prices_get_a_warning():
    prices = 100 + np.cumsum(market(500)[0], axis=0)
    with pytest.warns(sj.FitWarning, match="'y0', 'y1' wander.* as prices do"):
        s = sj.fit_series(prices, lags=2, bounds=None, **PLAIN)
    assert "as prices do" in s.summary()


@slow
@long
def test_seasons_and_covariates_are_found_and_forecast(tmp_path, capsys):
    x, wave = np.random.default_rng(1).normal(size=512), 3 * np.sin(np.arange(512) * np.pi / 6)
    frame = pd.DataFrame(autoregression(512, added=np.c_[2 * x, wave]), columns=["a", "b"])
    frame = frame.assign(x=x, month=pd.date_range("1970", periods=512, freq="MS"))
    s = sj.fit_series(frame[:500], 12, covariates=["x"], **PLAIN)
    assert s.terms[:4] == ("x", "season cos 1", "season sin 1", "a lag 1")
    np.testing.assert_allclose(s.coefficients[:3], [[2, 0], [0, 0], [0, 3]], atol=0.25)
    forecast = s.predict(frame[500:], horizon=12, as_frame=True)
    assert list(forecast.index) == list(frame["month"][500:])
    assert np.std(forecast.to_numpy() - frame[["a", "b"]][500:].to_numpy()) < 1.5
    with pytest.raises(sj.DataError, match="future values of the covariates 'x'"):
        s.predict()
    gapped = sj.fit_series(frame.drop(300), 12, covariates=["x"], lags=2, **PLAIN)
    np.testing.assert_allclose(gapped.coefficients[:3], [[2, 0], [0, 0], [0, 3]], atol=0.25)

    past, future, model = (str(tmp_path / name) for name in ("p.csv", "f.csv", "m.json"))
    frame[:500].to_csv(past, index=False), frame[500:].to_csv(future, index=False)
    flags = [f"--{name}={value}" for name, value in PLAIN.items()]
    assert (
        main(["series", past, "--period=12", "--covariates=x", "--json", f"--save={model}", *flags])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(s.loglik)
    assert main(["forecast", model, "--future", future, "--statistic", "mean"]) == 0
    last = capsys.readouterr().out.splitlines()[-1].split(",")
    assert (last[0], float(last[2])) == ("2012-08-01", pytest.approx(forecast["b"].iloc[-1]))


@slow
def test_a_simulated_market_is_recovered_and_independent_rows_get_no_dynamics():
    y = market(4000)[0]
    s = sj.fit_series(y)
    assert (s.lags, s.volatility, s.correlation, s.family) == (0, "gjr", "dcc", "skew-t")
    true = dict(zip(("alpha", "gamma", "beta", "dcc_a", "dcc_b"), GJR + DCC, strict=True))
    for name, value in true.items():
        assert np.all(np.abs(s.dynamics[name] - value) < 3 * getattr(s.stderr, name)), name
    assert s.params.df == pytest.approx(DF, abs=3 * s.stderr.df)
    assert s.log_prob().sum() == pytest.approx(s.loglik, abs=1e-6)
    assert f"{s.persistence[0]:.4f}" in s.summary()
    shuffled = sj.fit_series(np.random.default_rng(0).permutation(y))
    assert (shuffled.lags, shuffled.volatility, shuffled.correlation) == (0, "constant", "constant")


@slow
@long
def test_holes_are_integrated_out_and_change_little():
    y = market(2000)[0]
    holed = np.where(np.random.default_rng(0).random(y.shape) < 0.1, np.nan, y)
    given = {"lags": 1, "volatility": "spillover", "correlation": "dcc", "family": "snth"}
    s, whole = sj.fit_series(holed, **given), sj.fit_series(y, **given)
    assert np.nansum(s.log_prob()) == pytest.approx(s.loglik, abs=1e-6)
    np.testing.assert_allclose(s.persistence, whole.persistence, atol=0.02)
    assert np.corrcoef(s.spreads()[1:, 0], whole.spreads()[1:, 0])[0, 1] > 0.95


@slow
@long
def test_a_pile_under_a_moving_correlation_has_its_probability():
    y = np.maximum(market(1200)[0] + 1, [0, -np.inf])
    options = {"lags": 1, "volatility": "gjr", "correlation": "dcc", "family": "skew-t"}
    s = sj.fit_series(y[:1000], **options)
    assert s.bounds == {"y0": (0, None)}
    assert np.nansum(s.log_prob()) == pytest.approx(s.loglik, abs=0.1)
    chance, paths = np.exp(s.log_prob([[0, np.nan]])[0]), s.sample(20_000, horizon=2)
    assert stats.binomtest(int(np.sum(paths[:, 0, 0] == 0)), 20_000, chance).pvalue > 0.01
    assert (paths.min(axis=(0, 1)) < 0).tolist() == [False, True]
    # A guessed bound ends at the first row beyond it. One that the user gave rules that row out.
    assert np.isfinite(s.log_prob([[-1, 0], [1, 1]])).all()
    given = sj.fit_series(y[:1000], bounds=s.bounds, **options)
    with pytest.warns(sj.FitWarning, match="beyond the bounds= that you gave"):
        densities = given.log_prob([[-1, 0], [1, 1]])
    assert densities.tolist() == [-np.inf, given.log_prob([[np.nan] * 2, [1, 1]])[1]]


def test_a_variance_that_never_returns_is_named():
    y = np.random.default_rng(0).normal(size=2000) * np.exp(np.arange(2000) / 500)
    with warnings.catch_warnings(record=True, action="always") as caught:
        s = sj.fit_series(y, lags=0, volatility="gjr", family="normal")
    assert "edge of stationarity in the volatility of 'y0'" in str(caught[0].message)
    assert s.persistence > 0.998
