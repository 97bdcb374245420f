"""``snth risk`` and ``snth series --log-returns``, against normal formulas and the library."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import snth_jax as sj

STEADY = "--lags 0 --family normal --volatility constant --correlation constant"
HOLDINGS = "--holdings a=600,B=400"


@pytest.fixture
def returns(snth):
    """Write 250 rows of prices and 50 later ones, and fit the first."""
    moves = np.random.default_rng(0).normal(size=(300, 2)) @ [[0.01, 0.005], [0, 0.008]]
    days = pd.bdate_range("2020-01-01", periods=300, name="date")
    prices = pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), days, ["a", "b"])
    prices[:250].to_csv("prices.csv")
    prices[250:].to_csv("later.csv")
    assert snth(f"series prices.csv --log-returns {STEADY} --save series.json")[0] == 0
    return moves


def test_prices_give_the_risk_of_their_returns_and_a_backtest(snth, returns):
    gains = returns @ [600, 400]
    expected = stats.norm(-gains[1:250].mean(), gains[1:250].std()).ppf([0.9, 0.99])
    code, printed, _ = snth(
        f"risk series.json later.csv {HOLDINGS} --level 0.9 --level 0.99 --json"
    )
    answer = json.loads(printed)
    assert code == 0
    np.testing.assert_allclose([risk["value_at_risk"] for risk in answer["risks"]], expected, 2e-3)
    assert answer["backtests"][0]["rows"] == 50
    assert answer["backtests"][0]["breaches"] == np.sum(-gains[250:] > expected[0])

    printed = snth(f"risk series.json {HOLDINGS} --horizon 10 --given a=-0.05")[1]
    risk = sj.load("series.json").value_at_risk([600, 400], horizon=10, given={"a": -0.05})
    assert printed.startswith("Loss over the next 10 rows, given a = -0.05")
    assert float(printed.split()[-2]) == pytest.approx(risk, 1e-3)


def test_prices_without_the_flag_are_sent_to_it(snth, returns):
    assert "--log-returns" in snth(f"series prices.csv {STEADY} --bounds none --save raw.json")[2]
    code, _, said = snth(f"risk raw.json {HOLDINGS}")
    assert code == 1
    assert "snth series --log-returns" in said


def test_a_regression_needs_its_covariates_but_for_a_backtest(snth, tmp_path):
    snth("fit wine.csv --covariates glycerol --family normal --save model.json")
    model, risk = sj.load("model.json"), "risk model.json --holdings chloride=-1"
    assert "needs the covariates 'glycerol'" in snth(risk)[2]
    answer = json.loads(snth(f"{risk} --given glycerol=9 --json")[1])
    quantile = model.predict({"glycerol": 9}, 0.99)[0, model.names.index("chloride")]
    assert answer["risks"][0]["value_at_risk"] == pytest.approx(quantile, 2e-3)
    code, printed, said = snth("risk model.json wine.csv --holdings chloride=-1 --plot test.png")
    assert (code, printed.split()[0], "--given" in said) == (0, "Backtest", True)
    assert (tmp_path / "test.png").exists()


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--holdings a", 2, "NAME=VALUE"),
        ("--holdings a=much", 2, "COLUMN=NUMBER"),
        ("--holdings a=1,a=2", 1, "twice"),
        ("--holdings c=1", 1, "no column named 'c'"),
        ("--holdings a=1 --level 99", 1, "such as 0.99"),
        ("--holdings a=1 --horizon 0", 1, "at least 1"),
        ("--holdings a=1 --given b=low", 1, "needs a number"),
        ("--holdings a=1 --given b=nan", 1, "needs a number"),
        ("--holdings a=1 --plot test.png", 1, "there is none"),
        ("--holdings a=1 --future later.csv", 1, "no covariates"),
    ],
)
def test_wrong_flags_are_named(snth, returns, flags, code, message):
    status, printed, said = snth(f"risk series.json {flags}")
    assert (status, printed) == (code, "")
    assert message in said
