"""A quasi-Newton minimiser on optax, as a state machine with one evaluation per step.

The direction comes from BFGS, or from L-BFGS if there are many coordinates. The step length comes
from a bracketing line search under the weak Wolfe conditions (Nocedal and Wright, 2006).

The line search lives in the same loop as the descent, so the objective is compiled once, and a
run can be paused at any step. The caller owns that loop, and decides when a run has converged.

The coordinates x are a vector that starts at 0. ``namespace`` returns NumPy for NumPy arrays, and
``jax.numpy`` otherwise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.shapes import Coordinates, Count, Flag, Scalar

_Tree = TypeVar("_Tree")

# Callers choose full BFGS up to this many coordinates, and L-BFGS beyond. Full BFGS needs about a
# third as many steps, but its update grows with the square of the coordinates. The second limit is
# for a likelihood with missing or censored values, whose evaluations take longer.
DENSE_LIMIT = 400
COSTLY_DENSE_LIMIT = 1024
_LBFGS_MEMORY = 30  # steps
# The most that the inverse Hessian is scaled up in one step. In the skewed likelihoods that are
# fitted here, a larger factor lets the skewness parameter outrun the other parameters.
_MOST_GROWTH = 1.3

# The line search.
_SUFFICIENT_DECREASE = 1e-4  # Wolfe's first constant
_CURVATURE = 0.9  # Wolfe's second constant
_TRIES_FOR_CURVATURE = 4  # after so many rejected trials, a sufficient decrease is enough
_MAX_TRIES = 20  # after so many, the run has stalled
_NOISE_ULPS = 50  # the rounding error that is allowed for in a value of the objective
_EXTRAPOLATION = 3  # a step that is too short grows by this factor, until one is too long
_LEAST_FRACTION = 0.1  # the next trial lies at least this far into the bracket, and at most halfway

# x -> the value, the gradient, and anything that is to be kept with an accepted point
Objective = Callable[[Array], tuple[Array, Array, Any]]


class _BFGSState(NamedTuple):
    """What BFGS remembers from the last accepted point."""

    params: Array  # the coordinates x, under optax's name
    gradient: Coordinates
    inverse_hessian: Array
    newton_step: Coordinates  # the inverse Hessian times the gradient


def _scale_by_bfgs() -> optax.GradientTransformation:
    """Return self-scaling BFGS: the full-memory counterpart of ``optax.scale_by_lbfgs``.

    BFGS soon mends an inverse Hessian H that is too large, but not one that is too small. While
    the skewness parameter diverges, H is too small at every step. So a step that shows H to be too
    small first scales it up (Al-Baali, 1998).
    """

    def init(params: Array) -> _BFGSState:
        xp = namespace(params)
        zeros = xp.zeros_like(params)
        identity = xp.eye(len(params), dtype=params.dtype)
        return _BFGSState(params, zeros, identity, zeros)

    def update(gradient: Array, state: _BFGSState, params: Array) -> tuple[Array, _BFGSState]:
        # With s = step and y = gradient_change, BFGS replaces H by (I − ρsyᵀ)·H·(I − ρysᵀ) + ρssᵀ.
        step = params - state.params
        gradient_change = gradient - state.gradient
        curvature = jnp.sum(step * gradient_change)
        rho = jnp.where(curvature > 0, 1 / curvature, 0.0)  # 0 skips the update

        # H·gradient_change = H·gradient − H·(the last gradient), so one product with H is enough.
        old_newton_step = jnp.sum(state.inverse_hessian * gradient[None], axis=1)
        predicted_step = old_newton_step - state.newton_step
        ratio = rho * jnp.sum(gradient_change * predicted_step)  # 1 if the curvature is as expected
        growth = jnp.where(ratio > 0, jnp.clip(1 / ratio, 1, _MOST_GROWTH), 1.0)

        # Applied to growth·H and multiplied out, that formula adds half·stepᵀ + step·halfᵀ. The new
        # H·gradient then follows from the old.
        half = rho * (0.5 * (1 + growth * ratio) * step - growth * predicted_step)
        inverse = growth * state.inverse_hessian + jnp.outer(half, step) + jnp.outer(step, half)
        correction = half * jnp.sum(step * gradient) + step * jnp.sum(half * gradient)
        newton_step = growth * old_newton_step + correction
        return newton_step, _BFGSState(params, gradient, inverse, newton_step)

    return optax.GradientTransformation(init, update)


def _direction_rule(is_dense: bool) -> optax.GradientTransformation:
    """Return the optax transformation that turns a gradient into a direction of descent."""
    quasi_newton = _scale_by_bfgs() if is_dense else optax.scale_by_lbfgs(_LBFGS_MEMORY)
    return optax.chain(quasi_newton, optax.scale(-1.0))


class Run(NamedTuple):
    """The optimiser's state: the last accepted point, and the line search that leaves it."""

    x: Coordinates
    value: Scalar
    gradient: Coordinates
    kept: Any  # the pytree that the objective returned with this point
    memory: tuple[Any, ...]  # the optax state of the direction rule
    direction: Coordinates
    step: Scalar  # the step length to try next; not to be confused with the count ``steps``
    low: Scalar  # the bracket of step lengths: the longest that was too short, or 0
    high: Scalar  # and the shortest that was too long, or ∞
    tries: Count  # evaluations since the last accepted point
    steps: Count  # evaluations in all

    @property
    def trial(self) -> Array:
        """The point to evaluate next."""
        return cast(Array, optax.apply_updates(self.x, self.step * self.direction))

    @property
    def is_dense(self) -> bool:
        """Whether the run uses BFGS with a whole inverse Hessian, and not L-BFGS."""
        return isinstance(self.memory[0], _BFGSState)

    @property
    def stalled(self) -> Flag:
        """Whether no step along the direction was acceptable, or the start was not finite."""
        is_out_of_tries = self.tries >= _MAX_TRIES
        has_bad_start = (self.steps > 0) & ~(abs(self.value) < jnp.inf)
        return is_out_of_tries | has_bad_start

    @property
    def predicted_gain(self) -> Scalar:
        """How far the minimum of the quadratic model lies below the present value."""
        return -0.5 * (self.gradient * self.direction).sum()


def select(condition: Flag, chosen: _Tree, otherwise: _Tree) -> _Tree:
    """Return ``chosen`` if the condition holds, and else ``otherwise``: ``jnp.where`` for pytrees.

    It is written as a branch, which only copies, and so compiles no loop for each leaf.
    """
    return jax.lax.cond(condition, lambda: chosen, lambda: otherwise)


def start_run(x: Coordinates, kept: object, is_dense: bool = True) -> Run:
    """Return a run whose first step evaluates x, which must be all zeros.

    Coordinates are measured from the starting point, and x also serves as the zero vector with
    which the gradient and the direction begin.

    ``kept`` is a placeholder with the structure of the objective's third result.

    With ``is_dense`` the run uses BFGS, and otherwise L-BFGS. Its value starts at ∞ and its
    direction at 0, so the first trial is x itself, and any finite value there is accepted.
    """
    xp = namespace(x)
    zero = xp.zeros((), x.dtype)
    infinity = xp.full((), xp.inf, x.dtype)
    no_evaluations = xp.zeros((), xp.int32)

    def in_precision_of_x(leaf: AnyArray) -> AnyArray:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return xp.asarray(leaf, x.dtype if is_float else leaf.dtype)

    memory = jax.tree.map(in_precision_of_x, _direction_rule(is_dense).init(x))
    return Run(
        x=x,
        value=infinity,
        gradient=x,
        kept=kept,
        memory=memory,
        direction=x,
        step=zero,
        low=zero,
        high=infinity,
        tries=no_evaluations,
        steps=no_evaluations,
    )


def resumed(run: Run) -> Run:
    """Return a new run for a similar objective, with this run's point and inverse Hessian."""
    fresh = start_run(0 * run.x, run.kept, run.is_dense)
    return fresh._replace(x=run.x, memory=run.memory)


def iterate(objective: Objective, run: Run) -> Run:
    """Advance a run by one step, which evaluates the objective once."""
    return after_trial(run, *objective(run.trial))


def after_trial(run: Run, value: Scalar, gradient: Coordinates, kept: object) -> Run:
    """Return the run after the objective has been evaluated at its trial point.

    The point is accepted under the weak Wolfe conditions, and a new direction is chosen there.
    Otherwise the step length is adjusted for another trial. ``kept`` is the objective's third
    result, which is stored only with an accepted point.
    """
    x = run.trial
    slope = jnp.sum(gradient * run.direction)
    first_slope = -2 * run.predicted_gain  # the directional derivative at a step of 0

    # Near a minimum the value changes by less than its rounding error, but the slope still tells:
    # on a parabola, the test on the slope implies a fall of at least step·|first_slope|/4.
    noise = _NOISE_ULPS * jnp.finfo(x.dtype).eps * (1 + jnp.abs(run.value))
    is_lower_by_value = value <= run.value + _SUFFICIENT_DECREASE * run.step * first_slope
    is_lower_by_slope = (value <= run.value + noise) & (slope <= -0.5 * first_slope)
    is_lower = is_lower_by_value | is_lower_by_slope
    is_lower &= jnp.isfinite(value) & jnp.isfinite(slope)
    has_flattened = slope >= _CURVATURE * first_slope
    is_accepted = is_lower & (has_flattened | (run.tries >= _TRIES_FOR_CURVATURE))

    # If the point is rejected, the bracket narrows. While every trial has been too long, the next
    # is at the minimum of an interpolating parabola; otherwise it bisects the bracket. While no
    # trial has been too long, the bracket has no upper end, and the step is lengthened instead.
    low = jnp.where(is_lower, run.step, run.low)
    high = jnp.where(is_lower, run.high, run.step)
    above_tangent = value - run.value - first_slope * run.step
    always_too_long = ~is_lower & (low == 0)
    fraction = jnp.where(always_too_long, -0.5 * first_slope * run.step / above_tangent, 0.5)
    fraction = jnp.where(fraction > _LEAST_FRACTION, jnp.minimum(fraction, 0.5), _LEAST_FRACTION)
    next_step = jnp.where(jnp.isinf(high), _EXTRAPOLATION * run.step, low + fraction * (high - low))
    rejected = run._replace(step=next_step, low=low, high=high, tries=run.tries + 1)

    def accepted() -> Run:
        direction, memory = _direction_rule(run.is_dense).update(gradient, run.memory, x)
        descends = jnp.sum(direction * gradient) < 0
        direction = jnp.where(descends, direction, -gradient)
        # This limit keeps an early step from leaping to another basin.
        longest_move = 0.5 + jnp.max(jnp.abs(x))
        step = jnp.minimum(1.0, longest_move / jnp.max(jnp.abs(direction)))
        zero = jnp.zeros_like(step)
        return Run(
            x=x,
            value=value,
            gradient=gradient,
            kept=kept,
            memory=memory,
            direction=direction,
            step=step,
            low=zero,
            high=zero + jnp.inf,
            tries=0 * run.tries,
            steps=run.steps,
        )

    updated = jax.lax.cond(is_accepted, accepted, lambda: rejected)
    return updated._replace(steps=run.steps + 1)
