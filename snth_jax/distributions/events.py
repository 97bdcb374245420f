"""The methods that follow from a law's tails and boxes, for scalar and for vector events."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from snth_jax.distributions.arguments import component_indices
from snth_jax.distributions.risk import Risk
from snth_jax.special.elementary import as_floats


def _tail_of(q: ArrayLike, side: int) -> tuple[Array, Array]:
    """The smaller tail's log-probability, and its side, given q below (side 1) or above (−1)."""
    (q,) = as_floats(q)
    return jnp.log(jnp.where(q > 0.5, 1 - q, q)), jnp.where(q > 0.5, -side, side).astype(q.dtype)


class ScalarEvents(Risk):
    """A law on the line."""

    support: Any = constraints.real

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        """The value with this log-probability below it (sign 1) or above it (−1)."""
        raise NotImplementedError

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
        return self._log_tails(jnp.asarray(value))[0]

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
        return self._log_tails(jnp.asarray(value))[1]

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
        return jnp.exp(self.log_cdf(value))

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
        return jnp.exp(self.log_sf(value))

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
        return self._beyond(*_tail_of(q, 1))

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
        return self._beyond(*_tail_of(q, -1))


class VectorEvents(Risk):
    """A law of rows."""

    support: Any = constraints.real_vector

    def _box(self, lower: ArrayLike | None, upper: ArrayLike | None, effort: float) -> Array:
        raise NotImplementedError

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        """As for scalar events, of each component along the last axis."""
        raise NotImplementedError

    def _marginal(self, chosen: tuple[int, ...], scalar: bool) -> Any:
        raise NotImplementedError

    def _conditional(self, given: tuple[int, ...], values: Array) -> Any:
        raise NotImplementedError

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
        return self._beyond(*_tail_of(jnp.asarray(q)[..., None], 1))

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
        return self._marginal(chosen, single)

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
        values = jnp.asarray(values)
        values = values[..., None] if single or values.ndim == 0 else values
        if values.shape[-1] != len(given):
            raise ValueError(f"values must have shape (..., {len(given)}), got {values.shape}")
        return self._conditional(given, values)
