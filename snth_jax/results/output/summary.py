"""The text of ``summary()``: a layout that all results share, and its content for a plain fit.

Each kind of result describes itself in a ``Description``, which :func:`summary` lays out.
:func:`of_table` is the description of a fit or a mixture of independent rows. A time series and a
posterior have their own, which reuse some of the functions here.

``fit.table`` lists the model's parameters with their labels, ``fit.law`` is the fitted
distribution, and ``fit.record`` says how the fit went. A table of text is a list of rows, of which
the first is the header. A note is a sentence, or "" if there is nothing to say.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from snth_jax.data.names import listing
from snth_jax.fitting.concerns import NOTES
from snth_jax.fitting.model import FittedModel, on_bound
from snth_jax.fitting.parts.curves import Curve
from snth_jax.results.output.report import Cells, Report, counted, report
from snth_jax.results.prediction import overview
from snth_jax.results.uncertainty import covariance, intervals, misfit

# Standard errors are computed unasked for up to so many parameters. Those of more take minutes.
_MOST_UNASKED_PARAMETERS = 1000


class Description(NamedTuple):
    """What one kind of result adds to the size, the missing values and the bounds that all show.

    Attributes:
        kind: The words after the family's name, such as "series".
        rows: The number of rows that were fitted.
        status: The words that end the first line, such as "converged".
        lines: Further lines of the heading.
        tables: The tables, of which the last holds the parameters. Empty ones are not shown.
        notes: The notes below the tables. Empty ones are not shown.
    """

    kind: str
    rows: float
    status: str
    lines: list[str]
    tables: list[Cells]
    notes: list[str]


def summary(fit: FittedModel, description: Description) -> Report:
    """Lay out the summary of a table, a mixture, a series or a posterior."""
    columns = counted(len(fit.names), "column")
    title = f"{fit.table.family.title} {description.kind}"
    heading = f"{title}: {description.rows:.10g} rows, {columns}, {description.status}"
    notes = [*_data_notes(fit), _bounds_note(fit.names, fit.bounds), *description.notes]
    *other_tables, parameter_table = description.tables
    sentences = [f"Note: {note}." for note in notes if note]
    return report([heading, *description.lines], parameter_table, sentences, other_tables)


def _is_wide(fit: FittedModel) -> bool:
    """Say whether a line for each parameter would fill many pages."""
    return len(fit.names) > overview.MOST_COLUMNS


def available_errors(fit: FittedModel) -> np.ndarray | None:
    """Return the standard errors; None if there are none, or they are too slow to give unasked."""
    record = fit.record
    # `source` holds the data, which a loaded model lacks. It may have stored its covariance.
    is_affordable = record.source is not None and np.sum(~record.fixed) <= _MOST_UNASKED_PARAMETERS
    is_computed = "observed" in record.covariances
    # `why_none` is the reason why a fit has no standard errors, or None if it has them.
    if covariance.why_none(fit) or not (is_affordable or is_computed):
        return None
    return covariance.standard_errors(fit)


def _estimate_text(value: float, error: float) -> str:
    """Format a number with four significant digits, or with more if its standard error is small.

    The digits then reach about the second digit of that error. NaN gives "".
    """
    if np.isnan(value):
        return ""
    digits = 4
    if error > 0 and 0 < abs(value) < np.inf:
        digits_to_error = math.ceil(math.log10(abs(value) / error))
        digits = min(max(4, 2 + digits_to_error), 15)
    return f"{value + 0.0:.{digits}g}"  # adding 0 turns −0 into 0


def criteria(fit: FittedModel) -> str:
    """Return the line with the log-likelihood, the information criteria and the parameter count."""
    return (
        f"log-likelihood {fit.record.loglik:.3f}   AIC {fit.aic:.1f}   BIC {fit.bic:.1f}   "
        f"parameters {fit.n_params}"
    )


def _kind_of_fit(fit: FittedModel) -> str:
    """Say how a table was fitted, as in "fit by maximum likelihood with curves, shrunk"."""
    method = "maximum likelihood" if fit.record.method == "mle" else "the two-stage method"
    extras = []
    if fit.table.margins:
        extras.append(f"{fit.table.margins.name} margins")
    if fit.table.smooths:
        extras.append("curves")
    words = f"fit by {method}"
    if extras:
        words += f" with {' and '.join(extras)}"
    if fit.record.shrinkage:
        words += ", shrunk"
    elif fit.record.penalized:
        words += ", penalised"
    if not fit.is_mixture:
        return words
    return f"mixture of {counted(len(fit.law.shares), 'component')}, {words}"


def _parameter_list(fit: FittedModel, is_marked: np.ndarray) -> str:
    """List the labels of the marked parameters, for a message."""
    return listing([fit.table.labels[index] for index in np.flatnonzero(is_marked)])


def _column_list(fit: FittedModel, is_marked: np.ndarray) -> str:
    """List the names of the marked columns, for a message."""
    return listing(np.array(fit.names)[is_marked].tolist())


def _data_notes(fit: FittedModel) -> list[str]:
    """Return notes on how the fit treated the table, which a user may not have intended."""
    record, left_out = fit.record, fit.schema.left_out
    counts = {
        "value(s) are missing": record.n_missing,
        "value(s) are censored or on a bound": record.n_censored,
        "row(s) with missing values were left out": record.n_dropped,
    }
    return [
        "; ".join(f"{count} {what}" for what, count in counts.items() if count),
        "; ".join(f"{name!r} was left out: it is {why}" for name, (_, why) in left_out.items()),
    ]


def _bounds_note(names: tuple[str, ...], bounds: np.ndarray) -> str:
    """Return the note that states the ``bounds`` (2, p). Columns with equal bounds are joined."""
    names_by_rule: dict[str, list[str]] = {}
    for name, limits in zip(names, bounds.T, strict=True):
        sides = zip(("below", "above"), limits, strict=True)
        rule = " or ".join(f"{side} {limit:g}" for side, limit in sides if np.isfinite(limit))
        names_by_rule.setdefault(rule, []).append(name)
    rules = [f"{listing(columns)} {rule}" for rule, columns in names_by_rule.items() if rule]
    if not rules:
        return ""
    return f"the model allows no value of {', nor of '.join(rules)}"


def _transformation_note(fit: FittedModel) -> str:
    """Return the note that names the columns whose estimates are not on the data's scale."""
    law = fit.law
    # A link is the logarithm or logit of a bounded column. `links()` has those bounds, or ±inf.
    has_link = np.isfinite(law.support.links()).any(axis=0)
    is_transformed = has_link | (fit.table.margins is not None)
    is_transformed |= law.discrete is not None and law.discrete.counts > 0  # binary or ordinal
    if not is_transformed.any():
        return ""
    return (
        f"the estimates describe {_column_list(fit, is_transformed)} after a transformation; "
        "predict() is in the data's units"
    )


def _tempering_note(fit: FittedModel) -> str:
    """Return the note that names the tails that are made lighter outside the range of the data."""
    # `start` is where the tempering of each column begins, and is infinite if it has none.
    columns_by_side = {
        "right" if tail.sign > 0 else "left": np.isfinite(tail.start) for tail in fit.law.tempered
    }
    if not columns_by_side:
        return ""
    tails = " and ".join(
        f"the {side} tail of {_column_list(fit, columns)}"
        for side, columns in columns_by_side.items()
    )
    return (
        f"beyond the data, {tails} is tempered: lighter than the estimates say; "
        'extrapolation="model" turns that off'
    )


def errors_note(fit: FittedModel, errors: np.ndarray | None) -> str:
    """Return the note that says why some standard errors are not shown, or "" if all are."""
    if _is_wide(fit):
        return "params has each estimate, and conf_int() its interval"
    if errors is None:
        reason = covariance.why_none(fit) or "they are slow at this size; read .stderr first"
        return f"no standard errors: {reason}"
    # An estimate at the end of its range (`on_bound`), or a fixed one, never has a standard error.
    is_unidentified = np.isnan(errors) & ~on_bound(fit) & ~fit.record.fixed
    if not is_unidentified.any():
        return ""
    labels = _parameter_list(fit, is_unidentified)
    return f"the data do not identify {labels}, so there is no standard error"


def _fit_notes(fit: FittedModel, errors: np.ndarray | None) -> list[str]:
    """Return notes on only what a user must check or act on. The manual explains the parameters."""
    # The fit may have remarked on covariates that separate a column's values, so that a coefficient
    # has no finite estimate, and on rows that lack a category.
    notes = [fit.record.remarks.get(kind, "") for kind in ("separation", "categories")]
    notes += [_transformation_note(fit), _tempering_note(fit)]
    if fit.record.status != "converged":
        notes.append(NOTES[fit.record.status])  # what went wrong, and any remedy
    notes.append(errors_note(fit, errors))
    gross_misfit = misfit.gross_misfit(fit)
    if gross_misfit:
        notes.append(f"the model misfits: {gross_misfit}; see goodness_of_fit() and select()")
    return notes


def _with_error_in_brackets(value: float, error: float) -> str:
    """Format an estimate, followed by its standard error if it has one."""
    text = _estimate_text(value, error)
    return f"{text} ({error:.2g})" if np.isfinite(error) else text


def _estimates_by_component(fit: FittedModel, errors: np.ndarray | None) -> list[list[str]]:
    """Tabulate a mixture's estimates, with one column for each component."""
    flat_errors = fit.law.estimates * np.nan if errors is None else errors
    errors_by_name = fit.table.unflatten(flat_errors, np.nan)
    component_table = fit.law.components[0].table
    corner = "component" if errors is None else "component (std. error)"

    columns = [[corner, "proportion", *component_table.labels]]
    for k, component in enumerate(fit.law.components):
        # The family's parameters have an axis of components. All others are shared.
        family_errors = {name: errors_by_name[name][k] for name in fit.table.family.parameters}
        component_errors = component.table.flatten(errors_by_name | family_errors)
        values = [fit.law.shares[k], *component.estimates]
        value_errors = [errors_by_name["proportions"][k], *component_errors]
        columns.append([str(k), *map(_with_error_in_brackets, values, value_errors)])
    # `readable` leaves out the parameters that mean nothing singly, such as those of a spline.
    is_shown = [True, True, *component_table.readable]  # the header, the proportion, the parameters
    return [list(row) for row in compress(zip(*columns, strict=True), is_shown)]


def _estimates_by_kind(fit: FittedModel) -> list[list[str]]:
    """Tabulate a wide model's estimates, as the range and median of each kind of parameter."""
    # `kinds` has the name, such as "skew", of each entry of the vector of estimates.
    kinds, all_estimates = fit.table.kinds, fit.law.estimates
    table = [["parameter", "entries", "least", "median", "largest", ""]]
    for kind in dict.fromkeys(kinds):
        is_of_kind = kinds == kind
        values = np.sort(all_estimates[is_of_kind])
        figures = (_estimate_text(value, np.nan) for value in values[[0, len(values) // 2, -1]])
        remark = "fixed" if fit.record.fixed[is_of_kind].all() else ""
        table.append([kind, str(len(values)), *figures, remark])
    return table


def _statistic_text(value: float) -> str:
    """Format a descriptive statistic with three digits, or as a whole number if it is large."""
    if np.isnan(value):
        return "none"
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"


def _overview_table(fit: FittedModel) -> list[list[str]]:
    """Tabulate each column's moments and quantiles, in the data and under the model.

    The table is empty if the parameters describe the columns directly.
    """
    statistics = overview.overview(fit)
    if statistics is None:
        return []
    table = [["column", "", "mean", "std. dev.", *(f"{level:.0%}" for level in overview.LEVELS)]]
    # `statistics` is (data and model, statistics, columns), and has only the first columns.
    for name, in_data, in_model in zip(fit.names, *statistics.mT, strict=False):
        table.append([name, "rows", *map(_statistic_text, in_data)])
        table.append(["", "model", *map(_statistic_text, in_model)])
    omitted_count = len(fit.names) - overview.MOST_COLUMNS
    if omitted_count > 0:
        table.append([f"and {omitted_count} more", *[""] * 5])
    return table


def _curves_table(fit: FittedModel) -> list[list[str]]:
    """Tabulate the effective degrees of freedom of each smooth term, in each column."""
    names = fit.names[: overview.MOST_COLUMNS]
    rows = []
    # A `Curve` holds the smooth terms of the location, and the other kind those of the scale.
    # `freedom` is (coefficients, columns), and `spans` has the slice of each term's coefficients.
    for smooth in fit.table.smooths[::-1]:
        aspect = "centre" if isinstance(smooth, Curve) else "spread"
        for term, span in zip(smooth.terms, smooth.spans, strict=True):
            degrees = smooth.freedom[span, : len(names)].sum(axis=0)
            rows.append([f"{aspect}: {term.description}", *(f"{df:.1f}" for df in degrees)])
    return [["effective parameters", *names], *rows] if rows else []


def shown_errors(fit: FittedModel) -> np.ndarray | None:
    """Return the standard errors if the summary shows them, and otherwise None."""
    return None if _is_wide(fit) else available_errors(fit)


def estimates(fit: FittedModel, errors: np.ndarray | None) -> list[list[str]]:
    """Tabulate the estimates, with their standard errors and 95% Wald intervals if there are any.

    A mixture and a wide model get more compact tables.
    """
    if _is_wide(fit):
        return _estimates_by_kind(fit)
    if fit.is_mixture:
        return _estimates_by_component(fit, errors)
    errors_or_nan = np.full(len(fit.record.fixed), np.nan) if errors is None else errors
    remarks = np.select([fit.record.fixed, on_bound(fit)], ["fixed", "at bound"], "")
    wald_intervals = intervals.wald(fit, errors_or_nan, 0.05)
    parameters = zip(
        fit.table.labels, fit.law.estimates, errors_or_nan, wald_intervals, remarks, strict=True
    )
    table = [["parameter", "estimate", "std. error", "2.5%", "97.5%"]]
    for label, value, error, limits, remark in compress(parameters, fit.table.readable):
        error_text = f"{error:.3g}" if np.isfinite(error) else remark or "singular"
        limit_texts = [_estimate_text(limit, error) for limit in limits]
        table.append([label, _estimate_text(value, error), error_text, *limit_texts])
    if errors is None:
        return [row[:2] for row in table]
    return table


def of_table(fit: FittedModel) -> Description:
    """Describe a fitted table or mixture: its estimates, standard errors and 95% intervals."""
    errors = shown_errors(fit)
    return Description(
        kind=_kind_of_fit(fit),
        rows=fit.record.nobs,
        status=fit.record.status,
        lines=[criteria(fit)],
        tables=[_overview_table(fit), _curves_table(fit), estimates(fit, errors)],
        notes=_fit_notes(fit, errors),
    )
