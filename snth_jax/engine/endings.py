"""When a run has ended, and why.

Gradients are those of the mean log-likelihood in whitened coordinates, and their thresholds are
multiples of :func:`tolerance`. α* is the length of the whitened slant, and n the number of rows.
"""

import jax.numpy as jnp

from snth_jax.engine.guard import Guard
from snth_jax.engine.objective import Kept
from snth_jax.engine.optimizer import Run
from snth_jax.engine.points import Point, for_members
from snth_jax.engine.settings import Held, Options
from snth_jax.engine.status import Ending, Penalty
from snth_jax.kernels.forms import Form
from snth_jax.special.arrays import namespace
from snth_jax.special.linalg import row_norms
from snth_jax.special.shapes import Count, Flag, Scalar

_RESOLUTION = 1e-4  # in standard errors; it leaves about 1e-8 of log-likelihood to gain
_ROUNDING_ULPS = 1000  # what summing and whitening add to a gradient's rounding error
_COLLAPSED_SCALE = 1e-6  # of the column's robust spread: no measurement is that fine

# Along very stiff directions, rounding keeps the gradient up although nothing is left to gain.
# Such a run ends by its predicted gain, in squared tolerances, if its gradient is not wild.
_NO_GAIN, _STIFF_GRADIENT = 1e-4, 1e3
_STALLED_GAIN, _STALLED_GRADIENT = 1e2, 1e4  # wider, once the line search has failed too

# About n/α* rows lie within the law's edge. Far below one, none holds the slant back, and the
# log-likelihood is within about 3n/α* of its supremum.
_LARGEST_SLANT = 1e6  # Ψ̄ is then singular to 1e-12
_RUNAWAY_SLANT = 1000  # times n: within 0.003 of the supremum, so the run need not go on
_RESTING_SLANT = 10  # times n: a run that rests here has a tenth of a row to hold it
STUCK_SLANT = 100  # or n, if larger: a run that gives up beyond it was climbing an edge
# One row behind the edge presses on it with at least 0.8.
_SLACK_PRESSURE = 0.05  # at rest with less, every row is inside, and a steeper edge is better
_NO_PRESSURE, _FLAT_GRADIENT = 1e-5, 100  # the same, before the run has quite come to rest

REVIEW_STEPS = 40  # by then a mixture has found its groups, so a flaw in them is no passing one

_SMALL_TAIL = 100  # tolerances: below, a tail's squared coordinate no longer shows its slope
_LIFT_RATE, _LEAST_LIFT, _MOST_LIFT = 0.1, 200, 0.01  # a cautious step that clears _SMALL_TAIL


def tolerance(count: Scalar) -> Scalar:
    """The largest gradient that counts as 0, where the floating type resolves that much."""
    xp = namespace(count)
    return xp.maximum(_RESOLUTION / xp.sqrt(count), _ROUNDING_ULPS * xp.finfo(count.dtype).eps)


def first_that_holds(*cases: tuple[Flag, Ending]) -> Count:
    """The ending of the first case that holds, or else ``RUNNING``."""
    code = jnp.full((), int(Ending.RUNNING), jnp.int32)
    for condition, ending in reversed(cases):
        code = jnp.where(condition, int(ending), code)
    return code


def _is_stationary(run: Run, limit: Scalar, slack: Scalar) -> Flag:
    """Whether a run's gradient is below ``slack`` × ``limit``, or nothing is left to gain."""
    scaled = run._replace(gradient=run.gradient / limit, direction=run.direction / limit)
    steepest, gain = abs(scaled.gradient).max(), scaled.predicted_gain
    exhausted = (gain < _NO_GAIN) & (steepest < _STIFF_GRADIENT)
    exhausted |= run.stalled & (gain < _STALLED_GAIN) & (steepest < _STALLED_GRADIENT)
    return (steepest < slack) | exhausted


def _is_at_edge(
    kept: Kept, count: Scalar, options: Options, stopped: Flag, resting: Flag, flat: Flag
) -> Flag:
    """Whether the slant is on its way to infinity."""
    slant, held = jnp.sqrt(kept.point.edge_strength), options.setting.held
    largest = min(_LARGEST_SLANT, float(jnp.finfo(count.dtype).eps) ** -0.5)
    # Where no penalised fit follows, the supremum is the result, so the run goes all the way.
    enough = jnp.minimum(_RUNAWAY_SLANT * count, largest)
    steep = slant > jnp.where(options.penalty == Penalty.NEVER, largest, enough)
    steep |= resting & (slant > jnp.minimum(_RESTING_SLANT * count, largest / _RESTING_SLANT))
    steep |= stopped & (slant > jnp.maximum(count, STUCK_SLANT))
    free = jnp.isnan(held.skew).all() & jnp.isnan(held.scale).all()
    free &= jnp.isnan(held.correlation).all()
    unopposed = resting & (kept.pressure < _SLACK_PRESSURE)
    unopposed |= flat & (kept.pressure < _NO_PRESSURE)
    return steep | (free & unopposed)


def ending_of(run: Run, count: Scalar, options: Options, slack: Scalar) -> Count:
    """The run's :class:`Ending`, if it aims at a gradient of ``slack`` tolerances."""
    limit = tolerance(count)
    steepest = jnp.max(jnp.abs(run.gradient / limit))
    stopped = run.stalled | (run.steps >= options.max_steps)
    stationary = _is_stationary(run, limit, slack) | (stopped & (steepest < 1))
    resting = stopped | stationary
    flat = steepest < _FLAT_GRADIENT
    return first_that_holds(
        (run.steps == 0, Ending.RUNNING),
        (~jnp.isfinite(run.value), Ending.NON_FINITE),
        (jnp.min(row_norms(run.kept.point.members.factor)) < _COLLAPSED_SCALE, Ending.COLLAPSED),
        (_is_at_edge(run.kept, count, options, stopped, resting, flat), Ending.BOUNDARY),
        (stationary, Ending.CONVERGED),
        (stopped, Ending.MAX_STEPS),
    )


def reviewed(
    run: Run, ending: Count, mark: Scalar, guard: Guard, count: Scalar
) -> tuple[Count, Scalar]:
    """End a guarded run that has collapsed, or is idle since its value was ``mark``.

    That is looked at only every so many steps. Also returns the mark for the next review.
    """
    due = (run.steps % REVIEW_STEPS == 0) & (ending == Ending.RUNNING)
    found = first_that_holds(
        (jnp.asarray(run.kept.flaw, bool), Ending.COLLAPSED),
        ((mark - run.value) * count < guard.idle_gain, Ending.CONVERGED),
    )
    return jnp.where(due, found, ending), jnp.where(due, run.value, mark)


def settle_tails(form: Form, kept: Kept, held: Held, count: Scalar) -> tuple[Point, Flag]:
    """Put on its bound each tail that presses against it, and lift each that should leave it.

    A squared coordinate only approaches 0, and is stationary there whatever the likelihood
    does, so the one-sided derivative decides. Also returns whether nothing had to change.
    """
    members, gradient = kept.point.members, kept.tail_gradient
    tail = members.tail
    unit = for_members(form.tail_unit, members.factor)
    limit = tolerance(count)
    small = jnp.isnan(held.tail)[None] & (tail < _SMALL_TAIL * limit * unit)
    pressing = small & (gradient > 0) & (tail > 0) & (tail < gradient * unit)
    leaving = small & (gradient < -_SMALL_TAIL * limit)
    lifted = tail + unit * jnp.clip(-_LIFT_RATE * gradient, _LEAST_LIFT * limit, _MOST_LIFT)
    members = members._replace(tail=jnp.where(pressing, 0.0, jnp.where(leaving, lifted, tail)))
    return kept.point._replace(members=members), ~jnp.any(pressing | leaving)
