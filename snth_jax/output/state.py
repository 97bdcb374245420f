"""A fitted model as plain values, for pickles: it names nothing private, and has a version."""

from dataclasses import replace
from typing import Any

from snth_jax import migration
from snth_jax.data.discrete import Discrete
from snth_jax.data.observations import Observations
from snth_jax.estimation.forms import Point
from snth_jax.estimation.prior import Prior
from snth_jax.fitting.model import FittedModel, Source
from snth_jax.fitting.plan import CHOICES, Plan
from snth_jax.output import model_files

VERSION = 2


def state_of(fit: FittedModel) -> dict[str, Any]:
    """What the model file holds, and the data behind it."""
    state: dict[str, Any] = {"version": VERSION, "model": model_files.contents(fit), "source": None}
    if fit.source is not None and not fit.source.data.is_digest:  # else it holds only some rows
        data, plan, point = fit.source
        rows = {name: value for name, value in data._asdict().items() if name != "shards"}
        choices = {name: getattr(plan, name) for name in CHOICES}
        state["source"] = {
            "data": rows | {"discrete": data.discrete and data.discrete._asdict()},
            "plan": choices,
            "keeps_tails": fit.keeps_tails,
            "prior": None if plan.prior is None else plan.prior._asdict(),
            "point": point._replace(margins=None)._asdict(),
        }
    return state


def model_with(state: dict[str, Any]) -> FittedModel:
    """The model that a state of any version describes."""
    state = migration.versioned(state, VERSION)
    fit = model_files.model_with(state["model"])
    if (source := state["source"]) is None:
        return fit
    data, first = Observations(**source["data"]), fit.parts[0]
    if (own := source["data"].get("discrete")) is not None:
        data = data._replace(discrete=Discrete(**own))
    prior = Prior(**source["prior"]) if source.get("prior") else None
    plan = Plan(data.used(), first.table, prior=prior, **source["plan"])
    point = (
        Point(**source["point"])
        if "point" in source
        else plan.units.point(fit.family, first.fields)
    )
    fit = replace(fit, keeps_tails=source.get("keeps_tails", False))
    return replace(
        fit, source=Source(data, plan, point._replace(margins=plan.margins_at(first.fields)))
    )
