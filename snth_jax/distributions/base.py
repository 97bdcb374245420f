"""The methods that SNTH shares with its conditionals, for scalar and for vector events."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from snth_jax.distributions.arguments import field_constraints
from snth_jax.distributions.events import ScalarEvents, VectorEvents
from snth_jax.distributions.risk import unmapped
from snth_jax.kernels import law as laws
from snth_jax.kernels import moments, univariate
from snth_jax.kernels.density import law_log_prob
from snth_jax.kernels.law import Law, over_batch
from snth_jax.kernels.mode import mode
from snth_jax.kernels.probability import box_probability
from snth_jax.kernels.sampling import from_normal, sample_law
from snth_jax.public import public
from snth_jax.special.linalg import full_precision


class LawDistribution(Distribution):
    """A distribution that is a :class:`Law`. Nothing is cached, so its pytree never changes."""

    _extended = False  # whether the extension can differ from 0

    @property
    def _law(self) -> Law:
        raise NotImplementedError

    def _tail_indices(self) -> Array:
        law = self._law
        return jnp.stack(
            [
                jnp.broadcast_to(side, (*self.batch_shape, side.shape[-1]))
                for side in moments.tail_indices(law)
            ]
        )

    def _holdings(self) -> Any:
        return from_normal, unmapped(self._law, self._tail_indices())

    def _as_event(self, vectors: Array) -> Array:
        return vectors if self.event_shape else vectors[..., 0]

    def _as_vectors(self, value: ArrayLike) -> Array:
        return jnp.asarray(value) if self.event_shape else jnp.asarray(value)[..., None]

    @full_precision
    def _componentwise(self, function: Callable[[Law, Array], Array], value: ArrayLike) -> Array:
        vectors, size = jnp.atleast_1d(self._as_vectors(value)), self._law.loc.shape[-1]
        if vectors.shape[-1] != size:
            raise ValueError(f"value must have shape (..., {size}), got {vectors.shape}")
        return self._as_event(over_batch(function, self._law, vectors))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Reparameterised draws.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the draws.

        Returns:
            An array of shape `sample_shape + batch_shape + event_shape`.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        return self._as_event(sample_law(key, self._law, tuple(sample_shape), self._extended))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            One value for each point.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> round(float(d.log_prob(np.zeros(2))), 3)
            -1.838
        """
        return law_log_prob(self._law, self._as_vectors(value))

    def to_latent(self, value: ArrayLike) -> Array:
        """The skew-normal value τ⁻¹((value − loc)/scale) behind an observation.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            The latent values.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.to_latent(u.from_latent(2.0))), 3)
            2.0
        """
        return self._componentwise(laws.to_latent, value)

    def from_latent(self, value: ArrayLike) -> Array:
        """The inverse of `to_latent`.

        Args:
            value: Latent values.

        Returns:
            Values on the data's scale.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.from_latent(2.0)), 3)
            2.443
        """
        return self._componentwise(laws.from_latent, value)

    @property
    def mean(self) -> Array:
        """The mean; ±inf where one tail diverges, NaN where both do."""
        return self._as_event(moments.mean(self._law))

    @property
    def variance(self) -> Array:
        """The variance; inf where it diverges, NaN where the mean is undefined."""
        return self._as_event(moments.variance(self._law))

    @property
    def skewness(self) -> Array:
        """Pearson's skewness of each component; NaN where the variance is not finite."""
        return self._as_event(moments.skewness(self._law))

    @property
    def excess_kurtosis(self) -> Array:
        """Pearson's excess kurtosis of each component; NaN where the variance is not finite."""
        return self._as_event(moments.excess_kurtosis(self._law))

    @property
    def mode(self) -> Array:
        """The point of highest density."""
        return self._as_event(mode(self._law))


class ScalarLaw(ScalarEvents, LawDistribution):
    """Scalar events."""

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        return univariate.log_tails(self._law, value)

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        return univariate.from_log_tail(self._law, log_mass, sign)


class VectorLaw(VectorEvents, LawDistribution):
    """Vector events."""

    def _from_law(self, law: Law, scalar: bool) -> Any:
        return (UnivariateConditional if scalar else Conditional)(*law, validate_args=False)

    def _box(self, lower: ArrayLike | None, upper: ArrayLike | None, effort: float) -> Array:
        lower, upper = (None if bound is None else jnp.asarray(bound) for bound in (lower, upper))
        return box_probability(self._law, lower, upper, effort, self._extended)

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        return univariate.from_log_tail(univariate.components(self._law), log_mass, sign)

    @property
    def covariance_matrix(self) -> Array:
        """The covariance; an entry that does not exist is ±inf or NaN."""
        return moments.covariance_matrix(self._law)

    def _marginal(self, chosen: tuple[int, ...], scalar: bool) -> Any:
        return self._from_law(_marginal(self._law, chosen), scalar)

    def _conditional(self, given: tuple[int, ...], values: Array) -> Any:
        return Conditional(*_conditional(self._law, values, given), validate_args=False)


@partial(jax.jit, static_argnums=1)
@full_precision
def _marginal(law: Law, chosen: tuple[int, ...]) -> Law:
    return over_batch(partial(laws.marginal, indices=chosen), law)


@partial(jax.jit, static_argnums=2)
@full_precision
def _conditional(law: Law, values: Array, given: tuple[int, ...]) -> Law:
    return over_batch(partial(laws.conditional, given=given), law, values)


class _Stored(LawDistribution):
    """A law that keeps the fields of :class:`Law` as they are."""

    arg_constraints = field_constraints(Law._fields, laws.EVENT_DIMS)
    reparametrized_params = list(Law._fields)  # noqa: RUF012
    _extended = True

    def __init__(self, *fields: Array, validate_args: bool | None = None, **named: Array) -> None:
        law = Law(*fields, **named)
        for name, field in law._asdict().items():
            setattr(self, name, field)
        event = law.loc.shape[-1:] if isinstance(self, VectorLaw) else ()
        super().__init__(laws.batch_shape(law), event, validate_args=validate_args)

    @property
    def _law(self) -> Law:
        return Law(*(getattr(self, name) for name in Law._fields))


@public
class Conditional(_Stored, VectorLaw):
    """What `SNTH.conditional` returns: the Tukey-h transform of an extended skew-normal.

    Examples:
        >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
        >>> d.conditional([1], [0.5]).event_shape
        (1,)
    """


class UnivariateConditional(_Stored, ScalarLaw):
    """One component of a :class:`Conditional`."""
