"""The one-step-ahead value at risk and expected shortfall of every row of a series.

A result's ``backtest`` compares these with the losses that occurred. Given the past, a row y of p
values has the loss −holdings·y, where, column by column,

    z = (skew·|U| + noise)·√(ν/χ²)         the latent row
    e = g(loc + τ(scale·z))                the innovation
    y = link⁻¹(μ + m + σ·(e − m))

U is standard normal, and the noise is normal with the row's correlation matrix. The skew-t has ν
degrees of freedom, and τ is the identity. The skew-normal-Tukey-h (SNTH) has ν = ∞, so √(ν/χ²) = 1,
and τ(x) = x·exp(h·x²/2). Under "flexible margins" g is a fitted sinh-arcsinh transformation, and
otherwise the identity. The *link* takes a bounded column to the whole line, unless the column is
censored at its bound.

The constants loc, scale, skew and h or ν are held in a ``Member``, and m is the mean that it would
have without heavy tails. A ``Form`` holds the functions in which the two families differ. Only μ,
σ, the correlation and the link vary from row to row. They are in a ``Passage``, the filter's
output. ``Maps`` are increasing transformations of each column, which are applied in turn.

The risks are computed by importance sampling, and all rows share one small set of quasi-random
scenarios. A scenario is a χ² and p + 1 normal coordinates, of which the first is shifted towards
large losses. Each row reflects those coordinates into its own normal inputs (U, white noise), so
that the shift points in the direction in which its loss rises fastest.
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
# The slope of each column's loss is a finite difference over this distance in its noise.
_PROBE_DISTANCE = 2.0
# The standard deviation of the proposal's first coordinate. It is above 1 because the loss is
# not quite linear, so its quantile is not quite where the proposal is centred.
_PROPOSAL_SCALE = 1.2


class _Scenarios(NamedTuple):
    """Draws from the importance sampler's proposal. Scenarios run along the last axis.

    Attributes:
        normal: The p + 1 coordinates, before any reflection. All but the first are standard normal.
        t_factor: The skew-t's factor √(ν/χ²), or 1 for the SNTH.
        shift: The mean of the first coordinate under the proposal.
        weight: The importance weight of χ², divided by the number of scenarios. Each row multiplies
            it by the importance weight of its normal inputs.
    """

    normal: np.ndarray
    t_factor: np.ndarray
    shift: np.ndarray
    weight: np.ndarray


# The family's parameters, the transformation g if there is one, and the scenarios.
_SharedInputs = tuple[Member, Maps, _Scenarios]
# A row's transformations from e to y, the Cholesky factor of its correlation, and its holdings.
_RowInputs = tuple[Maps, Array, Array]


def _draw_scenarios(column_count: int, df: float, level: float) -> _Scenarios:
    """Return Sobol scenarios that are concentrated near the ``level`` quantile of a linear loss.

    Such a loss is Student's t with ``df`` degrees of freedom: the first coordinate times √(ν/χ²).
    For a level below 0.5, the scenarios are centred on its median instead.
    """
    from scipy import special  # a slow import that only this needs

    # Of shape (p + 4, scenarios). The first coordinate is uniform, and the others standard normal.
    # The last two are not needed here.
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
    # Values have the shape (p, scenarios), so each parameter of shape (p,) becomes (p, 1).
    maps = jax.tree.map(lambda values: values[:, None], (*innovation_maps, *row_maps))
    # The empty `Law()` is a placeholder: this object only serves to apply the transformations.
    transformation = Mapped(Law(), maps)

    def column_losses(noise: AnyArray, u: AnyArray, t_factor: AnyArray) -> Array:
        """Return the loss on each holding, of shape (p, scenarios). Only |u| matters."""
        # This is loc + τ(scale·z), which the transformations take to y.
        family_rows = in_order.family_rows(form, member, noise, u, t_factor)
        return -holdings[:, None] * transformation.to_data(family_rows)

    # Find the slope of the loss in each column's noise, on the side where that column loses.
    losing_signs = jnp.where(holdings > 0, -1.0, 1.0)
    probe_steps = np.array([[0, _PROBE_DISTANCE]], holdings.dtype)
    # At both probes, |U| is at its mean and the t factor is 1. The arithmetic only gives these
    # constants the probes' shape and type.
    mean_u = 0 * probe_steps[0] + in_order.HALF_NORMAL_MEAN
    unit_t_factor = probe_steps[0] ** 0
    probed = column_losses(losing_signs[:, None] * probe_steps, mean_u, unit_t_factor)
    # A negligible rise, far from underflow, gives a flat loss a direction too.
    least_rise = np.finfo(holdings.dtype).tiny ** 0.25
    slopes = losing_signs * (probed[:, 1] - probed[:, 0] + least_rise)
    slopes = slopes / jnp.abs(slopes).max()

    # The direction of steepest loss among the independent normal inputs: U, and the white noise.
    # A loss that falls with |U| is largest at U = 0, so the proposal is then not shifted in U.
    slope_in_u = jnp.maximum(slopes @ in_order.Latent.of(member).skew, 0)
    steepest = jnp.append(slope_in_u, slopes @ correlation_factor)
    steepest = steepest / jnp.linalg.norm(steepest)

    # With s = steepest and v = (s + e₀)/√(1 + s₀), the orthogonal matrix v·vᵀ − I takes the first
    # unit vector e₀ to s. It is minus a Householder reflection. The first of the inputs is U.
    householder = steepest.at[0].add(1) / jnp.sqrt(1 + steepest[0])
    inputs = householder[:, None] * (householder @ scenarios.normal)[None] - scenarios.normal

    # Only |U| counts, so the proposal's density is averaged over a scenario and its image at −U.
    # It differs from the standard normal only in s·inputs, which is the scenario's first
    # coordinate. Replacing U by −U takes 2·s₀·U off that.
    along_steepest = scenarios.normal[0]
    images = jnp.stack([along_steepest, along_steepest - 2 * steepest[0] * inputs[0]])
    proposal_scores = (images - scenarios.shift[None]) / _PROPOSAL_SCALE
    # The density of the proposal over the standard normal one, times _PROPOSAL_SCALE.
    density_ratios = jnp.exp((images**2 - jnp.square(proposal_scores)) / 2)

    noise = correlation_factor @ inputs[1:]
    losses = column_losses(noise, inputs[0], scenarios.t_factor).sum(axis=0)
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
