"""A fitted series in words and tables."""

from typing import Any

import numpy as np

from snth_jax.fitting.concerns import NOTES
from snth_jax.results.output import summary
from snth_jax.results.output.report import counted
from snth_jax.series import doubts
from snth_jax.series.dynamics import GJR, persistence
from snth_jax.series.in_order import DCC
from snth_jax.series.model import SeriesModel

_SPREADS = {
    "constant": "constant spreads",
    "gjr": "GJR spreads",
    "spillover": "GJR spreads with spillover",
}


def described(model: SeriesModel) -> str:
    """Name the terms and the recursions of a series, in a few words."""
    centre = model.centre
    terms = [] if model.state.prices is None else ["log returns"]
    terms.append(counted(centre.lags, "lag"))
    if centre.harmonics:
        terms.append(f"seasons of {centre.period:g} rows")
    if model.schema.sources:
        terms.append(counted(len(model.schema.sources), "covariate"))
    terms.append(_SPREADS[model.volatility])
    if len(model.names) > 1:
        terms.append("DCC correlation" if model.moves else "constant correlation")
    return ", ".join(terms)


def _persistences(model: SeriesModel, has_errors: bool) -> list[list[str]]:
    """How much of a shock to each recursion is left one row later."""
    table = model.table
    sums: dict[str, Any] = {}  # of estimates, by their weights
    places = table.unflatten(np.arange(len(table.kinds)), 0)
    units = np.eye(len(table.kinds))
    if model.has_volatility:
        by_column = persistence({name: units[places[name]] for name in GJR})
        sums |= dict(zip((f"spread of {name}" for name in model.names), by_column, strict=True))
    if model.moves:
        sums["correlation"] = sum(units[places[name]] for name in DCC)
    rows = [["recursion", "persistence", "std. error", "half-life in rows"]]
    for label, weights in sums.items():
        used, error = np.flatnonzero(weights), np.nan
        value = weights[used] @ model.law.estimates[used]
        if has_errors:  # a weight that is on its bound adds none
            covariance = np.nan_to_num(model.record.covariances["observed"][np.ix_(used, used)])
            error = np.sqrt(weights[used] @ covariance @ weights[used])
        half_life = f"{np.log(0.5) / np.log(value):.3g}" if 0 < value < 1 else "none"
        rows.append([label, f"{value:.4f}", f"{error:.2g}" if error > 0 else "", half_life])
    return rows * bool(sums)


def _notes(model: SeriesModel, errors: np.ndarray | None) -> list[str]:
    notes = []
    if model.limits.link is not None:
        notes.append(
            "the estimates describe bounded columns after a transformation; predict() is in the "
            "data's units"
        )
    if later_count := model.state.rows - model.fitted_rows:
        notes.append(f"it was carried through {later_count} later row(s) without refitting")
    return [
        *notes,
        NOTES.get(model.record.status, ""),
        *model.record.remarks.values(),
        *doubts.of_edges(model),
        summary.errors_note(model, errors),
    ]


def of_series(model: SeriesModel) -> summary.Description:
    """Describe a series: its persistences, and its estimates with their errors and intervals."""
    errors = summary.shown_errors(model)
    return summary.Description(
        kind="series with flexible margins" if model.is_flexible else "series",
        rows=model.fitted_rows,
        status=model.record.status,
        lines=[described(model), summary.criteria(model)],
        tables=[_persistences(model, errors is not None), summary.estimates(model, errors)],
        notes=_notes(model, errors),
    )
