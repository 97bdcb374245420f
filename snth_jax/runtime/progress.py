"""Shows that long work is going on."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """One self-erasing line on standard error, if that is a terminal and the work is long."""

    def __init__(self) -> None:
        self._start, self._width = time.monotonic(), 0

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        print(f"\r{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)

    def show(self, text: str) -> None:
        """Replace the line."""
        elapsed = time.monotonic() - self._start
        if elapsed > _QUIET_SECONDS and sys.stderr is not None and sys.stderr.isatty():
            self._write(f"{text} ({elapsed:.0f} s)")


def counted(items: Iterable[Any], count: int, what: str) -> Iterator[Any]:
    """Iterate, and show how far along."""
    with Progress() as progress:
        for index, item in enumerate(items):
            progress.show(f"{what}: {index / count:.0%}")
            yield item
