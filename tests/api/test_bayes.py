import jax
import numpy as np
import numpyro
import pytest
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

import snth_jax as sj
from benchmarks.designs import PAPER

SITES = ("loc", "scale", "skew", "tail")


@pytest.fixture(autouse=True)
def _numpyro_default_precision():
    with jax.enable_x64(False):
        yield


def sampler(chains, draws, **options):
    settings = {"chain_method": "vectorized", "progress_bar": False, "jit_model_args": True}
    kernel = NUTS(sj.snth_model, **options)
    return MCMC(kernel, num_warmup=500, num_samples=draws, num_chains=chains, **settings)


@pytest.mark.slow
@pytest.mark.long
def test_nuts_recovers_the_truth_in_float32_without_divergences(rng):
    mcmc, errors = sampler(1, 1000), []
    for index in range(8):  # so many that a bias shows, and one unusual sample does not
        y = PAPER.draw(rng, 1000)
        mcmc.run(jax.random.key(index), y)
        assert not mcmc.get_extra_fields()["diverging"].any()
        sites = mcmc.get_samples()
        upper = sites["correlation_matrix"][:, [0, 0, 1], [1, 2, 2]]
        draws = np.hstack([*(sites[site] for site in SITES), upper])
        assert draws.dtype == np.float32
        assert np.all(np.abs(draws.mean(0) - sj.fit(y).estimates) < draws.std(0))
        errors.append((draws.mean(0) - PAPER.vector) / draws.std(0))
    assert np.abs(np.sum(errors, axis=0) / np.sqrt(len(errors))).max() < 3.5


@pytest.mark.slow
@pytest.mark.long
def test_four_chains_agree_on_wine(wine, wine_fit):
    mcmc = sampler(4, 1500, init_strategy=sj.init_to_fit(wine_fit, wine))
    mcmc.run(jax.random.key(0), wine)
    draws = mcmc.get_samples(group_by_chain=True)
    assert max(split_gelman_rubin(draws[site]).max() for site in SITES) < 1.01
    assert split_gelman_rubin(draws["correlation_matrix"][..., [0, 0, 1], [1, 2, 2]]).max() < 1.01


@pytest.mark.slow
def test_chains_start_at_the_fit(wine, wine_fit):
    guide = autoguide.AutoDelta(sj.snth_model, init_loc_fn=sj.init_to_fit(wine_fit, wine))
    start = numpyro.handlers.seed(guide, 0)(wine)
    sites = numpyro.handlers.trace(numpyro.handlers.substitute(sj.snth_model, start)).get_trace(
        wine
    )
    assert sites["y"]["fn"].log_prob(wine).sum() == pytest.approx(wine_fit.loglik, abs=1e-2)


@pytest.mark.slow
def test_svi_and_posterior_prediction_follow_the_units(wine):
    y, guide = 1e4 * wine, autoguide.AutoNormal(sj.snth_model)
    svi = SVI(sj.snth_model, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
    found = svi.run(jax.random.key(0), 1000, y, progress_bar=False)
    predictive = Predictive(sj.snth_model, guide=guide, params=found.params, num_samples=100)
    draws = predictive(jax.random.key(1), y, observed=False)["y"]
    np.testing.assert_allclose(np.median(draws, (0, 1)), np.median(y, 0), rtol=0.08)


def test_the_ready_model_refuses_a_column_with_one_value():
    with pytest.raises(sj.DataError, match="two values in each column"):
        sj.snth_model(np.array([[1.0, np.nan], [2.0, 3.0]]))
