"""Imputations of stored models against quadrature of their own densities."""

import pickle

import numpy as np
import pytest
from scipy import integrate

from tests.reference import ROOT

KNOWN = 1.9  # the first column; the second is imputed


def stored(name):
    return pickle.loads((ROOT / "tests/data" / f"{name}.pickle").read_bytes())


def conditional_density(fit, values):
    density = np.exp(fit.log_prob(np.c_[np.full_like(values, KNOWN), values]))
    return density / np.exp(fit.log_prob([[KNOWN, np.nan]]))


@pytest.mark.parametrize("level", [0.01, 0.5, 0.9])
def test_a_mixture_imputes_its_exact_quantile(level):
    fit = stored("pickles_0.2.0/mixture")
    quantile = fit.impute([[KNOWN, np.nan]], level)[0, 1]
    values = quantile - np.sinh(np.linspace(10, 0, 20_001))
    below = integrate.simpson(conditional_density(fit, values), x=values)
    assert below == pytest.approx(level, abs=1e-7)


@pytest.mark.slow
def test_a_posterior_predicts_the_exact_quantiles_of_its_draws():
    posterior = stored("pickles_0.3.0/tempered_posterior")
    found = posterior.cdf(np.array(posterior.predict_interval()))
    np.testing.assert_allclose(found, [[0.025] * 2, [0.975] * 2], atol=1e-8)
