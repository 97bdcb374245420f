"""Fits on two devices, and in two processes, against those on one device."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import snth_jax as sj
from tests.engine import sharded_fit
from tests.reference import ROOT, python

SCRIPT = "-m", sharded_fit.__name__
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
        print(run.communicate(timeout=900)[0].decode().splitlines()[-1])
finally:
    for run in runs:
        run.kill()
"""


def assert_same(found, cases):
    for own, expected in zip(found, sharded_fit.results(cases.split()), strict=True):
        assert (own["names"], own["counts"]) == (expected["names"], expected["counts"])
        # A mixture's search rests about 0.01 below its maximum, wherever it began.
        assert own["loglik"] == pytest.approx(
            expected["loglik"], abs=0.02 if "proportions[1]" in own["names"] else 1e-4
        )
        errors = np.array(expected["errors"])
        gaps = (np.array(own["estimates"]) - expected["estimates"]) / errors
        assert np.nanmax(np.abs(gaps)) < 0.1
        np.testing.assert_allclose(own["errors"], errors, rtol=0.02)
        np.testing.assert_allclose(
            own.get("rough", 0), expected.get("rough", 0), rtol=0.02, atol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "cases",
    ["table mixture curves", pytest.param("pure censored select short", marks=pytest.mark.long)],
)
def test_two_devices_give_the_one_device_fit(cases):
    run = python(*SCRIPT, cases, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    assert_same(json.loads(run.stdout), cases)


@pytest.mark.slow
@pytest.mark.parametrize("cases", ["table", "pure censored mixture select short"])
@pytest.mark.long
def test_two_processes_give_the_one_device_fit(cases):
    try:
        subprocess.run([*ISOLATED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this system offers no network namespace")
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [*ISOLATED, sys.executable, "-c", LAUNCH, *SCRIPT, cases]
    run = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    first, second = run.stdout.splitlines()
    assert first == second
    assert_same(json.loads(first), cases)


ON_EXPLICIT_AXES = """
import jax, numpy as np, snth_jax as sj
from jax.sharding import NamedSharding, PartitionSpec
from numpyro.distributions import TransformedDistribution
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Explicit,))
params = sj.Params(np.zeros(2), np.ones(2), np.eye(2), np.ones(2), np.full(2, 0.1))
law = sj.SNTH.from_params(params)
rows = np.asarray(law.sample(jax.random.key(0), (100_000,)))

def check(function, rows=rows):
    found = function(jax.device_put(rows, NamedSharding(mesh, PartitionSpec("rows"))))
    for pair in zip(*map(jax.tree.leaves, (found, function(rows))), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-5)

check(law.log_prob)
check(sj.Incomplete(law).log_prob, np.where(rows > 3, np.nan, rows))
check(lambda y: jax.grad(sj.log_likelihood)(params, y))
check(lambda y: sj.fit_params(y, np.arange(400) % 3)[:2], rows[:400])
with jax.set_mesh(mesh):
    check(lambda y: jax.grad(lambda at: sj.log_prob(at, y).sum())(params))
    bent = sj.MarginTransform(0.2, 1.3, bend=0.1, lower=np.array([-1e3, -2e3]))
    check(lambda y: (bent(y / 9), bent.inv(y), bent.log_abs_det_jacobian(None, y)))
    check(TransformedDistribution(law, bent).log_prob)
"""


@pytest.mark.slow
@pytest.mark.long
def test_rows_on_explicit_axes_give_what_one_device_gives():
    run = python("-c", ON_EXPLICIT_AXES)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("fit", [sj.fit, sj.fit_mixture, sj.select, sj.fit_params])
def test_a_mesh_that_cannot_shard_rows_is_refused(fit, wine):
    with pytest.raises(ValueError, match=r"mesh must be a jax\.sharding\.Mesh"):
        fit(wine, mesh=jax.devices())
    with pytest.raises(ValueError, match="one axis"):
        fit(wine, mesh=Mesh([jax.devices()[:1]], ("rows", "columns")))


def test_the_two_stage_method_is_not_sharded(wine):
    with pytest.raises(ValueError, match='method="mle"'):
        sj.fit(wine, method="two-stage", mesh=Mesh(jax.devices(), "rows"))
