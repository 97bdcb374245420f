"""The likelihood of a series as a pure JAX function, for users who write their own priors.

It applies the same GJR-GARCH, flexible margins and DCC as a fit does, to innovations that the user
has formed. Each of those is a *part* (see ``dynamics.py``), and a ``FamilyLaw`` is the skew-t or
SNTH distribution of the innovations.
"""

from functools import partial
from typing import cast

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

_PER_COLUMN = *ShockShape.parameters, *GJR  # the parameters that have a value for each column


def _are_admissible(values: Fields) -> Array:
    """Return whether the weights keep every conditional variance and correlation valid.

    No weight may be negative, and no persistence or share may exceed 1. An absent weight is 0.
    """
    names = *GJR, Spillover.name, *in_order.DCC
    alpha, gamma, beta, spillover, a, b = (values.get(name, 0.0) for name in names)
    garch = cast("dict[str, Array]", {"alpha": alpha, "gamma": gamma, "beta": beta})
    weights = alpha, alpha + gamma, beta, spillover, a, b
    remainders = 1 - persistence(garch), 1 - spillover, 1 - a - b
    return jnp.min(jnp.hstack([*weights, *remainders])) >= 0


@partial(jax.jit, static_argnums=0)
@on_any_mesh
@full_precision
def row_log_prob(has_holes: bool, law: FamilyLaw, innovations: Array, dynamics: Fields) -> Array:
    """Return each row's log-density given the rows before it; NaN if a weight is inadmissible.

    Args:
        has_holes: Whether the innovations may hold NaN. Those missing values are marginalised.
        law: The distribution of a row whose conditional variances are 1.
        innovations: The rows minus their conditional location, of shape (rows, p), in time order.
        dynamics: The parameters of GJR-GARCH, spillover, DCC and the flexible margins, by name. A
            part acts only if some of its parameters are here.
    """
    innovations, *family_params = as_floats(innovations, *law.params)
    law = law.but(params=law.params._make(family_params))
    column_count = innovations.shape[1]
    values: Fields = {"middle": law.member().middle}
    part_classes = ShockShape, Volatility
    active_parts = tuple(
        part_class.of(innovations)
        for part_class in part_classes
        if set(part_class.parameters) & set(dynamics)
    )
    defaults = parts.of_each(active_parts, "neutral", column_count)
    for name, value in (defaults | dynamics).items():
        values[name] = jnp.broadcast_to(value, column_count if name in _PER_COLUMN else ())
    values = {name: jnp.asarray(value, innovations.dtype) for name, value in values.items()}

    row_weights = jnp.ones_like(innovations[:, 0])
    empty_design = innovations.T[:0]
    block = Block(innovations.T, row_weights, empty_design)
    if has_holes:
        is_missing = jnp.isnan(block.y).astype(innovations.dtype)
        block = with_holes(block._replace(design=is_missing))
    block, log_jacobian = parts.through(active_parts, values, block)
    log_densities = in_order.row_log_prob(law.form, law.terms(), values, block) + log_jacobian
    return jnp.where(_are_admissible(values), log_densities, jnp.nan)
