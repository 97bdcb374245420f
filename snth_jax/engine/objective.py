"""What a search minimises: a point's penalties less its log-likelihood, for each row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.engine import coordinates, guard, loglik, optimizer, prior
from snth_jax.engine.loglik import Prepared
from snth_jax.engine.optimizer import Run
from snth_jax.engine.parts import to_base
from snth_jax.engine.points import Point, alone, for_members
from snth_jax.engine.rows import Group, Rows, can_keep_latent, total, total_keeping_latent
from snth_jax.engine.settings import Model, Setting
from snth_jax.kernels.cells import Block
from snth_jax.kernels.likelihood import latent_cells
from snth_jax.kernels.members import Member
from snth_jax.special.arrays import namespace
from snth_jax.special.linalg import cholesky, cross_products
from snth_jax.special.shapes import Coordinates, Count, Scalar

# Azzalini and Arellano-Valle (2013): the penalty is _WEIGHT·log(1 + _RATE·α*²).
_WEIGHT, _RATE = 0.875912613, 0.8562498


class Kept(NamedTuple):
    """What a run remembers of its accepted point."""

    point: Point
    loglik: Scalar
    tail_gradient: Array  # for each member
    pressure: Scalar  # of the rows on the law's edge; one row behind it gives at least 0.8
    flaw: Count | None  # of a mixture


def penalty(strength: Array) -> Array:
    """The penalty that keeps a slant finite, at α*² = ``strength``."""
    return _WEIGHT * jnp.log1p(_RATE * strength)


def freedom_of_slant(strength: Array) -> Array:
    """The share of its pull at a slant of 0 that the penalty has lost at α*² = ``strength``."""
    return _RATE * strength / (1 + _RATE * strength)


def member_costs(model: Model, setting: Setting, point: Point, at: Prepared, share: Array) -> Array:
    """Each member's penalties: this ``share`` of the one on its slant, and any prior's."""

    def own(member: Member, whitener: Array) -> Scalar:
        cost = jnp.where(share > 0, share * model.slant_weight * penalty(member.strength), 0.0)
        return cost if setting.prior is None else cost + prior.cost(setting.prior, member, whitener)

    return for_members(own, point.members, at.terms.whitener)


def with_cost(
    model: Model, setting: Setting, point: Point, share: Array, count: Scalar
) -> tuple[Prepared, Scalar]:
    """Prepare a point for the likelihood, and add up all its penalties for so many rows."""
    at = loglik.prepared(setting.parts, point)
    costs = member_costs(model, setting, point, at, share)
    if setting.guard is not None:
        log_shares = jnp.where(point.in_use, point.log_shares, 0)
        costs += guard.cost(setting.guard, at.terms.whitener, log_shares, count)
        costs = jnp.where(point.in_use, costs, 0)
    of_parts = (part.penalty(point.values, model.part_weight, count) for part in setting.parts)
    return at, sum(of_parts, costs.sum())


def _with_scatter(latent_of: Callable[[Block], Array], rows: Rows, complete: Array) -> Any:
    """The first group's scatter, at least if it is ``complete``; and that group, with its sums."""
    group: Group = rows[0]

    def products(block: Block) -> tuple[Array, Array]:
        latent = latent_of(block)
        return cross_products(latent, block.weight), latent

    if can_keep_latent(group):
        zeros = jnp.zeros((group.blocks.y.shape[1],) * 2, group.blocks.y.dtype)
        scatter, group = total_keeping_latent(products, group, zeros)
        return scatter, group._replace(scatter=scatter)
    needed = group if len(rows) == 1 else group._replace(used=jnp.where(complete, group.used, 0))
    scatter = total(lambda block: products(block)[0], (needed,))
    return scatter, group._replace(scatter=scatter if len(rows) == 1 else None)


def _concentrated(
    model: Model, setting: Setting, point: Point, rows: Rows, count: Scalar, share: Array
) -> tuple[Point, Rows]:
    """Replace Ω by its maximiser given the rest. The rows come back with what this pass found.

    That is the mean cross-product S of the latent rows, with a prior's imagined ones. The penalty
    shrinks S along the slant by the ratio r that solves q(1 + γ)r² + (1 − q)r = 1, with
    q = rate·slantᵀ·S·slant and γ = 2·share·weight/n. At a maximum Ω adds nothing to the gradient,
    so it is held constant. If some rows have holes, Ω has no closed form, and stays free.
    """
    member = point.member(0)
    complete = jnp.equal(sum(each.used for each in rows[1:]), 0)
    fixed, values = lax.stop_gradient((member, point.values))

    def latent_of(block: Block) -> Array:
        y = to_base(setting.parts, values, block.y, block.design)[0]
        return latent_cells(model.form, fixed, y)[0]

    scatter, group = _with_scatter(latent_of, rows, complete)
    if setting.prior is not None:
        scatter += setting.prior.rows * prior.imagined_scatter(setting.prior, fixed.slant)
        count += setting.prior.rows
    slant, scatter = fixed.slant, scatter / count
    pull = jnp.sum(scatter * slant[None], axis=1)
    q = _RATE * jnp.sum(slant * pull)
    gamma = share * model.slant_weight * (2 * _WEIGHT / count)
    # (1 − r)/q, in the form that neither cancels nor divides by q.
    shrink = 2 * gamma / (1 + q + 2 * q * gamma + jnp.sqrt(jnp.square(1 + q) + 4 * q * gamma))
    factor = cholesky(scatter - _RATE * shrink * jnp.outer(pull, pull))
    factor = jnp.where(complete, factor, member.factor) if len(rows) > 1 else factor
    return alone(member._replace(factor=factor), point.values), (group, *rows[1:])


def _can_concentrate(model: Model, rows: Rows, point: Point) -> bool:
    """Whether Ω may have its closed form, which needs a single law and complete rows."""
    others_may_be_empty = all(g.used is not None and g.blocks.censoring is None for g in rows[1:])
    is_usual = not (model.natural or point.is_mixture)
    has_complete = rows[0].blocks.unknown is None
    return model.form.concentrates and is_usual and has_complete and others_may_be_empty


def with_free_scatter(model: Model, rows: Rows, point: Point) -> Model:
    """On the host: the model whose objective has Ω among its coordinates, on these rows."""
    if _can_concentrate(model, rows, point) and not any(group.used for group in rows[1:]):
        return model._replace(form=model.form._replace(concentrates=False))
    return model


def start_run(model: Model, rows: Rows, anchor: Point) -> Run:
    """Make a run that starts at ``anchor``."""
    size = coordinates.dimension(anchor, _can_concentrate(model, rows, anchor) and len(rows) == 1)
    xp, dtype = namespace(*anchor.members), anchor.members.loc.dtype
    unknown = xp.full((), xp.nan, dtype)
    flaw = xp.zeros((), xp.int32)
    gradient = xp.zeros_like(anchor.members.tail)
    kept = Kept(anchor, unknown, gradient, unknown, flaw if anchor.is_mixture else None)
    # A group that is there just in case belongs to a table too narrow for this to matter.
    is_dear = rows[-1].blocks.unknown is not None
    limit = optimizer.DEAR_DENSE_LIMIT if is_dear else optimizer.DENSE_LIMIT
    return optimizer.start_run(xp.zeros(size, dtype), kept, size <= limit)


def step_around(
    model: Model, setting: Setting, rows: Rows, count: Scalar, anchor: Point, share: Array
) -> Callable[[Run, Any], tuple[Run, Any]]:
    """Make the step of a run from ``anchor``, with this ``share`` of the penalty on the slant.

    Beside the run, the step takes and returns :func:`rows.room_for_latent`.
    """
    move = coordinates.chart(model, setting, anchor)

    def step(run: Run, room: Any) -> tuple[Run, Any]:
        def build(x: Coordinates, lift: Array) -> tuple[tuple[Prepared, Array], Any]:
            if setting.prior is not None:
                x = coordinates.stiffened(anchor, x, setting.prior.rows / count)
            point = move(x, lift)
            solved = (rows[0]._replace(room=room), *rows[1:])
            if _can_concentrate(model, rows, anchor):
                point, solved = _concentrated(model, setting, point, solved, count, share)
            return with_cost(model, setting, point, share, count), (point, solved)

        level = jnp.zeros_like(anchor.members.tail)
        (at, cost), pull, (point, solved) = jax.vjp(build, run.trial, level, has_aux=True)
        value, slope = loglik.with_gradient(model.form, setting.parts, at, solved)
        along_x, along_tail = pull((slope, -jnp.ones_like(cost)))
        # The slope along a component's log share is the weight of the rows that it holds.
        flaw = setting.guard and guard.flaw_of(
            setting.guard, at.terms.whitener, slope.log_shares, point.in_use
        )
        kept = Kept(point, value, -along_tail / count, slope.terms.edge.sum(), flaw)
        found = (cost - value) / count, -along_x / count, kept
        return optimizer.after_trial(run, *found), solved[0].room

    return step
