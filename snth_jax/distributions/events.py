"""The probabilities, quantiles, marginals and conditionals of our NumPyro distributions.

These methods differ between a distribution of one variable (:class:`ScalarEvents`) and one of rows
(:class:`VectorEvents`). Every concrete class inherits one of the two. They compute with the
property ``_law``: the same distribution in pure JAX, which always has an axis of columns.
``_as_event`` drops that axis for scalar events, and ``distribution_of`` wraps such a pure JAX
distribution in its NumPyro class.

The decorator ``lenient`` lets a method broadcast ranks and mix types, whatever the caller's JAX
settings forbid.
"""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from snth_jax.distributions.adapter import LawDistribution, distribution_of
from snth_jax.distributions.arguments import column_indices, is_traced
from snth_jax.distributions.laws.base import tail_of
from snth_jax.kernels.extended import Extended
from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.special.elementary import as_floats, lenient

# The positions of the two tails in the result of ``Law.log_tails``.
_LOWER_TAIL = 0
_UPPER_TAIL = 1


# The next two functions are jitted, or else each of their operations would be compiled separately.
@partial(jax.jit, static_argnames=("tail", "in_logs"))
def _tail_probabilities(
    distribution: LawDistribution, value: Array, tail: int, in_logs: bool
) -> Array:
    """Return the probability of the lower or the upper tail at scalar values, or its logarithm."""
    log_tails = distribution._law.log_tails(value[..., None])
    log_probability = cast(Array, log_tails[tail][..., 0])
    return log_probability if in_logs else jnp.exp(log_probability)


@partial(jax.jit, static_argnames="side")
def _quantiles(distribution: LawDistribution, q: Array, side: int) -> Array:
    """Return each column's value that has probability q below it (side 1) or above it (−1)."""
    law = distribution._law
    # The level goes in as the log-probability of the smaller tail, and a sign that says which.
    log_mass, sign = tail_of(q[..., None], side)
    return distribution._as_event(law.quantile(log_mass, sign))


class ScalarEvents(LawDistribution):
    """The methods of a distribution of one variable."""

    support: constraints.Constraint = constraints.real

    @lenient
    def _tail_probability(self, value: ArrayLike, tail: int, *, in_logs: bool) -> Array:
        (value,) = as_floats(value)
        return _tail_probabilities(self, value, tail, in_logs)

    @lenient
    def _quantile(self, q: ArrayLike, side: int) -> Array:
        (q,) = as_floats(q)
        return _quantiles(self, q, side)

    def log_cdf(self, value: ArrayLike) -> Array:
        """Evaluate the logarithm of the cumulative distribution function.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            log P(Y ≤ value) at each point.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.log_cdf(0.0)), 3)
            -0.693
        """
        return self._tail_probability(value, _LOWER_TAIL, in_logs=True)

    def log_sf(self, value: ArrayLike) -> Array:
        """Evaluate the logarithm of the survival function.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            log P(Y > value) at each point.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.log_sf(0.0)), 3)
            -0.693
        """
        return self._tail_probability(value, _UPPER_TAIL, in_logs=True)

    def cdf(self, value: ArrayLike) -> Array:
        """Evaluate the cumulative distribution function.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            P(Y ≤ value) at each point.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.cdf(0.0)), 3)
            0.5
        """
        return self._tail_probability(value, _LOWER_TAIL, in_logs=False)

    def sf(self, value: ArrayLike) -> Array:
        """Evaluate the survival function, which keeps its digits where 1 − cdf would not.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            P(Y > value) at each point.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.sf(0.0)), 3)
            0.5
        """
        return self._tail_probability(value, _UPPER_TAIL, in_logs=False)

    def icdf(self, q: ArrayLike) -> Array:
        """Evaluate the quantile function, which is the inverse of `cdf`.

        Args:
            q: Probabilities, which broadcast with the batch.

        Returns:
            The quantiles. They are NaN where q lies outside [0, 1].

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.icdf(0.975)), 3)
            2.375
        """
        return self._quantile(q, side=1)

    def isf(self, q: ArrayLike) -> Array:
        """Find the value that is exceeded with probability q. This is the inverse of `sf`.

        Args:
            q: Probabilities, which broadcast with the batch.

        Returns:
            The quantiles. They are NaN where q lies outside [0, 1].

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.isf(0.025)), 3)
            2.375
        """
        return self._quantile(q, side=-1)


class VectorEvents(LawDistribution):
    """The methods of a multivariate distribution, whose events are rows of one or more columns."""

    support: constraints.Constraint = constraints.real_vector

    @lenient
    def _box(self, lower: ArrayLike | None, upper: ArrayLike | None, effort: float) -> Array:
        """Return the probability of a rectangle. None leaves that side unbounded."""
        lower_corner = None if lower is None else as_floats(lower)[0]
        upper_corner = None if upper is None else as_floats(upper)[0]
        return cast(Array, self._law.box(lower_corner, upper_corner, effort))

    @property
    @lenient
    def covariance_matrix(self) -> Array:
        """The covariance matrix. An entry that does not exist is ±inf or NaN."""
        return cast(Array, self._law.covariance())

    def cdf(self, value: ArrayLike, *, effort: float = 1) -> Array:
        """Evaluate the joint cumulative distribution function, by numerical integration.

        Args:
            value: Points, whose leading axes broadcast with the batch.
            effort: A factor on the work, from 1/64 to 64. More gives more digits.

        Returns:
            P(Y ≤ value in every column) at each point.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.cdf(np.zeros(2))), 3)
            0.25
        """
        return self._box(None, value, effort)

    def sf(self, value: ArrayLike, *, effort: float = 1) -> Array:
        """Evaluate the joint survival function. For several columns it is not 1 − cdf.

        Args:
            value: Points, whose leading axes broadcast with the batch.
            effort: A factor on the work, from 1/64 to 64. More gives more digits.

        Returns:
            P(Y > value in every column) at each point.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.sf(np.zeros(2))), 3)
            0.25
        """
        return self._box(value, None, effort)

    def box_probability(self, lower: ArrayLike, upper: ArrayLike, *, effort: float = 1) -> Array:
        """Compute the probability that a row lies in a box. The limits may be infinite.

        Args:
            lower: The boxes' lower corners.
            upper: The boxes' upper corners.
            effort: A factor on the work, from 1/64 to 64. More gives more digits.

        Returns:
            P(lower < Y ≤ upper in every column), for each box.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.box_probability([0, -np.inf], [np.inf, np.inf])), 3)
            0.5
        """
        return self._box(lower, upper, effort)

    @lenient
    def marginal_icdf(self, q: ArrayLike) -> Array:
        """Find the q-quantile of each column's marginal distribution.

        Args:
            q: Probabilities, which broadcast with the batch.

        Returns:
            The quantiles, with the columns along a new last axis.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.marginal_icdf(np.array([0.05, 0.5, 0.95])).shape
            (3, 2)
        """
        (q,) = as_floats(q)
        return _quantiles(self, q, 1)

    def marginal(self, indices: int | Sequence[int]) -> "ScalarEvents | VectorEvents":
        """Return the marginal distribution of one column, or of several in the order given.

        Args:
            indices: A position, or a list of distinct positions.

        Returns:
            A distribution of the same family. A single position gives scalar events, and a list
                gives vector events.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.marginal(0).event_shape, d.marginal([1]).event_shape
            ((), (1,))
        """
        columns, is_single = column_indices(indices, self.event_shape[0])
        return distribution_of(self._law.marginal(columns), is_single)

    @lenient
    def conditional(self, indices: int | Sequence[int], values: ArrayLike) -> "VectorEvents":
        """Return the conditional distribution of the other columns, given the values of some.

        Args:
            indices: The position of the known column, or a list of distinct positions.
            values: The known values, of shape (..., len(indices)). Leading axes become batch axes.

        Returns:
            A distribution with vector events, in which the other columns keep their order.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.conditional([1], [[0.5], [2.0]]).batch_shape
            (2,)
        """
        known_columns, is_single = column_indices(indices, self.event_shape[0])
        known_count = len(known_columns)
        if known_count == self.event_shape[0]:
            raise ValueError("indices must leave at least one component free")
        (values,) = as_floats(values)
        if is_single or values.ndim == 0:
            values = values[..., None]
        if values.shape[-1] != known_count:
            raise ValueError(f"values must have shape (..., {known_count}), got {values.shape}")

        conditional_law = self._law.conditional(known_columns, values)
        # Values that are not traced are checked against the bounds of their columns' supports.
        if not is_traced((conditional_law, values)):
            lower, upper = (
                np.broadcast_to(bound, self._law.shape)[..., known_columns]
                for bound in self._law.bounds
            )
            if np.any(np.isfinite(values) & ((values <= lower) | (values >= upper))):
                raise ValueError(
                    "conditional needs values strictly between the bounds; on a bound, use impute"
                )
        return distribution_of(conditional_law)


class StoredFields(LawDistribution):
    """The base of the conditional distributions, whose parameters users do not write by hand.

    It stores each field of the family's named tuple of parameters as an attribute, unchanged. That
    tuple is an ``Extended`` for a conditional of SNTH, and an ``ExtendedT`` for one of the skew-t.
    """

    _kind: ClassVar[type[Extended | ExtendedT]]  # the class of that named tuple

    def __init__(self, *fields: Array, validate_args: bool | None = None, **named: Array) -> None:
        params = self._kind(*fields, **named)
        self.__dict__.update(params._asdict())
        *batch_shape, column_count = self._law.shape
        event_shape = (column_count,) if isinstance(self, VectorEvents) else ()
        super().__init__(tuple(batch_shape), event_shape, validate_args=validate_args)

    @property
    def _params(self) -> Extended | ExtendedT:
        """The stored fields, gathered into their named tuple again."""
        return self._kind._make(getattr(self, name) for name in self._kind._fields)
