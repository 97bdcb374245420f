import jax
import numpy as np
import pytest
from scipy import integrate, stats

from snth_jax.special import propagation
from snth_jax.special.boxes import OPEN, Box


def exact(lower, upper, share):
    """Variables with one common factor are independent given it."""
    t = np.linspace(-9, 9, 4001)[:, None]
    ends = (stats.norm.cdf((end - share**0.5 * t) / (1 - share) ** 0.5) for end in (upper, lower))
    return np.log(
        integrate.trapezoid(stats.norm.pdf(t[:, 0]) * np.subtract(*ends).prod(axis=1), t[:, 0])
    )


@jax.jit
def ours(lower, upper, share):
    covariance = share + (1 - share) * np.eye(len(upper))
    return propagation.log_probability(Box(lower[:, None], upper[:, None], covariance[..., None]))[
        0
    ]


@pytest.mark.parametrize(("share", "error"), [(0.0, 1e-12), (0.3, 0.005), (0.7, 0.02)])
def test_thirty_intervals_against_quadrature(rng, share, error):
    for _ in range(10):
        z = share**0.5 * rng.normal() + (1 - share) ** 0.5 * rng.normal(size=30)
        cuts = np.array([-OPEN, -0.8, 0.1, 1.0, OPEN])
        lower, upper = cuts[np.digitize(z, cuts) - 1], cuts[np.digitize(z, cuts)]
        assert ours(lower, upper, share) == pytest.approx(exact(lower, upper, share), abs=error)


def test_its_gradient_holds_for_open_narrow_and_far_intervals():
    lower, upper = np.array([-OPEN, 0.2, 9.0, -OPEN]), np.array([OPEN, 0.201, OPEN, 1.0])
    slopes = jax.grad(ours, (0, 1, 2))(lower, upper, 0.3)
    assert all(np.isfinite(each).all() for each in slopes)
    change = (ours(lower, upper, 0.3001) - ours(lower, upper, 0.2999)) / 2e-4
    assert slopes[2] == pytest.approx(float(change), rel=1e-4)
    lowered = ours.trace(lower, upper, 0.3).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
