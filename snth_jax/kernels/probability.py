"""Probabilities of boxes (Prop. 2): the cdf, joint exceedances, and everything between."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from snth_jax.kernels import univariate
from snth_jax.kernels.extended import Extended, to_latent
from snth_jax.special.batches import over_batch
from snth_jax.special.linalg import full_precision, row_norms
from snth_jax.special.meshes import on_any_mesh
from snth_jax.special.multivariate import FAR, box_by_quadrature, box_by_sobol
from snth_jax.special.shapes import Scalar, Scalars, Vector

_NODES = 64  # of Plackett's integrals, at effort 1
_LOG2_POINTS = 17  # Sobol points, at effort 1
_DEEP = -8.0  # below this extension Plackett's integrand is too peaked for its rule


def _box(
    law: Extended, lower: Array | None, upper: Array | None, effort: float, extended: bool
) -> Scalar:
    size = len(law.loc)
    # (−V, Z) is jointly normal before V is cut off: these are its standardised rows.
    rows = jnp.concatenate([law.skew[:, None], law.factor], axis=1)
    deviation = row_norms(rows)
    rows = jnp.concatenate([-jnp.eye(1, size + 1, dtype=rows.dtype), rows / deviation[:, None]])
    far = FAR + jnp.abs(law.extension)

    def standardized(y: Vector) -> Array:
        z = to_latent(law, y)
        x = (jnp.where(jnp.isinf(z), 0.0, z) - law.shift - law.extension * law.skew) / deviation
        return jnp.clip(jnp.where(jnp.isinf(z), z, x), -far, far)

    low, high = (None if y is None else standardized(y) for y in (lower, upper))
    if high is None:  # an exceedance is the cdf of the mirrored law
        assert low is not None
        high = -low
        low = None
        rows = jnp.concatenate([rows[:1], -rows[1:]])
    floor = jnp.full_like(high, -far) if low is None else low
    high = jnp.maximum(high, floor)

    def sobol() -> Array:
        log2_count = _LOG2_POINTS + round(math.log2(effort))
        return box_by_sobol(law.extension, floor, high, rows, log2_count)

    if size > 3:
        probability = sobol()
    else:
        correlation = jnp.matmul(rows, rows.T, precision="highest")
        nodes = max(8, round(_NODES * effort**0.5))
        probability = box_by_quadrature(law.extension, low, high, correlation, nodes)
        if extended:
            probability = jax.lax.cond(law.extension < _DEEP, sobol, lambda: probability)
    return jnp.where(jnp.isnan(high).any(), jnp.nan, jnp.clip(probability, 0, 1))


def _interval(law: Extended, lower: Array | None, upper: Array | None, extended: bool) -> Scalar:
    """One component: differences of whichever tail is the smaller."""
    log_tails = partial(univariate.log_tails, extended=extended)
    if lower is None:
        assert upper is not None
        return jnp.exp(log_tails(law, upper)[0])
    if upper is None:
        return jnp.exp(log_tails(law, lower)[1])
    below, above = map(jnp.exp, over_batch(log_tails, law, jnp.stack([lower, upper])))
    return jnp.maximum(jnp.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1]), 0)


def checked_bounds(
    size: int, effort: float, lower: ArrayLike | None, upper: ArrayLike | None
) -> list[Array]:
    """The bounds that are given, as vectors; or a ValueError."""
    if not 1 / 64 <= effort <= 64:
        raise ValueError(f"effort must lie between 1/64 and 64, got {effort}")
    bounds = [jnp.atleast_1d(jnp.asarray(bound)) for bound in (lower, upper) if bound is not None]
    for bound in bounds:
        if bound.shape[-1] not in (1, size):
            raise ValueError(f"a bound must have shape (..., {size}), got {bound.shape}")
    return bounds


@partial(jax.jit, static_argnames=("effort", "extended"))
@on_any_mesh
@full_precision
def box_probability(
    law: Extended, lower: ArrayLike | None, upper: ArrayLike | None, effort: float, extended: bool
) -> Scalars:
    """P(lower < Y ≤ upper) in every component; one of the bounds may be None."""
    size = law.loc.shape[-1]
    bounds = checked_bounds(size, effort, lower, upper)

    def one(law: Extended, *ends: Array) -> Array:
        ends = tuple(jnp.broadcast_to(end, (size,)) for end in ends)
        low = None if lower is None else ends[0]
        high = None if upper is None else ends[-1]
        if size == 1:
            return _interval(law, low, high, extended)
        return _box(law, low, high, effort, extended)

    return over_batch(one, law, *bounds, group=None if size == 1 else 16 if size <= 3 else 1)
