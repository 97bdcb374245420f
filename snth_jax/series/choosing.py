"""Fits a series, and chooses its family, volatility and correlation. ``sj.fit_series`` calls it.

On the scale of the *link* (a transformation of any bounded columns), the model of row t is

    y[t] = design[t]·slopes + m + widening[t]·√h[t]·(e[t] − m).

The design has the covariates, the Fourier terms and the lags of a vector autoregression (VAR). The
innovation e[t] comes from a *family*, such as the skew-t, perhaps with a dynamic conditional
correlation (DCC) and sinh-arcsinh ("flexible") margins. Its mean without heavy tails is m. Each
column's relative variance h is 1, or follows GJR-GARCH. With *spillover*, the other columns'
innovations raise it too. The *widening* is 1 unless missing lags leave the location uncertain.

The work has three steps:

1. Stale values (repeats that stand in for no new record) are made missing. Additive outliers count
   in the likelihood, but are not passed on to later rows. ``screening.py`` finds both.
2. A preliminary least-squares fit chooses the link of bounded columns, the Fourier terms and the
   order of the VAR (``pilot.py``). Every candidate shares that design.
3. A few candidates are fitted by penalised maximum likelihood, in up to four rounds. The simplest
   one that no other clearly beats on the Hannan-Quinn criterion (HQIC) is kept.

A candidate is a family of innovations and a list of *parts*, each of which is a fitted step from
that family towards the data, such as GJR-GARCH or DCC (``dynamics.py``). A ``Plan`` says what to
fit and how, a *search* is the optimiser's work on it, and a ``Trial`` is a candidate's outcome.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from snth_jax.data import checks
from snth_jax.data.matching import Schema
from snth_jax.data.observations import Observations
from snth_jax.data.series import SeriesRows
from snth_jax.engine import starts
from snth_jax.engine.points import Fields, Point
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
from snth_jax.series.model import CORRELATIONS, VOLATILITIES, SeriesModel, State
from snth_jax.series.plan import SeriesPlan, SeriesProblem, first_point

MOST_COLUMNS = 40  # the cost of DCC in every row is the cube of the number of columns
# With up to this many columns, a constant correlation is fitted by the compiled program of DCC.
# That takes little longer, and saves compiling a second program.
_MOST_NESTED_COLUMNS = 6
FAMILIES = "skew-t", "snth"  # the first has fewer parameters
_LEAST_ROWS = 30  # in any series
_SPARE_ROWS = 10  # beyond the number of coefficients in each column's equation


class Choices(NamedTuple):
    """What the user asked for. Where a tuple has several entries, HQIC chooses among them.

    Attributes:
        period: The length of the seasonal cycle in rows; 0 for none.
        lags: The order of the VAR; None to choose it by BIC.
        families: The families of the innovations.
        volatilities: Entries of ``VOLATILITIES``, the simplest first.
        correlations: Entries of ``CORRELATIONS``, the simplest first.
        margins: "flexible" gives the innovations sinh-arcsinh margins. "auto" does so unless the
            family has no tail parameter, like the skew-normal.
        max_steps: The most steps that the optimiser may take in a search.
    """

    period: float
    lags: int | None
    families: tuple[str, ...]
    volatilities: tuple[str, ...]
    correlations: tuple[str, ...]
    margins: str
    max_steps: int


class _Kind(NamedTuple):
    """The specification of one candidate. Kinds sort from the simplest to the richest.

    Among equal dynamics, the skew-t comes before the SNTH.
    """

    correlation: int  # a position in ``CORRELATIONS``
    volatility: int  # a position in ``VOLATILITIES``
    family: str

    @property
    def label(self) -> str:
        """The candidate's name in the table of models, such as "skew-t, GJR, DCC"."""
        dynamics = ["GJR", "spillover"][: self.volatility]
        if self.correlation:
            dynamics.append("DCC")
        return ", ".join([self.family, *(dynamics or ["constant"])])


_Tried = dict[_Kind, Trial]


class _Regression(NamedTuple):
    """A series as a regression, without its first rows, which only supply lags.

    Attributes:
        data: The responses on the link's scale. Their covariates are the whole design: the user's
            covariates, the Fourier terms and the lags.
        widening: The factor by which missing lags widen the scale of each value.
        outliers: Marks the additive outliers.
        log_jacobian: What the link adds to the log-likelihood.
    """

    data: Observations
    widening: np.ndarray
    outliers: np.ndarray
    log_jacobian: float


def _as_regression(
    schema: Schema, rows: SeriesRows, limits: Limits, centre: Centre, outliers: np.ndarray
) -> _Regression:
    """Turn a series into the regression that every candidate is fitted to.

    ``schema`` has the names of the columns and covariates, ``limits`` the bounds and their link,
    and ``centre`` the terms of the conditional location. ``outliers`` (rows, p) marks the additive
    outliers, which count as missing where they are lags.
    """
    linked = limits.linked(rows.y)
    first_row = centre.lags
    usable_as_lags = np.where(outliers, np.nan, linked)
    design, widening = pilot.design_of(centre, usable_as_lags, rows.regressors)
    y = linked[first_row:]

    # A value on a bound is censored: on the link's scale, it is at that bound or beyond it.
    is_on_bound = limits.sides(rows.y[first_row:])  # (2, rows, p), for the lower and upper bound
    interval_limits = None
    if is_on_bound.any():
        # So its interval is (−inf, y] or [y, inf), while that of an exact value is [y, y].
        open_limits = np.array([-np.inf, np.inf])[:, None, None]
        interval_limits = np.where(is_on_bound, open_limits, y)

    log_jacobian = 0.0
    if limits.link is not None:
        is_exact = ~(np.isnan(y) | is_on_bound.any(axis=0))
        _, log_slopes = limits.link.to_base(rows.y[first_row:])
        log_jacobian = float(log_slopes[is_exact].sum())

    weights = 1.0 * ~np.isnan(y).all(axis=1)  # a row without any value has no weight
    term_names = schema.covariate_names + centre.labels(schema.names)
    data = Observations(
        y, weights, design[first_row:], schema.names, term_names, ends=interval_limits
    )
    return _Regression(data, widening[first_row:], outliers[first_row:], log_jacobian)


def _innovation_parts(regression: _Regression, centre: Centre) -> tuple[ShockShape, Volatility]:
    """Return the flexible margins and GJR-GARCH, scaled by the preliminary fit's residuals."""
    data, slopes = regression.data, centre.slopes  # the first of the slopes is the intercept
    residuals = (data.y - slopes[0] - data.covariates @ slopes[1:]) / regression.widening
    residuals[regression.outliers] = np.nan
    return ShockShape.of(residuals), Volatility.of(residuals)


def _maximise_likelihood(plan: Plan, log_jacobian: float, neighbour: Trial | None) -> Outcome:
    """Run one search, from the optimum of a neighbouring candidate if that was fitted.

    Parameters that the neighbour lacks start at their defaults. A DataError is raised if the
    search fails for any reason but running out of steps, which is put down to a collapsing scale.
    """
    problem = plan.problem
    start = first_point(plan.problem)
    if neighbour is not None and neighbour.outcome is not None:
        # `lifted` moves parameters off their bounds, which the optimiser could not leave.
        optimum = lifted(neighbour.outcome.plan, neighbour.outcome.point)
        values = {name: optimum.values.get(name, default) for name, default in start.values.items()}
        start = optimum._replace(values=values)

    outcome = searched(plan, starts.listed([start], 1))  # from this one start only
    assert outcome.search is not None
    is_mixture = False
    fields = problem.fields(outcome.point, is_mixture)  # the estimates by name, in the data's units
    if outcome.status > Status.MAX_STEPS:  # the likelihood was not finite, or a scale collapsed
        scales = plan.table.family.scales(cast("dict[str, np.ndarray]", fields))
        scales = scales / problem.units.spread  # relative to each column's robust scale
        raise checks.collapse_error(plan.data.used(), np.nan_to_num(scales))
    # The optimiser works in standardised units, so its log-likelihood is converted to the data's.
    loglik = problem.loglik(outcome.search.found.best.loglik) + log_jacobian
    return outcome._replace(search=None, fields=fields, loglik=loglik)


def _parts_of(kind: _Kind, margins: str, shape: ShockShape, gjr: Volatility) -> list[Dynamics]:
    """List a candidate's parts, from the family towards the data.

    ``shape`` is the part for flexible margins, and ``gjr`` that for GJR-GARCH. ``Widening`` always
    comes last: it widens the scale of a row whose lags are missing.
    """
    # `at_zero` lists the parameters that a family fixes at 0, as the skew-normal does its tail.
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
    kind: _Kind, choices: Choices, shape: ShockShape, gjr: Volatility, row_count: int
) -> list[Dynamics]:
    """List the parts of the richest model in which a candidate is nested.

    The candidate is searched inside that model, with the extra parts held where they change
    nothing, so that several candidates share one compiled program.
    """
    richest = kind._replace(volatility=VOLATILITIES.index(choices.volatilities[-1]))
    column_count = len(shape.width)
    # Series of up to SHARED_ROWS rows count as short.
    if column_count <= _MOST_NESTED_COLUMNS and row_count <= SHARED_ROWS:
        richest = richest._replace(correlation=CORRELATIONS.index(choices.correlations[-1]))
    # With alpha = gamma = 0, the conditional variance stays at 1 only if it starts there.
    neutral_gjr = replace(gjr, initial=np.ones_like(gjr.initial))
    return _parts_of(richest, choices.margins, shape, neutral_gjr)


def _fit_candidate(
    regression: _Regression, centre: Centre, choices: Choices, neighbour: Trial | None, kind: _Kind
) -> Trial:
    """Fit one candidate, starting from the optimum of ``neighbour`` if there is one."""
    shape, gjr = _innovation_parts(regression, centre)
    parts = tuple(_parts_of(kind, choices.margins, shape, gjr))
    data, widening, outliers, log_jacobian = regression
    problem = SeriesProblem.of(data, widening, outliers, family_named(kind.family), parts)
    # The penalty keeps the skewness parameter finite.
    plan: Plan = SeriesPlan(problem, penalty=True, max_steps=choices.max_steps)
    plan = plan.nested_in(_richest_parts(kind, choices, shape, gjr, len(data.y)))
    # `trial` calls the function, and turns a DataError into a trial that has no fit.
    return trial(kind.label, plan.data, lambda: _maximise_likelihood(plan, log_jacobian, neighbour))


def _best_kind(tried: _Tried) -> _Kind:
    """Return the simplest candidate so far that no other clearly beats on HQIC."""
    best = simplest_of_the_best([tried[kind] for kind in sorted(tried)])
    return next(kind for kind in tried if tried[kind] is best)


def _rounds(choices: Choices, tried: _Tried) -> Iterator[tuple[list[_Kind], _Kind | None]]:
    """Yield each round's candidates, and the earlier candidate from whose optimum they start.

    The caller adds a round's outcomes to ``tried`` before it asks for the next round.

    1. each family, with GJR-GARCH and a constant correlation      from the default start
    2. the best of those with DCC; and with constant volatility    from that best one
    3. both changes at once, if each has helped                    from the one with DCC
    4. the best so far with spillover, if it has GJR-GARCH         from that best one

    Where the user has fixed the volatility or the correlation, a round repeats earlier candidates.
    """
    richest_correlation = CORRELATIONS.index(choices.correlations[-1])
    simplest_correlation = CORRELATIONS.index(choices.correlations[0])
    simplest_volatility = VOLATILITIES.index(choices.volatilities[0])
    richest_volatility = VOLATILITIES.index(choices.volatilities[-1])
    first_volatility = simplest_volatility
    if simplest_volatility < richest_volatility:
        first_volatility = VOLATILITIES.index("gjr")

    families = [_Kind(simplest_correlation, first_volatility, name) for name in choices.families]
    yield families, None

    baseline = _best_kind(tried)
    with_dcc = baseline._replace(correlation=richest_correlation)
    without_garch = baseline._replace(volatility=simplest_volatility)
    changes = [with_dcc, without_garch]
    yield changes, baseline

    if all(tried[kind].candidate.hqic < tried[baseline].candidate.hqic for kind in changes):
        yield [with_dcc._replace(volatility=simplest_volatility)], with_dcc

    best = _best_kind(tried)
    if best.volatility:  # its volatility is not constant
        yield [best._replace(volatility=richest_volatility)], best


def _fit_candidates(regression: _Regression, centre: Centre, choices: Choices) -> _Tried:
    """Run the rounds, and return every candidate's outcome. A round's fits run in parallel."""
    tried: _Tried = {}
    for kinds, start_kind in _rounds(choices, tried):
        new_kinds = [kind for kind in dict.fromkeys(kinds) if kind not in tried]
        neighbour = None if start_kind is None else tried[start_kind]
        fit = partial(_fit_candidate, regression, centre, choices, neighbour)
        tried.update(zip(new_kinds, side_by_side(fit, new_kinds), strict=True))
    return tried


def _check_size(table: Observations, choices: Choices) -> None:
    """Raise a DataError if the series has too many columns, or too few rows for its design."""
    row_count, column_count = table.y.shape
    if column_count > MOST_COLUMNS:
        raise DataError(
            f"too many columns: {column_count}, and the limit for a series is {MOST_COLUMNS}"
        )
    covariate_count = table.covariates.shape[1]
    # Each lag costs a coefficient for every column, and one row at the start of the series.
    rows_for_var = (column_count + 1) * (1 + (choices.lags or 0))
    least_rows = max(_LEAST_ROWS, covariate_count + rows_for_var + _SPARE_ROWS)
    if row_count < least_rows:
        raise DataError(
            f"too few rows: got {row_count}, and this series needs at least {least_rows}"
        )
    if row_count < choices.period:
        raise DataError(
            f"too few rows: got {row_count}, and period={choices.period:g} needs a whole one"
        )
    # Among the rows of positive weight, each column needs enough values, and no collinearity.
    checks.require_support(table.used(), _SPARE_ROWS)


def _order_notes(order: pilot.Order, choices: Choices) -> list[Candidate]:
    """Return entries for the table of models that say how the lags and harmonics were chosen."""
    reason = "gave the lowest BIC in weighted least squares, and every candidate uses that number"
    notes = []
    if choices.lags is None:
        notes.append(Candidate(f"0 to {order.most_lags} lags", note=f"{order.lags} {reason}"))
    if order.most_harmonics > 1:
        label = f"1 to {order.most_harmonics} harmonics"
        notes.append(Candidate(label, note=f"{order.harmonics} {reason}"))
    return notes


def _with_conventional_garch(model: SeriesModel, standardised: np.ndarray) -> SeriesModel:
    """Rescale alpha and gamma to their textbook meaning, which leaves the fit as it is.

    Textbook GARCH has standardised innovations of variance 1, but here the family has a free
    scale. So the two are multiplied by the mean square that the ``standardised`` innovations turn
    out to have, relative to that of the preliminary fit's residuals. The GJR-GARCH part keeps that
    ratio as its ``gain``, and divides by it again when it filters.
    """
    mean_squares = np.nanmean(standardised[model.centre.lags :] ** 2, axis=0)
    model = model.but(shock_size=np.sqrt(mean_squares))  # `but` is `dataclasses.replace`
    gjr = model.part(Volatility)
    if gjr is None:
        return model
    # `typical` is the root mean square of the preliminary fit's residuals.
    gain = np.square(model.shock_size / gjr.typical)
    law = model.law
    parts = tuple(replace(gjr, gain=gain) if part is gjr else part for part in law.table.parts)
    values = law.values | {name: law.values[name] * gain for name in ("alpha", "gamma")}
    return model.with_law(table=replace(law.table, parts=parts), values=values)


def fit_series(
    table: Observations, raw_rows: SeriesRows, is_guessed: np.ndarray, choices: Choices
) -> SeriesModel:
    """Return the best model of a series. The caller runs it under ``precision()``.

    Args:
        table: The observations, with their names and bounds.
        raw_rows: The same observations as a series, before stale values are made missing.
        is_guessed: Marks the columns whose bounds came from the data, and not from the user.
        choices: What the user asked for.
    """
    # Screen the values.
    is_stale = screening.stale_values(raw_rows.y, table.support)
    rows = raw_rows._replace(y=np.where(is_stale, np.nan, raw_rows.y))
    _check_size(table._replace(y=rows.y), choices)
    outliers = screening.additive_outliers(rows.y)
    without_outliers = np.where(outliers, np.nan, rows.y)
    # A guessed bound on which an outlier lies is a missing-value code such as −999, and is dropped.
    possible_codes = np.where(outliers & is_guessed, rows.y, np.nan)
    support = screening.without_codes(table.support, possible_codes)
    screened = table._replace(y=without_outliers, limits=support.limits, piled=support.piled)

    # Settle the link and the design by least squares.
    link = pilot.link_of(screened, rows.regressors, choices.period)
    is_broken = np.zeros_like(support.piled)  # (2, p): no row has passed a bound yet
    limits = Limits(support, link, is_guessed, is_broken)
    linked = limits.linked(without_outliers)
    order = pilot.order_of(linked, rows.regressors, choices.lags, choices.period)
    centre = pilot.fitted(linked, rows.regressors, order.lags, choices.period, order.harmonics)
    schema = Schema(table.names, table.covariate_names, table.levels, order=table.order)
    regression = _as_regression(schema, rows, limits, centre, outliers)
    checks.require_support(regression.data.used(), 0)

    # Choose the family and the dynamics.
    by_kind = _fit_candidates(regression, centre, choices)
    trials = [by_kind[kind] for kind in sorted(by_kind)]
    best = simplest_of_the_best(trials)
    candidates = [entry.candidate._replace(chosen=entry is best) for entry in trials]
    fit = best.model.with_record(tried=(*candidates, *_order_notes(order, choices)))

    # The innovations' size and the final state come from filtering the rows, which needs neither.
    pending_size = cast(np.ndarray, None)
    pending_state = cast(State, None)
    model = SeriesModel(
        fit.law,
        schema,
        fit.record,
        limits,
        centre,
        len(rows.y),
        pending_size,
        pending_state,
        rows,
        outliers,
    )
    # Filter the fitted rows. The "" is for the error about a model without rows, which cannot
    # arise. `shocks` are the innovations divided by their conditional scales.
    passage = filtering.own_passage(model, "")
    standardised = np.where(outliers, np.nan, passage.shocks)
    model = _with_conventional_garch(model.but(state=passage.state), standardised)

    # Each check returns a list with the text of one warning, or an empty list.
    remarks = {
        "prices": doubts.of_prices(model, rows),
        "dates": doubts.of_dates(rows),
        "stale": doubts.of_stale_values(model, raw_rows, is_stale),
        "outliers": doubts.of_outliers(model, rows),
    }
    model.record.remarks.update({key: texts[0] for key, texts in remarks.items() if texts})
    return with_source(model)


def with_source(model: SeriesModel) -> SeriesModel:
    """Return the model with the regression and the optimum that its standard errors need.

    They are rebuilt from the fitted rows, after a fit and after unpickling. A model that does not
    hold its rows is returned as it is.
    """
    seen = model.seen  # the fitted rows, and any later ones that it has been run through
    if seen is None:
        return model
    rows = seen._replace(
        y=seen.y[: model.fitted_rows], regressors=seen.regressors[: model.fitted_rows]
    )
    outliers = np.zeros(rows.y.shape, bool) if model.outliers is None else model.outliers
    regression = _as_regression(model.schema, rows, model.limits.as_fitted, model.centre, outliers)
    table = model.table
    dynamics = cast("tuple[Dynamics, ...]", table.parts[:-1])  # the last part is the regression
    problem = SeriesProblem.of(
        regression.data, regression.widening, regression.outliers, table.family, dynamics
    )
    point: Point = problem.point(cast(Fields, model.law.fields))  # in standardised units
    source = Source(regression.data, SeriesPlan(problem, penalty=True), point)
    model = model.with_record(source=source)
    # This call stores the design's mean and covariance in the record, for prediction intervals.
    # One such summary for each column would be large with many lags, so the columns share one.
    estimation_error.design_of(model, by_column=False)
    return model
