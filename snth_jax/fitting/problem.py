"""A table and the parameters to be fitted to it, in the data's units and in the engine's."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from snth_jax.data import checks, separation
from snth_jax.data.intervals import is_censored, typical
from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine.parts import share_changes, split_design, through, values_at
from snth_jax.engine.points import Fields, Point, stacked
from snth_jax.engine.runtime import processes
from snth_jax.engine.settings import Held, hold
from snth_jax.fitting import samples, scoring
from snth_jax.fitting.families.base import components_of
from snth_jax.fitting.parts import registry
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.fitting.parts.thresholds import held_under_levels
from snth_jax.fitting.parts.units import Units, units_of
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import PROPAGATED, SEARCH_POINTS, Form
from snth_jax.special.arrays import AnyArray, on_host

# How a row's intervals are integrated.
DISCRETE_ON_LATTICE = 3  # intervals in a row; every row has some, so more would take minutes
_FEW_DISTINCT, _FINE_POINTS = 256, 128  # so few distinct rows can afford so fine a lattice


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


def on_links(data: Observations) -> Observations:
    """Take the logarithm or logit of each bounded column, and make each pile a half-line."""
    return data if data.limits is None and not data.is_discrete else data.each(_on_links)


@dataclass(frozen=True, eq=False)
class Problem:
    """What is fitted to what. All searches on it share the conversions that it caches."""

    data: Observations  # the rows of positive weight
    table: ParameterTable  # of a single law, or of one component
    fixed: np.ndarray  # the held values in the table's order; NaN where free
    dtype: str = "float64"
    guesses: Fields = field(default_factory=dict)  # at loc and the curves, in the data's units

    @cached_property
    def held(self) -> Fields:
        """The held values by name, in the data's units."""
        return self.table.unflatten(self.fixed, np.nan)

    def holding(self, **values: Any) -> "Problem":
        """Make the problem in which these whole parameters are held too, except where NaN."""
        whole = {name: np.broadcast_to(v, self.held[name].shape) for name, v in values.items()}
        return replace(self, fixed=self.table.flatten(self.held | whole))

    def with_parts(self, parts: tuple[Part, ...]) -> "Problem":
        """Make the problem that has these parts. One that it lacked is free."""
        table = replace(self.table, parts=parts)
        free = {name: np.full(shape, np.nan) for name, shape in table.shapes.items()}
        return replace(self, table=table, fixed=table.flatten(free | self.held))

    def on(self, data: Observations) -> "Problem":
        """Make the problem of fitting the same model to other rows."""
        parts = registry.for_rows(self.table.parts, data.discrete)
        return replace(self.with_parts(parts), data=data)

    @property
    def plain_parts(self) -> tuple[Part, ...]:
        """The parts that even the first stage of a fit has."""
        return tuple(part for part in self.table.parts if part.in_plain_fit)

    @property
    def later_parts(self) -> list[Part]:
        """The parts that are fitted from the optimum without them."""
        return [part for part in self.table.parts if not part.in_plain_fit]

    # The rows.

    @cached_property
    def linked(self) -> Observations:
        """The rows as :func:`on_links` gives them."""
        return on_links(self.data)

    @cached_property
    def units(self) -> Units:
        """The units in which the engine works. Margins bring their own, and levels have none."""
        anchors = np.where(self.data.stepped, [[0], [1]], np.nan)
        if (margins := self.table.margins) is not None:
            anchors = np.array([margins.center, margins.spread])
        return units_of(self.linked, self.held, anchors)

    @cached_property
    def most_intervals(self) -> int:
        """The most cells in one row that are censored, discrete or on a pile."""
        ends = self.linked.ends
        return 0 if ends is None else int(is_censored(ends).sum(axis=1).max())

    @cached_property
    def separations(self) -> dict[str, str]:
        """For each column whose coefficients have no finite estimate, the cause in words."""
        return separation.causes(self.data, np.isnan(self.held["coefficients"]))

    def in_units(self, linked: Observations) -> tuple[Any, np.ndarray | None]:
        """Convert linked rows for the engine; also their ends (2, p, rows), if any is needed."""
        y, design = self.units.standardize(linked.y, linked.covariates)
        if not self.table.is_plain:
            features = (part.features(linked.covariates) for part in self.table.parts[::-1])
            design = np.hstack([design, *features])
        cells, weights, x = (on_host(a, self.dtype) for a in (y.T, linked.weights, design.T))
        whole = Block(cells, weights, x)
        if linked.ends is None or not self.most_intervals:
            return whole, None
        return whole, self.units.standardize(linked.ends, linked.covariates)[0].mT

    @cached_property
    def sample(self) -> Block:
        """The cheap rows on which starts are compared: few of them, and with exact cells."""
        return samples.exact_sample(*self.in_units(self.linked.sample()), len(self.units.trend))

    @property
    def sample_is_cheaper(self) -> bool:
        """Whether the :attr:`sample` only stands in for the rows, and is not simply all of them."""
        return self.most_intervals > 0 or len(self.sample.weight) < self.data.used_count

    @cached_property
    def form(self) -> Form:
        """The family's form, with the way in which a search integrates a row's intervals.

        Propagation overrates a sharp edge in a censored column, and a search would go there. So
        it serves discrete tables, whose levels have no edge, and rows too long for a lattice.
        """
        form, most, ends = self.table.family.form, self.most_intervals, self.linked.ends
        on_usual_lattice = 1 if self.data.is_discrete else form.most_on_lattice
        if self.data.is_discrete:
            form = form._replace(most_on_lattice=DISCRETE_ON_LATTICE)
        if ends is None or most <= on_usual_lattice:
            return form
        cells = np.hstack([*np.nan_to_num(ends, nan=np.pi), self.data.covariates])
        if most <= DISCRETE_ON_LATTICE and len(np.unique(cells, axis=0)) <= _FEW_DISTINCT:
            return form._replace(points=_FINE_POINTS)
        return form._replace(points=PROPAGATED if form.has_normal_boxes else SEARCH_POINTS)

    @property
    def is_approximate(self) -> bool:
        """Whether a search integrates rows of several intervals coarsely, or by propagation."""
        return self.most_intervals > 1 and self.form.points <= SEARCH_POINTS

    # The parameters.

    def _standardized(self, fields: Fields) -> Fields:
        for part in self.table.parts[::-1]:
            fields = fields | part.to_engine(fields, self.units)
        centered = fields | {"loc": fields["loc"] - self.units.center}
        return self.table.family.rescaled(centered, 1 / self.units.spread)

    @cached_property
    def engine_held(self) -> Held:
        """The held values in the engine's terms."""
        own = self._standardized(self.held)
        free = np.full((len(self.data.names),) * 2, np.nan)
        named: dict[str, Any] = {"loc": own["loc"], "scale": free[0], "correlation": free}
        named |= self.table.family.held(own) | {"values": {k: own[k] for k in self.table.part_of}}
        return held_under_levels(Held(**named), self.data.stepped)

    def guessing(self, values: Fields) -> "Problem":
        """Make the problem whose starts take loc and some parts' values, in the engine's units."""
        fields = values | {"loc": values["loc"] * self.units.spread + self.units.center}
        for part in self.plain_parts:
            fields |= part.to_data(fields, self.units)
        return replace(self, guesses=fields)

    @cached_property
    def engine_guesses(self) -> Fields:
        """The guesses in the engine's units. Without any, loc is guessed to be 0."""
        if not (fields := self.guesses):
            return {"loc": np.zeros(len(self.data.names))}
        for part in self.plain_parts[::-1]:
            fields = fields | part.to_engine(fields, self.units)
        return fields | {"loc": (fields["loc"] - self.units.center) / self.units.spread}

    def features(self, cells: Block) -> dict[str, AnyArray]:
        """Split the design of some rows among the parts, by their names."""
        parts = self.table.parts
        by_part = split_design(parts, self.held, cells.design)
        return {part.name: rows for part, rows in zip(parts, by_part, strict=True)}

    def first_values(self, cells: Block, parts: Sequence[Part]) -> tuple[Fields, np.ndarray]:
        """Let these parts guess their values from some cells; also take the cells through them."""
        values: Fields = {}
        guessed = self.engine_guesses
        features = self.features(cells)
        for part in parts[::-1]:
            cells = cells._replace(design=features[part.name])
            own = part.start(cells, self.units)
            values |= {k: hold(self.engine_held.values[k], guessed.get(k, own[k])) for k in own}
            seen = guessed | values | {"middle": guessed["loc"]}
            cells = cells._replace(y=part.to_base(seen, cells.y, cells.design)[0])
        return values, np.asarray(cells.y, float)

    def point(self, fields: Fields) -> Point:
        """Convert the estimates of a single law or a mixture to the engine's form."""
        family, own = self.table.family, self._standardized(fields)
        members = stacked([family.form.to_member(p) for p in components_of(family.params(own))])
        log_shares = on_host(np.log(fields.get("proportions", np.ones(1))))
        return Point(log_shares, members, {name: own[name] for name in self.table.part_of})

    def in_data_units(
        self, each: list[Fields], values: Fields, shares: Any, units: Units
    ) -> Fields:
        """Convert the members' fields and the parts' values. Only a mixture has ``shares``."""
        fields = values | (each[0] if shares is None else stacked(each) | {"proportions": shares})
        fields = jax.tree.map(lambda a: np.asarray(a, float), fields)
        fields = self.table.family.rescaled(fields, units.spread)
        fields["loc"] = fields["loc"] + units.center
        for part in self.table.parts:
            fields |= part.to_data(fields, units)
        return fields

    def fields(self, point: Point, is_mixture: bool, params: Any = None) -> Fields:
        """Convert a point, or its exact ``params``, to estimates; held ones are just as given."""
        family, shares = self.table.family, np.exp(point.log_shares) if is_mixture else None
        each = [params] if params else [self.form.to_params(p.member(0)) for p in point.each()]
        fields = self.in_data_units(
            list(map(family.fields, each)), point.values, shares, self.units
        )
        return fields | {k: np.where(np.isnan(v), fields[k], v) for k, v in self.held.items()}

    # The log-likelihood.

    def loglik(self, in_engine: Any) -> float:
        """Convert the log-likelihood of all rows from the engine's units to the data's."""
        return float(in_engine) + self._loglik_offset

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

    def by_member(self, point: Point, whole: Block, ends: np.ndarray | None = None) -> np.ndarray:
        """Score rows accurately: the log of each member's share times its likelihood of each."""
        point, whole = jax.tree.map(lambda a: np.asarray(a, float), (point, whole))
        values = values_at(self.table.parts, point)
        move = partial(through, self.table.parts, values)
        each = [scoring.score(self.form, p.member(0), whole, ends, move)[0] for p in point.each()]
        changes = share_changes(self.table.parts, values, whole.design)
        log_shares = point.log_shares[:, None] + (0 if changes is None else changes)
        return log_shares[point.in_use] + np.array(each)

    def scored(self, point: Point) -> float:
        """Find a point's log-likelihood on a finer lattice than a search can afford."""
        whole, ends = self.in_units(self.linked.own())
        each = np.logaddexp.reduce(self.by_member(point, whole, ends))
        return self.loglik(processes.summed(self.data.mesh, whole.weight @ each))
