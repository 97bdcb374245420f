"""The paper's EM algorithm (§4.2) for a skew-normal's Ψ, with location 0 and η known.

Whitened by their scatter, the rows are skewed along one axis only. All that is left to estimate
is the regression of that axis on the others, with the error size·|U| + noise·N(0, 1). So a step
costs one pass over the rows, and no factorisation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.engine import endings, objective, optimizer
from snth_jax.engine.settings import Options
from snth_jax.engine.status import Ending, Penalty
from snth_jax.special import linalg
from snth_jax.special.arrays import namespace, scan
from snth_jax.special.linalg import apply
from snth_jax.special.normal import gap, log_ndtr
from snth_jax.special.shapes import Columns, Matrix, PerRow, Scalar, Vector

_RUNAWAY_SLANT = 100  # times the rows: the likelihood is then within 0.03 of its supremum
_LEAST_VARIANCE, _FIRST_VARIANCE = 1e-6, 0.1  # of the noise: keep a step, and the start, regular


class Regression(NamedTuple):
    """The whitened problem, and an estimate of it."""

    root: Matrix  # the Cholesky factor of the rows' scatter
    white: Columns  # (p, rows)
    share: PerRow  # of the total weight, by row
    axis: Vector  # a unit vector along the whitened η
    size: Scalar  # the length of the whitened η
    slopes: Vector  # orthogonal to the axis
    noise: Scalar

    def across(self, vector: Vector) -> Vector:
        """The part of a vector that is orthogonal to the axis."""
        return vector - self.axis * (self.axis * vector).sum()

    def errors(self) -> tuple[Array, Array]:
        """The regression's errors over their scale, and that scale."""
        scale = (self.size**2 + self.noise**2) ** 0.5
        return apply((self.axis - self.slopes)[None], self.white)[0] / scale, scale

    def covariance_root(self) -> Matrix:
        """A matrix A with A·Aᵀ = Ψ."""
        xp = namespace(self.root)
        lean = self.slopes + (self.noise - 1) * self.axis
        return self.root + xp.outer(self.root @ self.axis, lean)


def _step(fit: Regression) -> dict[str, Array]:
    """The fields that one EM step changes."""
    xp = namespace(fit.white)
    errors, scale = fit.errors()
    slanted = errors * fit.size / fit.noise
    shrink = fit.noise / scale
    excess = gap(slanted)
    first, second = shrink * excess, shrink**2 * (1 + slanted * excess)  # moments of |U|
    pull = fit.size * xp.sum(fit.white * (fit.share * first)[None], axis=1)
    slopes = -fit.across(pull)
    variance = 1 - 2 * pull @ fit.axis + fit.size**2 * (fit.share @ second) - slopes @ slopes
    return {"slopes": slopes, "noise": xp.sqrt(xp.maximum(variance, _LEAST_VARIANCE))}


def iterate(z: Columns, weight: PerRow, skew: Vector, steps: int) -> Regression:
    """So many EM steps on latent rows z of shape (p, rows)."""
    xp = namespace(z)
    share = weight / weight.sum()
    root = linalg.cholesky(linalg.cross_products(z, share))
    whitener = linalg.inverse_factor(root)
    direction = whitener @ skew
    size = linalg.row_norms(direction)
    noise = xp.sqrt(xp.maximum(1 - size**2, _FIRST_VARIANCE))
    axis = xp.where(size > 0, direction / size, xp.eye(len(z), dtype=z.dtype)[0])
    regression = partial(Regression, root, apply(whitener, z), share, axis, size)
    start = {"slopes": xp.zeros_like(axis), "noise": noise}
    return regression(
        **scan(lambda at, _: (_step(regression(**at)), None), start, np.arange(steps))[0]
    )


def finish(start: Regression, count: Scalar, options: Options) -> tuple[Regression, Array, Array]:
    """EM's limit, its status, and whether it is penalised.

    EM slows down without end as Ψ nears singularity, so quasi-Newton steps on the same likelihood
    complete it. Where it does end singular, the penalty is the fallback, as in the joint fit.
    """

    def moved(x: Array) -> Regression:
        slopes = start.slopes + start.across(x[1:])
        return start._replace(slopes=slopes, noise=start.noise * jnp.exp(x[0]))

    def loss(x: Array, penalized: Array) -> Array:
        fit = moved(x)
        errors, scale = fit.errors()
        slant = fit.size / fit.noise
        loglik = fit.share @ (log_ndtr(slant * errors) - errors**2 / 2) - jnp.log(scale)
        return jnp.where(penalized, objective.penalty(slant**2) / count, 0.0) - loglik

    def status(run: optimizer.Run) -> Array:
        stopped = run.stalled | (run.steps >= options.max_steps)
        flat = (run.steps > 0) & (jnp.max(jnp.abs(run.gradient)) < endings.tolerance(count))
        edge = jnp.where(
            stopped | flat, jnp.maximum(count, endings.STUCK_SLANT), _RUNAWAY_SLANT * count
        )
        return endings.first_that_holds(
            (start.size / moved(run.x).noise > edge, Ending.BOUNDARY),
            (flat, Ending.CONVERGED),
            (stopped, Ending.MAX_STEPS),
        )

    fresh = optimizer.start_run(jnp.zeros(len(start.axis) + 1, start.axis.dtype), None)

    def step(state: tuple[optimizer.Run, Array]) -> tuple[optimizer.Run, Array]:
        run, penalized = state
        evaluate = jax.value_and_grad(partial(loss, penalized=penalized))
        run = optimizer.iterate(lambda x: (*evaluate(x), None), run)
        again = (status(run) == Ending.BOUNDARY) & ~penalized & (options.penalty == Penalty.AUTO)
        return optimizer.select(again, fresh, run), penalized | again

    first = fresh, jnp.asarray(options.penalty == Penalty.ALWAYS)
    run, penalized = lax.while_loop(lambda s: status(s[0]) == Ending.RUNNING, step, first)
    return moved(run.x), status(run), penalized
