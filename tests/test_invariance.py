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
from tests.kinds import KINDS, has_intervals, table_of

pytestmark = pytest.mark.slow
NAMES, DOSES = ["y0", "y1"], np.array([-1.0, 0.0, 1.5])
DRAWS = 200  # two posteriors' widest centiles then differ by about 0.04, a quarter of the limit
WITH_COVARIATES = dict.fromkeys(k if "covariates" in k else f"{k} covariates" for k in KINDS)
CASES = [
    pytest.param(
        (kind, which),
        marks=[pytest.mark.long] * (which == "posterior" and has_intervals(kind.split())),
        id=f"{kind}, {which}",
    )
    for kind in WITH_COVARIATES
    for which in ("fit", "posterior")
]


def as_frames(y, columns=NAMES):
    if isinstance(y, sj.Intervals):
        return sj.Intervals(as_frames(y.lower, columns), as_frames(y.upper, columns))
    return pd.DataFrame(y, columns=NAMES)[columns]


class Case:
    """A kind of model on its table, and its answers about typical rows at ``DOSES``."""

    def __init__(self, kind, which):
        self.y, x, self.weights, self.fitter = table_of(kind.split())
        self.dose, self.which = x[:, 0], which
        self.model = self.fitted(as_frames(self.y), {"dose": self.dose})
        self.rows = pd.DataFrame(self.model.predict({"dose": DOSES}, "median"), columns=NAMES)
        self.expected = self.answers(self.model)

    def fitted(self, table, covariates):
        fit = self.fitter(table, covariates=covariates, weights=self.weights)
        with warnings.catch_warnings(action="ignore", category=sj.FitWarning):  # of so few draws
            return fit if self.which == "fit" else fit.posterior(DRAWS)

    def answers(self, model, doses=DOSES, columns=NAMES, order=(0, 1)):
        """By question. They are asked with these ``columns``, and put into this ``order``."""
        at, holdings = {"dose": doses}, pd.Series({"y0": -1, "y1": -2})[columns]
        found = {
            "log_prob": model.log_prob(self.rows[columns], covariates=at),
            "interval": np.array(model.predict_interval(at, 0.2))[..., order],
            "imputed": model.impute(self.rows.assign(y1=np.nan)[columns], covariates=at)[:, order],
            "risk": model.value_at_risk(holdings, 0.9, covariates=at) / 3,
        }
        # A posterior's mean takes minutes.
        return found | ({"mean": model.predict(at)[:, order]} if self.which == "fit" else {})

    def assert_close(self, found):
        tolerance = 0.02 if self.which == "fit" else 0.15
        for question, answer in self.expected.items():
            np.testing.assert_allclose(found[question], answer, atol=tolerance, err_msg=question)


def through_a_file(y, x, path):
    """The table with its columns swapped, as ``read`` gives it back; and its covariate."""
    cells = y
    if isinstance(y, sj.Intervals):
        cells = np.char.add(np.where(np.isinf(y.lower), "<", ""), y.upper.astype(str))
    as_frames(cells, NAMES[::-1]).assign(dose=x).to_csv(path, index=False)
    with warnings.catch_warnings(action="ignore"):  # its note of the censored cells
        return sj.read(path, columns=NAMES[::-1]), sj.read(path, columns=["dose"])


def check_origin_and_units(case):
    moved = case.fitted(case.y, {"dose": 2000 - 12 * case.dose})
    case.assert_close(case.answers(moved, 2000 - 12 * DOSES))


def check_order_and_file(case, path):
    np.testing.assert_equal(case.answers(case.model, columns=NAMES[::-1]), case.expected)
    table, covariates = through_a_file(case.y, case.dose, path)
    np.testing.assert_array_equal(
        case.model.impute(table, "draw", covariates=covariates),
        case.model.impute(case.y, "draw", covariates=case.dose),
    )
    case.assert_close(case.answers(case.fitted(table, covariates), order=(1, 0)))


@pytest.mark.parametrize("choice", CASES)
def test_answers_depend_on_no_origin_unit_order_or_file(choice, tmp_path):
    case = Case(*choice)
    check_origin_and_units(case)
    check_order_and_file(case, tmp_path / "table.csv")
