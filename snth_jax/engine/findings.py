"""What a search has found so far, and which runs that makes pointless.

A value is minus the mean log-likelihood, so lower is better; times n, it is in log-likelihood.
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

_LEADING_SLACK, _TRAILING_SLACK = 0.01, 300.0  # tolerances: only the best run needs all its digits
_GENTLE_STRENGTH = 200  # α*²: the slope up to an edge is gentle, and must not pass for an optimum
_SIGNIFICANT = 1.92  # in log-likelihood: half the 95% point of χ²₁
_LEAST_COLLAPSES = 2  # the likelihood is always unbounded somewhere, so one proves nothing

# A run is entering a known optimum if its slant is within a tenth of that one's, and its
# log-likelihood just below. The floor gives a slant near 0 a neighbourhood too.
_SAME_SLANT, _STRENGTH_FLOOR = 0.1**2, 0.25
_JUST_BELOW, _NOT_ABOVE = 0.2, -1e-3
_EDGE_GAIN = 20  # times n/α*: a generous bound on the 3n/α* that a run up an edge has left to gain
# A start on an edge that trails by this much after its first steps would only crawl back inside.
# But where a sharp edge leads already, the rows do have one, and a slow start may find a better.
_EDGE_STRENGTH, _MISFIT_PER_ROW, _MISFIT = 400, 0.15, 10


class Findings(NamedTuple):
    """The best point so far, and where each start led."""

    best: Kept
    value: Scalar  # with the handicap of an edge; −inf once the fit has collapsed
    status: Count  # how the best run ended
    reached: Points  # along a leading axis, by start
    values: PerStart  # inf unless that start found a new optimum
    collapses: Count
    collapsed: Point  # where the latest of those ended

    @property
    def optima(self) -> Count:
        """How many distinct optima were found."""
        return (self.values < jnp.inf).sum(dtype=jnp.int32)


OfLanes = Annotated[Findings, "along a leading axis"]


def nothing_yet(run: Run, points: Points) -> Findings:
    """The findings before the first run has ended."""
    xp = namespace(points.log_shares)
    zero = xp.zeros((), xp.int32)
    values = xp.full(len(points.log_shares), xp.inf, run.value.dtype)
    return Findings(
        run.kept, run.value, xp.int32(Ending.NON_FINITE), points, values, zero, run.kept.point
    )


def _is_same_slant(apart: Array, strength: Array) -> Array:
    """Whether whitened differences from a slant whose α*² is ``strength`` are small."""
    return (apart * apart).sum(axis=-1) < _SAME_SLANT * (_STRENGTH_FLOOR + strength)


def _first_members(points: Points) -> Members:
    """Optima are told apart by the slant of their first member."""
    return taken(points.members, np.s_[:, 0])


def _is_known(found: Findings, run: Run, count: Scalar) -> Flag:
    member = run.kept.point.member(0)
    behind = (run.value - found.values) * count
    gaps = _first_members(found.reached).slant - member.slant[None]
    near = _is_same_slant((gaps[:, :, None] * member.factor[None]).sum(axis=1), member.strength)
    return jnp.any(near & (behind > _NOT_ABOVE) & (behind < _JUST_BELOW))


def _mostly_collapses(collapses: Count, start: Count | int) -> Flag:
    return (collapses >= _LEAST_COLLAPSES) & (2 * collapses > start)


def judge(
    found: Findings, run: Run, anchor: Point, exploring: Flag, count: Scalar, options: Options
) -> Count:
    """The run's ending. While starts are explored, one that can no longer matter is cut short."""
    strength, deficit = run.kept.point.edge_strength, run.value - found.value
    trailing = exploring & (run.value > found.value)
    gentle = strength >= _GENTLE_STRENGTH
    may_climb = gentle & (options.penalty != Penalty.ALWAYS)  # the penalty ends every slope
    leading = jnp.where(may_climb, 0, options.slack).astype(count.dtype).clip(_LEADING_SLACK)
    slack = jnp.where(
        trailing, jnp.maximum(leading, jnp.where(gentle, 1, _TRAILING_SLACK)), leading
    )
    ending = endings.ending_of(run, count, options, slack)
    running = ending == Ending.RUNNING

    hopeless = trailing & running & (strength > jnp.square(count))
    hopeless &= jnp.square(deficit) * strength > _EDGE_GAIN**2
    ending = jnp.where(hopeless, int(Ending.BOUNDARY), ending)

    misplaced = (jnp.minimum(anchor.edge_strength, strength) > _EDGE_STRENGTH) & ~hopeless
    misplaced &= running & (run.steps > 2 * anchor.members.loc.shape[1] + 2)
    misplaced &= deficit > _MISFIT_PER_ROW + _MISFIT / count
    misplaced &= found.best.point.edge_strength < _EDGE_STRENGTH
    dropped = exploring & (misplaced | _is_known(found, run, count))
    return jnp.where(dropped, int(Ending.DROPPED), ending)


def record(
    found: Findings,
    run: Run,
    ending: Count,
    start: Count,
    exploring: Flag,
    braked: Flag,
    count: Scalar,
) -> Findings:
    """Take note of a run that has ended. A ``braked`` one is judged without its penalty."""
    collapsed = ending == Ending.COLLAPSED
    collapses = found.collapses + (collapsed & exploring).astype(jnp.int32)
    usable = (ending != Ending.DROPPED) & (ending != Ending.NON_FINITE) & ~collapsed
    value = jnp.where(braked, -run.kept.loglik / count, run.value)
    # In a small sample, an edge pinned on a few extreme rows often gains a little by chance. So
    # it displaces a finite maximum only if it is significantly higher.
    value += jnp.where(ending == Ending.BOUNDARY, _SIGNIFICANT / count, 0.0)
    confirms = ~exploring & (found.status != Ending.BOUNDARY)
    better = usable & ((value < found.value) | confirms)
    failed = collapsed & (~exploring | _mostly_collapses(collapses, start))
    take = better | failed | (collapsed & jnp.isinf(found.value))
    here = (jnp.arange(len(found.values)) == start) & usable & exploring
    return Findings(
        best=select(take, run.kept, found.best),
        value=jnp.where(better, value, jnp.where(failed, -jnp.inf, found.value)),
        status=jnp.where(take, ending, found.status),
        reached=jax.vmap(select, (0, None, 0))(here, run.kept.point, found.reached),
        values=jnp.where(here, run.value, found.values),
        collapses=collapses,
        collapsed=select(collapsed, run.kept.point, found.collapsed),
    )


def _repeats(reached: Members, values: PerStart, rank: Array, count: Scalar) -> Array:
    """Which starts ended where one of a lower ``rank`` did."""
    white = apply(reached.slant[None], reached.factor)  # (whose Ω, whose slant, p)
    own = white[np.arange(len(values)), np.arange(len(values))][:, None]
    near = _is_same_slant(white - own, (own * own).sum(axis=-1))
    level = abs(values[:, None] - values[None]) * count < _JUST_BELOW
    return (near & level & (rank[None] < rank[:, None])).any(axis=1)


def merged(before: Findings, lanes: OfLanes, end: Count, count: Scalar) -> Findings:
    """What lanes have found since ``before``, up to start ``end``."""
    xp = namespace(lanes.value)
    starts = np.arange(len(before.values))
    leader = xp.lexsort((lanes.status == Ending.NON_FINITE, lanes.value))[0]
    found = taken(lanes, leader)
    owner = xp.argmin(lanes.values, axis=0)
    reached, values = taken((lanes.reached, lanes.values), (owner, starts))
    rank = xp.where(xp.isfinite(found.values), -1, starts)  # the leader's optima all stay
    values = xp.where(_repeats(_first_members(reached), values, rank, count), xp.inf, values)
    fresh = lanes.collapses - before.collapses
    collapses = before.collapses + fresh.sum(dtype=np.int32)
    found = found._replace(reached=reached, values=values, collapses=collapses)
    ruin = taken(lanes.collapsed, xp.argmax(fresh))
    failed = found._replace(
        best=found.best._replace(point=ruin),
        value=xp.full_like(found.value, -np.inf),
        status=xp.full_like(found.status, int(Ending.COLLAPSED)),
    )
    index = _mostly_collapses(collapses, end - 1).astype(np.int32)
    return switch(index, [lambda: found, lambda: failed])
