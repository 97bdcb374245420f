"""The log-likelihood of a point, its gradient, and the penalty that keeps the slant finite."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.estimation.forms import Form, Point
from snth_jax.estimation.rows import Block, Rows, total
from snth_jax.kernels import holes
from snth_jax.kernels.density import log_normalizer
from snth_jax.special.linalg import apply, cholesky, column_sums, cross_products, inverse_factor
from snth_jax.special.normal import LOG_SQRT_2PI
from snth_jax.special.shapes import Cells, Matrix, PerRow, Scalar, Slopes, Tails, Vector

# Azzalini and Arellano-Valle (2013): the penalty is _WEIGHT·log(1 + _RATE·α*²).
_WEIGHT, _RATE = 0.875912613, 0.8562498


def penalty(strength: Array) -> Array:
    """The penalty at α*² = ``strength``."""
    return _WEIGHT * jnp.log1p(_RATE * strength)


class Terms(NamedTuple):
    """What the rows need of a point."""

    loc: Vector
    slopes: Slopes
    tail: Tails
    whitener: Matrix
    slant: Vector
    constant: Scalar
    edge: Scalar  # added to slant·z, and always 0: its gradient is how hard rows press on the edge


def terms_of(point: Point) -> Terms:
    """Do the matrix work once, for all blocks."""
    whitener, edge = inverse_factor(point.factor), jnp.zeros((), point.loc.dtype)
    return Terms(*point[:3], whitener, point.slant, log_normalizer(whitener), edge)


def terms_and_cost(point: Point, share: Array) -> tuple[Terms, Scalar]:
    """The terms of a point, and this ``share`` of its penalty (True for all, False for none)."""
    return terms_of(point), jnp.where(share > 0, share * penalty(point.strength), 0.0)


def residuals(loc: Vector, slopes: Slopes, block: Block) -> Cells:
    """The rows less their locations."""
    x = block.y - loc[:, None]
    return x - apply(slopes, block.design) if len(block.design) else x


def score_rows(form: Form, terms: Terms, block: Block) -> tuple[PerRow, Cells]:
    """Each row's log-density, and its whitened latent cells. Holes are integrated out."""
    x = residuals(terms.loc, terms.slopes, block)
    size: Any
    spread: Any
    if block.unknown is None:
        z, log_stretch = form.latent(x, terms.tail)
        size, constant, spread = len(x), terms.constant, 1.0
    else:
        z, log_stretch = form.latent(x * (1 - block.unknown), terms.tail)
        z, pull, log_determinant = holes.condition(terms.whitener, terms.slant, z, block.unknown)
        count = column_sums(block.unknown)
        size, constant = len(x) - count, terms.constant + LOG_SQRT_2PI * count - log_determinant / 2
        spread = jnp.sqrt(1 + apply(terms.slant[None], pull)[0])
    white, slanted = apply(terms.whitener, z), apply(terms.slant[None], z)[0] / spread + terms.edge
    return constant + form.log_kernel(white, slanted, log_stretch, terms.tail, size), white


def row_log_prob(form: Form, terms: Terms, block: Block) -> PerRow:
    """The log-density of each row: for a row with holes, that of its observed cells."""
    return score_rows(form, terms, block)[0]


def loglik_and_gradient(
    form: Form, terms: Terms, rows: Rows, axis: str | None = None
) -> tuple[Scalar, Terms]:
    """The weighted log-likelihood; each block is differentiated while it is in the cache."""

    def block_loglik(terms: Terms, block: Block) -> Scalar:
        return jnp.sum(block.weight * row_log_prob(form, terms, block))

    return total(lambda block: jax.value_and_grad(block_loglik)(terms, block), rows, axis)


def concentrate(
    form: Form, point: Point, rows: Rows, count: Scalar, share: Array, axis: str | None
) -> Point:
    """Replace Ω by its maximiser given the rest.

    That is the mean cross-product S of the latent rows. The penalty shrinks S along the slant by
    the ratio r that solves q(1 + γ)r² + (1 − q)r = 1, with q = rate·slantᵀ·S·slant and
    γ = 2·share·weight/n. At a maximum Ω adds nothing to the gradient, so it is held constant.
    """
    loc, slopes, tail, _, slant = lax.stop_gradient(point)

    def products(block: Block) -> Array:
        return cross_products(form.latent(residuals(loc, slopes, block), tail)[0], block.weight)

    scatter = total(products, rows, axis) / count
    pull = jnp.sum(scatter * slant[None], axis=1)
    q, gamma = _RATE * jnp.sum(slant * pull), share * (2 * _WEIGHT / count)
    # (1 − r)/q, in the form that neither cancels nor divides by q.
    shrink = 2 * gamma / (1 + q + 2 * q * gamma + jnp.sqrt(jnp.square(1 + q) + 4 * q * gamma))
    return point._replace(factor=cholesky(scatter - _RATE * shrink * jnp.outer(pull, pull)))
