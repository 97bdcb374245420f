import jax
import jax.numpy as jnp
import numpy as np
import pytest

from snth_jax.special import linalg

PAIRS = {
    "cholesky": (lambda a: linalg.cholesky(a @ a.T), lambda a: jnp.linalg.cholesky(a @ a.T)),
    "lower_factor": (linalg.lower_factor, lambda a: jnp.linalg.cholesky(a @ a.T)),
    "inverse": (
        lambda a: linalg.inverse_factor(a[:, :10]),
        lambda a: jnp.linalg.inv(jnp.tril(a[:, :10])),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_batched_values_and_derivatives_equal_jaxs_own(rng, name):
    rows, direction = rng.normal(size=(2, 101, 10, 12)) + 6 * np.eye(10, 12)

    def derivatives(function):
        gradient = jax.value_and_grad(lambda a: jnp.sin(jax.vmap(function)(a)).sum())
        return jax.tree.leaves(jax.jit(lambda a: jax.jvp(gradient, (a,), (direction,)))(rows))

    for ours, theirs in zip(*map(derivatives, PAIRS[name]), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("shape", [(72, 4, 1859), (73, 3001, 5), (3, 0, 4), (40, 600, 600)])
def test_a_product_on_the_host_is_the_same_in_pieces(shape, rng):
    matrix, block = rng.normal(size=shape[:2]).astype(np.float32), rng.normal(size=shape[1:])
    expected = np.einsum("ij,jk->ik", matrix, block)
    np.testing.assert_allclose(linalg.apply(matrix, block), expected, atol=1e-11, strict=True)
