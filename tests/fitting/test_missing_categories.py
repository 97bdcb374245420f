"""Missing categories, against a likelihood that is written out in SciPy."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import snth_jax as sj
from benchmarks.pooling import TRUTH, pooled, simulated
from snth_jax.data.observations import gather
from snth_jax.data.panels import copied_within_units
from snth_jax.data.sorting import sort_columns
from snth_jax.fitting import levels
from snth_jax.fitting.missing_categories import roughly_completed
from snth_jax.special.logit import fit_logit, log_chances

slow = pytest.mark.slow
TABLE = simulated(np.random.default_rng(0), 800)


@pytest.fixture(scope="module")
def fit():
    return sj.fit(TABLE, covariates=["x", "group"], family="normal")


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
        return function(*arguments, **options)


def joint(parameters, y, x):
    """P(level | x) · f(y | x, level), for both levels along a first axis."""
    loc, scale, slope, effect, *logit = parameters
    second = special.expit(logit[0] + logit[1] * x)
    densities = stats.norm.pdf(y, [loc + slope * x, loc + slope * x + effect], scale)
    return np.array([1 - second, second]) * densities


def negative_loglik(parameters):
    is_possible = np.array([TABLE.group != "b", TABLE.group != "a"])
    return -np.log(np.sum(is_possible * joint(parameters, TABLE.y, TABLE.x), axis=0)).sum()


@pytest.fixture(scope="module")
def maximum():
    return optimize.minimize(negative_loglik, [1, 1, 0.5, 1, 0, 0]).x


def test_estimates_and_errors_are_those_of_the_observed_likelihood(fit, maximum):
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(maximum, negative_loglik))))[:4]
    free = [0, 1, 4, 5]
    assert np.abs((fit.estimates[free] - maximum[:4]) / errors).max() < 0.1
    # Ours take the levels' own shares as known.
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov_params()))[free], errors, rtol=0.06)
    assert (fit.nobs, fit.levels) == (800, {"group": ("a", "b")})
    assert fit.log_prob().sum() == pytest.approx(fit.loglik)


def test_a_row_without_its_category_gets_the_mixture_over_levels(fit):
    def at(group, method, *arguments):
        return method({"x": 0.3, "group": [group]}, *arguments)[0, 0]

    means = [at(group, fit.predict) for group in ("a", "b", None)]
    second = (means[2] - means[0]) / (means[1] - means[0])
    assert 0.4 < second < 0.6
    shares, members = np.array([1 - second, second]), stats.norm(means[:2], fit.params.scale)
    row = {"y": [2.5], "x": 0.3, "group": [None]}
    assert fit.log_prob(row)[0] == pytest.approx(np.log(shares @ members.pdf(2.5)))
    assert fit.cdf(row)[0, 0] == pytest.approx(shares @ members.cdf(2.5))
    assert shares @ members.cdf(quantile := at(None, fit.predict, 0.9)) == pytest.approx(0.9)
    assert fit.impute(row | {"y": [np.nan]}, 0.9)[0, 0] == pytest.approx(quantile)
    ends = np.ravel(fit.predict_interval({"x": 0.3, "group": [None]}, 0.2))
    assert quantile < ends[1] < quantile + 0.02
    np.testing.assert_allclose(np.ravel(fit.impute_interval(row | {"y": [np.nan]}, 0.2)), ends)
    draws = fit.sample(4000, covariates={"x": 0.3, "group": [None]})[:, 0]
    assert stats.kstest(draws, lambda y: members.cdf(y[:, None]) @ shares).pvalue > 0.001


def test_a_category_is_the_likeliest_level_or_a_draw(fit, maximum):
    chances = joint(maximum, TABLE.y, TABLE.x)
    second, is_missing = chances[1] / chances.sum(axis=0), TABLE.group.isna()
    filled = fit.impute(as_frame=True)
    pd.testing.assert_frame_equal(filled[~is_missing], TABLE[~is_missing])
    is_clear = is_missing & (np.abs(second - 0.5) > 0.02)
    np.testing.assert_array_equal(filled.group[is_clear] == "b", second[is_clear] > 0.5)

    rows = pd.DataFrame({"y": [2.0, np.nan] * 2000, "x": 0.0, "group": None})
    drawn = fit.impute(rows, "draw", as_frame=True)
    chances = joint(maximum, 2.0, 0.0)
    assert np.mean(drawn.group[::2] == "b") == pytest.approx(chances[1] / chances.sum(), abs=0.04)
    means = drawn[1::2].groupby("group").y.mean()  # the number is drawn given the category
    assert means["b"] - means["a"] == pytest.approx(maximum[3], abs=0.15)


@pytest.mark.parametrize("library", [pl.from_pandas, pa.Table.from_pandas])
def test_other_frames_and_stored_models_are_filled_alike(fit, library, tmp_path):
    fit.save(tmp_path / "model.json")
    expected = fit.impute(TABLE, "draw", as_frame=True).group.tolist()
    for model in sj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit)):
        assert model.impute(library(TABLE), "draw", as_frame=True).to_pandas().group.tolist() == (
            expected
        )


@slow
def test_an_interval_is_filled_from_every_level(fit):
    means = fit.predict({"x": 0.0, "group": ["a", "b", None]})[:, 0]
    second = (means[2] - means[0]) / (means[1] - means[0])
    below = stats.norm(means[:2], fit.params.scale).cdf
    median = fit.impute({"y": ["<0.5"], "x": 0.0, "group": [None]})[0, 0]
    shares = np.array([1 - second, second])
    assert shares @ below(median) / (shares @ below(0.5)) == pytest.approx(0.5, abs=0.005)


def test_a_rough_draw_sees_levels_that_differ_only_in_a_slope(rng):
    x, is_second = rng.normal(size=1000), rng.random(1000) < 0.5
    group = np.where(rng.random(1000) < 0.4, None, np.where(is_second, "b", "a"))
    frame = pd.DataFrame({"y": rng.normal(np.where(is_second, x, -x), 0.2), "x": x, "g": group})
    drawn = roughly_completed(gather(frame, None, ["x", "g"], "marginalize", gaps=True))
    assert np.mean((drawn.covariates[:, 1] == is_second)[frame.g.isna()]) > 0.85


def test_a_missing_numeric_covariate_is_named(fit):
    with pytest.warns(sj.FitWarning, match="lack the numeric covariate 'x' are not filled"):
        assert np.isnan(fit.impute({"y": [np.nan], "x": [np.nan], "group": ["a"]})).all()


def test_what_cannot_allow_for_the_gaps_is_refused(fit):
    for method in fit.posterior, fit.bootstrap, lambda: fit.conf_int(method="profile"):
        with pytest.raises(ValueError, match="cannot allow for missing categories"):
            method()
    with pytest.raises(sj.DataError, match="two-stage"):
        sj.fit(TABLE, covariates=["x", "group"], method="two-stage")
    with pytest.raises(sj.DataError, match="'group'"):
        sj.fit(TABLE, covariates=["x", "group"], missing="raise")


@slow
def test_select_gives_tables_whose_pooled_slope_is_right():
    best = quietly(sj.select, TABLE)
    tables = [best.impute(TABLE, "draw", seed=seed, as_frame=True) for seed in range(20)]
    assert not any(table.isna().any(axis=None) for table in tables)
    estimates, half_widths = pooled(tables)
    assert np.all(np.abs(estimates - TRUTH) < half_widths)
    assert np.isfinite(np.c_[best.outlier_score(), best.residuals(), best.cdf()]).all()
    assert best.goodness_of_fit(replicates=40).pvalue > 0.01


@slow
def test_with_few_gaps_a_bootstrap_agrees_with_the_errors():
    table = TABLE.assign(group=TABLE.group.fillna("b").mask(TABLE.index % 25 == 0))
    fit = sj.fit(table, covariates=["x", "group"], family="normal")
    spreads = fit.bootstrap(200).std(axis=0)[-2:]
    np.testing.assert_allclose(spreads, fit.stderr.coefficients[:, 0], rtol=0.15)


@slow
def test_nested_groupings_and_ratios_stay_consistent(rng):
    town = rng.integers(4, size=300)
    area, people = rng.lognormal(size=(2, 300)) * np.exp(town / 2)
    truth = pd.DataFrame({"region": np.where(town < 2, "north", "south")})
    truth = truth.assign(town=np.array(list("abcd"))[town], area=area, people=people)
    truth["density"] = people / area
    holed = truth.mask(rng.random(truth.shape) < 0.15)
    best = quietly(sj.select, holed, spread=None)
    assert set(best.levels) == {"town"}
    assert len(best.left_out) == 2
    by_town = best.impute({"town": list("abcd")}, as_frame=True)[best.names[0]]
    by_region = best.impute({"town": None, "region": ["north", "south"]}, as_frame=True)
    assert by_region[best.names[0]].between(by_town[::2].to_numpy(), by_town[1::2].to_numpy()).all()
    for statistic in "median", "draw":
        filled = best.impute(holed, statistic, as_frame=True)
        np.testing.assert_array_equal(filled.region == "north", filled.town.isin(["a", "b"]))
        follows = holed.density.isna() | holed.people.notna() | holed.area.notna()
        np.testing.assert_allclose(filled.density[follows], (filled.people / filled.area)[follows])


@slow
def test_a_true_model_with_curves_passes_its_check(rng):
    x, is_second = rng.uniform(-2, 2, 1500), rng.random(1500) < 0.5
    group = np.where(rng.random(1500) < 0.3, None, np.where(is_second, "b", "a"))
    frame = pd.DataFrame({"y": rng.normal(np.sin(x + 2 * is_second), 0.4), "x": x, "group": group})
    options = {"smooth": "auto", "spread": "auto", "interactions": "auto", "family": "normal"}
    fit = sj.fit(frame, covariates=["x", "group"], **options)
    assert fit.goodness_of_fit(replicates=59).pvalue > 0.02
    assert f"{frame.group.isna().sum()} row(s) lack a category" in fit.summary()
    middle = np.mean(np.sin([1, 3]))  # no row of this question has its category
    assert fit.predict({"x": [1], "group": [None]})[0, 0] == pytest.approx(middle, abs=0.1)


@slow
def test_membership_averages_over_the_levels(rng):
    group = rng.choice(["a", "b"], 600)
    y = rng.normal(5 * (rng.random(600) < np.where(group == "a", 0.1, 0.8)))
    fit = sj.fit_mixture({"y": y, "group": group}, 2, covariates="group", family="normal")
    chances = fit.membership({"y": np.nan, "group": [None]})[0]
    np.testing.assert_allclose(chances, fit.proportions, atol=0.003)


def test_the_two_sides_of_one_number_are_a_category(rng):
    frame = pd.DataFrame({"y": rng.normal(size=60), "age": ["<40", ">=40", None] * 20})
    assert sort_columns(frame, None, None, "marginalize").taken == ("age",)


def test_a_category_is_copied_only_within_evident_units(rng):
    unit = np.arange(300.0) // 5
    truth = rng.integers(3, size=60).repeat(5) * 1.0
    holed = np.where(np.arange(300) % 5 == 2, np.nan, truth)
    np.testing.assert_array_equal(copied_within_units(holed, [rng.random(300), unit]), truth)
    changing = np.where(np.arange(300) == 0, (truth + 1) % 3, holed)
    few_repeats = np.where(unit < 2, unit, np.arange(300) + 2.0)
    for known, key in (changing, unit), (holed, few_repeats):
        np.testing.assert_array_equal(copied_within_units(known, [key, np.arange(300.0)]), known)
    # Rows that were entered several times are no units.
    np.testing.assert_array_equal(copied_within_units(holed, [unit, 2 * unit]), holed)


def test_the_logit_is_that_of_statsmodels(rng):
    from statsmodels.api import MNLogit

    x = rng.normal(5, 2, (2000, 2))
    level = np.argmax((x - 5) @ [[0, 0.5, -0.3], [0, 0, 0.4]] + rng.gumbel(size=(2000, 3)), axis=1)
    evidence = np.where(level[:, None] == np.arange(3), 0, -np.inf)
    ours = np.exp(log_chances(x, fit_logit(x, evidence, np.ones(2000), np.log(np.ones(3) / 3))))
    theirs = MNLogit(level, np.c_[np.ones(2000), x]).fit(disp=False).predict()
    np.testing.assert_allclose(ours, theirs, atol=2e-4)


def test_two_missing_categories_follow_their_joint_shares(rng):
    shares = np.array([[0.3, 0.1], [0.05, 0.25], [0.1, 0.2]])
    first, second = np.indices(shares.shape).reshape(2, -1)
    x = 1.0 * np.c_[first == 1, first == 2, second]
    design = ("f[b]", "f[c]", "s[y]"), {"f": ("a", "b", "c"), "s": ("x", "y")}
    logits = levels.fit_chain(x, 1e4 * shares.ravel(), *design)
    possible = levels.completions(np.array([[np.nan] * 3, [np.nan, np.nan, 1]]), logits, *design)
    expected = np.r_[shares.ravel(), shares[:, 1] / shares[:, 1].sum()]
    np.testing.assert_allclose(np.exp(possible.log_chances), expected, atol=1e-4)


@pytest.mark.parametrize("level", ["a", "b"])
def test_imputed_categories_do_not_hide_a_level_without_values(rng, level):
    table = pd.DataFrame(rng.normal(size=(120, 2)), columns=["u", "v"])
    table["group"] = np.tile(["a", "b", None], 40)
    table.loc[table.group == level, "v"] = np.nan
    with pytest.raises(sj.DataError, match=f"'v' has no value .* 'group' is '{level}'"):
        sj.fit(table, covariates="group", family="normal")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_an_imputed_category_keeps_its_type(rng, dtype):
    table = pd.DataFrame(rng.normal(size=(120, 2)), np.arange(120) // 2, ["u", "v"])
    table["group"] = pd.Series(["a", "b", None] * 40, table.index, dtype)
    filled = sj.fit(table, covariates="group", family="normal").impute(table, as_frame=True)
    assert filled.group.notna().all()
    pd.testing.assert_series_equal(filled.dtypes, table.dtypes)
