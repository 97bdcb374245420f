"""The settings under which host code runs JAX."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import jax


def precision(dtype: str = "float64") -> AbstractContextManager[None]:
    """JAX's settings for host code; the caller's own are back afterwards."""
    if isinstance(jax.device_put(0), jax.core.Tracer):
        raise TypeError(
            "fit and its results run on the host: under jit, use fit_params and the distributions"
        )
    return settings(dtype)


@contextmanager
def settings(dtype: str) -> Iterator[None]:
    """The same for a thread of our own, which needs no check that it is on the host."""
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # NaN marks a free parameter
        jax.debug_infs(False),
    ):
        yield
