"""What every family must do. A new family is tested here as soon as it is registered."""

import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import snth_jax as sj
from snth_jax.distributions.laws.base import Cells
from snth_jax.fitting.families.registry import FAMILIES
from snth_jax.fitting.model import model_of


@pytest.fixture(scope="module", params=FAMILIES)
def fit(request):
    return sj.fit(sj.datasets.wine(), family=request.param, penalty=True)


def test_its_parameters_fill_the_table(fit):
    family, table = model_of(fit).table.family, model_of(fit).table
    fields = table.unflatten(fit.estimates, 1)
    assert {name: field.shape for name, field in fields.items()} == table.shapes
    assert next(iter(family.parameters)) == "loc"
    assert table.ranges.apply("contains", fit.estimates).all()
    assert jax.tree.all(
        jax.tree.map(np.array_equal, family.params(model_of(fit).law.fields), fit.params)
    )
    assert np.all(family.scales(fields) > 0)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_the_engine_and_numpyro_agree_on_the_density(fit, wine):
    np.testing.assert_allclose(fit.log_prob(), fit.distribution.log_prob(wine), rtol=1e-9)
    assert fit.log_prob().sum() == pytest.approx(fit.loglik)


def test_a_change_of_units_changes_the_density_by_its_jacobian(fit, wine):
    family, spread = model_of(fit).table.family, np.array([2.0, 0.1, 30.0])
    law = family.law(family.params(family.rescaled(model_of(fit).law.fields, spread)))
    np.testing.assert_allclose(
        law.log_prob(Cells(wine * spread)), fit.log_prob() - np.log(6), rtol=1e-9
    )


@pytest.mark.slow
def test_margins_match_the_density_and_the_draws(fit):
    law, draws = model_of(fit).law.at(), fit.sample(1000)
    below, above = law.log_tails(draws)
    np.testing.assert_allclose(np.exp(below) + np.exp(above), 1)
    assert min(stats.kstest(np.exp(column), "uniform").pvalue for column in below.T) > 1e-3
    back = law.quantile(np.minimum(below, above), np.where(below < above, 1.0, -1.0))
    np.testing.assert_allclose(back, draws, atol=1e-6)
    x = fit.params.loc[1] + 10 * np.sinh(np.linspace(-14, 14, 20_001))
    density = np.exp(fit.distribution.marginal(1).log_prob(x))
    cdf = integrate.cumulative_simpson(density, x=x, initial=0)
    np.testing.assert_allclose(np.interp(draws[:, 1], x, cdf), np.exp(below[:, 1]), atol=1e-5)
    assert fit.predict()[1] == pytest.approx(integrate.simpson(x * density, x=x), abs=1e-3)


def test_distances_follow_their_law(fit):
    assert stats.kstest(10 ** -fit.outlier_score(fit.sample(2000)), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_conditional_medians_split_the_density(fit):
    x = 60 + 10 * np.sinh(np.linspace(-9, 9, 8001))
    density = np.exp(fit.log_prob(np.c_[np.full_like(x, 100), x, np.full_like(x, 9)]))
    cdf = integrate.cumulative_simpson(density, x=x, initial=0)
    median = np.interp(cdf[-1] / 2, cdf, x)
    assert fit.impute([[100, np.nan, 9]])[0, 1] == pytest.approx(median, abs=1e-3)


@pytest.mark.slow
def test_the_engine_counts_a_flexible_margins_slope(fit, wine):
    flexible = sj.fit(
        wine[:, 1], family=fit.family, margins="flexible", bounds="auto", penalty=True
    )
    assert flexible.loglik == pytest.approx(
        float(flexible.distribution.log_prob(wine[:, [1]]).sum())
    )
