"""Box probabilities against one-dimensional integrals, which equal correlations allow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from snth_jax.special import boxes, normal


def exact(lower, upper, rho):
    def log_integrand(z):
        low, high = ((end - rho**0.5 * z[:, None]) / (1 - rho) ** 0.5 for end in (lower, upper))
        top = special.log_ndtr(high)
        return stats.norm.logpdf(z) + np.sum(
            top + np.log1p(-np.exp(special.log_ndtr(low) - top)), 1
        )

    z = np.linspace(-60, 5, 65_001)
    with np.errstate(divide="ignore"):
        return special.logsumexp(log_integrand(z)) + np.log(z[1] - z[0])


def ours(lower, upper, rho, count, inverse_df=None):
    covariance = (rho + (1 - rho) * np.eye(len(upper)))[..., None]
    box = boxes.Box(np.maximum(lower, -boxes.OPEN)[:, None], upper[:, None], covariance, inverse_df)
    return jax.jit(lambda b: boxes.log_probability(boxes.likeliest_last(b), count, np.zeros(1)))(
        box
    )[0]


@pytest.mark.parametrize(
    ("lower", "upper", "count", "error"),
    [
        ([-np.inf, -np.inf], [-30, -25], 1024, 1e-4),
        ([-np.inf, -1, 0.999], [-8, 0.5, 1], 2048, 1e-5),
        ([-np.inf] * 10, [-1] * 10, 16384, 5e-3),
    ],
)
def test_normal_boxes_have_a_small_relative_error(lower, upper, count, error):
    lower, upper = np.array(lower, float), np.array(upper, float)
    assert ours(lower, upper, 0.5, count) == pytest.approx(exact(lower, upper, 0.5), abs=error)


def test_a_t_box_far_in_the_tail():
    """Given its first variable, the second is a t with one more degree."""

    def integrand(u):
        x = -1000 / u
        scale = np.sqrt(0.75 * (3 + x * x) / 4)
        return stats.t.pdf(x, 3) * stats.t.cdf((-500 - x / 2) / scale, 4) * 1000 / u**2

    expected = np.log(integrate.quad(integrand, 0, 1, epsabs=0)[0])
    found = ours(np.full(2, -np.inf), np.array([-1000.0, -500]), 0.5, 2048, np.full(1, 1 / 3))
    assert found == pytest.approx(expected, abs=1e-5)


def test_the_quantile_of_a_log_probability():
    log_mass = -np.geomspace(1e-14, 1e8, 200)
    np.testing.assert_allclose(normal.ndtri_exp(log_mass), special.ndtri_exp(log_mass), 1e-8, 1e-9)


def test_second_derivatives_are_right():
    def log_mass(shift):
        box = boxes.Box(
            None, jnp.array([[0.3], [-0.5]]) - shift, np.array([[1, 0.5], [0.5, 1]])[..., None]
        )
        return boxes.log_probability(box, 128, np.zeros(1))[0]

    values = [exact(np.full(2, -np.inf), np.array([0.3, -0.5]) - s, 0.5) for s in (-1e-3, 0, 1e-3)]
    assert float(jax.jit(jax.hessian(log_mass))(0.0)) == pytest.approx(
        np.diff(values, 2)[0] / 1e-6, rel=1e-4
    )


@pytest.mark.parametrize("inverse_df", [None, np.full(1, 1e-9)])
def test_a_variable_that_is_open_in_every_row_is_left_out(inverse_df):
    upper = np.array([0.3, boxes.OPEN, -0.5])
    box = boxes.Box(None, upper[:, None], (0.5 + 0.5 * np.eye(3))[..., None], inverse_df)
    found = jax.jit(lambda box: boxes.log_probability(box, 1024, np.zeros(1)))(box)[0]
    assert found == pytest.approx(exact(np.full(2, -np.inf), upper[::2], 0.5), abs=1e-6)
