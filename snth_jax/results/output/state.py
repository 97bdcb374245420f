"""A fitted model as plain values, for pickles: it names nothing private, and has a version."""

from dataclasses import replace
from typing import Any

from snth_jax import migration
from snth_jax.data.discrete import Discrete
from snth_jax.data.observations import Observations
from snth_jax.data.snapshots import Snapshot
from snth_jax.engine.points import Point, taken
from snth_jax.engine.prior import Prior
from snth_jax.fitting.model import FittedModel, Source
from snth_jax.fitting.parts import registry
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.problem import Problem
from snth_jax.kernels.members import Member
from snth_jax.results.output import model_files

VERSION = 4
_CHOICES = ("method", "penalty", "max_steps", "firm_guard", "shrink")
_OF_EACH_ROW = ("y", "weights", "covariates", "ends")


def state_of(fit: FittedModel) -> dict[str, Any]:
    """Collect what the model file holds, and the data behind it."""
    state: dict[str, Any] = {"version": VERSION, "model": model_files.contents(fit), "source": None}
    if (source := fit.record.source) is None or source.data.is_digest:  # it holds only some rows
        return state
    data, plan, point = source
    rows = {
        name: value for name, value in data._asdict().items() if name not in ("shards", "terms")
    }
    used = {*fit.schema.names, *fit.schema.sources, *fit.schema.relations}
    rows["frame"] = data.frame and data.frame.pickled(used)._asdict()
    choices = {name: getattr(plan, name) for name in _CHOICES}
    state["source"] = {
        "data": rows | {"discrete": data.discrete and data.discrete._asdict()},
        "plan": choices | {"fixed": plan.problem.fixed, "dtype": plan.problem.dtype},
        "guesses": plan.problem.guesses,
        "keeps_tails": fit.record.keeps_tails,
        "prior": None if plan.prior is None else plan.prior._asdict(),
        # Near an edge, the estimates have fewer digits than this.
        "optimum": point._asdict() | {"members": point.members._asdict()},
    }
    if data.lacks_category.any():  # the fit then has such a row once for each level
        state["source"]["fitted_rows"] = {name: getattr(plan.data, name) for name in _OF_EACH_ROW}
    return state


def _point(source: dict[str, Any], problem: Problem, fit: FittedModel) -> Point:
    """Read the engine's point. Version 2 kept only a single law's member, and version 1 nothing."""
    if (own := source.get("optimum")) is not None:
        return Point(**own | {"members": Member(**own["members"])})
    point = problem.point(fit.law.fields)
    if "point" not in source or point.is_mixture:
        return point
    return point._replace(
        members=taken(Member(*(source["point"][k] for k in Member._fields)), None)
    )


def model_with(state: dict[str, Any]) -> FittedModel:
    """Rebuild the model that a state of any version describes."""
    state = migration.versioned(state, VERSION)
    fit = model_files.model_with(state["model"])
    if (source := state["source"]) is None:
        return fit
    data = Observations(**source["data"])
    stored = source["plan"]
    if (own := source["data"].get("discrete")) is not None:
        data = data._replace(discrete=Discrete(**own))
    if (frame := source["data"].get("frame")) is not None:  # up to version 3, the whole frame
        data = data._replace(
            frame=Snapshot(**frame) if isinstance(frame, dict) else Snapshot(frame)
        )
    parts = registry.for_rows(fit.table.parts, data.discrete)
    table = replace(fit.table, parts=parts, components=0)
    fitted_rows = data.used()._replace(**source.get("fitted_rows", {}))
    guesses = source.get("guesses", {})
    problem = Problem(fitted_rows, table, stored["fixed"], stored["dtype"], guesses)
    plan = Plan(
        problem,
        **{name: stored[name] for name in _CHOICES if name in stored},
        prior=Prior(**source["prior"]) if source.get("prior") else None,
        is_smoothed=True,
        shrinkage=fit.record.shrinkage,
        components=fit.table.components,
    )
    point = _point(source, problem, fit)
    keeps_tails = source.get("keeps_tails", False)
    return fit.with_record(source=Source(data, plan, point), keeps_tails=keeps_tails)
