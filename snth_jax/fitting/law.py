"""The distribution that a fit has found, for rows with any covariates.

The code calls a distribution a *law*. A :class:`FittedLaw` holds the estimates, and composes from
them a ``Law``: an object that gives densities, quantiles, moments and draws. That is the family's
distribution, or a mixture of such, followed by increasing transformations of each column (*maps*):

    family  →  tempered tails  →  parts  →  links and point masses  →  cushions  →  grids  →  data

A *part* is a fitted transformation, such as the regression on covariates. A *tempered tail* thins a
tail outside the range of the data, so that means exist. A *cushion* replaces the point mass on a
bound that no observation touches by a density just inside that bound.

A *link* is the logarithm or logit of a bounded column, and a *grid* rounds a column to its steps.
``Mapped(base, maps)`` is the distribution ``base`` followed by ``maps``, and ``law.but(...)`` is a
copy of a distribution with some fields replaced. Covariates ``x`` have shape (q,) or (rows, q).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from snth_jax.data.bounds import Support
from snth_jax.data.discrete import Discrete
from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.bounds import bounded
from snth_jax.distributions.laws.discrete import grid_of
from snth_jax.distributions.laws.family import FamilyLaw
from snth_jax.distributions.laws.mapped import Mapped, bounds_of
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.distributions.laws.tempered import Cushion, TemperedTail
from snth_jax.engine.points import Fields as PartFields
from snth_jax.fitting.families.base import Fields, components_of
from snth_jax.fitting.hosted import Hosted
from snth_jax.fitting.parts.base import Maps
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.fitting.problem import DISCRETE_ON_LATTICE
from snth_jax.special.logit import log_chances

# Says how the family's distribution is computed. ``Hosted`` takes and returns NumPy arrays, through
# stored compiled programs; :func:`pure` gives a pytree that JAX can trace.
Wrap = Callable[[FamilyLaw], Law]
_MOST_VALUES = 1 << 22  # in memory at one time


def pure(law: FamilyLaw) -> Law:
    """Return the family's distribution as it is: the :data:`Wrap` for use under JAX."""
    return law


@dataclass(frozen=True, eq=False)
class FittedLaw:
    """The estimates of a family and of its parts, with the transformations that are not fitted."""

    table: ParameterTable  # the family, the parts, and the names and order of their parameters
    params: Any  # the family's named tuple; in a mixture, with a leading axis of components
    shares: np.ndarray  # the mixing proportions; [1] if it is not a mixture
    values: Fields  # the estimates of the parts, by name
    support: Support  # each column's bounds (`limits`), and which have a point mass (`piled`)
    discrete: Discrete | None  # the levels and grids of the discrete columns, if there are any
    tempered: tuple[TemperedTail, ...] = ()  # one for each side that is tempered
    cushions: tuple[Cushion, ...] = ()  # one for each side that has any
    draws: tuple["FittedLaw", ...] = ()  # a posterior's draws; its predictions average over them

    @classmethod
    def of(cls, table: ParameterTable, fields: Fields, *others: Any) -> "FittedLaw":
        """Make the distribution from its parameters by name.

        The ``others`` are the dataclass's remaining fields, from ``support`` on.
        """
        shares = fields.get("proportions", np.ones(1))
        values = {name: fields[name] for name in table.part_of}  # the parts' parameters
        return cls(table, table.family.params(fields), shares, values, *others)

    @property
    def fields(self) -> Fields:
        """All the parameters by name."""
        shares = {"proportions": self.shares} if self.table.components else {}
        return self.table.family.fields(self.params) | self.values | shares

    @property
    def estimates(self) -> np.ndarray:
        """All the parameters as one vector, including those that were held."""
        return self.table.flatten(self.fields)

    @cached_property
    def components(self) -> list["FittedLaw"]:
        """Each component of a mixture as a distribution; any other distribution has just one."""
        table = replace(self.table, components=0)
        return [
            replace(self, table=table, params=params, shares=np.ones(1))
            for params in components_of(self.params)
        ]

    @property
    def discrete_columns(self) -> np.ndarray:
        """A mask of the columns that have levels or lie on a coarse grid."""
        if self.discrete is None:
            return np.zeros(len(self.table.names), bool)
        return self.discrete.columns

    @property
    def limits(self) -> np.ndarray:
        """The columns' bounds as users give them, of shape (2, p).

        In ``support``, the bounds of a grid lie half a step beyond its outermost points.
        """
        step = 0 if self.discrete is None else self.discrete.step
        return self.support.limits + np.array([[0.5], [-0.5]]) * step

    @property
    def visible_support(self) -> Support:
        """The support that predictions have, in which a bound with a cushion has no point mass."""
        lacks_cushion = np.isinf(bounds_of(self.cushions))  # of shape (2, p)
        return self.support._replace(piled=self.support.piled & lacks_cushion)

    @cached_property
    def _seen_by_parts(self) -> PartFields:
        """The parts' estimates, and if they need it the "middle": the mean without heavy tails."""
        values = cast(PartFields, self.values)
        if not any(part.needs_middle for part in self.table.parts):
            return values
        # Convert each component to the likelihood's parametrisation, which knows its middle.
        components = map(self.table.family.form.to_member, components_of(self.params))
        middles = np.array([component.middle for component in components])
        return values | {"middle": self.shares @ middles}

    @cached_property
    def _unfitted_maps(self) -> Maps:
        """The links, point masses, cushions and grids, which lie nearest to the data."""
        has_point_mass = self.visible_support.piled
        limits = self.support.limits
        # `links()` has the bounds without a point mass, which get a link, and ±inf for the others.
        for_bounds = bounded(np.where(has_point_mass, limits, self.support.links()), has_point_mass)
        return *for_bounds, *self.cushions, *grid_of(self.discrete, limits)

    def maps(self, x: np.ndarray | None = None) -> Maps:
        """List the transformations after the tempered tails, for rows with the covariates ``x``.

        Without ``x``, the covariates have no effect.
        """
        maps = self._unfitted_maps
        for part in self.table.parts[::-1]:
            maps = part.maps(self._seen_by_parts, x, maps)  # the same, with the part's own added
        return maps

    def log_shares_at(self, x: np.ndarray | None) -> np.ndarray:
        """Return the log mixing proportions at the covariates ``x``, along a last axis.

        Without ``x``, the proportions are the averages over the fitted rows.
        """
        log_shares = np.log(self.shares)
        gate = self.table.proportions  # their multinomial logit on the covariates, if there is one
        if gate is None or x is None or len(log_shares) == 1:
            return log_shares
        return log_chances(x, gate.as_logit(log_shares, cast(PartFields, self.values)))

    def pooled(self, x: np.ndarray) -> Mapped:
        """Return the distribution of all rows' residuals, moved to the covariates ``x``.

        It has the transformations at ``x``, but a mixture's average proportions. So it differs from
        :meth:`at` only where those depend on the covariates.
        """
        return self.at(x).but(base=self.at().base)

    def _wrapped(self, law: FamilyLaw, wrap: Wrap) -> Law:
        """Wrap the family's distribution, and limit the lattice rule if columns are discrete.

        The probability of a row's discrete values is a multivariate integral. With more than
        ``DISCRETE_ON_LATTICE`` of them, expectation propagation replaces quasi-Monte Carlo.
        """
        wrapped = wrap(law)
        if not (isinstance(wrapped, Hosted) and self.discrete_columns.any()):
            return wrapped
        return wrapped.but(form=law.form._replace(most_on_lattice=DISCRETE_ON_LATTICE))

    def at(self, x: np.ndarray | None = None, wrap: Wrap = Hosted) -> Mapped:
        """Return the distribution of rows with the covariates ``x``, or with no effect of any."""
        family = self.table.family
        base: Law
        if len(self.shares) > 1:
            components = self._wrapped(family.law(self.params), wrap)
            base = Mixture(self.log_shares_at(x), components)
        else:
            params = components_of(self.params)[0]
            base = self._wrapped(family.law(params), wrap)
        return Mapped(base, (*self.tempered, *self.maps(x)))

    def as_mixture(self, x: np.ndarray | None = None, wrap: Wrap = Hosted) -> Mixture:
        """Return the mixture of every component of every draw, each with its own transformations.

        A fit that is not a posterior counts as one draw.
        """
        draws = self.draws or (self,)
        log_shares = np.concatenate([draw.log_shares_at(x) for draw in draws], axis=-1)
        log_shares -= np.log(len(draws))
        # A distribution's `components()` are its log proportions and a list of its components.
        components = [component for draw in draws for component in draw.at(x, pure).components()[1]]
        mixture = Mixture.of(log_shares, components, per_draw=len(self.shares))
        # The mixture has stacked them into one batch, whose family's distribution is wrapped once.
        stacked = cast(Mapped, mixture.members)
        wrapped_base = self._wrapped(cast(FamilyLaw, stacked.base), wrap)
        return mixture.but(members=stacked.but(base=wrapped_base))

    def predictive(self, x: np.ndarray | None = None, wrap: Wrap = Hosted) -> Law:
        """Return the distribution that predicts: :meth:`at`, or a posterior's predictive one."""
        return self.as_mixture(x, wrap) if self.draws else self.at(x, wrap)

    def rows_at_once(self, values_per_cell: int) -> int:
        """Return how many rows fit in memory at one time.

        Each component of each draw needs ``values_per_cell`` numbers for each entry of the table.
        """
        component_count = max(len(self.draws), 1) * len(self.shares)
        values_per_row = component_count * len(self.table.names) * values_per_cell
        return max(_MOST_VALUES // values_per_row, 1)
