"""The principal branch of Lambert's W function, which inverts the Tukey-h transformation.

W(x) is the solution w of w·exp(w) = x. A rational approximation gives a close starting value, so a
fixed number of steps of Halley's method suffices, and there is no loop that tests for convergence.

``rough_log`` is a quick logarithm that is right to 4e-6, which is enough for a starting value.
``horner`` evaluates a polynomial whose coefficients are given from the highest power down.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from snth_jax.special.elementary import BLOCK_VALUES, as_floats, horner, rough_log

_HUGE_ARGUMENT = 1e30  # beyond it h·x² may overflow, so its logarithm is taken from √h·|x|
_SHRINK = 2.0**-32  # a factor that keeps √h·|x| finite for every finite x
_TINY_ARGUMENT = 1e-20  # below it W(x) equals x to rounding

# 1/e to twice the precision of a float64, as the sum of these two. The branch point is at −1/e.
_E_HIGH = 0.36787944117144233
_E_LOW = -1.2428753672788363e-17

# A rational minimax fit of (L − W)/M² as a function of M = log(1 + L), where L = log(1 + x), for L
# up to 1,480. The highest power comes first.
_START_NUMERATOR = (
    5.17804002675e-05, 0.0349455578383, -0.107598703202, 0.262672621435, -0.41368456556,
    0.498924808777,
)  # fmt: skip
_START_DENOMINATOR = (
    0.0359616836986, -0.111191625243, 0.214738270175, 0.00825547289578, -0.524636538683, 1.0,
)  # fmt: skip


def _starting_value(log1p_x: Array) -> Array:
    """Approximate W(x) from log(1 + x) for x ≥ 0, to 3e-5 (relative below 1, absolute above)."""
    m = rough_log(1 + log1p_x)
    return log1p_x - m * m * horner(_START_NUMERATOR, m) / horner(_START_DENOMINATOR, m)


def _halley_step(w: Array, target: Array) -> Array:
    """Return Halley's correction to w, given ``target`` = x·exp(−w).

    The equation w·exp(w) = x is divided by exp(w) here, which avoids overflow.
    """
    residual = w - target
    return residual * (w + 1) / ((0.5 * w + 1) * residual - (w + 1) * (w + 1))


@jax.jit
def lambertw_of_square(x: Array, h: Array) -> tuple[Array, Array]:
    """Return w = W(h·x²) and exp(−w/2) for finite x, even where h·x² overflows.

    The inverse Tukey-h transformation needs both. They are not differentiable here: callers supply
    their own derivative rule.
    """
    product = h * x * x
    is_huge = product > _HUGE_ARGUMENT
    shrunk_root = jnp.abs(x) * (jnp.sqrt(h) * _SHRINK)
    logarithm = rough_log(jnp.where(is_huge, shrunk_root, 1 + product))
    log1p_product = jnp.where(is_huge, 2 * (logarithm - math.log(_SHRINK)), logarithm)
    w = _starting_value(log1p_product)
    decay = jnp.exp(-0.5 * w)
    z = x * decay
    step = _halley_step(w, h * z * z)  # h·z² is h·x²·exp(−w), but does not overflow
    # One step cubes the starting value's error, to 4e-15. The step is so small that a quadratic in
    # it updates exp(−w/2) to 1e-15, which saves a second exp.
    return w + step, decay * horner((1 / 8, -1 / 2, 1.0), step)


def _principal_branch(x: Array) -> Array:
    """Compute W(x) elementwise. The result is NaN below the branch point −1/e."""
    rounded_inverse_e = float(jnp.dtype(x.dtype).type(_E_HIGH))
    # This is x + 1/e. The rounding error of 1/e is added back, since the sum cancels near −1/e.
    above_branch_point = (x + rounded_inverse_e) + ((_E_HIGH - rounded_inverse_e) + _E_LOW)
    # Left of 0 the start is a rational function of the branch-point variable √(2(e·x + 1)).
    branch = jnp.sqrt(2 * math.e * jnp.maximum(above_branch_point, 0))
    numerator = x * math.e * horner((0.0589, 1.0), branch)
    negative_start = numerator / horner((0.2147, 1.0589, 1.0), branch)
    w = jnp.where(x < 0, negative_start, _starting_value(rough_log(1 + x)))
    for _ in range(2):
        # Two factors, because exp(−w) alone would leave the normal range at the largest x.
        decay = jnp.exp(-0.5 * w)
        w = w + _halley_step(w, x * decay * decay)
    # Halley's step divides by 1 + w; next to the branch point the series is exact to rounding.
    series = horner((769 / 17280, -43 / 540, 11 / 72, -1 / 3, 1.0, -1.0), branch)
    w = jnp.where(branch < jnp.finfo(x.dtype).eps ** (1 / 7), series, w)
    w = jnp.where((jnp.abs(x) < _TINY_ARGUMENT) | (x == jnp.inf), x, w)
    return jnp.where(x >= -rounded_inverse_e, w, jnp.nan)


def _in_blocks(x: Array) -> Array:
    """Compute W for a long array in blocks that fit a CPU's cache.

    XLA makes several passes over the values, which cost less inside the cache. The last block
    overlaps the one before it, so no padding is needed.
    """
    flat = x.ravel()

    def fill(index: Array, w: Array) -> Array:
        start = jnp.minimum(index * BLOCK_VALUES, x.size - BLOCK_VALUES)
        block = _principal_branch(lax.dynamic_slice_in_dim(flat, start, BLOCK_VALUES))
        return lax.dynamic_update_slice_in_dim(w, lax.optimization_barrier(block), start, 0)

    block_count = -(-x.size // BLOCK_VALUES)
    return lax.fori_loop(0, block_count, fill, jnp.empty_like(flat)).reshape(x.shape)


@jax.custom_jvp
def _lambertw(x: Array) -> Array:
    """Compute W(x) for a float array, in blocks if the array is long and the device is a CPU."""
    if x.size <= 4 * BLOCK_VALUES:
        return _principal_branch(x)
    return lax.platform_dependent(x, cpu=_in_blocks, default=_principal_branch)


@_lambertw.defjvp
def _lambertw_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    w = _lambertw(*primals)
    return w, tangents[0] * (jnp.exp(-w) / (1 + w))


@jax.jit
def lambertw(x: ArrayLike) -> Array:
    """Lambert's W₀: the solution w ≥ −1 of w·exp(w) = x.

    It is accurate to 4 units in the last place for x ≥ 0, and NaN below −1/e. The derivative is
    computed as exp(−w)/(1 + w), so the iteration is never differentiated.

    Args:
        x: Values of at least −1/e.

    Returns:
        W₀(x), shaped like x.

    Examples:
        >>> round(float(sj.lambertw(1.0)), 5)
        0.56714
    """
    return _lambertw(*as_floats(x))
