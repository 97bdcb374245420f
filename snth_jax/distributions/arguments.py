"""Checks and conversions of users' arguments, shared by our NumPyro distributions and transforms.

An argument is concrete if its value is known, and traced if it stands for a value inside ``jit``,
``vmap`` or ``grad``. Only a concrete one can be refused with an error.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import lazy_property

from snth_jax.kernels.extended import Extended
from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.special.elementary import as_floats

# How far an entry may be off, on the scale of a correlation, before a matrix counts as wrong.
# Rounding in float32, and the steps of finite differences, stay well within it.
_CORRELATION_TOLERANCE = 1e-3

positive_vector = constraints.independent(constraints.positive, 1)
nonnegative_vector = constraints.independent(constraints.nonnegative, 1)


class Derived(lazy_property):
    """Decorates a distribution's parameter that is computed from the stored ones.

    NumPyro takes it for a lazy property. But it is never cached, so ``get_args`` omits it.
    """

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else self.wrapped(instance)


def promoted(value: ArrayLike, batch_rank: int, event: tuple[int, ...]) -> Array:
    """Return a float array with the full ``event`` shape, and with ``batch_rank`` batch axes.

    Missing batch axes are added with length 1. Equal ranks keep the arguments aligned when ``scan``
    or ``vmap`` adds an axis in front. A constant stays concrete under ``jit``, so that it can be
    validated.
    """
    with jax.ensure_compile_time_eval():
        array = jnp.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            array = array * 1.0
        batch = array.shape[: max(array.ndim - len(event), 0)]
        new_axes = (1,) * (batch_rank - len(batch))
        return jnp.broadcast_to(array, new_axes + batch + event)


def field_constraints(kind: type[Extended | ExtendedT]) -> dict[str, constraints.Constraint]:
    """Return ``arg_constraints`` for the fields of a named tuple of parameters.

    They restrict no values, and only tell NumPyro how many event axes each field has. ``kind`` is
    the tuple's class, whose property ``event_dims`` lists those numbers.
    """
    event_ranks = vars(kind)["event_dims"].fget(None)  # the property needs no instance
    return {
        name: constraints.independent(constraints.real, rank) if rank else constraints.real
        for name, rank in zip(kind._fields, event_ranks, strict=True)
    }


@overload
def shape_of(value: ArrayLike) -> tuple[int, ...]: ...


@overload
def shape_of(value: None) -> None: ...


def shape_of(value: ArrayLike | None) -> tuple[int, ...] | None:
    """Return the shape of an array or nested list, or None for an argument that was left out."""
    return None if value is None else jnp.asarray(value).shape


def is_traced(value: object) -> bool:
    """Say whether any array in a pytree is unknown until a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def require(
    name: str, value: ArrayLike, is_valid: Callable[[np.ndarray], ArrayLike], wording: str
) -> None:
    """Raise a ValueError, "``name`` must be ``wording``", if a concrete argument is invalid."""
    if not is_traced(value) and not np.all(is_valid(np.asarray(value))):
        raise ValueError(f"{name} must be {wording}, got {value}")


def require_correlation(matrix: ArrayLike, owner: str) -> None:
    """Raise a ValueError that names the class ``owner`` if a concrete matrix is no correlation."""
    with jax.ensure_compile_time_eval():
        is_valid = constraints.corr_matrix(*as_floats(matrix))
    if not isinstance(is_valid, jax.core.Tracer) and not np.asarray(is_valid).all():
        raise ValueError(
            f"{owner} got an invalid correlation_matrix: it must be symmetric and positive "
            "definite, with ones on its diagonal"
        )


def symmetric_or_nan(matrix: Array, has_unit_diagonal: bool = False) -> Array:
    """Fill a traced matrix with NaN if it is not symmetric, or lacks a required unit diagonal.

    The likely mistake is to pass a Cholesky factor. Under ``jit`` no error can be raised, and only
    one triangle would be read, so the mistake would go unnoticed.
    """
    if not is_traced(matrix) or matrix.ndim < 2:
        return matrix
    diagonal = jnp.diagonal(matrix, axis1=-2, axis2=-1)
    entry_scales = jnp.sqrt(jnp.abs(diagonal[..., None] * diagonal[..., None, :]))
    asymmetry = jnp.abs(matrix - matrix.mT)
    is_wrong = jnp.any(asymmetry > _CORRELATION_TOLERANCE * entry_scales, axis=(-2, -1))
    if has_unit_diagonal:
        is_wrong |= jnp.any(jnp.abs(diagonal - 1) > _CORRELATION_TOLERANCE, axis=-1)
    return matrix * jnp.where(is_wrong, jnp.nan, 1.0)[..., None, None]


def column_indices(indices: int | Sequence[int], size: int) -> tuple[tuple[int, ...], bool]:
    """Check a user's choice among ``size`` columns, in which negative indices count from the end.

    Returns distinct indices in ``range(size)``, and whether a single number was given, not a list.
    """
    is_single = np.ndim(indices) == 0
    try:
        integers = [operator.index(index) for index in np.atleast_1d(indices)]
    except TypeError:
        raise ValueError(f"indices must be integers, got {indices!r}") from None
    if not integers or any(not -size <= index < size for index in integers):
        raise ValueError(f"indices must be one or more of 0 to {size - 1}, got {indices!r}")
    columns = tuple(index % size for index in integers)
    if len(set(columns)) < len(columns):
        raise ValueError(f"indices must be distinct, got {indices!r}")
    return columns, is_single


def are_equal(one: object, other: object, static: bool) -> bool | Array:
    """Compare two transforms or constraints, as NumPyro's method ``eq`` does.

    They must have one type and equal arrays. If ``static``, no values are read, so the arrays must
    be the very same objects.
    """
    if type(other) is not type(one):
        return False
    leaf_pairs = list(zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True))
    if static:
        return all(first is second for first, second in leaf_pairs)
    return jnp.array([jnp.array_equal(*pair) for pair in leaf_pairs]).all()
