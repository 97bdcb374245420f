"""The recursions and the likelihood, against plain loops over SciPy's densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

import snth_jax as sj
from snth_jax.series import recursions
from snth_jax.special import packed
from tests.series.simulated import market

Y = market(64, 3)[0]
SCALE, TARGET = np.array([0.8, 1.0, 1.3]), (np.eye(3) + 1) / 2
WEIGHTS = {"alpha": 0.05, "gamma": np.array([0.1, 0, -0.03]), "beta": 0.8}
WEIGHTS |= {"dcc_a": 0.1, "dcc_b": 0.8, "spillover": 0.3}


def looped(y, alpha, gamma, beta, dcc_a, dcc_b, spillover):
    """Normal shocks about 0."""
    squares = np.square((y - y.mean(axis=0)) / y.std(axis=0))
    variance = np.average(squares, axis=0, weights=0.94 ** np.arange(len(y))) + 1e-6
    usual, state = np.mean(np.sqrt(squares).mean(axis=1) ** 2), TARGET
    for row in y:
        root, sizes = SCALE * np.sqrt(variance / state.diagonal()), np.abs(row / y.std(axis=0))
        yield stats.multivariate_normal(cov=state * np.outer(root, root)).logpdf(row)
        z, signed = row / SCALE / np.sqrt(variance), alpha + gamma[:, None] * (row < 0)
        state = (1 - dcc_a - dcc_b) * TARGET + dcc_a * np.outer(z, z) + dcc_b * state
        news = (1 - spillover) * signed.diagonal() * sizes**2
        news += spillover * np.mean(signed * sizes, axis=1) * sizes.mean() / usual
        variance = 1 - alpha - gamma / 2 - beta + news + beta * variance


def normal():
    return sj.SNTH(np.zeros(3), SCALE, TARGET, np.zeros(3), np.zeros(3))


def test_the_likelihood_is_that_of_a_plain_loop():
    found = sj.series_log_prob(normal(), Y + 2, 2.0, **WEIGHTS)
    np.testing.assert_allclose(found, list(looped(Y, **WEIGHTS)), atol=1e-10)
    assert np.isnan(sj.series_log_prob(normal(), Y + 2, 2.0, **WEIGHTS | {"beta": 0.95})).all()


@pytest.mark.slow
def test_a_correlation_that_stands_still_leaves_the_law_of_rows_with_holes():
    law = sj.SkewT(np.ones(3), TARGET, np.array([2.0, -1, 0.5]), 5.0)
    y = np.where(np.random.default_rng(0).random(Y.shape) < 0.3, np.nan, Y)
    found = sj.series_log_prob(law, y, dcc_a=0.0, dcc_b=0.5)
    np.testing.assert_allclose(found, sj.Incomplete(law).log_prob(y), atol=1e-9)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad_and_lowers_for_cuda():
    def loglik(a):
        return sj.series_log_prob(normal(), Y, **WEIGHTS | {"dcc_a": a}).sum()

    def slope(a):
        return np.diff([sum(looped(Y, **WEIGHTS | {"dcc_a": a + h})) for h in (-1e-6, 1e-6)]) / 2e-6

    slopes, at = jax.jit(jax.vmap(jax.grad(loglik))), jnp.array([0.05, 0.1])
    np.testing.assert_allclose(slopes(at), np.ravel([slope(0.05), slope(0.1)]), rtol=1e-5)
    assert "callback" not in slopes.trace(at).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("arguments", "weights", "error", "message"),
    [
        ((Y,), {"alpha": 0.1}, ValueError, "both alpha and beta"),
        ((Y,), {"dcc_b": 0.1}, ValueError, "both dcc_a and dcc_b"),
        ((Y,), {"omega": 0.1}, TypeError, "omega"),
        ((Y.T,), {}, ValueError, r"shape \(rows, 3\)"),
    ],
)
def test_what_it_cannot_use_is_named(arguments, weights, error, message):
    with pytest.raises(error, match=message):
        sj.series_log_prob(normal(), *arguments, **weights)


def test_an_accelerator_s_recursion_is_the_loop(rng):
    update, first = recursions.Update(*rng.random((2, 3, 11))), rng.random(3)
    for reverse, order in (False, np.s_[:, :]), (True, np.s_[:, ::-1]):
        halved = jax.jit(recursions._by_halves, static_argnums=1)(update, reverse)
        in_order = recursions.Update(update.kept[order], update.added[order])
        looped = recursions.states(in_order, 0 * first)[:, 1:]
        np.testing.assert_allclose(halved[order], looped, rtol=1e-12)


def test_the_recursion_s_gradient_is_that_of_differences(rng):
    def total(kept, added, first):
        return (recursions.states(recursions.Update(kept, added), first) ** 2).sum()

    arguments = *rng.random((2, 3, 11)), rng.random(3)
    check_grads(jax.jit(total), arguments, order=2)


def test_packed_matrices_give_numpy_s_forms_and_determinants(rng):
    roots, vectors = rng.normal(size=(128, 3, 5)), rng.normal(size=(2, 3, 128))
    matrices = roots @ roots.mT
    forms, logs = jax.jit(packed.quadratic_forms)(packed.pack(matrices.T), vectors)
    np.testing.assert_allclose(forms.T, vectors.T.mT @ np.linalg.solve(matrices, vectors.T), 1e-8)
    np.testing.assert_allclose(logs, np.linalg.slogdet(matrices)[1], atol=1e-10)
