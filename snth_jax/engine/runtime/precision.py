"""The settings under which host code runs JAX."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import jax

_first_process: int | None = None  # to have run JAX through this library
_entered = threading.local()


def _refuse_a_fork() -> None:
    """A forked process has JAX's locks but none of its threads, so it would wait for ever."""
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise RuntimeError(
            "JAX cannot run in a process that was forked after it started: use "
            'multiprocessing.get_context("spawn")'
        )


@contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """JAX's settings for host code; the caller's own are back afterwards."""
    _refuse_a_fork()
    if (outer := getattr(_entered, "dtype", None)) == dtype:  # all is set and checked already
        yield
        return
    with settings(dtype):
        if isinstance(jax.device_put(0), jax.core.Tracer):
            raise TypeError(
                "fit and its results run on the host: under jit, use fit_params and the "
                "distributions"
            )
        _entered.dtype = dtype
        try:
            yield
        finally:
            _entered.dtype = outer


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
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield
