"""How long users wait, against another checkout in the same run.

python -m benchmarks.waiting OTHER_CHECKOUT [PART ...]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import designs
from benchmarks.tables import real_tables

HERE = Path(__file__).parents[1]


def _run(checkout: Path, cache: Path, *arguments: object) -> tuple[float, Any]:
    """The seconds that a workload's whole process takes, and what it reports."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": str(cache)}
    command = [sys.executable, str(HERE / "benchmarks/workloads.py"), *map(str, arguments)]
    start = time.perf_counter()
    found = json.loads(subprocess.check_output(command, env=environment))
    return time.perf_counter() - start, found


def _report(work: str, ours: float, theirs: float) -> None:
    print(
        f"{work:34}{theirs / ours:5.2f}× faster   {ours:.2f} s against {theirs:.2f} s", flush=True
    )


def analysis(other: Path, scratch: Path) -> None:
    theirs = _run(other, scratch / "other", "analysis")[0]
    cold, *again = (_run(HERE, scratch, "analysis")[0] for _ in range(3))
    _report("first analysis, nothing stored", cold, theirs)
    _report("  in a second process", min(again), theirs)


def tables(other: Path, scratch: Path) -> None:
    np.savez(scratch / "tables.npz", *(y for _, y in real_tables(every=4)))
    ours, theirs = (_run(c, scratch, "tables", scratch / "tables.npz")[1] for c in (HERE, other))
    _report("20 tables, nothing stored", sum(ours["cold"]), sum(theirs["cold"]))
    _report("  warm", sum(ours["warm"]), sum(theirs["warm"]))
    gains = np.array(ours["logliks"], float) - np.array(theirs["logliks"], float)
    print(f"  log-likelihoods differ by {np.nanmin(gains):+.1g} to {np.nanmax(gains):+.1g}")


def holes(_: Path, scratch: Path) -> None:
    rng = np.random.default_rng(0)
    y = designs.wide(15).draw(rng, 5000)
    np.savez(scratch / "holes.npz", y, np.where(rng.random(y.shape) < 0.1, np.nan, y))
    whole, holed = _run(HERE, scratch, "tables", scratch / "holes.npz")[1]["warm"]
    print(
        f"{'5000×15, 10% missing':34}{holed / whole:5.2f}× the time  "
        f"{holed:.2f} s against {whole:.2f} s"
    )


if __name__ == "__main__":
    print(f"JAX {jax.__version__}; {os.cpu_count()} cores")
    for name in sys.argv[2:] or ("analysis", "tables", "holes"):
        with tempfile.TemporaryDirectory() as folder:
            globals()[name](Path(sys.argv[1]).resolve(), Path(folder))
