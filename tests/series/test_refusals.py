"""What a series refuses before any fit."""

import numpy as np
import pytest

import snth_jax as sj

Y = np.random.default_rng(0).normal(size=(60, 2))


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
        (sj.Intervals(Y, np.where(Y > 1, np.inf, Y)), {}, "no censored value"),
    ],
)
def test_what_a_series_cannot_do_is_refused_by_name(data, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit_series(data, **options)
