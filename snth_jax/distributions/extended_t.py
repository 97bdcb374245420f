"""The methods that the skew-t shares with its conditionals."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from snth_jax.distributions.arguments import (
    field_constraints,
)
from snth_jax.distributions.events import ScalarEvents, VectorEvents
from snth_jax.distributions.risk import unmapped
from snth_jax.kernels import skew_t_law as laws
from snth_jax.kernels import skew_t_tails as tails
from snth_jax.kernels.law import batch_shape
from snth_jax.kernels.probability import checked_bounds
from snth_jax.kernels.skew_t_law import TLaw

Shape = tuple[int, ...]


class TLawDistribution(Distribution):
    """A distribution that is a :class:`TLaw`."""

    @property
    def _law(self) -> TLaw:
        raise NotImplementedError

    def _holdings(self) -> Any:
        return tails.from_normal, unmapped(self._law, self._tail_indices())

    def _as_event(self, vectors: Array) -> Array:
        return vectors if self.event_shape else vectors[..., 0]

    def _as_vectors(self, value: ArrayLike) -> Array:
        vectors = (
            jnp.atleast_1d(jnp.asarray(value))
            if self.event_shape
            else jnp.asarray(value)[..., None]
        )
        if vectors.shape[-1] != (size := self._law.loc.shape[-1]):
            raise ValueError(f"value must have shape (..., {size}), got {vectors.shape}")
        return vectors

    def _tail_indices(self) -> Array:
        shape = (2, *self.batch_shape, self._law.loc.shape[-1])
        return jnp.broadcast_to(1 / self._law.inverse_df[..., None], shape)

    @property
    def mean(self) -> Array:
        """The mean; NaN for df ≤ 1."""
        return self._as_event(laws.moments(self._law)[0])

    @property
    def variance(self) -> Array:
        """The variance; inf for df ≤ 2, and NaN where the mean is."""
        return self._as_event(jnp.diagonal(laws.moments(self._law)[1], axis1=-2, axis2=-1))

    @property
    def skewness(self) -> Array:
        """Pearson's skewness of each component; NaN for df ≤ 3."""
        return self._as_event(laws.moments(self._law)[2])

    @property
    def excess_kurtosis(self) -> Array:
        """Pearson's excess kurtosis of each component; inf for df ≤ 4, and NaN for df ≤ 2."""
        return self._as_event(laws.moments(self._law)[3])


class ScalarT(ScalarEvents, TLawDistribution):
    """Scalar events."""

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        return tails.log_tails(self._law, value)

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        return tails.from_log_tail(self._law, log_mass, sign)


class VectorT(VectorEvents, TLawDistribution):
    """Vector events."""

    def _box(self, lower: ArrayLike | None, upper: ArrayLike | None, effort: float) -> Array:
        size = self.event_shape[0]
        ends = checked_bounds(
            size, effort, -jnp.inf if lower is None else lower, jnp.inf if upper is None else upper
        )
        low, high = (jnp.broadcast_to(end, (*end.shape[:-1], size)) for end in ends)
        return laws.box_probability(self._law, low, high, effort)

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        return tails.from_log_tail(laws.components(self._law), log_mass, sign)

    def _marginal(self, chosen: tuple[int, ...], scalar: bool) -> Any:
        kind = UnivariateExtendedT if scalar else ExtendedT
        return kind(*laws.marginal(self._law, chosen), validate_args=False)

    def _conditional(self, given: tuple[int, ...], values: Array) -> Any:
        return ExtendedT(*laws.conditional(self._law, values, given), validate_args=False)

    @property
    def covariance_matrix(self) -> Array:
        """The covariance; ±inf or NaN for df ≤ 2."""
        return laws.moments(self._law)[1]


class _StoredT(TLawDistribution):
    """A law that keeps the fields of :class:`TLaw` as they are."""

    arg_constraints = field_constraints(TLaw._fields, laws.EVENT_DIMS)
    reparametrized_params = list(TLaw._fields)  # noqa: RUF012

    def __init__(self, *fields: Array, validate_args: bool | None = None, **named: Array) -> None:
        law = TLaw(*fields, **named)
        self.__dict__.update(law._asdict())
        event = law.loc.shape[-1:] if isinstance(self, VectorEvents) else ()
        super().__init__(batch_shape(law, laws.EVENT_DIMS), event, validate_args=validate_args)

    @property
    def _law(self) -> TLaw:
        return TLaw(*(getattr(self, name) for name in TLaw._fields))

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        """Reparameterised draws."""
        return self._as_event(tails.sample(key, self._law, tuple(sample_shape) + self.batch_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density."""
        return laws.log_prob(self._law, self._as_vectors(value))


class ExtendedT(_StoredT, VectorT):
    """What ``SkewT.conditional`` returns: an extended skew-t."""


class UnivariateExtendedT(_StoredT, ScalarT):
    """One component of an :class:`ExtendedT`."""
