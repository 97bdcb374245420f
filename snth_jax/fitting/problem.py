"""A table and the parameters to be fitted to it, in the data's units and in the optimiser's.

The optimiser, or *engine*, works on standardised columns, and a :class:`Problem` converts data,
parameters and log-likelihoods between the two. For a row of p columns y and q covariates x, the
engine sees

    (link(y) − center − (x − origin)·trend)/spread    and    (x − origin)·whitener.

These constants are the ``Units``: a robust regression ``trend`` (q, p), the location and scale (p,)
of its residuals, and a matrix (q, q) that whitens the covariates. The words used here are:

- *family*: the kind of distribution, such as the normal or the skew-t, with its location ``loc``;
- *part*: one fitted transformation between the family's distribution and the data, such as the
  regression; they are listed from the family outwards, so the data pass through them in reverse;
- *held*: of a parameter, fixed at a given value and not estimated;
- ``table``: the list of the model's parameters with its family and parts, and not the data;
- *fields*: parameters in the data's units, as a dict of arrays by name;
- ``Point``: all the parameters in the engine's units: log proportions, components, parts' values;
- ``Block``: rows in the engine's layout: y of shape (p, rows), their weights, and their design;
- *linked* rows: the data after the logarithm or logit of each bounded column;
- *ends*: the lower and the upper limit of each value, which differ if it is censored or discrete;
- *stepped* column: an ordinal one, whose levels are intervals of a latent variable;
- *member*: one component of a mixture, or the only one of any other distribution;
- *own* rows: those that this process holds, which are all unless several share the table.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from snth_jax.data import checks, separation
from snth_jax.data.intervals import is_censored, typical
from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine.parts import share_changes, split_design, through, values_at
from snth_jax.engine.points import Fields, Point, stacked
from snth_jax.engine.runtime import processes
from snth_jax.engine.settings import Held, hold
from snth_jax.fitting import samples, scoring
from snth_jax.fitting.families.base import Fields as NumpyFields
from snth_jax.fitting.families.base import components_of
from snth_jax.fitting.parts import registry
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.fitting.parts.thresholds import held_under_levels
from snth_jax.fitting.parts.units import Units, units_of
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import PROPAGATED, SEARCH_POINTS, Form
from snth_jax.special.arrays import AnyArray, on_host

# The probability of a row's intervals is integrated by a lattice rule (quasi-Monte Carlo), or else
# approximated by expectation propagation.
# A discrete table uses a lattice for at most this many intervals in a row. Every row has some, so
# more would take minutes.
DISCRETE_ON_LATTICE = 3
# A table with at most this many distinct rows can afford a lattice of this many points.
_FEW_DISTINCT_ROWS = 256
_FINE_POINTS = 128


def _apply_links(rows: Observations) -> Observations:
    """Return one set of rows on the scale of their links, with a typical y in each interval."""
    # The links' `to_base` returns the transformed values, and the log of the derivative.
    links = Warp(*rows.support.links())
    ends = rows.open_ends  # with intervals for discrete values and for values on a point mass too
    if ends is None:
        y = cast(np.ndarray, links.to_base(rows.y)[0])
    else:
        ends = cast(np.ndarray, links.to_base(ends)[0])
        y = typical(ends)  # the midpoint, or else the only finite limit
        if rows.discrete is not None:
            # The lowest and the highest level lie about 1 beyond their threshold.
            has_levels = rows.discrete.counts > 0
            open_side = np.diff(1.0 * np.isinf(ends), axis=0)[0]  # −1 below, 1 above, or else 0
            y += has_levels * open_side
    return rows._replace(y=y, ends=ends, limits=None, piled=None, discrete=None)


def on_links(data: Observations) -> Observations:
    """Return the data after the logarithm or logit of each bounded column.

    A value on a point mass becomes a half-line, and a discrete value becomes its interval.
    """
    if data.limits is None and not data.is_discrete:
        return data
    return data.each(_apply_links)  # to the table, and to any shares of it that processes hold


@dataclass(frozen=True, eq=False)
class Problem:
    """Which model is fitted to which data. All stages of a fit share the conversions it caches."""

    data: Observations  # the rows of positive weight
    table: ParameterTable  # of a single distribution, or of one component of a mixture
    fixed: np.ndarray  # the held values in the table's order; NaN where free
    dtype: str = "float64"
    # Starting values for loc, the slopes and any splines, in the data's units.
    guesses: Fields = field(default_factory=dict)

    @cached_property
    def held(self) -> Fields:
        """The held values by name, in the data's units; NaN where free."""
        return cast(Fields, self.table.unflatten(self.fixed, np.nan))

    def holding(self, **values: ArrayLike) -> "Problem":
        """Return the problem in which these parameters are held at these values; NaN is free."""
        newly_held = {
            name: np.broadcast_to(value, self.held[name].shape) for name, value in values.items()
        }
        return replace(self, fixed=self.table.flatten(self.held | newly_held))

    def with_parts(self, parts: tuple[Part, ...]) -> "Problem":
        """Return the problem that has these parts. The parameters of a new part are all free."""
        table = replace(self.table, parts=parts)
        all_free = {name: np.full(shape, np.nan) for name, shape in table.shapes.items()}
        return replace(self, table=table, fixed=table.flatten(all_free | self.held))

    def on(self, data: Observations) -> "Problem":
        """Return the problem of fitting the same model to other rows."""
        # The thresholds of any ordinal columns are made anew for those rows.
        parts = registry.for_rows(self.table.parts, data.discrete)
        return replace(self.with_parts(parts), data=data)

    @property
    def plain_parts(self) -> tuple[Part, ...]:
        """The parts that are fitted from the first stage on, such as the regression slopes."""
        return tuple(part for part in self.table.parts if part.in_plain_fit)

    @property
    def later_parts(self) -> list[Part]:
        """The parts, such as flexible margins, whose fit starts from the optimum without them."""
        return [part for part in self.table.parts if not part.in_plain_fit]

    # The rows.

    @cached_property
    def linked(self) -> Observations:
        """The rows after the logarithm or logit of each bounded column; see :func:`on_links`."""
        return on_links(self.data)

    @cached_property
    def units(self) -> Units:
        """The standardised units in which the engine works.

        Fitted margins bring their own location and scale, and a column with levels stays as it is.
        """
        # The prescribed location and scale, of shape (2, p); NaN where they are to be estimated.
        anchors = np.where(self.data.stepped, [[0], [1]], np.nan)
        margins = self.table.margins
        if margins is not None:
            anchors = np.array([margins.center, margins.spread])
        return units_of(self.linked, self.held, anchors)

    @cached_property
    def most_intervals(self) -> int:
        """The most values in any one row that are censored, discrete or on a point mass."""
        ends = self.linked.ends
        return 0 if ends is None else int(is_censored(ends).sum(axis=1).max())

    @cached_property
    def separations(self) -> dict[str, str]:
        """For each column whose coefficients have no finite estimate, the cause in words."""
        return separation.causes(self.data, np.isnan(self.held["coefficients"]))

    def in_units(self, linked: Observations) -> tuple[Block, np.ndarray | None]:
        """Standardise linked rows, and return them as a block together with their ends.

        The ends have shape (2, p, rows), and are None if no value is an interval. The design has
        the whitened covariates first, and then each part's features, from the data inwards.
        """
        y, design = self.units.standardize(linked.y, linked.covariates)
        if not self.table.is_plain:
            features = (part.features(linked.covariates) for part in self.table.parts[::-1])
            design = np.hstack([design, *features])
        block = Block(
            on_host(y.T, self.dtype),
            on_host(linked.weights, self.dtype),
            on_host(design.T, self.dtype),
        )
        if linked.ends is None or not self.most_intervals:
            return block, None
        ends = self.units.standardize(linked.ends, linked.covariates)[0]
        return block, ends.mT

    @cached_property
    def sample(self) -> Block:
        """The cheap rows on which starting values are compared.

        They are a subsample if the table is long, and have a random draw in place of each interval.
        """
        block, ends = self.in_units(self.linked.sample())
        covariate_count = len(self.units.trend)
        return samples.exact_sample(block, ends, covariate_count)

    @property
    def sample_is_cheaper(self) -> bool:
        """Whether the :attr:`sample` only stands in for the rows, and is not simply all of them."""
        return self.most_intervals > 0 or len(self.sample.weight) < self.data.used_count

    @cached_property
    def form(self) -> Form:
        """The family's likelihood formulas, and the way in which a fit integrates over intervals.

        Expectation propagation overrates the likelihood of a censored column whose skewness
        diverges, and the optimiser would go there. So it serves only discrete tables, whose levels
        have no skew, and rows with too many intervals for a lattice.
        """
        # A form's `points` is the size of its lattice, and the code `PROPAGATED` stands for
        # expectation propagation. That is possible only if it `has_normal_boxes`: if intervals are
        # normal given the exact values. `SEARCH_POINTS` is the usual, coarse lattice, and
        # a row with more than `most_on_lattice` intervals is propagated where that is possible.
        form = self.table.family.form
        ends = self.linked.ends
        most_on_usual_lattice = form.most_on_lattice
        if self.data.is_discrete:
            most_on_usual_lattice = 1
            form = form._replace(most_on_lattice=DISCRETE_ON_LATTICE)
        if ends is None or self.most_intervals <= most_on_usual_lattice:
            return form
        # π stands in for a missing value, since NaN would never compare equal.
        rows = np.hstack([*np.nan_to_num(ends, nan=np.pi), self.data.covariates])
        has_few_intervals = self.most_intervals <= DISCRETE_ON_LATTICE
        if has_few_intervals and len(np.unique(rows, axis=0)) <= _FEW_DISTINCT_ROWS:
            return form._replace(points=_FINE_POINTS)
        return form._replace(points=PROPAGATED if form.has_normal_boxes else SEARCH_POINTS)

    @property
    def is_approximate(self) -> bool:
        """Whether the fit integrates several intervals on a coarse lattice, or by propagation."""
        return self.most_intervals > 1 and self.form.points <= SEARCH_POINTS

    # The parameters.

    def _standardized(self, fields: Fields) -> Fields:
        """Convert all the parameters from the data's units to the engine's."""
        for part in self.table.parts[::-1]:
            fields = fields | part.to_engine(fields, self.units)
        centered = cast(NumpyFields, fields | {"loc": fields["loc"] - self.units.center})
        return cast(Fields, self.table.family.rescaled(centered, 1 / self.units.spread))

    @cached_property
    def engine_held(self) -> Held:
        """The held values in the engine's units, and under the names that it has for them."""
        standardized = self._standardized(self.held)
        size = len(self.data.names)
        all_free = np.full((size, size), np.nan)
        arguments: dict[str, Any] = {
            "loc": standardized["loc"],
            "scale": all_free[0],
            "correlation": all_free,
        }
        # The family gives any of scale, skew, tail and correlation.
        arguments |= self.table.family.held(cast(NumpyFields, standardized))
        arguments["values"] = {name: standardized[name] for name in self.table.part_of}
        # An ordinal column's latent skew and tail are also held at 0, and its variance at 1.
        return held_under_levels(Held(**arguments), self.data.stepped)

    def guessing(self, values: Fields) -> "Problem":
        """Return the problem with these starting values, which are given in the engine's units.

        They are for loc and for the :attr:`plain_parts`.
        """
        fields = values | {"loc": values["loc"] * self.units.spread + self.units.center}
        for part in self.plain_parts:
            fields |= part.to_data(fields, self.units)
        return replace(self, guesses=fields)

    @cached_property
    def engine_guesses(self) -> Fields:
        """The ``guesses`` in the engine's units. Without any, loc is guessed to be 0."""
        fields = self.guesses
        if not fields:
            return {"loc": np.zeros(len(self.data.names))}
        for part in self.plain_parts[::-1]:
            fields = fields | part.to_engine(fields, self.units)
        return fields | {"loc": (fields["loc"] - self.units.center) / self.units.spread}

    def features(self, cells: Block) -> dict[str, AnyArray]:
        """Split a block's design among the parts: an array (features, rows) for each name."""
        parts = self.table.parts
        by_part = split_design(parts, self.held, cells.design)
        return {part.name: features for part, features in zip(parts, by_part, strict=True)}

    def first_values(self, cells: Block, parts: Sequence[Part]) -> tuple[Fields, np.ndarray]:
        """Return these parts' starting values for a block, and its y after passing through them.

        A parameter takes its held value if it has one, else that in the problem's ``guesses``, and
        else the part's own suggestion. The y has shape (p, rows).
        """
        values: Fields = {}
        guesses = self.engine_guesses
        features = self.features(cells)
        for part in parts[::-1]:
            cells = cells._replace(design=cast(Array, features[part.name]))
            for name, suggested in part.start(cells, self.units).items():
                values[name] = hold(self.engine_held.values[name], guesses.get(name, suggested))
            # A varying scale stretches the rows about a "middle", for which loc stands in here.
            values_so_far = guesses | values | {"middle": guesses["loc"]}
            y = part.to_base(values_so_far, cells.y, cells.design)[0]
            cells = cells._replace(y=cast(Array, y))
        return values, np.asarray(cells.y, float)

    def point(self, fields: Fields) -> Point:
        """Convert the estimates of a single distribution or a mixture to the engine's form."""
        family = self.table.family
        standardized = self._standardized(fields)
        by_component = components_of(family.params(standardized))
        # Convert each component to the engine's parametrisation, and stack them on a first axis.
        components = stacked([family.form.to_member(params) for params in by_component])
        log_shares = on_host(np.log(fields.get("proportions", np.ones(1))))
        values = {name: standardized[name] for name in self.table.part_of}
        return Point(log_shares, components, values)

    def in_data_units(
        self,
        components: Sequence[Fields | NumpyFields],
        values: Fields,
        shares: AnyArray | None,
        units: Units,
    ) -> Fields:
        """Convert the components' parameters and the parts' ``values`` to the data's units.

        ``shares`` are a mixture's proportions, and None for a single distribution.

        ``components`` has the family's parameters by name for each component, in these ``units``.
        """
        of_family = components[0]
        if shares is not None:
            of_family = cast(Fields, stacked(components)) | {"proportions": shares}
        standardized = jax.tree.map(lambda array: np.asarray(array, float), values | of_family)
        fields = cast(Fields, self.table.family.rescaled(standardized, units.spread))
        fields["loc"] = fields["loc"] + units.center
        for part in self.table.parts:
            fields |= part.to_data(fields, units)
        return fields

    def fields(self, point: Point, is_mixture: bool, params: Any = None) -> Fields:
        """Convert a point to estimates in the data's units, with held values exactly as given.

        ``params`` is the family's named tuple at that point, where the caller has it exactly.
        """
        shares = np.exp(point.log_shares) if is_mixture else None
        if params:
            by_component = [params]
        else:
            by_component = [self.form.to_params(single.member(0)) for single in point.each()]
        components = list(map(self.table.family.fields, by_component))
        fields = self.in_data_units(components, point.values, shares, self.units)
        return fields | {
            name: np.where(np.isnan(held), fields[name], held) for name, held in self.held.items()
        }

    # The log-likelihood.

    def loglik(self, in_engine: AnyArray | float) -> float:
        """Convert the log-likelihood of all rows from the engine's units to the data's."""
        return float(in_engine) + self._loglik_offset

    @cached_property
    def _loglik_offset(self) -> float:
        """The log Jacobian of the links and the standardisation, summed over the exact values."""
        rows = self.data.own()
        # An exact value is neither missing nor an interval.
        is_exact = ~np.isnan(checks.exact_values(self.linked.own()))
        exact_counts = np.einsum("r,rc->c", rows.weights, is_exact)  # makes no table of floats
        offset = -exact_counts @ np.log(self.units.spread)
        if rows.limits is not None:
            log_derivative = Warp(*rows.support.links()).to_base(rows.y)[1]
            offset += rows.weights @ np.where(is_exact, log_derivative, 0).sum(axis=1)
        return float(processes.summed(self.data.mesh, offset))

    def by_member(self, point: Point, block: Block, ends: np.ndarray | None = None) -> np.ndarray:
        """Return log(proportion × likelihood), accurately, of shape (components, rows)."""
        point, block = jax.tree.map(lambda array: np.asarray(array, float), (point, block))
        # `through` takes a block through the parts to the family's scale, with its log Jacobian.
        values = values_at(self.table.parts, point)
        through_parts = partial(through, self.table.parts, values)
        logliks = [
            scoring.score(self.form, single.member(0), block, ends, through_parts)[0]
            for single in point.each()
        ]
        # What the covariates add to the log proportions; None if those are constant.
        changes = share_changes(self.table.parts, values, block.design)
        log_shares = point.log_shares[:, None] + (0 if changes is None else changes)
        # Components that only pad a mixture are not `in_use`, and `each` has left them out too.
        return cast(np.ndarray, log_shares[point.in_use] + np.array(logliks))

    def scored(self, point: Point) -> float:
        """Return a point's log-likelihood, on a finer lattice than the optimiser can afford."""
        block, ends = self.in_units(self.linked.own())
        by_row = np.logaddexp.reduce(self.by_member(point, block, ends))
        return self.loglik(processes.summed(self.data.mesh, block.weight @ by_row))
