"""Carries a fitted series through rows, and gives each row's law given those before it."""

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

_FARTHEST = 1e60  # standard deviations; a recursion multiplies squares, which must not overflow
_INTERVAL_COST = 1 << 14  # values that a censored row's lattice holds


def row_cost(size: int) -> int:
    """About how many values a program holds for a row that has matrices of its own."""
    return 4 * size * (size + 2)


def _products(static: tuple[Form, bool], member: Member, x: Array) -> Array:
    (form, has_holes), unknown = static, (x != x).T.astype(x.dtype)
    z = likelihood.latent_cells(form, member, jax.numpy.nan_to_num(x).T)[0]
    return in_order.products(form, member, z, unknown if has_holes else None).T


def _params(form: Form, member: Member, states: Array) -> Any:
    """The family's parameters under each of these states of the correlation."""

    def under(correlation: Array) -> Any:
        return form.to_params(in_order.with_correlation(member, correlation))

    return jax.vmap(under)(in_order.correlations(states.T))


@pytree
class _RowLaws(Hosted):
    """A family's law for each row."""

    def log_prob(self, cells: Cells) -> np.ndarray:
        cells, impossible = cells.without_impossible()
        ends = np.stack(cells.ends)
        found = np.zeros(len(impossible))
        counts = interval_counts(ends.mT)
        for rows in filter(np.any, (counts == 0, counts > 0)):
            most = int(counts[rows].max())
            holes = bool(np.isnan(ends[:, rows]).any())
            some = Cells(ends[0, rows], ends[1, rows], holes, most)
            cost = _INTERVAL_COST if most else row_cost(self.shape[-1])
            found[rows] = in_chunks(answer, "log_prob", None, (taken(self.law, rows), some), cost)
        return np.where(impossible, -np.inf, found)


@dataclass(frozen=True, eq=False)
class _OneRowLaw(FittedLaw):
    """The distribution of one row of a series, whose maps the earlier rows have settled."""

    row_maps: Maps = ()

    def maps(self, x: np.ndarray | None = None) -> Maps:
        return self.row_maps


def variance_update(model: SeriesModel, shocks: np.ndarray) -> Update:
    """What shocks (rows, p), NaN where unknown, do to the variances."""
    if (part := model.part(Volatility)) is None:
        return Update(np.ones_like(shocks.T), np.zeros_like(shocks.T))
    return part.update(model.law.values, np.nan_to_num(shocks.T), np.isnan(shocks.T))


def correlation_update(model: SeriesModel, shocks: np.ndarray) -> Update:
    """What standardised shocks do to the state of a moving correlation."""
    x = Mapped(Law(), model.law.maps()).threshold(model.member.middle + shocks)
    static = model.form, bool(np.isnan(shocks).any())
    products = in_chunks(_products, static, model.member, x, row_cost(shocks.shape[1]))
    a, b = (model.law.values[name] for name in in_order.DCC)
    return recursions.dcc(a, b, in_order.Latent.of(model.member).correlation, products.T)


class Passage(NamedTuple):
    """What a series knew of each of some rows before it came. Rows run along the first axis."""

    model: SeriesModel
    rows: SeriesRows
    shifts: np.ndarray  # what the design adds to the centre
    spreads: np.ndarray  # the factor on each shock
    correlations: np.ndarray | None  # the packed states, if they move
    shocks: np.ndarray  # divided by their spreads; NaN in a hole or on a bound
    impossible: np.ndarray
    unscored: int  # the first rows of a series only supply lags
    state: State  # after them
    broken_bounds: np.ndarray  # before each row and after the last: (2, rows + 1, columns)

    def _limits(self, rows: slice | int) -> Limits:
        return self.model.limits._replace(is_broken=self.broken_bounds[:, rows])

    def _row_maps(self, limits: Limits) -> Maps:
        maps = Stretch(self.spreads, self.model.member.middle), Shift(self.shifts), *limits.maps
        return jax.tree.map(lambda values: np.broadcast_to(values, self.spreads.shape), maps)

    @property
    def own_maps(self) -> Maps:
        """The maps that may differ from row to row. Each of their arrays has an axis of rows."""
        return self._row_maps(self._limits(np.s_[:-1]))

    @property
    def correlation_matrices(self) -> np.ndarray:
        """That of each row's normal noise."""
        states = self.state.correlation[None] if self.correlations is None else self.correlations
        found = in_order.correlations(states.T)
        return np.broadcast_to(found, (len(self.shifts), *found.shape[1:]))

    def _mapped(self, base: Law, own: Maps) -> Mapped:
        return Mapped(base, (*self.model.law.maps(), *own))

    def _family_params(self) -> Any:
        """The family's parameters in each row, where the correlation moves."""
        cost = row_cost(len(self.model.names))
        return in_chunks(_params, self.model.form, self.model.member, self.correlations, cost)

    def marginal_laws(self) -> Mapped:
        """Laws that are right in each column on its own, which no correlation changes."""
        return self._mapped(self.model.law.at().base, self.own_maps)

    def first_model(self) -> FittedModel:
        """The first row alone, as a model without covariates. It answers as any other does."""
        model, size = self.model, len(self.model.names)
        params = model.law.params if self.correlations is None else taken(self._family_params(), 0)
        law = _OneRowLaw(
            table=replace(model.table, covariate_names=(), parts=(Slopes(),)),
            params=params,
            shares=np.ones(1),
            values={"coefficients": np.zeros((0, size))},
            support=Support(model.bounds, model.limits.support.piled & np.isfinite(model.bounds)),
            discrete=None,
            row_maps=(*model.law.maps(), *taken(self.own_maps, 0)),
        )
        return FittedModel(law, Schema(model.names, (), {}), replace(model.record, source=None))

    def scored(self, values: np.ndarray) -> np.ndarray:
        """An answer for each row, with NaN for those that only supply lags."""
        values = np.array(values, float)
        values[: self.unscored] = np.nan
        return values

    @quietly
    def log_prob(self) -> np.ndarray:
        """Each row's log-likelihood.

        A row that breaks a guessed bound is scored without that bound, times the chance that
        Laplace's rule gives to something that no fitted row has done. The other rows do not pay
        for that chance, so the total probability exceeds 1 by at most 1/(fitted rows + 2).
        """
        base: Law = self.model.law.at().base
        if self.correlations is not None:
            base = _RowLaws(self.model.table.family.law(self._family_params()))
        laws = self._mapped(base, self._row_maps(self._limits(np.s_[1:])))
        found = laws.log_prob(Cells(np.where(self.impossible[:, None], np.nan, self.rows.y)))
        is_break = np.diff(self.broken_bounds, axis=1).any(axis=(0, 2))
        found = found - is_break * np.log(self.model.fitted_rows + 2)
        return self.scored(np.where(self.impossible, -np.inf, found))

    @quietly
    def centiles(self) -> np.ndarray:
        """P(Y ≤ y) for each cell, in its own column."""
        return self.scored(chance_below(self.marginal_laws(), self.rows.y))

    def latent_correlations(self) -> np.ndarray:
        """Those of the latent rows, to which skew adds; a t's χ² is left out."""
        skew = in_order.Latent.of(self.model.member).skew
        found = self.correlation_matrices + (1 - in_order.HALF_NORMAL_MEAN**2) * np.outer(
            skew, skew
        )
        roots = np.sqrt(np.einsum("rii->ri", found))
        return self.scored(found / roots[:, None] / roots[..., None])


def _unrolled(update: Update, first: np.ndarray, unscored: int) -> np.ndarray:
    """The states before each row and after the last, along the first axis."""
    states = recursions.states(taken(update, np.s_[:, unscored:]), first).T
    return np.pad(states, ((unscored, 0), (0, 0)), mode="edge")


@quietly
def passage(
    model: SeriesModel, rows: SeriesRows, state: State, outliers: np.ndarray | bool = False
) -> Passage:
    """Carry a state through these rows. One that is impossible is carried as missing.

    The ``outliers`` are scored, but are missing as lags and as news of the volatility.
    """
    centre, member, broken_bounds = model.centre, model.member, model.limits.history(rows.y)
    limits = model.limits._replace(is_broken=broken_bounds[:, 1:])
    linked = limits.linked(rows.y)
    is_far = np.abs(linked - member.loc) > _FARTHEST * member.factor.diagonal()
    impossible = np.any(limits.rules_out(rows.y) | is_far, axis=1)
    linked = np.where(impossible[:, None], np.nan, linked)
    known = centre.known(rows.regressors)
    passed_on = np.where(outliers, np.nan, linked)
    lags, widening, memory = centre.lagged(passed_on, rows.regressors, state.memory)
    shifts = np.hstack([known, lags[:-1]]) @ model.law.values["coefficients"]
    shocks = np.where(limits.sides(rows.y).any(axis=0), np.nan, linked - shifts - member.middle)
    shocks = shocks / widening[:-1]  # a missing lag leaves the centre in doubt, which widens it
    unscored = max(centre.lags - state.rows, 0)
    news = np.where(outliers, np.nan, shocks)
    variances = _unrolled(variance_update(model, news), state.variances, unscored)
    standardised = shocks / np.sqrt(variances[:-1])
    states, last = None, state.correlation
    if model.moves:  # a heavy-tailed family bounds what an outlier does to the correlation
        states = _unrolled(correlation_update(model, standardised), last, unscored)
        states, last = states[:-1], states[-1].copy()
    covariates = rows.regressors.covariates[-1].copy() if len(linked) else state.covariates
    row_count = state.rows + len(linked)
    after = State(
        row_count, memory, variances[-1].copy(), last, rows.timeline, covariates, rows.prices
    )
    spreads = (np.sqrt(variances) * widening)[:-1]
    return Passage(
        model,
        rows,
        shifts,
        spreads,
        states,
        standardised,
        impossible,
        unscored,
        after,
        broken_bounds,
    )


def own_passage(model: SeriesModel, purpose: str) -> Passage:
    """Go through the series' own rows, from the first."""
    rows = model.rows_seen(purpose)
    outliers = np.zeros(rows.y.shape, bool)
    if model.outliers is not None:
        outliers[: model.fitted_rows] = model.outliers
    return passage(model.but(limits=model.limits.as_fitted), rows, model.first_state, outliers)


def next_row(model: SeriesModel, x: Regressors) -> Passage:
    """Look at the row that comes next, which is the first of these."""
    unknown = np.full((1, len(model.names)), np.nan)
    caller = CallerRows(RowLabels(np.arange(1)), np.arange(1))
    return passage(model, SeriesRows(unknown, x[:1], caller, model.state.timeline), model.state)


def after(later: Passage) -> SeriesModel:
    """The same estimates, carried through some later rows."""
    model = later.model
    limits = model.limits._replace(is_broken=later.broken_bounds[:, -1].copy())
    seen = model.seen and model.seen.followed_by(later.rows)
    return model.but(state=later.state, limits=limits, seen=seen)
