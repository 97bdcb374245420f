"""NumPyro constraints for two kinds of support that NumPyro lacks.

:class:`Between` lets each column have its own bounds, or none. :class:`OrMissing` also accepts NaN,
which stands for a missing value. Distributions and transforms get theirs from :func:`between` and
:func:`or_missing`.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import biject_to

from snth_jax.distributions.arguments import are_equal, is_traced
from snth_jax.special.arrays import AnyArray
from snth_jax.special.elementary import lenient

# What ``tree_flatten`` returns for a NumPyro constraint or transform: the traced attributes, and
# then their names together with a dict of the static attributes.
Flattened: TypeAlias = tuple[tuple[object, ...], tuple[tuple[str, ...], dict[str, object]]]


def as_bound(bound: ArrayLike) -> AnyArray:
    """Convert a bound to floats: in NumPy, where it can be inspected, unless it is traced."""
    if is_traced(bound):
        return jnp.asarray(bound) * 1.0
    return np.asarray(bound, float)


class Between(Constraint):
    """Each value is finite and lies within its own bounds, any of which may be infinite.

    ``margin_transform.py`` registers the bijection from the whole line to these values.
    """

    def __init__(self, lower_bound: AnyArray, upper_bound: AnyArray) -> None:
        self.lower_bound = lower_bound
        self.upper_bound = upper_bound

    @lenient  # it may broadcast ranks and mix types, whatever the caller's JAX settings forbid
    def __call__(self, x: ArrayLike) -> Array:
        return jnp.isfinite(x) & (x >= self.lower_bound) & (x <= self.upper_bound)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        """Return values that meet the constraint, in the shape of ``prototype``."""
        return biject_to(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Flattened:
        return (self.lower_bound, self.upper_bound), (("lower_bound", "upper_bound"), {})

    def eq(self, other: object, static: bool = False) -> bool | Array:
        """Compare the bounds by value or, if ``static``, by identity.

        A static comparison must not read the arrays' values, which may be traced.
        """
        return are_equal(self, other, static)


def between(lower: AnyArray, upper: AnyArray, *, closed: bool) -> Constraint:
    """Return the constraint that values lie between these bounds, which may be infinite.

    It is one of NumPyro's if all values are bounded on the same sides. If they are not, or if the
    bounds are traced and so cannot be inspected, it is a :class:`Between`.

    ``closed`` says whether a one-sided constraint of NumPyro's admits the bound itself. NumPyro's
    ``interval`` and :class:`Between` always admit their finite bounds.
    """
    if is_traced((lower, upper)):
        return Between(lower, upper)
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    columns_differ = has_lower.any() != has_lower.all() or has_upper.any() != has_upper.all()
    if columns_differ:
        return Between(lower, upper)
    if has_lower.all() and has_upper.all():
        return constraints.interval(lower, upper)
    if has_lower.all():
        return constraints.greater_than_eq(lower) if closed else constraints.greater_than(lower)
    if has_upper.all():
        return constraints.less_than_eq(upper) if closed else constraints.less_than(upper)
    return constraints.real


class OrMissing(Constraint):
    """Each value is NaN, or meets the constraint ``otherwise``."""

    def __init__(self, otherwise: Constraint) -> None:
        self.otherwise = otherwise

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.isnan(x) | self.otherwise(x)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        """Return values that meet the constraint, in the shape of ``prototype``, with no NaN."""
        return self.otherwise.feasible_like(prototype)

    def tree_flatten(self) -> Flattened | tuple[tuple[()], None]:
        return (self.otherwise,), (("otherwise",), {})

    def eq(self, other: object, static: bool = False) -> bool | Array:
        return isinstance(other, OrMissing) and self.otherwise.eq(other.otherwise, static)


class _RealOrMissing(OrMissing, constraints.ParameterFreeConstraint):
    """Each value is real or NaN.

    It is a class of its own because NumPyro's ``MixtureSameFamily`` takes only a support that is
    declared to have no parameters.

    Unflattening or unpickling it gives plain ``real``, so a rebuilt copy no longer accepts NaN.
    That protects NumPyro's ``real_vector``, of which all models share one instance.
    :func:`or_missing` copies that instance and puts this constraint inside. To rebuild the copy,
    NumPyro asks its class for a new object, gets the shared instance, and overwrites its inner
    constraint. If that accepted NaN, so would the ``real_vector`` of every other model.
    """

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: object) -> Constraint:
        return constraints.real

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(constraints.real), ()


# A latent site is never missing, so it is sampled through the bijection of the inner constraint.
for _constraint_class in OrMissing, _RealOrMissing:
    biject_to.register(_constraint_class, lambda support: biject_to(support.otherwise))


def or_missing(support: Constraint) -> Constraint:
    """Widen a support so that any single value may also be NaN."""
    if isinstance(support, constraints.independent):
        # The copy keeps the type, since ``MixtureGeneral`` needs its components' supports to share
        # one. It is made without the constructor, which may return a shared instance.
        widened = object.__new__(type(support))
        vars(widened).update(vars(support), base_constraint=or_missing(support.base_constraint))
        return widened
    if support is constraints.real:
        return _RealOrMissing(support)
    return OrMissing(support)
