"""Commits fd4a1f1, 75bc5a7, 6746a18 and 54a02cc wrote pickles_*. Never rewrite those files."""

import copy
import json
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest

import snth_jax as sj
from tests.reference import ROOT, WINE_LOGLIK, python
from tests.results.output.released import ROWS, answers_of

FOLDER = ROOT / "tests/data/pickles_0.1.0"


def released(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_a_result_opens_with_its_data(wine_fit):
    fit = released("result")
    assert type(fit) is sj.FitResult
    assert fit.log_prob().sum() == pytest.approx(WINE_LOGLIK, abs=1e-4)
    assert round(fit.stderr.loc[1], 2) == 7.21
    # This one was not stored, so it needs the rows and the engine's point.
    np.testing.assert_allclose(*(np.diag(f.cov_params("sandwich")) for f in (fit, wine_fit)), 1e-3)


@pytest.mark.slow
def test_holes_covariates_weights_and_held_values_survive():
    fit = released("skew_t_regression")
    assert (fit.params.df, fit.n_missing, fit.nobs, fit.n_params) == (4, 8, 106, 9)
    assert fit.log_prob() @ (np.arange(71) % 2 + 1) == pytest.approx(-863.364338)
    np.testing.assert_allclose(fit.stderr.coefficients, [[0.68080952, 2.0971773]], rtol=1e-6)


def test_everything_else_opens(wine):
    estimator = released("estimator")
    frame = pd.DataFrame(wine, columns=estimator.feature_names_in_)
    assert 71 * estimator.score(frame) == pytest.approx(WINE_LOGLIK, abs=1e-4)
    assert estimator.get_params() == sj.SNTHEstimator().get_params()
    assert sj.log_likelihood(released("params"), wine) == pytest.approx(WINE_LOGLIK, abs=1e-4)
    assert list(released("comparison")) == ["snth", "normal"]
    assert round(released("test").statistic, 2) == 24.93
    assert "<table>" in released("summary")._repr_html_()
    assert released("two_stage").log_prob().sum() == pytest.approx(-731.631, abs=1e-3)
    assert released("loaded").log_prob(wine).sum() == pytest.approx(WINE_LOGLIK, abs=1e-4)
    assert (released("status"), released("function")) == (sj.Status.BOUNDARY, sj.fit)
    np.testing.assert_array_equal(released("wine"), wine)


def test_they_open_before_the_package_is_imported():
    run = python(
        "-c", "import pickle; print(pickle.load(open('result.pickle', 'rb')).nobs)", cwd=FOLDER
    )
    assert run.stdout.split() == ["71.0"], run.stderr


PICKLES = sorted(FOLDER.parent.glob("pickles_*/*.pickle"))
ANSWERS = {
    FOLDER.with_name(path.stem) / name: answers
    for path in sorted(FOLDER.parent.glob("pickles_*.json"))
    for name, answers in json.loads(path.read_text()).items()
}


def label(path):
    return f"{path.parent.name}/{path.stem}"


@pytest.mark.parametrize("path", PICKLES, ids=label)
def test_new_pickles_name_only_the_package(path):
    old = pickle.loads(path.read_bytes())
    content = pickle.dumps(old)
    texts = {text for _, text, _ in pickletools.genops(content) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("snth_jax")} == {"snth_jax"}
    assert type(pickle.loads(content)) is type(old)


def brackets_of_drawn_quantiles(thing, answers):
    """The releases took some quantiles from draws. Each must lie between two exact ones.

    Their probabilities had a standard error of 0.003 in a mixture's imputation. A posterior took
    one value from each of its draws for an imputation, and at least 128 for an interval. A bracket
    is three standard errors to each side.
    """
    is_posterior = "interval" in answers
    if not is_posterior and not ("impute" in answers and hasattr(thing, "proportions")):
        return {}
    is_regression = thing.samples["coefficients"].size if is_posterior else thing.covariate_names
    given = {"covariates": {"farm": ["hill", "lake"]}} if is_regression else {}
    error = 0.5 / np.sqrt(len(thing.samples["loc"])) if is_posterior else 0.003
    holed = np.c_[ROWS[:, 0], [np.nan] * 2]
    brackets = {"impute": [thing.impute(holed, 0.5 + k * error, **given) for k in (-3, 3)]}
    if is_posterior:
        error = np.sqrt(0.025 * 0.975 / (128 * len(thing.samples["loc"])))
        brackets["interval"] = [
            np.array([thing.predict(statistic=end + k * error, **given) for end in (0.025, 0.975)])
            for k in (-3, 3)
        ]
    return brackets


@pytest.mark.slow
@pytest.mark.parametrize("path", ANSWERS, ids=label)
def test_what_a_release_stored_answers_as_it_did(path):
    things = [pickle.loads(path.with_suffix(".pickle").read_bytes())]
    things.append(pickle.loads(pickle.dumps(things[0])))
    things += [sj.load(file) for file in [path.with_suffix(".json")] if file.exists()]
    for thing in things:
        found, brackets = answers_of(thing), brackets_of_drawn_quantiles(thing, ANSWERS[path])
        for question, answer in ANSWERS[path].items():
            if question in brackets:
                low, high = brackets[question]
                assert np.all((low <= answer) & (answer <= high)), question
            else:
                np.testing.assert_allclose(found[question], answer, 1e-7, 1e-9, err_msg=question)


def test_a_round_trip_is_exact_and_a_newer_state_is_refused(wine_fit):
    for twin in (pickle.loads(pickle.dumps(wine_fit)), copy.deepcopy(wine_fit)):
        np.testing.assert_array_equal(twin.log_prob(), wine_fit.log_prob())
        np.testing.assert_array_equal(twin.cov_params(), wine_fit.cov_params())
    with pytest.raises(ValueError, match="upgrade snth_jax"):
        twin.__setstate__(wine_fit.__getstate__() | {"version": 99})


def test_a_state_of_version_3_opens_with_its_data():
    """It is a fit of the wine data's last column on the others, with flexible margins."""
    fit = pickle.loads((ROOT / "tests/data/state_v3.pickle").read_bytes())
    assert (fit.margins, fit.coefficients.shape) == ("flexible", (2, 1))
    assert fit.log_prob().sum() == pytest.approx(fit.loglik)
