"""The public functions under jit and grad, lowered for a GPU, and at awkward sizes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snth_jax as sj
from benchmarks.designs import PAPER, wide
from tests.reference import params_of

BAD = {
    "tail": lambda: sj.UnivariateSNTH(0.0, 1.0, 0.0, -0.1, validate_args=True),
    "scale": lambda: sj.SNTH([0.0, 0.0], [1, -1], validate_args=True),
    "correlation_matrix": lambda: sj.SNTH(correlation_matrix=[[1, 2], [2, 1]], validate_args=True),
    "correlation_cholesky": lambda: sj.SNTH(correlation_cholesky=2 * np.eye(2), validate_args=True),
    "df": lambda: sj.SkewT([0.0], [[1.0]], [0.0], -1, validate_args=True),
}


@pytest.mark.parametrize("name", BAD)
def test_constants_are_validated_under_jit(name):
    with pytest.raises(ValueError, match=name):
        jax.jit(lambda: BAD[name]().batch_shape)()


def test_a_distribution_is_rebuilt_from_its_arguments():
    law, t = sj.SNTH.from_params(params_of(PAPER)), sj.SkewT([0, 0], np.eye(2), [1, 0], 4)
    given = law.conditional([0], [1.0])
    assert law.correlation_matrix.shape == (3, 3)
    assert "correlation_matrix" in sj.SNTH.arg_constraints
    for each in (law, law.marginal(0), given, given.marginal(0), t, t.marginal(0)):
        y = np.ones(each.event_shape)
        assert type(each)(**each.get_args()).log_prob(y) == each.log_prob(y)


def test_fit_under_jit_points_to_fit_params(wine):
    with pytest.raises(sj.DataError, match="fit_params"):
        jax.jit(sj.fit)(wine)
    with pytest.raises(TypeError, match="fit_params"):
        jax.jit(lambda: sj.fit(wine).loglik)()


@pytest.mark.slow
@pytest.mark.long
def test_derivatives_of_a_fit(rng, wine):
    def loc(y, weights, **options):
        found = sj.fit_params(y, weights, penalty=False, **options)
        return found.params.loc[0], found.status

    slope, ones = jax.grad(loc, has_aux=True), np.ones(71)
    gradient, status = slope(rng.exponential(size=71), ones)
    assert (status, np.isnan(gradient).all()) == (sj.Status.BOUNDARY, True)
    gradient, status = slope(wine[:, 2], ones, max_steps=2)
    assert (status, np.isnan(gradient).all()) == (sj.Status.MAX_STEPS, True)
    padded = slope(np.r_[wine[:, 2], np.inf, 1e300, np.nan], np.r_[ones, 0, 0, 0])[0]
    np.testing.assert_allclose(padded, np.r_[slope(wine[:, 2], ones)[0], 0, 0, 0], atol=1e-6)


def skew_t(at):
    return sj.SkewT(at.loc, at.correlation_matrix, at.skew, 5.0)


KEY, law = jax.random.key(0), sj.SNTH.from_params
CALLS = {
    "log_prob": sj.log_prob,
    "log_likelihood": sj.log_likelihood,
    "sample": lambda at, y: sj.sample(KEY, at, 3),
    "azzalini": lambda at, y: sj.from_azzalini(*sj.to_azzalini(at.correlation_matrix, at.skew)),
    "moments": lambda at, y: (law(at).covariance_matrix, law(at).skewness),
    "canonical": lambda at, y: (law(at).to_canonical(y), law(at).canonical().skew),
    "conditional": lambda at, y: law(at).conditional([0], y[:, :1]).log_prob(y[:, 1:]),
    "skew-t": lambda at, y: (
        skew_t(at).marginal([0, 1]).log_prob(y[:, :2]),
        skew_t(at).sample(KEY),
    ),
}
LONG_CALLS = {
    "information": lambda at, y: sj.fisher_information(at),
    "cdf": lambda at, y: (law(at).cdf(y[0]), law(at).marginal([0, 1]).sf(y[0, :2])),
    "mode and quantiles": lambda at, y: (law(at).mode, law(at).marginal_icdf(0.1)),
    "skew-t tails": lambda at, y: (
        skew_t(at).cdf(y[0]),
        skew_t(at).conditional([0], [1.0]).marginal_icdf(0.1),
        skew_t(at).variance,
    ),
    "risk": lambda at, y: (law(at).value_at_risk(y[0]), skew_t(at).expected_shortfall(y[0])),
    "fit": lambda at, y: sj.fit_params(y).params,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*CALLS, *(pytest.param(name, marks=pytest.mark.slow) for name in LONG_CALLS)]
)
def test_no_product_is_left_to_a_gpus_default_precision(name):
    def total(at, y):
        return sum(leaf.sum() for leaf in jax.tree.leaves((CALLS | LONG_CALLS)[name](at, y)))

    with jax.enable_x64(False):
        arguments = jax.device_put(params_of(wide(4))), jnp.ones((20, 4))
        both = jax.jit(jax.value_and_grad(total, (0, 1)))
        text = jax.export.export(both, platforms=["cuda"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("count", [16_385, 32_769])
def test_batched_kernels_at_sizes_that_xla_has_miscompiled(rng, count, x64):
    y, at = PAPER.draw(rng, count), params_of(PAPER)
    with jax.enable_x64(x64):
        for function in (
            lambda rows: sj.log_prob(at, rows),
            jax.vmap(lambda row: sj.log_prob(at, row)),
            skew_t(at).log_prob,
            law(at).to_canonical,
            lambda rows: law(at).conditional([0], rows[:, :1]).log_prob(rows[:, 1:]),
        ):
            pieces = [function(y[np.arange(k, k + 1000) % count]) for k in range(0, count, 1000)]
            tolerance = 1e-10 if x64 else 1e-4
            expected = np.concatenate(pieces)[:count]
            np.testing.assert_allclose(function(y), expected, rtol=tolerance, atol=tolerance)
