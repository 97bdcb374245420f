"""Mistakes that users make with a table get a warning, and ordinary tables get none."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import snth_jax as sj

HELD = [0.5, 0.3, 0.2]


@pytest.fixture
def returns(rng):
    return 0.01 * rng.standard_t(5, (1000, 3))


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **options)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("fitter", [sj.fit, pytest.param(sj.select, marks=pytest.mark.slow)])
def test_closed_days_filled_with_zeros(returns, fitter):
    returns[np.arange(1000) % 7 > 4] = 0
    said = warnings_of(fitter, returns, weights=np.ones(1000))
    assert "28% of its values tied at 0" in said
    assert "drop those rows or make them missing" in said


@pytest.mark.parametrize("family", ["snth", "normal"])
def test_an_asset_that_was_not_yet_listed(returns, family):
    returns[:300, 1] = 0
    # SNTH may collapse on them, and then its refusal gives the same advice.
    with pytest.raises((sj.FitWarning, sj.DataError), match=r"'y1' has 30% .* drop those rows"):
        sj.fit(returns, family=family, penalty=True)


def test_prices_given_as_returns(returns, tmp_path):
    prices = 100 * np.exp(returns.cumsum(axis=0))
    fit = sj.fit(prices, family="normal")
    fit.save(tmp_path / "model.json")
    for each in fit, sj.load(tmp_path / "model.json"):
        with pytest.raises(sj.DataError, match=r"wander as prices do.*np\.diff"):
            each.value_at_risk(HELD)
    claims = np.sort(np.exp(returns), axis=0)  # rows in order of size do not wander
    assert sj.fit(claims, family="normal").value_at_risk([-1, 0, 0]) > 1


def test_a_level_given_as_its_complement(returns):
    fit = sj.fit(returns, family="normal")
    for each in fit, fit.distribution:
        with pytest.raises(ValueError, match=r"0\.95 is probably meant"):
            each.expected_shortfall(np.array(HELD), 0.05)


def test_sampling_weights_and_their_remedy(rng):
    y, weights = rng.normal(size=(500, 3)), rng.integers(500, 3000, 500)
    with pytest.warns(sj.FitWarning, match=r"weights count rows.*sampling weights"):
        sj.fit(y, family="normal", weights=weights)
    fit = sj.fit(y, family="normal", weights=weights * weights.sum() / (weights**2).sum())
    np.testing.assert_allclose(fit.stderr.loc, 500**-0.5, rtol=0.2)
    values, counts = np.unique(rng.normal(size=20_000).round(2), return_counts=True)
    for column in values, np.exp(values):  # true counts of rounded values
        assert warnings_of(sj.fit, column, family="normal", weights=counts) == ""


def test_ordinary_tables_get_no_warning(returns, wine):
    for y in returns, returns.round(3), wine:
        with warnings.catch_warnings(action="error"):
            fit = sj.fit(y)
            assert fit.value_at_risk(HELD) < fit.expected_shortfall(HELD)


def test_every_kind_of_seed(wine_fit, wine):
    def draws(seed):
        return wine_fit.sample(5, seed=seed).tolist()

    assert wine_fit.sample(5).tolist() == draws(0)
    for source in None, np.random.default_rng(1), np.random.RandomState(1):
        assert draws(source) != draws(source)
    assert draws(np.random.default_rng(1)) == draws(np.random.default_rng(1))
    assert draws(jax.random.key(3)) == draws(jax.random.PRNGKey(3)) != draws(jax.random.key(4))
    for ask in (
        lambda seed: wine_fit.impute([[np.nan, 60, 8]], "draw", seed=seed),
        lambda seed: wine_fit.bootstrap(1, seed=seed),
        lambda seed: sj.tail_test(wine, calibration="chi2", seed=seed).statistic,
        lambda seed: sj.fit_mixture(wine, 1, seed=seed).loglik,
    ):
        assert np.isfinite([ask(None), ask(jax.random.key(0))]).all()
        with pytest.raises(ValueError, match="seed must be"):
            ask("0")


def test_the_estimators_weights(wine, rng):
    frame = pd.DataFrame(wine).sample(frac=1, random_state=0)
    weights = pd.Series(rng.integers(1, 3, 71))
    agreed = sj.SNTHEstimator(penalty=True).fit(frame, sample_weight=weights.loc[frame.index])
    with pytest.warns(sj.FitWarning, match="by its labels"):
        labelled = sj.SNTHEstimator(penalty=True).fit(frame, sample_weight=weights)
    assert labelled.result_.loglik == agreed.result_.loglik
    assert sj.SNTHEstimator(penalty=True).fit(wine, sample_weight=2).result_.nobs == 142
    assert agreed.score(wine, sample_weight=2.0) == pytest.approx(agreed.score(wine))


def test_every_answer_is_the_users_to_change(wine_fit):
    asked = wine_fit.predict, wine_fit.log_prob, wine_fit.impute, wine_fit.residuals
    answers = [wine_fit.sample(3), *wine_fit.predict_interval(), *(ask() for ask in asked)]
    assert all(each.flags.writeable for each in [*answers, wine_fit.outlier_score()])
