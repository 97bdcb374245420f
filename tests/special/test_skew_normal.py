"""The skew-normal's cdf and quantiles against mpmath, at extreme slants and in far tails too."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from snth_jax.special.skew_normal import log_cdf, quantile


def cases(rng, count):
    slants = rng.choice([-1, 1], count) * 10 ** rng.uniform(-3, 4, count)
    x = rng.normal(size=count) * 10 ** rng.uniform(-3, 1.3, count)
    return np.where(rng.random(count) < 0.5, x, x / np.hypot(1, slants)), slants


@mpmath.workdps(30)
def exact_log_cdf(x, slant):
    """The integral of the density itself, cut into pieces at every scale that it has."""
    x, slant = mpmath.mpf(x), mpmath.mpf(slant)

    def density(t):
        return 2 * mpmath.npdf(t) * mpmath.ncdf(slant * t)

    top = min(x, 0)
    unit = 1 / ((1 + abs(top)) * (1 + slant**2))
    reaches = [0, *(unit * 4**k for k in range(20) if unit * 4**k < 50)]
    below = mpmath.quad(lambda t: density(top - t) / density(top), reaches) * density(top)
    above = mpmath.quad(density, [t for t in reaches if t < x] + [x]) if x > 0 else 0
    return float(mpmath.log(below + above))


def test_the_cdf_is_that_of_mpmath(rng):
    x, slants = cases(rng, 40)
    expected = [exact_log_cdf(*case) for case in zip(x, slants, strict=True)]
    np.testing.assert_allclose(jax.vmap(log_cdf)(x, slants), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_the_quantile_undoes_the_cdf(rng, dtype, error):
    slants = np.r_[0, cases(rng, 1999)[1]].astype(dtype)
    log_masses = (-np.log(2) - 10 ** rng.uniform(-4, 4, 2000)).astype(dtype)
    x = jax.jit(jax.vmap(quantile))(log_masses, slants)
    assert x.dtype == dtype
    back = jax.vmap(log_cdf)(np.asarray(x, float), np.asarray(slants, float))
    np.testing.assert_allclose(back, log_masses, rtol=error)


@pytest.mark.parametrize("at", [(0.0, 0.0), (0.0, 2.0), (-1.5, 1.0), (0.3, -4.0), (-3.0, -0.5)])
def test_the_derivatives_are_those_of_scipy(at):
    def differences(function, at):
        steps = 1e-5 * np.eye(2)
        return [(function(*(at + step)) - function(*(at - step))) / 2e-5 for step in steps]

    gradient = jax.grad(log_cdf, (0, 1))
    np.testing.assert_allclose(gradient(*at), differences(stats.skewnorm.logcdf, at), atol=1e-6)
    by_differences = differences(lambda *point: jnp.array(gradient(*point)), at)
    np.testing.assert_allclose(jax.hessian(log_cdf, (0, 1))(*at), by_differences, atol=1e-6)
    level = np.array([-2.0, at[1]])
    expected = differences(lambda log_mass, a: stats.skewnorm.ppf(np.exp(log_mass), a), level)
    np.testing.assert_allclose(jax.grad(quantile, (0, 1))(*level), expected, atol=1e-5)
