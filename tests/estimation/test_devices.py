import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import snth_jax as sj
from benchmarks.designs import PAPER
from tests.reference import ROOT, python

pytestmark = pytest.mark.slow
SCRIPT = Path(__file__).with_name("sharded_fit.py")
# JAX's CPU collectives bind whatever address the host name has. So the two processes get a
# network of their own, with loopback as its only interface and localhost as the name.
ISOLATED = ["unshare", "--user", "--map-root-user", "--net", "--uts"]
LAUNCH = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x41))  # bring loopback up
command = [sys.executable, *sys.argv[1:], "7071"]
runs = [subprocess.Popen([*command, rank], stdout=subprocess.PIPE) for rank in "01"]
try:
    for run in runs:
        print(run.communicate(timeout=400)[0].decode().splitlines()[-1])
finally:
    for run in runs:
        run.kill()
"""


@pytest.fixture(scope="module")
def rows_and_fit(tmp_path_factory):
    path, y = (
        tmp_path_factory.mktemp("rows") / "y.npy",
        PAPER.draw(np.random.default_rng(0), 10_000),
    )
    np.save(path, y)
    fit = sj.fit(y)
    return path, pytest.approx([0, fit.loglik, *fit.params.skew], abs=1e-5)


def test_two_devices_give_the_one_device_fit(rows_and_fit):
    path, expected = rows_and_fit
    run = python(SCRIPT, path)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == expected


@pytest.mark.long
def test_two_processes_give_the_one_device_fit(rows_and_fit):
    try:
        subprocess.run([*ISOLATED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this system offers no network namespace")
    path, expected = rows_and_fit
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [*ISOLATED, sys.executable, "-c", LAUNCH, SCRIPT, path]
    run = subprocess.run(
        command, env=environment | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert [json.loads(line) for line in run.stdout.splitlines()] == [expected, expected]
