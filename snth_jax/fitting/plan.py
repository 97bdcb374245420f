"""One fitting problem, from the user's choices to the engine's input and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from snth_jax.data import checks, sharing
from snth_jax.data.discrete import Discrete
from snth_jax.data.intervals import is_censored, typical
from snth_jax.data.observations import Observations
from snth_jax.errors import DataError
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import PROPAGATED, SEARCH_POINTS, Point
from snth_jax.estimation.prior import Prior, Shrinkage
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
from snth_jax.fitting import limits, scoring
from snth_jax.fitting.held import held_values
from snth_jax.fitting.units import Units, units_of
from snth_jax.kernels import margins
from snth_jax.laws.bounds import Warp
from snth_jax.runtime import processes
from snth_jax.runtime.blocks import in_shared_blocks, with_censored_group
from snth_jax.special.arrays import on_host

# A table of counts has so few distinct rows that they can afford a fine lattice.
_FEW_DISTINCT, _FINE_POINTS = 256, 128
DISCRETE_ON_LATTICE = 3  # intervals in a row; every row has some, so more would take minutes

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
    shrinkage: Shrinkage | None = None  # if other rows have, which stood in for these

    @cached_property
    def linked(self) -> Observations:
        """The rows after their logarithms or logits, with each pile as a half-line."""
        return _linked(self.data)

    def loglik(self, own: Any) -> float:
        """The log-likelihood in the data's units, from that of all rows in the engine's."""
        return float(own) + self._loglik_offset

    @cached_property
    def _loglik_offset(self) -> float:
        rows = self.data.own()
        exact = ~np.isnan(checks.exact_values(self.linked.own()))
        cells = np.einsum("r,rc->c", rows.weights, exact)  # makes no table of floats
        offset = -cells @ np.log(self.units.spread)
        if rows.limits is not None:
            log_slope = Warp(*rows.support.links()).to_base(rows.y)[1]
            offset += rows.weights @ np.where(exact, log_slope, 0).sum(axis=1)
        return float(processes.summed(self.data.mesh, offset))

    def scored(self, points: list[Point], proportions: Any = 1.0) -> float:
        """The log-likelihood of a point or a mixture, on a finer lattice than a search's."""
        whole, ends = self.in_units(self.linked.own())
        points, whole = jax.tree.map(lambda a: np.asarray(a, float), (points, whole))
        joint = [scoring.score(self.model.form, point, whole, ends)[0] for point in points]
        each = np.logaddexp.reduce(np.log(proportions).reshape(-1, 1) + joint)
        return self.loglik(processes.summed(self.data.mesh, whole.weight @ each))

    @property
    def identity(self) -> margins.Flexible | None:
        """The flexible margins that change nothing."""
        if self.anchors is None and not self.table.level_counts:
            return None
        center, spread = self.units[:2]
        shape = margins.Shape(*(np.full(len(center), value) for value in margins.IDENTITY))
        lower, upper = self.data.support.links()
        flexible = margins.Flexible(shape, center, spread, margins.leaning_of(lower, upper, center))
        if self.data.discrete is None or not self.table.level_counts:
            return flexible
        cuts = self.data.discrete.cuts.T
        return flexible._replace(steps=margins.Thresholds(cuts, cuts))

    def margins_at(self, fields: Fields) -> margins.Flexible | None:
        """The flexible margins and the thresholds that these estimates have, if any."""
        if (found := self.identity) is None:
            return None
        if found.steps is not None:
            fitted = np.pad(fields["thresholds"], ((0, 0), (1, 0)))
            used = np.arange(1, fitted.shape[1] + 1) < np.c_[list(self.table.level_counts)]
            gaps = np.where(used[:, 1:], np.diff(fitted), np.diff(found.steps.guesses))
            fitted = np.pad(np.cumsum(gaps, axis=1), ((0, 0), (1, 0)))
            found = found._replace(steps=found.steps._replace(fitted=fitted))
        return found._replace(shape=shape_of(fields)) if self.table.flexible else found

    @cached_property
    def held(self) -> Fields:
        """The held values by name."""
        return self.table.unflatten(self.fixed, np.nan)

    @cached_property
    def units(self) -> Units:
        """The units in which the engine works."""
        return units_of(self.linked, self.held, self.anchors).keeping(self.data.stepped)

    @cached_property
    def model(self) -> Model:
        """The family, and the coordinates that the held values need."""
        family = self.table.family
        form = family.form._replace(points=self._points())
        if self.data.is_discrete:
            form = form._replace(most_on_lattice=DISCRETE_ON_LATTICE)
        return Model(form, family.needs_own_coordinates(self.held))

    @cached_property
    def most_intervals(self) -> int:
        """The most that one row has."""
        ends = self.linked.ends
        return 0 if ends is None else int(is_censored(ends).sum(axis=1).max())

    def _points(self) -> int:
        """How a search integrates a row's intervals, as ``Form.points`` says it.

        Propagation overrates a sharp edge in a censored column, and a search would go there. So
        it serves discrete tables, whose levels have no edge, and rows too long for a lattice.
        """
        form, most, ends = self.table.family.form, self.most_intervals, self.linked.ends
        if ends is None or most <= (1 if self.data.is_discrete else form.most_on_lattice):
            return SEARCH_POINTS
        cells = np.hstack([*np.nan_to_num(ends, nan=np.pi), self.data.covariates])
        if most <= DISCRETE_ON_LATTICE and len(np.unique(cells, axis=0)) <= _FEW_DISTINCT:
            return _FINE_POINTS
        return PROPAGATED if form.has_normal_boxes else SEARCH_POINTS

    def _with_levels(self, held: Held) -> Held:
        """Levels show no scale and no shape of their column, so those are held."""
        if not (stepped := self.data.stepped).any():
            return held
        in_vain = stepped if len(held.tail) == len(stepped) else stepped.all()
        held = held._replace(
            skew=on_host(np.where(stepped, 0, held.skew)),
            tail=on_host(np.where(in_vain & np.isnan(held.tail), 0, held.tail)),
        )
        if not self.table.level_counts:  # the rows are drawn ones
            return held
        assert self.identity is not None
        return held._replace(
            levels=on_host(self.table.level_counts), margins=held.margins or self.identity.shape
        )

    @property
    def options(self) -> Options:
        """The held values, the penalty and the limit on steps, as arrays for the engine."""
        held = self._with_levels(self.units.held(self.table.family, self.held))
        held = jax.tree.map(lambda a: a.astype(self.dtype), held)
        # A prior that the rows choose, or an approximate integral, moves an estimate by more.
        rough = on_host(self.shrink or self.model.form.points == PROPAGATED)
        prior = jax.tree.map(lambda a: on_host(a, self.dtype), self.prior)
        return limits.options_of(held, self.penalty, self.max_steps)._replace(
            prior=prior, rough=rough
        )

    def on(self, data: Observations) -> "Plan":
        """The same choices for other rows, which choose their own prior."""
        table = replace(self.table, level_counts=level_counts(data.discrete))
        fixed = table.flatten(
            table.unflatten(np.full(len(table.kinds), np.nan), np.nan) | self.held
        )
        return replace(self, data=data, table=table, fixed=fixed, prior=None, shrinkage=None)

    def holding(self, **values: Any) -> "Plan":
        """The same plan with more parameters held, each as a whole."""
        whole = {name: np.broadcast_to(v, self.held[name].shape) for name, v in values.items()}
        return replace(self, fixed=self.table.flatten(self.held | whole))

    @property
    def has_intervals(self) -> bool:
        """Whether some cell is censored, discrete or on a pile."""
        return self.most_intervals > 0

    def in_units(self, linked: Observations) -> tuple[Any, np.ndarray | None]:
        """Linked rows in the engine's units; and their ends (2, p, rows), if the plan has any."""
        y, design = self.units.standardize(linked.y, linked.covariates)
        cells, weights, x = (on_host(a, self.dtype) for a in (y.T, linked.weights, design.T))
        whole = Block(cells, weights, x)
        if linked.ends is None or not self.has_intervals:
            return whole, None
        return whole, self.units.standardize(linked.ends, linked.covariates)[0].mT

    def rows(self, points: int, ready_for_holes: bool = False) -> Rows:
        """The rows in blocks, for a lattice of so many points."""
        whole, ends = self.in_units(self.linked.own())
        if ends is None:
            return in_shared_blocks(whole, ready_for_holes, self.data.mesh)
        return with_censored_group(whole, ends, points, self.data.mesh)

    def fields(self, params: Any, point: Point) -> Fields:
        """An estimate's parameters in the data's units; held ones exactly as they were given."""
        family = self.table.family
        own = family.fields(params) | {"coefficients": np.transpose(point.slopes)}
        own |= margin_fields(point.margins)
        fields = self.units.to_data(family, jax.tree.map(lambda a: np.asarray(a, float), own))
        return fields | {
            name: np.where(np.isnan(held), fields[name], held) for name, held in self.held.items()
        }


def _on_links(rows: Observations) -> Observations:
    links, ends = Warp(*rows.support.links()), rows.open_ends
    if ends is None:
        y = links.to_base(rows.y)[0]
    else:
        ends = links.to_base(ends)[0]
        y = typical(ends)
        if rows.discrete is not None:  # an outer level lies about so far beyond its threshold
            y += (rows.discrete.counts > 0) * np.diff(1.0 * np.isinf(ends), axis=0)[0]
    return rows._replace(y=y, ends=ends, limits=None, piled=None, discrete=None)


def _linked(data: Observations) -> Observations:
    return data if data.limits is None and not data.is_discrete else data.each(_on_links)


def level_counts(own: Discrete | None) -> tuple[int, ...]:
    """How many levels each column has; empty if the rows have no thresholds to fit."""
    return () if own is None or own.drawn or not own.counts.any() else tuple(own.counts.tolist())


def _refuse_held_levels(plan: Plan) -> None:
    """Raise a ValueError if ``fixed`` asks for what the columns with levels rule out."""
    if plan.data.stepped.any() and plan.model.natural:
        raise ValueError(
            "with a column that has levels, fixed can hold neither a scale nor a correlation, a "
            "tail only at 0, and the skew only at 0 throughout"
        )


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
    table = ParameterTable(
        family_named(family),
        data.names,
        data.covariate_names,
        flexible,
        level_counts=level_counts(data.discrete),
    )
    limits.check_method(method)
    if shrink := _checked_shrink(choices.get("shrink", False), method, choices.get("penalty")):
        choices |= {"penalty": True, "shrink": True}
    ends = data.open_ends
    limits.check_intervals(None if ends is None else np.where(data.weights[:, None] > 0, ends, 0))
    data = data.used()
    linked = _linked(data)
    spare = table.family.spare_rows + flexible * len(MARGIN_PARAMETERS)
    limits.check_rows(data, method, spare, shrink)
    checks.require_support(linked, spare)
    if not shrink:
        limits.check_distinct_rows(linked)
    held = held_values(table, fixed, np.isfinite(data.support.links()).any(axis=0), data.stepped)
    anchors = sharing.center_and_spread(linked) if flexible else None
    plan = Plan(data, table, held, anchors=anchors, **choices)
    _refuse_held_levels(plan)
    if method == "two-stage":
        if not table.family.has_two_stage or not np.isnan(plan.options.held.correlation).all():
            raise ValueError('method="two-stage" can neither fit a skew-t nor hold a correlation')
        if flexible or linked.ends is not None:
            raise ValueError(
                'method="two-stage" fits no flexible margins, and no censored or discrete cells'
            )
        if np.isnan(data.y).any():
            raise DataError('method="two-stage" needs complete rows: choose missing="drop"')
    return plan
