import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import snth_jax as sj
from benchmarks.designs import PAPER
from benchmarks.risk import of_scipy, of_tukey_h
from tests.reference import params_of

WITHIN = 0.005
COVARIANCE = PAPER.correlation * np.outer(PAPER.scale, PAPER.scale)


def both(law, portfolio, level=0.99):
    return [law.value_at_risk(portfolio, level), law.expected_shortfall(portfolio, level)]


@pytest.mark.parametrize("level", [0.9, 0.99, 0.999])
def test_the_normal_and_the_skew_normal(rng, level):
    for skew in 0 * PAPER.skew, PAPER.skew:
        w, law = rng.normal(size=3), sj.SNTH(0 * skew, PAPER.scale, PAPER.correlation, skew)
        normal, lean = np.sqrt(w @ COVARIANCE @ w), -w @ (PAPER.scale * skew)
        loss = stats.skewnorm(lean / normal, scale=np.hypot(normal, lean))
        np.testing.assert_allclose(both(law, w, level), of_scipy(loss, level), rtol=WITHIN)


@pytest.mark.slow
@pytest.mark.parametrize("df", [1.5, 3, 8])
def test_the_t(rng, df):
    w, law = rng.normal(size=3), sj.SkewT(PAPER.loc, COVARIANCE, np.zeros(3), df)
    loss = stats.t(df, -w @ PAPER.loc, np.sqrt(w @ COVARIANCE @ w))
    np.testing.assert_allclose(both(law, w), of_scipy(loss), rtol=WITHIN)


@pytest.mark.parametrize("tail", [0.1, 0.4, 0.8])
def test_one_column(tail):
    law = sj.SNTH(np.zeros(3), 2.0, PAPER.correlation, 0.0, [0.1, tail, 2])
    np.testing.assert_allclose(both(law, np.array([0, 1.0, 0])), 2 * of_tukey_h(tail), rtol=WITHIN)


def test_the_shortfall_is_infinite_on_a_side_without_a_mean():
    law = sj.SNTH(np.zeros(3), 1.0, None, [2.0, 0, 0], [0.5, 0, 0])
    assert np.isfinite(both(law, np.ones(3))).all()
    assert np.isfinite(both(law, -np.ones(3))).tolist() == [True, False]
    with pytest.raises(ValueError, match="level must lie"):
        law.value_at_risk(np.ones(3), 99)


@pytest.mark.slow
def test_gradients_are_the_contributions(rng):
    law, w = sj.SNTH(PAPER.loc, PAPER.scale, PAPER.correlation), np.array([0.5, 0.3, 0.2])
    z, slope = special.ndtri(0.99), COVARIANCE @ w / np.sqrt(w @ COVARIANCE @ w)
    for measure, factor in (
        (law.value_at_risk, z),
        (law.expected_shortfall, stats.norm.pdf(z) / 0.01),
    ):
        value, gradient = jax.jit(jax.value_and_grad(measure))(w)
        assert w @ gradient == pytest.approx(value)
        np.testing.assert_allclose(gradient, factor * slope - PAPER.loc, atol=0.02 * value)
    heavy, ws = sj.SNTH.from_params(params_of(PAPER)), rng.normal(size=(2, 3))
    losses = np.sort(-PAPER.draw(rng, 4_000_000) @ ws.T, axis=0)[-40_000:]
    np.testing.assert_allclose(jax.vmap(heavy.value_at_risk)(ws), losses[0], rtol=0.01)
    np.testing.assert_allclose(heavy.expected_shortfall(ws), losses.mean(axis=0), rtol=0.01)


def test_a_result_takes_portfolios_by_name(wine_fit):
    level = np.linspace(0, 1, 2001)[1:-1] ** 4
    quantiles = np.array([wine_fit.predict(statistic=float(q))[2] for q in 0.01 * level[::20]])
    mean = integrate.trapezoid(
        np.r_[quantiles, wine_fit.predict(statistic=0.01)[2]], np.r_[level[::20], 1]
    )
    expected = [-wine_fit.predict(statistic=0.01)[2], -mean]
    np.testing.assert_allclose(both(wine_fit, {"glycerol": 1}), expected, rtol=WITHIN)
    backwards = pd.Series([3, 2, 1], wine_fit.names[::-1])
    assert both(wine_fit, backwards) == both(wine_fit, [1, 2, 3])
    assert wine_fit.value_at_risk([[1, 2, 3], [0, 0, 0]]).tolist() == [
        both(wine_fit, backwards)[0],
        0,
    ]
    for bad, message in ([1, 2], "3 amounts"), ({"iron": 1}, "iron"), ([1, np.nan, 1], "a number"):
        with pytest.raises(sj.DataError, match=message):
            wine_fit.value_at_risk(bad)
