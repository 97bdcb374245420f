"""Files of format 5 must never be rewritten: they stand for the models that users have saved."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import snth_jax as sj
from tests.reference import ROOT

DATA = ROOT / "tests/data"
WINE = pd.DataFrame(np.array(sj.datasets.wine()), columns=sj.datasets.wine().columns)


def opened(name):
    content = DATA / name
    return sj.load(content) if name.endswith(".json") else pickle.loads(content.read_bytes())


@pytest.mark.parametrize("name", ["model_v5_regression.json", "state_v4.pickle"])
def test_a_regression_has_what_its_intervals_need(name):
    """It is the normal regression of glycerol on the other two columns, in the first 20 rows."""
    x = sm.add_constant(WINE[["magnesium", "chloride"]])
    expected = sm.OLS(WINE.glycerol[:20], x[:20]).fit().get_prediction(x[20:]).conf_int(obs=True)
    np.testing.assert_allclose(np.hstack(opened(name).predict_interval(WINE[20:])), expected, 1e-4)


@pytest.mark.parametrize("name", ["model_v5_series.json", "series_v2.pickle"])
def test_a_series_has_its_calendar_and_its_broken_bound(name):
    """Glycerol on its lag and magnesium, by Berlin's working days; then a value of −1."""
    series = opened(name)
    assert (series.terms, series.bounds) == (("magnesium", "glycerol lag 1"), {})
    median = series.predict({"magnesium": 90}, "median", horizon=2, as_frame=True)
    days = pd.bdate_range("2024-01-01", periods=74, tz="Europe/Berlin", name="day")
    assert (median.index.tolist(), median.index.name) == (days[72:].tolist(), "day")
    assert median.glycerol.iloc[0] == pytest.approx(10.6912616, rel=1e-6)


def test_a_posterior_has_its_draws():
    """It is that of a normal distribution of the first 20 values of glycerol, with 16 draws."""
    posterior = opened("model_v5_posterior.json")
    draws = stats.norm(posterior.samples["loc"], posterior.samples["scale"])
    assert posterior.samples["loc"].shape == (16, 1)
    assert posterior.log_prob([9.0])[0] == pytest.approx(np.log(draws.pdf(9).mean()))


def test_a_series_of_log_returns_has_its_last_price():
    """Glycerol stands in for a price, whose log returns are independent and normal."""
    returns = np.diff(np.log(WINE.glycerol))
    expected = stats.norm(returns.mean(), returns.std()).logpdf(np.log(9 / WINE.glycerol.iloc[-1]))
    assert opened("model_v5_log_returns.json").log_prob([9.0])[0] == pytest.approx(expected, 1e-4)


def test_a_mixture_keeps_its_interaction_its_logit_and_its_levels_shares():
    """Its 1,500 rows had y = ±x by level, plus 12 with log-odds x, and noise of 0.5."""
    model = opened("model_v5_groups.json")
    means = model.predict({"x": 1.5, "g": ["a", "b", None]})[:, 0]
    np.testing.assert_allclose(means, 12 / (1 + np.exp(-1.5)) + np.array([1.5, -1.5, 0]), atol=0.5)
    filled = model.impute({"y": [13.5, 10.5, -1.5], "x": 1.5, "g": None}, as_frame=True)
    assert filled.g.tolist() == ["a", "b", "b"]
