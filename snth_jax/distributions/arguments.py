"""Constructor arguments and component indices, checked the same way for every distribution."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import lazy_property

from snth_jax.special.elementary import as_floats

_ROUNDING = 1e-3  # of a correlation; float32 and finite differences stay well within it

positive_vector = constraints.independent(constraints.positive, 1)
nonnegative_vector = constraints.independent(constraints.nonnegative, 1)


class Derived(lazy_property):
    """An argument that follows from the stored ones. It is not cached, so ``get_args`` omits it."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else self.wrapped(instance)


def promoted(value: ArrayLike, batch_rank: int, event: tuple[int, ...]) -> Array:
    """A float array with its full event shape, and every batch axis at least at length 1.

    Equal ranks keep the arguments aligned when ``scan`` or ``vmap`` adds an axis in front.
    A constant stays concrete under ``jit``, so that it can be validated.
    """
    with jax.ensure_compile_time_eval():
        array = jnp.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            array = array * 1.0
        batch = array.shape[: max(array.ndim - len(event), 0)]
        return jnp.broadcast_to(array, (1,) * (batch_rank - len(batch)) + batch + event)


def field_constraints(kind: Any) -> dict[str, Any]:
    """Constraints that only give each field its number of event axes."""
    return {
        name: constraints.independent(constraints.real, dims) if dims else constraints.real
        for name, dims in zip(kind._fields, kind.event_dims.fget(None), strict=True)
    }


def shape_of(value: Any) -> Any:
    """The shape of an array-like, or None for None."""
    return None if value is None else jnp.asarray(value).shape


def is_traced(value: Any) -> bool:
    """Whether some part of a value is unknown until a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], wording: str) -> None:
    """Raise a ValueError if a concrete argument is out of its range."""
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise ValueError(f"{name} must be {wording}, got {value}")


def require_correlation(matrix: ArrayLike, owner: str) -> None:
    """Raise a ValueError if a concrete matrix is no correlation matrix."""
    with jax.ensure_compile_time_eval():
        valid = constraints.corr_matrix(*as_floats(matrix))
    if not isinstance(valid, jax.core.Tracer) and not np.asarray(valid).all():
        raise ValueError(
            f"{owner} got an invalid correlation_matrix: it must be symmetric and positive "
            "definite, with ones on its diagonal"
        )


def symmetric_or_nan(matrix: Array, has_unit_diagonal: bool = False) -> Array:
    """A traced matrix with NaN throughout if it is not symmetric, as a Cholesky factor is not.

    Under ``jit`` no error can be raised, and only one triangle would be read.
    """
    if not is_traced(matrix) or matrix.ndim < 2:
        return matrix
    diagonal = jnp.diagonal(matrix, axis1=-2, axis2=-1)
    units = jnp.sqrt(jnp.abs(diagonal[..., None] * diagonal[..., None, :]))
    is_wrong = jnp.any(jnp.abs(matrix - matrix.mT) > _ROUNDING * units, axis=(-2, -1))
    if has_unit_diagonal:
        is_wrong |= jnp.any(jnp.abs(diagonal - 1) > _ROUNDING, axis=-1)
    return matrix * jnp.where(is_wrong, jnp.nan, 1.0)[..., None, None]


def component_indices(indices: int | Sequence[int], size: int) -> tuple[tuple[int, ...], bool]:
    """Distinct indices in ``range(size)``, and whether a single number was given."""
    single = np.ndim(indices) == 0
    try:
        listed = [operator.index(index) for index in np.atleast_1d(indices)]
    except TypeError:
        raise ValueError(f"indices must be integers, got {indices!r}") from None
    if not listed or any(not -size <= index < size for index in listed):
        raise ValueError(f"indices must be one or more of 0 to {size - 1}, got {indices!r}")
    chosen = tuple(index % size for index in listed)
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"indices must be distinct, got {indices!r}")
    return chosen, single


def same(one: Any, other: object, static: bool) -> Any:
    """NumPyro's ``eq`` for a transform or constraint; if ``static``, without reading values."""
    if type(other) is not type(one):
        return False
    pairs = list(zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True))
    if static:
        return all(a is b for a, b in pairs)
    return jnp.array([jnp.array_equal(*pair) for pair in pairs]).all()
