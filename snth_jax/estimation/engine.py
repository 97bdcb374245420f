"""The whole fit, from standardised rows to parameters.

Each stage is one jitted program. Called under ``jit`` they merge into one; called from the host
they run in turn, and the caller's :class:`Driver` can pause the long ones.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.estimation import column_fits, em, objective, search, starts
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import Point, snth_point
from snth_jax.estimation.rows import Rows, joined, total
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.search import Search, Starts
from snth_jax.estimation.status import Penalty, Status
from snth_jax.special.linalg import lower_factor, unit_rows
from snth_jax.special.shapes import Count, Flag, Scalar


class Estimate(NamedTuple):
    """A fit in standardised units."""

    params: Any
    point: Point
    loglik: Scalar
    status: Count
    penalized: Flag
    steps: Count


def continue_search(
    model: Model, rows: Rows, points: Starts, options: Options, state: Search, budget: Count
) -> tuple[Search, Estimate]:
    """Advance a search, and give its best estimate so far."""
    state = search.advance(model, rows, points, options, state, budget)
    (point, loglik, *_), status = state.found.best, state.found.status
    params = model.form.to_params(point)
    return state, Estimate(params, point, loglik, status, state.course.penalized, state.steps)


class Driver:
    """Runs the stages straight through, as tracing needs. The host has a subclass that pauses."""

    def call(self, stage: Callable[..., Any], model: Model, *arguments: Any) -> Any:
        """Run one stage."""
        return stage(model, *arguments)

    def finish(
        self, model: Model, rows: Rows, points: Starts, options: Options, state: Search
    ) -> tuple[Search, Estimate]:
        """Run a search to its end."""
        return continue_search(model, rows, points, options, state, search.UNLIMITED)

    def column_groups(self, size: int) -> Iterable[np.ndarray]:
        """The columns to fit together in the marginal stage. The last group may wrap around."""
        return [np.arange(size)]


def _carry_over(
    model: Model, sample: Rows, rows: Rows, options: Options, state: Search
) -> tuple[Starts, Search]:
    points = search.survivors(state.found, sample.blocks.weight.sum())
    return points, search.begin(model, rows, points, options.penalty == Penalty.ALWAYS)


def maximum_likelihood(
    model: Model,
    rows: Rows,
    sample: Rows | None,
    options: Options,
    driver: Driver,
    guess: Point | None = None,
) -> Estimate:
    """The joint fit. With a ``sample``, only its best optima are followed on all the rows.

    A ``guess`` is tried before the other starts.
    """
    if sample is None:
        points, state = driver.call(starts.first_state, model, rows, options)
    else:
        # A subsample may lack a finite maximum that all the rows have, so it is always penalised.
        always: Any = np.int32(Penalty.ALWAYS)
        local, rough = model._replace(axis=None), options._replace(penalty=always)
        points, state = driver.call(starts.first_state, local, sample, rough)
        state, _ = driver.finish(local, sample, points, rough, state)
        points, state = driver.call(_carry_over, model, sample, rows, options, state)
    if guess is not None:
        points, state = driver.call(starts.with_guess, model, rows, options, points, guess)
    return driver.finish(model, rows, points, options, state)[1]


def _join_margins(
    model: Model, rows: Rows, options: Options, fits: tuple[Point, Array, Array, Array]
) -> Estimate:
    block = joined(rows)
    margins, status, penalized, steps = fits
    latent = column_fits.latent_columns(margins, block)
    params, regression = starts.em_on_margins(margins, latent, block.weight)
    regression, joint, penalized_jointly = em.finish(regression, block.weight.sum(), options)
    factor = lower_factor(unit_rows(regression.covariance_root()))
    params = params._replace(correlation_cholesky=factor)
    point = snth_point(params, margins.slopes[:, 0])
    terms = objective.terms_of(point, None)
    loglik = total(lambda b: b.weight @ objective.row_log_prob(model.form, terms, b, None), rows)
    joint = jnp.where(jnp.isfinite(loglik), joint, int(Status.NON_FINITE))
    status = jnp.where(status.max() > 0, status.max(), joint.astype(jnp.int32))
    penalized = penalized.any() | penalized_jointly
    return Estimate(params, point, loglik, status, penalized, steps.sum(dtype=jnp.int32))


def two_stage(model: Model, rows: Rows, options: Options, driver: Driver) -> Estimate:
    """The marginal MLEs, then EM for Ψ̄ (§4.1, §4.2), on complete rows."""
    y, weight, design, _ = joined(rows)
    held, groups = options.held._replace(correlation=options.held.correlation[:, :1]), []
    for group in driver.column_groups(len(y)):
        own = options._replace(held=Held(*(values[group] for values in held)))
        groups.append(
            driver.call(column_fits.marginal_searches, model, y[group], weight, design, own)
        )
    xp = y.__array_namespace__()
    fits = jax.tree.map(lambda *parts: xp.concatenate(parts)[: len(y)], *groups)
    return driver.call(_join_margins, model, rows, options, fits)
