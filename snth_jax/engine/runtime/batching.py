"""Turns similar pieces of work, such as a bootstrap's fits, into batched calls on an accelerator.

Each piece runs its ordinary Python code in a thread, which is a member of the batch. When all
members are waiting for a compiled program, the calls that ask for the same one are made as a single
``vmap``. So no caller needs to know about batches.

A task is a function that is compiled as ``task(static, *arguments)``, for one value of ``static``.

``compiling.run`` compiles a task unless it has done so before, and calls it. ``Rows`` is a data
set, cut into blocks of standard shapes.
"""

import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from snth_jax.engine.rows import Rows, batch_of
from snth_jax.engine.runtime import compiling, layout, threads
from snth_jax.special.arrays import namespace, power_of_two

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_member = threading.local()  # in a member's thread, ``of`` is its batch and its index there


class _Call(NamedTuple):
    """A member's request to run a task, and the future through which it gets the result."""

    task: Callable[..., Any]
    static: Hashable
    arguments: tuple[object, ...]
    most: int  # so many calls of its kind fit in the device's memory at once
    answer: Future[Any]


def _mapped(
    batched_static: tuple[Callable[..., _Result], Hashable, tuple[bool, ...]], *arguments: object
) -> _Result:
    """Run a task under ``vmap``, over the leading axis of those leaves that vary between calls.

    ``batched_static`` holds the task, its static argument, and for each leaf whether it varies.
    """
    task, static, varies = batched_static
    leaf_axes = [0 if leaf_varies else None for leaf_varies in varies]
    axes = jax.tree.unflatten(jax.tree.structure(arguments), leaf_axes)
    return jax.vmap(lambda *call_arguments: task(static, *call_arguments), axes)(*arguments)


def _run_as_one(calls: list[_Call], width: int) -> None:
    """Make calls of one kind as a single ``vmap``, and hand each its result.

    Copies of the first call pad the batch to ``width``, so that its program is reused.
    """
    task, static, arguments = calls[0][:3]
    padded = calls + calls[:1] * (width - len(calls))
    leaves_by_call = (jax.tree.leaves(call.arguments) for call in padded)
    versions_by_leaf = list(zip(*leaves_by_call, strict=True))
    # A leaf varies unless all calls pass the very same object. Only those that vary are stacked.
    varies = tuple(
        any(version is not versions[0] for version in versions) for versions in versions_by_leaf
    )
    if not any(varies):
        answers = [compiling.run(task, static, *arguments)] * len(calls)
    else:
        batched_leaves = [
            namespace(*versions).stack(versions) if leaf_varies else versions[0]
            for versions, leaf_varies in zip(versions_by_leaf, varies, strict=True)
        ]
        batched_arguments = jax.tree.unflatten(jax.tree.structure(arguments), batched_leaves)
        results = compiling.run(_mapped, (task, static, varies), *batched_arguments)
        answers = [
            jax.tree.map(lambda by_call, k=k: np.asarray(by_call[k]), results)
            for k in range(len(calls))
        ]
    for call, answer in zip(calls, answers, strict=True):
        call.answer.set_result(answer)


class _Batch:
    """A barrier at which threads leave their calls. The last thread to arrive makes them all."""

    def __init__(self, size: int) -> None:
        self._working = size  # the members that have not ended
        self._width = power_of_two(size)  # the length of a vmap: the size, rounded up
        self._calls: dict[int, _Call] = {}  # by the index of the waiting member
        self._lock = threading.Lock()

    def arrive(self, index: int, call: _Call | None) -> None:
        """Note that a member has a call to make or, with None, that it has ended."""
        with self._lock:
            if call is None:
                self._working -= 1
            else:
                self._calls[index] = call
            if len(self._calls) < self._working:
                return
            # In the order of the items, so that no result depends on which thread was quicker.
            calls = [self._calls.pop(member) for member in sorted(self._calls)]
        try:
            self._make_calls(calls)
        except BaseException as error:
            for waiting in calls:
                if not waiting.answer.done():
                    waiting.answer.set_exception(error)

    def _make_calls(self, calls: list[_Call]) -> None:
        """Group the calls by their program, and run each group in batches that fit the memory."""
        by_signature: dict[Hashable, list[_Call]] = {}
        for call in calls:
            # Calls have one signature if their task, static argument and array shapes agree.
            signature = compiling.signature(call.task, call.static, call.arguments)
            by_signature.setdefault(signature, []).append(call)
        for similar in by_signature.values():
            width = min(self._width, similar[0].most)
            for first in range(0, len(similar), width):
                _run_as_one(similar[first : first + width], width)


def together(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Return ``function(item)`` for each item: as a batch on an accelerator, or else on the cores.

    If this is called inside a batch, its items run one after another, each in step with the other
    members of the outer batch.
    """
    items = list(items)
    # Order must be kept if several JAX processes work together. ``side_by_side`` maps over a few
    # threads, or over none inside a batch or with several processes.
    if not layout.is_accelerator() or is_member() or len(items) < 2 or threads.must_keep_order():
        return threads.side_by_side(function, items)
    batch = _Batch(len(items))

    def run_member(index: int) -> _Result:
        _member.of = batch, index
        try:
            return function(items[index])
        finally:
            del _member.of
            batch.arrive(index, None)

    return threads.all_at_once(run_member, list(range(len(items))))  # a thread for each item


def is_member() -> bool:
    """Whether this thread works in a batch."""
    return hasattr(_member, "of")


def run(
    task: Callable[..., _Result],
    static: Hashable,
    rows: Rows,
    *others: object,
    runs: int = 1,
    **tuning: bool,
) -> _Result:
    """Return ``task(static, rows, *others)`` as NumPy arrays, in a batch if this thread is in one.

    ``runs`` is how many likelihoods of these rows the task evaluates at once, which limits the
    batch's width. ``tuning`` goes to ``compiling.run``, and applies only outside a batch.
    """
    if not is_member():
        return compiling.run(task, static, rows, *others, **tuning)
    batch, index = _member.of
    # ``batch_of`` is how many likelihoods of these rows fit in the device's memory at once.
    most_at_once = max(batch_of(rows) // runs, 1)
    call = _Call(task, static, (rows, *others), most_at_once, Future())
    batch.arrive(index, call)
    return threads.awaited(call.answer)  # the future's result, while listening for Ctrl-C
