"""Mondal and Genton's EM algorithm (§4.2) for a skew-normal's Ψ, with location 0 and η known.

It is the second stage of the two-stage estimator, and it gives the joint fit its first start. The
rows are z = η·|U| + N(0, Ψ), where U is standard normal and |U| is the missing datum.

Whiten the rows by their scatter, so that η becomes size·axis for a unit vector ``axis``. Split each
whitened row into its coordinate a along the axis, and the rest, w. Since w has no skewness, the
estimate of its covariance is its scatter, the identity. All that is left to estimate are ``slopes``
and ``noise`` in the regression

    a = slopes·w + size·|U| + noise·N(0, 1)

So a step costs one pass over the rows, and no factorisation. The regression's error is skew-normal.
Its skewness parameter, the slant, is size/noise, which diverges as Ψ becomes singular.

``namespace`` returns NumPy for NumPy arrays, and ``jax.numpy`` otherwise. ``scan`` is ``lax.scan``
or a Python loop to match, and ``apply`` is the matrix product.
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

# A slant of this times the number of rows has diverged: the log-likelihood is then within 0.03 of
# its supremum.
_RUNAWAY_SLANT = 100
# Floors on the noise's variance, which keep Ψ regular after a step and at the start.
_LEAST_VARIANCE = 1e-6
_LEAST_FIRST_VARIANCE = 0.1


class Regression(NamedTuple):
    """The whitened problem, with an estimate of its unknowns ``slopes`` and ``noise``."""

    root: Matrix  # the Cholesky factor of the rows' scatter, the weighted mean of z·zᵀ
    white: Columns  # the whitened rows, of shape (p, rows)
    share: PerRow  # each row's share of the total weight
    axis: Vector  # a unit vector along the whitened η
    size: Scalar  # the length of the whitened η
    slopes: Vector  # the regression's coefficients, orthogonal to the axis
    noise: Scalar  # the standard deviation of the error's normal term

    def across(self, vector: Vector) -> Vector:
        """Return the component of a vector that is orthogonal to the axis."""
        return vector - self.axis * (self.axis * vector).sum()

    def errors(self) -> tuple[Array, Array]:
        """Return the regression's residuals divided by their skew-normal scale, and that scale."""
        scale = (self.size**2 + self.noise**2) ** 0.5
        residuals = apply((self.axis - self.slopes)[None], self.white)[0]
        return residuals / scale, scale

    def covariance_root(self) -> Matrix:
        """Return a matrix A with A·Aᵀ = Ψ. It is not triangular.

        In whitened space, the normal term is standard across the axis. Along the axis it is
        ``slopes`` times that, plus ``noise`` times a further standard normal.
        """
        xp = namespace(self.root)
        change_along_axis = self.slopes + (self.noise - 1) * self.axis
        return self.root + xp.outer(self.root @ self.axis, change_along_axis)


def _em_step(fit: Regression) -> dict[str, Array]:
    """Return the regression's ``slopes`` and ``noise`` after one EM step."""
    xp = namespace(fit.white)

    # The E-step. Given its row, |U| is conditional_scale·N(standardized_mean, 1), truncated at 0.
    errors, scale = fit.errors()
    standardized_mean = errors * fit.size / fit.noise
    conditional_scale = fit.noise / scale
    truncated_mean = gap(standardized_mean)  # x + φ(x)/Φ(x)
    first_moment = conditional_scale * truncated_mean
    second_moment = conditional_scale**2 * (1 + standardized_mean * truncated_mean)

    # The M-step regresses a − size·|U| on w. The rows are white, so the means of a², a·w and w·wᵀ
    # are 1, 0 and the identity, and the slopes are just the mean of −size·|U|·w.
    cross_moment = fit.size * xp.sum(fit.white * (fit.share * first_moment)[None], axis=1)
    slopes = -fit.across(cross_moment)
    # The mean of (a − size·|U|)², of which the regression explains slopes·slopes.
    mean_square = 1 - 2 * cross_moment @ fit.axis + fit.size**2 * (fit.share @ second_moment)
    variance = mean_square - slopes @ slopes
    return {"slopes": slopes, "noise": xp.sqrt(xp.maximum(variance, _LEAST_VARIANCE))}


def iterate(z: Columns, weight: PerRow, skew: Vector, steps: int) -> Regression:
    """Return the estimate after ``steps`` of EM, for z of shape (p, rows) and η = ``skew``."""
    xp = namespace(z)
    share = weight / weight.sum()
    root = linalg.cholesky(linalg.cross_products(z, share))
    whitener = linalg.inverse_factor(root)
    whitened_skew = whitener @ skew
    size = linalg.row_norms(whitened_skew)
    # With slopes of 0, the mean of a² is size² + noise², which the start equates to 1.
    noise = xp.sqrt(xp.maximum(1 - size**2, _LEAST_FIRST_VARIANCE))
    # Without any skewness, every axis serves.
    axis = xp.where(size > 0, whitened_skew / size, xp.eye(len(z), dtype=z.dtype)[0])
    regression_with = partial(Regression, root, apply(whitener, z), share, axis, size)

    def step(unknowns: dict[str, Array], _: object) -> tuple[dict[str, Array], None]:
        return _em_step(regression_with(**unknowns)), None

    start = {"slopes": xp.zeros_like(axis), "noise": noise}
    estimates, _ = scan(step, start, np.arange(steps))
    return regression_with(**estimates)


def finish(start: Regression, count: Scalar, options: Options) -> tuple[Regression, Array, Array]:
    """Return EM's limit for ``count`` rows, its status code, and whether the slant was penalised.

    EM slows down without end as Ψ nears singularity, so quasi-Newton steps on the same likelihood
    complete it. Where Ψ does end singular, a penalty on the slant can keep it regular.

    ``options`` supplies the limit on the steps, and says whether the slant is penalised never,
    always, or only after it has diverged (``AUTO``).
    """

    def regression_at(x: Array) -> Regression:
        """Return the estimate at x: the change in log(noise), and then those in the slopes."""
        slopes = start.slopes + start.across(x[1:])
        return start._replace(slopes=slopes, noise=start.noise * jnp.exp(x[0]))

    # The mean negative log-likelihood of the skew-normal errors, plus any penalty on the slant.
    def loss(x: Array, penalized: Array) -> Array:
        fit = regression_at(x)
        errors, scale = fit.errors()
        slant = fit.size / fit.noise
        mean_loglik = fit.share @ (log_ndtr(slant * errors) - errors**2 / 2) - jnp.log(scale)
        slant_penalty = objective.penalty(slant**2)  # Azzalini and Arellano-Valle's (2013)
        return jnp.where(penalized, slant_penalty / count, 0.0) - mean_loglik

    def ending_of(run: optimizer.Run) -> Array:
        """Return why the run has ended, or ``RUNNING``. At a ``BOUNDARY`` the slant diverges."""
        # A run has stalled if its line search finds no acceptable step.
        has_stopped = run.stalled | (run.steps >= options.max_steps)
        is_flat = (run.steps > 0) & (jnp.max(jnp.abs(run.gradient)) < endings.tolerance(count))
        is_resting = has_stopped | is_flat
        # A run that has come to rest counts as diverged at a lower slant than one that goes on.
        slant_limit = jnp.where(
            is_resting, jnp.maximum(count, endings.STUCK_SLANT), _RUNAWAY_SLANT * count
        )
        slant = start.size / regression_at(run.x).noise
        return endings.first_that_holds(
            (slant > slant_limit, Ending.BOUNDARY),
            (is_flat, Ending.CONVERGED),
            (has_stopped, Ending.MAX_STEPS),
        )

    # The state of BFGS at x = 0. ``optimizer.iterate`` advances it by one evaluation.
    fresh_run = optimizer.start_run(jnp.zeros(len(start.axis) + 1, start.axis.dtype), None)

    def is_running(state: tuple[optimizer.Run, Array]) -> Array:
        return ending_of(state[0]) == Ending.RUNNING

    def step(state: tuple[optimizer.Run, Array]) -> tuple[optimizer.Run, Array]:
        run, penalized = state
        evaluate = jax.value_and_grad(partial(loss, penalized=penalized))
        run = optimizer.iterate(lambda x: (*evaluate(x), None), run)
        has_diverged = ending_of(run) == Ending.BOUNDARY
        restarts_penalized = has_diverged & ~penalized & (options.penalty == Penalty.AUTO)
        # A run that has diverged begins again from x = 0, now with the penalty.
        return optimizer.select(restarts_penalized, fresh_run, run), penalized | restarts_penalized

    starts_penalized = jnp.asarray(options.penalty == Penalty.ALWAYS)
    run, penalized = lax.while_loop(is_running, step, (fresh_run, starts_penalized))
    return regression_at(run.x), ending_of(run), penalized
