"""The information at a fit, one column at a time, by forward-over-reverse autodiff.

It is taken in the optimiser's whitened coordinates, where collinear columns do not look singular,
but linear in the tails. The derivative of the parameters comes with each column.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from snth_jax.engine import coordinates, loglik, objective
from snth_jax.engine.points import Point, for_members
from snth_jax.engine.rows import Rows, total, weight_of
from snth_jax.engine.settings import Model, Setting
from snth_jax.kernels.cells import Block
from snth_jax.special.shapes import Coordinates, Flag


class Optimum(NamedTuple):
    """An estimate, with all that defines the objective which it minimises."""

    point: Point
    setting: Setting
    penalized: Flag


def _built(model: Model, rows: Rows, optimum: Optimum, x: Coordinates) -> tuple[Any, Any]:
    """At x: the prepared point with its penalties; and the shares, params and parts' values."""
    anchor, setting, penalized = optimum
    point = coordinates.chart(model, setting, anchor, linear_tails=True)(x, anchor.members.tail)
    params = for_members(model.form.to_params, point.members)
    parameters = jnp.exp(point.log_shares), params, point.values
    return objective.with_cost(model, setting, point, penalized, weight_of(rows)), parameters


def hessian_column(
    model: Model, rows: Rows, optimum: Optimum, direction: Coordinates
) -> tuple[Array, tuple[Any, ...]]:
    """The objective's Hessian times ``direction``; and how the parameters change along that."""

    def gradient(x: Coordinates) -> tuple[Array, tuple[Any, ...]]:
        build = partial(_built, model, rows, optimum)
        (at, cost), pull, parameters = jax.vjp(build, x, has_aux=True)
        slope = loglik.with_gradient(model.form, optimum.setting.parts, at, rows)[1]
        return -pull((slope, -jnp.ones_like(cost)))[0], parameters

    return jax.jvp(gradient, (jnp.zeros_like(direction),), (direction,))[1]


def score_column(model: Model, rows: Rows, optimum: Optimum, direction: Coordinates) -> Coordinates:
    """Σ weight·score·scoreᵀ times ``direction``, without storing the rows' scores."""
    origin = jnp.zeros_like(direction)
    at, push = jax.linearize(lambda x: _built(model, rows, optimum, x)[0][0], origin)
    change = push(direction)

    def term(block: Block) -> Any:
        of_rows = partial(loglik.row_log_prob, model.form, optimum.setting.parts, block=block)
        _, scores = jax.linearize(of_rows, at)
        return jax.linear_transpose(scores, at)(block.weight * scores(change))[0]

    return jax.linear_transpose(push, direction)(total(term, rows))[0]
