import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import snth_jax as sj
from tests.reference import WINE_LOGLIK

EXPECTED_FAILURES = {
    "check_sample_weights_not_overwritten": "its data are mostly ties: the likelihood is unbounded",
    "check_sample_weight_equivalence_on_dense_data": "it has fewer rows than columns",
}


@pytest.mark.slow
def test_it_gaussianises_and_inverts(wine):
    estimator = sj.SNTHEstimator().fit(wine)
    assert estimator.score_samples(wine).sum() == pytest.approx(WINE_LOGLIK, abs=1e-4)
    draws = estimator.sample(3000, random_state=0)
    for scores in estimator.transform(draws).T:
        assert stats.kstest(scores, "norm").pvalue > 1e-3
    extreme = np.array([[1e9, -1e9, np.nan], [-1e4, 1e6, 8]])
    np.testing.assert_allclose(estimator.inverse_transform(estimator.transform(extreme)), extreme)


def test_in_a_pipeline_with_names(wine):
    frame = pd.DataFrame(wine, columns=list("abc"))
    pipeline = make_pipeline(sj.SNTHEstimator(), LinearRegression()).set_output(transform="pandas")
    assert pipeline.fit(frame, np.log(frame.a)).score(frame, np.log(frame.a)) > 0.8
    assert list(pipeline[-1].feature_names_in_) == list(pipeline[0].result_.names) == list("abc")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::snth_jax.FitWarning")
def test_scikit_learns_own_checks():
    results = check_estimator(
        sj.SNTHEstimator(), expected_failed_checks=EXPECTED_FAILURES, on_fail=None, on_skip=None
    )
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(EXPECTED_FAILURES)


def test_masked_cells_are_missing(wine):
    masked = np.ma.masked_greater(wine, 200)
    estimator = sj.SNTHEstimator(penalty=True).fit(masked)
    assert estimator.result_.n_missing == masked.mask.sum() > 0
    np.testing.assert_array_equal(np.isnan(estimator.transform(masked)), masked.mask)


def test_weights_reach_the_score_of_a_grid_search(wine):
    weights, split = np.arange(71) % 3 + 1.0, [(np.arange(71), np.arange(30))]
    search = GridSearchCV(sj.SNTHEstimator(), {"penalty": [True]}, cv=split)
    search.fit(wine, sample_weight=weights)
    expected = np.average(search.score_samples(wine[:30]), weights=weights[:30])
    assert search.best_score_ == pytest.approx(expected)


def test_it_transforms_a_target_without_a_warning(wine):
    transformer = sj.SNTHEstimator().set_output(transform="pandas")
    model = TransformedTargetRegressor(LinearRegression(), transformer=transformer)
    assert model.fit(wine[:, :2], wine[:, 2]).predict(wine[:, :2]).shape == (71,)


def test_a_failed_refit_leaves_the_old_fit_whole(wine):
    estimator = sj.SNTHEstimator().fit(pd.DataFrame(wine, columns=list("abc")))
    with pytest.raises(sj.DataError, match="constant"):
        estimator.fit(pd.DataFrame({"u": wine[:, 0], "v": 1.0}))
    assert list(estimator.feature_names_in_) == list(estimator.result_.names) == list("abc")


@pytest.mark.parametrize(
    ("taker", "fitter", "taken_otherwise"),
    [
        (sj.compare, sj.fit, {"family"}),
        (sj.SNTHEstimator, sj.fit, {"data", "weights"}),
        (sj.SNTHMixture, sj.fit_mixture, {"data", "weights", "components", "seed"}),
    ],
)
def test_every_option_of_a_fit_is_taken_with_its_default(taker, fitter, taken_otherwise):
    taken = inspect.signature(taker).parameters
    for name, option in inspect.signature(fitter).parameters.items():
        assert name in taken_otherwise or taken[name].default == option.default


def test_covariates_are_features_that_the_scores_are_given(wine):
    estimator = sj.SNTHEstimator(family="normal", covariates=[1]).fit(wine)
    design = np.c_[np.ones(len(wine)), wine[:, 1]]
    residuals = wine[:, ::2] - design @ np.linalg.lstsq(design, wine[:, ::2])[0]
    scores = estimator.transform(wine)
    np.testing.assert_allclose(scores[:, ::2], residuals / residuals.std(axis=0), atol=1e-4)
    np.testing.assert_array_equal(scores[:, 1], wine[:, 1])
    np.testing.assert_allclose(estimator.inverse_transform(scores), wine, 1e-7)
    noise = stats.multivariate_normal(cov=np.cov(residuals.T, ddof=0))
    assert estimator.score(wine) == pytest.approx(noise.logpdf(residuals).mean())
    draws = estimator.sample(20_000, random_state=0)
    np.testing.assert_allclose(np.corrcoef(draws.T), np.corrcoef(wine.T), atol=0.03)


def test_dropped_rows_count_in_no_score(wine):
    holed = wine.copy()
    holed[:5, 1] = holed[5:10, 0] = np.nan
    options = {"family": "normal", "covariates": [1]}
    expected = sj.SNTHEstimator(**options).fit(wine[10:]).score(wine[10:])
    estimator = sj.SNTHEstimator(missing="drop", **options).fit(holed)
    assert estimator.score(holed) == pytest.approx(expected)


@pytest.mark.slow
def test_a_mixture_finds_groups_behind_a_covariate(rng):
    group, x = np.arange(400) % 4 == 0, rng.uniform(0, 30, 400)
    frame = pd.DataFrame({"x": x, "y": x + 10 * group + rng.normal(size=400)})
    mixture = sj.SNTHMixture(2, family="normal", covariates=["x"]).fit(frame)
    np.testing.assert_array_equal(mixture.predict(frame), group)
    draws, components = mixture.sample(500)
    assert np.mean((draws[:, 1] - draws[:, 0] > 5) == components) > 0.99
    assert not hasattr(mixture, "means_")


@pytest.mark.slow
def test_families_are_compared_with_curves_and_held_values(rng, wine):
    x = rng.uniform(0, 6, 300)
    options = {"covariates": x, "smooth": "auto", "spread": "auto"}
    y = 3 * np.sin(x) + np.exp(x / 4) * rng.standard_t(3, 300)
    comparison = sj.compare(y, families=["normal", "skew-t"], **options)
    assert comparison.best.loglik == sj.fit(y, family="skew-t", **options).loglik
    estimator = sj.SNTHEstimator(family="normal", covariates=[1], smooth=[1], spread=[1])
    assert estimator.fit(np.c_[y, x]).result_.loglik == pytest.approx(comparison["normal"].loglik)
    held = sj.compare(wine, families=["normal", "snth"], fixed={"skew": 0})
    np.testing.assert_array_equal(held["snth"].params.skew, 0)
    with pytest.raises(ValueError, match="leave skew-t out of families="):
        sj.compare(wine, fixed={"skew": 0})
