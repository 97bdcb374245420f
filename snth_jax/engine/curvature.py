"""The observed information of a fit and the outer product of its scores, times a vector.

``results/uncertainty/curvatures.py`` assembles the matrices, for standard errors. The Hessian is
computed by forward-over-reverse autodiff.

Both are taken in the optimiser's coordinates x, a flat vector that is 0 at the estimate. It is
scaled so that the mean log-likelihood has a Hessian near the identity, and so collinear columns do
not look singular. The optimiser makes each tail parameter the square of a coordinate. Here it is
linear in its coordinate instead, and a tail that was estimated at its bound of 0 is held there.
The derivative of the parameters comes with each column of the Hessian, for the delta method.

A unit vector as the ``direction`` gives one column of a matrix. ``rows`` is the data, cut into
blocks. A ``Model`` holds a fit's static choices, such as the family's functions (``form``). A
``Point`` holds all parameters: the mixture's components (``members``), their log proportions
(``log_shares``), and the ``values`` of the parts, which are fitted transformations of the data. A
``Setting`` holds the fixed values, the penalties and those parts. ``Prepared`` is the parameters in
the form that the likelihood reads, with the scale matrices inverted.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from snth_jax.engine import coordinates, loglik, objective
from snth_jax.engine.loglik import Prepared
from snth_jax.engine.points import Fields, Point, for_members
from snth_jax.engine.rows import Rows, total, weight_of
from snth_jax.engine.settings import Model, Setting
from snth_jax.kernels.cells import Block
from snth_jax.special.shapes import Coordinates, Flag

# The mixing proportions, the family's named tuple of parameters (by component), and the parameters
# of the parts, which are the fitted transformations of the data.
_Parameters = tuple[Array, Any, Fields]


class Optimum(NamedTuple):
    """An estimate, with all that defines the objective which it minimises."""

    point: Point
    setting: Setting
    penalized: Flag  # whether that objective penalises the skewness parameter


def _model_at(
    model: Model, rows: Rows, optimum: Optimum, x: Coordinates
) -> tuple[tuple[Prepared, Array], _Parameters]:
    """Return the likelihood's inputs with the total penalty, and the parameters, at coordinates x.

    The optimum is at x = 0.
    """
    anchor, setting, penalized = optimum
    # ``move`` takes coordinates to a point near the estimate.
    move = coordinates.chart(model, setting, anchor, linear_tails=True)
    point = move(x, anchor.members.tail)  # with linear tails, the second argument is ignored
    # Each mixture component is converted to the parameters that users see.
    params = for_members(model.form.to_params, point.members)
    parameters = jnp.exp(point.log_shares), params, point.values
    sample_size = weight_of(rows)
    prepared_and_penalty = objective.with_cost(model, setting, point, penalized, sample_size)
    return prepared_and_penalty, parameters


def hessian_column(
    model: Model, rows: Rows, optimum: Optimum, direction: Coordinates
) -> tuple[Array, _Parameters]:
    """Return the Hessian of (penalties − log-likelihood) times ``direction``.

    The second result is the derivative of the parameters in that direction.
    """

    def gradient_and_parameters(x: Coordinates) -> tuple[Array, _Parameters]:
        model_at: Callable[..., Any] = partial(_model_at, model, rows, optimum)
        (prepared, cost), model_vjp, parameters = jax.vjp(model_at, x, has_aux=True)
        # The chain rule takes two steps. First comes the log-likelihood's gradient in ``prepared``.
        # It is then pulled back to x, with the weight −1 on the penalty ``cost``.
        _, score = loglik.with_gradient(model.form, optimum.setting.parts, prepared, rows)
        (penalized_score,) = model_vjp((score, -jnp.ones_like(cost)))
        return -penalized_score, parameters

    origin = jnp.zeros_like(direction)
    _, derivatives = jax.jvp(gradient_and_parameters, (origin,), (direction,))
    return derivatives


def score_column(model: Model, rows: Rows, optimum: Optimum, direction: Coordinates) -> Coordinates:
    """Return Σ weight·score·scoreᵀ times ``direction``, without storing the rows' scores.

    That matrix is the middle factor of the sandwich covariance. With J the Jacobian of ``prepared``
    in x, and G that of the rows' log-likelihoods in ``prepared``, it is Jᵀ·Gᵀ·diag(weight)·G·J. The
    factors are applied from right to left. The scores do not include the penalties.
    """

    def prepared_at(x: Coordinates) -> Prepared:
        (prepared, _), _ = _model_at(model, rows, optimum, x)
        return prepared

    origin = jnp.zeros_like(direction)
    prepared, prepared_jvp = jax.linearize(prepared_at, origin)
    prepared_change = prepared_jvp(direction)

    def block_product(block: Block) -> Prepared:
        """Return one block's term of the product, with the scores taken in ``prepared``."""
        row_logliks = partial(loglik.row_log_prob, model.form, optimum.setting.parts, block=block)
        _, rows_jvp = jax.linearize(row_logliks, prepared)
        weighted_scores = block.weight * rows_jvp(prepared_change)  # along the direction
        return jax.linear_transpose(rows_jvp, prepared)(weighted_scores)[0]

    product = total(block_product, rows)  # summed over all blocks
    return jax.linear_transpose(prepared_jvp, direction)(product)[0]
