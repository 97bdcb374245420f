"""The standard skew-normal and skew-t, and their conditionals, against mpmath and SciPy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from snth_jax.special.skewed import Skewed, log_cdf, log_density, quantile, student_isf

KINDS = ["skew-normal", "conditional skew-normal", "skew-t", "conditional skew-t"]


def random_shapes(rng, kind, count):
    """Slants from 0.001 to 10,000, extensions as far as ±30, and ν from 0.5 to 10,000."""
    slants = rng.choice([-1, 1], count) * 10 ** rng.uniform(-3, 4, count)
    extensions = rng.normal(size=count) * 10 ** rng.uniform(-2, 1.1, count)
    inverse_df = 2 * 10 ** -(4.3 * rng.random(count) ** 2)
    return Skewed(
        slants,
        extensions if "conditional" in kind else None,
        inverse_df if "skew-t" in kind else None,
    )


def exact_cdf(x, inverse_df):
    if inverse_df is None:
        return mpmath.ncdf(x)
    df = 1 / inverse_df
    tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
    return tail if x < 0 else 1 - tail


@mpmath.workdps(30)
def exact_log_cdf(x, shape):
    """By Plackett's identity, from a correlation of −1, where the quadrant is an interval.

    The derivative in the angle of the correlation is positive, so nothing cancels.
    """
    x, slant, extension = (mpmath.mpf(a) for a in (x, shape.slant, shape.extension or 0))
    r = None if shape.inverse_df is None else mpmath.mpf(shape.inverse_df)

    def log_rate(angle):  # the correlation of X and −W is −cos(angle)
        square = x * x + ((extension + x * mpmath.cos(angle)) / mpmath.sin(angle)) ** 2
        return -square / 2 if r is None else -mpmath.log1p(r * square) / (2 * r)

    end = mpmath.atan2(1, slant)
    cosine = -min(x, extension, key=abs) / max(x, extension, key=abs)
    peak = min(mpmath.acos(cosine), end)
    cuts = {0, peak, end}
    for power in range(1, 13):
        cuts |= {end / 5**power, end * (1 - 5.0**-power), peak * (1 - 5.0**-power)}
        cuts.add(min(peak * (1 + 5.0**-power), end))
    top = max(log_rate(cut) for cut in cuts if cut > 0)
    integral = mpmath.quad(
        lambda angle: mpmath.exp(log_rate(angle) - top),
        sorted(cuts),
        method="gauss-legendre",
        maxdegree=4,
    )
    interval = max(exact_cdf(min(x, extension), r) - exact_cdf(-max(x, extension), r), 0)
    quadrant = interval + integral * mpmath.exp(top) / (2 * mpmath.pi)
    return float(mpmath.log(quadrant / exact_cdf(extension, r)))


def random_points(rng, shapes, count):
    """From the far left tail to the far right one."""
    log_masses = -np.log(2) - 10 ** rng.uniform(-2, 2, count)
    signs = rng.choice([-1, 1], count, p=[0.2, 0.8])
    return signs * jax.vmap(quantile)(log_masses, shapes._replace(slant=signs * shapes.slant))


@pytest.mark.parametrize("kind", KINDS)
def test_the_cdf_is_that_of_mpmath(rng, kind):
    shapes = random_shapes(rng, kind, 25)
    x = np.clip(random_points(rng, shapes, 25), -1e70, 1e70)
    each = [jax.tree.map(lambda a, i=i: float(a[i]), (x, shapes)) for i in range(25)]
    expected = [exact_log_cdf(*case) for case in each]
    np.testing.assert_allclose(jax.vmap(log_cdf)(x, shapes), expected, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_the_quantile_undoes_the_cdf(rng, kind, dtype, error):
    shapes = random_shapes(rng, kind, 2000)
    log_masses = -np.log(2) - 10 ** rng.uniform(-4, 1 if "skew-t" in kind else 3, 2000)
    if dtype == np.float32:  # its spacing cannot resolve the edge of a larger slant
        shapes = shapes._replace(slant=shapes.slant.clip(-30, 30))
    asked = jax.tree.map(lambda a: a.astype(dtype), (log_masses, shapes))
    x = jax.jit(jax.vmap(quantile))(*asked)
    assert x.dtype == dtype
    back = jax.vmap(log_cdf)(np.asarray(x, float), shapes)
    np.testing.assert_allclose(back, log_masses, rtol=error)


@pytest.mark.parametrize("df", [0.3, 1.0, 4.5, 1e6])
def test_without_a_slant_it_is_students_t(df):
    x = np.array([-1e6, -30, -1, -1e-3, 0, 0.05, 2])[df > 1e3 :]
    shape = Skewed(jnp.zeros(()), None, jnp.asarray(1 / df))
    found = jax.vmap(log_cdf, (0, None))(x, shape)
    np.testing.assert_allclose(found, stats.t.logcdf(x, df), rtol=1e-8)
    found = jax.vmap(log_density, (0, None))(x, shape)
    np.testing.assert_allclose(found, stats.t.logpdf(x, df), rtol=1e-9)


def test_students_quantiles_are_those_of_scipy(rng):
    df, tails = 10 ** rng.exponential(0.5, 500), 0.5 * 10 ** -rng.exponential(4, 500)
    found = jax.vmap(student_isf)(np.log(tails), 1 / df)
    np.testing.assert_allclose(stats.t.sf(found, df), tails, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("function", [log_cdf, quantile])
def test_first_and_second_derivatives_are_those_of_differences(kind, function):
    @jax.jit
    def value(at):
        shape = Skewed(
            at[1], at[2] if "conditional" in kind else None, at[3] if "skew-t" in kind else None
        )
        return function(at[0] - 3 * (function is quantile), shape)

    def differences(function, at):
        return [(function(at + step) - function(at - step)) / 2e-5 for step in 1e-5 * np.eye(4)]

    gradient, hessian = jax.jit(jax.grad(value)), jax.jit(jax.hessian(value))
    points = (
        [0, 0, 0, 0.2],
        [0, 2, 0.5, 0.01],
        [-1.5, 1, 0, 1],
        [0.3, -4, -1, 0.3],
        [-3, -0.5, 2, 0.1],
    )
    for at in np.array(points):
        np.testing.assert_allclose(gradient(at), differences(value, at), rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(hessian(at), differences(gradient, at), rtol=1e-5, atol=1e-5)
