"""Fits under the caller's own JAX settings, threads and processes, and across an upgrade."""

import _thread
import gc
import queue
import shutil
import signal
import sys
import threading
import weakref

import jax
import numpy as np
import pytest

import snth_jax as sj
from snth_jax.engine.runtime import compiling, progress, threads
from tests.reference import ROOT, python


def test_the_program_that_was_idle_longest_is_freed(monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 2)
    monkeypatch.setattr(compiling, "_programs", {})

    def times(factor, x):
        return factor * x

    x = np.ones(1)
    kept = [weakref.ref(compiling.program(times, factor, x)) for factor in (1, 2, 1, 3)]
    gc.collect()
    assert [each() is not None for each in kept] == [True, False, True, True]
    prepared = [compiling.is_prepared(times, factor, x, one_core=False) for factor in (1, 2, 3)]
    assert prepared == [True, False, True]
    assert compiling.run(times, 2, x) == 2


def test_a_worker_s_activity_does_not_hide_how_far_the_caller_is(monkeypatch):
    lines = queue.SimpleQueue()
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_line", lambda: lines.put)

    def work():
        with progress.activity("fitting"):
            return next(line for line in iter(lines.get, None) if ", fitting" in line)

    with progress.activity("refitting"), progress.activity("bootstrap: 40%"):
        assert threads.interruptibly(work).startswith("refitting, bootstrap: 40%, fitting (")


def test_two_closures_have_two_programs():
    def adding(amount):
        return lambda _, x: x + amount

    assert [compiling.run(adding(k), None, np.zeros(1))[0] for k in (1, 2)] == [1, 2]


def test_the_generator_is_part_of_a_program(wine_fit):
    usual = wine_fit.sample(3)
    with jax.default_prng_impl("rbg"):
        theirs = sj.sample(jax.random.fold_in(jax.random.key(0), 0), wine_fit.params, 1024)
        np.testing.assert_allclose(wine_fit.sample(3), theirs[:3])
    np.testing.assert_array_equal(wine_fit.sample(3), usual)


@pytest.mark.parametrize("setting", [jax.disable_jit, lambda: jax.transfer_guard("disallow")])
def test_debugging_settings_change_nothing(setting, wine, wine_fit):
    with setting():
        fit = sj.fit(wine)
        found = fit.log_prob(), fit.sample(3)
    np.testing.assert_equal(found, (wine_fit.log_prob(), wine_fit.sample(3)))


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("run", [threads.interruptibly, lambda f: threads.side_by_side(f, [0, 1])])
def test_ctrl_c_does_not_wait_for_a_compilation(ctrl_c, run):
    released, finished = threading.Event(), []

    def compilation(index=0):
        if index == 0:
            ctrl_c()
        finished.append(released.wait(60))

    with pytest.raises(KeyboardInterrupt):
        run(compilation)
    assert finished == []
    released.set()


def test_ctrl_c_ends_the_progress_line_of_chunked_work(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True, raising=False)
    before = set(threading.enumerate())

    def interrupted(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as kept_as_a_repl_does:
        progress.counting("computing", interrupted, range(3))
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive(), kept_as_a_repl_does


FIT = "import snth_jax as sj; fit = lambda: sj.fit(sj.datasets.wine()).status\n"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_a_forked_child_is_told_to_spawn():
    script = "import multiprocessing as m; fit(); m.get_context('fork').Process(target=fit).start()"
    assert 'get_context("spawn")' in python("-c", FIT + script, timeout=300).stderr


@pytest.mark.slow
def test_a_fit_may_outlive_the_main_script():
    script = (
        "import threading as t; fit()\n"
        "t.Thread(target=lambda: (t.main_thread().join(), print(fit()))).start()"
    )
    assert python("-c", FIT + script, timeout=300).stdout.split() == ["converged"]


def test_programs_are_stored_only_for_the_code_that_was_imported(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "snth_jax", tmp_path / "site/snth_jax", ignore=skipped)
    zipped = shutil.make_archive(tmp_path / "package", "zip", tmp_path / "site")

    def fingerprint(path, then=""):
        script = f"import snth_jax as sj\n{then}\nprint(sj.sources.fingerprint())"
        return python("-c", script, env={"PYTHONPATH": str(path)}, cwd=tmp_path).stdout.strip()

    first, upgrade = fingerprint(tmp_path / "site"), "open(sj.__file__, 'a').write('#')"
    assert (len(first), fingerprint(zipped)) == (64, "None")
    assert fingerprint(tmp_path / "site", upgrade) == "None"
    assert fingerprint(tmp_path / "site") not in (first, "None", "")
