"""Lines and curves by level, against statsmodels, mgcv and the data's own medians."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import ndtri

import snth_jax as sj
from snth_jax.data.observations import gather, with_terms
from snth_jax.fitting.interactions import with_interactions
from tests.reference import ROOT

CHILDREN = pd.read_csv(ROOT / "notebooks/data/children.csv")
CURVED = {"smooth": "auto", "spread": "auto", "family": "normal"}


def three_lines(rng, slopes=(1, -1, 3), rows=400):
    level = rng.choice(3, rows, p=[0.5, 0.3, 0.2])
    x = rng.normal(level)
    y = rng.normal(level + np.array(slopes)[level] * x)
    return pd.DataFrame({"y": y, "x": x, "group": np.array(["a", "b", "c"])[level]})


def found_in(frame, covariates):
    """The terms that "auto" gives the centre and the spread."""
    rows = with_terms(gather(frame, None, covariates, "raise"), "auto", "auto")
    return with_interactions(rows, "auto").terms


def pairs_in(terms):
    products = [term.factors for side in terms for term in side if len(term.factors) == 2]
    return {(first.source, second.source) for first, second in products}


@pytest.fixture(scope="module")
def growth():
    return sj.fit(CHILDREN, covariates=["age", "sex"], interactions=[("sex", "age")], **CURVED)


@pytest.mark.slow
def test_clear_lines_by_level_are_those_of_least_squares(rng):
    frame = three_lines(rng)
    fit = sj.fit(frame, covariates=["x", "group"], interactions=("x", "group"), family="normal")
    new = pd.DataFrame({"x": [-1, 0, 1, 2, 2, 3.0], "group": list("aabbcc")})
    expected = smf.ols("y ~ x * group", frame).fit().get_prediction(new)
    gaps = (fit.predict(new)[:, 0] - expected.predicted_mean) / expected.se_mean
    assert np.abs(gaps).max() < 0.15  # in standard errors: the shrinkage of so clear an effect
    widths = np.diff(np.hstack(fit.predict_interval(new)))
    np.testing.assert_allclose(widths, np.diff(expected.conf_int(obs=True)), rtol=0.02)
    assert fit.n_params == 7


@pytest.mark.slow
def test_an_interaction_that_is_not_needed_goes_away(rng):
    frame = three_lines(rng, slopes=(1, 1, 1))
    fit = sj.fit(frame, covariates=["x", "group"], interactions=[("x", "group")], family="normal")
    additive, free = (smf.ols(f"y ~ x {sign} group", frame).fit().fittedvalues for sign in "+*")
    assert np.std(fit.predict()[:, 0] - additive) < 0.6 * np.std(free - additive)


@pytest.mark.slow
def test_growth_curves_are_those_of_mgcv(growth):
    """mgcv 1.9: gam(list(height ~ sex + s(age, by = sex), ~ sex + s(age, by = sex)), gaulss())."""
    expected = pd.read_csv(ROOT / "tests/data/mgcv_children.csv")
    lower, middle, upper = growth.predict(expected, [0.158655, 0.5, 0.841345])[..., 0]
    assert np.abs(middle - expected["mean"]).max() < 1  # cm, where its errors are about 0.5
    np.testing.assert_allclose((upper - lower) / 2, expected.sd, rtol=0.12)


@pytest.mark.slow
def test_interactions_are_stored_and_drawn_for_each_level(growth, tmp_path):
    growth.save(tmp_path / "model.json")
    for copy in sj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(growth)):
        np.testing.assert_array_equal(copy.cdf(CHILDREN), growth.cdf())
    assert "spline of age by levels of sex" in growth.summary()
    girls, boys = growth.plot("curves").axes
    assert (girls.get_title(), boys.get_title()) == ("sex: Female", "sex: Male")
    assert girls.get_ylim() == boys.get_ylim()
    assert len(boys.lines[0].get_xdata()) == np.sum(CHILDREN.sex == "Male")


@pytest.mark.slow
def test_select_finds_that_girls_of_eleven_are_taller():
    with pytest.warns(sj.FitWarning, match="took 'sex'"):
        fit = sj.select(CHILDREN, covariates="age")
    medians = fit.predict({"age": 11, "sex": ["Female", "Male"]}, "median")[:, 0]
    # The medians of some 80 children each have errors of about 1 cm.
    np.testing.assert_allclose(medians, [153.2, 148.7], atol=2)
    assert medians[0] > medians[1] + 2
    z_scores = pd.Series(ndtri(fit.cdf()[:, 0]))
    assert z_scores.groupby([CHILDREN.age // 2, CHILDREN.sex]).mean().abs().max() < 0.15


@pytest.mark.slow
def test_the_check_names_the_ages_at_which_the_sexes_differ():
    fit = sj.fit(CHILDREN, covariates=["age", "sex"], **CURVED)
    words = "interaction of 'age' and 'sex': where 'age' is 15 to 19, "
    assert words in fit.summary()
    check = fit.goodness_of_fit(replicates=40).summary()
    assert words in check
    assert 'interactions="auto"' in check


@pytest.mark.slow
def test_additive_data_get_an_additive_model(rng):
    frame = three_lines(rng, slopes=(1, 1, 1))
    frame["y"] += np.sin(2 * frame.x)
    summary = sj.select(frame, covariates=["x", "group"]).summary()
    assert "spline of x" in summary
    assert " by " not in summary.split("effective parameters")[1]


def test_auto_finds_the_pair_that_interacts_and_seldom_another(rng):
    spurious = 0
    for _ in range(10):
        frame = three_lines(rng).assign(z=rng.normal(size=400))
        found = pairs_in(found_in(frame, ["x", "group", "z"]))
        assert ("x", "group") in found
        spurious += len(found) - 1
    assert spurious <= 4  # of 20 pairs


def test_products_of_numbers_stay_within_the_room_of_a_search(rng):
    x = rng.normal(size=(600, 4))
    y = rng.normal(x[:, 0] * x[:, 1] + np.sin(x[:, 2]) * x[:, 3])
    terms = found_in(y, x)
    assert pairs_in(terms) >= {("x0", "x1"), ("x2", "x3")}
    assert sum(len(term.labels) for term in terms.centre) <= 72


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ("x", "pairs of covariates"),
        ([("x", "group", "y")], "pairs of covariates"),
        ([("x", "x")], "with itself"),
        ([("x", "grp")], "no column named 'grp'"),
    ],
)
def test_a_wrong_choice_is_named(rng, choice, words):
    with pytest.raises(ValueError, match=words):
        sj.fit(three_lines(rng), covariates=["x", "group"], interactions=choice)


def test_a_series_refuses_interactions(rng):
    with pytest.raises((ValueError, TypeError), match="interactions"):
        sj.fit_series(rng.normal(size=100), interactions="auto")
