"""The methods that follow from a law's tails and boxes, for scalar and for vector events."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from snth_jax.distributions.adapter import LawDistribution, distribution_of
from snth_jax.distributions.arguments import component_indices, is_traced
from snth_jax.distributions.laws.base import tail_of
from snth_jax.special.elementary import as_floats, lenient


# Each of these is one program, where its steps one by one would each be dispatched and compiled.
@partial(jax.jit, static_argnames=("side", "in_logs"))
def _tail(distribution: LawDistribution, value: Array, side: int, in_logs: bool) -> Array:
    log_tail = distribution._law.log_tails(value[..., None])[side][..., 0]
    return log_tail if in_logs else jnp.exp(log_tail)


@partial(jax.jit, static_argnames="side")
def _quantiles(distribution: LawDistribution, q: Array, side: int) -> Array:
    return distribution._as_event(distribution._law.quantile(*tail_of(q[..., None], side)))


class ScalarEvents(LawDistribution):
    """A law on the line."""

    support: Any = constraints.real

    @lenient
    def _tail(self, value: ArrayLike, side: int, *, in_logs: bool) -> Array:
        return _tail(self, as_floats(value)[0], side, in_logs)

    @lenient
    def _quantile(self, q: ArrayLike, side: int) -> Array:
        return _quantiles(self, as_floats(q)[0], side)

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(Y ≤ value).

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            One value for each point.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.log_cdf(0.0)), 3)
            -0.693
        """
        return self._tail(value, 0, in_logs=True)

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(Y > value).

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            One value for each point.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.log_sf(0.0)), 3)
            -0.693
        """
        return self._tail(value, 1, in_logs=True)

    def cdf(self, value: ArrayLike) -> Array:
        """P(Y ≤ value).

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            One value for each point.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.cdf(0.0)), 3)
            0.5
        """
        return self._tail(value, 0, in_logs=False)

    def sf(self, value: ArrayLike) -> Array:
        """P(Y > value).

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            One value for each point.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.sf(0.0)), 3)
            0.5
        """
        return self._tail(value, 1, in_logs=False)

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile function.

        Args:
            q: Probabilities, which broadcast with the batch.

        Returns:
            The quantiles; NaN outside [0, 1].

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.icdf(0.975)), 3)
            2.375
        """
        return self._quantile(q, 1)

    def isf(self, q: ArrayLike) -> Array:
        """The value exceeded with probability q.

        Args:
            q: Probabilities, which broadcast with the batch.

        Returns:
            The quantiles; NaN outside [0, 1].

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.isf(0.025)), 3)
            2.375
        """
        return self._quantile(q, -1)


class VectorEvents(LawDistribution):
    """A law of rows."""

    support: Any = constraints.real_vector

    @lenient
    def _box(self, lower: ArrayLike | None, upper: ArrayLike | None, effort: float) -> Array:
        ends = (None if end is None else as_floats(end)[0] for end in (lower, upper))
        return self._law.box(*ends, effort)

    @property
    @lenient
    def covariance_matrix(self) -> Array:
        """The covariance; an entry that does not exist is ±inf or NaN."""
        return self._law.covariance()

    def cdf(self, value: ArrayLike, *, effort: float = 1) -> Array:
        """P(Y ≤ value in every component).

        Args:
            value: Points, whose leading axes broadcast with the batch.
            effort: From 1/64 to 64; it multiplies the work, for more digits.

        Returns:
            One value for each point.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.cdf(np.zeros(2))), 3)
            0.25
        """
        return self._box(None, value, effort)

    def sf(self, value: ArrayLike, *, effort: float = 1) -> Array:
        """The joint exceedance P(Y > value in every component); not 1 − cdf.

        Args:
            value: Points, whose leading axes broadcast with the batch.
            effort: From 1/64 to 64; it multiplies the work, for more digits.

        Returns:
            One value for each point.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.sf(np.zeros(2))), 3)
            0.25
        """
        return self._box(value, None, effort)

    def box_probability(self, lower: ArrayLike, upper: ArrayLike, *, effort: float = 1) -> Array:
        """P(lower < Y ≤ upper in every component). Bounds may be infinite.

        Args:
            lower: The boxes' lower corners.
            upper: Their upper corners.
            effort: From 1/64 to 64; it multiplies the work, for more digits.

        Returns:
            One probability for each box.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.box_probability([0, -np.inf], [np.inf, np.inf])), 3)
            0.5
        """
        return self._box(lower, upper, effort)

    @lenient
    def marginal_icdf(self, q: ArrayLike) -> Array:
        """Each component's own q-quantile, along a new last axis.

        Args:
            q: Probabilities, which broadcast with the batch.

        Returns:
            The quantiles.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.marginal_icdf(np.array([0.05, 0.5, 0.95])).shape
            (3, 2)
        """
        return _quantiles(self, as_floats(q)[0], 1)

    def marginal(self, indices: int | Sequence[int]) -> Any:
        """The law of one component (scalar events), or of a list of them in that order.

        Args:
            indices: A position, or a list of distinct positions.

        Returns:
            A distribution of the same kind.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.marginal(0).event_shape, d.marginal([1]).event_shape
            ((), (1,))
        """
        chosen, single = component_indices(indices, self.event_shape[0])
        return distribution_of(self._law.marginal(chosen), single)

    @lenient
    def conditional(self, indices: int | Sequence[int], values: ArrayLike) -> Any:
        """The law of the other components, in their order, given those at `indices`.

        Args:
            indices: A position, or a list of distinct positions.
            values: Of shape (..., len(indices)); its leading axes become batch axes.

        Returns:
            A distribution with vector events.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.conditional([1], [[0.5], [2.0]]).batch_shape
            (2,)
        """
        given, single = component_indices(indices, self.event_shape[0])
        if len(given) == self.event_shape[0]:
            raise ValueError("indices must leave at least one component free")
        (values,) = as_floats(values)
        values = values[..., None] if single or values.ndim == 0 else values
        if values.shape[-1] != len(given):
            raise ValueError(f"values must have shape (..., {len(given)}), got {values.shape}")
        law = self._law.conditional(given, values)
        if not is_traced((law, values)):
            low, high = (
                np.broadcast_to(end, self._law.shape)[..., given] for end in self._law.bounds
            )
            if np.any(np.isfinite(values) & ((values <= low) | (values >= high))):
                raise ValueError(
                    "conditional needs values strictly between the bounds; on a bound, use impute"
                )
        return distribution_of(law)


class StoredFields(LawDistribution):
    """A conditional law, which keeps the fields of its family's kernel as they are."""

    _kind: ClassVar[Any]  # their named tuple

    def __init__(self, *fields: Array, validate_args: bool | None = None, **named: Array) -> None:
        self.__dict__.update(self._kind(*fields, **named)._asdict())
        *batch, size = self._law.shape
        event = (size,) if isinstance(self, VectorEvents) else ()
        super().__init__(tuple(batch), event, validate_args=validate_args)

    @property
    def _params(self) -> Any:
        return self._kind._make(getattr(self, name) for name in self._kind._fields)
