"""The whole fit, from standardised rows to parameters.

Under ``jit`` it is one program. On the host, a :class:`Driver` runs the long stages as programs of
their own, and the rest in NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.estimation import column_fits, em, fallback, likelihood, search, starts
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import SNTH, Point, snth_point
from snth_jax.estimation.rows import Block, Data, Rows, in_even_blocks, total
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.search import Starts
from snth_jax.estimation.status import Penalty, Status
from snth_jax.special.arrays import as_count, namespace
from snth_jax.special.linalg import lower_factor, unit_rows
from snth_jax.special.shapes import Count, Flag, Scalar

_COLUMNS_AT_ONCE = 8  # in one vmap: few wait for the slowest, and memory does not grow with p


class Estimate(NamedTuple):
    """A fit in standardised units."""

    params: Any
    point: Point
    loglik: Scalar
    status: Count
    penalized: Flag
    steps: Count


class Driver:
    """Runs the stages straight through, as tracing needs. The host has a subclass."""

    def call(self, stage: Callable[..., Any], model: Model, *arguments: Any) -> Any:
        """Run one stage."""
        return stage(model, *arguments)

    def each_column(self, stage: Callable[..., Any], model: Model, block: Any, *own: Any) -> Any:
        """``stage(model, rows, *own)`` for each column, with its own weights and arguments."""

        def one(column: Any) -> Any:
            y, weight, *rest = column
            return stage(model, in_even_blocks(Block(y[None], weight, block.design)), *rest)

        columns = block.y, block.weight, *own
        if len(block.y) <= _COLUMNS_AT_ONCE:
            return jax.vmap(one)(columns)
        # Equal groups, of which the last wraps around, so that the stage is traced once.
        size = len(block.y)
        groups = np.resize(np.arange(size), (-(-size // _COLUMNS_AT_ONCE), _COLUMNS_AT_ONCE))
        found = jax.lax.map(jax.vmap(one), jax.tree.map(lambda a: a[groups], columns))
        return jax.tree.map(lambda a: a.reshape(groups.size, *a.shape[2:])[:size], found)

    def choose_starts(
        self, model: Model, rows: Rows, options: Options, choose: Callable[[], Starts]
    ) -> Starts:
        """Call ``choose``. The host compiles the search of these rows meanwhile."""
        return choose()

    def search(self, model: Model, rows: Rows, starts: Starts, options: Options) -> fallback.Result:
        """Search from these starts to the end."""
        return fallback.finish(model, rows, rows[0].placement.of_first(starts), options)


def _starts(model: Model, whole: Block, held: Held, driver: Driver) -> Starts:
    columns, (size, count) = column_fits.as_columns(whole), whole.y.shape
    anchors = column_fits.column_starts(*columns[:2], len(whole.design), column_fits.SLANTS[0])
    flat = namespace(held.tail).broadcast_to(held.tail == 0, size)
    marginals, latent = driver.each_column(
        column_fits.quick_fit, Model(SNTH), columns, anchors, flat
    )
    return starts.starts_for(model.form, whole, held, marginals, latent[:, :count])


def maximum_likelihood(
    model: Model,
    rows: Rows,
    sample: Data,
    options: Options,
    driver: Driver,
    guess: Point | None = None,
) -> Estimate:
    """The joint fit. If the ``sample`` stands in for the rows, only its best optima are followed.

    A ``guess`` is tried before the other starts.
    """
    choose = partial(_starts, model, sample.whole, options.held, driver)
    points = driver.choose_starts(model, sample.rows, options, choose)
    if sample.rows is not rows:
        # A subsample may lack a finite maximum that all the rows have, so it is always penalised.
        rough = options._replace(penalty=as_count(Penalty.ALWAYS))
        found = driver.search(model, sample.rows, points, rough).found
        points = search.survivors(found, sample.whole.weight.sum())
        if rows[-1].blocks.censoring is not None:
            # Made-up values can favour a skew that the intervals themselves do not.
            level = starts.milder(model.form, found.best.point, starts.SLIGHT_SLANT)
            points = starts.with_guess(points, level)
    return from_starts(
        model, rows, points if guess is None else starts.with_guess(points, guess), options, driver
    )


def from_starts(
    model: Model, rows: Rows, points: Starts, options: Options, driver: Driver
) -> Estimate:
    """The best optimum that these starts lead to."""
    found, penalized, steps = driver.search(model, rows, points, options)
    point, loglik, *_ = found.best
    return Estimate(model.form.to_params(point), point, loglik, found.status, penalized, steps)


def _join_marginals(model: Model, whole: Block, options: Options, fits: Any) -> Estimate:
    marginals, latent, status, penalized, steps = fits
    params, regression = starts.em_on_marginals(marginals, latent, whole.weight)
    regression, joint, penalized_jointly = em.finish(regression, whole.weight.sum(), options)
    factor = lower_factor(unit_rows(regression.covariance_root()))
    params = params._replace(correlation_cholesky=factor)
    point = snth_point(params, marginals.slopes[:, 0])
    terms, rows = likelihood.terms_of(point), in_even_blocks(whole)
    loglik = total(lambda b: b.weight @ likelihood.row_log_prob(model.form, terms, b), rows)
    joint = jnp.where(jnp.isfinite(loglik), joint, int(Status.NON_FINITE))
    status = jnp.where(status.max() > 0, status.max(), joint.astype(jnp.int32))
    penalized = penalized.any() | penalized_jointly
    return Estimate(params, point, loglik, status, penalized, steps.sum(dtype=jnp.int32))


def two_stage(model: Model, whole: Block, options: Options, driver: Driver) -> Estimate:
    """The marginal MLEs, then EM for Ψ̄ (§4.1, §4.2), on complete rows."""
    xp, (size, count) = namespace(whole.y), whole.y.shape
    columns = column_fits.as_columns(whole)
    each = (
        column_fits.column_starts(*columns[:2], len(whole.design), s) for s in column_fits.SLANTS
    )
    points = jax.tree.map(lambda *parts: xp.stack(parts, axis=1), *each)
    held = options.held._replace(correlation=options.held.correlation[:, :1])
    shared = jax.tree.map(lambda a: xp.full(size, a), options._replace(held=None))  # type: ignore[arg-type]
    own = shared._replace(held=jax.tree.map(lambda a: a[:, None], held))
    marginals, latent, *rest = driver.each_column(
        column_fits.thorough_fit, model, columns, points, own
    )
    return driver.call(
        _join_marginals, model, whole, options, (marginals, latent[:, :count], *rest)
    )
