"""Runs compiled programs on several cores. The results never depend on how many there are."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from snth_jax.runtime import store
from snth_jax.runtime.precision import settings

_MOST_THREADS = 4  # beyond, they mostly wait for Python's lock
_HEAD_START = 0.05  # seconds: enough to miss on disk and take the first turn at tracing
_worker = threading.local()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS), "snth_jax")


def check_interrupt() -> None:
    """Stop a thread whose caller has given up, as after Ctrl-C."""
    if getattr(_worker, "abandoned", None) and _worker.abandoned.is_set():
        raise KeyboardInterrupt


def _as_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function under this thread's precision and device, which other threads do not share."""
    dtype, device = jax.dtypes.canonicalize_dtype(float).name, store.device()

    def there(*arguments: Any) -> Any:
        with settings(dtype), jax.default_device(device), np.errstate(all="ignore"):
            return function(*arguments)

    return there


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """``function`` of each item. Inside such a call, the items of another take turns."""
    items = list(items)
    if len(items) < 2 or hasattr(_worker, "abandoned"):
        return [function(item) for item in items]
    abandoned = threading.Event()

    def work(item: Any) -> Any:
        _worker.abandoned = abandoned
        check_interrupt()
        return function(item)

    try:
        return list(_pool(os.getpid()).map(_as_here(work), items))
    finally:
        abandoned.set()


@contextmanager
def meanwhile(chore: Callable[[], Any] | None, urgent: bool) -> Iterator[None]:
    """Do a chore, if there is one, on another thread during the work inside.

    It is only done ahead of time, so its errors are left to the call that needs its result.
    An ``urgent`` chore gets a head start on the work inside; another lets that work begin first.
    """
    if chore is None:
        yield
        return
    with ThreadPoolExecutor(1, "snth_jax") as pool:
        if urgent:
            wait([pool.submit(_as_here(chore))], _HEAD_START)
        else:
            pool.submit(time.sleep, 2 * _HEAD_START)
            pool.submit(_as_here(chore))
        yield
