"""A fitted series in words and tables."""

from typing import Any

import numpy as np

from snth_jax.fitting.concerns import NOTES
from snth_jax.fitting.model import FittedModel
from snth_jax.results.output import summary
from snth_jax.results.output.report import Report, report
from snth_jax.series import doubts
from snth_jax.series.choosing import with_source
from snth_jax.series.dynamics import GJR, persistence
from snth_jax.series.in_order import DCC
from snth_jax.series.model import SeriesModel

_SPREADS = {
    "constant": "constant spreads",
    "gjr": "GJR spreads",
    "spillover": "GJR spreads with spillover",
}


def described(model: SeriesModel) -> str:
    """Its terms and its recursions, in a few words."""
    centre, count = model.centre, len(model.schema.sources)
    terms = [f"{centre.lags} lag{'s' * (centre.lags != 1)}"]
    terms += [f"seasons of {centre.period:g} rows"] * bool(centre.harmonics)
    terms += [f"{count} covariate{'s' * (count > 1)}"] * bool(count)
    terms.append(_SPREADS[model.volatility])
    if len(model.schema.names) > 1:
        terms.append("DCC correlation" if model.moves else "constant correlation")
    return ", ".join(terms)


def _persistences(model: SeriesModel, fit: FittedModel, has_errors: bool) -> list[list[str]]:
    """How much of a shock to each recursion is left one row later."""
    table = fit.table
    sums: dict[str, Any] = {}  # of estimates, by their weights
    places = table.unflatten(np.arange(len(table.kinds)), 0)
    units = np.eye(len(table.kinds))
    if model.has_volatility:
        each = persistence({name: units[places[name]] for name in GJR})
        sums |= {f"spread of {name}": own for name, own in zip(fit.names, each, strict=True)}
    if model.moves:
        sums["correlation"] = sum(units[places[name]] for name in DCC)
    rows = [["recursion", "persistence", "std. error", "half-life in rows"]]
    for label, weights in sums.items():
        used, error = np.flatnonzero(weights), np.nan
        value = weights[used] @ fit.law.estimates[used]
        if has_errors:  # a weight that is on its bound adds none
            covariance = np.nan_to_num(fit.record.covariances["observed"][np.ix_(used, used)])
            error = np.sqrt(weights[used] @ covariance @ weights[used])
        half_life = f"{np.log(0.5) / np.log(value):.3g}" if 0 < value < 1 else "none"
        rows.append([label, f"{value:.4f}", f"{error:.2g}" if error > 0 else "", half_life])
    return rows * bool(sums)


def _notes(model: SeriesModel, errors: np.ndarray | None) -> list[str]:
    fit, later = model.fit, model.state.rows - model.fitted_rows
    scales = "the estimates describe bounded columns after a transformation"
    return [
        *summary.table_notes(fit),
        summary.bounds_note(fit.names, model.limits.bounds),
        f"{scales}; predict() is in the data's units" * (model.limits.link is not None),
        f"it was carried through {later} later row(s) without refitting" * bool(later),
        NOTES.get(fit.record.status, ""),
        *fit.record.remarks.values(),
        *doubts.of_edges(model),
        summary.errors_note(fit, errors),
    ]


def of_series(model: SeriesModel) -> Report:
    """Persistences, and the estimates with standard errors and 95% intervals."""
    fit = with_source(model)
    errors, size = summary.shown_errors(fit), len(fit.names)
    shocks = " with flexible margins" * model.is_flexible
    heading = [
        f"{fit.table.family.title} series{shocks}: {model.fitted_rows} rows, "
        f"{size} column{'s' * (size > 1)}, {fit.record.status}",
        described(model),
        summary.heading(fit)[1],
    ]
    notes = [f"Note: {note}." for note in _notes(model, errors) if note]
    first = _persistences(model, fit, errors is not None)
    return report(heading, summary.estimates(fit, errors), notes, [first])
