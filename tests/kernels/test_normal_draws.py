"""Normal draws against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.kernels.sampling import standard_normal


def test_normal_draws_are_those_of_jax():
    key, shape = jax.random.key(0), (5000, 3)
    draws = standard_normal(key, shape, jnp.float64)
    np.testing.assert_allclose(draws, jax.random.normal(key, shape), atol=1e-9)
