"""The function that a search minimises: (penalties − log-likelihood) / the number of rows.

A run is the optimiser's path from one ``Point`` of parameters, its anchor. :func:`start_run` and
:func:`step_around` join this objective to the optimiser.

A part is a fitted transformation of the data. After the parts, an SNTH row is loc + τ(z), where
τ(z) = z·exp(tail·z²/2) in each column, and the latent row z has the skew-normal density
2·φ(z; Ω)·Φ(slant·z). The skew-t has the same Ω and slant, and its one tail parameter is 1/df.

The slant's estimate can diverge. The distribution is then cut off at its truncation plane,
slant·z = 0, and the fit is a boundary estimate. A penalty on α*² = slantᵀ·Ω·slant prevents that.

For a single SNTH distribution on complete rows, Ω has a closed-form maximum given the other
parameters. It is then concentrated (profiled) out.

A point's ``members`` are its mixture components, and its ``values`` are the parts' parameters.
``Prepared`` is a point with each Ω's Cholesky factor inverted, to give its whitener. ``Rows`` is a
tuple of groups of blocks of data, with any complete rows first. A group's ``used`` is how many of
its blocks hold rows, or None for all. A ``Setting`` has the parts, the fixed values, any shrinkage
``prior``, and a mixture's ``guard``: its penalty against degenerate components. A ``Model`` has the
family's functions (its ``form``), and the multipliers of the slant's and the parts' penalties.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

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

# Azzalini and Arellano-Valle (2013): the slant penalty is _WEIGHT·log(1 + _RATE·α*²).
_WEIGHT = 0.875912613
_RATE = 0.8562498


class Kept(NamedTuple):
    """What a run remembers about the latest point that its line search accepted."""

    point: Point
    loglik: Scalar  # without penalties
    tail_gradient: Array  # the objective's one-sided derivatives in each component's tails
    # The log-likelihood's derivative for an outward shift of the truncation plane. A single row on
    # the wrong side of the plane makes it at least 0.8.
    pressure: Scalar
    flaw: Count | None  # a code of ``guard.Flaw``; None unless the model is a mixture


def penalty(strength: Array) -> Array:
    """Return the penalty that keeps a slant finite, at α*² = ``strength``."""
    return _WEIGHT * jnp.log1p(_RATE * strength)


def freedom_of_slant(strength: Array) -> Array:
    """Return how far the penalty has let go of the slant at α*² = ``strength``, from 0 to 1.

    It is 1 − penalty′(α*²)/penalty′(0): the share of its slope that the penalty has lost.
    """
    return _RATE * strength / (1 + _RATE * strength)


def member_costs(
    model: Model, setting: Setting, point: Point, prepared: Prepared, penalty_share: Array
) -> Array:
    """Return each component's penalty: a share of the slant penalty, plus any shrinkage prior's."""

    def component_cost(member: Member, whitener: Array) -> Scalar:
        is_penalized = penalty_share > 0
        slant_cost = penalty_share * model.slant_weight * penalty(member.strength)
        slant_cost = jnp.where(is_penalized, slant_cost, 0.0)
        if setting.prior is None:
            return slant_cost
        return slant_cost + prior.cost(setting.prior, member, whitener)

    return for_members(component_cost, point.members, prepared.terms.whitener)  # like vmap


def with_cost(
    model: Model, setting: Setting, point: Point, penalty_share: Array, count: Scalar
) -> tuple[Prepared, Scalar]:
    """Return the point prepared for the likelihood, and the sum of all its penalties.

    ``penalty_share`` multiplies the slant penalty, and ``count`` is the number of rows.
    """
    prepared = loglik.prepared(setting.parts, point)
    costs = member_costs(model, setting, point, prepared, penalty_share)
    if setting.guard is not None:
        # A component that is not in use only pads the mixture, and pays nothing.
        log_shares = jnp.where(point.in_use, point.log_shares, 0)
        costs += guard.cost(setting.guard, prepared.terms.whitener, log_shares, count)
        costs = jnp.where(point.in_use, costs, 0)
    part_costs = (part.penalty(point.values, model.part_weight, count) for part in setting.parts)
    return prepared, cast(Array, sum(part_costs, costs.sum()))


def _latent_scatter(
    latent_of: Callable[[Block], Array], rows: Rows, all_complete: Array
) -> tuple[Array, Group]:
    """Return Σ weight·z·zᵀ over the latent rows z of the first group, and that group updated.

    ``latent_of`` computes a block's latent values. The group keeps whatever the gradient's pass can
    reuse: this sum, and the latent values if they are few.

    Unless the table's rows are ``all_complete`` the sum is not needed, and may be left 0.
    """
    group: Group = rows[0]

    def scatter_and_latent(block: Block) -> tuple[Array, Array]:
        latent = latent_of(block)
        return cross_products(latent, block.weight), latent

    if can_keep_latent(group):
        column_count = group.blocks.y.shape[1]
        zeros = jnp.zeros((column_count, column_count), group.blocks.y.dtype)
        scatter, group = total_keeping_latent(scatter_and_latent, group, zeros)
        return scatter, group._replace(scatter=scatter)

    is_only_group = len(rows) == 1
    needed = group
    if not is_only_group:
        # With no blocks in use, the sum is skipped at run time.
        needed = group._replace(used=jnp.where(all_complete, cast(Array, group.used), 0))
    scatter = total(lambda block: scatter_and_latent(block)[0], (needed,))
    return scatter, group._replace(scatter=scatter if is_only_group else None)


def _concentrated(
    model: Model, setting: Setting, point: Point, rows: Rows, count: Scalar, penalty_share: Array
) -> tuple[Point, Rows]:
    """Return the point with Ω at its maximum given the rest, and the rows with this pass's sums.

    Let S be the mean cross-product of the n latent rows, with a prior's pseudo-observations among
    them, and let a be the slant. Up to a factor n/2, the terms of the objective that hold Ω are

        log|Ω| + tr(Ω⁻¹S) + γ·log(1 + _RATE·aᵀΩa),

    with γ = 2·penalty_share·model.slant_weight·_WEIGHT/n. Their derivative vanishes at

        Ω = S − _RATE·(1 − r)/q·(Sa)(Sa)ᵀ,

    where q = _RATE·aᵀSa, and r = aᵀΩa/aᵀSa is the positive root of q(1 + γ)r² + (1 − q)r = 1.
    Without the slant penalty r is 1, and Ω is S.

    At a maximum Ω adds nothing to the gradient (the envelope theorem), so it is held constant. If
    some rows have missing values, Ω has no closed form, and stays free.
    """
    member = point.member(0)
    incomplete_blocks = sum(cast(Array, group.used) for group in rows[1:])
    all_complete = jnp.equal(incomplete_blocks, 0)
    constant_member, constant_values = lax.stop_gradient((member, point.values))

    def latent_of(block: Block) -> Array:
        y, _ = to_base(setting.parts, constant_values, block.y, block.design)  # applies the parts
        return latent_cells(model.form, constant_member, y)[0]

    scatter, first_group = _latent_scatter(latent_of, rows, all_complete)
    slant = constant_member.slant
    if setting.prior is not None:
        # The prior adds ``rows`` pseudo-observations, with this mean cross-product.
        scatter += setting.prior.rows * prior.imagined_scatter(setting.prior, slant)
        count += setting.prior.rows
    scatter = scatter / count

    scatter_slant = jnp.sum(scatter * slant[None], axis=1)
    q = _RATE * jnp.sum(slant * scatter_slant)
    gamma = penalty_share * model.slant_weight * (2 * _WEIGHT / count)
    # (1 − r)/q, in the form that neither cancels nor divides by q.
    shrink = 2 * gamma / (1 + q + 2 * q * gamma + jnp.sqrt(jnp.square(1 + q) + 4 * q * gamma))
    factor = cholesky(scatter - _RATE * shrink * jnp.outer(scatter_slant, scatter_slant))
    if len(rows) > 1:
        factor = jnp.where(all_complete, factor, member.factor)
    best_point = alone(member._replace(factor=factor), point.values)  # a point of one component
    return best_point, (first_group, *rows[1:])


def _can_concentrate(model: Model, rows: Rows, point: Point) -> bool:
    """Whether Ω may have its closed form, which needs a single distribution and complete rows.

    This is decided from shapes alone. A group for rows with missing values does not rule it out if
    that group may turn out to be empty at run time.
    """
    others_may_be_empty = all(
        group.used is not None and group.blocks.censoring is None for group in rows[1:]
    )
    # A ``natural`` model moves SNTH's own parameters in place of Ω, in order to fix some of them.
    is_usual = not (model.natural or point.is_mixture)
    has_complete = rows[0].blocks.unknown is None
    return model.form.concentrates and is_usual and has_complete and others_may_be_empty


def with_free_scatter(model: Model, rows: Rows, point: Point) -> Model:
    """Return a model whose objective on these rows does not concentrate Ω out.

    It is the same model if that holds already. The rows must be concrete, not traced.
    """
    if _can_concentrate(model, rows, point) and not any(group.used for group in rows[1:]):
        return model._replace(form=model.form._replace(concentrates=False))
    return model


def start_run(model: Model, rows: Rows, anchor: Point) -> Run:
    """Return a run of the optimiser that starts at ``anchor`` and has evaluated nothing yet."""
    is_concentrated = _can_concentrate(model, rows, anchor) and len(rows) == 1
    size = coordinates.dimension(anchor, is_concentrated)
    xp = namespace(*anchor.members)
    dtype = anchor.members.loc.dtype
    not_evaluated = xp.full((), xp.nan, dtype)
    no_flaw = xp.zeros((), xp.int32)
    kept = Kept(
        point=anchor,
        loglik=not_evaluated,
        tail_gradient=xp.zeros_like(anchor.members.tail),
        pressure=not_evaluated,
        flaw=no_flaw if anchor.is_mixture else None,
    )
    # BFGS keeps a whole inverse Hessian up to a limit on the number of coordinates. The limit is
    # higher if missing or censored values make an evaluation costly. A group for such rows may be
    # empty, but only in a table with too few columns to reach either limit.
    is_costly = rows[-1].blocks.unknown is not None
    dense_limit = optimizer.COSTLY_DENSE_LIMIT if is_costly else optimizer.DENSE_LIMIT
    return optimizer.start_run(xp.zeros(size, dtype), kept, size <= dense_limit)


def step_around(
    model: Model, setting: Setting, rows: Rows, count: Scalar, anchor: Point, penalty_share: Array
) -> Callable[[Run, Array | None], tuple[Run, Array | None]]:
    """Return the function that advances a run from ``anchor`` by one evaluation of the objective.

    ``count`` is the number of rows, and ``penalty_share`` multiplies the slant penalty. Beside the
    run, the function takes and returns a reusable buffer for latent values, or None.
    """
    # ``move(x, lift)`` is the point at the optimiser's coordinates x, in which each tail is
    # unit·(root² + lift), for a unit that the family sets. At a tail's bound of 0, the gradient in
    # the root vanishes. The lift is always 0, but the gradient in it is the one-sided derivative.
    move = coordinates.chart(model, setting, anchor)

    def step(run: Run, buffer: Array | None) -> tuple[Run, Array | None]:
        def prepare(
            x: Coordinates, lift: Array
        ) -> tuple[tuple[Prepared, Array], tuple[Point, Rows]]:
            if setting.prior is not None:  # shorter steps in Ω offset the prior's curvature
                x = coordinates.stiffened(anchor, x, setting.prior.rows / count)
            point = move(x, lift)
            rows_with_sums = (rows[0]._replace(room=buffer), *rows[1:])
            if _can_concentrate(model, rows, anchor):
                point, rows_with_sums = _concentrated(
                    model, setting, point, rows_with_sums, count, penalty_share
                )
            return with_cost(model, setting, point, penalty_share, count), (point, rows_with_sums)

        # The chain rule takes two steps, so that the data are differentiated block by block.
        no_lift = jnp.zeros_like(anchor.members.tail)
        (prepared, cost), prepare_vjp, (point, rows_with_sums) = jax.vjp(
            prepare, run.trial, no_lift, has_aux=True
        )
        log_likelihood, score = loglik.with_gradient(
            model.form, setting.parts, prepared, rows_with_sums
        )
        # These are the gradients of log-likelihood − cost, so the cost's cotangent is −1.
        x_score, tail_score = prepare_vjp((score, -jnp.ones_like(cost)))

        flaw = None
        if setting.guard is not None:
            # The derivative in a component's log proportion is the weight of its rows.
            counts = score.log_shares
            flaw = guard.flaw_of(setting.guard, prepared.terms.whitener, counts, point.in_use)
        # ``terms.edge`` is a shift of the truncation plane by 0, so its gradient is the pressure.
        kept = Kept(point, log_likelihood, -tail_score / count, score.terms.edge.sum(), flaw)
        value = (cost - log_likelihood) / count
        gradient = -x_score / count
        # The line search accepts or rejects the trial point, and chooses the next one.
        return optimizer.after_trial(run, value, gradient, kept), rows_with_sums[0].room

    return step
