"""Runs the engine from the host: compiled stages, with pauses for progress and Ctrl-C."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from snth_jax.estimation import engine, marginals
from snth_jax.estimation.problem import Model, Options
from snth_jax.estimation.rows import Rows, padded_count
from snth_jax.estimation.search import Search, Starts

_CHUNK_VALUES = 1 << 22
_FIRST_STRETCH_VALUES = 2e6  # evaluations × data values before the first pause
_QUIET_SECONDS = 2.0
_PAUSE_SECONDS = 0.25
# These programs are many small loops: XLA's older CPU emitters compile them in two thirds of the
# time, and they run as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}

# Set by the command, to keep compiled stages between its runs.
keep_programs: Callable[[Any], Callable[..., Any]] | None = None


@contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """JAX's settings for host code; the caller's own are back afterwards."""
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # NaN marks a free parameter
        jax.debug_infs(False),
    ):
        yield


@cache
def _compiler_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # an XLA without these options
        return {}
    return _CPU_OPTIONS


@cache
def compiled(stage: Callable[..., Any]) -> Callable[..., Any]:
    """The jitted form of a stage, whose first argument is static."""
    jitted = jax.jit(stage, static_argnums=0, compiler_options=_compiler_options())
    return jitted if keep_programs is None else keep_programs(jitted)


def in_chunks(function: Callable[..., Any], *arrays: np.ndarray, cost: int) -> Any:
    """Apply a jitted function of rows to padded chunks: few programs, and bounded memory.

    ``cost`` is about how many values the function holds per row.
    """
    count, parts = len(arrays[0]), []
    size = min(padded_count(max(count, 1)), max(_CHUNK_VALUES // cost, 1))
    with precision():
        for start in range(0, max(count, 1), size):
            chunk = [a[start : start + size] for a in arrays]
            chunk = [np.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in chunk]
            parts.append(jax.device_get(function(*chunk)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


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


class HostDriver(engine.Driver):
    """Returns to Python a few times a second."""

    def call(self, stage: Callable[..., Any], model: Model, *arguments: Any) -> Any:
        """Run one compiled stage to its end."""
        return jax.block_until_ready(compiled(stage)(model, *arguments))

    def finish(
        self, model: Model, rows: Rows, points: Starts, options: Options, state: Search
    ) -> tuple[Search, engine.Estimate]:
        """Run a search in stretches. Pauses do not change its course."""
        budget = 1 + _FIRST_STRETCH_VALUES / rows.blocks.y.size
        with Progress() as progress:
            while True:
                start = time.monotonic()
                arguments = rows, points, options, state, np.int32(budget)
                state, estimate = self.call(engine.continue_search, model, *arguments)
                if state.done:
                    return state, estimate
                pace = _PAUSE_SECONDS / (time.monotonic() - start + 1e-6)
                budget = min(1 + budget * np.clip(pace, 0.5, 4), 1e6)
                steps = int(state.steps) + int(state.run.steps)
                progress.show(f"fitting: start {int(state.start) + 1}, {steps} evaluations")

    def column_groups(self, size: int) -> Iterable[np.ndarray]:
        """Groups of equal size, so that they share one program."""
        width = min(size, marginals.GROUP)
        groups = (np.arange(-(-size // width) * width) % size).reshape(-1, width)
        return counted(groups, len(groups), "fitting the margins")
