import jax
import numpy as np
import pytest
from scipy import special

import snth_jax as sj
from benchmarks import yardstick
from benchmarks.designs import Design
from tests.reference import params_of, random_design, whole_space


def symmetric(tail, correlation=0.4):
    size = len(tail)
    matrix = correlation + (1 - correlation) * np.eye(size)
    return Design(np.zeros(size), np.ones(size), matrix, np.zeros(size), np.array(tail, float))


def eigenvalues(design):
    return np.linalg.eigvalsh(sj.fisher_information(params_of(design)))


def test_proposition_11_needs_every_tail_positive():
    assert eigenvalues(symmetric([0.1, 0.2]))[0] == pytest.approx(0.0260, abs=5e-5)
    assert abs(eigenvalues(symmetric([0.0, 0.2]))[0]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("tail", [[0.1, 0.2, 0.3], [0.1, 0.2, 0.3, 0.15]])
def test_the_conjecture_for_more_columns(tail):
    assert eigenvalues(symmetric(tail))[0] > 0.01
    assert abs(eigenvalues(symmetric([0.0, *tail[1:]]))[0]) < 1e-8


def test_the_printed_scores_of_proposition_11(rng):
    rho, design = 0.4, symmetric([0.1, 0.2])._replace(scale=np.array([2.0, 0.7]))
    y, h = design.draw(rng, 20), design.tail
    x = y / design.scale
    e = np.exp(special.lambertw(h * x * x).real)
    g, d = x / np.sqrt(e), h * x * x + e
    pull = (x - rho * x[:, ::-1] * np.sqrt(e / e[:, ::-1])) / ((1 - rho**2) * d)
    form = np.sum(g * g, 1) - 2 * rho * g.prod(1)
    printed = [
        (pull + h * x * (h * x * x + 3 * e) / d**2) / design.scale,
        (x * pull + e * (h * x * x - e) / d**2) / design.scale,
        np.sqrt(2 / np.pi) * (g - rho * g[:, ::-1]) / (1 - rho**2),
        (x**3 * pull / e - (h * x**4 + 3 * x * x * e) / d**2) / 2,
        (g.prod(1) + rho) / (1 - rho**2) - rho * form / (1 - rho**2) ** 2,
    ]
    scores = jax.jit(jax.jacfwd(lambda at: sj.log_prob(sj.Params.from_vector(at), y)))(
        design.vector
    )
    np.testing.assert_allclose(scores, np.column_stack(printed), rtol=1e-9, atol=1e-12)


def test_score_variance_equals_minus_the_expected_hessian(rng):
    design = random_design(rng, 2, tail=0.2, skew=1.0)
    y, weights = whole_space(design, [0, 1], reach=7, nodes=200)
    mass = weights * np.exp(yardstick.log_prob(y, *design))
    hessian = jax.jit(jax.hessian(lambda at: mass @ sj.log_prob(sj.Params.from_vector(at), y)))
    information = sj.fisher_information(params_of(design))
    np.testing.assert_allclose(information, -hessian(design.vector), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.long
def test_many_columns_give_the_normal_information():
    design = symmetric([0.0] * 5)
    information, precision = (
        sj.fisher_information(params_of(design)),
        np.linalg.inv(design.correlation),
    )
    np.testing.assert_allclose(information[:5, :5], precision, atol=2e-3)
    expected = np.eye(5) + precision * design.correlation
    np.testing.assert_allclose(information[5:10, 5:10], expected, atol=5e-3)


def test_parameters_go_to_a_vector_and_back_in_batches(rng):
    factor = np.linalg.cholesky([[1, 0.4, -0.2], [0.4, 1, 0.3], [-0.2, 0.3, 1]])
    params = sj.Params(rng.normal(size=(2, 3)), 2.0, factor, [1.0, 2, 3], [0.1, 0.2, 0.3])
    vector = params.to_vector()
    shared = [2, 2, 2, 1, 2, 3, 0.1, 0.2, 0.3, 0.4, -0.2, 0.3]
    np.testing.assert_allclose(vector, np.c_[params.loc, [shared] * 2])
    back = jax.jit(sj.Params.from_vector)(vector)
    np.testing.assert_allclose(back.correlation_cholesky, [factor] * 2, atol=1e-15)
    np.testing.assert_allclose(back.to_vector(), vector)
    with pytest.raises(ValueError, match=r"4, 9 or 15; got shape \(5,\)"):
        sj.Params.from_vector(np.ones(5))
