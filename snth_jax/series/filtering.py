"""Runs a fitted series through observed rows, to get each row's distribution given the past.

:func:`passage` is the filter. It applies the VAR, GJR-GARCH and DCC with the parameters fixed, and
returns a ``Passage``: each row's conditional location, scale and correlation, and the state after
the last row. Log-likelihoods, centiles, backtests and one-step forecasts are all read from that.
The model of row t is, column by column,

    link(yₜ) = shiftₜ + middle + scaleₜ·(xₜ − middle)

The shift is linear in the covariates, Fourier terms and lags. The scale is the root of the
GJR-GARCH variance, times a *widening* for the uncertainty of missing lags. The row xₜ is drawn
from the *family*, the SNTH or the skew-t, and goes through any *flexible margins*, which are fitted
increasing transformations of its columns. Before its heavy tails the family is skew·|U| + N(0, Ψₜ),
up to location and scale, with U standard normal. DCC moves the correlation matrix Ψₜ. The SNTH
(skew-normal Tukey-h) then gives each column a Tukey-h tail, and the skew-t divides by √(χ²/ν).

A ``Law`` is a distribution object, and a ``Mapped`` law is one whose columns go through increasing
transformations, its ``maps``. A ``Member`` holds the family's parameters in the form that the
likelihood uses, and its *middle* is the mean that it would have without heavy tails. A ``Form``
holds the functions in which the SNTH and the skew-t differ. The state of DCC is a symmetric matrix
that is *packed* as its lower triangle.

The *link* is the transformation that takes bounded columns to the whole line, and p is the number
of columns. ``in_chunks(task, static, shared, rows, cost)`` is ``task(static, shared, rows)``,
compiled and run on some rows at a time. ``taken(tree, index)`` indexes every array of a pytree, and
``quietly`` silences NumPy's warnings about inf and NaN.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from snth_jax.data.bounds import Support
from snth_jax.data.matching import Schema
from snth_jax.data.row_labels import RowLabels
from snth_jax.data.series import CallerRows, Regressors, SeriesRows
from snth_jax.distributions.laws.base import Cells, Law, pytree
from snth_jax.distributions.laws.mapped import Mapped, Shift, Stretch
from snth_jax.engine.points import taken
from snth_jax.engine.runtime.chunks import in_chunks
from snth_jax.fitting.hosted import Hosted, answer
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts.base import Maps
from snth_jax.fitting.parts.slopes import Slopes
from snth_jax.kernels import likelihood
from snth_jax.kernels.cells import interval_counts
from snth_jax.kernels.forms import Form
from snth_jax.kernels.members import Member
from snth_jax.results.prediction.columns import chance_below
from snth_jax.results.prediction.rows import quietly
from snth_jax.series import in_order, recursions
from snth_jax.series.dynamics import Volatility
from snth_jax.series.limits import Limits
from snth_jax.series.model import SeriesModel, State
from snth_jax.series.recursions import Update

# A value more standard deviations out than this counts as impossible. The recursions multiply
# squares, which would overflow.
_FARTHEST_VALUE = 1e60
_CENSORED_ROW_COST = 1 << 14  # values in the lattice on which a censored row is integrated


def row_cost(column_count: int) -> int:
    """Return about how many values a compiled program holds for a row with its own correlation.

    It decides how many rows, or simulated paths, are processed at once.
    """
    return 4 * column_count * (column_count + 2)


def _products(static: tuple[Form, bool], member: Member, x: Array) -> Array:
    """Return the packed outer products that drive DCC, for rows x (rows, p) of the family."""
    form, has_missing = static
    is_missing = (x != x).T.astype(x.dtype)
    # Remove the location, and undo any heavy-tail transformation.
    z, _ = likelihood.latent_cells(form, member, jax.numpy.nan_to_num(x).T)
    return in_order.products(form, member, z, is_missing if has_missing else None).T


def _params(form: Form, member: Member, states: Array) -> Any:
    """Return the family's parameters, as a batch, under each of DCC's states (rows, pairs)."""

    def params_at(correlation: Array) -> Any:
        return form.to_params(in_order.with_correlation(member, correlation))

    return jax.vmap(params_at)(in_order.correlations(states.T))


@pytree
class _RowLaws(Hosted):
    """A batch of the family's distributions, one for each row, that is called from NumPy."""

    def log_prob(self, cells: Cells) -> np.ndarray:
        """Return each row's log-likelihood under its own distribution.

        Censored rows cost far more than the others, so the two groups are computed separately.
        """
        # `cells` gives each value as an interval, whose limits are equal if the value is exact. A
        # value of ±inf is made missing, and its row is marked as impossible.
        cells, is_impossible = cells.without_impossible()
        limits = np.stack(cells.ends)  # (2, rows, p)
        log_probs = np.zeros(len(is_impossible))
        censored_counts = interval_counts(limits.mT)
        for in_group in filter(np.any, (censored_counts == 0, censored_counts > 0)):
            most_censored = int(censored_counts[in_group].max())
            has_missing = bool(np.isnan(limits[:, in_group]).any())
            group = Cells(limits[0, in_group], limits[1, in_group], has_missing, most_censored)
            cost = _CENSORED_ROW_COST if most_censored else row_cost(self.shape[-1])
            laws = taken(self.law, in_group)
            # This computes `laws.log_prob(group)`.
            log_probs[in_group] = in_chunks(answer, "log_prob", None, (laws, group), cost)
        return np.where(is_impossible, -np.inf, log_probs)


@dataclass(frozen=True, eq=False)
class _OneRowLaw(FittedLaw):
    """The distribution of one row of a series, whose transformations earlier rows have fixed."""

    row_maps: Maps = ()

    def maps(self, x: np.ndarray | None = None) -> Maps:
        return self.row_maps


def variance_update(model: SeriesModel, innovations: np.ndarray) -> Update:
    """Return the GJR-GARCH steps for these innovations (rows, p), which are NaN where missing.

    A step is linear: next variance = kept·variance + added. For a model of constant volatility, the
    steps leave the variances as they are.
    """
    gjr = model.part(Volatility)
    if gjr is None:
        return Update(np.ones_like(innovations.T), np.zeros_like(innovations.T))
    return gjr.update(model.law.values, np.nan_to_num(innovations.T), np.isnan(innovations.T))


def correlation_update(model: SeriesModel, standardised: np.ndarray) -> Update:
    """Return the DCC steps for innovations (rows, p), each divided by its conditional scale."""
    # `threshold` only inverts the maps, so an empty `Law` serves as their base.
    flexible_margins = Mapped(Law(), model.law.maps())
    x = flexible_margins.threshold(model.member.middle + standardised)  # on the family's scale
    has_missing = bool(np.isnan(standardised).any())
    cost = row_cost(standardised.shape[1])
    products = in_chunks(_products, (model.form, has_missing), model.member, x, cost)
    a, b = (model.law.values[name] for name in in_order.DCC)
    # The next state is (1 − a − b)·target + a·products + b·state, and Ψ is its correlation matrix.
    target = in_order.Latent.of(model.member).correlation
    return recursions.dcc(a, b, target, products.T)


class Passage(NamedTuple):
    """The filter's output: the distribution of each of some rows, given the rows before it.

    Arrays have shape (rows, p) unless another is stated. Locations, scales and innovations are on
    the link's scale.

    Attributes:
        model: The fitted series.
        rows: The rows that were filtered.
        shifts: What the covariates, Fourier terms and lags add to the location.
        spreads: The conditional scale of each innovation, as a factor on the family's. It includes
            the widening for missing lags.
        correlations: The packed states of DCC, of shape (rows, pairs); None without DCC.
        shocks: The innovations divided by ``spreads``; NaN for a value that is missing or on a
            bound.
        impossible: Marks the rows that have a probability of 0, of shape (rows,).
        unscored: How many of the first rows only supply lags, and so get no answer.
        state: The filter's state after the last row.
        broken_bounds: Marks the guessed bounds that some earlier row has passed, before each row
            and after the last, of shape (2, rows + 1, p).
    """

    model: SeriesModel
    rows: SeriesRows
    shifts: np.ndarray
    spreads: np.ndarray
    correlations: np.ndarray | None
    shocks: np.ndarray
    impossible: np.ndarray
    unscored: int
    state: State
    broken_bounds: np.ndarray

    def _limits(self, rows: slice | int) -> Limits:
        """Return the bounds as they stood at these positions of ``broken_bounds``."""
        return self.model.limits._replace(is_broken=self.broken_bounds[:, rows])

    def _row_maps(self, limits: Limits) -> Maps:
        """Return each row's scale, location and link, with every array of shape (rows, p)."""
        maps = Stretch(self.spreads, self.model.member.middle), Shift(self.shifts), *limits.maps
        return jax.tree.map(lambda values: np.broadcast_to(values, self.spreads.shape), maps)

    @property
    def own_maps(self) -> Maps:
        """The transformations that may differ from row to row: the scale, location and link.

        Each of their arrays has an axis of rows. The link is the one that held before each row.
        """
        return self._row_maps(self._limits(np.s_[:-1]))

    @property
    def correlation_matrices(self) -> np.ndarray:
        """The conditional correlation of each row's normal noise, of shape (rows, p, p)."""
        states = self.state.correlation[None] if self.correlations is None else self.correlations
        matrices = in_order.correlations(states.T)
        return np.broadcast_to(matrices, (len(self.shifts), *matrices.shape[1:]))

    def _mapped(self, base: Law, row_maps: Maps) -> Mapped:
        """Return the family's distribution under any flexible margins, and then ``row_maps``."""
        return Mapped(base, (*self.model.law.maps(), *row_maps))

    def _family_params(self) -> Any:
        """Return the family's parameters for each row of a model with DCC, as a batch."""
        cost = row_cost(len(self.model.names))
        return in_chunks(_params, self.model.form, self.model.member, self.correlations, cost)

    def marginal_laws(self) -> Mapped:
        """Return a distribution for each row that is only to be asked about single columns.

        It has the long-run correlation and not that of DCC, which changes no marginal.
        """
        return self._mapped(self.model.law.at().base, self.own_maps)

    def first_model(self) -> FittedModel:
        """Return the first row's distribution as an ordinary fitted model without covariates.

        So a risk or a stress of the next row takes the same code as one of independent rows.
        """
        model = self.model
        column_count = len(model.names)
        params = model.law.params if self.correlations is None else taken(self._family_params(), 0)
        has_point_mass = model.limits.support.piled & np.isfinite(model.bounds)
        # One component, and a regression without terms: `row_maps` has the whole location and
        # scale.
        law = _OneRowLaw(
            table=replace(model.table, covariate_names=(), parts=(Slopes(),)),
            params=params,
            shares=np.ones(1),
            values={"coefficients": np.zeros((0, column_count))},
            support=Support(model.bounds, has_point_mass),
            discrete=None,
            row_maps=(*model.law.maps(), *taken(self.own_maps, 0)),
        )
        return FittedModel(law, Schema(model.names, (), {}), replace(model.record, source=None))

    def scored(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of per-row ``values``, with NaN in the rows that only supply lags."""
        values = np.array(values, float)
        values[: self.unscored] = np.nan
        return values

    @quietly
    def log_prob(self) -> np.ndarray:
        """Return each row's log-likelihood given the rows before it.

        A row that breaks a guessed bound is scored without that bound, times 1/(fitted rows + 2).
        That is the probability which Laplace's rule of succession gives to something that no
        fitted row has done. The other rows do not pay for it, so the total probability exceeds 1
        by at most that much.
        """
        # The family's distribution at the long-run correlation; under DCC, one for each row.
        base: Law = self.model.law.at().base
        if self.correlations is not None:
            base = _RowLaws(self.model.table.family.law(self._family_params()))
        limits_after_each_row = self._limits(np.s_[1:])
        laws = self._mapped(base, self._row_maps(limits_after_each_row))
        possible_rows = np.where(self.impossible[:, None], np.nan, self.rows.y)
        log_probs = laws.log_prob(Cells(possible_rows))
        breaks_a_bound = np.diff(self.broken_bounds, axis=1).any(axis=(0, 2))
        log_probs = log_probs - breaks_a_bound * np.log(self.model.fitted_rows + 2)
        return self.scored(np.where(self.impossible, -np.inf, log_probs))

    @quietly
    def centiles(self) -> np.ndarray:
        """Return P(Y ≤ y) for each value, under its column's distribution given earlier rows."""
        return self.scored(chance_below(self.marginal_laws(), self.rows.y))

    def latent_correlations(self) -> np.ndarray:
        """Return each row's correlation matrix before heavy tails, of shape (rows, p, p).

        It is the correlation of skew·|U| + normal noise, so it includes what skewness adds. The
        skew-t's division by √(χ²/ν) is left out.
        """
        skew = in_order.Latent.of(self.model.member).skew
        from_skewness = in_order.HALF_NORMAL_VARIANCE * np.outer(skew, skew)
        covariances = self.correlation_matrices + from_skewness
        deviations = np.sqrt(np.einsum("rii->ri", covariances))
        return self.scored(covariances / deviations[:, None] / deviations[..., None])


def _run_recursion(update: Update, first: np.ndarray, unscored: int) -> np.ndarray:
    """Return the states before each row and after the last, along the first axis.

    The state stays at ``first`` through the ``unscored`` rows, which only supply lags.
    """
    scored_steps = taken(update, np.s_[:, unscored:])
    states = recursions.states(scored_steps, first).T
    return np.pad(states, ((unscored, 0), (0, 0)), mode="edge")


@quietly
def passage(
    model: SeriesModel, rows: SeriesRows, state: State, outliers: np.ndarray | bool = False
) -> Passage:
    """Filter these rows, starting from ``state``, and return each one's conditional distribution.

    An impossible row counts as missing for the rows after it. The values marked as ``outliers``
    are scored, but count as missing in the lags and in GJR-GARCH.
    """
    centre, member = model.centre, model.member  # `centre` builds the VAR's regressors

    # Take the rows to the link's scale. A bound that was guessed from the fitted rows is dropped,
    # or "broken", once a row passes it. Passing one that the user gave is impossible.
    broken_bounds = model.limits.history(rows.y)
    limits = model.limits._replace(is_broken=broken_bounds[:, 1:])
    linked = limits.linked(rows.y)
    # The diagonal of the scale matrix's Cholesky factor stands in for the standard deviations.
    is_too_far = np.abs(linked - member.loc) > _FARTHEST_VALUE * member.factor.diagonal()
    is_impossible = np.any(limits.rules_out(rows.y) | is_too_far, axis=1)
    linked = np.where(is_impossible[:, None], np.nan, linked)

    # The VAR gives the conditional location. Missing lags leave it uncertain, which widens scales.
    exogenous = centre.exogenous(rows.regressors)  # the covariates and Fourier terms
    usable_as_lags = np.where(outliers, np.nan, linked)
    lags, widening, memory = centre.lagged(usable_as_lags, rows.regressors, state.memory)
    # `lags` and `widening`, like `variances` below, end with an extra row for the next time step.
    shifts = np.hstack([exogenous, lags[:-1]]) @ model.law.values["coefficients"]
    is_on_bound = limits.sides(rows.y).any(axis=0)
    innovations = np.where(is_on_bound, np.nan, linked - shifts - member.middle)
    innovations = innovations / widening[:-1]

    # GJR-GARCH gives the conditional variances.
    unscored = max(centre.lags - state.rows, 0)
    garch_steps = variance_update(model, np.where(outliers, np.nan, innovations))
    variances = _run_recursion(garch_steps, state.variances, unscored)
    standardised = innovations / np.sqrt(variances[:-1])

    # DCC gives the conditional correlations. It is shown the outliers, since a heavy-tailed family
    # bounds their effect on it.
    dcc_states = None
    last_dcc_state = state.correlation
    if model.moves:  # it has DCC
        dcc_steps = correlation_update(model, standardised)
        dcc_history = _run_recursion(dcc_steps, state.correlation, unscored)
        dcc_states = dcc_history[:-1]
        last_dcc_state = dcc_history[-1].copy()

    last_covariates = rows.regressors.covariates[-1].copy() if len(linked) else state.covariates
    final_state = State(
        state.rows + len(linked),
        memory,
        variances[-1].copy(),
        last_dcc_state,
        rows.timeline,
        last_covariates,
        rows.prices,
    )
    scales = (np.sqrt(variances) * widening)[:-1]
    return Passage(
        model,
        rows,
        shifts,
        scales,
        dcc_states,
        standardised,
        is_impossible,
        unscored,
        final_state,
        broken_bounds,
    )


def own_passage(model: SeriesModel, purpose: str) -> Passage:
    """Filter all the rows that the model holds, from the first.

    If it holds none, as after loading, a ValueError says that ``purpose`` needs them.
    """
    rows = model.rows_seen(purpose)
    outliers = np.zeros(rows.y.shape, bool)
    if model.outliers is not None:
        outliers[: model.fitted_rows] = model.outliers
    # Start from the bounds as they were at the fit. `but` copies the model with new fields.
    return passage(model.but(limits=model.limits.as_fitted), rows, model.first_state, outliers)


def next_row(model: SeriesModel, x: Regressors) -> Passage:
    """Return the one-step-ahead distribution, where x begins with the next row's regressors."""
    missing_row = np.full((1, len(model.names)), np.nan)
    # No table of the user's stands behind this row, so it is simply labelled 0.
    caller = CallerRows(RowLabels(np.arange(1)), np.arange(1))
    rows = SeriesRows(missing_row, x[:1], caller, model.state.timeline)
    return passage(model, rows, model.state)


def after(later: Passage) -> SeriesModel:
    """Return the model as it stands after some later rows: a new state, but the same estimates."""
    model = later.model
    limits = model.limits._replace(is_broken=later.broken_bounds[:, -1].copy())
    seen = None if model.seen is None else model.seen.followed_by(later.rows)
    return model.but(state=later.state, limits=limits, seen=seen)
