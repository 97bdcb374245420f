import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from snth_jax.special import elementary, normal, student
from snth_jax.special.student_polynomial import quick_log_t_cdf


def test_logarithm_from_bits(rng):
    x = np.r_[np.exp(rng.uniform(-700, 700, 2000)), rng.uniform(0.5, 2, 2000)]
    np.testing.assert_allclose(jax.jit(elementary.finite_log)(x), np.log(x), rtol=7e-16)


def test_log_ndtr_equals_scipy():
    x = np.r_[-np.geomspace(1e-3, 1e8, 300), np.linspace(-30, 30, 601)]
    np.testing.assert_allclose(normal.log_ndtr(jnp.asarray(x)), special.log_ndtr(x), rtol=3e-13)


@pytest.mark.parametrize("x", [-1e5, -37.6, -5.0, 0.0, 3.0])
def test_log_ndtr_has_the_right_derivatives_far_out(x):
    with mp.workdps(80):
        exact = [float(mp.diff(lambda t: mp.log(mp.ncdf(t)), x, order)) for order in (1, 2)]
    first = jax.grad(normal.log_ndtr)
    np.testing.assert_allclose([first(x), jax.grad(first)(x)], exact, rtol=1e-11)


@pytest.mark.parametrize("mean", [-200.0, -10.0, -2.0, 0.0, 4.0])
def test_truncated_normal_quantiles(mean):
    survival = np.array([1e-12, 0.01, 0.5, 0.99])
    x = np.asarray(normal.truncated_isf(jnp.asarray(survival), jnp.full(4, mean)))
    reached = special.log_ndtr(mean - x) - special.log_ndtr(mean)
    np.testing.assert_allclose(reached, np.log(survival), rtol=1e-8)


@pytest.mark.parametrize("df", [1.0, 1.3, 4.0, 24.0, 26.0, 1e4])
def test_student_cdf_and_its_derivative_in_df(df):
    x = np.array([-30.0, -3, -0.2, 0, 1, 6])
    value, rate = jax.jvp(lambda r: student.log_t_cdf(jnp.asarray(x), r), (1 / df,), (1.0,))
    np.testing.assert_allclose(value, stats.t.logcdf(x, df), rtol=1e-9, atol=1e-11)
    above, below = (stats.t.logcdf(x, 1 / (1 / df + step)) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(rate, (above - below) / 2e-6, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("df", [1.0, 1.3, 2.0, 1 / 0.35, 7.0, 60.0, 1e4, np.inf])
def test_the_polynomial_gives_the_student_cdf(df, rng):
    x = np.r_[0, rng.choice([-1, 1], 500) * np.exp(rng.uniform(-8, 3.4, 500))]
    ours = jax.jit(quick_log_t_cdf)(x, np.float64(1 / df))
    np.testing.assert_allclose(ours, np.log(special.stdtr(df, x)), rtol=1e-13, atol=1e-12)
    rough = jax.jit(quick_log_t_cdf)(x.astype(np.float32), np.float32(1 / df))
    assert rough.dtype == np.float32
    np.testing.assert_allclose(rough, ours, rtol=1e-5, atol=1e-5)


@jax.jit
def _slopes_of_the_polynomial(at):
    gradient = jax.grad(lambda at: quick_log_t_cdf(*at))
    return jnp.append(gradient(at), jax.jacrev(gradient)(at))


# At r = 0.35 the polynomial's variable is 0, and x = 0 is where its two sides meet.
@pytest.mark.parametrize(("x", "r"), [(-1e3, 0.2), (-4.0, 0.01), (0.0, 0.35), (1.5, 0.9)])
def test_the_polynomial_has_the_student_cdf_s_first_and_second_derivatives(x, r):
    def exact(x, r):
        half = mp.beta(1 / (2 * r), 0.5)
        if abs(x) < 1:
            return mp.log(
                0.5 + x * mp.sqrt(r) * mp.hyp2f1(0.5, (1 + 1 / r) / 2, 1.5, -r * x * x) / half
            )
        tail = mp.betainc(1 / (2 * r), 0.5, 0, 1 / (1 + r * x * x)) / half / 2
        return mp.log(tail if x < 0 else 1 - tail)

    with mp.workdps(40):
        orders = (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)
        expected = [float(mp.diff(exact, (x, r), order)) for order in orders]
    found = _slopes_of_the_polynomial(np.array([x, r]))
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)
