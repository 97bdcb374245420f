"""One run of the optimiser: what is being fitted, and its step down the loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from snth_jax.estimation import coordinates, likelihood, objective, optimizer
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import Form, Point
from snth_jax.estimation.optimizer import Run
from snth_jax.estimation.prior import Prior
from snth_jax.estimation.rows import Rows
from snth_jax.special.arrays import namespace, on_host
from snth_jax.special.shapes import Coordinates, Count, Flag, Scalar, Tails


class Model(NamedTuple):
    """The choices that shape the compiled program."""

    form: Form
    natural: bool = False  # some held value needs SNTH's own parameters as coordinates


class Options(NamedTuple):
    """The choices that are data, so that changing them compiles nothing."""

    held: Held
    penalty: Count  # a ``Penalty``
    max_steps: Count  # per run
    prior: Prior | None = None
    rough: Flag = on_host(False)  # whether a hundredth of a standard error is close enough


class Kept(NamedTuple):
    """What a run remembers of its accepted point."""

    point: Point
    loglik: Scalar
    tail_gradient: Tails
    pressure: Scalar  # of the rows on the law's edge; one row behind it gives at least 0.8


def _can_concentrate(model: Model, rows: Rows) -> bool:
    """Whether Ω may have its closed form, which needs every row to be complete."""
    others_may_be_empty = all(g.used is not None and g.blocks.censoring is None for g in rows[1:])
    return model.form.concentrates and not model.natural and others_may_be_empty


def start_run(model: Model, rows: Rows, anchor: Point) -> Run:
    """A run that starts at ``anchor``."""
    size = coordinates.dimension(
        anchor, model.natural, _can_concentrate(model, rows) and len(rows) == 1
    )
    xp = namespace(anchor.loc)
    unknown = xp.full((), xp.nan, anchor.loc.dtype)
    kept = Kept(anchor, unknown, xp.zeros_like(anchor.tail), unknown)
    return optimizer.start_run(xp.zeros(size, anchor.loc.dtype), kept)


def chart(model: Model, anchor: Point, held: Held) -> coordinates.Chart:
    """The model's coordinates around ``anchor``."""
    if model.natural:
        return coordinates.natural_chart(anchor, held)
    return coordinates.slant_chart(model.form, anchor, held)


def step_around(
    model: Model,
    rows: Rows,
    count: Scalar,
    held: Held,
    anchor: Point,
    share: Array,
    prior: Prior | None = None,
) -> Callable[[Run, Any], tuple[Run, Any]]:
    """One step down minus the mean log-likelihood, with a ``share`` of the penalty.

    Beside the run, it takes and returns :func:`rows.room_for_latent`.
    """
    move = chart(model, anchor, held)

    def step(run: Run, room: Any) -> tuple[Run, Any]:
        def build(x: Coordinates, lift: Tails) -> tuple[tuple[likelihood.Terms, Array], Any]:
            x = x if prior is None else coordinates.stiffened(anchor, x, prior.rows / count)
            point, solved = move(x, lift), (rows[0]._replace(room=room), *rows[1:])
            if _can_concentrate(model, rows):
                point, solved = objective.concentrate(
                    model.form, point, solved, count, share, prior
                )
            return objective.terms_and_cost(point, share, count, prior), (point, solved)

        level = jnp.zeros_like(anchor.tail)
        (terms, cost), pull, (point, solved) = jax.vjp(build, run.trial, level, has_aux=True)
        loglik, gradient = objective.loglik_and_gradient(model.form, terms, solved)
        along_x, along_tail = pull((gradient, -jnp.ones_like(cost)))
        kept = Kept(point, loglik, -along_tail / count, gradient.edge)
        found = (cost - loglik) / count, -along_x / count, kept
        return optimizer.after_trial(run, *found), solved[0].room

    return step
