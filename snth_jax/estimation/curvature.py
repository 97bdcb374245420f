"""The information at a fit, one column at a time, by forward-over-reverse autodiff.

It is taken in the optimiser's whitened coordinates, where collinear columns do not look singular,
but linear in the tails. The derivative of the parameters comes with each column.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from snth_jax.estimation import coordinates, likelihood, mixture, objective, runs
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import Point
from snth_jax.estimation.mixture import Guard, MixturePoint
from snth_jax.estimation.prior import Prior
from snth_jax.estimation.rows import Block, Rows, total, weight_of
from snth_jax.estimation.runs import Model
from snth_jax.special.arrays import as_count
from snth_jax.special.shapes import Coordinates, Flag, Scalar


def _linear_chart(model: Model, held: Held, anchor: Point, x: Coordinates) -> Point:
    """A tail that is on its bound is held there."""
    held = held._replace(tail=jnp.where(anchor.tail == 0, 0.0, held.tail))
    location, tail, *rest = coordinates.split(anchor, x)
    steps = jnp.concatenate([location, jnp.zeros_like(tail), *rest])
    return runs.chart(model, anchor, held)(steps, tail)


class OfFamily(NamedTuple):
    """The estimate of a single law, with its penalties."""

    anchor: Point
    penalized: Flag
    prior: Prior | None

    def built(self, model: Model, held: Held, count: Scalar, x: Coordinates) -> tuple[Any, Any]:
        """At x: what the likelihood needs, and the penalties; and the parameters."""
        point = _linear_chart(model, held, self.anchor, x)
        parameters = model.form.to_params(point), point.slopes, point.margins, None
        return objective.terms_and_cost(point, self.penalized, count, self.prior), parameters

    def gradient(self, model: Model, at: Any, rows: Rows) -> Any:
        """That of the log-likelihood."""
        return objective.loglik_and_gradient(model.form, at, rows)[1]

    def row_log_prob(self, model: Model, block: Block, at: Any) -> Array:
        """Each row's log-likelihood."""
        return likelihood.row_log_prob(model.form, at, block)


class OfMixture(NamedTuple):
    """The same of a mixture."""

    anchor: MixturePoint
    guard: Guard

    def built(self, model: Model, held: Held, count: Scalar, x: Coordinates) -> tuple[Any, Any]:
        """As in ``OfFamily``."""

        def chart(point: Point, steps: Array, _: Array) -> Point:
            return _linear_chart(model, held._replace(margins=None), point, steps)

        in_use = jnp.ones(len(self.anchor.log_proportions), bool)
        found = mixture.moved(self.anchor, held, in_use, x, chart)
        params = jax.vmap(model.form.to_params)(found.points)
        parameters = params, found.points.slopes[0], found.margins, jnp.exp(found.log_proportions)
        return mixture.terms_and_cost(found, self.guard, in_use, count), parameters

    def gradient(self, model: Model, at: Any, rows: Rows) -> Any:
        """As in ``OfFamily``."""
        return mixture.loglik_and_gradient(model.form, as_count(len(at[0])), at, rows)[1]

    def row_log_prob(self, model: Model, block: Block, at: Any) -> Array:
        """As in ``OfFamily``."""
        return mixture.row_log_prob(model.form, at, block)


def hessian_column(
    model: Model, rows: Rows, held: Held, estimate: Any, direction: Coordinates
) -> tuple[Array, tuple[Any, ...]]:
    """Minus the objective's Hessian times ``direction``; and how the parameters change."""

    def gradient(x: Coordinates) -> tuple[Array, tuple[Any, ...]]:
        build = partial(estimate.built, model, held, weight_of(rows))
        (at, cost), pull, parameters = jax.vjp(build, x, has_aux=True)
        return -pull((estimate.gradient(model, at, rows), -jnp.ones_like(cost)))[0], parameters

    return jax.jvp(gradient, (jnp.zeros_like(direction),), (direction,))[1]


def score_column(
    model: Model, rows: Rows, held: Held, estimate: Any, direction: Coordinates
) -> Coordinates:
    """Σ weight·score·scoreᵀ times ``direction``, without storing the rows' scores."""

    def build(x: Coordinates) -> Any:
        return estimate.built(model, held, weight_of(rows), x)[0][0]

    at, push = jax.linearize(build, jnp.zeros_like(direction))
    change = push(direction)

    def term(block: Block) -> Any:
        _, scores = jax.linearize(partial(estimate.row_log_prob, model, block), at)
        return jax.linear_transpose(scores, at)(block.weight * scores(change))[0]

    return jax.linear_transpose(push, direction)(total(term, rows))[0]
