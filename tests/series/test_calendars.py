"""Dates place the rows of a series. Nothing is fitted here, and pandas gives the right dates."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.tseries import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

import snth_jax as sj
from snth_jax.data.series import first_rows

TRADING_DAYS = offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
NAMED = "s min 15min h 6h bh D 2D B 2B W W-WED 2W 4W 28D 30D SMS SME MS ME BMS BME 2MS QS QE BQE"
FREQUENCIES = [
    *NAMED.split(),
    *["QE-NOV", "YS", "YE", "BYE", "WOM-3FRI"],
    offsets.DateOffset(months=1),
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat"),
    offsets.CustomBusinessDay(weekmask="Mon Wed Fri"),
    offsets.BusinessHour(start=["09:30", "13:30"], end=["11:30", "16:30"]),
]
DAYS = pd.date_range("2023-02-24", periods=120)


def frame_on(index):
    return pd.DataFrame({"y": np.arange(len(index)) ** 1.5}, index)


def rows_of(data, period=0.0):
    return first_rows(data, None, None, period)[1]


def next_dates(data, count, period=0.0):
    return rows_of(data, period).timeline.coming(count).dates.labels().to_pandas()


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("frequency", FREQUENCIES, ids=str)
def test_the_next_dates_are_those_of_pandas(frequency, zone, rng):
    index = pd.date_range("1990-01-25", periods=120, freq=frequency, tz=zone)
    absent = rng.choice(np.arange(2, 99), 12, replace=False)
    for fitted in index[:100], pd.DatetimeIndex(index[:100].tolist()), index[:100].delete(absent):
        assert next_dates(frame_on(fitted), 20).tolist() == index[100:].tolist()


@pytest.mark.parametrize("frequency", ["D", "h", "W", "28D", "MS", "BME", "SMS", "QE", "YS"])
def test_an_absent_date_is_a_missing_row_in_any_order(frequency, rng):
    frame = frame_on(pd.date_range("1950-03-01", periods=100, freq=frequency, tz="Europe/Berlin"))
    kept = np.r_[0, 99, rng.choice(np.arange(1, 99), 70, replace=False)]
    rows = rows_of(frame.iloc[kept])
    np.testing.assert_array_equal(rows.y, frame.iloc[kept].reindex(frame.index))
    np.testing.assert_array_equal(rows.caller.series_rows, kept)


def test_holidays_are_rows_only_if_a_period_counts_them():
    days = pd.date_range("2020-01-02", periods=800, freq=TRADING_DAYS)
    frame = frame_on(pd.DatetimeIndex(days[:700].tolist()))
    for table in frame, frame.asfreq("B"), frame.asfreq("D"), frame_on(days[:700]):
        for period, frequency in (0, None), (252, None), (5, "B"), (261, "B"), (7, "D"):
            expected = frame if frequency is None else frame.asfreq(frequency)
            np.testing.assert_array_equal(rows_of(table, period).y, expected)
    assert next_dates(frame_on(days[:700]), 100).tolist() == days[700:].tolist()
    assert np.isnan(rows_of(frame.drop(days[300:340])).y).sum() > 30  # that is no holiday


def test_rows_that_are_a_little_off_the_calendar_keep_their_places(rng):
    minutes = pd.date_range("2024-01-01", periods=200, freq="10min")
    late = minutes + pd.to_timedelta(rng.integers(-20, 20, 200), "s")
    month_ends = pd.date_range("2000", periods=200, freq="BME")
    early = month_ends - pd.to_timedelta(1 * (rng.random(200) < 0.05), "D")
    for index in late, early:
        assert np.flatnonzero(np.isnan(rows_of(frame_on(index.delete(50))).y)).tolist() == [50]
    weekdays = pd.bdate_range("2024-01-01", periods=200)
    with_saturday = weekdays.union([pd.Timestamp("2024-03-02")])
    assert len(rows_of(frame_on(with_saturday)).y) == 201
    assert next_dates(frame_on(with_saturday), 9).day_of_week.max() == 4


def test_dates_that_follow_no_calendar_only_order_the_rows(rng):
    times = pd.Timestamp("2024") + pd.to_timedelta(np.cumsum(rng.exponential(size=100)), "D")
    frame = frame_on(times)
    np.testing.assert_array_equal(rows_of(frame[::-1]).y, frame)
    assert next_dates(frame, 1)[0] > times[-1]


SPELLINGS = [
    "%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y/%m/%d", "%y-%m-%d", "%d/%m/%y",
    "%d-%b-%y", "%d %B %Y", "%A, %B %d, %Y", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%S", "%d.%m.%y",
]  # fmt: skip


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_of_dates_gives_what_iso_dates_give(spelling, tmp_path):
    frame = frame_on(pd.Index(DAYS.strftime(spelling), name="when"))[::-1]
    frame.to_csv(tmp_path / "t.csv")
    with pytest.warns(UserWarning, match="newest row comes first|left out column 'when': dates"):
        read = sj.read(tmp_path / "t.csv")
    for data in frame, frame.reset_index(), pl.from_pandas(frame.reset_index()), read, read["y"]:
        np.testing.assert_array_equal(rows_of(data).y, frame[::-1])
        assert next_dates(data, 1)[0] == pd.Timestamp("2023-06-24")
    np.testing.assert_array_equal(rows_of(read[20:]).y, frame[20:][::-1])


@pytest.mark.parametrize("spelling", ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m", "%d.%m.%Y"])
def test_spellings_of_months(spelling):
    months = pd.date_range("2015", periods=60, freq="MS")
    assert next_dates(frame_on(months.strftime(spelling))[::-1], 1)[0] == pd.Timestamp("2020")


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.date_range("2015", periods=60, freq="MS").strftime("%m/%d/%Y"), "cannot be told apart"),
        (pd.date_range("1960", periods=60, freq="QE").strftime("%m/%d/%y"), "two digits"),
        (DAYS.insert(1, DAYS[0]), "repeat: rows 1 and 2 are both 2023-02-24"),
        (DAYS.insert(3, pd.NaT), "no date in row 4"),
        (DAYS.astype(str).insert(3, "soon"), "'soon' in row 4"),
        (DAYS.astype(str).insert(3, "2023-02-30"), "cannot be read"),
        (pd.RangeIndex(2000, 1700, -1), "sort_index"),
    ],
)
def test_unclear_dates_are_refused(index, message):
    with pytest.raises(sj.DataError, match=message):
        sj.fit_series(frame_on(index))


def test_numbers_that_are_dates_are_not_modelled():
    y, months = frame_on(DAYS).y.to_numpy(), pd.date_range("2000", periods=120, freq="MS")
    hours = pd.date_range("2024-01-01", periods=120, freq="h")
    for columns, following in [
        ({"Date": DAYS.strftime("%Y%m%d").astype(int)}, "2023-06-24"),
        ({"Date": (DAYS - pd.Timestamp("1899-12-30")).days}, "2023-06-24"),
        ({"timestamp": DAYS.to_numpy("M8[s]").astype(int)}, "2023-06-24"),
        ({"date": months.strftime("%Y%m").astype(int)}, "2010"),
        ({"year": months.year, "month": months.month}, "2010"),
        ({"Year": months.year, "Month": months.strftime("%B")}, "2010"),
        ({"year": DAYS.year, "month": DAYS.month, "day": DAYS.day}, "2023-06-24"),
        ({"Date": hours.strftime("%Y-%m-%d"), "Time": hours.strftime("%H:%M")}, "2024-01-06"),
    ]:
        frame = pd.DataFrame(columns | {"y": y})[::-1]
        for data in frame, pl.from_pandas(frame), frame.set_index(list(columns)):
            np.testing.assert_array_equal(rows_of(data).y[:, 0], y)
            assert next_dates(data, 1)[0] == pd.Timestamp(following)


def test_years_and_durations_count_on():
    years = np.arange(1900, 2020)
    for frame in frame_on(years), frame_on(years).rename_axis("year").reset_index():
        np.testing.assert_array_equal(rows_of(frame).y[:, 0], frame.y)
        assert next_dates(frame, 2).tolist() == [2020, 2021]
    falling = pd.DataFrame({"y": years[::-1] ** 1.5}, years[::-1])
    np.testing.assert_array_equal(rows_of(falling).y[:, 0], years**1.5)
    hours = pd.timedelta_range(0, periods=60, freq="h")
    for index in hours[:50], hours[:50].astype(str):
        assert next_dates(frame_on(index), 10).tolist() == hours[50:].tolist()


def test_a_dict_of_dated_series_has_their_dates():
    series = frame_on(DAYS).y
    rows = rows_of({"a": series[::-1], "b": np.sqrt(series)})
    np.testing.assert_array_equal(rows.y, np.c_[series, np.sqrt(series)])


def test_offsets_in_text_give_the_local_clock():
    weekdays = pd.bdate_range("2023-08-01", "2024-01-26", tz="Europe/Berlin")
    found = next_dates(frame_on([day.isoformat() for day in weekdays]), 2)
    assert [day.isoformat() for day in found] == [f"2024-01-{d}T00:00:00+01:00" for d in (29, 30)]


def test_seasons_follow_the_local_clock_only_if_they_are_daily():
    hours = pd.date_range("2024-03-20", periods=600, freq="h", tz="Europe/Berlin")
    for index in hours, [hour.isoformat() for hour in hours]:
        positions = rows_of(frame_on(index), 24).regressors.positions
        np.testing.assert_array_equal(positions % 24, hours.hour)
    tides = rows_of(frame_on(hours), 12.42).regressors.positions
    np.testing.assert_array_equal(tides, np.arange(600))


@pytest.mark.parametrize(
    "dates",
    [
        pd.period_range("2000-01", periods=70, freq="M", name="month"),
        pd.period_range("2000Q1", periods=70, freq="Q-NOV"),
        pd.date_range("2024", periods=70, unit="ns", tz="dateutil/Europe/London", name="at"),
        pd.date_range(
            "2024", periods=70, unit="s", tz=datetime.timezone(datetime.timedelta(hours=1))
        ),
        pd.Index(DAYS[:70].date, name="day"),
    ],
)
def test_the_next_dates_have_the_name_and_type_of_the_index(dates):
    found = next_dates(frame_on(dates[:60]), 10)
    assert (found.tolist(), found.name, type(found)) == (
        dates[60:].tolist(),
        dates.name,
        type(dates),
    )
    assert getattr(found, "unit", None) == getattr(dates, "unit", None)


def test_parts_of_dates_beside_the_dates_are_left_out():
    frame = frame_on(DAYS).assign(year=DAYS.year, month=DAYS.month)
    with pytest.warns(sj.FitWarning, match="left out 'year', 'month'"):
        assert rows_of(frame).y.shape == (120, 1)
    with warnings.catch_warnings(action="error"):
        rows = first_rows(pa.Table.from_pandas(frame), ["year", "month"], None, 0.0)[1]
    assert rows.regressors.covariates.shape == (120, 2)


def test_years_of_two_digits_are_not_put_in_the_far_future():
    days = pd.date_range("1951-01-13", periods=120).strftime("%d.%m.%y")
    with pytest.raises(sj.DataError, match="century"):
        rows_of(frame_on(DAYS).assign(day=days).reset_index(drop=True))


def test_trading_hours_go_on_after_a_listed_holiday():
    hours = offsets.CustomBusinessHour(calendar=USFederalHolidayCalendar())
    index = pd.date_range("2024-05-01", "2024-07-09", freq=hours)
    fitted = index[: np.searchsorted(index, pd.Timestamp("2024-07-04"))]
    assert next_dates(frame_on(fitted), 2).tolist() == index[len(fitted) :][:2].tolist()


def test_a_label_that_begins_like_a_month_is_no_date():
    frame = frame_on(DAYS).assign(x=[f"Decile {10 + row % 3}" for row in range(120)])
    assert first_rows(frame, "x", None, 0.0)[0].levels["x"][0] == "Decile 10"


WEEKS = pd.date_range("2019-01-07", periods=120, freq="W-MON")
QUARTERS = pd.date_range("1960", periods=120, freq="QS")


@pytest.mark.parametrize(
    ("dates", "columns"),
    [
        (WEEKS, {"when": WEEKS.strftime("%G-W%V")}),
        (WEEKS, {"when": WEEKS.to_period("W").astype(str)}),
        (WEEKS, {name: WEEKS.isocalendar()[name].to_numpy(int) for name in ("year", "week")}),
        (QUARTERS, {"when": [f"Q{day.quarter} {day.year}" for day in QUARTERS]}),
        (DAYS, {"date": DAYS.strftime("%Y%m%d")}),
    ],
)
def test_weeks_quarters_and_digits_as_text_are_dates(dates, columns):
    frame = frame_on(range(120)).assign(**columns)[:119][::-1].reset_index(drop=True)
    assert next_dates(frame, 1).tolist() == [dates[119]]


def test_weeks_of_the_cdc_and_decimal_years_are_dates():
    weeks = np.r_[1:54, 1:11]  # ISO's 2014 has only 52
    frame = frame_on(range(63)).assign(year=np.repeat([2014, 2015], [53, 10]), week=weeks)
    assert next_dates(frame, 1).tolist() == [pd.Timestamp("2015-03-15")]
    frame = frame_on(range(120)).assign(time=1949 + np.arange(120) / 12)
    assert next_dates(frame, 1)[0] == pytest.approx(1959, abs=1e-3)


def test_a_month_and_a_day_without_a_year_are_no_measurements():
    frame = frame_on(range(120)).assign(Month=DAYS.month, Day=DAYS.day)
    with pytest.warns(sj.FitWarning, match="left out 'Month', 'Day'"):
        assert rows_of(frame).y.shape == (120, 1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("frequency", ["D", "W", "M", "Q", "Y"])
def test_periods_in_parquet_are_dates(frequency, tmp_path):
    periods = pd.period_range("1900-01-01", periods=61, freq=frequency, name="when")
    frame_on(periods[:60])[::-1].to_parquet(tmp_path / "t.parquet")
    assert next_dates(sj.read(tmp_path / "t.parquet"), 1)[0] == periods[60].start_time
