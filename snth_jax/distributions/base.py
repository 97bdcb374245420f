"""The methods that SNTH shares with its conditionals, for scalar and for vector events."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from snth_jax.distributions.arguments import component_indices
from snth_jax.kernels import law as laws
from snth_jax.kernels import moments, univariate
from snth_jax.kernels.density import law_log_prob
from snth_jax.kernels.law import Law, over_batch
from snth_jax.kernels.mode import mode
from snth_jax.kernels.probability import box_probability
from snth_jax.kernels.sampling import sample_law


class LawDistribution(Distribution):
    """A distribution that is a :class:`Law`. Nothing is cached, so its pytree never changes."""

    _extended = False  # whether the extension can differ from 0

    @property
    def _law(self) -> Law:
        raise NotImplementedError

    def _as_event(self, vectors: Array) -> Array:
        return vectors if self.event_shape else vectors[..., 0]

    def _as_vectors(self, value: ArrayLike) -> Array:
        return jnp.asarray(value) if self.event_shape else jnp.asarray(value)[..., None]

    def _componentwise(self, function: Callable[[Law, Array], Array], value: ArrayLike) -> Array:
        vectors, size = jnp.atleast_1d(self._as_vectors(value)), self._law.loc.shape[-1]
        if vectors.shape[-1] != size:
            raise ValueError(f"value must have shape (..., {size}), got {vectors.shape}")
        return self._as_event(over_batch(function, self._law, vectors))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Reparameterised draws."""
        return self._as_event(sample_law(key, self._law, tuple(sample_shape), self._extended))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density."""
        return law_log_prob(self._law, self._as_vectors(value))

    def to_latent(self, value: ArrayLike) -> Array:
        """The skew-normal value τ⁻¹((value − loc)/scale) behind an observation."""
        return self._componentwise(laws.to_latent, value)

    def from_latent(self, value: ArrayLike) -> Array:
        """The inverse of :meth:`to_latent`."""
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


class ScalarLaw(LawDistribution):
    """Scalar events."""

    support = constraints.real

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(Y ≤ value)."""
        return univariate.log_cdf(self._law, jnp.asarray(value))

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(Y > value)."""
        return univariate.log_sf(self._law, jnp.asarray(value))

    def cdf(self, value: ArrayLike) -> Array:
        """P(Y ≤ value)."""
        return jnp.exp(self.log_cdf(value))

    def sf(self, value: ArrayLike) -> Array:
        """P(Y > value)."""
        return jnp.exp(self.log_sf(value))

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile function."""
        return univariate.icdf(self._law, jnp.asarray(q))

    def isf(self, q: ArrayLike) -> Array:
        """The value exceeded with probability q."""
        return univariate.isf(self._law, jnp.asarray(q))


class VectorLaw(LawDistribution):
    """Vector events."""

    support = constraints.real_vector

    def _from_law(self, law: Law, scalar: bool) -> Any:
        return (UnivariateConditional if scalar else Conditional)(*law, validate_args=False)

    def _box(self, lower: ArrayLike | None, upper: ArrayLike | None, effort: float) -> Array:
        lower, upper = (None if bound is None else jnp.asarray(bound) for bound in (lower, upper))
        return box_probability(self._law, lower, upper, effort, self._extended)

    def cdf(self, value: ArrayLike, *, effort: float = 1) -> Array:
        """P(Y ≤ value in every component). ``effort`` multiplies the work, for more digits."""
        return self._box(None, value, effort)

    def sf(self, value: ArrayLike, *, effort: float = 1) -> Array:
        """The joint exceedance P(Y > value in every component); not 1 − cdf."""
        return self._box(value, None, effort)

    def box_probability(self, lower: ArrayLike, upper: ArrayLike, *, effort: float = 1) -> Array:
        """P(lower < Y ≤ upper in every component). Bounds may be infinite."""
        return self._box(lower, upper, effort)

    def marginal_icdf(self, q: ArrayLike) -> Array:
        """Each component's own q-quantile, along a new last axis."""
        return univariate.icdf(univariate.components(self._law), jnp.asarray(q)[..., None])

    @property
    def covariance_matrix(self) -> Array:
        """The covariance; an entry that does not exist is ±inf or NaN."""
        return moments.covariance_matrix(self._law)

    def marginal(self, indices: int | Sequence[int]) -> Any:
        """The law of one component (scalar events), or of a list of them in that order."""
        chosen, single = component_indices(indices, self.event_shape[0])
        return self._from_law(_marginal(self._law, chosen), single)

    def conditional(self, indices: int | Sequence[int], values: ArrayLike) -> "Conditional":
        """The law of the other components, in their order, given those at ``indices``.

        ``values`` has shape ``(..., len(indices))``, and its leading axes become batch axes.
        """
        given, single = component_indices(indices, self.event_shape[0])
        if len(given) == self.event_shape[0]:
            raise ValueError("indices must leave at least one component free")
        values = jnp.asarray(values)
        values = values[..., None] if single or values.ndim == 0 else values
        if values.shape[-1] != len(given):
            raise ValueError(f"values must have shape (..., {len(given)}), got {values.shape}")
        return Conditional(*_conditional(self._law, values, given), validate_args=False)


@partial(jax.jit, static_argnums=1)
def _marginal(law: Law, chosen: tuple[int, ...]) -> Law:
    return over_batch(partial(laws.marginal, indices=chosen), law)


@partial(jax.jit, static_argnums=2)
def _conditional(law: Law, values: Array, given: tuple[int, ...]) -> Law:
    return over_batch(partial(laws.conditional, given=given), law, values)


class _Stored(LawDistribution):
    """A law that keeps the fields of :class:`Law` as they are."""

    arg_constraints = {  # noqa: RUF012
        name: constraints.independent(constraints.real, dims) if dims else constraints.real
        for name, dims in zip(Law._fields, laws.EVENT_DIMS, strict=True)
    }
    reparametrized_params = list(Law._fields)  # noqa: RUF012
    _extended = True

    def __init__(self, *fields: Array, validate_args: bool | None = None) -> None:
        law = Law(*fields)
        for name, field in law._asdict().items():
            setattr(self, name, field)
        event = law.loc.shape[-1:] if isinstance(self, VectorLaw) else ()
        super().__init__(laws.batch_shape(law), event, validate_args=validate_args)

    @property
    def _law(self) -> Law:
        return Law(*(getattr(self, name) for name in Law._fields))


class Conditional(_Stored, VectorLaw):
    """What ``SNTH.conditional`` returns: the Tukey-h transform of an extended skew-normal."""


class UnivariateConditional(_Stored, ScalarLaw):
    """One component of a :class:`Conditional`."""
