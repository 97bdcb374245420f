"""Holes and detection limits in a NumPyro likelihood."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import snth_jax as sj
from tests.reference import ROOT

NAN = np.nan
MATRIX = np.array([[1, 0.6], [0.6, 1]])
ROWS = np.array([[0.3, 0.2], [NAN, 0.2], [-2.0, 0.2], [-1.0, 1.5], [NAN, 7.0], [NAN, NAN]])
LIMITS = {"lower": [-1.0, None], "upper": [None, 1.5]}


@pytest.mark.slow
def test_the_normal_case_by_scipy():
    both, one = stats.multivariate_normal(cov=MATRIX), stats.norm
    expected = [
        both.logpdf(ROWS[0]),
        one.logpdf(0.2),
        one.logpdf(0.2) + one.logcdf(-1, 0.12, 0.8),
        np.log(one.cdf(-1) - both.cdf([-1, 1.5])),
        one.logsf(1.5),
        0,
    ]
    d = sj.Incomplete(sj.SNTH(correlation_matrix=MATRIX), **LIMITS)
    for each in d, pickle.loads(pickle.dumps(d)):
        np.testing.assert_allclose(each.log_prob(ROWS), expected, atol=1e-6)
    assert np.isnan(sj.SNTH(correlation_matrix=MATRIX, validate_args=False).log_prob(ROWS[1]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["piled", "flexible", "mixture", "bounded_mixture"])
def test_it_scores_rows_as_a_result_does(name, rng):
    fit = sj.load(ROOT / f"tests/data/pickles_0.2.0/{name}.json")
    y = np.where(rng.random((40, 2)) < 0.2, NAN, fit.sample(40))
    low, high = np.nanquantile(y, [0.45, 0.8], axis=0)
    cells = sj.Intervals(
        np.where(y <= low, -np.inf, np.minimum(y, high)),
        np.where(y >= high, np.inf, np.maximum(y, low)),
    )
    score = jax.jit(lambda d, *limits: sj.Incomplete(d, *limits[1:]).log_prob(limits[0]))
    np.testing.assert_allclose(
        score(fit.distribution, y, low, high), fit.log_prob(cells), atol=1e-4
    )


def model(y=None, x=0.0):
    loc = numpyro.sample("loc", dist.Normal().expand([2]).to_event(1))
    with numpyro.plate("rows", len(ROWS)):
        d = sj.SNTH(loc + x, 1.0, MATRIX, [1.0, -1.0], 0.1)
        numpyro.sample("y", sj.Incomplete(d, **LIMITS), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.long
def test_in_a_plate_with_traced_rows_and_covariates(float64):
    with jax.enable_x64(float64):
        x = jnp.linspace(0, 1, len(ROWS))[:, None]
        total = jax.jit(
            jax.value_and_grad(lambda loc, y: log_density(model, (y, x), {}, {"loc": loc})[0])
        )
        steps = 0.01 * jnp.eye(2)
        differences = [(total(step, ROWS)[0] - total(-step, ROWS)[0]) / 0.02 for step in steps]
        np.testing.assert_allclose(total(0 * steps[0], ROWS)[1], differences, 2e-3)


def test_predictive_draws_are_clipped():
    y = Predictive(model, num_samples=200)(jax.random.key(0))["y"]
    assert (y.shape, y[..., 0].min(), y[..., 1].max()) == ((200, 6, 2), -1, 1.5)
    assert y[..., 1].min() < -1 < 1.5 < y[..., 0].max()


@pytest.mark.slow
@pytest.mark.long
def test_batches_scan_and_transforms():
    tails = np.array([0.0, 0.3])
    batch = sj.Incomplete(sj.SNTH(0.0, 1.0, MATRIX, 1.0, tails[:, None, None]), **LIMITS)
    each = [sj.Incomplete(sj.SNTH(0.0, 1.0, MATRIX, 1.0, tail), **LIMITS) for tail in tails]
    np.testing.assert_allclose(batch.log_prob(ROWS), [d.log_prob(ROWS) for d in each], atol=1e-6)

    def stepwise():
        scan(lambda _, y: (None, numpyro.sample("y", each[1], obs=y)), None, ROWS)

    assert log_density(stepwise, (), {}, {})[0] == pytest.approx(each[1].log_prob(ROWS).sum())
    positive = dist.TransformedDistribution(each[1].base_dist, sj.MarginTransform(lower=0.0))
    found = sj.Incomplete(positive, np.exp([-1, NAN]), np.exp([NAN, 1.5])).log_prob(np.exp(ROWS))
    np.testing.assert_allclose(
        found, each[1].log_prob(ROWS) - np.array([0.5, 0.2, 0.2, 0, 0, 0]), atol=1e-6
    )


@pytest.mark.slow
def test_the_ready_model_takes_holes(wine):
    holed, fit = wine.copy(), sj.fit(wine)
    holed[::3, 0] = holed[1::5, 2] = NAN
    start = sj.init_to_fit(fit, holed).keywords["values"]
    site = log_density(sj.snth_model, (holed,), {}, start)[1]["y"]
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]), fit.log_prob(holed))


def test_refusals():
    d = sj.SNTH([0.0, 0.0])
    for other in dist.Normal(), d.marginal(0):
        with pytest.raises(TypeError, match="vector events"):
            sj.Incomplete(other)
    with pytest.raises(ValueError, match="below upper"):
        sj.Incomplete(d, 1.0, [2.0, 1.0])
    with pytest.raises(ValueError, match=r"lower must have shape \(..., 2\)"):
        sj.Incomplete(d, np.zeros(3))


HOLED = np.array([[0.0, NAN], [0.3, 0.2], [NAN, -1.0]])


def normal_by_scipy(rows, loc, scale=1.0):
    """The density of each row's values, in independent normal columns."""
    return np.nansum(stats.norm(loc, scale).logpdf(rows), axis=1)


@pytest.mark.slow
def test_a_hole_is_integrated_out_inside_numpyros_mixtures():
    locs, shares = np.array([[0.0, 0.0], [2.0, 1.0]]), dist.Categorical(np.array([0.3, 0.7]))
    expected = np.log([0.3, 0.7] @ np.exp([normal_by_scipy(HOLED, loc) for loc in locs]))
    for mixture in (
        dist.MixtureGeneral(shares, [sj.Incomplete(sj.SNTH(a)) for a in locs], validate_args=True),
        dist.MixtureSameFamily(shares, sj.Incomplete(sj.SNTH(locs)), validate_args=True),
    ):
        np.testing.assert_allclose(mixture.log_prob(HOLED), expected)
    beside_whole = dist.MixtureGeneral(shares, [sj.Incomplete(sj.SNTH(locs[0])), sj.SNTH(locs[1])])
    assert beside_whole.log_prob(HOLED[1]) == pytest.approx(expected[1])
    jax.tree.map(lambda a: a, mixture.support), pickle.loads(pickle.dumps(mixture.support))
    assert not dist.constraints.real_vector(HOLED[0])
    assert not mixture.support(np.array([np.inf, NAN]))
    assert dist.biject_to(mixture.support)(np.ones(2)).tolist() == [1, 1]


@pytest.mark.slow
def test_a_hole_has_no_jacobian_under_numpyros_transforms():
    holed = sj.Incomplete(sj.SNTH(np.zeros(2)))

    def law(scale):
        affine = dist.TransformedDistribution(holed, dist.transforms.AffineTransform(1.0, scale))
        return dist.TransformedDistribution(
            affine, sj.MarginTransform(lower=0.0), validate_args=True
        )

    def expected(scale):
        return normal_by_scipy(HOLED, 1, scale) - np.nansum(HOLED, axis=1)

    twin = pickle.loads(pickle.dumps(law(2.0)))
    found = jax.jit(lambda law: law.log_prob(np.exp(HOLED)))(twin)
    np.testing.assert_allclose(found, expected(2.0))
    slope = jax.grad(lambda scale: law(scale).log_prob(np.exp(HOLED)).sum())(2.0)
    assert slope == pytest.approx((expected(2.001) - expected(1.999)).sum() / 0.002, rel=1e-5)
    draws = np.log(law(2.0).sample(jax.random.key(0), (4000,)))
    assert stats.kstest(draws.ravel(), stats.norm(1, 2).cdf).pvalue > 0.001
    with pytest.raises(ValueError, match="transform first"):
        dist.TransformedDistribution(sj.Incomplete(holed.base_dist, 0.0), sj.TukeyHTransform(0.1))


@pytest.mark.slow
def test_a_law_for_each_row_has_a_gradient_beside_holes():
    y, scales = np.array([[np.nan, 1.0], [0.5, -2.0]]), np.array([[1.0, 2.0], [0.5, 1.5]])

    def loglik(scales):
        law = sj.SNTH(np.zeros(2), scales, np.eye(2), np.zeros(2), np.zeros(2))
        return sj.Incomplete(law).log_prob(y).sum()

    expected = np.nan_to_num((y**2 / scales**2 - 1) / scales)
    np.testing.assert_allclose(jax.grad(loglik)(scales), expected, atol=1e-12)
