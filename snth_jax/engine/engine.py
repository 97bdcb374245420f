"""Mondal and Genton's two estimators on standardised rows: the joint MLE, and the two-stage one.

In their skew-normal-Tukey-h (SNTH) model, U is standard normal, Ψ̄ is a correlation matrix, and

    y = loc + scale·z·exp(h·z²/2) in each column,    z = skew·|U| + N(0, Ψ̄).

Both estimators begin by fitting each column on its own. The joint fit, which also serves the
skew-t, makes its starting points from those fits. The two-stage estimator keeps them, and estimates
only Ψ̄, by EM.

Under ``jit`` a fit is one compiled program. On the host, which is plain Python outside ``jit``, a
:class:`Driver` runs the long tasks as programs of their own, and the rest in NumPy.

A ``Block`` holds rows with the shape (columns, rows). The latent values are scale·z: the
residuals with their heavy tails removed. The slant is Azzalini's form of the skewness parameter.
Its MLE may be infinite, which a penalty prevents.

``Rows`` are the data cut into equal blocks, as ``in_even_blocks`` does. ``Model.form`` holds the
family's formulas. A ``Setting`` has the fixed values (``held``, with NaN for a free parameter) and
the parts, which are fitted transformations such as a regression on covariates. ``Options`` add when
to penalise the slant and when to stop. ``taken(tree, index)`` indexes every array of a pytree.
``namespace`` returns NumPy for NumPy arrays, and ``jax.numpy`` otherwise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.engine import column_fits, em, fallback, loglik, search, starts
from snth_jax.engine.column_fits import Separate
from snth_jax.engine.points import Point, Points, alone, taken
from snth_jax.engine.rows import Rows, in_even_blocks, total
from snth_jax.engine.search import Starts
from snth_jax.engine.settings import Model, Options, Setting
from snth_jax.engine.status import Penalty, Status
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import SNTH, snth_member
from snth_jax.special.arrays import as_count, namespace
from snth_jax.special.linalg import lower_factor, unit_rows
from snth_jax.special.shapes import Count, Flag, Scalar

_Result = TypeVar("_Result")

# So many columns are fitted in one ``vmap``. Few then wait for the slowest, and the memory does not
# grow with the number of columns.
_COLUMNS_AT_ONCE = 8


class Estimate(NamedTuple):
    """A fit in standardised units."""

    params: Any  # the family's own named tuple of parameters
    point: Point  # the same estimate in the optimiser's parameterisation
    loglik: Scalar
    status: Count  # a code of ``Status``
    penalized: Flag  # whether the slant was penalised
    steps: Count  # evaluations of the likelihood


class Driver:
    """Calls a fit's tasks directly, as tracing needs. The host's subclass compiles each one."""

    def call(self, task: Callable[..., _Result], model: Model, *arguments: object) -> _Result:
        """Return ``task(model, *arguments)``."""
        return task(model, *arguments)

    def each_column(
        self, task: Callable[..., _Result], model: Model, columns: Separate, *arguments: object
    ) -> _Result:
        """Return ``task(model, rows, *arguments)`` for each column, stacked along a leading axis.

        ``columns`` has the values and a weight for each, both as (columns, rows), and the shared
        design matrix. ``rows`` is one of those columns. The arrays in ``arguments`` have a leading
        axis of columns, and the task gets that column's entries.
        """

        def on_column(column_inputs: tuple[Any, ...]) -> _Result:
            y, weight, *column_arguments = column_inputs
            rows = in_even_blocks(Block(y[None], weight, columns.design))
            return task(model, rows, *column_arguments)

        inputs = columns.y, columns.weight, *arguments
        column_count = len(columns.y)
        if column_count <= _COLUMNS_AT_ONCE:
            return jax.vmap(on_column)(inputs)

        # Equal groups, of which the last wraps around, so that the task is traced once.
        group_count = -(-column_count // _COLUMNS_AT_ONCE)
        groups = np.resize(np.arange(column_count), (group_count, _COLUMNS_AT_ONCE))
        by_group = jax.lax.map(jax.vmap(on_column), taken(inputs, groups))
        return jax.tree.map(
            lambda leaf: leaf.reshape(groups.size, *leaf.shape[2:])[:column_count], by_group
        )


def joint_starts(model: Model, data: Block, setting: Setting, driver: Driver) -> Starts:
    """Return the starting points of the joint fit, which come from a quick fit of each column."""
    columns = column_fits.as_columns(data)
    column_count, row_count = data.y.shape
    held = setting.held
    # Whatever the family, each column gets a univariate SNTH fit, from a single start.
    anchors = column_fits.column_starts(columns, held, column_fits.SLANTS[0])
    has_zero_tail = namespace(held.tail).broadcast_to(held.tail == 0, column_count)
    fits, latent = driver.each_column(
        column_fits.quick_fit, Model(SNTH), columns, setting.parts, anchors, has_zero_tail
    )
    # The latent values end with the padding of their blocks, which is cut off.
    return starts.starts_for(model.form, data, setting, fits, latent[:, :row_count])


def joint(model: Model, sample: Block, rows: Rows | None, options: Options) -> Estimate:
    """Return the joint maximum-likelihood estimate, as a function that ``jit`` can trace.

    If ``rows`` is None, the ``sample`` is all the data. Otherwise it is a subsample of those rows:
    the starts are first compared on it, and the best optima go on to all the rows.

    These are the stages of a plain fit in ``fitting/stages.py``, which cannot be traced.
    """
    points = joint_starts(model, sample, options.setting, Driver())
    sample_rows = in_even_blocks(sample)
    if rows is not None:
        # A subsample may lack a finite maximum even though all the rows have one.
        always_penalized = options._replace(penalty=as_count(Penalty.ALWAYS))
        on_sample = fallback.finish(model, sample_rows, points, always_penalized)
        # The optima that came close to the best on the subsample are the new starts.
        points = search.survivors(on_sample.found, sample.weight.sum())
    # The multi-start search, which may be repeated under the penalty if the slant diverges.
    result = fallback.finish(model, rows or sample_rows, points, options)
    best = result.found.best
    params = model.form.to_params(best.point.member(0))  # the point has one component
    return Estimate(
        params, best.point, best.loglik, result.found.status, result.penalized, result.steps
    )


def _join_marginals(
    model: Model, data: Block, options: Options, fits: tuple[Points, Array, Array, Array, Array]
) -> Estimate:
    """Do the second stage: estimate the correlation matrix, given each column's own fit.

    ``fits`` holds the results of ``column_fits.thorough_fit``, stacked by column: the estimate, the
    latent values, the status, whether the slant was penalised, and the number of steps.
    """
    column_points, latent, column_statuses, column_penalized, column_steps = fits
    # The columns' fitted distributions, and their parts' parameters as those of one table.
    marginals, values = column_fits.joined(column_points)
    # A few EM steps on the latent values begin the estimate, and ``em.finish`` finds their limit.
    # EM estimates the covariance Ψ of z's normal term without constraining its diagonal. It holds Ψ
    # as a regression of the whitened rows' one skewed direction on their other directions.
    params, regression = starts.em_on_marginals(marginals, latent, data.weight)
    regression, em_status, em_penalized = em.finish(regression, data.weight.sum(), options)
    # A square root of Ψ with its rows scaled to length 1 is a square root of Ψ̄. It is then made
    # triangular.
    factor = lower_factor(unit_rows(regression.covariance_root()))
    params = params._replace(correlation_cholesky=factor)
    point = alone(snth_member(params), values)  # in the optimiser's parameterisation

    parts = options.setting.parts
    prepared = loglik.prepared(parts, point)  # inverts the scale matrix once for all blocks

    def block_loglik(block: Block) -> Array:
        return block.weight @ loglik.row_log_prob(model.form, parts, prepared, block)

    value = total(block_loglik, in_even_blocks(data))  # the joint log-likelihood
    em_status = jnp.where(jnp.isfinite(value), em_status, int(Status.NON_FINITE))
    # A column that did not converge decides the status; the code of convergence is 0.
    has_failed_column = column_statuses.max() > 0
    status = jnp.where(has_failed_column, column_statuses.max(), em_status.astype(jnp.int32))
    penalized = column_penalized.any() | em_penalized
    return Estimate(params, point, value, status, penalized, column_steps.sum(dtype=jnp.int32))


def two_stage(model: Model, data: Block, options: Options, driver: Driver) -> Estimate:
    """Return the two-stage estimate for complete rows: the marginal MLEs, then EM for Ψ̄.

    These are §4.1 and §4.2 of the paper.
    """
    xp = namespace(data.y)
    column_count, row_count = data.y.shape
    held = options.setting.held
    columns = column_fits.as_columns(data)
    # Each column is fitted from several starts, which differ in their slant.
    by_slant = (column_fits.column_starts(columns, held, slant) for slant in column_fits.SLANTS)
    points = jax.tree.map(lambda *leaves: xp.stack(leaves, axis=1), *by_slant)  # (columns, starts)

    # Each column gets the options of a one-column table, along a leading axis. So a held array of
    # shape (p,) becomes (p, 1), and the correlation becomes (p, 1, 1).
    column_held = held._replace(correlation=held.correlation[:, :1], values={})
    column_held = taken(column_held, np.s_[:, None])
    column_held = column_held._replace(values=column_fits.by_column(held.values))
    column_setting = options.setting._replace(held=column_held)
    # The options after the setting are scalars, which are the same for every column.
    repeated_choices = (xp.full(column_count, choice) for choice in options[1:])
    column_options = Options(column_setting, *repeated_choices)

    column_points, latent, statuses, penalized, steps = driver.each_column(
        column_fits.thorough_fit, model, columns, points, column_options
    )
    fits = column_points, latent[:, :row_count], statuses, penalized, steps
    return driver.call(_join_marginals, model, data, options, fits)
