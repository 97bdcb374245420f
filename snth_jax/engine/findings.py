"""What a multi-start search has found so far, and which runs of the optimiser that makes pointless.

``search.py`` calls :func:`judge` after every step of a run, and :func:`record` at its end. A search
first explores its starts, and then checks its best point by running again from there.

A value is minus the mean penalised log-likelihood, so lower is better. Times ``count``, the number
of rows n, it is in units of log-likelihood. The slant is Azzalini's skewness vector. For the
scale matrix Ω = L·Lᵀ, the whitened slant is Lᵀ·slant, α* is its length, and the strength is α*². At
a boundary estimate the slant diverges, unless a penalty on it keeps it finite. A run collapses if a
scale shrinks to 0, or if a mixture's component degenerates.

A ``Run`` is the optimiser's state, and its ``kept`` is its last accepted point with the
log-likelihood there. A point's ``members`` are its components, each with its L as ``factor``. Its
``edge_strength`` is α*², or 0 for a mixture. ``select`` is ``jnp.where`` for pytrees, and ``apply``
is a matrix product. ``taken(tree, index)`` indexes every array of a pytree. ``namespace`` returns
NumPy for NumPy arrays, and ``jax.numpy`` otherwise.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.engine import endings
from snth_jax.engine.objective import Kept
from snth_jax.engine.optimizer import Run, select
from snth_jax.engine.points import Point, Points, taken
from snth_jax.engine.settings import Options
from snth_jax.engine.status import Ending, Penalty
from snth_jax.kernels.members import Members
from snth_jax.special.arrays import namespace, switch
from snth_jax.special.linalg import apply
from snth_jax.special.shapes import Count, Flag, PerStart, Scalar

# The slack is the gradient at which a run has converged, as a multiple of ``endings.tolerance``.
# Only the leading run needs all its digits; one that trails the best so far does not.
_LEADING_SLACK = 0.01
_TRAILING_SLACK = 300.0
# Beyond this α*², the slope towards the boundary is gentle, and must not pass for an optimum.
_GENTLE_STRENGTH = 200

_SIGNIFICANT = 1.92  # in log-likelihood: half the 95% point of χ²₁
_LEAST_COLLAPSES = 2  # the likelihood is always unbounded somewhere, so one proves nothing

# A run is entering a known optimum if its slant is within a tenth of that one's, and its
# log-likelihood is just below. The floor gives a slant near 0 a neighbourhood too.
_SAME_SLANT = 0.1**2
_STRENGTH_FLOOR = 0.25
_JUST_BELOW = 0.2  # the largest such deficit in log-likelihood
_NOT_ABOVE = -1e-3  # and the smallest

# Times n/α*: a generous bound on the 3n/α* that a run towards the boundary has left to gain.
_BOUNDARY_GAIN = 20

# A run from a start near the boundary that trails by this misfit after its first steps would only
# crawl back inside. But if the best point is near the boundary too, the data do have a sharp
# cut-off, and a slow start may find a better one.
_BOUNDARY_STRENGTH = 400  # the α*² from which a point is near the boundary
_MISFIT_PER_ROW = 0.15
_MISFIT = 10  # in log-likelihood, on top of that


class Findings(NamedTuple):
    """The best point so far, and where each start led."""

    best: Kept
    # The best run's value, plus _SIGNIFICANT/n if it is a boundary estimate. It is −inf once the
    # fit has failed by collapsing.
    value: Scalar
    status: Count  # how the best run ended, as a code of ``Ending``
    reached: Points  # where each start led, along a leading axis
    values: PerStart  # the value there; inf unless that start found a new optimum
    collapses: Count  # how many starts led to a collapse
    collapsed: Point  # where the latest collapsed run ended

    @property
    def optima(self) -> Count:
        """The number of distinct optima that were found."""
        return (self.values < jnp.inf).sum(dtype=jnp.int32)


# The findings of several copies of a search that ran in parallel.
OfLanes = Annotated[Findings, "along a leading axis"]


def nothing_yet(run: Run, points: Points) -> Findings:
    """Return the findings of a search from these starts, before its first ``run`` has begun."""
    xp = namespace(points.log_shares)
    no_collapses = xp.zeros((), xp.int32)
    values = xp.full(len(points.log_shares), xp.inf, run.value.dtype)
    return Findings(
        best=run.kept,
        value=run.value,
        status=xp.int32(Ending.NON_FINITE),
        reached=points,
        values=values,
        collapses=no_collapses,
        collapsed=run.kept.point,
    )


def _is_same_slant(differences: Array, strength: Array) -> Array:
    """Whether whitened differences from a slant whose α*² is ``strength`` are small."""
    squared_distance = (differences * differences).sum(axis=-1)
    return squared_distance < _SAME_SLANT * (_STRENGTH_FLOOR + strength)


def _first_components(points: Points) -> Members:
    """Return each point's first component, by whose slant optima are told apart."""
    return taken(points.members, np.s_[:, 0])


def _nears_known_optimum(so_far: Findings, run: Run, count: Scalar) -> Flag:
    """Whether a run is about to converge to an optimum that an earlier start has found."""
    member = run.kept.point.member(0)
    loglik_deficits = (run.value - so_far.values) * count
    differences = _first_components(so_far.reached).slant - member.slant[None]
    # Each row of `differences`, (starts, p), is multiplied by the L of this run.
    whitened = (differences[:, :, None] * member.factor[None]).sum(axis=1)
    is_near = _is_same_slant(whitened, member.strength)
    return jnp.any(is_near & (loglik_deficits > _NOT_ABOVE) & (loglik_deficits < _JUST_BELOW))


def _mostly_collapses(collapses: Count, start: Count | int) -> Flag:
    """Whether the fit fails, because at least half of the starts up to this index collapsed."""
    return (collapses >= _LEAST_COLLAPSES) & (2 * collapses > start)


def judge(
    so_far: Findings, run: Run, anchor: Point, is_exploring: Flag, count: Scalar, options: Options
) -> Count:
    """Return the code of the ``Ending`` of a run that began at ``anchor``.

    While the starts are being explored, a run that can no longer matter is cut short.
    """
    strength = run.kept.point.edge_strength
    deficit = run.value - so_far.value  # per row
    is_trailing = is_exploring & (run.value > so_far.value)
    is_gentle = strength >= _GENTLE_STRENGTH
    may_diverge = is_gentle & (options.penalty != Penalty.ALWAYS)  # a penalised slant stays finite

    # A positive `options.slack` asks for a rough fit, which is refused where the slant may diverge.
    requested_slack = jnp.where(may_diverge, 0, options.slack)
    leading_slack = requested_slack.astype(count.dtype).clip(_LEADING_SLACK)
    trailing_slack = jnp.maximum(leading_slack, jnp.where(is_gentle, 1, _TRAILING_SLACK))
    slack = jnp.where(is_trailing, trailing_slack, leading_slack)
    # The ordinary stopping rules come first. The rules below may override them.
    ending = endings.ending_of(run, count, options, slack)
    is_running = ending == Ending.RUNNING

    # A diverging run, with α* > n, that trails by more than it has left to gain. The second test is
    # the square of n·deficit > _BOUNDARY_GAIN·n/α*.
    is_hopeless = is_trailing & is_running & (strength > jnp.square(count))
    is_hopeless &= jnp.square(deficit) * strength > _BOUNDARY_GAIN**2
    ending = jnp.where(is_hopeless, int(Ending.BOUNDARY), ending)

    # A run that began near the boundary, is still there, and trails by far after its first steps.
    is_near_boundary = jnp.minimum(anchor.edge_strength, strength) > _BOUNDARY_STRENGTH
    first_steps = 2 * anchor.members.loc.shape[1] + 2  # 2p + 2, for p columns
    is_misplaced = is_near_boundary & ~is_hopeless
    is_misplaced &= is_running & (run.steps > first_steps)
    is_misplaced &= deficit > _MISFIT_PER_ROW + _MISFIT / count
    is_misplaced &= so_far.best.point.edge_strength < _BOUNDARY_STRENGTH

    is_dropped = is_exploring & (is_misplaced | _nears_known_optimum(so_far, run, count))
    return jnp.where(is_dropped, int(Ending.DROPPED), ending)


def record(
    so_far: Findings,
    run: Run,
    ending: Count,
    start: Count,
    is_exploring: Flag,
    is_braked: Flag,
    count: Scalar,
) -> Findings:
    """Return the findings with a run that has ended; ``start`` is the latest start's index.

    A run ``is_braked`` if it approached the boundary under a small share of the slant penalty. It
    is then judged without that penalty.
    """
    has_collapsed = ending == Ending.COLLAPSED
    collapses = so_far.collapses + (has_collapsed & is_exploring).astype(jnp.int32)
    is_usable = (ending != Ending.DROPPED) & (ending != Ending.NON_FINITE) & ~has_collapsed
    value = jnp.where(is_braked, -run.kept.loglik / count, run.value)
    # In a small sample, a boundary estimate that rests on a few extreme rows often gains a little
    # by chance. So it displaces a finite maximum only if it is significantly higher.
    value += jnp.where(ending == Ending.BOUNDARY, _SIGNIFICANT / count, 0.0)

    # A check (the rerun from the best point) replaces a finite maximum, even if it is no better.
    is_confirmation = ~is_exploring & (so_far.status != Ending.BOUNDARY)
    is_better = is_usable & ((value < so_far.value) | is_confirmation)
    has_failed = has_collapsed & (~is_exploring | _mostly_collapses(collapses, start))
    becomes_best = is_better | has_failed | (has_collapsed & jnp.isinf(so_far.value))
    # A mask over the starts, which is true at most for the latest one.
    is_new_optimum = (jnp.arange(len(so_far.values)) == start) & is_usable & is_exploring
    return Findings(
        best=select(becomes_best, run.kept, so_far.best),
        value=jnp.where(is_better, value, jnp.where(has_failed, -jnp.inf, so_far.value)),
        status=jnp.where(becomes_best, ending, so_far.status),
        reached=jax.vmap(select, (0, None, 0))(is_new_optimum, run.kept.point, so_far.reached),
        values=jnp.where(is_new_optimum, run.value, so_far.values),
        collapses=collapses,
        collapsed=select(has_collapsed, run.kept.point, so_far.collapsed),
    )


def _duplicates(reached: Members, values: PerStart, rank: Array, count: Scalar) -> Array:
    """Return a mask of the starts that ended at the same optimum as one of a lower ``rank``.

    ``reached``, ``values`` and ``rank`` have one entry for each start: the distribution at which it
    ended, the value there, and its precedence among equal optima.
    """
    # whitened[i, j] is the slant of start j, whitened by the Ω of start i.
    whitened = apply(reached.slant[None], reached.factor)
    indices = np.arange(len(values))
    reference = whitened[indices, indices][:, None]
    has_same_slant = _is_same_slant(whitened - reference, (reference * reference).sum(axis=-1))
    has_same_value = abs(values[:, None] - values[None]) * count < _JUST_BELOW
    return (has_same_slant & has_same_value & (rank[None] < rank[:, None])).any(axis=1)


def merged(before: Findings, lanes: OfLanes, end: Count, count: Scalar) -> Findings:
    """Merge the findings of lanes: copies of a search that ran different starts in parallel.

    All lanes began with the findings ``before``, and together they ran the starts up to the index
    ``end``, excluded. An optimum that several of them found is counted once.
    """
    xp = namespace(lanes.value)
    start_indices = np.arange(len(before.values))
    # The lowest value wins; in a tie, a lane without any finite run comes last.
    best_lane = xp.lexsort((lanes.status == Ending.NON_FINITE, lanes.value))[0]
    leader = taken(lanes, best_lane)

    lane_of_start = xp.argmin(lanes.values, axis=0)
    reached, values = taken((lanes.reached, lanes.values), (lane_of_start, start_indices))
    rank = xp.where(xp.isfinite(leader.values), -1, start_indices)  # the leader's optima all stay
    is_duplicate = _duplicates(_first_components(reached), values, rank, count)
    values = xp.where(is_duplicate, xp.inf, values)

    new_collapses = lanes.collapses - before.collapses
    collapses = before.collapses + new_collapses.sum(dtype=np.int32)
    combined = leader._replace(reached=reached, values=values, collapses=collapses)

    # If too many starts collapsed in all lanes together, the result is a collapsed point instead.
    collapsed_point = taken(lanes.collapsed, xp.argmax(new_collapses))
    failure = combined._replace(
        best=combined.best._replace(point=collapsed_point),
        value=xp.full_like(combined.value, -np.inf),
        status=xp.full_like(combined.status, int(Ending.COLLAPSED)),
    )
    has_failed = _mostly_collapses(collapses, end - 1)
    return switch(has_failed.astype(np.int32), [lambda: combined, lambda: failure])
