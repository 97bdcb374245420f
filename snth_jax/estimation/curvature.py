"""The information at a fit, one column at a time, by forward-over-reverse autodiff.

It is taken in the optimiser's whitened coordinates, where collinear columns do not look singular,
but linear in the tails. The derivative of the parameters comes with each column.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from snth_jax.estimation import coordinates, likelihood, objective, runs
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import Point
from snth_jax.estimation.prior import Prior
from snth_jax.estimation.rows import Block, Rows, total, weight_of
from snth_jax.estimation.runs import Model
from snth_jax.special.shapes import Coordinates, Flag


def _linear_chart(model: Model, held: Held, anchor: Point, x: Coordinates) -> Point:
    location, tail, *rest = coordinates.split(anchor, x)
    steps = jnp.concatenate([location, jnp.zeros_like(tail), *rest])
    return runs.chart(model, anchor, held)(steps, tail)


def hessian_column(
    model: Model,
    rows: Rows,
    held: Held,
    anchor: Point,
    penalized: Flag,
    prior: Prior | None,
    direction: Coordinates,
) -> tuple[Array, tuple[Any, ...]]:
    """Minus the objective's Hessian times ``direction``; and how the parameters change."""

    def build(x: Coordinates) -> tuple[tuple[likelihood.Terms, Array], Point]:
        point = _linear_chart(model, held, anchor, x)
        return objective.terms_and_cost(point, penalized, weight_of(rows), prior), point

    def gradient(x: Coordinates) -> tuple[Array, tuple[Any, ...]]:
        built, pull, point = jax.vjp(build, x, has_aux=True)
        terms, cost = built
        along_terms = objective.loglik_and_gradient(model.form, terms, rows)[1]
        along_x = pull((along_terms, -jnp.ones_like(cost)))[0]
        return -along_x, (model.form.to_params(point), point.slopes, point.margins)

    return jax.jvp(gradient, (jnp.zeros_like(direction),), (direction,))[1]


def score_column(
    model: Model, rows: Rows, held: Held, anchor: Point, direction: Coordinates
) -> Coordinates:
    """Σ weight·score·scoreᵀ times ``direction``, without storing the rows' scores."""

    def build(x: Coordinates) -> likelihood.Terms:
        return likelihood.terms_of(_linear_chart(model, held, anchor, x))

    terms, push = jax.linearize(build, jnp.zeros_like(direction))
    change = push(direction)

    def term(block: Block) -> likelihood.Terms:
        _, scores = jax.linearize(lambda at: likelihood.row_log_prob(model.form, at, block), terms)
        return jax.linear_transpose(scores, terms)(block.weight * scores(change))[0]

    return jax.linear_transpose(push, direction)(total(term, rows))[0]
