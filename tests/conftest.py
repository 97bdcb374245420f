"""Tests run in float64 unless they say otherwise. Each fitted shape compiles, so they share few."""

import ctypes
import gc
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.experimental import serialize_executable

import snth_jax as sj
from snth_jax.engine.runtime import compiling

# Compiled programs hold memory maps. At so many, a worker's memory is about 3 GB.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 26_000


def make_room():
    """Forget all programs if there are many. Fits find theirs again on disk."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        compiling._programs.clear()
        jax.clear_caches()
        gc.collect()
        # glibc keeps what the compiler has freed, unless it is told to give that back.
        getattr(ctypes.CDLL(None), "malloc_trim", lambda padding: None)(0)


@pytest.fixture(autouse=True, scope="module")
def _room_for_a_module():
    make_room()


@pytest.fixture(autouse=True)
def _room_for_a_slow_test(request):
    if request.node.get_closest_marker("slow"):
        make_room()


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield
    plt.close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def wine():
    return np.array(sj.datasets.wine())


@pytest.fixture(scope="session")
def wine_fit():
    return sj.fit(sj.datasets.wine())


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one name with each program that is new to this process.

    One that comes from disk counts too, since another worker may have just compiled it.
    """
    names, load = [], serialize_executable.deserialize_and_load

    def loading(*arguments, **options):
        program = load(*arguments, **options)
        names.append("jit({})".format(re.match(r"HloModule jit_(\w+)", program.as_text())[1]))
        return program

    monkeypatch.setattr(serialize_executable, "deserialize_and_load", loading)

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)
