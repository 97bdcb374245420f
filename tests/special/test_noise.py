"""Normal and spherical t draws against JAX's own and against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from snth_jax.special import noise


def test_normal_draws_are_those_of_jax():
    key, shape = jax.random.key(0), (5000, 3)
    found = noise.normal(key, shape, jnp.float64)
    np.testing.assert_allclose(found, jax.random.normal(key, shape), atol=1e-9)


@pytest.mark.parametrize("df", [0.5, 3.0, 1e9])
def test_t_draws_have_the_right_margins_and_radius(df):
    draws = np.asarray(noise.spherical_t(jax.random.key(0), (20_000, 5), jnp.asarray(1 / df)))
    along_axes = [*draws.T, draws.sum(axis=1) / np.sqrt(5)]
    assert min(stats.kstest(values, stats.t(df).cdf).pvalue for values in along_axes) > 1e-4
    assert stats.kstest(np.mean(draws**2, axis=1), stats.f(5, df).cdf).pvalue > 1e-4


def test_t_draws_that_would_overflow_stay_numbers():
    draws = noise.spherical_t(jax.random.key(0), (20_000, 3), jnp.asarray(20, jnp.float32))
    assert np.isfinite(draws).all()


def test_the_derivative_of_draws_in_the_degrees_of_freedom_is_unbiased():
    def variance(inverse_df):
        return jnp.mean(noise.spherical_t(jax.random.key(0), (100_000, 4), inverse_df) ** 2)

    for inverse_df in 0.0, 0.05:  # the variance is 1/(1 − 2r)
        expected = 2 / (1 - 2 * inverse_df) ** 2
        assert jax.grad(variance)(jnp.asarray(inverse_df)) == pytest.approx(expected, rel=0.03)
