"""Flexible margins, and their map as a NumPyro transform."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import snth_jax as sj
from snth_jax.kernels import margins

SHAPE = {"asymmetry": 0.4, "lightness": 1.3, "width": 0.8, "center": 0.2, "spread": 0.7}


@pytest.mark.parametrize(
    "bounds",
    [
        {},
        {"lower": 1.0, "bend": 0.6},
        {"upper": 3.0, "bend": 0.2},
        {"lower": 0, "upper": 2, "bend": 0.9},
    ],
)
def test_the_map_is_increasing_and_has_its_stated_slope(bounds):
    transform, x = sj.MarginTransform(**SHAPE, **bounds), np.linspace(-2, 2, 41)
    y, slope = jax.jit(lambda t: jax.jvp(t, (x,), (np.ones(41),)))(transform)
    assert np.all(np.diff(y) > 0)
    assert transform.codomain(y).all()
    np.testing.assert_allclose(transform.inv(y), x, atol=1e-6)
    np.testing.assert_allclose(np.exp(transform.log_abs_det_jacobian(x, y)), slope, rtol=1e-6)
    np.testing.assert_allclose(
        (transform(x + 1e-5) - transform(x - 1e-5)) / 2e-5, slope, rtol=1e-4, atol=1e-9
    )


def test_any_bend_is_undone_from_the_middle_to_the_farthest_values(rng):
    count = 20_000
    bend = rng.choice([0, 1e-7, 0.01, 0.5, 0.99, 1 - 1e-6], count)
    shape = margins.Shape(bend, rng.normal(size=count), *np.exp(rng.uniform(-0.5, 1, (2, count))))
    leaning = rng.choice([0, 1e-3, 0.5, 1], count)
    flexible = margins.Flexible(shape, 0.0, np.exp(rng.uniform(-3, 1, count)), leaning)
    x = rng.normal(size=count) * 10 ** rng.uniform(-6, 30, count)
    for undo in margins.unreshape, jax.jit(margins.unreshape):
        back = margins.reshape(flexible, np.asarray(undo(flexible, x)))[0]
        np.testing.assert_allclose(back, x, rtol=1e-9, atol=1e-13)


def test_the_map_gives_known_laws():
    y = np.array([0.3, 2.0])
    log_normal = dist.TransformedDistribution(dist.Normal(), sj.MarginTransform(lower=0.0))
    np.testing.assert_allclose(log_normal.log_prob(y), stats.lognorm.logpdf(y, 1))
    # As the lightness goes to 0, the map becomes Johnson's.
    johnson = dist.TransformedDistribution(dist.Normal(), sj.MarginTransform(lightness=1e-4))
    np.testing.assert_allclose(johnson.log_prob(y), stats.johnsonsu.logpdf(y, 0, 1), rtol=1e-6)
    with pytest.raises(ValueError, match="bend"):
        sj.MarginTransform(bend=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["snth", *(pytest.param(f, marks=pytest.mark.slow) for f in ("normal", "skew-t"))]
)
def test_it_contains_the_plain_model_and_is_a_density(wine, family):
    y, options = wine[:, 1], {"family": family, "bounds": "auto", "penalty": True}
    plain, fit = (sj.fit(y, margins=kind, **options) for kind in ("plain", "flexible"))
    assert (fit.status, fit.n_params) == ("converged", plain.n_params + 4)
    assert plain.loglik <= fit.loglik == pytest.approx(fit.log_prob().sum())
    assert "margin_asymmetry[y0]" in fit.summary()
    grid = np.geomspace(1e-6, 1e9, 20_001)
    cdf = integrate.cumulative_simpson(np.exp(fit.log_prob(grid)), x=grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-3)
    assert np.interp(fit.predict(statistic=0.9)[0], grid, cdf) == pytest.approx(0.9, abs=1e-3)
    assert stats.kstest(np.interp(fit.sample(2000)[:, 0], grid, cdf), "uniform").pvalue > 1e-3
    np.testing.assert_allclose(fit.distribution.log_prob(y[:, None]), fit.log_prob())
    identity = {"margin_bend": 0, "margin_asymmetry": 0, "margin_lightness": 1, "margin_width": 1}
    held = sj.fit(y, margins="flexible", fixed=identity, **options)
    assert (held.loglik, held.n_params) == (pytest.approx(plain.loglik, abs=1e-5), plain.n_params)


@pytest.mark.slow
@pytest.mark.long
def test_margins_with_covariates_holes_weights_and_a_pile(rng):
    x, z = rng.normal(size=1500), rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 1500)
    y = np.array(sj.MarginTransform(asymmetry=0.5, lightness=1.4)(z + np.c_[x, 0 * x]))
    y[:, 0], y[::10, 1] = np.maximum(y[:, 0], -1), np.nan
    options = {"covariates": x, "weights": rng.integers(1, 3, 1500), "bounds": {0: (-1, None)}}
    fit = sj.fit(y, family="normal", margins="flexible", **options)
    assert fit.status == "converged"
    assert abs(fit.params.correlation_matrix[0, 1] - 0.5) < 4 * fit.stderr.correlation_matrix[0, 1]
    assert fit.coefficients[0, 0] / fit.params.scale[0] == pytest.approx(1, abs=0.1)
    assert np.nanmean(y < fit.predict(statistic=0.9), axis=0) == pytest.approx(
        [0.85, 0.81], abs=0.06
    )
    assert np.isfinite(fit.impute()).all()
    ((low, high),) = fit.conf_int(method="profile", parameters="margin_asymmetry[y1]")
    assert low < fit.estimates[fit.parameter_names.index("margin_asymmetry[y1]")] < high
    assert fit.bootstrap(2).shape == (2, len(fit.estimates))
    assert len(fit.plot().axes) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::snth_jax.FitWarning")
def test_the_estimator_makes_awkward_columns_normal(rng):
    z = rng.standard_normal(5000)
    lopsided = (
        np.where(z < 0, 0.4 * z, z * np.exp(0.1 * z * z)),
        stats.gumbel_l.rvs(size=5000, random_state=rng),
    )
    y = np.c_[rng.random(5000), rng.lognormal(size=5000), *lopsided]
    scores = sj.SNTHEstimator(margins="flexible", bounds="auto").fit_transform(y)
    assert np.abs([stats.skew(scores), stats.kurtosis(scores)]).max() < 0.15


def test_what_cannot_be_is_refused(wine):
    with pytest.raises(ValueError, match="margins must be"):
        sj.fit(wine, margins="sas")
    with pytest.raises(ValueError, match="flexible margins"):
        sj.fit(wine, margins="flexible", method="two-stage")
    with pytest.raises(ValueError, match="no logarithm"):
        sj.fit(wine, margins="flexible", fixed={"margin_bend": 0.5})
