"""The NumPyro distributions of models whose columns are transformed.

A fitted model is a family, such as SNTH, under increasing transformations of its columns: links for
bounds, flexible margins, rounding, and the effects of covariates. Each is a ``ColumnMap``. The
classes here hold the family's NumPyro distribution (``base``) and the transformations (``maps``).
They compute through their ``Law``, the same distribution in pure JAX (``laws/mapped.py``).

Users do not construct them. They come from a result, by way of ``distribution_of``, which wraps a
``Law`` in its NumPyro class. With ``scalar``, one of a single column gets scalar events. ``law_of``
goes the other way.

The base classes supply the methods: ``LawDistribution`` the density, draws and moments, and
``VectorEvents`` or ``ScalarEvents`` the probabilities and quantiles. ``Composite`` marks a
distribution that has no parameters of its own. ``stored`` only fixes a class's name in pickles.
"""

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
from snth_jax.special.arrays import AnyArray
from snth_jax.special.elementary import lenient


def _with_batch_rank(transformation: ColumnMap, batch_rank: int) -> ColumnMap:
    """Convert a transformation's arrays to JAX floats that all have ``batch_rank`` batch axes.

    Equal ranks keep the arrays aligned when ``vmap`` or ``scan`` adds an axis in front. The
    transformation's ``shape`` is its batch shape followed by the number of columns.
    """
    column_axis = len(transformation.shape) - 1

    def promote(array: AnyArray) -> jax.Array:
        # The axis of columns and any after it are kept, and batch axes of length 1 go in front.
        first_event_axis = min(column_axis, array.ndim - 1)
        return promoted(array, batch_rank, array.shape[first_event_axis:])

    return jax.tree.map(promote, transformation)


class _WithinBounds(Composite, LawDistribution):
    """A distribution whose transformations may bound its columns."""

    @constraints.dependent_property(is_discrete=False)
    @lenient  # it may broadcast ranks and mix types, whatever the caller's JAX settings forbid
    def support(self) -> constraints.Constraint:
        """The values between each column's bounds."""
        with jax.ensure_compile_time_eval():
            # For scalar events, ``_as_event`` drops the axis of columns.
            lower, upper = map(self._as_event, self._law.bounds)
            elementwise = between(lower, upper, closed=True)
        return constraints.independent(elementwise, 1) if self.event_shape else elementwise


class _Mapped(_WithinBounds):
    """The distribution of a draw from ``base`` after each of the ``maps`` in turn."""

    pytree_data_fields = ("base", "maps")

    def __init__(self, base: LawDistribution, maps: tuple[ColumnMap, ...]) -> None:
        self.base = base
        map_batches = (transformation.shape[:-1] for transformation in maps)
        batch = np.broadcast_shapes(base.batch_shape, *map_batches)
        self.maps = tuple(_with_batch_rank(transformation, len(batch)) for transformation in maps)
        super().__init__(batch, base.event_shape, validate_args=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "margins" in state:  # a pickle of version 0.2.0 keeps the bounds apart from the margins
            old_attributes = ("limits", "piled", "margins", "form")
            limits, piled, margins, _ = map(self.__dict__.pop, old_attributes)
            maps = bounded(limits, np.array(piled), margins.flexible)
            _Mapped.__init__(self, state["base"], maps)

    @property
    def _law(self) -> mapped.Mapped:
        return mapped.Mapped(law_of(self.base), self.maps)


@stored
class Mapped(_Mapped, VectorEvents):
    """The ``distribution`` of a result with transformed columns, such as bounded ones."""


@stored
class UnivariateMapped(_Mapped, ScalarEvents):
    """The marginal distribution of one column of a :class:`Mapped`."""


@distribution_of.register
def _of_mapped(law: mapped.Mapped, scalar: bool = False) -> LawDistribution:
    """Wrap a transformed distribution in its NumPyro class."""
    if isinstance(law.base, Mixture):
        # This makes a NumPyro mixture, each of whose components gets the transformations.
        return of_components(law, scalar)
    base = distribution_of(law.base, scalar)
    if not law.maps:
        return base
    mapped_class = UnivariateMapped if scalar else Mapped
    return mapped_class(base, law.maps)


class _Stack(_WithinBounds):
    """A mixture in which each component has transformations of its own.

    It may have hundreds of components, which NumPyro's mixture would list one by one. Here they
    are stacked along the first axis of ``base`` and of the ``maps``, as in ``law.members``.
    ``log_shares`` holds the logarithms of the mixing proportions, of shape (..., components).
    """

    pytree_data_fields = ("log_shares", "base", "maps")

    def __init__(self, law: Mixture, event_shape: tuple[int, ...]) -> None:
        assert isinstance(law.members, mapped.Mapped)
        self.log_shares = law.log_shares
        self.maps = law.members.maps
        self.base = distribution_of(law.members.base)
        super().__init__(law.shape[:-1], event_shape, validate_args=False)

    @property
    def _law(self) -> Mixture:
        components = mapped.Mapped(law_of(self.base), self.maps)
        return Mixture(self.log_shares, components)


@stored
class Stack(_Stack, VectorEvents):
    """The conditional distribution that a result's ``given`` returns, if it has no closed form.

    That is so for a posterior, and where a given value is censored or discrete.
    """


@stored
class UnivariateStack(_Stack, ScalarEvents):
    """The marginal distribution of one column of a :class:`Stack`."""


@distribution_of.register
def _of_mixture(law: Mixture, scalar: bool = False) -> LawDistribution:
    """Wrap a mixture in its NumPyro class, a stack if its components are transformed."""
    if not isinstance(law.members, mapped.Mapped):
        return of_components(law, scalar)
    if scalar:
        return UnivariateStack(law, event_shape=())
    return Stack(law, event_shape=law.shape[-1:])
