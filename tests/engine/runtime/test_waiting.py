"""What is compiled, what is kept, and what users see meanwhile. Nothing here is timed."""

import _thread
import gc
import io
import os
import signal
import sys
import threading

import jax
import numpy as np
import pytest

import snth_jax as sj
from benchmarks.designs import PAPER
from snth_jax.engine.runtime import compiling, lanes, progress, store, threads
from tests.reference import python


def test_new_sizes_holes_and_options_compile_nothing(rng, wine_fit, compilations):
    sj.fit(sj.datasets.wine()).summary()
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations, "the counter must see a compilation"
    compilations.clear()
    sj.fit(PAPER.draw(rng, 110), penalty=True).summary()
    sj.fit(PAPER.draw(rng, 8000)).summary()
    sj.fit(PAPER.draw(rng, 90), family="normal", weights=np.full(90, 2))
    wine_fit.bootstrap(2), wine_fit.sample(900)
    y = PAPER.draw(rng, 700)
    assert sj.fit(np.where(rng.random(y.shape) < 0.2, np.nan, y)).n_missing
    assert not {"jit(advance)", "jit(quick_fit)"} & set(compilations)
    assert set(compilations) <= {"jit(_draws)"}


def test_the_counter_sees_a_program_that_comes_from_disk(wine_fit, compilations, monkeypatch):
    wine_fit.sample(5)
    compilations.clear()
    monkeypatch.setattr(compiling, "_programs", {})
    wine_fit.sample(5)
    assert compilations == ["jit(_draws)"]


def test_one_program_gives_the_quantiles_of_any_table(wine_fit, wine, compilations):
    other = sj.fit(wine[:, 0])
    wine_fit.predict_interval()
    compilations.clear()
    assert other.predict(statistic=0.1) < other.predict(statistic=0.9)
    assert compilations == []


def test_the_summary_of_a_short_table_draws_with_the_smallest_program(rng, wine_fit, compilations):
    sj.fit(sj.datasets.wine()).summary(), wine_fit.sample(5)
    compilations.clear()
    for rows in (100, 400, 1000):
        sj.fit(PAPER.draw(rng, rows)).summary()
    assert compilations == []


@pytest.mark.parametrize("running", [True, False])
def test_the_collector_rests_during_tracing_and_is_left_as_it_was(running):
    def stage(_, x):
        raise RuntimeError(f"collector running: {gc.isenabled()}")

    (gc.enable if running else gc.disable)()
    try:
        with pytest.raises(RuntimeError, match="running: False"):
            compiling.run(stage, None, np.ones(1))
        assert gc.isenabled() == running
    finally:
        gc.enable()


def test_pauses_and_the_number_of_cores_do_not_change_a_fit(wine, wine_fit, monkeypatch):
    monkeypatch.setattr(lanes, "_FIRST_STRETCH_VALUES", 1000)
    np.testing.assert_array_equal(sj.fit(wine).estimates, wine_fit.estimates)
    monkeypatch.setattr(threads, "_MOST_THREADS", 1)
    np.testing.assert_array_equal(sj.fit(wine).estimates, wine_fit.estimates)


def test_draws_are_those_of_the_plain_sampler(wine_fit):
    key = jax.random.fold_in(jax.random.key(7), 0)
    np.testing.assert_allclose(wine_fit.sample(50, seed=7), sj.sample(key, wine_fit.params, 50))


def test_progress_shows_on_a_terminal_and_ctrl_c_stops_the_work(wine_fit, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "bootstrap" in text and "bootstrap" not in self.getvalue():
                _thread.interrupt_main()
            super().write(text)

    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.05)
    monkeypatch.setattr(sys, "stderr", Terminal())
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            wine_fit.bootstrap(500)
    finally:
        signal.signal(signal.SIGINT, before)
    assert sys.stderr.getvalue().endswith(" \r"), "the line is erased"


@pytest.mark.slow
def test_a_notebook_shows_the_compiler_at_work():
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    code = (
        "import os; os.environ['SNTH_NO_CACHE'] = '1'; import snth_jax as sj\n"
        "from snth_jax.engine.runtime import progress; progress._QUIET_SECONDS = 0\n"
        "r = sj.fit(sj.datasets.wine())"
    )
    notebook, shown = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), []

    class Watcher(nbclient.NotebookClient):
        def process_message(self, message, *more):
            shown.append(message["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(message, *more)

    Watcher(notebook, timeout=300).execute()
    assert any("compiling" in line for line in shown)
    assert [output.data["text/plain"] for output in notebook.cells[0].outputs] == [""]


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """Fetches a program that adds 1, and says whether it had to be compiled."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def kept(name="add"):
        built, one = [], np.float32(1)

        def build():
            built.append(name)
            return jax.jit(lambda x: x + 1).lower(one).compile()

        with jax.enable_x64(False):  # in any thread
            assert store.kept(name, build)(one) == 2
        return bool(built)

    return kept


def test_a_program_is_kept_unless_that_is_turned_off(kept, monkeypatch):
    assert [kept(), kept(), kept("other")] == [True, False, True]
    with jax.threefry_partitionable(False):
        assert kept()
    monkeypatch.setenv("SNTH_NO_CACHE", "1")
    assert kept()


def test_a_program_from_another_processor_is_not_run(kept, monkeypatch):
    kept()
    monkeypatch.setattr(store, "_circumstances", store._circumstances.__wrapped__)
    assert not kept()
    monkeypatch.setattr(store, "_processor", lambda: "flags: sse2")
    assert kept()
    monkeypatch.setattr(store, "cores", lambda: 99)
    assert kept()


def test_a_program_is_loaded_for_the_device_in_use(kept, monkeypatch):
    kept()
    load, seen = store.serialize_executable.deserialize_and_load, []

    def noting(*arguments, **options):
        seen.append(options["backend"])
        return load(*arguments, **options)

    monkeypatch.setattr(store.serialize_executable, "deserialize_and_load", noting)
    with jax.default_device(jax.devices("cpu")[0]):
        assert (kept(), seen) == (False, ["cpu"])


def test_a_false_alarm_of_the_loader_is_not_printed(capfd):
    with store._without_false_alarm():
        os.write(2, b"E0 Target machine feature +prefer-no-gather is not  supported: SIGILL\n")
        os.write(2, b"a real error\n")
    assert capfd.readouterr().err == "a real error\n"


def test_damage_a_full_disk_and_other_writers_cost_only_time(kept, monkeypatch):
    writers = [threading.Thread(target=kept) for _ in range(4)]
    for step in ("start", "join"):
        for writer in writers:
            getattr(writer, step)()
    (path,) = store.cache_folder().iterdir()
    assert not kept()
    path.write_bytes(path.read_bytes()[:-5])
    assert [kept(), kept()] == [True, False]

    def refuse(*_):
        raise PermissionError(13, "Read-only file system")

    monkeypatch.setattr(os, "replace", refuse)
    assert [kept(), kept("new"), kept("new")] == [False, True, True]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_the_cache_is_private_and_bounded(kept):
    folder = store.cache_folder()
    for name in "abc":
        (folder / f"{name}.program").write_bytes(bytes(10))
    store.trim(folder, limit=25)
    assert len(list(folder.iterdir())) == 2
    folder.chmod(0o777)
    assert store.cache_folder() is None


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    script = (
        "import snth_jax as sj; r = sj.fit(sj.datasets.wine()); r.predict_interval(); r.sample(9)\n"
        "print(r.outlier_score().max(), r.impute([[1, 2, None]]), r.summary())"
    )
    environment = {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    first, second = (python("-c", script, env=environment) for _ in range(2))
    assert "-721.758" in first.stdout == second.stdout
    assert ["XLA compilation" in run.stderr for run in (first, second)] == [True, False]
