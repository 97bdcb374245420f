"""What a search has found so far, and which runs that makes pointless.

A value is minus the mean log-likelihood, so lower is better; times n, it is in log-likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.estimation import endings
from snth_jax.estimation.forms import Point, Points
from snth_jax.estimation.optimizer import Run, select
from snth_jax.estimation.runs import Kept, Options
from snth_jax.estimation.status import Ending
from snth_jax.special.arrays import namespace
from snth_jax.special.shapes import Count, Flag, PerStart, Scalar

_LEADING_SLACK, _TRAILING_SLACK = 0.01, 300.0  # tolerances: only the best run needs all its digits
_ROUGH_SLACK = 100.0  # it leaves about 1e-4 of log-likelihood for each parameter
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


def nothing_yet(run: Run, points: Points) -> Findings:
    """The findings before the first run has ended."""
    xp = namespace(points.loc)
    zero = xp.zeros((), xp.int32)
    values = xp.full(len(points.loc), xp.inf, points.loc.dtype)
    return Findings(
        run.kept, run.value, xp.int32(Ending.NON_FINITE), points, values, zero, run.kept.point
    )


def _is_near(found: Findings, point: Point) -> Array:
    """Which starts ended with about this point's slant."""
    apart = ((found.reached.slant - point.slant[None])[:, :, None] * point.factor[None]).sum(axis=1)
    return (apart * apart).sum(axis=1) < _SAME_SLANT * (_STRENGTH_FLOOR + point.strength)


def _is_known(found: Findings, run: Run, count: Scalar) -> Flag:
    behind = (run.value - found.values) * count
    return jnp.any(_is_near(found, run.kept.point) & (behind > _NOT_ABOVE) & (behind < _JUST_BELOW))


def _mostly_collapses(collapses: Count, start: Count | int) -> Flag:
    return (collapses >= _LEAST_COLLAPSES) & (2 * collapses > start)


def judge(
    found: Findings, run: Run, anchor: Point, exploring: Flag, count: Scalar, options: Options
) -> Count:
    """The run's ending. While starts are explored, one that can no longer matter is cut short."""
    point, deficit = run.kept.point, run.value - found.value
    trailing = exploring & (run.value > found.value)
    gentle = point.strength >= _GENTLE_STRENGTH
    leading = jnp.where(options.rough & ~gentle, _ROUGH_SLACK, _LEADING_SLACK)
    slack = jnp.where(trailing, jnp.where(gentle, 1.0, _TRAILING_SLACK), leading).astype(
        count.dtype
    )
    ending = endings.ending_of(run, count, options, slack)
    running = ending == Ending.RUNNING

    hopeless = trailing & running & (point.strength > jnp.square(count))
    hopeless &= jnp.square(deficit) * point.strength > _EDGE_GAIN**2
    ending = jnp.where(hopeless, int(Ending.BOUNDARY), ending)

    misplaced = (jnp.minimum(anchor.strength, point.strength) > _EDGE_STRENGTH) & ~hopeless
    misplaced &= running & (run.steps > 2 * len(point.loc) + 2)
    misplaced &= deficit > _MISFIT_PER_ROW + _MISFIT / count
    misplaced &= found.best.point.strength < _EDGE_STRENGTH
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


def merged(before: Findings, lanes: list[Findings], end: int, count: Scalar) -> Findings:
    """On the host: what lanes have found that went on from ``before``, up to start ``end``."""
    found = min(lanes, key=lambda lane: (lane.value, lane.status == Ending.NON_FINITE))
    collapses = before.collapses + sum(lane.collapses - before.collapses for lane in lanes)
    found = jax.tree.map(np.array, found._replace(collapses=collapses))
    for lane in lanes:
        for start in np.flatnonzero(np.isfinite(lane.values) & np.isinf(found.values)):
            point, value = jax.tree.map(lambda a, k=start: a[k], lane.reached), lane.values[start]
            level = np.abs(value - found.values) * count < _JUST_BELOW
            if not np.any(_is_near(found, point) & level):
                found.values[start] = value
                for field, own in zip(*map(jax.tree.leaves, (found.reached, point)), strict=True):
                    field[start] = own
    if _mostly_collapses(collapses, end - 1):
        worst = max(lanes, key=lambda lane: lane.collapses - before.collapses)
        status, value = np.int32(Ending.COLLAPSED), np.full_like(found.value, -np.inf)
        return found._replace(
            best=found.best._replace(point=worst.collapsed), value=value, status=status
        )
    return found
