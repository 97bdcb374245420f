"""An accelerator's layout, forced on the CPU. Nothing here has run on a GPU."""

import re
import threading
import warnings
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import snth_jax as sj
from benchmarks.designs import PAPER
from snth_jax.engine.rows import batch_of
from snth_jax.engine.runtime import batching, blocks, compiling, layout, store
from snth_jax.kernels.cells import Block


@pytest.fixture
def accelerator(monkeypatch):
    """A context in which that layout is used. It lists the calls of programs."""

    @contextmanager
    def forced():
        calls, compiled = [], compiling.program

        def program(task, static, *arguments, **tuning):
            def call(*arguments):
                answer = compiled(task, static, *arguments, **tuning)(*arguments)
                calls.append((task, static, arguments, answer))
                return answer

            return call

        with monkeypatch.context() as patch:
            patch.setattr(layout, "is_accelerator", lambda mesh=None: True)
            patch.setattr(compiling, "program", program)
            yield calls

    return forced


def assert_lower_for_cuda(calls):
    distinct = {compiling.signature(*call[:3]): call[:3] for call in calls}
    assert distinct
    for task, static, arguments in distinct.values():
        traced = jax.jit(partial(task, static)).trace(*arguments)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert not re.search("callback|lapack", " ".join(re.findall(r"custom_call @(\w+)", text)))


def rows_of(y):
    return blocks.in_shared_blocks(Block(y.T, np.ones(len(y)), y.T[:0]), ready_for_holes=True)


def test_each_kind_of_row_is_one_block_as_far_as_memory_allows(accelerator, monkeypatch):
    y = np.ones((50_000, 4))
    y[:9000, 0] = np.nan
    with accelerator():
        assert [(len(group.blocks.y), group.used) for group in rows_of(y)] == [(1, None)] * 2
        assert len(rows_of(y[9000:9100])) == 1
        monkeypatch.setattr(layout, "capacity", lambda mesh: 1 << 16)
        rows = rows_of(y)
        assert batch_of(rows_of(y[9000:10_000])) == (1 << 16) // (4 * 1024)
    assert ([len(group.blocks.y) for group in rows], batch_of(rows)) == ([3, 3], 1)
    assert [group.blocks.weight.sum() for group in rows] == [41_000, 9000]


def test_the_layout_follows_a_mesh_and_not_the_default_device(monkeypatch):
    """As on a machine with a GPU, whose user asks for a mesh of its CPUs."""
    mesh, y = jax.sharding.Mesh(jax.devices("cpu")[:1], "rows"), np.ones((2, 1000))
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1 << 22})
    monkeypatch.setattr(store, "device", lambda: card)
    whole = Block(y, y[0], y[:0])
    assert batch_of(blocks.in_shared_blocks(whole)) == 4  # 8,192 values, and 2,048 in a run
    assert batch_of(blocks.in_shared_blocks(whole, mesh=mesh)) == 0
    assert [layout.device_of(own).platform for own in (None, mesh)] == ["gpu", "cpu"]


def test_each_kind_of_device_gets_its_own_compiler_options():
    assert compiling.options_for("gpu") == {"xla_gpu_enable_triton_gemm": False}
    assert not any("gpu" in name for name in compiling.options_for("cpu"))


def _scaled_sum(factor, rows, shift):
    return factor * rows[0].blocks.y.sum() + shift


def test_like_calls_become_one_and_each_gets_its_own_answer(accelerator):
    def work(index):
        """The items make different numbers of calls, of two kinds."""
        rows = rows_of(np.full((10, 2), float(index)))
        ask = partial(batching.run, _scaled_sum, 1 + index % 2, rows)
        return sum(ask(np.float64(turn)) for turn in range(index))

    expected = [work(index) for index in range(6)]
    with accelerator() as calls:
        assert batching.together(work, range(6)) == expected
    assert len(calls) == 9  # for each of five turns, one of each kind that is left; not 15


@pytest.mark.parametrize("failing", ["host", "program"])
def test_a_failure_in_a_batch_leaves_no_thread_waiting(accelerator, failing):
    def task(_, rows, shift):
        assert failing != "program", "it went wrong"
        return shift

    def work(index):
        assert (index, failing) != (2, "host"), "it went wrong"
        return batching.run(task, None, rows_of(np.ones((10, 2))), np.float64(index))

    before = set(threading.enumerate())
    with accelerator(), pytest.raises(AssertionError, match="it went wrong"):
        batching.together(work, range(4))
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


@pytest.mark.slow
def test_the_wine_data_take_two_calls_and_few_transfers(accelerator, wine, wine_fit, monkeypatch):
    put, moved = jax.device_put, []
    with accelerator() as calls:
        sj.fit(wine)  # compiles
        calls.clear()
        monkeypatch.setattr(jax, "device_put", lambda x: moved.append(x) or put(x))
        fit = sj.fit(wine)
        sent = [
            a for call in calls for a in jax.tree.leaves(call[2]) if not isinstance(a, jax.Array)
        ]
        transfers = len(sent) + len(jax.tree.leaves([moved, [call[3] for call in calls]]))
        assert len(calls) == 2
        assert transfers <= 80  # a tenth of those in a CPU's layout
        errors = fit.cov_params()
        assert len(calls) == 3
    assert fit.loglik == pytest.approx(wine_fit.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.estimates, wine_fit.estimates, rtol=1e-4)
    np.testing.assert_allclose(errors, wine_fit.cov_params(), rtol=1e-3, atol=1e-6)
    assert_lower_for_cuda(calls)


def _holes(y):
    return np.where(np.random.default_rng(0).random(y.shape) < 0.1, np.nan, y)


def _bootstrap(y):
    return sj.fit(y).bootstrap(4).ravel()


FITS = {
    "bootstrap": _bootstrap,
    "mixture": lambda y: sj.fit_mixture(_holes(np.r_[y, y[:120] + 30]), 2).loglik,
    "edge": lambda y: sj.fit(np.abs(y - np.median(y, axis=0))).loglik,
    "long": lambda y: sj.fit(PAPER.draw(np.random.default_rng(0), 20_000)[:, :2]).loglik,
    "censored t": lambda y: (
        sj.fit(np.maximum(y, [0, -99]), bounds={0: (0, None)}, family="skew-t").loglik
    ),
    "flexible": lambda y: (
        sj.fit(_holes(y), covariates=np.arange(len(y)), margins="flexible").loglik
    ),
    "curves": lambda y: sj.fit(y[:, 0], covariates=y[:, 1], smooth="auto", spread="auto").loglik,
    "series": lambda y: sj.fit_series(_holes(y), lags=1, volatility="gjr", family="snth").loglik,
    "two-stage": lambda y: sj.fit(y, method="two-stage").loglik,
    "discrete": lambda y: (
        sj.fit(np.c_[y[:, 0], y[:, 1] > np.median(y[:, 1])], discrete="auto").loglik
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (k > 1)) for k, name in enumerate(FITS)],
)
def test_both_layouts_give_the_same_fit(accelerator, rng, name):
    y = PAPER.draw(rng, 250)[:, :2]
    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
        expected = FITS[name](y)
        with accelerator() as calls:
            found = FITS[name](y)
    # A mixture's search rests about 0.01 below its maximum.
    np.testing.assert_allclose(found, expected, atol=0.02 if name == "mixture" else 1e-3)
    if name == "bootstrap":  # the fit's own search, and then all the replicates' in one call
        assert sum("whole_search" in repr(call[:2]) for call in calls) == 2
    assert_lower_for_cuda(calls)


@pytest.mark.slow
@pytest.mark.long
def test_both_layouts_give_the_same_shrunk_fit(accelerator, rng):
    """Each such search stops within a hundredth of a standard error of the maximum."""
    y = PAPER.draw(rng, 250)[:, :2]
    fit = partial(
        sj.fit, np.c_[y[:, 0], y[:, 1] > np.median(y[:, 1])], discrete="auto", shrink=True
    )
    expected = fit()
    with accelerator() as calls:
        found = fit()
    gaps = (found.estimates - expected.estimates) / np.sqrt(np.diagonal(expected.cov_params()))
    assert np.nanmax(np.abs(gaps)) < 0.02
    assert_lower_for_cuda(calls)
