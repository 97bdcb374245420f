"""The words and tables of a fitted series' ``summary()`` and ``repr``.

Beside the estimates that every result shows, a series has a table of the persistence and the
half-life of each GJR-GARCH variance and of DCC.

A persistence is the share of an innovation's effect that remains one row later. It is alpha +
gamma/2 + beta for GJR-GARCH, and a + b for DCC; ``GJR`` and ``DCC`` hold those names.
``model.moves`` says whether the model has DCC, and ``errors`` are the standard errors of all the
estimates, or None if they are not shown.
"""

import numpy as np

from snth_jax.fitting.concerns import NOTES
from snth_jax.results.output import summary
from snth_jax.results.output.report import counted
from snth_jax.series import doubts
from snth_jax.series.dynamics import GJR, persistence
from snth_jax.series.in_order import DCC
from snth_jax.series.model import SeriesModel

_VOLATILITY_NAMES = {
    "constant": "constant volatility",
    "gjr": "GJR-GARCH volatility",
    "spillover": "GJR-GARCH volatility with spillover",
}


def described(model: SeriesModel) -> str:
    """Return a one-line specification, such as "1 lag, GJR-GARCH volatility, DCC correlation"."""
    centre = model.centre
    phrases = [] if model.state.prices is None else ["log returns"]
    phrases.append(counted(centre.lags, "lag"))
    if centre.harmonics:
        phrases.append(f"seasons of {centre.period:g} rows")
    if model.schema.sources:  # the user's covariates, with one name for a whole category
        phrases.append(counted(len(model.schema.sources), "covariate"))
    phrases.append(_VOLATILITY_NAMES[model.volatility])
    if len(model.names) > 1:
        phrases.append("DCC correlation" if model.moves else "constant correlation")
    return ", ".join(phrases)


def _persistence_contrasts(model: SeriesModel) -> dict[str, np.ndarray]:
    """Return, by its label, the vector c for which each persistence is c · (all the estimates).

    A persistence is linear in the parameters, so c is found by applying it to unit vectors.
    """
    table = model.table
    # `kinds` has an entry for each estimate. `positions` says, by a parameter's name, where its
    # entries stand in the vector of all the estimates.
    positions = table.unflatten(np.arange(len(table.kinds)), 0)
    unit_vectors = np.eye(len(table.kinds))
    contrasts: dict[str, np.ndarray] = {}
    if model.has_volatility:
        by_column = persistence({name: unit_vectors[positions[name]] for name in GJR})
        for name, contrast in zip(model.names, by_column, strict=True):
            contrasts[f"volatility of {name}"] = contrast
    if model.moves:
        dcc_a, dcc_b = (unit_vectors[positions[name]] for name in DCC)
        contrasts["correlation"] = dcc_a + dcc_b
    return contrasts


def _persistence_table(model: SeriesModel, has_errors: bool) -> list[list[str]]:
    """Return the table of how much of an innovation's effect remains one row later.

    It is empty for a model that has neither GJR-GARCH nor DCC.
    """
    contrasts = _persistence_contrasts(model)
    if not contrasts:
        return []
    rows = [["recursion", "persistence", "std. error", "half-life in rows"]]
    for label, contrast in contrasts.items():
        used = np.flatnonzero(contrast)
        value = contrast[used] @ model.law.estimates[used]
        error = np.nan
        if has_errors:
            # A weight on its bound has a variance of NaN, and adds nothing to the error.
            covariance = np.nan_to_num(model.record.covariances["observed"][np.ix_(used, used)])
            error = np.sqrt(contrast[used] @ covariance @ contrast[used])
        shown_error = f"{error:.2g}" if error > 0 else ""
        half_life = f"{np.log(0.5) / np.log(value):.3g}" if 0 < value < 1 else "none"
        rows.append([label, f"{value:.4f}", shown_error, half_life])
    return rows


def _notes(model: SeriesModel, errors: np.ndarray | None) -> list[str]:
    """Return the notes and warnings that stand below the tables. Some of them may be empty."""
    notes = []
    if model.limits.link is not None:
        notes.append(
            "the estimates describe bounded columns after a transformation; predict() is in the "
            "data's units"
        )
    later_row_count = model.state.rows - model.fitted_rows
    if later_row_count:
        notes.append(f"it was carried through {later_row_count} later row(s) without refitting")
    return [
        *notes,
        NOTES.get(model.record.status, ""),  # why the search did not simply converge
        *model.record.remarks.values(),  # the warnings about the fitted rows
        *doubts.of_edges(model),  # a warning if the model is barely stationary
        summary.errors_note(model, errors),  # why some standard errors are not shown
    ]


def of_series(model: SeriesModel) -> summary.Description:
    """Return a series' summary: its persistences, and its estimates with errors and intervals."""
    errors = summary.shown_errors(model)
    return summary.Description(
        kind="series with flexible margins" if model.is_flexible else "series",
        rows=model.fitted_rows,
        status=model.record.status,
        lines=[described(model), summary.criteria(model)],
        tables=[_persistence_table(model, errors is not None), summary.estimates(model, errors)],
        notes=_notes(model, errors),
    )
