"""The law of a fit in which only some columns have bounds, inside NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_feasible, init_to_uniform
from numpyro.infer.util import initialize_model, log_density
from scipy import stats

import snth_jax as sj
from tests.reference import ROOT


@pytest.fixture(scope="module", params=["bounds", pytest.param("mixture", marks=pytest.mark.slow)])
def fit(request):
    if request.param == "mixture":
        return sj.load(ROOT / "tests/data/pickles_0.2.0/bounded_mixture.json")
    return sj.fit(sj.datasets.wine(), bounds={0: (0, None), 2: (0, 30)}, penalty=True)


@pytest.mark.slow
def test_it_can_be_a_latent_site(fit):
    law = fit.distribution
    far = np.outer([-5.0, 0, 5], np.ones(law.event_shape))
    inside = biject_to(law.support)(far)
    assert np.isfinite(law.log_prob(inside)).all()
    np.testing.assert_allclose(biject_to(law.support).inv(inside), far, atol=1e-9)
    assert law.support(law.support.feasible_like(far)).all()
    assert not law.support(-inside[2])
    for start in init_to_uniform, init_to_feasible:
        found = initialize_model(
            jax.random.key(0), lambda: numpyro.sample("x", law), init_strategy=start
        )
        assert np.isfinite(found.param_info.z_grad["x"]).all()


def test_it_works_inside_scan(fit):
    rows = fit.sample(4)

    def model():
        scan(lambda _, y: (None, numpyro.sample("y", fit.distribution, obs=y)), None, rows)

    assert log_density(model, (), {}, {})[0] == pytest.approx(fit.log_prob(rows).sum())


def test_it_needs_no_promotion(fit):
    rows = fit.sample(4)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(fit.distribution.log_prob(rows), fit.log_prob(rows))


def test_a_masked_transform_has_finite_gradients():
    transform = sj.MarginTransform(lower=[0, -np.inf], upper=[1, np.inf])
    rows = jnp.array([[0.3, 2.0], [jnp.nan, jnp.nan]])

    def total(loc):
        law = dist.TransformedDistribution(sj.SNTH(loc), transform)
        return law.mask(jnp.array([True, False])).log_prob(rows).sum()

    np.testing.assert_allclose(jax.grad(total)(jnp.zeros(2)), [np.log(0.3 / 0.7), 2])


def test_bounds_may_be_built_under_jit_or_traced():
    def density(lower):
        transform = sj.MarginTransform(lower=lower)
        return dist.TransformedDistribution(dist.Normal(), transform).log_prob(2.0).sum()

    assert jax.jit(lambda: density(jnp.zeros(2)))() == pytest.approx(2 * stats.lognorm(1).logpdf(2))
    value, slope = jax.jit(jax.value_and_grad(density))(1.0)
    assert (value, slope) == pytest.approx((stats.norm.logpdf(0), 1))
