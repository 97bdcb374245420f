import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import snth_jax as sj
from benchmarks.designs import PAPER
from snth_jax.engine import em, engine, findings, optimizer, search
from snth_jax.engine.rows import in_even_blocks, total
from snth_jax.engine.runtime.driver import HostDriver
from snth_jax.engine.status import Phase
from snth_jax.fitting.model import model_of
from snth_jax.fitting.plan import make_plan
from snth_jax.kernels.cells import Block
from tests.reference import WINE_LOGLIK, params_of


@pytest.mark.slow
def test_under_jit_and_vmap_with_a_status_for_each(wine):
    spoiled, tied = wine.copy(), wine.copy()
    spoiled[0, 0], tied[:60, 1] = np.nan, 50.0
    found = jax.jit(jax.vmap(sj.fit_params))(np.stack([wine, 2 * wine, spoiled, tied]))
    expected = [WINE_LOGLIK, WINE_LOGLIK - 213 * np.log(2)]
    np.testing.assert_allclose(found.loglik[:2], expected, atol=1e-4)
    assert found.status.tolist() == [0, 0, sj.Status.NON_FINITE, sj.Status.COLLAPSED]


def test_wrong_shapes():
    with pytest.raises(ValueError, match=r"shape \(rows, columns\)"):
        sj.fit_params(np.zeros((4, 50, 2)))
    with pytest.raises(sj.DataError, match="too few rows"):
        sj.fit_params(np.zeros((3, 2)))


@pytest.mark.slow
def test_two_stage(wine):
    assert sj.fit_params(wine, method="two-stage").loglik == pytest.approx(-731.631, abs=1e-3)


@pytest.mark.slow
def test_the_estimate_is_differentiable_in_the_data(wine):
    y, step = wine[:, 2], 1e-3 * np.eye(71)[3]
    gradient = jax.grad(lambda y: sj.fit_params(y).params.tail[0])(y)
    above, below = (sj.fit(y + sign * step).params.tail[0] for sign in (1, -1))
    assert gradient[3] == pytest.approx((above - below) / 2e-3, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["density", "gradient", "sampler", "fit"])
def test_it_lowers_for_cuda_without_host_callbacks(name):
    params, y = jax.device_put(params_of(PAPER)), jax.ShapeDtypeStruct((100_000, 3), jnp.float64)
    function, *arguments = {
        "density": (sj.log_prob, params, y),
        "gradient": (jax.grad(sj.log_likelihood), params, y),
        "sampler": (lambda key, at: sj.sample(key, at, 10), jax.random.key(0), params),
        "fit": (jax.vmap(sj.fit_params), jax.ShapeDtypeStruct((4, 500, 3), jnp.float64)),
    }[name]
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    called = " ".join(re.findall(r"custom_call @(\w+)", text))
    assert not re.search("callback|lapack", called)
    assert name != "fit" or "cusolver" in called, "the pattern must find the calls"
    if name in ("density", "gradient"):  # the CPU's blocks and its logarithm from bits
        assert "stablehlo.while" not in text
        assert "stablehlo.bitcast" not in text


def test_em_climbs_to_the_maximum_over_psi(rng):
    design = PAPER._replace(loc=np.zeros(3), scale=np.ones(3), tail=np.zeros(3))
    z, eta = design.draw(rng, 300), design.skew

    def cost(entries):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = entries
        psi = root @ root.T
        lean = np.linalg.solve(psi, eta)
        normal = stats.multivariate_normal(cov=psi + np.outer(eta, eta)).logpdf(z)
        return -np.mean(normal + stats.norm.logcdf(z @ lean / np.sqrt(1 + lean @ eta)))

    best = optimize.minimize(cost, np.eye(3)[np.tril_indices(3)], tol=1e-8)
    costs = []
    for steps in (1, 3, 500):
        root = jax.jit(em.iterate, static_argnums=3)(
            z.T, np.ones(300), eta, steps
        ).covariance_root()
        costs.append(cost(np.linalg.cholesky(root @ root.T)[np.tril_indices(3)]))
    assert costs[0] > costs[1] > costs[2] == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("size", [2, optimizer.DENSE_LIMIT + 2])
def test_the_optimiser_solves_rosenbrocks_problem(size):
    evaluate = jax.value_and_grad(
        lambda x: jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)
    )
    run = jax.lax.while_loop(
        lambda run: (run.steps < 200) & (run.value > 1e-18),
        lambda run: optimizer.iterate(lambda x: (*evaluate(x), None), run),
        optimizer.start_run(jnp.zeros(size), None, size <= optimizer.DENSE_LIMIT),
    )
    np.testing.assert_allclose(run.x, 1, atol=1e-7)


@pytest.mark.slow
def test_a_lane_that_is_done_does_not_keep_a_batch_descending(wine):
    plan = make_plan(model_of(sj.fit(wine[:, 0])).record.source.data)
    model, rows, options = plan.model, plan.laid_out(*plan.cells, 1), plan.options
    points = engine.joint_starts(model, plan.problem.sample, plan.setting, HostDriver())
    first, calls, judged = search.begin(model, rows, points, np.False_), [], findings.judge

    def judge(*arguments):
        jax.debug.callback(lambda: calls.append(1))
        return judged(*arguments)

    def lane(phase):
        state = first._replace(course=first.course._replace(phase=phase))
        one_start = search.WHOLE._replace(stride=np.int32(1), end=np.int32(1))
        # A done lane's start is the farthest from an optimum, so it would descend the longest.
        far = jax.tree.map(
            lambda a: a * jnp.where(phase == Phase.DONE, 30, 1), state.attempt.anchor
        )
        state = state._replace(attempt=state.attempt._replace(anchor=far))
        return search.advance(
            model, *jax.device_put((rows, points, options)), state, one_start
        ).steps

    with mock.patch.object(findings, "judge", judge):
        steps = jax.jit(jax.vmap(lane))(np.array([Phase.EXPLORING, Phase.DONE], np.int32))
    jax.effects_barrier()
    assert (len(calls), steps[1]) == (steps[0], 0)


def test_a_long_table_is_one_pass_off_the_cpu():
    block = Block(np.ones((3, 200_000)), np.ones(200_000), np.ones((0, 200_000)))
    summed = jax.jit(lambda block: total(lambda own: own.y.sum(), in_even_blocks(block)))
    on_cpu, on_gpu = (
        summed.trace(block).lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda")
    )
    count = len(in_even_blocks(block)[0].blocks.y)
    assert count > 1
    assert re.search(rf"reduce.*tensor<{count}x3x\d+xf64>", on_gpu)
    assert not re.search(rf"reduce.*tensor<{count}x3x\d+xf64>", on_cpu)
    assert summed(block) == 600_000
