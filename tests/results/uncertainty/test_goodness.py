import pickle

import numpy as np
import pytest
from scipy import stats

import snth_jax as sj
from benchmarks.designs import PAPER


@pytest.mark.slow
def test_wine_is_doubtful_only_in_its_magnesium_and_the_summary_is_silent(wine_fit):
    check = wine_fit.goodness_of_fit()
    # Magnesium has many ties. Its p-value is near 0.05, on either side by the seed.
    doubted = {name for name, part in check.parts.items() if part.pvalue < 0.25}
    assert (doubted, check.pvalue > 0.005) == ({"margin of magnesium", "previous row"}, True)
    # Neighbouring wines have like magnesium: Ljung and Box's test gives p = 0.004.
    assert "'magnesium'" in check.parts["previous row"].description
    assert check == wine_fit.goodness_of_fit() == pickle.loads(pickle.dumps(check))
    assert "misfits" not in wine_fit.summary()


@pytest.mark.slow
def test_it_stops_early_when_the_answer_is_clear(rng):
    checks = [sj.fit(PAPER.draw(rng, 300), penalty=True).goodness_of_fit() for _ in range(5)]
    assert np.median([check.replicates for check in checks]) < 60
    flat = sj.fit(rng.random((2000, 3)), penalty=True).goodness_of_fit()
    assert (flat.pvalue < 0.01, flat.replicates < 199) == (True, True)


def test_a_margins_statistic_is_anderson_and_darlings(wine):
    fit = sj.fit(wine, family="normal")
    check = fit.goodness_of_fit(19)
    for name, column in zip(fit.names, wine.T, strict=True):
        known = {"loc": column.mean(), "scale": column.std()}
        theirs = stats.goodness_of_fit(stats.norm, column, known_params=known, n_mc_samples=1)
        assert check.parts[f"margin of {name}"].statistic == pytest.approx(theirs.statistic, 1e-4)
    assert check.pvalue == 0.05


def test_a_uniform_column_is_named_with_its_cure(rng):
    fit = sj.fit(
        {"a": rng.normal(size=1000), "flat": rng.random(1000), "c": rng.normal(size=1000)},
        penalty=True,
    )
    check = fit.goodness_of_fit(39)
    assert [name for name, part in check.parts.items() if part.pvalue < 0.05] == ["margin of flat"]
    assert "Column 'flat' has a lighter" in check.summary()
    assert 'margins="flexible"' in check.summary()
    assert "misfits: column 'flat'" in fit.summary()
    assert "goodness_of_fit() and select()" in fit.summary()


def test_two_clusters_are_rejected(rng):
    y = rng.normal(size=(500, 3)) + 4 * (rng.random((500, 1)) < 0.4)
    check = sj.fit(y, penalty=True).goodness_of_fit(39)
    assert (check.pvalue, "fit_mixture()" in check.summary()) == (0.025, True)


@pytest.mark.slow
def test_joint_extremes_are_counted(rng):
    y = stats.multivariate_t(shape=0.3 + 0.7 * np.eye(3), df=3).rvs(5000, rng)
    check = sj.fit(y, penalty=True).goodness_of_fit(39)
    assert check.parts["joint extremes"].pvalue < 0.05
    assert 'family="skew-t"' in check.parts["joint extremes"].advice


def test_the_quick_check_is_silent_on_true_models(rng):
    for count in 100, 300, 3000:
        assert "misfits" not in sj.fit(PAPER.draw(rng, count), penalty=True).summary()


@pytest.mark.slow
def test_with_many_rows_it_stresses_the_size(rng):
    y = rng.normal(size=(40_000, 1))
    y += 0.12 * np.sin(2 * y) / 2
    fit = sj.fit(y, penalty=True)
    assert "judge by the misfit's size. It is slight" in fit.goodness_of_fit(39).summary()
    assert "misfits" not in fit.summary()
