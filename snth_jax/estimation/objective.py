"""The log-likelihood of a point, its gradient, and the penalty that keeps the slant finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.estimation.forms import Form, Point
from snth_jax.estimation.rows import Block, Rows, total
from snth_jax.kernels.density import log_normalizer
from snth_jax.kernels.params import gram
from snth_jax.kernels.skew_t import marginal_slant
from snth_jax.special.linalg import apply, cholesky, cross_products, inverse_factor
from snth_jax.special.normal import LOG_SQRT_2PI
from snth_jax.special.shapes import Cells, PerRow, Scalar, Slopes, Tails, Vector

# Azzalini and Arellano-Valle (2013): the penalty is _WEIGHT·log(1 + _RATE·α*²).
_WEIGHT, _RATE = 0.875912613, 0.8562498


def penalty(strength: Array) -> Array:
    """The penalty at α*² = ``strength``."""
    return _WEIGHT * jnp.log1p(_RATE * strength)


class Terms(NamedTuple):
    """What the rows need of a point. With missing cells, each pattern has its own density."""

    loc: Vector
    slopes: Slopes
    tail: Tails
    whitener: Array
    slant: Array
    constant: Array
    edge: Scalar  # added to slant·z, and always 0: its gradient is how hard rows press on the edge


def terms_of(point: Point, observed: Array | None) -> Terms:
    """Do the matrix work once, for all blocks."""
    edge = jnp.zeros((), point.loc.dtype)
    if observed is None:
        whitener = inverse_factor(point.factor)
        return Terms(*point[:3], whitener, point.slant, log_normalizer(whitener), edge)
    per_pattern = jax.vmap(marginal_slant, (None, None, 0))
    whitener, slant = per_pattern(gram(point.factor), point.slant, observed)
    constant = jax.vmap(log_normalizer)(whitener) + LOG_SQRT_2PI * jnp.sum(1 - observed, axis=1)
    return Terms(*point[:3], whitener, slant, constant, edge)


def terms_and_cost(point: Point, observed: Array | None, share: Array) -> tuple[Terms, Array]:
    """The terms of a point, and this ``share`` of its penalty (True for all, False for none)."""
    return terms_of(point, observed), jnp.where(share > 0, share * penalty(point.strength), 0.0)


def residuals(loc: Vector, slopes: Slopes, block: Block) -> Cells:
    """The rows less their locations."""
    x = block.y - loc[:, None]
    return x - apply(slopes, block.design) if len(block.design) else x


def row_log_prob(form: Form, terms: Terms, block: Block, observed: Array | None) -> PerRow:
    """The log-density of each row: for a row with holes, that of its observed cells."""
    x = residuals(terms.loc, terms.slopes, block)
    if observed is None:

        def project(z: Cells) -> tuple[Array, Array]:
            return apply(terms.whitener, z), apply(terms.slant[None], z)[0] + terms.edge

        return terms.constant + form.log_kernel(x, terms.tail, project, len(x))

    def project_each(z: Cells) -> tuple[Array, Array]:
        white = jnp.sum(terms.whitener[block.pattern] * z.T[:, None], axis=2)
        return white.T, jnp.sum(terms.slant[block.pattern] * z.T, axis=1) + terms.edge

    seen = observed[block.pattern].T
    kernel = form.log_kernel(x * seen, terms.tail, project_each, seen.sum(0))
    return terms.constant[block.pattern] + kernel


def loglik_and_gradient(
    form: Form, terms: Terms, rows: Rows, axis: str | None = None
) -> tuple[Array, Terms]:
    """The weighted log-likelihood; each block is differentiated while it is in the cache."""

    def block_loglik(terms: Terms, block: Block) -> Array:
        return jnp.sum(block.weight * row_log_prob(form, terms, block, rows.observed))

    return total(lambda block: jax.value_and_grad(block_loglik)(terms, block), rows, axis)


def concentrate(
    form: Form, point: Point, rows: Rows, count: Scalar, share: Array, axis: str | None
) -> Point:
    """Replace Ω by its maximiser given the rest.

    That is the mean cross-product S of the latent rows. The penalty shrinks S along the slant by
    the ratio r that solves q(1 + γ)r² + (1 − q)r = 1, with q = rate·slantᵀ·S·slant and
    γ = 2·share·weight/n. At a maximum Ω adds nothing to the gradient, so it is held constant.
    """
    latent = form.latent
    assert latent is not None
    loc, slopes, tail, _, slant = lax.stop_gradient(point)

    def products(block: Block) -> Array:
        return cross_products(latent(residuals(loc, slopes, block), tail), block.weight)

    scatter = total(products, rows, axis) / count
    pull = jnp.sum(scatter * slant[None], axis=1)
    q, gamma = _RATE * jnp.sum(slant * pull), share * (2 * _WEIGHT / count)
    # (1 − r)/q, in the form that neither cancels nor divides by q.
    shrink = 2 * gamma / (1 + q + 2 * q * gamma + jnp.sqrt(jnp.square(1 + q) + 4 * q * gamma))
    return point._replace(factor=cholesky(scatter - _RATE * shrink * jnp.outer(pull, pull)))
