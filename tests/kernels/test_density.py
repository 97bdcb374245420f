import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

import snth_jax as sj
from benchmarks import yardstick
from snth_jax.kernels.blocks import block_rows
from snth_jax.kernels.transform import invert
from tests.reference import exact_log_prob, params_of, random_design


def univariate(y, skew=0.0, tail=0.0):
    params = sj.Params(0.0, 1.0, jnp.ones((1, 1), jnp.result_type(y)), skew, tail)
    return sj.log_prob(params, jnp.reshape(y, 1))


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_within_1e_12_of_mpmath(rng, size):
    for largest_tail in (0, 1e-6, 0.1, 1, 3):
        design = random_design(rng, size, tail=largest_tail)
        y = rng.choice([-1, 1], (30, size)) * 10 ** rng.uniform(-8, 8, (30, size))
        y = np.concatenate([y, design.draw(rng, 10)])
        exact = [exact_log_prob(design, row) for row in y]
        error = np.abs(sj.log_prob(params_of(design), y) - np.array(exact))
        assert np.max(error / np.maximum(np.abs(exact), 1)) < 1e-12


@pytest.mark.parametrize(
    ("y", "skew", "tail", "expected"),
    [
        (1e200, 0.0, 0.5, -1378.02271302798),
        (1e-160, 0.0, 0.5, -0.918938533204673),
        (-40.0, 40.0, 0.0, -808.523113209922),
        (-1e6, 3.0, 0.01, -1020.539564868),
        (np.inf, 0.0, 0.0, -np.inf),
        (-np.inf, 0.0, 0.5, -np.inf),
        (-np.inf, 2.0, 0.0, -np.inf),
        (np.nan, 1.0, 0.5, np.nan),
        (np.nan, 0.0, 0.0, np.nan),
    ],
)
def test_extreme_values(y, skew, tail, expected):
    np.testing.assert_allclose(univariate(y, skew, tail), expected, rtol=1e-12)


def test_float32_survives_an_overflowing_square():
    value = univariate(np.float32(1e20), tail=0.5)
    assert value.dtype == np.float32
    assert value == pytest.approx(-135.81312, rel=1e-6)


def test_derivatives_at_awkward_points():
    along_tail = jax.grad(lambda tail: univariate(2.0, tail=tail))
    assert along_tail(0.0) == pytest.approx(2, rel=1e-12)
    assert jax.grad(along_tail)(0.0) == pytest.approx(-32, rel=1e-12)
    second = jax.grad(jax.grad(univariate))
    assert second(0.0, 0.0, 0.5) == pytest.approx(-2.5, rel=1e-12)
    assert jax.grad(univariate)(-53.2, 1.0) == pytest.approx(53.2187705199239, rel=1e-12)
    assert second(-1e5, 1.0, 0.0) == pytest.approx(-0.9999999999, rel=1e-12)


@pytest.mark.slow
def test_gradients_agree_with_differences(rng):
    design = random_design(rng, 3)
    params, y = jax.device_put((params_of(design), design.draw(rng, 5)))
    for function in (sj.log_prob, sj.log_likelihood):
        check_grads(function, (params, y), order=1, eps=1e-6)
    check_grads(jax.jit(jax.grad(sj.log_likelihood)), (params, y), 1, ["fwd"], eps=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_transform_round_trips(rng, dtype, tolerance):
    z, tail = rng.normal(0, 1.5, 2000).astype(dtype), rng.uniform(0, 3, 2000).astype(dtype)
    back = sj.tukey_h_inverse(sj.tukey_h(z, tail), tail)
    assert back.dtype == dtype
    np.testing.assert_allclose(back, z, rtol=tolerance)
    slope = jax.vmap(jax.grad(lambda z, h: sj.tukey_h_inverse(sj.tukey_h(z, h), h)))(z, tail)
    np.testing.assert_allclose(slope, 1, rtol=10 * tolerance)


def test_parameters_and_points_broadcast(rng):
    designs = [random_design(rng, 2) for _ in range(3)]
    batch = jax.tree.map(lambda *a: np.stack(a), *map(params_of, designs))
    y = rng.normal(size=(4, 1, 2))
    expected = np.stack([yardstick.log_prob(y[:, 0], *design) for design in designs], 1)
    np.testing.assert_allclose(sj.log_prob(batch, y), expected, rtol=1e-12)
    np.testing.assert_allclose(jax.vmap(sj.log_prob, (0, None), 1)(batch, y[:, 0]), expected)
    shifted = params_of(designs[0])._replace(loc=batch.loc)
    expected = yardstick.log_prob((y - batch.loc).reshape(-1, 2), np.zeros(2), *designs[0][1:])
    np.testing.assert_allclose(sj.log_prob(shifted, y), expected.reshape(4, 3), rtol=1e-12)


@pytest.mark.slow
def test_blocks_cover_each_row_once(rng):
    design = random_design(rng, 3)
    params, y = params_of(design), design.draw(rng, 2 * block_rows(3) + 77)
    expected = yardstick.log_prob(y, *design)
    np.testing.assert_allclose(sj.log_prob(params, y), expected, rtol=1e-11)
    evaluate = jax.jit(jax.value_and_grad(sj.log_likelihood))
    value, gradient = evaluate(params, y)
    assert value == pytest.approx(expected.sum(), rel=1e-12)
    parts = [evaluate(params, part)[1].tail for part in np.array_split(y, 2)]
    np.testing.assert_allclose(gradient.tail, sum(parts), rtol=1e-9)


def test_wrong_shapes_name_the_argument():
    params = sj.Params(np.zeros(2), 1.0, np.eye(2), np.zeros(2), 0.0)
    with pytest.raises(ValueError, match=r"y must have shape \(\.\.\., 2\), got \(5, 3\)"):
        sj.log_prob(params, np.zeros((5, 3)))
    with pytest.raises(ValueError, match="skew has 3 components"):
        sj.log_prob(params._replace(skew=np.zeros(3)), np.zeros(2))


def test_draws_follow_the_law_and_carry_gradients(rng):
    design = random_design(rng, 3)
    params = params_of(design)
    draws, others = (
        np.asarray(sj.sample(jax.random.key(0), params, 20_000)),
        design.draw(rng, 20_000),
    )
    for direction in [*np.eye(3), *rng.normal(size=(3, 3))]:
        assert stats.ks_2samp(draws @ direction, others @ direction).pvalue > 1e-3
    check_grads(
        lambda at: sj.sample(jax.random.key(1), at, 4), (jax.device_put(params),), 1, eps=1e-6
    )


def test_azzalini_form(rng):
    design = random_design(rng, 3)._replace(loc=np.zeros(3), scale=np.ones(3), tail=np.zeros(3))
    omega, alpha = map(np.asarray, sj.to_azzalini(design.correlation, design.skew))
    y = design.draw(rng, 10)
    slanted = stats.norm.logcdf(y @ (alpha / np.sqrt(np.diag(omega))))
    expected = np.log(2) + stats.multivariate_normal(cov=omega).logpdf(y) + slanted
    np.testing.assert_allclose(sj.log_prob(params_of(design), y), expected, rtol=1e-11)
    psi, eta = sj.from_azzalini(omega, alpha)
    np.testing.assert_allclose(psi, design.correlation, atol=1e-12)
    np.testing.assert_allclose(eta, design.skew, atol=1e-12)


def test_a_known_inverse_gives_the_same_values_and_derivatives():
    x, tail = np.meshgrid([-1e30, -7.0, 0.0, 0.3, 50.0], [0.0, 1e-9, 0.2, 3.0])
    ones = np.ones_like(x)
    solved = jax.jvp(invert, (x, tail), (ones, ones))
    reused = jax.jvp(lambda *at: invert(*at, solved[0][0]), (x, tail), (ones, ones))
    np.testing.assert_allclose(reused, solved, rtol=1e-12, atol=1e-14)
