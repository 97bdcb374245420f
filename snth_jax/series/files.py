"""A series as plain values: a model file with one more entry, and a pickle with the rows too."""

from typing import Any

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


def contents(model: SeriesModel) -> Document:
    """Turn a series, with its latest state but without its rows, into plain values."""
    limits, centre, state = model.limits, model.centre, model.state
    link = limits.link
    flexible: Any = link and link.flexible
    own = {
        "covariates": len(model.schema.covariate_names),
        "levels": dict(model.schema.levels),
        "order": model.schema.order,
        "bounds": limits.support._asdict()
        | {"guessed": limits.is_guessed, "broken": limits.is_broken},
        "link": link and np.array([*link.bounds, *flexible.shape, *flexible[1:]]),
        "centre": centre._asdict() | {"first": centre.first._asdict()},
        "fitted_rows": model.fitted_rows,
        "shock_size": model.shock_size,
        "state": state._asdict()
        | {
            "memory": state.memory._asdict(),
            "timeline": timeline_files.timeline_to_document(state.timeline),
        },
    }
    return model_files.contents(model) | {"series": own}


def model_with(document: Document) -> SeriesModel:
    """Rebuild the series that a model file holds."""
    fit = model_files.model_with(document)
    own = document["series"]
    size = len(fit.names)
    lags = int(own["centre"]["lags"])
    terms = fit.table.covariate_names

    def array(entry: Document, name: str, *shape: int) -> np.ndarray:
        return stored_array(entry[name], shape, name)

    def memory(entry: Document) -> Memory:
        count = lags * size
        return Memory(array(entry, "mean", count), array(entry, "covariance", count, count))

    schema = fit.schema._replace(
        covariate_names=terms[: int(own["covariates"])],
        levels={name: tuple(each) for name, each in own["levels"].items()},
        order=tuple(own["order"]),
    )
    link, (bounds, centre, state) = None, (own[k] for k in ("bounds", "centre", "state"))
    if own["link"] is not None:
        rows = array(own, "link", 9, size)
        link = Warp(rows[0], rows[1], Flexible(Shape(*rows[2:6]), *rows[6:]))
    support = Support(array(bounds, "limits", 2, size), array(bounds, "piled", 2, size) > 0)
    # Format 4 does not say who chose a bound. By default it was a guess, which loses no later row.
    bounds = {"guessed": np.ones(size), "broken": np.zeros((2, size))} | bounds
    is_guessed = array(bounds, "guessed", size) > 0
    is_broken = array(bounds, "broken", 2, size) > 0
    pilot = array(centre, "slopes", 1 + len(terms), size), array(centre, "noise", size, size)
    recursions = (
        array(state, "variances", size),
        array(state, "correlation", size * (size + 1) // 2),
    )
    # Format 4 has neither the covariates' steps nor their latest values.
    steps = np.zeros((int(own["covariates"]),) * 2)
    if len(steps) and "covariate_steps" in centre:
        steps = array(centre, "covariate_steps", *steps.shape)
    latest = None if state.get("covariates") is None else array(state, "covariates", len(steps))
    prices = None if state.get("prices") is None else array(state, "prices", size)
    timeline = timeline_files.timeline_from_document(state, centre["period"])
    harmonics = int(centre["harmonics"])
    return SeriesModel(
        fit.law,
        schema,
        fit.record,
        Limits(support, link, is_guessed, is_broken),
        Centre(lags, centre["period"], harmonics, *pilot, memory(centre["first"]), steps),
        int(own["fitted_rows"]),
        array(own, "shock_size", size),
        State(int(state["rows"]), memory(state["memory"]), *recursions, timeline, latest, prices),
    )


def pickled(model: SeriesModel) -> dict[str, Any]:
    """Collect what the model file holds, and the rows behind it."""
    seen = model.seen
    rows = seen and {
        "y": seen.y,
        "outliers": model.outliers,
        "regressors": vars(seen.regressors),
        "caller": timeline_files.caller_rows_to_document(seen.caller),
    }
    return {"version": _PICKLE_VERSION, "model": contents(model), "rows": rows}


def unpickled(state: dict[str, Any]) -> SeriesModel:
    """Undo :func:`pickled`, of this or an earlier release."""
    migration.require_known(state["version"], _PICKLE_VERSION)
    model = model_with(state["model"])
    rows = state["rows"]
    if rows is None:
        return model
    if state["version"] > 1:
        regressors = Regressors(**rows["regressors"])
        caller = timeline_files.caller_rows_from_document(rows["caller"])
    else:  # the rows stood as they came, and seasons counted them
        count = len(rows["y"])
        regressors = Regressors.of(rows["x"], np.arange(count, dtype=float), None)
        dates = rows["dates"] and (rows["dates"]["times"], rows["dates"]["zone"])
        places = {"start": 0, "rows": count, "dates": dates, "library": rows["library"]}
        caller = timeline_files.caller_rows_from_document(places)
    seen = SeriesRows(rows["y"], regressors, caller, model.state.timeline)
    return with_source(model.but(seen=seen, outliers=rows.get("outliers")))
