"""Fits a series: the pilot settles its design, and then a few searches its family and dynamics."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import checks
from snth_jax.data.matching import Schema
from snth_jax.data.observations import Observations
from snth_jax.data.series import SeriesRows
from snth_jax.engine import starts
from snth_jax.engine.points import Point
from snth_jax.engine.runtime.blocks import SHARED_ROWS
from snth_jax.engine.runtime.threads import side_by_side
from snth_jax.engine.status import Status
from snth_jax.errors import DataError
from snth_jax.fitting.families.registry import family_named
from snth_jax.fitting.model import Candidate, Source
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.searching import lifted, searched
from snth_jax.fitting.selection.trials import Trial, simplest_of_the_best, trial
from snth_jax.results.prediction import estimation_error
from snth_jax.series import doubts, filtering, pilot, screening
from snth_jax.series.centre import Centre
from snth_jax.series.dynamics import (
    Dynamics,
    MovingCorrelation,
    ShockShape,
    Spillover,
    Volatility,
    Widening,
)
from snth_jax.series.limits import Limits
from snth_jax.series.model import CORRELATIONS, VOLATILITIES, SeriesModel
from snth_jax.series.plan import SeriesPlan, SeriesProblem, first_point

MOST_COLUMNS = 40  # a moving correlation costs the cube of that in every row
# With up to so many, a constant correlation takes little longer by the program of a moving one.
_MOST_NESTED_COLUMNS = 6
FAMILIES = "skew-t", "snth"  # the first has fewer parameters
_LEAST_ROWS, _SPARE_ROWS = 30, 10  # in all; and beyond each column's coefficients


class Choices(NamedTuple):
    """What the user asked for. Where a tuple has several entries, the rows choose."""

    period: float
    lags: int | None
    families: tuple[str, ...]
    volatilities: tuple[str, ...]
    correlations: tuple[str, ...]
    margins: str
    max_steps: int


class _Kind(NamedTuple):
    """One candidate. Kinds sort from the simplest on: a skew-t comes before an SNTH."""

    correlation: int  # a position in ``CORRELATIONS``
    volatility: int  # a position in ``VOLATILITIES``
    family: str

    @property
    def label(self) -> str:
        dynamics = ["GJR", "spillover"][: self.volatility] + ["DCC"] * self.correlation
        return ", ".join([self.family, *(dynamics or ["constant"])])


_Tried = dict[_Kind, Trial]


class _Regression(NamedTuple):
    """The linked rows after the first lags, on their design."""

    data: Observations
    widening: np.ndarray  # the factor by which missing lags widen each cell's spread
    outliers: np.ndarray
    log_slopes: float  # what the link adds to the log-likelihood


def _regression(
    schema: Schema, rows: SeriesRows, limits: Limits, centre: Centre, outliers: np.ndarray
) -> _Regression:
    linked, first = limits.linked(rows.y), centre.lags
    design, widening = pilot.design_of(centre, np.where(outliers, np.nan, linked), rows.regressors)
    y = linked[first:]
    sides = limits.sides(rows.y[first:])
    added = 0.0
    ends = np.where(sides, np.array([-np.inf, np.inf])[:, None, None], y) if sides.any() else None
    if limits.link is not None:
        is_exact = ~(np.isnan(y) | sides.any(axis=0))
        added = float(limits.link.to_base(rows.y[first:])[1][is_exact].sum())
    weights = 1.0 * ~np.isnan(y).all(axis=1)
    names = schema.covariate_names + centre.labels(schema.names)
    data = Observations(y, weights, design[first:], schema.names, names, ends=ends)
    return _Regression(data, widening[first:], outliers[first:], added)


def _shock_parts(regression: _Regression, centre: Centre) -> tuple[ShockShape, Volatility]:
    """The parts whose constants come from the pilot's residuals."""
    data, slopes = regression.data, centre.slopes
    shocks = (data.y - slopes[0] - data.covariates @ slopes[1:]) / regression.widening
    shocks[regression.outliers] = np.nan
    return ShockShape.of(shocks), Volatility.of(shocks)


def _fitted(plan: Plan, log_slopes: float, before: Trial | None) -> Outcome:
    """Search from the first point, or from the optimum of a neighbouring model."""
    problem, point = plan.problem, first_point(plan.problem)
    if before is not None and before.outcome is not None:
        known = lifted(before.outcome.plan, before.outcome.point)
        point = known._replace(values={k: known.values.get(k, v) for k, v in point.values.items()})
    found = searched(plan, starts.listed([point], 1))
    assert found.search is not None
    fields = problem.fields(found.point, False)
    if found.status > Status.MAX_STEPS:
        scales = plan.table.family.scales(fields) / problem.units.spread
        raise checks.collapse_error(plan.data.used(), np.nan_to_num(scales))
    loglik = problem.loglik(found.search.found.best.loglik) + log_slopes
    return found._replace(search=None, fields=fields, loglik=loglik)


def _parts_of(kind: _Kind, margins: str, shape: ShockShape, gjr: Volatility) -> list[Dynamics]:
    """List a candidate's parts, from the family towards the data."""
    has_light_tails = "tail" in family_named(kind.family).at_zero
    parts: list[Dynamics] = []
    if CORRELATIONS[kind.correlation] == "dcc":
        parts.append(MovingCorrelation())
    if margins == "flexible" or (margins == "auto" and not has_light_tails):
        parts.append(shape)
    if VOLATILITIES[kind.volatility] != "constant":
        parts.append(gjr)
    if VOLATILITIES[kind.volatility] == "spillover":
        parts.append(Spillover())
    return [*parts, Widening()]


def _richest_parts(
    kind: _Kind, choices: Choices, shape: ShockShape, gjr: Volatility, rows: int
) -> list[Dynamics]:
    """List the parts of the richest model in which a candidate is nested."""
    richest = kind._replace(volatility=VOLATILITIES.index(choices.volatilities[-1]))
    if len(shape.width) <= _MOST_NESTED_COLUMNS and rows <= SHARED_ROWS:
        richest = richest._replace(correlation=CORRELATIONS.index(choices.correlations[-1]))
    # With alpha = gamma = 0, a variance stays at 1 only if it starts there.
    resting = replace(gjr, initial=np.ones_like(gjr.initial))
    return _parts_of(richest, choices.margins, shape, resting)


def _trial(
    regression: _Regression, centre: Centre, choices: Choices, start: Trial | None, kind: _Kind
) -> Trial:
    """Fit one candidate, from the optimum of another if there is such a ``start``."""
    shape, gjr = _shock_parts(regression, centre)
    parts = tuple(_parts_of(kind, choices.margins, shape, gjr))
    data, widening, outliers, _ = regression
    problem = SeriesProblem.of(data, widening, outliers, family_named(kind.family), parts)
    plan: Plan = SeriesPlan(problem, penalty=True, max_steps=choices.max_steps)
    plan = plan.nested_in(_richest_parts(kind, choices, shape, gjr, len(data.y)))
    return trial(kind.label, plan.data, lambda: _fitted(plan, regression.log_slopes, start))


def _best_kind(tried: _Tried) -> _Kind:
    best = simplest_of_the_best([tried[kind] for kind in sorted(tried)])
    return next(kind for kind in tried if tried[kind] is best)


def _rounds(choices: Choices, tried: _Tried) -> Iterator[tuple[list[_Kind], _Kind | None]]:
    """List each round's candidates, and the one that they start from, as ``tried`` fills up.

    1. each family, with GJR spreads and a constant correlation    from nothing
    2. the best of those with DCC; and with constant spreads       from that best one
    3. both changes at once, if each has helped                    from the one with DCC
    4. the best so far with spillover, if it has GJR spreads       from that best one
    """
    moving = CORRELATIONS.index(choices.correlations[-1])
    steady = CORRELATIONS.index(choices.correlations[0])
    calmest = VOLATILITIES.index(choices.volatilities[0])
    richest = VOLATILITIES.index(choices.volatilities[-1])
    usual = VOLATILITIES.index("gjr") if calmest < richest else calmest

    yield [_Kind(steady, usual, family) for family in choices.families], None
    first = _best_kind(tried)
    changes = [first._replace(correlation=moving), first._replace(volatility=calmest)]
    yield changes, first
    if all(tried[kind].candidate.hqic < tried[first].candidate.hqic for kind in changes):
        yield [first._replace(correlation=moving, volatility=calmest)], changes[0]
    best = _best_kind(tried)
    if best.volatility:
        yield [best._replace(volatility=richest)], best


def _trials(regression: _Regression, centre: Centre, choices: Choices) -> _Tried:
    """Run the rounds. The candidates of one round are fitted side by side."""
    tried: _Tried = {}
    for kinds, start in _rounds(choices, tried):
        new_kinds = [kind for kind in dict.fromkeys(kinds) if kind not in tried]
        fit = partial(_trial, regression, centre, choices, start and tried[start])
        tried.update(zip(new_kinds, side_by_side(fit, new_kinds), strict=True))
    return tried


def _check_size(table: Observations, choices: Choices) -> None:
    (count, size), terms = table.y.shape, table.covariates.shape[1]
    if size > MOST_COLUMNS:
        raise DataError(f"too many columns: {size}, and the limit for a series is {MOST_COLUMNS}")
    least = max(_LEAST_ROWS, terms + (size + 1) * (1 + (choices.lags or 0)) + _SPARE_ROWS)
    if count < least:
        raise DataError(f"too few rows: got {count}, and this series needs at least {least}")
    if count < choices.period:
        raise DataError(
            f"too few rows: got {count}, and period={choices.period:g} needs a whole one"
        )
    checks.require_support(table.used(), _SPARE_ROWS)


def _pilot_notes(order: pilot.Order, choices: Choices) -> list[Candidate]:
    how = "gave the lowest BIC in weighted least squares, and every fit has so many"
    lags = Candidate(f"0 to {order.most_lags} lags", note=f"{order.lags} {how}")
    waves = Candidate(f"1 to {order.most_harmonics} harmonics", note=f"{order.harmonics} {how}")
    return [lags] * (choices.lags is None) + [waves] * (order.most_harmonics > 1)


def _with_usual_weights(model: SeriesModel, shocks: np.ndarray) -> SeriesModel:
    """Express alpha and gamma against the variance that the fitted ``shocks`` turn out to have."""
    model = model.but(shock_size=np.sqrt(np.nanmean(shocks[model.centre.lags :] ** 2, axis=0)))
    if (part := model.part(Volatility)) is None:
        return model
    gain, law = np.square(model.shock_size / part.typical), model.law
    parts = tuple(replace(own, gain=gain) if own is part else own for own in law.table.parts)
    values = law.values | {name: law.values[name] * gain for name in ("alpha", "gamma")}
    return model.with_law(table=replace(law.table, parts=parts), values=values)


def fit_series(
    table: Observations, given: SeriesRows, is_guessed: np.ndarray, choices: Choices
) -> SeriesModel:
    """Find the best model of a series. It runs under ``precision()``.

    ``is_guessed`` marks the columns whose bounds came from the data.
    """
    is_stale = screening.stale_values(given.y, table.support)
    rows = given._replace(y=np.where(is_stale, np.nan, given.y))
    _check_size(table._replace(y=rows.y), choices)
    outliers = screening.additive_outliers(rows.y)
    ordinary = np.where(outliers, np.nan, rows.y)
    schema = Schema(table.names, table.covariate_names, table.levels, order=table.order)
    support = screening.without_codes(
        table.support, np.where(outliers & is_guessed, rows.y, np.nan)
    )
    screened = table._replace(y=ordinary, limits=support.limits, piled=support.piled)
    link = pilot.link_of(screened, rows.regressors, choices.period)
    limits = Limits(support, link, is_guessed, np.zeros_like(support.piled))
    linked = limits.linked(ordinary)
    order = pilot.order_of(linked, rows.regressors, choices.lags, choices.period)
    centre = pilot.fitted(linked, rows.regressors, order.lags, choices.period, order.harmonics)
    regression = _regression(schema, rows, limits, centre, outliers)
    checks.require_support(regression.data.used(), 0)
    by_kind = _trials(regression, centre, choices)
    tried = [by_kind[kind] for kind in sorted(by_kind)]
    best = simplest_of_the_best(tried)
    listed = [each.candidate._replace(chosen=each is best) for each in tried]
    fit = best.model.with_record(tried=(*listed, *_pilot_notes(order, choices)))
    unknown: Any = None
    model = SeriesModel(
        fit.law, schema, fit.record, limits, centre, len(rows.y), unknown, unknown, rows, outliers
    )
    passage = filtering.own_passage(model, "")
    ordinary_shocks = np.where(outliers, np.nan, passage.shocks)
    model = _with_usual_weights(model.but(state=passage.state), ordinary_shocks)
    remarks = {
        "prices": doubts.of_prices(model, rows),
        "dates": doubts.of_dates(rows),
        "stale": doubts.of_stale_values(model, given, is_stale),
        "outliers": doubts.of_outliers(model, rows),
    }
    model.record.remarks.update({key: texts[0] for key, texts in remarks.items() if texts})
    return with_source(model)


def with_source(model: SeriesModel) -> SeriesModel:
    """Give a series that has its rows the plan which its standard errors need."""
    if (seen := model.seen) is None:
        return model
    rows = seen._replace(
        y=seen.y[: model.fitted_rows], regressors=seen.regressors[: model.fitted_rows]
    )
    outliers = np.zeros(rows.y.shape, bool) if model.outliers is None else model.outliers
    regression = _regression(model.schema, rows, model.limits.as_fitted, model.centre, outliers)
    table: Any = model.table
    problem = SeriesProblem.of(*regression[:3], table.family, table.parts[:-1])
    point: Point = problem.point(model.law.fields)
    source = Source(regression.data, SeriesPlan(problem, penalty=True), point)
    model = model.with_record(source=source)
    # The record keeps this summary of the rows. One for each column would be large with many lags.
    estimation_error.design_of(model, by_column=False)
    return model
