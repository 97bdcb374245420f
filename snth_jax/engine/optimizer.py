"""A quasi-Newton minimiser on optax, as a state machine with one evaluation per step.

The line search lives in the same loop as the descent, so the objective is compiled once, and a
run can be paused at any step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from snth_jax.special.arrays import namespace
from snth_jax.special.shapes import Coordinates, Count, Flag, Scalar

# Up to so many coordinates, BFGS keeps a whole matrix. Its update then costs less than the steps
# that it saves, which are about two in three. The second limit is for dear evaluations.
DENSE_LIMIT, DEAR_DENSE_LIMIT = 400, 1024
_MEMORY = 30
_MAX_TRIES = 20
_SUFFICIENT, _CURVATURE = 1e-4, 0.9  # Wolfe's constants
_MOST_GROWTH = 1.3  # of the inverse Hessian in a step; more lets the slant outrun the rest

# x -> value, gradient, and anything to be kept with an accepted point
Objective = Callable[[Array], tuple[Array, Array, Any]]


class _BFGSState(NamedTuple):
    params: Array
    gradient: Coordinates
    inverse_hessian: Array
    newton_step: Coordinates  # the inverse Hessian times the gradient


def _scale_by_bfgs() -> optax.GradientTransformation:
    """The full-memory counterpart of ``optax.scale_by_lbfgs``, which optax lacks.

    BFGS soon mends an inverse Hessian that is too large, but not one that is too small, as it keeps
    being on the way up an edge. So a step that shows this first scales it up (Al-Baali, 1998).
    """

    def init(params: Any) -> _BFGSState:
        xp = namespace(params)
        zeros = xp.zeros_like(params)
        return _BFGSState(params, zeros, xp.eye(len(params), dtype=params.dtype), zeros)

    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Array, _BFGSState]:
        step = params - state.params
        change = gradient - state.gradient
        curvature = jnp.sum(step * change)
        rho = jnp.where(curvature > 0, 1 / curvature, 0.0)
        # H·change = H·gradient − H·(the last gradient), so one product with H is enough.
        product = jnp.sum(state.inverse_hessian * gradient[None], axis=1)
        image = product - state.newton_step
        ratio = rho * jnp.sum(change * image)  # 1 where the curvature is as expected
        growth = jnp.where(ratio > 0, jnp.clip(1 / ratio, 1, _MOST_GROWTH), 1.0)
        half = rho * (0.5 * (1 + growth * ratio) * step - growth * image)
        inverse = growth * state.inverse_hessian + jnp.outer(half, step) + jnp.outer(step, half)
        correction = half * jnp.sum(step * gradient) + step * jnp.sum(half * gradient)
        newton_step = growth * product + correction
        return newton_step, _BFGSState(params, gradient, inverse, newton_step)

    return optax.GradientTransformation(init, update)


def _direction_rule(is_dense: bool) -> optax.GradientTransformation:
    curvature = _scale_by_bfgs() if is_dense else optax.scale_by_lbfgs(_MEMORY)
    return optax.chain(curvature, optax.scale(-1.0))


class Run(NamedTuple):
    """The last accepted point, and the line search that leaves it."""

    x: Coordinates
    value: Scalar
    gradient: Coordinates
    kept: Any
    memory: Any
    direction: Coordinates
    step: Scalar
    low: Scalar
    high: Scalar
    tries: Count  # evaluations since the last accepted point
    steps: Count

    @property
    def trial(self) -> Any:
        """The point to evaluate next."""
        return optax.apply_updates(self.x, self.step * self.direction)

    @property
    def is_dense(self) -> bool:
        """Whether it keeps a whole inverse Hessian, and not only its latest steps."""
        return isinstance(self.memory[0], _BFGSState)

    @property
    def stalled(self) -> Flag:
        """No step along the direction was acceptable, or the start itself was not finite."""
        return (self.tries >= _MAX_TRIES) | ((self.steps > 0) & ~(abs(self.value) < jnp.inf))

    @property
    def predicted_gain(self) -> Scalar:
        """How much lower the quadratic model's minimum is."""
        return -0.5 * (self.gradient * self.direction).sum()


def select(condition: Flag, chosen: Any, otherwise: Any) -> Any:
    """``jnp.where`` over pytrees. As a branch it only copies, and compiles no loop for a leaf."""
    return jax.lax.cond(condition, lambda: chosen, lambda: otherwise)


def start_run(x: Coordinates, kept: Any, is_dense: bool = True) -> Run:
    """A run that will start by evaluating x, which is all zeros."""
    xp = namespace(x)
    zero = xp.zeros((), x.dtype)
    never = xp.full((), xp.inf, x.dtype)
    count = xp.zeros((), xp.int32)
    memory = jax.tree.map(
        lambda a: xp.asarray(a, x.dtype if jnp.issubdtype(a.dtype, jnp.floating) else a.dtype),
        _direction_rule(is_dense).init(x),
    )
    return Run(x, never, x, kept, memory, x, zero, zero, never, count, count)


def resumed(run: Run) -> Run:
    """A run on a similar objective, which starts at this one's point and keeps its curvature."""
    return start_run(0 * run.x, run.kept, run.is_dense)._replace(x=run.x, memory=run.memory)


def iterate(objective: Objective, run: Run) -> Run:
    """One step of a run, with one evaluation."""
    return after_trial(run, *objective(run.trial))


def after_trial(run: Run, value: Scalar, gradient: Coordinates, kept: Any) -> Run:
    """Accept the trial point under the weak Wolfe conditions, or adjust the step."""
    x = run.trial
    slope = jnp.sum(gradient * run.direction)
    first_slope = -2 * run.predicted_gain
    # Near a minimum the value changes by less than its rounding error, but the slope still tells.
    noise = 50 * jnp.finfo(x.dtype).eps * (1 + jnp.abs(run.value))
    lower = (value <= run.value + _SUFFICIENT * run.step * first_slope) | (
        (value <= run.value + noise) & (slope <= -0.5 * first_slope)
    )
    lower &= jnp.isfinite(value) & jnp.isfinite(slope)
    accept = lower & ((slope >= _CURVATURE * first_slope) | (run.tries >= 4))

    low = jnp.where(lower, run.step, run.low)
    high = jnp.where(lower, run.high, run.step)
    excess = value - run.value - first_slope * run.step
    share = jnp.where(~lower & (low == 0), -0.5 * first_slope * run.step / excess, 0.5)
    share = jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)
    step = jnp.where(jnp.isinf(high), 3 * run.step, low + share * (high - low))
    searching = run._replace(step=step, low=low, high=high, tries=run.tries + 1)

    def moved() -> Run:
        direction: Any
        direction, memory = _direction_rule(run.is_dense).update(gradient, run.memory, x)
        direction = jnp.where(jnp.sum(direction * gradient) < 0, direction, -gradient)
        reach = 0.5 + jnp.max(jnp.abs(x))  # keeps an early step from leaping to another basin
        step = jnp.minimum(1.0, reach / jnp.max(jnp.abs(direction)))
        zero = jnp.zeros_like(step)
        line_search = step, zero, zero + jnp.inf, 0 * run.tries
        return Run(x, value, gradient, kept, memory, direction, *line_search, run.steps)

    return jax.lax.cond(accept, moved, lambda: searching)._replace(steps=run.steps + 1)
