"""Compiles functions ahead of time, and keeps the programs in memory and on disk.

Fits and their results get their compiled code from here, and not from a plain ``jax.jit``. That
lets the package choose XLA's options, hear Ctrl-C while XLA works, and skip even the tracing in a
later process.

A task is a function ``task(static, *arguments)``, whose first argument is hashable and whose others
are pytrees of arrays. A program is a task compiled for one value of ``static`` and one set of array
shapes. Any thread may ask for one.
"""

import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from snth_jax.engine.runtime import layout, sharding, store
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.runtime.threads import interruptibly

_Options = dict[str, Any]  # XLA's options, by name
# What identifies a program: the task, its static argument, the arguments' tree structure, their
# shapes and dtypes, the tuning flags, the device, and JAX's settings for random numbers.
_Key = tuple[Any, ...]

_OPTIMIZATION_LEVEL = "xla_backend_optimization_level"
_SKIPPED_PASSES = "xla_disable_hlo_passes"
_LIBRARY_FUSIONS = "xla_cpu_experimental_ynn_fusion_type"  # what XLA hands to its kernel library

# This package's programs are many small loops. XLA's older CPU emitters, where it still has them,
# compile those in two thirds of the time. Optimisation level 1, which ``options_for`` sets, runs as
# fast as the default, given wide vectors.
_CPU_OPTIONS: _Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    # These passes take a fifth of the time on nested loops, whose invariants are outside already.
    _SKIPPED_PASSES: "while-loop-invariant-code-motion,simplify-while-loops",
    "xla_cpu_parallel_codegen_split_count": store.cores(),  # one piece for each core
    _LIBRARY_FUSIONS: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Triton's products are tuned for each shape while a program compiles, and XLA finds no tiles for
# some of ours, such as a batch of curves. cuBLAS takes them all.
_GPU_OPTIONS: _Options = {"xla_gpu_enable_triton_gemm": False}

# A program on disk may take pytrees whose classes come from these packages. Other classes could
# change their code without changing the program's name on disk.
_KNOWN_PACKAGES = {"builtins", "snth_jax", "optax", "numpyro"}

# A fit's program holds some 300 memory maps, and XLA aborts at Linux's usual limit of 65,530.
_MOST_PROGRAMS = 192
_programs: dict[_Key, Callable[..., Any]] = {}  # the one that was used last comes last
_programs_lock = threading.Lock()
_being_built: dict[_Key, threading.Lock] = {}  # programs that some thread is building
# Tracing holds Python's global lock. If threads trace in turn, one program compiles while the next
# is traced.
_tracing_lock = threading.RLock()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause Python's garbage collector.

    Tracing makes so many lasting objects that the collector would search the whole heap repeatedly.
    """
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


@cache
def _accepted_options(platform: str) -> _Options:
    """Return those of this platform's options that the installed XLA accepts, by trying each."""
    empty_program = jax.jit(lambda: ()).lower()
    wanted = {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}.get(platform, {})
    accepted = {}
    for name, value in wanted.items():
        try:
            empty_program.compile({name: value})
            accepted[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return accepted


def options_for(
    platform: str, brief: bool = False, one_core: bool = False, has_boxes: bool = False
) -> _Options:
    """Return XLA's options for this kind of device, under the tuning flags of :func:`program`.

    An option that the user has set in ``XLA_FLAGS`` is left out, so that the user's value holds.
    """
    options = dict(_accepted_options(platform))
    if platform == "cpu":
        options[_OPTIMIZATION_LEVEL] = int(not brief)  # 0 or 1
    if one_core and _SKIPPED_PASSES in options:
        options[_SKIPPED_PASSES] += ",cpu-parallel-task-assigner"
    # The kernel library's sums are quick, except over the short inner axes of censored rows'
    # integrals. So only those programs restrict it to matrix products.
    if not has_boxes:
        options.pop(_LIBRARY_FUSIONS, None)
    chosen_by_user = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen_by_user}


def signature(task: Callable[..., Any], static: Hashable, arguments: object) -> tuple[Any, ...]:
    """Return a hashable value that is equal for calls which one program can make."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return task, static, structure, shapes


def _key(task: Callable[..., Any], static: Hashable, arguments: object, *tuning: bool) -> _Key:
    """Return the key under which this call's program is kept in memory."""
    return *signature(task, static, arguments), tuning, store.device(), store.random_settings()


def _has_foreign_code(structure: PyTreeDef) -> bool:
    """Whether a pytree holds a class from outside, such as a user's, whose code may change."""
    node_data = structure.node_data()  # None for a leaf
    node_class = tuple if node_data is None else node_data[0]
    package = node_class.__module__.partition(".")[0]
    return package not in _KNOWN_PACKAGES or any(map(_has_foreign_code, structure.children()))


def _lasting_name(key: _Key) -> str | None:
    """Return a name by which another process can find this program on disk.

    It is None unless names identify all of the program's code. They do not if it holds a foreign
    class, a function from another package, a lambda or a closure.
    """
    task, static, structure, shapes, tuning, *_ = key
    if _has_foreign_code(structure):
        return None
    pieces, static_structure = jax.tree.flatten((task, static))
    for index, piece in enumerate(pieces):
        if callable(piece):
            module = getattr(piece, "__module__", "")
            name = getattr(piece, "__qualname__", "")
            if not (module.startswith("snth_jax") and name.isidentifier()):
                return None
            pieces[index] = module, name
    return repr((pieces, static_structure, (structure, shapes, tuning)))


def _new_program(key: _Key, arguments: tuple[object, ...], *tuning: bool) -> Callable[..., Any]:
    """Load a program that is not in memory from disk, or else compile it."""
    task, static, *_ = key
    # This is a new function each time: JAX would reuse a trace made under another random generator.
    function = partial(task, static)
    mesh = sharding.mesh_of(arguments)  # None unless the data are split between devices

    def compile_function(function: Callable[..., Any]) -> Compiled:
        with _tracing_lock, _collector_paused():
            lowered = jax.jit(function).lower(*arguments)
            options = options_for(layout.device_of(mesh).platform, *tuning)
        # A worker thread compiles, while this one listens for Ctrl-C.
        return interruptibly(lambda: lowered.compile(options))

    if mesh is not None:
        # The function runs under ``shard_map``, and a lock keeps two such calls from overlapping.
        # These programs are not kept on disk.
        sharded = sharding.over(mesh, function, arguments)
        return sharding.one_at_a_time(compile_function(sharded))
    name = _lasting_name(key)
    if name is None:
        return compile_function(function)
    # This loads the program of that name, or else compiles it and writes it to disk.
    return store.kept(name, partial(compile_function, function))


def _recall(key: _Key) -> Callable[..., Any] | None:
    """Return a program from memory and mark it as the last one used; None if it is not there."""
    with _programs_lock:
        compiled = _programs.pop(key, None)
        if compiled is not None:
            _programs[key] = compiled
        return compiled


def _remember(key: _Key, compiled: Callable[..., Any]) -> None:
    """Keep a program in memory, if need be in place of the one that has been idle longest."""
    with _programs_lock:
        _programs[key] = compiled
        if len(_programs) > _MOST_PROGRAMS:
            del _programs[next(iter(_programs))]


def program(
    task: Callable[..., Any],
    static: Hashable,
    *arguments: object,
    brief: bool = False,
    one_core: bool = False,
    has_boxes: bool = False,
) -> Callable[..., Any]:
    """Return ``task(static, *arguments)`` compiled, as a function of arguments with these shapes.

    Args:
        task: The function to compile.
        static: Its first argument, which is built into the program.
        *arguments: Examples of its other arguments.
        brief: Whether the work is too short to repay optimising. The program then compiles in a
            third of the time, and runs about three times slower.
        one_core: Whether to keep XLA from splitting loops between cores.
        has_boxes: Whether the task integrates over the intervals of censored values.
    """
    key = _key(task, static, arguments, brief, one_core, has_boxes)
    compiled = _recall(key)
    if compiled is not None:
        return compiled
    # ``activity`` names the work in the progress line. The lock lets one thread build each program.
    with activity("compiling"), _being_built.setdefault(key, threading.Lock()):
        try:
            compiled = _recall(key)  # another thread may have built it while this one waited
            if compiled is None:
                compiled = _new_program(key, arguments, brief, one_core, has_boxes)
                _remember(key, compiled)
        finally:
            _being_built.pop(key, None)
    return compiled


def is_prepared(
    task: Callable[..., Any],
    static: Hashable,
    *arguments: object,
    one_core: bool,
    has_boxes: bool = False,
) -> bool:
    """Whether this optimised :func:`program` is in memory, or another thread is building it."""
    key = _key(task, static, arguments, False, one_core, has_boxes)
    return key in _being_built or _recall(key) is not None


def run(task: Callable[..., Any], static: Hashable, *arguments: object, **tuning: bool) -> Any:
    """Return ``task(static, *arguments)`` by its compiled :func:`program`, as NumPy arrays."""
    compiled = program(task, static, *arguments, **tuning)
    return jax.tree.map(np.asarray, compiled(*arguments))
