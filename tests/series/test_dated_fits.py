"""What users ask of a dated series. The fits are normal regressions, which share a few programs."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.tseries import offsets

import snth_jax as sj
from snth_jax.cli.main import main

PLAIN = {"family": "normal", "volatility": "constant", "bounds": None}
FLAGS = ["--family=normal", "--volatility=constant", "--bounds=none", "--lags=1"]
DAYS = pd.date_range("2024-01-01", periods=330, name="day")
NOISE = np.random.default_rng(0).normal(size=(2, 330))
WEEKLY = pd.DataFrame({"y": 10 * (DAYS.day_of_week >= 5) + NOISE[0]}, DAYS)
X = pd.DataFrame({"x": np.r_[NOISE[1, :300], np.linspace(10, -10, 30)]}, DAYS)
DRIVEN = pd.DataFrame({"y": 2 * X.x + NOISE[0]})


def fit(data, period=None, **options):
    return sj.fit_series(data, period, **PLAIN | {"lags": 1} | options)


def printed(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return capsys.readouterr().out


@pytest.fixture(scope="module")
def weekly():
    return fit(WEEKLY[:300].drop(DAYS[[40, 150, 151]]), 7)


@pytest.fixture(scope="module")
def driven():
    return fit(DRIVEN[:300], covariates=X[:300])


def assert_peaks_at_weekends(forecast):
    np.testing.assert_allclose(forecast.y, 10 * (forecast.index.day_of_week >= 5), atol=0.6)


def test_absent_days_do_not_move_the_weekend(weekly):
    assert_peaks_at_weekends(weekly.predict(horizon=7, as_frame=True))
    assert weekly.loglik == fit(WEEKLY[:300].drop(DAYS[[40, 150, 151]]).asfreq("D"), 7).loglik
    assert weekly.log_prob().shape == (297,)


@pytest.mark.parametrize("absent", [[300, 301], [310, 311]])
def test_later_rows_may_skip_days(weekly, absent):
    later = WEEKLY[300:].drop(DAYS[absent])
    assert_peaks_at_weekends(weekly.after(later).predict(horizon=7, as_frame=True))
    written = weekly.cdf(later.reindex(DAYS[300:]), as_frame=True)
    pd.testing.assert_frame_equal(weekly.cdf(later, as_frame=True), written.drop(DAYS[absent]))
    assert weekly.after(later).spreads(as_frame=True).index[-28:].equals(later.index)


def test_a_day_that_is_never_seen_costs_a_harmonic():
    no_sundays = WEEKLY[:300][DAYS[:300].day_of_week != 6]
    absent, missing = fit(no_sundays, 7), fit(no_sundays.asfreq("D"), 7)
    assert (absent.loglik, "season cos 3" in absent.terms) == (missing.loglik, False)
    forecast = absent.predict(horizon=7, as_frame=True).y
    assert forecast[forecast.index.day_of_week != 6].idxmax().day_name() == "Saturday"


@pytest.mark.slow
def test_a_daily_cycle_survives_the_change_to_summer_time(rng):
    hours = pd.date_range("2024-03-18", periods=600, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"y": 30 * np.sin(hours.hour * np.pi / 12) + rng.normal(size=600)}, hours)
    lower, upper = fit(frame[:300], 24).predict_interval(horizon=300, as_frame=True)
    assert 0.9 < ((lower < frame[300:]) & (frame[300:] < upper)).y.mean() < 0.99


def test_future_covariates_are_matched_by_date(driven, tmp_path, capsys):
    expected = driven.predict(X[300:].to_numpy(), horizon=30)
    assert expected[0, 0] == pytest.approx(20, abs=1.5)
    for future in X[300:][::-1], X, pl.from_pandas(X.reset_index()).reverse(), X.x[::-1]:
        np.testing.assert_array_equal(driven.predict(future, horizon=30), expected)
    for future, date in (X[301:], "10-27"), (X[:30], "10-27"), (X[:305], "11-01"):
        with pytest.raises(sj.DataError, match=f"forecast is for 2024-{date}"):
            driven.predict(future, horizon=10)
    driven.save(tmp_path / "m.json")
    X[::-1].to_csv(tmp_path / "x.csv")
    flags = "--future", tmp_path / "x.csv", "--statistic", "mean"
    found = pd.read_csv(io.StringIO(printed(capsys, "forecast", tmp_path / "m.json", *flags)))
    np.testing.assert_allclose(found[["y_mean"]], expected)
    assert found.date[0] == "2024-10-27"


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_covariates_are_matched_by_their_column_of_dates(driven, library):
    data = library(DRIVEN[:300].reset_index())
    longer = fit(data, covariates=library(X[::-1].reset_index()))
    assert longer.coefficients[0, 0] == driven.coefficients[0, 0] == pytest.approx(2, abs=0.15)
    with pytest.raises(sj.DataError, match="the covariates have no row for 2024-01-01"):
        fit(data, covariates=library(X[1:301].reset_index()))


def test_holdings_are_matched_by_date(weekly):
    later = WEEKLY[300:]
    held = pd.DataFrame({"y": np.linspace(1, 100, 30)}, later.index)
    expected = weekly.backtest(later, held.to_numpy()).value_at_risk
    for holdings in (
        held[::-1],
        held.reset_index()[::-1],
        {"y": held.y[::-1]},
        held.reset_index(drop=True),
    ):
        np.testing.assert_array_equal(weekly.backtest(later, holdings).value_at_risk, expected)
    with pytest.raises(sj.DataError, match="portfolios have no row for 2024-10-27"):
        weekly.backtest(later, held.shift(1, freq="D"))
    own = pd.DataFrame({"y": np.arange(330.0)}, DAYS)[::-1]
    assert weekly.backtest(None, own).to_frame().loss[DAYS[9]] == -9 * WEEKLY.y.iloc[9]


def test_a_file_that_is_newest_first_is_fitted_forwards(tmp_path, capsys):
    WEEKLY[:300][::-1].to_csv(path := tmp_path / "t.csv")
    with warnings.catch_warnings(action="ignore"):
        table = sj.read(path)
    printed(capsys, "series", path, "--period=7", "--save", tmp_path / "m.json", *FLAGS)
    expected = fit(WEEKLY[:300], 7).predict(horizon=3, as_frame=True)
    for series in (
        fit(table, 7),
        fit(pickle.loads(pickle.dumps(table)), 7),
        sj.load(tmp_path / "m.json"),
    ):
        found = series.predict(horizon=3, as_frame=True)
        assert found.index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(found, expected)


def test_the_command_prints_dates_in_their_own_zone(tmp_path, capsys):
    weekdays = pd.bdate_range(end="2024-01-26", periods=300, tz="Etc/GMT-1", name="day")
    WEEKLY[:300].set_axis(weekdays).to_csv(tmp_path / "t.csv")
    printed(capsys, "series", tmp_path / "t.csv", "--save", tmp_path / "m.json", *FLAGS)
    lines = printed(capsys, "forecast", tmp_path / "m.json", "--horizon=2").splitlines()
    assert [line[:25] for line in lines[1:]] == [f"2024-01-{d}T00:00:00+01:00" for d in (29, 30)]


def test_answers_have_the_labels_of_the_index():
    by_year = fit(WEEKLY[:300].set_axis(range(1720, 2020)))
    assert by_year.predict(as_frame=True).index.tolist() == [2020]
    differences = WEEKLY[:301].reset_index(drop=True).diff().dropna()
    series = fit(differences)
    assert series.spreads(as_frame=True).index.equals(differences.index)
    assert series.after([[0.0], [1.0]]).predict(as_frame=True).index.tolist() == [303]


def test_answers_have_the_name_and_type_of_the_dates():
    frame = pl.from_pandas(WEEKLY[:300].reset_index()).cast({"day": pl.Date})
    for table in frame, frame.to_arrow():
        series = pickle.loads(pickle.dumps(fit(table)))
        for answer in series.spreads(as_frame=True), series.predict(horizon=2, as_frame=True):
            assert answer.schema == table.schema
    months = WEEKLY[:300].set_axis(pd.period_range("2000-01", periods=300, freq="M"))
    assert fit(months).predict(as_frame=True).index.equals(pd.PeriodIndex(["2025-01"], freq="M"))


def test_later_dates_without_a_zone_are_on_the_clock_of_the_series():
    in_berlin = WEEKLY.tz_localize("Europe/Berlin")
    series = fit(in_berlin[:300]).after(WEEKLY[300:])
    assert series.spreads(as_frame=True).index.equals(in_berlin.index)


def test_second_tables_may_be_dated_by_year_month_and_day(weekly, driven):
    def in_parts(frame):
        parts = {name: getattr(frame.index, name) for name in ("year", "month", "day")}
        return frame.assign(**parts)[::-1].reset_index(drop=True)

    later, held = WEEKLY[303:], X[303:].rename(columns={"x": "y"})
    assert weekly.after(in_parts(later)).predict() == weekly.after(later).predict()
    assert driven.predict(in_parts(X[300:])) == driven.predict(X[300:])
    losses = weekly.backtest(later, in_parts(held)).loss
    np.testing.assert_array_equal(losses, -held.y * later.y)
    assert fit(DRIVEN[:300], covariates=in_parts(X)).loglik == driven.loglik


def test_a_month_cannot_come_twice():
    ends = WEEKLY[:300].set_axis(pd.date_range("2000", periods=300, freq="ME"))
    with pytest.raises(sj.DataError, match="not on the series' calendar"):
        fit(ends).after(WEEKLY[:3].set_axis(pd.date_range("2025", periods=3, freq="MS")))


def test_later_rows_on_another_calendar_are_refused(weekly):
    hourly = WEEKLY[300:].set_axis(pd.date_range("2024-10-27", periods=30, freq="h"))
    with pytest.raises(sj.DataError, match="not on the series' calendar"):
        weekly.after(hourly)


def test_dates_without_a_calendar_get_a_warning():
    mistyped = WEEKLY[:300].rename({DAYS[9]: pd.Timestamp("2204-01-10")})
    with pytest.warns(sj.FitWarning, match="follow no calendar.*to 2204-01-10"):
        fit(mistyped)


def test_the_row_after_an_absent_one_allows_for_its_unknown_covariates(rng):
    x, y = 5 * rng.normal(size=3000), np.zeros(3000)
    for row in range(1, 3000):
        y[row] = 0.8 * y[row - 1] + x[row] + rng.normal()
    frame = pd.DataFrame({"y": y, "x": x}, pd.date_range("2000", periods=3000))
    later = frame[300:].drop(frame.index[300::5])
    centiles = fit(frame[:300], covariates="x").cdf(later)[::4]
    assert np.mean((centiles > 0.025) & (centiles < 0.975)) > 0.93


CALENDARS = ["D", "B", "h", "bh", "W-WED", "MS", "BME", "28D", "SME"]
CALENDARS += [offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")]


@pytest.mark.parametrize("seed", range(20))
def test_absent_dates_and_the_order_of_second_tables_change_no_answer(seed):
    rng = np.random.default_rng(seed)
    zone = rng.choice([None, "UTC", "Europe/Berlin", "America/Sao_Paulo", "Asia/Kolkata"])
    start = pd.Timestamp("2001") + pd.Timedelta(days=int(rng.integers(3000)))
    dates = pd.date_range(start, periods=340, freq=CALENDARS[seed % 10], name="when")
    if dates.freqstr == "h":
        dates = dates.tz_localize("UTC").tz_convert(zone)
    else:  # at an hour that summer time may skip or repeat
        dates += pd.Timedelta("2h")
        dates = dates.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    library = rng.choice([pd.DataFrame.copy, pd.DataFrame.reset_index, _in_polars, _in_arrow])
    x = pd.DataFrame({"x": rng.normal(size=340)}, dates)
    y = pd.DataFrame({"y": x.x + np.convolve(rng.normal(size=340), [1, 0.7, 0.4])[:340]})
    held = pd.DataFrame({"y": rng.normal(size=340)}, dates)
    is_kept = rng.random(340) > rng.choice([0.03, 0.2])
    is_kept[[299, 329]] = True

    def answers(y, arranged):
        covariates = library(arranged(x))
        series = fit(library(y[: dates[299]]), covariates=covariates)
        later = arranged(y[dates[300] : dates[329]])
        beside = {"covariates": covariates}
        test = series.backtest(library(later), library(arranged(held)), 0.9, **beside)
        by_row = [series.log_prob(library(later), **beside), test.value_at_risk]
        forecast = series.after(library(later), **beside).predict(covariates, as_frame=True)
        return (
            series.estimates.tolist(),
            pd.DataFrame(np.transpose(by_row), later.index).loc[dates[300:330][is_kept[300:330]]],
            test.pvalues,
            forecast,
        )

    written = answers(y.where(pd.Series(is_kept, dates), axis=0), lambda frame: frame)
    absent = answers(y[is_kept], lambda frame: frame.sample(frac=1, random_state=seed))
    assert (absent[0], absent[2]) == (written[0], written[2])
    pd.testing.assert_frame_equal(absent[1], written[1], check_freq=False)
    assert absent[3].equals(written[3])


def _in_polars(frame):
    return pl.from_pandas(frame.reset_index())


def _in_arrow(frame):
    return pa.Table.from_pandas(frame.reset_index())
