"""The paper's two estimators, from standardised rows: the joint fit's starts, and two stages.

Under ``jit`` a fit is one program. On the host, a :class:`Driver` runs the long tasks as programs
of their own, and the rest in NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.engine import column_fits, em, fallback, loglik, search, starts
from snth_jax.engine.points import Point, alone, taken
from snth_jax.engine.rows import Rows, in_even_blocks, total
from snth_jax.engine.search import Starts
from snth_jax.engine.settings import Model, Options, Setting
from snth_jax.engine.status import Penalty, Status
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import SNTH, snth_member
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
    """Runs the tasks straight through, as tracing needs. The host has a subclass."""

    def call(self, task: Callable[..., Any], model: Model, *arguments: Any) -> Any:
        """Run one task."""
        return task(model, *arguments)

    def each_column(self, task: Callable[..., Any], model: Model, block: Any, *own: Any) -> Any:
        """``task(model, rows, *own)`` for each column, with its own weights and arguments."""

        def one(column: Any) -> Any:
            y, weight, *rest = column
            return task(model, in_even_blocks(Block(y[None], weight, block.design)), *rest)

        columns = block.y, block.weight, *own
        if len(block.y) <= _COLUMNS_AT_ONCE:
            return jax.vmap(one)(columns)
        # Equal groups, of which the last wraps around, so that the task is traced once.
        size = len(block.y)
        groups = np.resize(np.arange(size), (-(-size // _COLUMNS_AT_ONCE), _COLUMNS_AT_ONCE))
        found = jax.lax.map(jax.vmap(one), taken(columns, groups))
        return jax.tree.map(lambda a: a.reshape(groups.size, *a.shape[2:])[:size], found)


def joint_starts(model: Model, whole: Block, setting: Setting, driver: Driver) -> Starts:
    """Fit each column quickly, and from those fits make the starts of the joint one."""
    columns, (size, count), held = column_fits.as_columns(whole), whole.y.shape, setting.held
    anchors = column_fits.column_starts(columns, held, column_fits.SLANTS[0])
    flat = namespace(held.tail).broadcast_to(held.tail == 0, size)
    fits, latent = driver.each_column(
        column_fits.quick_fit, Model(SNTH), columns, setting.parts, anchors, flat
    )
    return starts.starts_for(model.form, whole, setting, fits, latent[:, :count])


def joint(model: Model, sample: Block, rows: Rows | None, options: Options) -> Estimate:
    """Make the joint fit of a ``sample``, under ``jit``; and go on to any ``rows`` that it is of.

    These are the stages of a plain fit in ``fitting/stages.py``, which cannot be traced.
    """
    points = joint_starts(model, sample, options.setting, Driver())
    some = in_even_blocks(sample)
    if rows is not None:
        found = fallback.finish(
            model, some, points, options._replace(penalty=as_count(Penalty.ALWAYS))
        ).found
        points = search.survivors(found, sample.weight.sum())
    found, penalized, steps, _ = fallback.finish(model, rows or some, points, options)
    point, value, *_ = found.best
    return Estimate(
        model.form.to_params(point.member(0)), point, value, found.status, penalized, steps
    )


def _join_marginals(model: Model, whole: Block, options: Options, fits: Any) -> Estimate:
    points, latent, status, penalized, steps = fits
    marginals, values = column_fits.joined(points)
    params, regression = starts.em_on_marginals(marginals, latent, whole.weight)
    regression, of_em, penalized_jointly = em.finish(regression, whole.weight.sum(), options)
    factor = lower_factor(unit_rows(regression.covariance_root()))
    params = params._replace(correlation_cholesky=factor)
    point = alone(snth_member(params), values)
    terms = model.form, options.setting.parts, loglik.prepared(options.setting.parts, point)
    value = total(lambda b: b.weight @ loglik.row_log_prob(*terms, b), in_even_blocks(whole))
    of_em = jnp.where(jnp.isfinite(value), of_em, int(Status.NON_FINITE))
    status = jnp.where(status.max() > 0, status.max(), of_em.astype(jnp.int32))
    penalized = penalized.any() | penalized_jointly
    return Estimate(params, point, value, status, penalized, steps.sum(dtype=jnp.int32))


def two_stage(model: Model, whole: Block, options: Options, driver: Driver) -> Estimate:
    """The marginal MLEs, then EM for Ψ̄ (§4.1, §4.2), on complete rows."""
    xp, (size, count), held = namespace(whole.y), whole.y.shape, options.setting.held
    columns = column_fits.as_columns(whole)
    each = (column_fits.column_starts(columns, held, slant) for slant in column_fits.SLANTS)
    points = jax.tree.map(lambda *leaves: xp.stack(leaves, axis=1), *each)
    own = taken(held._replace(correlation=held.correlation[:, :1], values={}), np.s_[:, None])
    setting = options.setting._replace(held=own._replace(values=column_fits.by_column(held.values)))
    by_column = Options(setting, *(xp.full(size, choice) for choice in options[1:]))
    fits, latent, *rest = driver.each_column(
        column_fits.thorough_fit, model, columns, points, by_column
    )
    return driver.call(_join_marginals, model, whole, options, (fits, latent[:, :count], *rest))
