"""Turns like pieces of work, such as a bootstrap's fits, into batched calls on an accelerator.

Each piece runs its ordinary host code in a thread. When all are waiting for a program, the calls
that ask for the same one are made as a single ``vmap``. So no caller knows about batches.
"""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from snth_jax.engine.rows import Rows, batch_of
from snth_jax.engine.runtime import compiling, layout, threads
from snth_jax.special.arrays import namespace, power_of_two

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_member = threading.local()


class _Call(NamedTuple):
    task: Callable[..., Any]
    static: Any
    arguments: tuple[Any, ...]
    most: int  # so many of its kind fit in the device's memory
    answer: Future[Any]


def _mapped(how: tuple[Any, ...], *arguments: Any) -> Any:
    """The task over the leading axis of the arguments' leaves that vary."""
    task, static, varies = how
    axes = jax.tree.unflatten(jax.tree.structure(arguments), [0 if v else None for v in varies])
    return jax.vmap(lambda *own: task(static, *own), axes)(*arguments)


def _answer(calls: list[_Call], width: int) -> None:
    """Make like calls as one. Copies of the first fill the batch, so that its program is reused."""
    task, static, arguments = calls[0][:3]
    filled = (jax.tree.leaves(call.arguments) for call in calls + calls[:1] * (width - len(calls)))
    leaves = list(zip(*filled, strict=True))
    varies = tuple(any(leaf is not each[0] for leaf in each) for each in leaves)
    if not any(varies):
        answers = [compiling.run(task, static, *arguments)] * len(calls)
    else:
        pairs = zip(leaves, varies, strict=True)
        joined = [namespace(*each).stack(each) if differs else each[0] for each, differs in pairs]
        stacked = jax.tree.unflatten(jax.tree.structure(arguments), joined)
        found = compiling.run(_mapped, (task, static, varies), *stacked)
        answers = [jax.tree.map(lambda a, k=k: np.asarray(a[k]), found) for k in range(len(calls))]
    for call, answer in zip(calls, answers, strict=True):
        call.answer.set_result(answer)


class _Batch:
    """The calls of threads that wait for each other. The last to arrive makes them all."""

    def __init__(self, size: int) -> None:
        self._working, self._width = size, power_of_two(size)
        self._calls: dict[int, _Call] = {}
        self._lock = threading.Lock()

    def arrive(self, index: int, call: _Call | None) -> None:
        """A thread has a call to make, or else has ended."""
        with self._lock:
            if call is None:
                self._working -= 1
            else:
                self._calls[index] = call
            if len(self._calls) < self._working:
                return
            # In the order of the items, so that no result depends on which thread was quicker.
            calls = [self._calls.pop(each) for each in sorted(self._calls)]
        try:
            self._make(calls)
        except BaseException as error:
            for each in calls:
                if not each.answer.done():
                    each.answer.set_exception(error)

    def _make(self, calls: list[_Call]) -> None:
        alike: dict[Any, list[_Call]] = {}
        for call in calls:
            alike.setdefault(compiling.signature(*call[:3]), []).append(call)
        for kind in alike.values():
            width = min(self._width, kind[0].most)
            for first in range(0, len(kind), width):
                _answer(kind[first : first + width], width)


def together(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """``function`` of each item: as a batch on an accelerator, and else side by side.

    Inside a batch, the items of another take turns, each in step with the outer batch.
    """
    items = list(items)
    if not layout.is_accelerator() or is_member() or len(items) < 2 or threads.must_keep_order():
        return threads.side_by_side(function, items)
    batch = _Batch(len(items))

    def member(index: int) -> _Result:
        _member.of = batch, index
        try:
            return function(items[index])
        finally:
            del _member.of
            batch.arrive(index, None)

    return threads.all_at_once(member, list(range(len(items))))


def is_member() -> bool:
    """Whether this thread works in a batch."""
    return hasattr(_member, "of")


def run(
    task: Callable[..., Any], static: Any, rows: Rows, *others: Any, runs: int = 1, **tuning: bool
) -> Any:
    """``compiling.run`` of a task that is itself a batch of so many ``runs`` on these rows."""
    if not is_member():
        return compiling.run(task, static, rows, *others, **tuning)
    batch, index = _member.of
    call = _Call(task, static, (rows, *others), max(batch_of(rows) // runs, 1), Future())
    batch.arrive(index, call)
    return threads.awaited(call.answer)
