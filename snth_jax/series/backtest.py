"""The one-step-ahead value at risk and expected shortfall of every row of a series.

A result's ``backtest`` compares these with the losses that occurred. They are computed by
importance sampling, and all rows share one small set of quasi-random scenarios. The scenarios are
drawn about the quantile of a loss that is linear in their first coordinate. Each row then reflects
them, so that this first axis points in the direction in which its own loss rises fastest.

A scenario holds the random inputs of one latent row, (skew·|U| + correlated noise)·√(ν/χ²), where
U and the noise are normal and the last factor is 1 unless the family is the skew-t. A ``Passage``
is the filter's output, which has each row's conditional location, scale and correlation.

A ``Member`` holds the parameters of the innovations' distribution, and a ``Form`` the functions in
which the SNTH and the skew-t differ. ``Maps`` are increasing transformations of each column, which
are applied in turn. The number of columns is p.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.distributions.laws import risk
from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.engine.runtime.chunks import in_chunks, rows_in_a_chunk
from snth_jax.engine.runtime.threads import side_by_side
from snth_jax.fitting.parts.base import Maps
from snth_jax.kernels.forms import Form
from snth_jax.kernels.members import Member
from snth_jax.results.prediction.rows import quietly
from snth_jax.series import in_order
from snth_jax.series.filtering import Passage
from snth_jax.special.arrays import AnyArray
from snth_jax.special.linalg import full_precision

_SCENARIO_COUNT = 512
# The slope of each column's loss is a finite difference over this many latent standard deviations.
_PROBE_DISTANCE = 2.0
# The standard deviation of the proposal along the first axis. It is above 1 because the loss is
# not quite linear, so its quantile is not quite where the proposal is centred.
_PROPOSAL_SCALE = 1.2


class _Scenarios(NamedTuple):
    """Draws from the importance sampler's proposal. Scenarios run along the last axis.

    Attributes:
        normal: The p + 1 normal inputs. The first is shifted and widened; the others are standard.
        t_factor: The skew-t's factor √(ν/χ²), or 1 for the SNTH.
        shift: The mean of the first normal input under the proposal.
        weight: The importance weight for χ² alone. Each row multiplies it by the density ratio of
            the normal inputs.
    """

    normal: np.ndarray
    t_factor: np.ndarray
    shift: np.ndarray
    weight: np.ndarray


# The innovations' distribution, their flexible margins if any, and the scenarios.
_SharedInputs = tuple[Member, Maps, _Scenarios]
# A row's scale, location and link; the Cholesky factor of its correlation; and its portfolio.
_RowInputs = tuple[Maps, Array, Array]


def _draw_scenarios(column_count: int, df: float, level: float) -> _Scenarios:
    """Return Sobol scenarios that are concentrated near the ``level`` quantile of a linear loss."""
    from scipy import special  # a slow import that only this needs

    # Of shape (p + 4, scenarios). The first coordinate is uniform, and the others standard normal.
    points = risk.sobol_points(column_count)[:_SCENARIO_COUNT].T
    chi2_over_df = np.ones(_SCENARIO_COUNT)
    t_quantile = max(special.stdtrit(df, level), 0)
    weight = chi2_over_df / _SCENARIO_COUNT
    if df < np.inf:
        # Given a loss at that quantile, χ² is smaller by this factor, so it is drawn smaller too.
        tilt = 1 + t_quantile**2 / df
        chi2_over_df = special.gammaincinv(df / 2, points[0]) * 2 / (df * tilt)
        # Multiply by the true density of χ² over that of the proposal.
        weight = weight * np.exp(t_quantile**2 * chi2_over_df / 2 - df / 2 * np.log(tilt))
    shift = t_quantile * np.sqrt(chi2_over_df)
    first_normal = shift + _PROPOSAL_SCALE * points[1]
    normal = np.vstack([first_normal, points[2 : column_count + 2]])
    return _Scenarios(normal, chi2_over_df**-0.5, shift, weight)


def _row_losses(form: Form, shared: _SharedInputs, row: _RowInputs) -> tuple[Array, Array]:
    """Return one row's portfolio loss in each scenario, and each scenario's importance weight."""
    member, innovation_maps, scenarios = shared
    row_maps, correlation_factor, holdings = row
    # Here the columns run along the first axis, so every parameter gets an axis for the scenarios.
    maps = jax.tree.map(lambda values: values[:, None], (*innovation_maps, *row_maps))
    # The empty `Law()` is a placeholder: this object only serves to apply the transformations.
    transformation = Mapped(Law(), maps)

    def column_losses(noise: AnyArray, u: AnyArray, t_factor: AnyArray) -> Array:
        """Return the loss on each holding, of shape (p, scenarios)."""
        # Form the latent rows, and give them the family's location, scale and heavy tails.
        family_rows = in_order.family_rows(form, member, noise, u, t_factor)
        return -holdings[:, None] * transformation.to_data(family_rows)

    # Find the slope of the loss in each column's noise, on the side where that column loses.
    losing_signs = jnp.where(holdings > 0, -1.0, 1.0)
    probe_steps = np.array([[0, _PROBE_DISTANCE]], holdings.dtype)
    # At both probes, |U| is at its mean and the t factor is 1.
    mean_u = 0 * probe_steps[0] + in_order.HALF_NORMAL_MEAN
    unit_t_factor = probe_steps[0] ** 0
    probed = column_losses(losing_signs[:, None] * probe_steps, mean_u, unit_t_factor)
    least_rise = np.finfo(holdings.dtype).tiny ** 0.25  # so that a flat loss has a direction too
    slopes = losing_signs * (probed[:, 1] - probed[:, 0] + least_rise)
    slopes = slopes / jnp.abs(slopes).max()

    # The direction of steepest loss among the independent normal inputs: U, and the white noise.
    slope_in_u = jnp.maximum(slopes @ in_order.Latent.of(member).skew, 0)
    steepest = jnp.append(slope_in_u, slopes @ correlation_factor)
    steepest = steepest / jnp.linalg.norm(steepest)

    # A Householder reflection takes the scenarios' first axis to that direction.
    householder = steepest.at[0].add(1) / jnp.sqrt(1 + steepest[0])
    normal = householder[:, None] * (householder @ scenarios.normal)[None] - scenarios.normal

    # Only |U| counts, so the proposal's density is averaged over a scenario and its image at −U.
    along_steepest = scenarios.normal[0]
    images = jnp.stack([along_steepest, along_steepest - 2 * steepest[0] * normal[0]])
    proposal_scores = (images - scenarios.shift[None]) / _PROPOSAL_SCALE
    # The density of the proposal over the standard normal one, times _PROPOSAL_SCALE.
    density_ratios = jnp.exp((images**2 - jnp.square(proposal_scores)) / 2)

    noise = correlation_factor @ normal[1:]
    losses = column_losses(noise, normal[0], scenarios.t_factor).sum(axis=0)
    weights = scenarios.weight * 2 * _PROPOSAL_SCALE / density_ratios.sum(axis=0)
    return losses, weights


@full_precision
def _losses(form: Form, shared: _SharedInputs, rows: _RowInputs) -> tuple[Array, Array]:
    """Return the losses and importance weights of many rows, each of shape (rows, scenarios)."""
    return jax.vmap(partial(_row_losses, form, shared))(rows)


@quietly  # silences NumPy's warnings about inf and NaN
def risks(passage: Passage, held: np.ndarray, level: np.float64) -> np.ndarray:
    """Return each row's value at risk and expected shortfall, of shape (2, rows).

    ``held`` is the portfolio of each row, of shape (rows, p), and ``level`` is a probability such
    as 0.99. The first rows of a series, which only supply lags, get NaN.
    """
    model = passage.model
    column_count = held.shape[1]
    scenarios = _draw_scenarios(column_count, model.df, float(level))
    shared = model.member, model.law.maps(), scenarios
    row_inputs = passage.own_maps, np.linalg.cholesky(passage.correlation_matrices), held

    values_per_row = _SCENARIO_COUNT * (column_count + 2)
    # The rows are split among threads here, so that each core also sorts its own chunks' losses.
    chunk_size = rows_in_a_chunk(len(held), values_per_row)

    def risks_of_chunk(start: int) -> tuple[AnyArray, AnyArray]:
        chunk = jax.tree.map(lambda values: values[start : start + chunk_size], row_inputs)
        # This is `_losses(form, shared, chunk)`, compiled, with its results in NumPy.
        losses, weights = in_chunks(_losses, model.form, shared, chunk, values_per_row)
        # The weighted `level` quantile of each row's losses, and their mean beyond it.
        return risk.of_scenarios(losses, weights, level)

    chunk_starts = range(0, max(len(held), 1), chunk_size)
    row_risks = np.hstack(side_by_side(risks_of_chunk, chunk_starts))
    return passage.scored(row_risks.T).T  # puts NaN in the rows that only supply lags
