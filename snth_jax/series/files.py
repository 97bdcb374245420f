"""Turns a fitted series into plain values and back, for model files and for pickles.

The model file of a series is that of an ordinary fit with one more entry, "series". That holds
the bounds, the link, the design of the conditional location and the filter's latest state, so a
loaded model can forecast. It does not hold the rows. A pickle holds the same and the rows too.

A ``Document`` is a dict of plain values and arrays. "Format 4" is an older format of model file,
which lacks a few entries but is still read. The *link* is the transformation that takes bounded
columns to the whole line.

On the link's scale, a series is a regression on covariates, seasonal Fourier terms and its own lags
(a VAR). Its ``Centre`` holds that design, with the ``slopes`` and the residual covariance
(``noise``) of a preliminary Gaussian VAR, whose Kalman filter fills in missing lags. Its ``State``
is all that the next row depends on: the latest lags (``memory``), the GJR-GARCH variances, the
dynamic conditional correlation (DCC), and the date that the series has reached (``timeline``).
"""

from typing import cast

import numpy as np

from snth_jax import migration
from snth_jax.data.bounds import Support
from snth_jax.data.series import Regressors, SeriesRows
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.fitting.parts.storage import Document, stored_array
from snth_jax.kernels.margins import Flexible, Shape
from snth_jax.results.output import model_files, timeline_files
from snth_jax.series.centre import Centre, Memory
from snth_jax.series.choosing import with_source
from snth_jax.series.limits import Limits
from snth_jax.series.model import SeriesModel, State

_PICKLE_VERSION = 2
# A link is stored as one array with a column for each of the series. Its rows are the two bounds,
# the four parameters of its shape, a location and a scale, and the "leaning", which says where that
# location lies between the bounds, from 0 to 1.
_LINK_ROWS = 9


def _link_to_array(link: Warp | None) -> np.ndarray | None:
    """Return a link's parameters as the rows of one array; None if the series has no link."""
    if link is None:
        return None
    flexible = cast(Flexible, link.flexible)  # a series' link always has this Box-Cox-like step
    return np.array([*link.bounds, *flexible.shape, *flexible[1:]])


def contents(model: SeriesModel) -> Document:
    """Return the contents of a series' model file: its latest state, but not its rows."""
    limits, centre, state = model.limits, model.centre, model.state
    # A bound is "guessed" if it came from the data, and "broken" once a later row has passed it.
    bounds = limits.support._asdict() | {"guessed": limits.is_guessed, "broken": limits.is_broken}
    nested_in_state = {
        "memory": state.memory._asdict(),
        "timeline": timeline_files.timeline_to_document(state.timeline),
    }
    series = {
        "covariates": len(model.schema.covariate_names),
        "levels": dict(model.schema.levels),
        "order": model.schema.order,  # the names of the columns of the user's table
        "bounds": bounds,
        "link": _link_to_array(limits.link),
        "centre": centre._asdict() | {"first": centre.first._asdict()},
        "fitted_rows": model.fitted_rows,
        "shock_size": model.shock_size,  # the root mean square of the standardised innovations
        "state": state._asdict() | nested_in_state,
    }
    return model_files.contents(model) | {"series": series}


def _read_array(entry: Document, name: str, *shape: int) -> np.ndarray:
    """Return the array that is stored under ``name``, which must have this shape."""
    return stored_array(entry[name], shape, name)


def _read_memory(entry: Document, lag_term_count: int) -> Memory:
    """Return a stored state of the Kalman filter: the mean and covariance of the latest lags."""
    mean = _read_array(entry, "mean", lag_term_count)
    covariance = _read_array(entry, "covariance", lag_term_count, lag_term_count)
    return Memory(mean, covariance)


def _read_limits(series: Document, column_count: int) -> Limits:
    """Return the stored bounds and link of a series."""
    bounds = series["bounds"]
    link = None
    if series["link"] is not None:
        rows = _read_array(series, "link", _LINK_ROWS, column_count)
        link = Warp(rows[0], rows[1], Flexible(Shape(*rows[2:6]), *rows[6:]))
    limits = _read_array(bounds, "limits", 2, column_count)
    has_point_mass = _read_array(bounds, "piled", 2, column_count) > 0
    # Format 4 does not say who chose a bound. It counts as guessed, which rules out no later row.
    bounds = {"guessed": np.ones(column_count), "broken": np.zeros((2, column_count))} | bounds
    is_guessed = _read_array(bounds, "guessed", column_count) > 0
    is_broken = _read_array(bounds, "broken", 2, column_count) > 0
    return Limits(Support(limits, has_point_mass), link, is_guessed, is_broken)


def _read_centre(series: Document, column_count: int, term_count: int) -> Centre:
    """Return the stored design of the conditional location, with its preliminary estimates."""
    centre = series["centre"]
    lags = int(centre["lags"])
    slopes = _read_array(centre, "slopes", 1 + term_count, column_count)
    noise = _read_array(centre, "noise", column_count, column_count)
    # The mean outer product of the covariates' changes from row to row, which format 4 lacks.
    covariate_steps = np.zeros((int(series["covariates"]),) * 2)
    if len(covariate_steps) and "covariate_steps" in centre:
        covariate_steps = _read_array(centre, "covariate_steps", *covariate_steps.shape)
    harmonics = int(centre["harmonics"])
    first = _read_memory(centre["first"], lags * column_count)  # the filter's state before any row
    return Centre(lags, centre["period"], harmonics, slopes, noise, first, covariate_steps)


def _read_state(state: Document, centre: Centre, column_count: int) -> State:
    """Return the stored state of the filter after the latest row."""
    variances = _read_array(state, "variances", column_count)
    # DCC's state is a symmetric matrix, which is stored as its lower triangle.
    correlation = _read_array(state, "correlation", column_count * (column_count + 1) // 2)
    covariates = None  # format 4 does not hold those of the latest row
    if state.get("covariates") is not None:
        covariates = _read_array(state, "covariates", len(centre.covariate_steps))
    prices = None  # only a model of log returns has the latest prices
    if state.get("prices") is not None:
        prices = _read_array(state, "prices", column_count)
    timeline = timeline_files.timeline_from_document(state, centre.period)
    row_count = int(state["rows"])
    memory = _read_memory(state["memory"], centre.lags * column_count)
    return State(row_count, memory, variances, correlation, timeline, covariates, prices)


def model_with(document: Document) -> SeriesModel:
    """Rebuild the series that a model file holds."""
    fit = model_files.model_with(document)
    series = document["series"]
    column_count = len(fit.names)
    # The fit's covariates are the whole design. The user's come first, before seasons and lags.
    term_names = fit.table.covariate_names
    schema = fit.schema._replace(
        covariate_names=term_names[: int(series["covariates"])],
        levels={name: tuple(levels) for name, levels in series["levels"].items()},
        order=tuple(series["order"]),
    )
    limits = _read_limits(series, column_count)
    centre = _read_centre(series, column_count, len(term_names))
    state = _read_state(series["state"], centre, column_count)
    fitted_rows = int(series["fitted_rows"])
    innovation_size = _read_array(series, "shock_size", column_count)
    return SeriesModel(
        fit.law, schema, fit.record, limits, centre, fitted_rows, innovation_size, state
    )


def pickled(model: SeriesModel) -> Document:
    """Return what a pickle holds: the model file's contents, and the rows if the model has them."""
    seen = model.seen  # the fitted rows and any later ones
    rows = None
    if seen is not None:
        rows = {
            "y": seen.y,
            "outliers": model.outliers,
            "regressors": vars(seen.regressors),
            # The labels of the user's rows, and the row of the series that each became.
            "caller": timeline_files.caller_rows_to_document(seen.caller),
        }
    return {"version": _PICKLE_VERSION, "model": contents(model), "rows": rows}


def unpickled(state: Document) -> SeriesModel:
    """Rebuild a series from what :func:`pickled` returned, in this release or an earlier one."""
    migration.require_known(state["version"], _PICKLE_VERSION)
    model = model_with(state["model"])
    rows = state["rows"]
    if rows is None:
        return model
    if state["version"] > 1:
        regressors = Regressors(**rows["regressors"])
        caller = timeline_files.caller_rows_from_document(rows["caller"])
    else:  # version 1 kept the rows in the user's order, and the seasons counted them from 0
        row_count = len(rows["y"])
        regressors = Regressors.of(rows["x"], np.arange(row_count, dtype=float), None)
        dates = rows["dates"] and (rows["dates"]["times"], rows["dates"]["zone"])
        caller_entry = {"start": 0, "rows": row_count, "dates": dates, "library": rows["library"]}
        caller = timeline_files.caller_rows_from_document(caller_entry)
    seen = SeriesRows(rows["y"], regressors, caller, model.state.timeline)
    # `but` copies the model with new fields, and `with_source` rebuilds what standard errors need.
    return with_source(model.but(seen=seen, outliers=rows.get("outliers")))
