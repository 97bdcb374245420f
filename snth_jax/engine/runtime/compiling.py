"""Every program that the host runs comes from here: from memory, from disk, or compiled."""

import gc
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from snth_jax.engine.runtime import layout, sharding, store
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.runtime.threads import interruptibly

_LEVEL, _SKIPPED = "xla_backend_optimization_level", "xla_disable_hlo_passes"
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"  # what XLA hands to its library of kernels
# These programs are many small loops. XLA's older CPU emitters, where it still has them, compile
# those in two thirds of the time. Level 1 runs as fast as the default, given wide vectors.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    # These passes take a fifth of the time on nested loops, whose invariants are outside already.
    _SKIPPED: "while-loop-invariant-code-motion,simplify-while-loops",
    "xla_cpu_parallel_codegen_split_count": store.cores(),  # each part costs a copy
    _LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Triton's products are tuned for each shape while a program compiles, and XLA finds no tiles for
# some of ours, such as a batch of curves. cuBLAS takes them all.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_enable_triton_gemm": False}
_KNOWN_PACKAGES = {"builtins", "snth_jax", "optax", "numpyro"}  # their versions name a program
# A search holds some 300 memory maps, and XLA aborts at Linux's usual limit of 65,530.
_MOST_PROGRAMS = 192
_programs: dict[Any, Callable[..., Any]] = {}  # the one that was used last comes last
_reordering = threading.Lock()
_under_way: dict[Any, threading.Lock] = {}  # programs that some thread is building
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
def _known_options(platform: str) -> dict[str, Any]:
    """The platform's compiler options, of those above, that the installed XLA accepts."""
    lowered = jax.jit(lambda: ()).lower()
    known = {}
    for name, value in {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}.get(platform, {}).items():
        try:
            lowered.compile({name: value})
            known[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return known


def options_for(
    platform: str, brief: bool = False, one_core: bool = False, has_boxes: bool = False
) -> dict[str, Any]:
    """What XLA is told when it compiles a :func:`program` for this kind of device."""
    options = dict(_known_options(platform))
    if platform == "cpu":
        options[_LEVEL] = int(not brief)
    if one_core and _SKIPPED in options:
        options[_SKIPPED] += ",cpu-parallel-task-assigner"
    if not has_boxes:  # that library's sums are quick, except over the inner axes of small boxes
        options.pop(_LIBRARY, None)
    chosen_by_user = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen_by_user}


def signature(task: Callable[..., Any], static: Any, arguments: Any) -> tuple[Any, ...]:
    """What calls have in common if one program can make them."""
    leaves, tree = jax.tree.flatten(arguments)
    return task, static, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _key(task: Callable[..., Any], static: Any, arguments: Any, *tuning: bool) -> tuple[Any, ...]:
    return *signature(task, static, arguments), tuning, store.device(), store.random_settings()


def _has_foreign_code(tree: Any) -> bool:
    """Whether a pytree holds a class from outside, such as a user's part, whose code may change."""
    kind = (tree.node_data() or (tuple,))[0]
    is_known = kind.__module__.partition(".")[0] in _KNOWN_PACKAGES
    return not is_known or any(map(_has_foreign_code, tree.children()))


def _lasting_name(key: tuple[Any, ...]) -> str | None:
    """What another process knows a program by; None unless names alone identify its functions."""
    if _has_foreign_code(key[2]):
        return None
    pieces, tree = jax.tree.flatten(key[:2])
    for index, piece in enumerate(pieces):
        if callable(piece):
            module = getattr(piece, "__module__", "")
            name = getattr(piece, "__qualname__", "")
            if not (module.startswith("snth_jax") and name.isidentifier()):
                return None
            pieces[index] = module, name
    return repr((pieces, tree, key[2:5]))


def _new_program(key: tuple[Any, ...], arguments: Any, *tuning: bool) -> Callable[..., Any]:
    # A new function: JAX would reuse a trace made under another generator.
    function = partial(key[0], key[1])
    mesh = sharding.mesh_of(arguments)

    def build(function: Callable[..., Any]) -> Any:
        with _tracing, _collector_paused():
            lowered = jax.jit(function).lower(*arguments)
            options = options_for(layout.device_of(mesh).platform, *tuning)
        return interruptibly(lambda: lowered.compile(options))

    if mesh is not None:
        return sharding.one_at_a_time(build(sharding.over(mesh, function, arguments)))
    name = _lasting_name(key)
    return build(function) if name is None else store.kept(name, partial(build, function))


def _recalled(key: Any) -> Callable[..., Any] | None:
    with _reordering:
        if (found := _programs.pop(key, None)) is not None:
            _programs[key] = found
        return found


def _remember(key: Any, found: Callable[..., Any]) -> None:
    """Keep a program in memory, if need be in place of the one that has been idle longest."""
    with _reordering:
        _programs[key] = found
        if len(_programs) > _MOST_PROGRAMS:
            del _programs[next(iter(_programs))]


def program(
    task: Callable[..., Any],
    static: Any,
    *arguments: Any,
    brief: bool = False,
    one_core: bool = False,
    has_boxes: bool = False,
) -> Callable[..., Any]:
    """The compiled ``task(static, *arguments)``, as a function of such arguments.

    A program for ``brief`` work is not optimised: it compiles in a third of the time, and runs
    about three times slower. One for ``one_core`` does not hand parts of its loops to others.
    One that ``has_boxes`` integrates intervals.
    """
    key = _key(task, static, arguments, brief, one_core, has_boxes)
    if (found := _recalled(key)) is not None:
        return found
    with activity("compiling"), _under_way.setdefault(key, threading.Lock()):
        try:
            if (found := _recalled(key)) is None:
                found = _new_program(key, arguments, brief, one_core, has_boxes)
                _remember(key, found)
        finally:
            _under_way.pop(key, None)
    return found


def is_prepared(
    task: Callable[..., Any], static: Any, *arguments: Any, one_core: bool, has_boxes: bool = False
) -> bool:
    """Whether this optimised :func:`program` is in memory, or another thread is building it."""
    key = _key(task, static, arguments, False, one_core, has_boxes)
    return key in _under_way or _recalled(key) is not None


def run(task: Callable[..., Any], static: Any, *arguments: Any, **tuning: bool) -> Any:
    """``task(static, *arguments)`` by its compiled :func:`program`, as NumPy arrays."""
    return jax.tree.map(np.asarray, program(task, static, *arguments, **tuning)(*arguments))
