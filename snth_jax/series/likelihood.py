"""The likelihood of a series as a pure JAX function, for users who write their own priors.

It applies the same GJR-GARCH, flexible margins and DCC as a fit does, to innovations that the user
has formed. Let e_t be a draw from the family (a ``FamilyLaw``: SNTH or the skew-t), whose latent
correlation may follow DCC, and let m be its *middle*, the mean that it would have without heavy
tails. With the sinh-arcsinh transformation S of the flexible margins, each column is

    innovation_t = m + σ_t·(S(e_t) − m)
    σ²_(t+1) = 1 − alpha − gamma/2 − beta + (alpha + gamma·[ε_t < 0])·ε_t² + beta·σ²_t

Here ε_t is innovation_t − m over the column's sample standard deviation, so σ_t is a relative
scale. The *spillover* is the share of ε_t² that is replaced by the squared size of the whole row.
That standard deviation, the first σ² and the width of S are computed from the innovations
themselves, later rows included.

A *part* (see ``dynamics.py``) is one such step: ``ShockShape`` is S, and ``Volatility`` is σ_t.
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

    The weights are GJR-GARCH's alpha, alpha + gamma and beta, the spillover, and DCC's a and b.
    None may be negative, and an absent one is 0. The persistence alpha + gamma/2 + beta, the
    spillover and a + b may not exceed 1.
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
    # Give the innovations and the parameters one float type. `but` copies with new fields.
    innovations, *family_params = as_floats(innovations, *law.params)
    law = law.but(params=law.params._make(family_params))
    column_count = innovations.shape[1]
    # `member` and `terms` give the family's parameters in the forms that the likelihood uses.
    values: Fields = {"middle": law.member().middle}
    # These are the flexible margins and GJR-GARCH. `of` measures the scale of the innovations. The
    # spillover and DCC need no part here, since they are read straight from `values`.
    part_classes = ShockShape, Volatility
    active_parts = tuple(
        part_class.of(innovations)
        for part_class in part_classes
        if set(part_class.parameters) & set(dynamics)
    )
    # A parameter that was not given takes the value at which its part changes nothing.
    defaults = parts.of_each(active_parts, "neutral", column_count)
    for name, value in (defaults | dynamics).items():
        values[name] = jnp.broadcast_to(value, column_count if name in _PER_COLUMN else ())
    values = {name: jnp.asarray(value, innovations.dtype) for name, value in values.items()}

    row_weights = jnp.ones_like(innovations[:, 0])
    empty_design = innovations.T[:0]
    # A `Block` holds the rows as (p, rows), their weights, and the features that the parts read.
    block = Block(innovations.T, row_weights, empty_design)
    if has_holes:
        is_missing = jnp.isnan(block.y).astype(innovations.dtype)
        # The features tell GJR-GARCH which innovations are missing, and so count as their expected
        # square. `with_holes` marks each NaN and puts 0 for it.
        block = with_holes(block._replace(design=is_missing))
    # Divide by the conditional scales, and undo the flexible margins.
    block, log_jacobian = parts.through(active_parts, values, block)
    # The family's log-density of what remains, under DCC if `values` has its weights.
    log_densities = in_order.row_log_prob(law.form, law.terms(), values, block) + log_jacobian
    return jnp.where(_are_admissible(values), log_densities, jnp.nan)
