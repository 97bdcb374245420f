"""Compiles each kind of work for an H100 with XLA's GPU compiler, on a machine that has no GPU.

The work runs on the CPU in an accelerator's layout, which shows the programs that it needs.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

import snth_jax as sj
from benchmarks import designs
from benchmarks.series import GIVEN, simulated
from snth_jax.engine.runtime import compiling, layout

_MOST_SECONDS = 60
_ROWS = 250  # the CPU is slow in that layout, and more rows give the same kinds of program
_CARD = {  # NVIDIA's figures for the H100 SXM
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 << 20,
    "shared_memory_per_core": 228 << 10,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


def _h100() -> Any:
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    text = f'gpu_device_info {{ {card} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    try:
        found = topologies.get_topology_desc("h100", "cuda", target_config=text, topology="1x1x1")
    except (NotImplementedError, jax.errors.JaxRuntimeError) as error:
        raise SystemExit(f"--compile needs the cuda extra, though no GPU: {error}") from None
    return jax.sharding.SingleDeviceSharding(found.devices[0])


@contextmanager
def _recorded() -> Iterator[dict[Any, Any]]:
    """Work in an accelerator's layout, and list each distinct program with its arguments."""
    asked: dict[Any, Any] = {}
    compiled, options = compiling.program, compiling.options_for("gpu")

    def program(task: Any, static: Any, *arguments: Any, **tuning: bool) -> Any:
        asked[compiling.signature(task, static, arguments)] = (
            partial(task, static),
            arguments,
            options,
        )
        return compiled(task, static, *arguments, **tuning)

    with (
        patch.object(layout, "is_accelerator", lambda mesh=None: True),
        patch.object(compiling, "program", program),
    ):
        yield asked


def _cost(card: Any, function: Any, arguments: Any, options: Any) -> tuple[float, int, int]:
    """The seconds to trace and compile a program, its bytes at work, and its kernels."""
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=card), arguments
    )
    start = time.perf_counter()
    program = jax.jit(function).lower(*shapes).compile(options)
    seconds, sizes = time.perf_counter() - start, program.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    return seconds, memory, len(re.findall(r" (?:fusion|custom-call)\(", program.as_text()))


def _fits() -> dict[str, Callable[[], Any]]:
    """A fit of each kind, to three columns."""
    rng = np.random.default_rng(0)
    y, x = designs.PAPER.draw(rng, _ROWS), rng.normal(size=_ROWS)
    floor, returns = np.quantile(y, 0.3, axis=0), simulated(_ROWS, 3)
    bounds = {column: (least, None) for column, least in enumerate(floor)}
    censored = partial(sj.fit, np.maximum(y, floor), bounds=bounds)
    gaps = np.where(rng.random(y.shape) < 0.1, np.nan, 0)
    curved = (y + np.sin(2 * x)[:, None]) * np.exp(x / 4)[:, None]
    return {
        "plain": partial(sj.fit, y),
        "two-stage": partial(sj.fit, y, method="two-stage"),
        "skew-t": partial(sj.fit, y, family="skew-t"),
        "holes": partial(sj.fit, y + gaps),
        "flexible": partial(sj.fit, y, margins="flexible"),
        "censored": censored,
        "censored-t": partial(censored, family="skew-t"),
        "discrete": partial(sj.fit, np.c_[y[:, :2], y[:, 2] > floor[2]], discrete="auto"),
        "shrunk": partial(sj.fit, y, shrink=True),
        "mixture": partial(sj.fit_mixture, y + 20 * (x > 0)[:, None], 2),
        "curves": partial(sj.fit, curved, covariates=x, smooth="auto", spread="auto"),
        "series": partial(sj.fit_series, returns, **GIVEN),
        "series-holes": partial(sj.fit_series, returns + gaps, **GIVEN | {"lags": 1}),
    }


def _line(card: Any, label: str, asked: dict[Any, Any]) -> float:
    costs = np.reshape([_cost(card, *each) for each in asked.values()], (-1, 3))
    (seconds, _, kernels), (slowest, memory, _) = costs.sum(0), costs.max(0, initial=0)
    figures = f"{len(costs):9}{seconds:8.1f} s{slowest:8.1f} s{memory / 1e6:8.1f} MB{kernels:9.0f}"
    print(f"{label:28}{figures}", flush=True)
    return seconds


def _of_fit(name: str) -> dict[str, dict[Any, Any]]:
    """The programs of a fit, and those that its standard errors add."""
    with _recorded() as first:
        result = _fits()[name]()
    if name == "two-stage":  # it has no standard errors
        return {name: first}
    with _recorded() as later:
        result.cov_params()
    return {name: first, f"{name}, errors": {k: own for k, own in later.items() if k not in first}}


def _of_pure_functions() -> dict[str, dict[Any, Any]]:
    """Users compile these themselves, with XLA's default options."""
    params = sj.Params(*designs.wide(10))  # only its shapes count
    given = {
        "fit_params, 1,000 × 500 × 3": (jax.vmap(sj.fit_params), [np.empty((1000, 500, 3))]),
        "gradient, 1e6 × 10": (jax.grad(sj.log_likelihood), [params, np.empty((10**6, 10))]),
    }
    return {label: {label: (*own, {})} for label, own in given.items()}


KINDS = {name: partial(_of_fit, name) for name in _fits()} | {"pure": _of_pure_functions}


def report(names: list[str]) -> None:
    """Print a line for each fit and one for its standard errors, and fail if any is too slow."""
    card = _h100()
    print(f"JAX {jax.__version__}: compiled for an H100, and not run")
    print(f"{'work':28}{'programs':>9}{'in all':>10}{'slowest':>10}{'memory':>11}{'kernels':>9}")
    lines = (line for name in names or KINDS for line in KINDS[name]().items())
    if slow := [label for label, asked in lines if _line(card, label, asked) > _MOST_SECONDS]:
        raise SystemExit(f"over {_MOST_SECONDS} s: {slow}")
