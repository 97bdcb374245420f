"""Runs compiled programs on several cores. The results never depend on how many there are.

The work is done by worker threads, while the calling thread waits and listens for Ctrl-C. Each call
starts its own workers, because a thread pool would refuse work once the main script has ended.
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

_MOST_THREADS = 4  # more would mostly wait for Python's global lock
_LISTENING_SECONDS = 0.1  # on Windows, a wait without a limit hears no Ctrl-C
_worker = threading.local()  # in a worker, ``abandoned`` is set once its caller stops waiting


def is_worker() -> bool:
    """Whether this thread is a worker that this module started."""
    return hasattr(_worker, "abandoned")


def check_interrupt() -> None:
    """Raise ``KeyboardInterrupt`` in a worker whose caller has given up, as after Ctrl-C."""
    if is_worker() and _worker.abandoned.is_set():
        raise KeyboardInterrupt


def _with_callers_settings(function: Callable[[], None]) -> Callable[[], None]:
    """Wrap a function so that another thread runs it under this thread's JAX settings.

    Those settings are thread-local, so a new thread does not inherit them.
    """
    dtype = jax.dtypes.canonicalize_dtype(float).name
    device = store.device()  # this thread's default device
    generator, partitionable = store.random_settings()

    def wrapped() -> None:
        with (
            settings(dtype),  # the package's own settings, in the caller's precision
            jax.default_device(device),
            jax.default_prng_impl(generator),
            jax.threefry_partitionable(partitionable),
            np.errstate(all="ignore"),
        ):
            function()

    return wrapped


def awaited(future: Future[_Result]) -> _Result:
    """Wait for a future and return its result, while this thread listens for Ctrl-C."""
    while not wait([future], _LISTENING_SECONDS).done:
        check_interrupt()
    return future.result()


def _on_threads(
    function: Callable[[_Item], _Result],
    items: list[_Item],
    wanted_threads: int,
    needed_threads: int = 0,
) -> list[_Result]:
    """Return ``function(item)`` for each item, computed by workers that share a queue of items.

    It tries to start ``wanted_threads``, and it is an error if fewer than ``needed_threads`` start.
    If none is needed and none can be started, this thread does the work itself.
    """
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
        for started in range(wanted_threads):
            try:
                threading.Thread(target=_with_callers_settings(work), name="snth_jax").start()
            except RuntimeError:  # some Pythons start no thread after the main script's end
                if started < needed_threads:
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
    """Return ``function(item)`` for each item, computed in parallel on the available cores.

    The items run one after another if this is a worker already, or if there are other processes.
    """
    items = list(items)
    if len(items) < 2 or is_worker() or must_keep_order():
        return [function(item) for item in items]
    thread_count = min(len(items), store.cores(), _MOST_THREADS)
    return _on_threads(function, items, thread_count)


def all_at_once(function: Callable[[_Item], _Result], items: list[_Item]) -> list[_Result]:
    """Return ``function(item)`` for each item, each in its own thread so it can wait for others."""
    return _on_threads(function, items, wanted_threads=len(items), needed_threads=len(items))


def interruptibly(work: Callable[[], _Result]) -> _Result:
    """Return ``work()``, for work that hears no Ctrl-C itself, such as compiling.

    A worker does it while this thread listens, unless this thread is a worker already.
    """
    check_interrupt()
    if is_worker():
        return work()
    (result,) = _on_threads(lambda job: job(), [work], wanted_threads=1)
    return result
