"""The same work on JAX's default device, such as a GPU, and on this machine's CPU.

    python -m benchmarks.device [--float32] [PART ...]
    python -m benchmarks.device --compile [KIND ...]

Each line has the warm times, their ratio, the device's first call with its compiling, and how far
the two answers are apart. --compile needs the cuda extra but no GPU: see gpu_compiler.py.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import snth_jax as sj
from benchmarks import designs, gpu_compiler
from benchmarks.speed import race

Work = Callable[[], Any]


def _drawn(count: int, size: int) -> np.ndarray:
    return designs.wide(size).draw(np.random.default_rng(0), count)


def density(dtype: str) -> tuple[str, Work]:
    design = designs.wide(10)
    params = sj.Params(*design)._replace(
        correlation_cholesky=np.linalg.cholesky(design.correlation)
    )
    given = jax.device_put(jax.tree.map(lambda a: a.astype(dtype), (params, _drawn(1_000_000, 10))))
    gradient = jax.jit(jax.value_and_grad(sj.log_likelihood))
    return "log-likelihood and gradient, 1e6 × 10", lambda: gradient(*given)[0]


def wine(dtype: str) -> tuple[str, Work]:
    return "fit, 71 × 3", lambda: sj.fit(sj.datasets.wine(), dtype=dtype).loglik


def long(dtype: str) -> tuple[str, Work]:
    y = _drawn(300_000, 10)
    return "fit, 300,000 × 10", lambda: sj.fit(y, dtype=dtype).loglik


def wide(dtype: str) -> tuple[str, Work]:
    y = _drawn(4000, 30)
    return "fit, 4,000 × 30", lambda: sj.fit(y, dtype=dtype).loglik


def mixture(_: str) -> tuple[str, Work]:
    y = _drawn(100_000, 5) + 8 * (np.arange(100_000) % 3)[:, None]
    return "3 components, 100,000 × 5, float64", lambda: sj.fit_mixture(y, 3).loglik


def bootstrap(dtype: str) -> tuple[str, Work]:
    fit = sj.fit(designs.PAPER.draw(np.random.default_rng(0), 1000), dtype=dtype)
    return "bootstrap of 64, 1,000 × 3", lambda: np.nanmean(fit.bootstrap(64))


PARTS = {part.__name__: part for part in (density, wine, long, wide, mixture, bootstrap)}


def _on(device: Any, work: Work) -> float:
    with jax.default_device(device):
        return float(work())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--float32", action="store_true", help="for a device with slow float64")
    parser.add_argument("--compile", action="store_true", help="only compile, for an H100")
    options = parser.parse_args()
    if options.compile and options.float32:
        parser.error("--compile is for float64")
    if unknown := set(options.parts) - set(gpu_compiler.KINDS if options.compile else PARTS):
        parser.error(f"unknown parts: {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if options.compile:
        jax.config.update("jax_platforms", "cpu")
        gpu_compiler.report(options.parts)
        return
    devices, dtype = (
        (jax.devices()[0], jax.devices("cpu")[0]),
        "float32" if options.float32 else "float64",
    )
    print(f"JAX {jax.__version__}, {dtype}: {devices[0].device_kind} against the CPU")
    if devices[0].platform == "cpu":
        print("JAX has found no accelerator, so both columns are the CPU. Install the cuda extra.")
    print(f"{'work':40}{'device':>10}{'CPU':>10}{'faster':>9}{'first':>10}{'apart':>9}")
    for name in options.parts or PARTS:
        jobs = []
        for device in devices:
            with jax.default_device(device):
                label, work = PARTS[name](dtype)
            jobs.append(partial(_on, device, work))
        start, answer = time.perf_counter(), jobs[0]()
        first, apart = time.perf_counter() - start, abs(answer / jobs[1]() - 1)
        ours, theirs = race(*jobs, rounds=2)
        times = f"{ours:8.3f} s{theirs:8.3f} s{theirs / ours:8.1f}×{first:8.1f} s"
        print(f"{label:40}{times}{apart:9.0e}", flush=True)


if __name__ == "__main__":
    main()
