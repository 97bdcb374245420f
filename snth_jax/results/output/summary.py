"""The summary of any result, and what a fitted table says of itself there."""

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

_MOST_UNASKED = 1000  # parameters; the information of more takes minutes


class Description(NamedTuple):
    """What one kind of result adds to the size, the missing values and the bounds that all show.

    Attributes:
        kind: The words after the family's name, such as "series".
        rows: How many were fitted.
        status: The words that end the first line, such as "converged".
        lines: Further lines of the heading.
        tables: Those that are not empty are shown. The parameters come last.
        notes: Likewise.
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
    notes = [*_table_notes(fit), _bounds_note(fit.names, fit.bounds), *description.notes]
    *first, parameters = description.tables
    sentences = [f"Note: {note}." for note in notes if note]
    return report([heading, *description.lines], parameters, sentences, first)


def _is_wide(fit: FittedModel) -> bool:
    """Whether a line for each parameter would fill many pages."""
    return len(fit.names) > overview.MOST_COLUMNS


def available_errors(fit: FittedModel) -> np.ndarray | None:
    """The standard errors, unless there are none or they would be slow to compute unasked."""
    affordable = fit.record.source is not None and np.sum(~fit.record.fixed) <= _MOST_UNASKED
    if covariance.why_none(fit) or not (affordable or "observed" in fit.record.covariances):
        return None
    return covariance.standard_errors(fit)


def _number(value: float, error: float) -> str:
    """Four digits, or as many as reach the standard error's third."""
    if np.isnan(value):
        return ""
    digits = 4
    if error > 0 and 0 < abs(value) < np.inf:
        digits = min(max(4, 2 + math.ceil(math.log10(abs(value) / error))), 15)
    return f"{value + 0.0:.{digits}g}"


def criteria(fit: FittedModel) -> str:
    """The line that says how well a model fits."""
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


def _labels(fit: FittedModel, marked: np.ndarray) -> str:
    return listing([fit.table.labels[index] for index in np.flatnonzero(marked)])


def _marked(fit: FittedModel, columns: np.ndarray) -> str:
    return listing(np.array(fit.names)[columns].tolist())


def _table_notes(fit: FittedModel) -> list[str]:
    """What the fit made of the table, which a user may not have meant."""
    record, left_out = fit.record, fit.schema.left_out
    counts = {
        "cell(s) are missing": record.n_missing,
        "cell(s) are censored or on a bound": record.n_censored,
        "row(s) with missing cells were left out": record.n_dropped,
    }
    return [
        "; ".join(f"{count} {what}" for what, count in counts.items() if count),
        "; ".join(f"{name!r} was left out: it is {why}" for name, (_, why) in left_out.items()),
    ]


def _bounds_note(names: tuple[str, ...], bounds: np.ndarray) -> str:
    """The columns that have the same bounds stand together."""
    alike: dict[str, list[str]] = {}
    for name, limits in zip(names, bounds.T, strict=True):
        each = zip(("below", "above"), limits, strict=True)
        text = " or ".join(f"{side} {limit:g}" for side, limit in each if np.isfinite(limit))
        alike.setdefault(text, []).append(name)
    rules = [f"{listing(own)} {text}" for text, own in alike.items() if text]
    return f"the model allows no value of {', nor of '.join(rules)}" * bool(rules)


def _law_notes(fit: FittedModel) -> list[str]:
    """Where the estimates alone would mislead."""
    law = fit.law
    mapped = np.isfinite(law.support.links()).any(axis=0) | (fit.table.margins is not None)
    mapped |= law.discrete is not None and law.discrete.counts > 0
    scales = f"the estimates describe {_marked(fit, mapped)} after a transformation"
    scales += "; predict() is in the data's units"
    sides = {"right" if own.sign > 0 else "left": np.isfinite(own.start) for own in law.tempered}
    tails = " and ".join(f"the {side} tail of {_marked(fit, own)}" for side, own in sides.items())
    lighter = f"beyond the data, {tails} is tempered: lighter than the estimates say"
    lighter += '; extrapolation="model" turns that off'
    return [scales * bool(mapped.any()), lighter * bool(tails)]


def errors_note(fit: FittedModel, errors: np.ndarray | None) -> str:
    """Why some standard errors are not shown, if that is so."""
    if _is_wide(fit):
        return "params has each estimate, and conf_int() its interval"
    if errors is None:
        reason = covariance.why_none(fit) or "they are slow at this size; read .stderr first"
        return f"no standard errors: {reason}"
    unknown = np.isnan(errors) & ~on_bound(fit) & ~fit.record.fixed
    text = f"the rows do not settle {_labels(fit, unknown)}, so there is no standard error"
    return text * bool(unknown.any())


def _notes(fit: FittedModel, errors: np.ndarray | None) -> list[str]:
    """Only what a user must check or act on. The manual explains the parameters."""
    notes = [fit.record.remarks.get(kind, "") for kind in ("separation", "categories")]
    notes += _law_notes(fit)
    if fit.record.status != "converged":
        notes.append(NOTES[fit.record.status])
    notes.append(errors_note(fit, errors))
    if gross := misfit.gross_misfit(fit):
        notes.append(f"the model misfits: {gross}; see goodness_of_fit() and select()")
    return notes


def _by_component(fit: FittedModel, errors: np.ndarray | None) -> list[list[str]]:
    """A mixture's estimates, with one column for each component; standard errors in brackets."""
    spreads = fit.table.unflatten(fit.law.estimates * np.nan if errors is None else errors, np.nan)
    table, own = (
        [
            [
                "component" + " (std. error)" * (errors is not None),
                "proportion",
                *fit.law.components[0].table.labels,
            ]
        ],
        fit.table.family.parameters,
    )

    def shown(value: float, error: float) -> str:
        return _number(value, error) + f" ({error:.2g})" * bool(np.isfinite(error))

    for k, law in enumerate(fit.law.components):
        of_own = law.table.flatten(spreads | {name: spreads[name][k] for name in own})
        cells = map(
            shown, [fit.law.shares[k], *law.estimates], [spreads["proportions"][k], *of_own]
        )
        table.append([str(k), *cells])
    shown_rows = [True, True, *fit.law.components[0].table.readable]
    return [list(row) for row in compress(zip(*table, strict=True), shown_rows)]


def _by_kind(fit: FittedModel) -> list[list[str]]:
    """A wide model's estimates, as the range of each kind."""
    kinds, estimates = fit.table.kinds, fit.law.estimates
    table = [["parameter", "entries", "least", "median", "largest", ""]]
    for kind in dict.fromkeys(kinds):
        own = np.sort(estimates[kinds == kind])
        figures = (_number(value, np.nan) for value in own[[0, len(own) // 2, -1]])
        table.append(
            [kind, str(len(own)), *figures, "fixed" * bool(fit.record.fixed[kinds == kind].all())]
        )
    return table


def _figure(value: float) -> str:
    return (
        "none" if np.isnan(value) else f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"
    )


def _columns(fit: FittedModel) -> list[list[str]]:
    """The rows beside the model, if the parameters do not describe the columns directly."""
    if (figures := overview.overview(fit)) is None:
        return []
    table = [["column", "", "mean", "std. dev.", *(f"{level:.0%}" for level in overview.LEVELS)]]
    for name, of_rows, of_model in zip(fit.names, *figures.mT, strict=False):
        table += [[name, "rows", *map(_figure, of_rows)], ["", "model", *map(_figure, of_model)]]
    more = len(fit.names) - overview.MOST_COLUMNS
    return table + [[f"and {more} more", *[""] * 5]] * (more > 0)


def _terms(fit: FittedModel) -> list[list[str]]:
    """How many parameters each term of the curves has in effect, in each column."""
    names = fit.names[: overview.MOST_COLUMNS]
    rows = [
        [
            f"{'centre' if isinstance(part, Curve) else 'spread'}: {term.description}",
            *(f"{own:.1f}" for own in part.freedom[span, : len(names)].sum(axis=0)),
        ]
        for part in fit.table.smooths[::-1]
        for term, span in zip(part.terms, part.spans, strict=True)
    ]
    return [["effective parameters", *names], *rows] if rows else []


def shown_errors(fit: FittedModel) -> np.ndarray | None:
    """The standard errors, if a summary has them."""
    return None if _is_wide(fit) else available_errors(fit)


def estimates(fit: FittedModel, errors: np.ndarray | None) -> list[list[str]]:
    """The table of the parameters."""
    if _is_wide(fit):
        return _by_kind(fit)
    if fit.is_mixture:
        return _by_component(fit, errors)
    shown = np.full(len(fit.record.fixed), np.nan) if errors is None else errors
    remarks = np.select([fit.record.fixed, on_bound(fit)], ["fixed", "at bound"], "")
    columns = fit.table.labels, fit.law.estimates, shown, intervals.wald(fit, shown, 0.05), remarks
    table = [["parameter", "estimate", "std. error", "2.5%", "97.5%"]]
    for label, value, error, ends, remark in compress(
        zip(*columns, strict=True), fit.table.readable
    ):
        spread = f"{error:.3g}" if np.isfinite(error) else remark
        spread = spread or ("" if errors is None else "singular")
        table.append([label, _number(value, error), spread, *(_number(end, error) for end in ends)])
    return [row[:2] if errors is None else row for row in table]


def of_table(fit: FittedModel) -> Description:
    """Describe a fitted table or mixture: its estimates, standard errors and 95% intervals."""
    errors = shown_errors(fit)
    return Description(
        kind=_kind_of_fit(fit),
        rows=fit.record.nobs,
        status=fit.record.status,
        lines=[criteria(fit)],
        tables=[_columns(fit), _terms(fit), estimates(fit, errors)],
        notes=_notes(fit, errors),
    )
