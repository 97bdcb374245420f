"""What must not change an answer, for each kind of model and for its posterior.

A covariate's origin and units must not; nor the order of a frame's columns, nor a trip through a
CSV file. Every kind gets a covariate here. Two fits agree as closely as their searches rest, and
two posteriors as closely as their draws allow. One model that is asked in two ways agrees exactly.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import snth_jax as sj
from tests.kinds import KINDS, table_of

pytestmark = pytest.mark.slow
NAMES, DOSES = ["y0", "y1"], np.array([-1.0, 0.0, 1.5])
WITH_COVARIATES = list(dict.fromkeys(k.replace(" covariates", "") + " covariates" for k in KINDS))
# The programs of these kinds are compiled for other tests anyway.
CASES = [
    pytest.param(kind, which, marks=[pytest.mark.long] * (which != "fit" or kind not in KINDS))
    for kind in dict.fromkeys([*(k for k in KINDS if "covariates" in k), *WITH_COVARIATES])
    for which in ("fit", "posterior")
]


def as_frames(y, columns=NAMES):
    if isinstance(y, sj.Intervals):
        return sj.Intervals(as_frames(y.lower, columns), as_frames(y.upper, columns))
    return pd.DataFrame(y, columns=NAMES)[columns]


def fitted(fitter, which, *arguments, **options):
    """A model that answers, and the names of its columns."""
    fit = fitter(*arguments, **options)
    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):  # of so few draws
        return fit if which == "fit" else fit.posterior(draws=128), list(fit.names)


def answers(model, names, rows, doses, columns=NAMES):
    """By question, with the columns in the order of ``NAMES``. Each is on the scale of the data."""
    at, order = {"dose": doses}, [names.index(name) for name in NAMES]
    rows = pd.DataFrame(rows, columns=NAMES)
    holed = rows.assign(y1=np.nan)[columns]
    return {
        "log_prob": model.log_prob(rows[columns], covariates=at),
        "mean": model.predict(at)[:, order],
        "interval": np.array(model.predict_interval(at, 0.2))[..., order],
        "imputed": model.impute(holed, covariates=at)[:, order],
        "risk": model.value_at_risk(pd.Series({"y0": -1, "y1": -2})[columns], 0.9, covariates=at),
    }


def assert_close(found, expected, which):
    for question, answer in expected.items():
        tolerance = 0.02 if which == "fit" else 0.15
        np.testing.assert_allclose(found[question], answer, atol=tolerance, err_msg=question)


def typical_rows(model):
    return model.predict({"dose": DOSES}, "median")


@pytest.mark.parametrize(("kind", "which"), CASES)
def test_answers_do_not_depend_on_a_covariates_origin_or_units(kind, which):
    y, x, weights, fitter = table_of(kind.split())
    model, names = fitted(fitter, which, y, covariates={"dose": x[:, 0]}, weights=weights)
    moved = fitted(fitter, which, y, covariates={"dose": 2000 - 12 * x[:, 0]}, weights=weights)[0]
    rows = typical_rows(model)
    found = answers(moved, names, rows, 2000 - 12 * DOSES)
    assert_close(found, answers(model, names, rows, DOSES), which)


def through_a_file(y, x, path):
    """The table with its columns swapped, as ``read`` gives it back; and its covariate."""
    cells = y
    if isinstance(y, sj.Intervals):
        cells = np.char.add(np.where(np.isinf(y.lower), "<", ""), y.upper.astype(str))
    as_frames(cells, NAMES[::-1]).assign(dose=x[:, 0]).to_csv(path, index=False)
    with warnings.catch_warnings(action="ignore"):  # its note of the censored cells
        return sj.read(path, columns=NAMES[::-1]), sj.read(path, columns=["dose"])


@pytest.mark.parametrize(("kind", "which"), CASES)
def test_answers_do_not_depend_on_the_columns_order_or_on_a_file(kind, which, tmp_path):
    y, x, weights, fitter = table_of(kind.split())
    dose = {"dose": x[:, 0]}
    model, names = fitted(fitter, which, as_frames(y), covariates=dose, weights=weights)
    rows = typical_rows(model)
    expected = answers(model, names, rows, DOSES)
    np.testing.assert_equal(answers(model, names, rows, DOSES, NAMES[::-1]), expected)

    table, covariates = through_a_file(y, x, tmp_path / "table.csv")
    np.testing.assert_array_equal(
        model.impute(table, "draw", covariates=covariates),
        model.impute(y, "draw", covariates=dose),
    )
    swapped = fitted(fitter, which, table, covariates=covariates, weights=weights)
    assert_close(answers(*swapped, rows, DOSES), expected, which)
