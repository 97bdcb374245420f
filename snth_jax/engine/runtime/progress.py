"""Shows that long work is going on: one self-erasing line, in a terminal or a notebook.

A thread of its own draws the line, so that it also appears while the compiler runs.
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
_QUIET_SECONDS, _REDRAW_SECONDS = 2.0, 0.25


def _notebook_line() -> Callable[[str], None]:
    display = sys.modules["IPython.display"].display
    handles: list[Any] = []

    def show(line: str) -> None:
        bundle = {"text/plain": line}
        if handles:
            handles[0].update(bundle, raw=True)
        else:
            handles.append(display(bundle, raw=True, display_id=True))

    return show


def _terminal_line() -> Callable[[str], None]:
    widths = [0]

    def show(line: str) -> None:
        print(f"\r{line:{widths.pop()}}\r", end="", file=sys.stderr, flush=True)
        widths.append(len(line))

    return show


def _line() -> Callable[[str], None] | None:
    """What replaces the line; None if nobody is watching."""
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _notebook_line()
    isatty = getattr(sys.stderr, "isatty", None)
    return _terminal_line() if isatty is not None and isatty() else None


class Activity:
    """Something that is going on. Its ``text`` may change meanwhile."""

    def __init__(self, text: str) -> None:
        self.text, self.of_worker = text, is_worker()


_going_on: list[Activity] = []  # the outermost first
_drawing = threading.Lock()  # there is one line


def _draw(show: Callable[[str], None], outermost: Activity, over: threading.Event) -> None:
    start = time.monotonic()
    if over.wait(_QUIET_SECONDS):
        return None
    while True:
        # The caller's latest says how far the work is, so a worker's must not hide it.
        callers = [each for each in _going_on.copy() if not each.of_worker]
        texts = [each.text for each in [outermost, *callers[-1:], *_going_on[-1:]]]
        show(f"{', '.join(dict.fromkeys(texts))} ({time.monotonic() - start:.0f} s)")
        if over.wait(_REDRAW_SECONDS):
            return show("")


@contextmanager
def activity(text: str) -> Iterator[Activity]:
    """Name the work inside. The line appears once the outermost has lasted two seconds."""
    own = Activity(text)
    over = threading.Event()
    drawer = None
    _going_on.append(own)
    is_outermost = not is_worker() and _drawing.acquire(blocking=False)
    try:
        if is_outermost and (show := _line()):
            context = contextvars.copy_context()  # it tells a notebook which cell is running
            thread = threading.Thread(
                target=context.run, args=(_draw, show, own, over), daemon=True
            )
            with suppress(RuntimeError):  # some Pythons start none after the main script's end
                thread.start()
                drawer = thread
        yield own
    finally:
        _going_on.remove(own)
        over.set()
        if is_outermost:
            _drawing.release()
        if drawer is not None:
            drawer.join()


def counting(what: str, work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """``work`` on each item in turn, while the line shows how far along that is."""
    done: list[_Result] = []
    with activity(what) as own:
        for item in items:
            own.text = f"{what}: {len(done) / len(items):.0%}"
            done.append(work(item))
    return done
