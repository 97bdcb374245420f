"""One fitting problem, from the user's choices to the engine's input and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from snth_jax.data import checks
from snth_jax.data.intervals import is_censored, typical
from snth_jax.data.observations import Observations
from snth_jax.errors import DataError
from snth_jax.estimation.forms import Point
from snth_jax.estimation.prior import Prior
from snth_jax.estimation.rows import Block, Rows
from snth_jax.estimation.runs import Model, Options
from snth_jax.families.base import Fields
from snth_jax.families.parameter_table import (
    MARGIN_PARAMETERS,
    ParameterTable,
    margin_fields,
    shape_of,
)
from snth_jax.families.registry import family_named
from snth_jax.fitting import limits
from snth_jax.fitting.held import held_values
from snth_jax.fitting.units import Units, units_of
from snth_jax.kernels import margins
from snth_jax.laws.bounds import Warp
from snth_jax.runtime.blocks import in_shared_blocks, with_censored_group
from snth_jax.special import robust
from snth_jax.special.arrays import on_host

# All of a plan but its rows and its table.
CHOICES = ("fixed", "method", "penalty", "max_steps", "dtype", "anchors", "firm_guard", "shrink")


@dataclass(frozen=True, eq=False)
class Plan:
    """Rows of positive weight, and how to fit them."""

    data: Observations
    table: ParameterTable
    fixed: np.ndarray  # in the table's order; NaN where free
    method: str = "mle"
    penalty: bool | str = "auto"
    max_steps: int = limits.MAX_STEPS
    dtype: str = "float64"
    anchors: np.ndarray | None = None  # the centre and spread of flexible margins, by column
    firm_guard: bool = False  # whether a mixture's components are kept wide and large by force
    shrink: bool = False
    prior: Prior | None = None  # that of ``shrink``, once the rows have chosen it

    @cached_property
    def _on_links(self) -> tuple[Observations, float]:
        return _linked(self.data)

    @property
    def linked(self) -> Observations:
        """The rows after their logarithms or logits, with each pile as a half-line."""
        return self._on_links[0]

    @property
    def loglik_offset(self) -> float:
        """What the data's log-likelihood exceeds that in the engine's units by."""
        exact = ~np.isnan(checks.exact_values(self.linked))
        cells = np.einsum("r,rc->c", self.data.weights, exact)  # makes no table of floats
        return self._on_links[1] - float(cells @ np.log(self.units.spread))

    @property
    def identity(self) -> margins.Flexible | None:
        """The flexible margins that change nothing."""
        if self.anchors is None:
            return None
        center, spread = self.anchors
        shape = margins.Shape(*(np.full(len(center), value) for value in margins.IDENTITY))
        lower, upper = self.data.support.links()
        leaning = margins.leaning_of(lower, upper, center)
        return margins.Flexible(shape, center, spread, leaning)

    def margins_at(self, fields: Fields) -> margins.Flexible | None:
        """The flexible margins that these estimates have, if the plan has any."""
        return None if self.identity is None else self.identity._replace(shape=shape_of(fields))

    @cached_property
    def held(self) -> Fields:
        """The held values by name."""
        return self.table.unflatten(self.fixed, np.nan)

    @cached_property
    def units(self) -> Units:
        """The units in which the engine works."""
        return units_of(self.linked, self.held, self.anchors)

    @property
    def model(self) -> Model:
        """The family, and the coordinates that the held values need."""
        family = self.table.family
        return Model(family.form, family.needs_own_coordinates(self.held))

    @property
    def options(self) -> Options:
        """The held values, the penalty and the limit on steps, as arrays for the engine."""
        held = jax.tree.map(
            lambda a: a.astype(self.dtype), self.units.held(self.table.family, self.held)
        )
        prior = jax.tree.map(lambda a: on_host(a, self.dtype), self.prior)
        return limits.options_of(held, self.penalty, self.max_steps)._replace(prior=prior)

    def on(self, data: Observations) -> "Plan":
        """The same choices for other rows, which choose their own prior."""
        return replace(self, data=data, prior=None)

    def holding(self, **values: Any) -> "Plan":
        """The same plan with more parameters held, each as a whole."""
        whole = {name: np.broadcast_to(v, self.held[name].shape) for name, v in values.items()}
        return replace(self, fixed=self.table.flatten(self.held | whole))

    @property
    def whole(self) -> Any:
        """The rows in the engine's units."""
        y, design = self.units.standardize(self.linked.y, self.data.covariates)
        cells, weights, x = (on_host(a, self.dtype) for a in (y.T, self.data.weights, design.T))
        return Block(cells, weights, x)

    @property
    def ends(self) -> np.ndarray | None:
        """The cells' ends in the engine's units, of shape (2, p, rows); None if all are exact."""
        if self.linked.ends is None or not is_censored(self.linked.ends).any():
            return None
        return self.units.standardize(self.linked.ends, self.data.covariates)[0].mT

    def rows(self, points: int, ready_for_holes: bool = False) -> Rows:
        """The rows in blocks, for a lattice of so many points."""
        if (ends := self.ends) is None:
            return in_shared_blocks(self.whole, ready_for_holes)
        return with_censored_group(self.whole, ends, points)

    def fields(self, params: Any, point: Point) -> Fields:
        """An estimate's parameters in the data's units; held ones exactly as they were given."""
        family = self.table.family
        own = family.fields(params) | {"coefficients": np.transpose(point.slopes)}
        own |= margin_fields(point.margins)
        fields = self.units.to_data(family, jax.tree.map(lambda a: np.asarray(a, float), own))
        return fields | {
            name: np.where(np.isnan(held), fields[name], held) for name, held in self.held.items()
        }


def _linked(data: Observations) -> tuple[Observations, float]:
    """The rows on their links' scale, and the log-likelihood that this change adds."""
    support, ends = data.support, data.open_ends
    if data.limits is None:
        return data, 0.0
    links = Warp(*support.links())
    y, log_slope = links.to_base(data.y)
    exact = ~np.isnan(y)
    if ends is not None:
        exact &= ends[0] == ends[1]
        ends = links.to_base(ends)[0]
        y = typical(ends)
    linked = data._replace(y=y, ends=ends, limits=None, piled=None)
    return linked, float(data.weights @ np.where(exact, log_slope, 0).sum(axis=1))


def _checked_shrink(shrink: Any, method: str, penalty: Any) -> bool:
    if not isinstance(shrink, bool | np.bool_):
        raise ValueError(f"shrink must be True or False, got {shrink!r}")
    if shrink and (method != "mle" or penalty not in (None, True, "auto")):
        raise ValueError(
            'shrink=True is a penalty on the joint fit: it needs method="mle", and penalty="auto" '
            "or True"
        )
    return bool(shrink)


def make_plan(
    data: Observations,
    family: str = "snth",
    fixed: Mapping[str, Any] | None = None,
    margins: str = "plain",
    **choices: Any,
) -> Plan:
    """Check the choices against each other and against the data."""
    if not isinstance(margins, str) or margins not in ("plain", "flexible"):
        raise ValueError(f'margins must be "plain" or "flexible", got {margins!r}')
    flexible, method = margins == "flexible", choices.get("method", "mle")
    table = ParameterTable(family_named(family), data.names, data.covariate_names, flexible)
    limits.check_method(method)
    if shrink := _checked_shrink(choices.get("shrink", False), method, choices.get("penalty")):
        choices |= {"penalty": True, "shrink": True}
    ends = data.open_ends
    limits.check_intervals(None if ends is None else np.where(data.weights[:, None] > 0, ends, 0))
    data = data.used()
    linked = _linked(data)[0]
    spare = table.family.spare_rows + flexible * len(MARGIN_PARAMETERS)
    limits.check_rows(data, method, spare, shrink)
    checks.require_support(linked, spare)
    held = held_values(table, fixed, np.isfinite(data.support.links()).any(axis=0))
    anchors = np.array(robust.center_and_spread(linked.y, linked.weights)) if flexible else None
    plan = Plan(data, table, held, anchors=anchors, **choices)
    if method == "two-stage":
        if not table.family.has_two_stage or not np.isnan(plan.options.held.correlation).all():
            raise ValueError('method="two-stage" can neither fit a skew-t nor hold a correlation')
        if flexible or linked.ends is not None:
            raise ValueError(
                'method="two-stage" fits neither flexible margins nor censored or piled cells'
            )
        if np.isnan(data.y).any():
            raise DataError('method="two-stage" needs complete rows: choose missing="drop"')
    return plan
