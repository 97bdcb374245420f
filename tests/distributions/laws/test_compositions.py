"""What every composition of a law must do. Each answer is checked against the density alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import snth_jax as sj
from snth_jax.distributions.adapter import law_of
from snth_jax.distributions.laws.base import Cells, tail_of
from snth_jax.distributions.laws.bounds import Piles, Warp
from snth_jax.distributions.laws.mapped import Mapped, Shift
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.distributions.laws.tempered import KNOTS, Cushion, TemperedTail
from snth_jax.kernels.margins import Flexible, Shape

INF, NAN = np.inf, np.nan
CORRELATION = 0.6 * np.eye(3) + 0.4
FAMILIES = {
    "snth": lambda loc: sj.SNTH(loc, 0.5, CORRELATION, [1.0, -1.5, 0.5], [0.05, 0.02, 0.1]),
    "skew-t": lambda loc: sj.SkewT(loc, CORRELATION / 4, [1.0, -1.5, 0.5], 12.0),
}
SHAPE = Shape(*np.array([[0.0, 0.5], [0.2, -0.1], [1.2, 1.1], [1.0, 2.0]]))
MAPS = {
    "tempered": TemperedTail(
        np.array([0.9, 0.5]), np.ones(2), np.full(2, 4.0), np.tile(np.log1p(KNOTS), (2, 1)), 1
    ),
    "cushion": Cushion(np.array([0, -INF]), np.array([0.65, 1]), -1),
    "shift": Shift(np.array([0.3, -0.2])),
    "warp": Warp(
        np.array([-INF, 0]),
        np.array([INF, INF]),
        Flexible(SHAPE, np.zeros(2), np.ones(2), np.zeros(2)),
    ),
    "piles": Piles(np.array([0, -INF]), np.array([INF, INF]), 1),
}
KINDS = [
    "snth tempered cushion",
    "snth mixture shift warp",
    "snth conditional piles",
    "skew-t mixture piles",
    "skew-t conditional shift warp",
]
ROW = np.array([0.6, 0.7])


def composed(kind):
    def part(loc):
        whole = law_of(FAMILIES[kind[0]](np.array(loc)))
        return (
            whole.conditional((2,), jnp.ones(1))
            if "conditional" in kind
            else whole.marginal((0, 1))
        )

    law = part([0.0, 0.2, 0.0])
    if "mixture" in kind:
        law = Mixture.of(np.log([0.7, 0.3]), (law, part([1.0, -0.5, 0.0])))
    return jax.tree.map(
        jnp.asarray, Mapped(law, tuple(MAPS[name] for name in kind if name in MAPS))
    )


LONG = [pytest.mark.slow, pytest.mark.long]  # each compiles for minutes


@pytest.fixture(
    params=[
        pytest.param(kind, marks=LONG if index else pytest.mark.slow)
        for index, kind in enumerate(KINDS)
    ]
)
def law(request):
    return composed(request.param.split())


@jax.jit
def log_prob(law, lower, upper=None):
    upper = lower if upper is None else upper
    return law.log_prob(Cells(lower, upper, holes=True, intervals=2, two_sided=True))


def along_second(law):
    """A grid of the second column, and the density there with the first at its value in ROW."""
    y = np.sinh(np.linspace(-7.5, 7.5, 120_001))  # fine, since a tempered density has steps
    if np.isfinite(np.broadcast_to(law.bounds[0], 2)[1]):
        y = np.exp(np.linspace(-60, 6, 12001))
    return y, np.exp(law.log_prob(Cells(jnp.c_[np.full_like(y, ROW[0]), y])))


def test_holes_and_intervals_are_integrals_of_the_density(law):
    y, density = along_second(law)
    mass = integrate.cumulative_simpson(density, x=y, initial=0)
    a, b = np.searchsorted(y, [0.3, 0.9])
    lower = np.c_[np.full(5, ROW[0]), [NAN, -INF, y[a], y[b], y[b]]]
    upper = np.c_[np.full(5, ROW[0]), [NAN, y[a], y[b], INF, y[b]]]
    expected = mass[-1], mass[a], mass[b] - mass[a], mass[-1] - mass[b], density[b]
    np.testing.assert_allclose(np.exp(log_prob(law, lower, upper)), expected, 1e-4)
    assert np.exp(law.marginal((0,)).log_prob(Cells(ROW[:1]))) == pytest.approx(mass[-1], 1e-4)
    for given in (
        law.conditional((0,), ROW[:1]),
        law.given(Cells(jnp.array([ROW[0], NAN]), holes=True)),
    ):
        median = given.quantile(*tail_of(jnp.array(0.5)))[-1]
        assert np.interp(median, y, mass) / mass[-1] == pytest.approx(0.5, abs=1e-4)


def test_tails_quantiles_boxes_and_moments_agree_with_the_draws(law):
    draws = np.array(jax.jit(lambda law: law.sample(jax.random.key(0), (40_000,)))(law))
    below, above = np.exp(law.log_tails(ROW))
    np.testing.assert_allclose([below, 1 - above], [np.mean(draws <= ROW, axis=0)] * 2, atol=0.01)
    np.testing.assert_allclose(law.quantile(*tail_of(below)), ROW, 1e-6)
    inside = np.all((draws > 0.1) & (draws <= ROW), axis=1).mean()
    box = float(law.box(jnp.full(2, 0.1), ROW, 1))
    assert box == pytest.approx(inside, abs=0.01)
    assert np.exp(log_prob(law, jnp.full((5, 2), 0.1), np.tile(ROW, (5, 1))))[0] == pytest.approx(
        box, 1e-3
    )
    assert np.all(np.abs(law.mean() - draws.mean(axis=0)) < 4 * stats.sem(draws))
    np.testing.assert_allclose(law.covariance(), np.cov(draws.T), 0.06, 0.004)


@pytest.mark.long
def test_it_works_under_jit_vmap_and_grad(law):
    lower, upper = jnp.array(
        [[[0.6, 0.7], [NAN, 0.7], [0.2, -INF]], [[0.6, 0.7], [NAN, 0.7], [INF, 0.5]]]
    )

    def answers(law):
        quantile = law.quantile(*tail_of(jnp.array(0.8)))
        return log_prob(law, lower, upper).sum() + quantile.sum() + law.mean().sum()

    def moved(step):
        """Every parameter of the family is stretched a little."""
        return law.but(base=jax.tree.map(lambda a: a * (1 + step), law.base))

    slopes = jax.jit(jax.grad(answers))(law)
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))
    near = jax.jit(jax.vmap(lambda step: answers(moved(step))))(jnp.array([-1e-5, 1e-5]))
    slope = sum(map(np.vdot, *map(jax.tree.leaves, (slopes.base, law.base))))
    assert slope == pytest.approx(float(near[1] - near[0]) / 2e-5, 1e-4)
    assert (
        "callback" not in jax.jit(answers).trace(law).lower(lowering_platforms=("cuda",)).as_text()
    )
