"""The log-likelihood of a point, its gradient, and the penalty that keeps the slant finite."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.estimation import prior as priors
from snth_jax.estimation.forms import Form, Point
from snth_jax.estimation.likelihood import Terms, latent_cells, row_log_prob, terms_of
from snth_jax.estimation.prior import Prior
from snth_jax.estimation.rows import (
    Block,
    Group,
    Rows,
    can_keep_latent,
    total,
    total_keeping_latent,
)
from snth_jax.kernels.margins import Shape
from snth_jax.special.linalg import apply, cholesky, cross_products
from snth_jax.special.shapes import Flag, Scalar

# Azzalini and Arellano-Valle (2013): the penalty is _WEIGHT·log(1 + _RATE·α*²).
_WEIGHT, _RATE = 0.875912613, 0.8562498
_MARGIN_WEIGHT, _WALL, _WALL_POWER = 0.1, 4.0, 12
_SHRUNK_MARGIN_WEIGHT = 0.5  # a standard normal prior


def penalty(strength: Array) -> Array:
    """The penalty at α*² = ``strength``."""
    return _WEIGHT * jnp.log1p(_RATE * strength)


def freedom_of_slant(strength: Array) -> Array:
    """The share of its pull at a slant of 0 that the penalty has lost at α*² = ``strength``."""
    return _RATE * strength / (1 + _RATE * strength)


def margin_penalty(shape: Shape, count: Scalar, prior: Prior | None) -> Scalar:
    """The cost of a flexible margin's distance from the identity.

    The squares keep it identified. The wall, which grows with the rows as a spike's gain on tied
    values does, is felt only where a parameter passes e^±2.
    """
    away = jnp.stack([shape.asymmetry, jnp.log(shape.lightness), jnp.log(shape.width)])
    weight = _MARGIN_WEIGHT if prior is None else _SHRUNK_MARGIN_WEIGHT
    weak = weight * (jnp.sum(away * away) - jnp.sum(jnp.log1p(-shape.bend)))
    return weak + count * jnp.sum((away / _WALL) ** _WALL_POWER)


def _slant_share(point: Point, share: Array, prior: Prior | None) -> Array:
    """Chance can find an edge in any direction, so under a prior each column adds a penalty."""
    return share if prior is None else share * len(point.loc)


def own_cost(point: Point, whitener: Array, share: Array, prior: Prior | None) -> Scalar:
    """The penalties of a family's member: the slant's by this ``share``, or flag; and a prior's."""
    cost = jnp.where(share > 0, _slant_share(point, share, prior) * penalty(point.strength), 0.0)
    return cost if prior is None else cost + priors.cost(prior, point, whitener)


def terms_and_cost(
    point: Point, share: Array, count: Scalar, prior: Prior | None = None
) -> tuple[Terms, Scalar]:
    """The terms of a point, and all its penalties."""
    terms = terms_of(point)
    cost = own_cost(point, terms.whitener, share, prior)
    if point.margins is not None:
        cost += margin_penalty(point.margins.shape, count, prior)
    return terms, cost


def loglik_and_gradient(form: Form, terms: Terms, rows: Rows) -> tuple[Scalar, Terms]:
    """The weighted log-likelihood; each block is differentiated while it is in the cache."""

    scatter = rows[0].scatter

    def block_loglik(terms: Terms, block: Block) -> Scalar:
        if scatter is not None and block.unknown is None:
            terms = terms._replace(whitener=lax.stop_gradient(terms.whitener))
        return jnp.sum(block.weight * row_log_prob(form, terms, block))

    loglik, slope = total(lambda block: jax.value_and_grad(block_loglik)(terms, block), rows)
    if scatter is None:
        return loglik, slope
    # The complete rows meet the whitener only in −½·trace(whitener·scatter·whitenerᵀ).
    return loglik, slope._replace(whitener=slope.whitener - apply(terms.whitener, scatter))


def _with_scatter(form: Form, point: Point, rows: Rows, complete: Flag) -> tuple[Array, Group]:
    """The first group's scatter, at least if it is ``complete``; and that group, with its sums."""
    group = rows[0]

    def products(block: Block) -> tuple[Array, Array]:
        latent = latent_cells(form, point, block.y, block)[0]
        return cross_products(latent, block.weight), latent

    if can_keep_latent(group):
        scatter, group = total_keeping_latent(products, group, jnp.zeros_like(point.factor))
        return scatter, group._replace(scatter=scatter)
    needed = group if len(rows) == 1 else group._replace(used=jnp.where(complete, group.used, 0))
    scatter = total(lambda block: products(block)[0], (needed,))
    return scatter, group._replace(scatter=scatter if len(rows) == 1 else None)


def concentrate(
    form: Form,
    point: Point,
    rows: Rows,
    count: Scalar,
    share: Array,
    prior: Prior | None = None,
) -> tuple[Point, Rows]:
    """Replace Ω by its maximiser given the rest. The rows come back with what this pass found.

    That is the mean cross-product S of the latent rows, with a prior's imagined ones.
    The penalty shrinks S along the slant by the
    ratio r that solves q(1 + γ)r² + (1 − q)r = 1, with q = rate·slantᵀ·S·slant and
    γ = 2·share·weight/n. At a maximum Ω adds nothing to the gradient, so it is held constant.
    If some rows have holes, Ω has no closed form, and stays free.
    """
    fixed, complete = lax.stop_gradient(point), jnp.equal(sum(each.used for each in rows[1:]), 0)
    scatter, group = _with_scatter(form, fixed, rows, complete)
    if prior is not None:
        scatter += prior.rows * priors.imagined_scatter(prior, fixed.slant)
        count += prior.rows
    slant, scatter, share = fixed.slant, scatter / count, _slant_share(point, share, prior)
    pull = jnp.sum(scatter * slant[None], axis=1)
    q, gamma = _RATE * jnp.sum(slant * pull), share * (2 * _WEIGHT / count)
    # (1 − r)/q, in the form that neither cancels nor divides by q.
    shrink = 2 * gamma / (1 + q + 2 * q * gamma + jnp.sqrt(jnp.square(1 + q) + 4 * q * gamma))
    factor = cholesky(scatter - _RATE * shrink * jnp.outer(pull, pull))
    factor = jnp.where(complete, factor, point.factor) if len(rows) > 1 else factor
    return point._replace(factor=factor), (group, *rows[1:])
