"""A stored series answers for later rows and for its future. No test here fits one."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import snth_jax as sj
from snth_jax.cli.main import main
from tests.reference import ROOT
from tests.series.simulated import DF, market

STORED = ROOT / "tests/data/model_v4_series.json"  # of the first 1,500 rows, with every part
Y, COVARIANCES = market(2500)
LATER = pd.DataFrame(Y, pd.bdate_range("2015-01-01", periods=2500), ["a", "b"])[1500:]
HELD = np.array([1.0, 2.0])


@pytest.fixture(scope="module")
def series():
    return sj.load(STORED)


def test_the_stored_file_and_pickle_score_as_they_did(series):
    pickled = pickle.loads((ROOT / "tests/data/series_v1.pickle").read_bytes())
    assert series.log_prob(LATER).sum() == pytest.approx(-2381.507886, abs=1e-5)
    np.testing.assert_array_equal(pickled.log_prob(LATER), series.log_prob(LATER))
    assert series.dynamics["spillover"] == 0  # the search's last 1e-4 of it was rounded off
    assert np.nansum(pickled.log_prob()) == pytest.approx(series.loglik, abs=1e-3)
    assert pickled.summary() == series.summary()
    with pytest.raises(ValueError, match="a saved model does not hold"):
        series.residuals()


def test_later_rows_score_nearly_as_under_the_true_model(series):
    each = zip(Y[1500:], COVARIANCES[1500:] * (DF - 2) / DF, strict=True)
    true = np.mean([stats.multivariate_t(shape=own, df=DF).logpdf(y) for y, own in each])
    assert series.log_prob(LATER).mean() == pytest.approx(true, abs=0.03)


def test_a_later_row_changes_no_earlier_answer(series):
    changed = LATER.copy()
    changed.iloc[500:] *= 7
    for method in series.log_prob, series.spreads, series.residuals, series.correlations:
        np.testing.assert_array_equal(method(changed)[:500], method(LATER)[:500])
    np.testing.assert_array_equal(series.spreads(changed)[500], series.spreads(LATER)[500])


def test_rows_can_come_in_pieces_through_holes_and_files(series, tmp_path):
    holed = LATER.mask(np.random.default_rng(0).random(LATER.shape) < 0.2)
    holed.iloc[298:300] = np.nan
    series.after(holed[:100]).after(holed[:0]).after(holed[100:300]).save(tmp_path / "s.json")
    moved, whole = sj.load(tmp_path / "s.json"), series.log_prob(holed)
    np.testing.assert_allclose(moved.log_prob(holed[300:]), whole[300:], atol=1e-9)
    assert whole[299] == pytest.approx(0, abs=1e-12)
    assert "300 later row(s)" in moved.summary()


def test_an_impossible_row_scores_minus_infinity_and_is_carried_as_missing(series):
    wild, holed = LATER[:9].copy(), LATER[:9].copy()
    wild.iloc[3, 0], holed.iloc[3] = 1e200, np.nan
    with pytest.warns(sj.FitWarning, match="too large"):
        found = series.log_prob(wild)
    assert found[3] == -np.inf
    np.testing.assert_array_equal(found[4:], series.log_prob(holed)[4:])


def test_rows_must_follow_the_series(series):
    with pytest.raises(sj.DataError, match="must follow the series, which ends on 2020-10-07"):
        series.after(LATER[:5]).log_prob(LATER)
    blanked = LATER.copy()
    blanked[:50] = np.nan
    np.testing.assert_array_equal(series.log_prob(LATER[50:]), series.log_prob(blanked)[50:])


@pytest.mark.slow
@pytest.mark.long
def test_paths_have_the_law_by_which_rows_are_scored(series):
    paths = series.sample(150, horizon=20, seed=1)
    centiles = np.array([series.cdf(path) for path in paths])
    assert stats.kstest(centiles[..., 0].ravel(), "uniform").pvalue > 0.01
    np.testing.assert_array_equal(paths, series.sample(150, horizon=20, seed=1))
    residuals = np.array([series.residuals(path) for path in paths]).reshape(-1, 2)
    expected = np.concatenate([series.correlations(path)[:, 0, 1] for path in paths])
    slope = stats.linregress(expected, np.sign(residuals).prod(axis=1))
    assert slope.slope == pytest.approx(0.75, abs=3 * slope.stderr)  # that of 2/π·arcsin at ½


@pytest.mark.slow
def test_forecasts_are_those_of_the_paths_and_are_labelled_by_their_dates(series):
    paths = series.sample(60_000, horizon=3, seed=1)
    lower, upper = series.predict_interval(alpha=0.1, horizon=3, as_frame=True)
    assert list(lower.index) == list(LATER.index[:3])
    np.testing.assert_allclose([lower, upper], np.quantile(paths, [0.05, 0.95], axis=0), rtol=0.04)
    np.testing.assert_allclose(series.predict(horizon=3), paths.mean(axis=0), atol=0.015)
    losses = -paths.sum(axis=1) @ HELD
    quantile = series.value_at_risk(HELD, 0.95, horizon=3)
    assert quantile == pytest.approx(np.quantile(losses, 0.95), rel=0.03)
    shortfalls = series.expected_shortfall([HELD, 2 * HELD], [0.9, 0.95], horizon=3)
    assert shortfalls[1] == pytest.approx(losses[losses > quantile].mean() * np.r_[1, 2], rel=0.04)


def test_a_backtest_has_the_true_risk_and_its_share_of_breaches(series):
    test = series.backtest(LATER, {"a": 1, "b": 2}, 0.95)
    true = stats.t.ppf(0.95, DF) * np.sqrt(HELD @ COVARIANCES[1500:] @ HELD * (DF - 2) / DF)
    assert np.median(np.abs(test.value_at_risk / true - 1)) < 0.06
    np.testing.assert_array_equal(test.breaches, -LATER.to_numpy() @ HELD > test.value_at_risk)
    assert stats.binomtest(int(test.breaches.sum()), 1000, 0.05).pvalue > 0.01
    assert pickle.loads(pickle.dumps(test)).to_frame().index.equals(LATER.index)
    assert "in 1000 rows, 50.0 expected" in test.summary()


def test_a_backtest_leaves_out_only_rows_whose_loss_is_unknown(series):
    rows, held = LATER[:4].copy(), np.array([[1, 0], [1, 1], [0, 0], [-1, 1]])
    rows.iloc[:2, 1] = np.nan
    test = series.backtest(pl.from_pandas(rows.reset_index()), held)
    assert np.isnan(test.loss).tolist() == [False, True, False, False]
    assert test.value_at_risk[2] == 0
    assert test.to_frame()["index"].to_list() == list(rows.index)
    assert "1 row(s) have no loss" in test.summary()


@pytest.mark.slow
def test_the_next_row_s_law_and_risks_agree_with_the_scores_and_the_backtest(series):
    moved, row = series.after(LATER[:40]), LATER[40:41]
    assert moved.forecast().log_prob(row.to_numpy()) == pytest.approx(moved.log_prob(row))
    for held in HELD, [1, -1], [0, -3]:
        test = moved.backtest(row, held)
        assert test.value_at_risk == pytest.approx(moved.value_at_risk(held), rel=0.015)
        assert test.expected_shortfall == pytest.approx(moved.expected_shortfall(held), rel=0.015)


def test_the_plots_show_the_answers(series):
    rows = LATER[:50]
    np.testing.assert_array_equal(series.plot(data=rows).axes[1].lines[0].get_ydata(), rows["b"])
    (panel,) = series.plot("fan", horizon=2, columns="b").axes
    np.testing.assert_allclose(
        panel.lines[0].get_ydata(), series.predict(None, 0.5, horizon=2)[:, 1]
    )
    test = series.backtest(rows, HELD, 0.9)
    np.testing.assert_array_equal(
        test.plot().axes[0].lines[3].get_ydata(), test.loss[test.breaches]
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.predict(horizon=0), "horizon must be"),
        (lambda s: s.predict(np.ones((1, 1))), "covariates"),
        (lambda s: s.log_prob(covariates=[1]), "without their data"),
        (lambda s: s.value_at_risk([1, 1], 99), "level must lie"),
        (lambda s: s.backtest(LATER, [1, 1], [0.9, 0.99]), "one level"),
        (lambda s: s.backtest(LATER, np.ones((3, 2))), "3 portfolios, but 1000 rows"),
        (lambda s: s.cov_params("expected"), "in a series"),
        (lambda s: s.plot("fan", LATER), "takes no data"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(series, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(series)


def test_a_damaged_entry_is_noticed(tmp_path):
    document = json.loads(STORED.read_text())
    document["series"]["state"]["variances"][0] *= 2
    (tmp_path / "s.json").write_text(json.dumps(document))
    with pytest.raises(sj.DataError, match="checksum"):
        sj.load(tmp_path / "s.json")


def test_the_command_forecasts_from_later_rows(series, tmp_path, capsys):
    LATER[:7].to_csv(path := tmp_path / "later.csv", index_label="day")
    assert main(["forecast", str(STORED), str(path), "--horizon", "2", "--statistic", "0.9"]) == 0
    header, *lines = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert (header, lines[1][0]) == (["date", "a_0.9", "b_0.9"], str(LATER.index[8].date()))
    expected = series.after(LATER[:7]).predict(statistic=0.9, horizon=2)
    np.testing.assert_array_equal(np.array(lines)[:, 1:].astype(float), expected)
    assert main(["score", str(STORED), str(path)]) == 1
    assert "a series: use snth forecast" in capsys.readouterr().err
    assert main(["forecast", str(ROOT / "tests/data/model_v1_snth.json")]) == 1
    assert "no series" in capsys.readouterr().err
