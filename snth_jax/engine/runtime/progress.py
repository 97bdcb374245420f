"""Shows that long work is going on: one self-erasing line, in a terminal or a notebook.

Code names what it is doing with :func:`activity`, and activities may be nested. A thread of its
own draws the line, so that it also appears while the compiler runs.
"""

import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from snth_jax.engine.runtime.threads import is_worker

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 2.0  # shorter work shows nothing
_REDRAW_SECONDS = 0.25


def _notebook_line() -> Callable[[str], None]:
    """Return a function that shows a line in a notebook's cell, in place of the one before."""
    display = sys.modules["IPython.display"].display
    handles: list[Any] = []  # IPython's handle of the output, once there is one

    def show(line: str) -> None:
        bundle = {"text/plain": line}
        if handles:
            handles[0].update(bundle, raw=True)
        else:
            handles.append(display(bundle, raw=True, display_id=True))

    return show


def _terminal_line() -> Callable[[str], None]:
    """Return a function that prints a line on standard error, over the one before."""
    previous_width = 0

    def show(line: str) -> None:
        nonlocal previous_width
        print(f"\r{line:{previous_width}}\r", end="", file=sys.stderr, flush=True)
        previous_width = len(line)

    return show


def _line() -> Callable[[str], None] | None:
    """Return the function that redraws the line, or None outside a notebook or a terminal."""
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _notebook_line()
    isatty = getattr(sys.stderr, "isatty", None)
    return _terminal_line() if isatty is not None and isatty() else None


class Activity:
    """A piece of work that is going on. The work may change its ``text`` to report progress."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.of_worker = is_worker()  # whether it runs in one of the package's own threads


_activities: list[Activity] = []  # those that are going on, the outermost first
_drawing_lock = threading.Lock()  # there is only one line


def _draw(show: Callable[[str], None], outermost: Activity, finished: threading.Event) -> None:
    """Redraw the line until the outermost activity has finished, and then erase it."""
    start_time = time.monotonic()
    if finished.wait(_QUIET_SECONDS):
        return None
    while True:
        # The caller's latest activity says how far the work is, so a worker's must not hide it.
        of_caller = [ongoing for ongoing in _activities.copy() if not ongoing.of_worker]
        # The line names the outermost activity, the caller's latest, and the latest of any thread.
        shown = [outermost, *of_caller[-1:], *_activities[-1:]]
        distinct_texts = dict.fromkeys([ongoing.text for ongoing in shown])
        show(f"{', '.join(distinct_texts)} ({time.monotonic() - start_time:.0f} s)")
        if finished.wait(_REDRAW_SECONDS):
            return show("")


@contextmanager
def activity(text: str) -> Iterator[Activity]:
    """Name the work inside a block. The line appears once the outermost has lasted two seconds."""
    current = Activity(text)
    finished = threading.Event()
    drawer = None
    _activities.append(current)
    # Whichever activity gets the lock owns the line. One in a worker thread never does.
    is_outermost = not is_worker() and _drawing_lock.acquire(blocking=False)
    try:
        show = _line() if is_outermost else None
        if show:
            context = contextvars.copy_context()  # it tells a notebook which cell is running
            thread = threading.Thread(
                target=context.run, args=(_draw, show, current, finished), daemon=True
            )
            with suppress(RuntimeError):  # some Pythons start no thread after the main script's end
                thread.start()
                drawer = thread
        yield current
    finally:
        _activities.remove(current)
        finished.set()
        if is_outermost:
            _drawing_lock.release()
        if drawer is not None:
            drawer.join()


def counting(what: str, work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Return ``work(item)`` for each item in turn, and show ``what`` with the percentage done."""
    results: list[_Result] = []
    with activity(what) as progress:
        for item in items:
            progress.text = f"{what}: {len(results) / len(items):.0%}"
            results.append(work(item))
    return results
