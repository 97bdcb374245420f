import jax
import numpy as np
import pytest
from scipy import stats

import snth_jax as sj
from benchmarks import yardstick
from benchmarks.designs import PAPER
from tests.reference import gauss_grid, whole_space

DESIGN = PAPER._replace(tail=np.array([0.02, 0.04, 0.03]))


def joint_density(others, given):
    """At the first and last columns ``others``, with the middle one at ``given``."""
    return np.exp(yardstick.log_prob(np.insert(others, 1, given, axis=1), *DESIGN))


@pytest.mark.slow
@pytest.mark.parametrize("given", [8.0, -25.0, -400.0])
def test_against_quadrature_of_the_joint_density(given):
    y, weights = whole_space(DESIGN, [0, 2], nodes=500)
    density = joint_density(y, given)
    total, law = weights @ density, sj.SNTH(*DESIGN).conditional([1], [given])
    mass = weights * density / total
    mean = mass @ y
    covariance = (y - mean).T * mass @ (y - mean)
    some = np.argsort(-mass)[:2000:400]
    np.testing.assert_allclose(law.log_prob(y[some]), np.log(density[some] / total), rtol=1e-9)
    np.testing.assert_allclose(law.mean, mean, rtol=1e-8)
    np.testing.assert_allclose(law.covariance_matrix, covariance, rtol=1e-7)

    deviation = np.sqrt(np.diag(covariance))
    inside, box_weights = gauss_grid(mean - 25 * deviation, mean + deviation / 2, 300)
    below = box_weights @ joint_density(inside, given) / total
    assert law.cdf(mean + deviation / 2) == pytest.approx(below, abs=1e-6)

    quantile = law.marginal_icdf(0.9)
    assert law.marginal(0).icdf(0.9) == pytest.approx(quantile[0])
    upper = [quantile[0], mean[1] + 25 * deviation[1]]
    inside, box_weights = gauss_grid(mean - 25 * deviation, upper, 300)
    assert box_weights @ joint_density(inside, given) / total == pytest.approx(0.9, abs=1e-6)


@pytest.mark.parametrize("given", [8.0, -1e4, -1e60])
def test_draws_follow_the_law_also_far_in_the_short_tail(given):
    law = sj.SNTH(*DESIGN).conditional([1], [given])
    draws = np.asarray(law.sample(jax.random.key(0), (4000,)))
    for column in range(2):
        assert (
            stats.kstest(np.asarray(law.marginal(column).cdf(draws[:, column])), "uniform").pvalue
            > 1e-3
        )


def test_values_can_be_batched_and_conditioning_can_be_repeated(rng):
    law, y = sj.SNTH(*DESIGN), DESIGN.draw(rng, 4)
    given_two = law.conditional([2, 0], y[:, [2, 0]])
    assert (given_two.batch_shape, given_two.event_shape) == ((4,), (1,))
    expected = yardstick.log_prob(y, *DESIGN) - law.marginal([0, 2]).log_prob(y[:, [0, 2]])
    np.testing.assert_allclose(given_two.log_prob(y[:, [1]]), expected, rtol=1e-11)
    in_turn = law.conditional(0, y[:, 0]).conditional(1, y[:, 2])
    np.testing.assert_allclose(in_turn.log_prob(y[:, [1]]), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("indices", "values", "message"),
    [
        ([3], [0.0], "0 to 2"),
        ([0, 0], [0.0, 0.0], "distinct"),
        ([0, 1, 2], [0.0] * 3, "at least one"),
        ([0], [0.0, 1.0], "values must have shape"),
    ],
)
def test_bad_conditions(indices, values, message):
    with pytest.raises(ValueError, match=message):
        sj.SNTH(*DESIGN).conditional(indices, values)
