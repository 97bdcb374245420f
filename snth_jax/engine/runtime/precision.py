"""The JAX settings under which a fit and its results compute, whatever the user has configured.

They apply to host code, which is plain Python outside ``jit``, and only within a ``with`` block, so
JAX's global configuration is never changed.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import jax

_first_process: int | None = None  # the id of the first process to run JAX through this library
_entered = threading.local()  # its ``dtype`` is that of the thread's innermost ``precision`` block


def _refuse_a_fork() -> None:
    """Raise an error in a forked process, which has JAX's locks but none of its threads.

    Such a process would otherwise wait for ever.
    """
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise RuntimeError(
            "JAX cannot run in a process that was forked after it started: use "
            'multiprocessing.get_context("spawn")'
        )


@contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """Run a block under the package's JAX settings, and restore the caller's afterwards.

    ``dtype`` is "float64" or "float32". It raises an error in a forked process, and under ``jit``.
    """
    _refuse_a_fork()
    outer_dtype = getattr(_entered, "dtype", None)
    if outer_dtype == dtype:  # an enclosing block has set and checked everything
        yield
        return
    with settings(dtype):
        if isinstance(jax.device_put(0), jax.core.Tracer):  # under jit, even a constant is traced
            raise TypeError(
                "fit and its results run on the host: under jit, use fit_params and the "
                "distributions"
            )
        _entered.dtype = dtype
        try:
            yield
        finally:
            _entered.dtype = outer_dtype


@contextmanager
def settings(dtype: str) -> Iterator[None]:
    """Apply the package's JAX settings without any checks, as its own worker threads do."""
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # NaN marks a free parameter
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield
