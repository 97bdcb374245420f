"""One large fit in a process of its own, so that its peak memory can be read.

python -m benchmarks.one_fit ROWS COLUMNS METHOD
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import snth_jax as sj
from benchmarks import designs
from snth_jax.engine.runtime.driver import HostDriver


def peak_bytes() -> int:
    """This process's peak memory. On Linux, ``ru_maxrss`` would include its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(count: int, size: int, method: str) -> None:
    warnings.simplefilter("ignore", sj.FitWarning)
    y, margins, call = (
        designs.wide(size).draw(np.random.default_rng(0), count),
        [],
        HostDriver.each_column,
    )

    def timed(driver: HostDriver, task: Any, *arguments: Any) -> Any:
        start, result = time.perf_counter(), call(driver, task, *arguments)
        margins.append(time.perf_counter() - start)
        return result

    status = sj.fit(y, method=method).status  # compiles
    with mock.patch.object(HostDriver, "each_column", timed):
        start = time.perf_counter()
        sj.fit(y, method=method)
        seconds = time.perf_counter() - start
    gb = peak_bytes() / 1e9
    print(json.dumps({"seconds": seconds, "margins": sum(margins), "gb": gb, "status": status}))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
