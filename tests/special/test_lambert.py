import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special

import snth_jax as sj


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_within_four_ulp_of_mpmath(rng, dtype):
    info = np.finfo(dtype)
    exponents = rng.uniform(np.log(info.tiny), np.log(info.max) - 1e-3, 1500)
    x = np.r_[0, info.max, np.exp(exponents), np.exp(rng.uniform(-8, 8, 2500))].astype(dtype)
    w = np.asarray(sj.lambertw(x))
    with mp.workdps(40):
        errors = [abs(mp.lambertw(float(a)) - float(b)) for a, b in zip(x, w, strict=True)]
    assert w.dtype == dtype
    assert np.max(np.array(errors, float) / np.spacing(w)) <= 4


def test_negative_arguments_and_special_values():
    x = np.linspace(-1 / np.e + 1e-6, 0, 500)
    np.testing.assert_allclose(sj.lambertw(x), special.lambertw(x).real, rtol=1e-12)
    found = sj.lambertw(np.array([-1 / np.e, -0.4, np.inf, np.nan]))
    np.testing.assert_allclose(found, [-1, np.nan, np.inf, np.nan], rtol=1e-7)


def test_long_arrays_are_computed_in_every_block(rng):
    x = rng.exponential(50, (3, 100_001))
    np.testing.assert_allclose(sj.lambertw(x), special.lambertw(x).real, rtol=2e-15)


@pytest.mark.parametrize("x", [0.0, 0.3, 40.0])
def test_three_derivatives(x):
    function = sj.lambertw
    for order in (1, 2, 3):
        function = jax.grad(function)
        assert function(x) == pytest.approx(float(mp.diff(mp.lambertw, x, order).real), rel=1e-12)


def test_integers_become_floats():
    assert sj.lambertw(jnp.arange(3))[1] == pytest.approx(0.5671432904097838, rel=1e-15)
