"""Data sets that may not be copied here. SNTH_TEST_DATA names the folder that holds them."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import snth_jax as sj
from tests.reference import ROOT

pytestmark = pytest.mark.slow
# What R's sn 2.1.0 returns by default, and its log-likelihood when it is run again from there.
R_FITS = json.loads((ROOT / "tests/data/sn_skew_t.json").read_text())


def table(name):
    folders = (
        ROOT / "notebooks/data",
        ROOT / "snth_jax/data/examples",
        os.environ.get("SNTH_TEST_DATA", "."),
    )
    for path in (Path(folder, f"{name}.csv") for folder in folders):
        if path.exists():
            return pd.read_csv(path)
    return pytest.skip(f"{name}.csv is not here")


@pytest.mark.parametrize("name", R_FITS)
def test_the_skew_t_reproduces_r_and_fits_at_least_as_well(name):
    y, theirs = table(name), R_FITS[name]
    omega = np.reshape(theirs["scale_matrix"], (y.shape[1], -1))
    law = sj.SkewT(theirs["loc"], omega, theirs["slant"], theirs["df"])
    assert law.log_prob(y.to_numpy()).sum() == pytest.approx(theirs["loglik"], abs=1e-3)
    # On wind R stops at a lesser local maximum; started at ours, it confirms this figure.
    best = -2638.7645 if name == "wind" else theirs["continued"]
    assert sj.fit(y, family="skew-t").loglik == pytest.approx(best, abs=1e-3)


def test_the_skew_t_wins_on_stock_returns():
    assert "Best by AIC: skew-t" in str(sj.compare(table("eustock")))


def test_air_quality_with_its_holes():
    y = table("air")
    with pytest.warns(sj.FitWarning, match="no finite MLE"):
        fit = sj.fit(y)
    strength = np.sum(np.linalg.solve(fit.params.correlation_cholesky, fit.params.skew) ** 2)
    assert (fit.status, fit.nobs, fit.n_missing) == ("converged", 153, 44)
    assert fit.loglik - 0.875912613 * np.log1p(0.8562498 * strength) >= -2291.61


def test_fire_losses_collapse_on_their_zeros():
    with pytest.raises(sj.DataError, match=r"(?i)'profits' has 72%"):
        sj.fit(table("danish"))


@pytest.mark.filterwarnings("ignore::snth_jax.FitWarning")
def test_the_flexible_skew_t_wins_on_held_out_returns():
    train, test = np.split(np.random.default_rng(0).permutation(table("eustock")), [1301])
    models = ("snth", "plain"), ("skew-t", "plain"), ("skew-t", "flexible")
    scores = [sj.fit(train, family=f, margins=m).log_prob(test).sum() for f, m in models]
    assert scores[2] > max(scores[:2])


@pytest.mark.long
def test_a_plain_snth_misses_the_joint_crashes_of_stock_returns():
    fit = sj.fit(table("eustock"))
    assert "the model misfits" in fit.summary()
    check = fit.goodness_of_fit()
    assert (check.pvalue < 0.01, 'family="skew-t"' in check.summary()) == (True, True)
