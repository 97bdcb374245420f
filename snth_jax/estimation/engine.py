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

from snth_jax.errors import DataError
from snth_jax.estimation import em, marginals, objective, problem, search, starts
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.families import Point, snth_point
from snth_jax.estimation.problem import Model, Options, Status
from snth_jax.estimation.rows import Rows, joined, total
from snth_jax.estimation.search import Search, Starts
from snth_jax.special.linalg import lower_factor, unit_rows

MAX_STEPS = 2000
MAX_COLUMNS = {"mle": 200, "two-stage": 2000}


class Estimate(NamedTuple):
    """A fit in standardised units."""

    params: Any
    point: Point
    loglik: Array
    status: Array
    penalized: Array
    steps: Array


def check_method(method: str) -> None:
    """Raise a ValueError for an unknown method."""
    if not isinstance(method, str) or method not in MAX_COLUMNS:
        raise ValueError(f'method must be "mle" or "two-stage", got {method!r}')


def check_size(count: float, columns: int, method: str, extra: int = 4) -> None:
    """Raise a DataError for too many columns, or fewer rows than the columns and ``extra``."""
    if columns > MAX_COLUMNS[method]:
        largest = MAX_COLUMNS["two-stage"]
        helps = columns <= largest and count >= columns + extra
        advice = f'; method="two-stage" takes up to {largest}' if helps else ""
        raise DataError(
            f"too many columns: {columns}, and the limit is {MAX_COLUMNS[method]}{advice}"
        )
    if count < columns + extra:
        advice = "; each row must be one observation" if count < columns else ""
        raise DataError(
            f"too few rows: got {count:g}, and this model of {columns} column(s) needs at least "
            f"{columns + extra}{advice}"
        )


def options_of(held: Held, penalty: bool | str, max_steps: int) -> Options:
    """The user's choices, checked and turned into arrays."""
    if isinstance(penalty, bool | np.bool_):
        mode = problem.ALWAYS if penalty else problem.NEVER
    elif isinstance(penalty, str) and penalty == "auto":
        mode = problem.AUTO
    else:
        raise ValueError(f'penalty must be "auto", True or False, got {penalty!r}')
    if not isinstance(max_steps, int | np.integer) or not 1 <= max_steps <= 10**7:
        raise ValueError(f"max_steps must be an integer from 1 to 10,000,000, got {max_steps!r}")
    codes: Any = np.int32(mode), np.int32(max_steps)
    return Options(held, *codes)


def continue_search(
    model: Model, rows: Rows, points: Starts, options: Options, state: Search, budget: Array
) -> tuple[Search, Estimate]:
    """Advance a search, and give its best estimate so far."""
    state = search.advance(model, rows, points, options, state, budget)
    point, loglik = state.best.point, state.best.loglik
    params = model.family.to_params(point)
    return state, Estimate(params, point, loglik, state.status, state.penalized, state.steps)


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
    points = search.survivors(state, sample.blocks.weight.sum())
    return points, search.begin(model, rows, points, options.penalty == problem.ALWAYS)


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
        always: Any = np.int32(problem.ALWAYS)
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
    latent = marginals.latent_columns(margins, block)
    params, regression = starts.em_on_margins(margins, latent, block.weight)
    regression, joint, penalized_jointly = em.finish(regression, block.weight.sum(), options)
    factor = lower_factor(unit_rows(regression.covariance_root()))
    params = params._replace(correlation_cholesky=factor)
    point = snth_point(params, margins.slopes[:, 0])
    terms = objective.terms_of(point, None)
    loglik = total(lambda b: b.weight @ objective.row_log_prob(model.family, terms, b, None), rows)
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
            driver.call(marginals.marginal_searches, model, y[group], weight, design, own)
        )
    xp = y.__array_namespace__()
    fits = jax.tree.map(lambda *parts: xp.concatenate(parts)[: len(y)], *groups)
    return driver.call(_join_margins, model, rows, options, fits)
