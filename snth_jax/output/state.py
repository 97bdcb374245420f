"""A fitted model as plain values, for pickles: it names nothing private, and has a version."""

from dataclasses import replace
from typing import Any

from snth_jax import migration
from snth_jax.data.observations import Observations
from snth_jax.estimation.forms import Point
from snth_jax.fitting.model import FittedModel, Source
from snth_jax.fitting.plan import CHOICES, Plan
from snth_jax.output import model_files

VERSION = 1


def state_of(fit: FittedModel) -> dict[str, Any]:
    """What the model file holds, and the data behind it."""
    state: dict[str, Any] = {"version": VERSION, "model": model_files.contents(fit), "source": None}
    if fit._source is not None:
        data, plan, point = fit._source
        choices = {name: getattr(plan, name) for name in CHOICES}
        state["source"] = {
            "data": data._asdict(),
            "plan": choices,
            "point": point._replace(margins=None)._asdict(),
        }
    return state


def fields_of(state: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the :class:`FittedModel` that a state of any version describes."""
    state = migration.versioned(state, VERSION)
    fields = model_files.fields_of(state["model"])
    if (source := state["source"]) is not None:
        data = Observations(**source["data"])
        plan = Plan(
            data.used(), replace(FittedModel(**fields)._table, components=0), **source["plan"]
        )
        fields["_source"] = Source(
            data, plan, Point(**source["point"])._replace(margins=fields["_flexible"])
        )
    return fields
