"""Every program that the host runs comes from here: from memory, from disk, or compiled."""

import gc
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, cast

import jax

from snth_jax.runtime import store
from snth_jax.runtime.progress import activity

_LEVEL, _SKIPPED = "xla_backend_optimization_level", "xla_disable_hlo_passes"
# These programs are many small loops. XLA's older CPU emitters, where it still has them, compile
# those in two thirds of the time. Level 1 runs as fast as the default, given wide vectors.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    # These passes take a fifth of the time on nested loops, whose invariants are outside already.
    _SKIPPED: "while-loop-invariant-code-motion,simplify-while-loops",
    "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,  # each part costs a copy
}
_programs: dict[Any, Callable[..., Any]] = {}
_locks: dict[Any, threading.Lock] = {}
# Tracing holds Python's lock. Taken in turns, one program compiles while the next is traced.
_tracing = threading.RLock()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes so many lasting objects that Python would search its whole heap repeatedly."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


@cache
def _known_options() -> dict[str, Any]:
    """Those that this XLA accepts."""
    lowered, known = jax.jit(lambda: ()).lower(), {}
    for name, value in _CPU_OPTIONS.items():
        try:
            lowered.compile({name: value})
            known[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return known


def _options(brief: bool, one_core: bool) -> dict[str, Any]:
    if store.device().platform != "cpu":
        return {}
    options: dict[str, Any] = _known_options() | {_LEVEL: int(not brief)}
    if one_core and _SKIPPED in options:
        options[_SKIPPED] += ",cpu-parallel-task-assigner"
    chosen_by_user = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen_by_user}


def _key(stage: Callable[..., Any], static: Any, arguments: Any, *tuning: bool) -> tuple[Any, ...]:
    leaves, tree = jax.tree.flatten(arguments)
    shapes, config = tuple((leaf.shape, leaf.dtype) for leaf in leaves), cast(Any, jax.config)
    return stage, static, tree, shapes, tuning, store.device(), config.jax_threefry_partitionable


def _name(part: Any) -> Any:
    """A function by where it is defined, since its address changes from process to process."""
    return (part.__module__, part.__qualname__) if hasattr(part, "__qualname__") else part


def pending(
    stage: Callable[..., Any],
    static: Any,
    *arguments: Any,
    brief: bool = False,
    one_core: bool = False,
) -> Callable[[], Any] | None:
    """What would get this program ready; None if it is."""
    ready = _key(stage, static, arguments, brief, one_core) in _programs
    return (
        None
        if ready
        else lambda: program(stage, static, *arguments, brief=brief, one_core=one_core)
    )


def program(
    stage: Callable[..., Any],
    static: Any,
    *arguments: Any,
    brief: bool = False,
    one_core: bool = False,
) -> Callable[..., Any]:
    """The compiled ``stage(static, *arguments)``, as a function of such arguments.

    A program for ``brief`` work is not optimised: it compiles in a third of the time, and runs
    about three times slower. One for ``one_core`` does not hand parts of its loops to others.
    """
    key = _key(stage, static, arguments, brief, one_core)
    if key not in _programs:
        with activity("compiling"), _locks.setdefault(key, threading.Lock()):
            if key not in _programs:
                names = jax.tree.map(_name, key[:2])

                def build() -> Any:
                    with _tracing, _collector_paused():
                        lowered = jax.jit(stage, static_argnums=0).lower(static, *arguments)
                        options = _options(brief, one_core)
                    return lowered.compile(options)

                _programs[key] = store.kept(repr((names, key[2:5])), build)
    return _programs[key]


def run(stage: Callable[..., Any], static: Any, *arguments: Any, brief: bool = False) -> Any:
    """``stage(static, *arguments)`` by its compiled program, as NumPy arrays."""
    return jax.device_get(program(stage, static, *arguments, brief=brief)(*arguments))
