"""What is settled before any fit: dates, and the refusals."""

import numpy as np
import pandas as pd
import pytest

import snth_jax as sj
from snth_jax.data.series import first_rows

Y = np.random.default_rng(0).normal(size=(60, 2))
DAYS = pd.bdate_range("2024-01-01", periods=60)


def dates_of(index):
    return first_rows(pd.DataFrame(Y[: len(index)], index), None, None)[1].dates


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("step", ["B", "D", "W", "h", "15min", "MS", "ME", "QS", "YE"])
def test_the_next_dates_are_those_of_pandas(step, zone):
    index = pd.date_range("2024-01-25", periods=60, freq=step, tz=zone)
    found = dates_of(index[:40]).following(20)
    assert found.zone == (zone or "")
    np.testing.assert_array_equal(found.times, index[40:].to_numpy("M8[us]"))


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (np.arange(60)[::-1], "run backwards"),
        (np.r_[1, 0, 2:60], "are shuffled"),
        (np.r_[0, 0:59], "repeat: rows 1 and 2 are both 2024-01-01"),
    ],
)
@pytest.mark.parametrize("form", ["index", "column", "text"])
def test_dates_out_of_order_are_refused(order, message, form):
    frame = pd.DataFrame(Y, DAYS[order].astype(str) if form == "text" else DAYS[order])
    with pytest.raises(sj.DataError, match=message):
        sj.fit_series(frame if form == "index" else frame.reset_index())


def test_only_absent_rows_put_a_season_out_of_step():
    assert dates_of(DAYS).first_slip(5) is None
    assert dates_of(pd.date_range("2000", periods=60, freq="ME")).first_slip(12) is None
    assert dates_of(DAYS.delete(20)).first_slip(5) == 20


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (Y, {"weights": np.ones(60)}, "no weights="),
        (Y, {"mesh": object()}, "no mesh="),
        (Y, {"smooth": "auto"}, "no smooth="),
        (Y, {"volatility": "egarch"}, 'volatility must be one of "auto", "constant", "gjr"'),
        (Y, {"correlation": True}, "correlation must be"),
        (Y, {"margins": None}, "margins must be"),
        (Y, {"family": "t"}, "family must be"),
        (Y, {"lags": -1}, "lags"),
        (Y, {"period": 1}, "period must be"),
        (Y, {"period": 365}, "needs a whole one"),
        (Y, {"lags": 20}, "too few rows"),
        (Y[:20], {}, "too few rows"),
        (Y[:, 0], {"correlation": "dcc"}, "several columns"),
        (np.tile(Y, 21), {}, "42, and the limit for a series is 40"),
        (np.c_[Y, np.ones(60)], {}, "constant"),
        (Y, {"covariates": np.r_[np.nan, Y[1:, 0] ** 2]}, "missing|every row"),
        (sj.Intervals(Y, np.where(Y > 1, np.inf, Y)), {}, "no censored cell"),
    ],
)
def test_what_a_series_cannot_do_is_refused_by_name(data, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit_series(data, **options)
