"""The support of columns that each have their own bounds, or none, as a NumPyro constraint."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from snth_jax.distributions.arguments import is_traced, same
from snth_jax.special.elementary import lenient


def as_bound(bound: ArrayLike) -> Any:
    """A NumPy array, unless the bound is traced."""
    return jnp.asarray(bound) * 1.0 if is_traced(bound) else np.asarray(bound, float)


class Between(constraints.Constraint):
    """Each value lies within its own bounds, of which any may be infinite.

    ``margin_transform.py`` registers the map from the whole line to these values.
    """

    def __init__(self, lower_bound: Any, upper_bound: Any) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound

    @lenient
    def __call__(self, x: Any) -> Array:
        return jnp.isfinite(x) & (x >= self.lower_bound) & (x <= self.upper_bound)

    def feasible_like(self, prototype: Any) -> Array:
        return biject_to(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        return (self.lower_bound, self.upper_bound), (("lower_bound", "upper_bound"), {})

    def eq(self, other: object, static: bool = False) -> Any:
        return same(self, other, static)


def between(lower: Any, upper: Any, *, closed: bool) -> Any:
    """NumPyro's own constraint if all values have bounds on the same sides; else ``Between``."""
    if is_traced((lower, upper)):
        return Between(lower, upper)
    below = np.isfinite(lower)
    above = np.isfinite(upper)
    if below.any() != below.all() or above.any() != above.all():
        return Between(lower, upper)
    if below.all() and above.all():
        return constraints.interval(lower, upper)
    if below.all():
        return (constraints.greater_than_eq if closed else constraints.greater_than)(lower)
    if above.all():
        return (constraints.less_than_eq if closed else constraints.less_than)(upper)
    return constraints.real


class OrMissing(constraints.Constraint):
    """Each value meets a constraint, or is NaN."""

    def __init__(self, otherwise: Any) -> None:
        self.otherwise = otherwise

    def __call__(self, x: Any) -> Array:
        return jnp.isnan(x) | self.otherwise(x)

    def feasible_like(self, prototype: Any) -> Array:
        return self.otherwise.feasible_like(prototype)

    def tree_flatten(self) -> Any:
        return (self.otherwise,), (("otherwise",), {})

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, OrMissing) and self.otherwise.eq(other.otherwise, static)


class _RealOrMissing(OrMissing, constraints.ParameterFreeConstraint):
    """NumPyro's ``MixtureSameFamily`` takes only a support that says it has no parameters.

    A copy of it is ``real``: NumPyro rebuilds any support of the type of ``real_vector`` in the one
    instance that all programs share, which must stay as it is.
    """

    def tree_flatten(self) -> Any:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> Any:
        return constraints.real

    def __reduce__(self) -> Any:
        return type(constraints.real), ()


for _kind in OrMissing, _RealOrMissing:
    biject_to.register(_kind, lambda support: biject_to(support.otherwise))


def or_missing(support: Any) -> Any:
    """The same support, in which any cell may also be NaN."""
    if not isinstance(support, constraints.independent):
        return (_RealOrMissing if support is constraints.real else OrMissing)(support)
    # It keeps its type, since ``MixtureGeneral`` takes only components whose supports share one.
    widened = object.__new__(type(support))
    vars(widened).update(vars(support), base_constraint=or_missing(support.base_constraint))
    return widened
