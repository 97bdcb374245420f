"""Distributions on the data's scale, which are seen through the maps of their columns."""

from typing import Any

import jax
import numpy as np
from numpyro.distributions import constraints

from snth_jax.distributions import margin_transform  # noqa: F401  (it gives bounds a bijection)
from snth_jax.distributions.adapter import Composite, LawDistribution, distribution_of, law_of
from snth_jax.distributions.arguments import promoted
from snth_jax.distributions.events import ScalarEvents, VectorEvents
from snth_jax.distributions.laws import mapped
from snth_jax.distributions.laws.bounds import bounded
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.distributions.mixture import of_components
from snth_jax.distributions.supports import between
from snth_jax.public import stored
from snth_jax.special.elementary import lenient


def _promoted(own: ColumnMap, batch_rank: int) -> ColumnMap:
    first = len(own.shape) - 1  # the axis of the columns
    return jax.tree.map(lambda a: promoted(a, batch_rank, a.shape[min(first, a.ndim - 1) :]), own)


class _WithinBounds(Composite, LawDistribution):
    """A distribution whose law has maps, which may bound its columns."""

    @constraints.dependent_property(is_discrete=False)
    @lenient
    def support(self) -> Any:
        """The box between the bounds."""
        with jax.ensure_compile_time_eval():
            each = between(*map(self._as_event, self._law.bounds), closed=True)
        return constraints.independent(each, 1) if self.event_shape else each


class _Mapped(_WithinBounds):
    pytree_data_fields = ("base", "maps")

    def __init__(self, base: LawDistribution, maps: tuple[ColumnMap, ...]) -> None:
        self.base = base
        batch = np.broadcast_shapes(base.batch_shape, *(each.shape[:-1] for each in maps))
        self.maps = tuple(_promoted(each, len(batch)) for each in maps)
        super().__init__(batch, base.event_shape, validate_args=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "margins" in state:  # version 0.2.0 kept the bounds apart from the margins
            limits, piled, margins, _ = map(
                self.__dict__.pop, ("limits", "piled", "margins", "form")
            )
            _Mapped.__init__(
                self, state["base"], bounded(limits, np.array(piled), margins.flexible)
            )

    @property
    def _law(self) -> mapped.Mapped:
        return mapped.Mapped(law_of(self.base), self.maps)


@stored
class Mapped(_Mapped, VectorEvents):
    """What a result's ``distribution`` is with bounds or flexible margins."""


@stored
class UnivariateMapped(_Mapped, ScalarEvents):
    """One column of a :class:`Mapped`."""


@distribution_of.register
def _of_mapped(law: mapped.Mapped, scalar: bool = False) -> LawDistribution:
    if isinstance(law.base, Mixture):
        return of_components(law, scalar)
    inner = distribution_of(law.base, scalar)
    return (UnivariateMapped if scalar else Mapped)(inner, law.maps) if law.maps else inner


class _Stack(_WithinBounds):
    """A mixture whose members have maps of their own.

    It has hundreds, which NumPyro's mixture would list one by one.
    """

    pytree_data_fields = ("log_shares", "base", "maps")

    def __init__(self, law: Mixture, event_shape: tuple[int, ...]) -> None:
        assert isinstance(law.members, mapped.Mapped)
        self.log_shares, self.maps = law.log_shares, law.members.maps
        self.base = distribution_of(law.members.base)
        super().__init__(law.shape[:-1], event_shape, validate_args=False)

    @property
    def _law(self) -> Mixture:
        return Mixture(self.log_shares, mapped.Mapped(law_of(self.base), self.maps))


@stored
class Stack(_Stack, VectorEvents):
    """What ``given`` returns beside an interval or a discrete cell, or under a posterior."""


@stored
class UnivariateStack(_Stack, ScalarEvents):
    """One column of a :class:`Stack`."""


@distribution_of.register
def _of_mixture(law: Mixture, scalar: bool = False) -> LawDistribution:
    if not isinstance(law.members, mapped.Mapped):
        return of_components(law, scalar)
    return UnivariateStack(law, ()) if scalar else Stack(law, law.shape[-1:])
