"""Runs compiled programs on several cores. The results never depend on how many there are.

Each call starts its own threads. A pool would refuse work once the main script has ended.
"""

import contextlib
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from queue import Empty, SimpleQueue
from typing import TypeVar

import jax
import numpy as np

from snth_jax.engine.runtime import store
from snth_jax.engine.runtime.precision import settings

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 4  # beyond, they mostly wait for Python's lock
_LISTENING_SECONDS = 0.1  # on Windows, a wait without a limit hears no Ctrl-C
_worker = threading.local()


def is_worker() -> bool:
    """Whether this thread is one of ours."""
    return hasattr(_worker, "abandoned")


def check_interrupt() -> None:
    """Stop a thread whose caller has given up, as after Ctrl-C."""
    if is_worker() and _worker.abandoned.is_set():
        raise KeyboardInterrupt


def _as_here(function: Callable[[], None]) -> Callable[[], None]:
    """The function under this thread's JAX settings, which other threads do not share."""
    dtype, device = jax.dtypes.canonicalize_dtype(float).name, store.device()
    generator, partitionable = store.random_settings()

    def there() -> None:
        with (
            settings(dtype),
            jax.default_device(device),
            jax.default_prng_impl(generator),
            jax.threefry_partitionable(partitionable),
            np.errstate(all="ignore"),
        ):
            function()

    return there


def awaited(future: Future[_Result]) -> _Result:
    """The future's result, while this thread listens for Ctrl-C."""
    while not wait([future], _LISTENING_SECONDS).done:
        check_interrupt()
    return future.result()


def _on_threads(
    function: Callable[[_Item], _Result], items: list[_Item], wanted: int, needed: int = 0
) -> list[_Result]:
    futures: list[Future[_Result]] = [Future() for _ in items]
    waiting: SimpleQueue[int] = SimpleQueue()
    abandoned = threading.Event()
    for index in range(len(items)):
        waiting.put(index)

    def work() -> None:
        _worker.abandoned = abandoned
        with contextlib.suppress(Empty):
            while not abandoned.is_set():
                index = waiting.get_nowait()
                try:
                    futures[index].set_result(function(items[index]))
                except BaseException as error:
                    futures[index].set_exception(error)

    try:
        for started in range(wanted):
            try:
                threading.Thread(target=_as_here(work), name="snth_jax").start()
            except RuntimeError:  # some Pythons start none after the main script's end
                if started < needed:
                    raise
                if not started:
                    return [function(item) for item in items]
        return [awaited(future) for future in futures]
    finally:
        abandoned.set()


def must_keep_order() -> bool:
    """Whether there are other processes, which must all start their programs in the same order."""
    return jax.process_count() > 1


def side_by_side(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """``function`` of each item. Inside such a call, the items of another take turns."""
    items = list(items)
    if len(items) < 2 or is_worker() or must_keep_order():
        return [function(item) for item in items]
    return _on_threads(function, items, min(len(items), store.cores(), _MOST_THREADS))


def all_at_once(function: Callable[[_Item], _Result], items: list[_Item]) -> list[_Result]:
    """``function`` of each item in a thread of its own, so that they can wait for each other."""
    return _on_threads(function, items, len(items), len(items))


def interruptibly(work: Callable[[], _Result]) -> _Result:
    """Do work that hears no Ctrl-C, such as compiling, while this thread listens for it."""
    check_interrupt()
    return work() if is_worker() else _on_threads(lambda each: each(), [work], 1)[0]
