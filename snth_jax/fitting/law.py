"""The law that a fit has found, for rows with any covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
from snth_jax.fitting.families.base import Fields, components_of
from snth_jax.fitting.hosted import Hosted
from snth_jax.fitting.parts.base import Maps
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.fitting.problem import DISCRETE_ON_LATTICE
from snth_jax.special.logit import log_chances

Wrap = Callable[[FamilyLaw], Law]  # says how the family's law is computed
_MOST_VALUES = 1 << 22  # in memory at one time


def pure(law: FamilyLaw) -> Law:
    """A :data:`Wrap` that leaves the family's law as it is, a pytree for JAX."""
    return law


@dataclass(frozen=True, eq=False)
class FittedLaw:
    """The parameters of a family and of its parts, with the maps that are not fitted."""

    table: ParameterTable
    params: Any  # the family's named tuple; in a mixture, with a leading axis of components
    shares: np.ndarray  # of the components; a single law is its own only one
    values: Fields  # of the parts
    support: Support
    discrete: Discrete | None
    # Maps that thin the tails beyond the fitted rows, so that means exist; one for each such side.
    tempered: tuple[TemperedTail, ...] = ()
    # Maps that spread the point mass (a pile) on a bound that no value touches just inside it.
    cushions: tuple[Cushion, ...] = ()
    draws: tuple["FittedLaw", ...] = ()  # of a posterior, which answer in its place

    @classmethod
    def of(cls, table: ParameterTable, fields: Fields, *others: Any) -> "FittedLaw":
        """Make the law that has these parameters by name. The ``others`` are its later fields."""
        shares = fields.get("proportions", np.ones(1))
        values = {k: fields[k] for k in table.part_of}
        return cls(table, table.family.params(fields), shares, values, *others)

    @property
    def fields(self) -> Fields:
        """Its parameters by name."""
        shares = {"proportions": self.shares} if self.table.components else {}
        return self.table.family.fields(self.params) | self.values | shares

    @property
    def estimates(self) -> np.ndarray:
        """All parameters as one vector, held ones included."""
        return self.table.flatten(self.fields)

    @cached_property
    def components(self) -> list["FittedLaw"]:
        """A mixture's components as laws of their own; any other law is its only one."""
        table = replace(self.table, components=0)
        each = components_of(self.params)
        return [replace(self, table=table, params=own, shares=np.ones(1)) for own in each]

    @property
    def discrete_columns(self) -> np.ndarray:
        """Which columns have levels or a coarse grid."""
        own = self.discrete
        return np.zeros(len(self.table.names), bool) if own is None else own.columns

    @property
    def limits(self) -> np.ndarray:
        """The columns' bounds (2, p), as users give them."""
        step = 0 if self.discrete is None else self.discrete.step
        return self.support.limits + np.array([[0.5], [-0.5]]) * step

    @property
    def visible_support(self) -> Support:
        """The support that answers have: a bound with a cushion has no pile."""
        return self.support._replace(piled=self.support.piled & np.isinf(bounds_of(self.cushions)))

    @cached_property
    def _seen_by_parts(self) -> Fields:
        """The parts' values; and if they need it, the mean that light tails would give."""
        if not any(part.needs_middle for part in self.table.parts):
            return self.values
        each = map(self.table.family.form.to_member, components_of(self.params))
        return self.values | {"middle": self.shares @ np.array([own.middle for own in each])}

    @cached_property
    def _unfitted_maps(self) -> Maps:
        """The links, piles, cushions and grids, which lie nearest to the data."""
        piled, limits = self.visible_support.piled, self.support.limits
        maps = bounded(np.where(piled, limits, self.support.links()), piled)
        return *maps, *self.cushions, *grid_of(self.discrete, limits)

    def maps(self, x: np.ndarray | None = None) -> Maps:
        """List the maps that follow the tempered tails, for rows with these covariates or none."""
        maps = self._unfitted_maps
        for part in self.table.parts[::-1]:
            maps = part.maps(self._seen_by_parts, x, maps)
        return maps

    def log_shares_at(self, x: np.ndarray | None) -> np.ndarray:
        """The components' log shares, along a last axis; without covariates, their averages."""
        log_shares, part = np.log(self.shares), self.table.proportions
        if part is None or x is None or len(log_shares) == 1:
            return log_shares
        return log_chances(x, part.as_logit(log_shares, self.values))

    def pooled(self, x: np.ndarray) -> Mapped:
        """Compose the law of all rows' residuals, moved to the covariates ``x``.

        It differs from :meth:`at` only where a mixture's proportions follow the covariates.
        """
        return self.at(x).but(base=self.at().base)

    def _wrapped(self, law: FamilyLaw, wrap: Wrap) -> Law:
        wrapped = wrap(law)
        if not (isinstance(wrapped, Hosted) and self.discrete_columns.any()):
            return wrapped
        return wrapped.but(form=law.form._replace(most_on_lattice=DISCRETE_ON_LATTICE))

    def at(self, x: np.ndarray | None = None, wrap: Wrap = Hosted) -> Mapped:
        """Compose the law of rows with covariates ``x``, or with no effect of any."""
        family = self.table.family
        if len(self.shares) > 1:
            base: Law = Mixture(self.log_shares_at(x), self._wrapped(family.law(self.params), wrap))
        else:
            base = self._wrapped(family.law(components_of(self.params)[0]), wrap)
        return Mapped(base, (*self.tempered, *self.maps(x)))

    def as_mixture(self, x: np.ndarray | None = None, wrap: Wrap = Hosted) -> Mixture:
        """Compose the mixture of every component of every draw, each with its own maps.

        A fit that is no posterior counts as one draw.
        """
        draws = self.draws or (self,)
        log_shares = np.concatenate([draw.log_shares_at(x) for draw in draws], axis=-1)
        log_shares -= np.log(len(draws))
        laws = [law for draw in draws for law in draw.at(x, pure).components()[1]]
        mixture = Mixture.of(log_shares, laws, per_draw=len(self.shares))
        members: Any = mixture.members
        return mixture.but(members=members.but(base=self._wrapped(members.base, wrap)))

    def predictive(self, x: np.ndarray | None = None, wrap: Wrap = Hosted) -> Law:
        """Compose the law that answers users: :meth:`at`, or the mixture of a posterior's draws."""
        return self.as_mixture(x, wrap) if self.draws else self.at(x, wrap)

    def rows_at_once(self, values_per_cell: int) -> int:
        """Say how many rows fit in memory, if each member holds so many values for each cell."""
        member_count = max(len(self.draws), 1) * len(self.shares)
        return max(_MOST_VALUES // (member_count * len(self.table.names) * values_per_cell), 1)
