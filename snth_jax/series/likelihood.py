"""A series' likelihood as a pure function of its parameters, for a model with its own priors."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from snth_jax.distributions.laws.family import FamilyLaw
from snth_jax.engine import parts
from snth_jax.engine.points import Fields
from snth_jax.kernels.cells import Block, with_holes
from snth_jax.series import in_order
from snth_jax.series.dynamics import GJR, ShockShape, Spillover, Volatility, persistence
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import full_precision
from snth_jax.special.meshes import on_any_mesh

_BY_COLUMN = *ShockShape.parameters, *GJR


def _are_allowed(values: Fields) -> Array:
    """Whether the weights keep every variance positive."""
    names = *GJR, Spillover.name, *in_order.DCC
    alpha, gamma, beta, shared, a, b = (values.get(name, 0.0) for name in names)
    rests = 1 - persistence(dict.fromkeys(GJR, 0.0) | values), 1 - shared, 1 - a - b
    return jnp.min(jnp.hstack([alpha, alpha + gamma, beta, shared, a, b, *rests])) >= 0


@partial(jax.jit, static_argnums=0)
@on_any_mesh
@full_precision
def row_log_prob(has_holes: bool, law: FamilyLaw, shocks: Array, given: Fields) -> Array:
    """Each row's log-density given those before it. A part acts if its values are ``given``."""
    shocks, *fields = as_floats(shocks, *law.params)
    law = law.but(params=law.params._make(fields))
    size = shocks.shape[1]
    values: Fields = {"middle": law.member().middle}
    kinds = ShockShape, Volatility
    own = tuple(kind.of(shocks) for kind in kinds if set(kind.parameters) & set(given))
    for name, value in (parts.of_each(own, "neutral", size) | given).items():
        values[name] = jnp.broadcast_to(value, size if name in _BY_COLUMN else ())
    values = {name: jnp.asarray(value, shocks.dtype) for name, value in values.items()}
    block = Block(shocks.T, jnp.ones_like(shocks[:, 0]), shocks.T[:0])
    if has_holes:
        block = with_holes(block._replace(design=jnp.isnan(block.y).astype(shocks.dtype)))
    block, log_slopes = parts.through(own, values, block)
    found = in_order.row_log_prob(law.form, law.terms(), values, block) + log_slopes
    return jnp.where(_are_allowed(values), found, jnp.nan)
