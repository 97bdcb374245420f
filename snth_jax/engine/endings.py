"""The stopping rules of one run of the optimiser: whether it has ended, and why.

Gradients are those of the mean log-likelihood in whitened coordinates, and their thresholds are
multiples of :func:`tolerance`. ``count``, or n, is the number of rows.

The slant is Azzalini's skewness vector, and α* its whitened length. As α* grows without limit, the
distribution is cut off at a plane, its truncation plane. A run that heads there ends as a boundary
estimate. The pressure is the log-likelihood's derivative for an outward shift of that plane.

A ``Run`` is the optimiser's state. Its ``value`` is minus the mean penalised log-likelihood, and it
has ``stalled`` if its line search finds no acceptable step. Its ``kept`` describes the last
accepted point: the parameters, the pressure, and the gradient in the tail parameters. That point's
``members`` are its mixture components. ``Held`` gives the value of each fixed parameter, and NaN
for a free one.

A *tail* is a parameter of tail weight that cannot be negative: Tukey's h, or the skew-t's 1/ν. A
``Form`` holds the functions in which those two families differ.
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
_COLLAPSED_SCALE = 1e-6  # relative to the column's robust scale: no measurement is that fine

# Along very stiff directions, rounding keeps the gradient up although nothing is left to gain.
# Such a run ends by its predicted gain, in squared tolerances, if its gradient is not wild.
_NO_GAIN = 1e-4
_STIFF_GRADIENT = 1e3
# Both limits are wider once the line search has failed too.
_STALLED_GAIN = 1e2
_STALLED_GRADIENT = 1e4

# The values of α* beyond which a run is a boundary estimate. About n/α* rows lie where the density
# falls off at the truncation plane. If that is far below one, no row holds the slant back, and the
# log-likelihood is within about 3n/α* of its supremum.
_LARGEST_SLANT = 1e6  # the correlation matrix of the normal noise is then singular to 1e-12
_RUNAWAY_SLANT = 1000  # times n: within 0.003 of the supremum, so the run need not go on
_RESTING_SLANT = 10  # times n: a run that rests here has a tenth of a row to hold it
STUCK_SLANT = 100  # or n, if larger: a run that gives up beyond it was heading for the boundary

# One row on the wrong side of the truncation plane gives a pressure of at least 0.8. If a run is at
# rest with much less, every row is on the right side, and a larger slant is better.
_LOW_PRESSURE = 0.05
# A still lower pressure shows that already when the gradient is merely small.
_NO_PRESSURE = 1e-5
_FLAT_GRADIENT = 100  # in tolerances: a smaller gradient counts as small

# A mixture's run is reviewed after every so many steps. By then it has found its groups, so a
# degenerate component is no passing state.
REVIEW_STEPS = 40

_SMALL_TAIL = 100  # tolerances: below, a tail's squared coordinate no longer shows its slope
# A tail that should leave 0 is raised by a cautious gradient step, which clears _SMALL_TAIL.
_LIFT_RATE = 0.1
_LEAST_LIFT = 200  # tolerances
_MOST_LIFT = 0.01  # in the family's tail unit


def tolerance(count: Scalar) -> Scalar:
    """Return the largest gradient that counts as 0 for so many rows.

    It is a small fraction of a standard error, unless the floating type cannot resolve that much.
    """
    xp = namespace(count)  # NumPy or jax.numpy
    statistical = _RESOLUTION / xp.sqrt(count)
    rounding = _ROUNDING_ULPS * xp.finfo(count.dtype).eps
    return xp.maximum(statistical, rounding)


def first_that_holds(*cases: tuple[Flag, Ending]) -> Count:
    """Return the ending of the first (condition, ending) pair that holds, or else ``RUNNING``."""
    code = jnp.full((), int(Ending.RUNNING), jnp.int32)
    for condition, ending in reversed(cases):
        code = jnp.where(condition, int(ending), code)
    return code


def _is_stationary(run: Run, limit: Scalar, slack: Scalar) -> Flag:
    """Whether a run's gradient is below ``slack`` × ``limit``, or nothing is left to gain."""
    in_tolerances = run._replace(gradient=run.gradient / limit, direction=run.direction / limit)
    steepest = abs(in_tolerances.gradient).max()
    gain = in_tolerances.predicted_gain  # the fall to the minimum of the quasi-Newton model
    is_exhausted = (gain < _NO_GAIN) & (steepest < _STIFF_GRADIENT)
    is_exhausted |= run.stalled & (gain < _STALLED_GAIN) & (steepest < _STALLED_GRADIENT)
    return (steepest < slack) | is_exhausted


def _is_diverging(
    kept: Kept, count: Scalar, options: Options, has_stopped: Flag, is_resting: Flag, is_flat: Flag
) -> Flag:
    """Whether the slant is on its way to infinity: it is huge already, or no row opposes it.

    A run ``has_stopped`` if it can take no more steps, ``is_resting`` if it has stopped or is
    stationary, and ``is_flat`` if its gradient is small.
    """
    slant = jnp.sqrt(kept.point.edge_strength)  # α*; it counts as 0 in a mixture
    largest = min(_LARGEST_SLANT, float(jnp.finfo(count.dtype).eps) ** -0.5)
    runaway_limit = jnp.minimum(_RUNAWAY_SLANT * count, largest)
    # Where no penalised fit follows, the supremum is the result, so the run goes all the way.
    is_huge = slant > jnp.where(options.penalty == Penalty.NEVER, largest, runaway_limit)
    resting_limit = jnp.minimum(_RESTING_SLANT * count, largest / _RESTING_SLANT)
    is_huge |= is_resting & (slant > resting_limit)
    is_huge |= has_stopped & (slant > jnp.maximum(count, STUCK_SLANT))

    # The pressure is heeded only if no skewness, scale or correlation is fixed.
    held = options.setting.held
    is_free = jnp.isnan(held.skew).all() & jnp.isnan(held.scale).all()
    is_free &= jnp.isnan(held.correlation).all()
    is_unopposed = is_resting & (kept.pressure < _LOW_PRESSURE)
    is_unopposed |= is_flat & (kept.pressure < _NO_PRESSURE)
    return is_huge | (is_free & is_unopposed)


def ending_of(run: Run, count: Scalar, options: Options, slack: Scalar) -> Count:
    """Return the code of the run's ``Ending``, if it aims at a gradient of ``slack`` tolerances."""
    limit = tolerance(count)
    steepest = jnp.max(jnp.abs(run.gradient / limit))
    has_stopped = run.stalled | (run.steps >= options.max_steps)
    is_stationary = _is_stationary(run, limit, slack) | (has_stopped & (steepest < 1))
    is_resting = has_stopped | is_stationary
    is_flat = steepest < _FLAT_GRADIENT
    # The row norms of a scale matrix's Cholesky factor are the columns' scales.
    smallest_scale = jnp.min(row_norms(run.kept.point.members.factor))
    is_diverging = _is_diverging(run.kept, count, options, has_stopped, is_resting, is_flat)
    return first_that_holds(
        (run.steps == 0, Ending.RUNNING),
        (~jnp.isfinite(run.value), Ending.NON_FINITE),
        (smallest_scale < _COLLAPSED_SCALE, Ending.COLLAPSED),
        (is_diverging, Ending.BOUNDARY),
        (is_stationary, Ending.CONVERGED),
        (has_stopped, Ending.MAX_STEPS),
    )


def reviewed(
    run: Run, ending: Count, mark: Scalar, guard: Guard, count: Scalar
) -> tuple[Count, Scalar]:
    """End a mixture's run if a component is degenerate, or if the run has stopped gaining.

    That is looked at only every ``REVIEW_STEPS`` steps, and ``mark`` is the run's value at the
    last review. ``guard.idle_gain`` is the least gain in log-likelihood that counts as progress.
    Returns the ending, and the mark for the next review.
    """
    is_due = (run.steps % REVIEW_STEPS == 0) & (ending == Ending.RUNNING)
    # The flaw is not 0 if a component holds too few rows, or has shrunk onto tied values.
    is_degenerate = jnp.asarray(run.kept.flaw, bool)
    loglik_gain = (mark - run.value) * count
    verdict = first_that_holds(
        (is_degenerate, Ending.COLLAPSED),
        (loglik_gain < guard.idle_gain, Ending.CONVERGED),
    )
    return jnp.where(is_due, verdict, ending), jnp.where(is_due, run.value, mark)


def settle_tails(form: Form, kept: Kept, held: Held, count: Scalar) -> tuple[Point, Flag]:
    """Set to 0 each small tail that presses against 0, and raise each that should leave it.

    The optimiser moves a tail's square root. That only approaches 0, and is stationary there
    whatever the likelihood does, so the one-sided derivative decides (the Karush–Kuhn–Tucker
    condition). Returns the new point, and whether nothing had to change.
    """
    members = kept.point.members
    gradient = kept.tail_gradient  # positive where a smaller tail is better
    tail = members.tail
    # For each component, the tail unit is the size of a tail that changes the fit markedly.
    unit = for_members(form.tail_unit, members.factor)
    limit = tolerance(count)
    is_small = jnp.isnan(held.tail)[None] & (tail < _SMALL_TAIL * limit * unit)
    # A tail presses against 0 if a plain gradient step would carry it below 0.
    is_pressing = is_small & (gradient > 0) & (tail > 0) & (tail < gradient * unit)
    is_leaving = is_small & (gradient < -_SMALL_TAIL * limit)
    lifted = tail + unit * jnp.clip(-_LIFT_RATE * gradient, _LEAST_LIFT * limit, _MOST_LIFT)
    settled_tail = jnp.where(is_pressing, 0.0, jnp.where(is_leaving, lifted, tail))
    settled_point = kept.point._replace(members=members._replace(tail=settled_tail))
    return settled_point, ~jnp.any(is_pressing | is_leaving)
