"""Converts a fitted model to plain values for a pickle, and back.

A pickle holds what a model file does, and also the fit's ``Source``: the data, the ``Plan`` by
which they were fitted, and the optimiser's ``Point``. So an unpickled result can still compute
standard errors or a bootstrap. The state names no private class and has a version, so that later
releases can open it.

The pieces of a ``Source`` are these. ``Observations`` holds every row that the user passed, with
its weight and covariates. A ``Plan`` holds the options of the fit and a ``Problem``: the rows of
positive weight, the table of parameters, and any values at which those are held (``fixed``). A
``Point`` holds the optimum in standardised units, with one ``Member`` for each component of a
mixture. A ``Document`` is a dict of plain values and arrays.
"""

from dataclasses import replace
from typing import cast

from snth_jax import migration
from snth_jax.data.discrete import Discrete
from snth_jax.data.observations import Observations
from snth_jax.data.snapshots import Snapshot
from snth_jax.engine.points import Fields, Point, taken
from snth_jax.engine.prior import Prior
from snth_jax.fitting.model import FittedModel, Source
from snth_jax.fitting.parts import registry
from snth_jax.fitting.parts.storage import Document
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.problem import Problem
from snth_jax.kernels.members import Member
from snth_jax.results.output import model_files

VERSION = 4
_PLAN_OPTIONS = ("method", "penalty", "max_steps", "firm_guard", "shrink")
_ROW_ARRAYS = ("y", "weights", "covariates", "ends")


def state_of(fit: FittedModel) -> Document:
    """Return the state to pickle: what a model file holds, and the data behind it."""
    state: Document = {"version": VERSION, "model": model_files.contents(fit), "source": None}
    source = fit.record.source
    # The data of a fit that spans processes are a "digest", which holds only some of the rows.
    if source is None or source.data.is_digest:
        return state
    data, plan, point = source
    # The devices that held the rows ("shards") and the basis functions ("terms") are not stored.
    rows = {
        name: value for name, value in data._asdict().items() if name not in ("shards", "terms")
    }
    used_columns = {*fit.schema.names, *fit.schema.sources, *fit.schema.relations}
    # Of the copy of the user's frame, only the columns that the model knows are kept: the modelled
    # ones, the covariates (`sources`), and exact functions of those (`relations`).
    rows["frame"] = data.frame and data.frame.pickled(used_columns)._asdict()
    options = {name: getattr(plan, name) for name in _PLAN_OPTIONS}
    state["source"] = {
        "data": rows | {"discrete": data.discrete and data.discrete._asdict()},
        "plan": options | {"fixed": plan.problem.fixed, "dtype": plan.problem.dtype},
        "guesses": plan.problem.guesses,  # starting values
        "keeps_tails": fit.record.keeps_tails,  # whether the user forbade lightening far tails
        "prior": None if plan.prior is None else plan.prior._asdict(),
        # Where the skewness nearly diverges, the estimates keep fewer digits than this point.
        "optimum": point._asdict() | {"members": point.members._asdict()},
    }
    # A row that lacks a category was fitted once for each level, so the fitted rows differ from the
    # data.
    if data.lacks_category.any():
        state["source"]["fitted_rows"] = {name: getattr(plan.data, name) for name in _ROW_ARRAYS}
    return state


def _stored_point(source: Document, problem: Problem, fit: FittedModel) -> Point:
    """Read the optimiser's point, which holds the parameters in standardised units.

    Version 2 stored only the family's parameters (a ``Member``) of a model that is no mixture, and
    version 1 stored nothing. What is lacking is rebuilt from the estimates.
    """
    optimum = source.get("optimum")
    if optimum is not None:
        return Point(**optimum | {"members": Member(**optimum["members"])})
    point = problem.point(cast(Fields, fit.law.fields))  # the estimates, in standardised units
    if "point" not in source or point.is_mixture:
        return point
    only_component = Member(*(source["point"][name] for name in Member._fields))
    return point._replace(members=taken(only_component, None))  # this adds an axis of components


def _stored_data(stored: Document) -> Observations:
    """Rebuild the fitted table from its stored fields."""
    data = Observations(**stored)
    discrete = stored.get("discrete")
    if discrete is not None:
        data = data._replace(discrete=Discrete(**discrete))
    frame = stored.get("frame")
    if frame is not None:
        # Up to version 3, this was the user's whole frame, and not the fields of a snapshot.
        snapshot = Snapshot(**frame) if isinstance(frame, dict) else Snapshot(frame)
        data = data._replace(frame=snapshot)
    return data


def model_with(state: Document) -> FittedModel:
    """Rebuild the model that a state of any version describes."""
    state = migration.versioned(state, VERSION)  # this converts an older layout
    fit = model_files.model_with(state["model"])
    source = state["source"]
    if source is None:
        return fit
    data = _stored_data(source["data"])
    stored_plan = source["plan"]
    # The "parts" are the model's fitted transformations. This adds the thresholds of any ordinal
    # columns. A problem's table describes a single component, which `components=0` says.
    parts = registry.for_rows(fit.table.parts, data.discrete)
    table = replace(fit.table, parts=parts, components=0)
    # The rows of positive weight, unless the fitted rows were stored separately.
    fitted_rows = data.used()._replace(**source.get("fitted_rows", {}))
    guesses = source.get("guesses", {})
    problem = Problem(fitted_rows, table, stored_plan["fixed"], stored_plan["dtype"], guesses)
    plan = Plan(
        problem,
        **{name: stored_plan[name] for name in _PLAN_OPTIONS if name in stored_plan},
        prior=Prior(**source["prior"]) if source.get("prior") else None,
        is_smoothed=True,  # the parts have their estimated smoothing penalties already
        shrinkage=fit.record.shrinkage,
        components=fit.table.components,
    )
    point = _stored_point(source, problem, fit)
    keeps_tails = source.get("keeps_tails", False)
    return fit.with_record(source=Source(data, plan, point), keeps_tails=keeps_tails)
