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
from snth_jax.public import public
from snth_jax.special.linalg import full_precision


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


class ScalarLaw(LawDistribution):
    """Scalar events."""

    support = constraints.real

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
        return univariate.log_cdf(self._law, jnp.asarray(value))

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
        return univariate.log_sf(self._law, jnp.asarray(value))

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
        return univariate.icdf(self._law, jnp.asarray(q))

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
        return univariate.icdf(univariate.components(self._law), jnp.asarray(q)[..., None])

    @property
    def covariance_matrix(self) -> Array:
        """The covariance; an entry that does not exist is ±inf or NaN."""
        return moments.covariance_matrix(self._law)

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
        return self._from_law(_marginal(self._law, chosen), single)

    def conditional(self, indices: int | Sequence[int], values: ArrayLike) -> "Conditional":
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

    arg_constraints = {  # noqa: RUF012
        name: constraints.independent(constraints.real, dims) if dims else constraints.real
        for name, dims in zip(Law._fields, laws.EVENT_DIMS, strict=True)
    }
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
