"""Azzalini's multivariate skew-t for NumPyro."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from snth_jax.distributions.arguments import (
    field_constraints,
    promoted,
    shape_of,
)
from snth_jax.distributions.events import ScalarEvents, VectorEvents
from snth_jax.kernels import skew_t
from snth_jax.kernels import skew_t_law as laws
from snth_jax.kernels import skew_t_tails as tails
from snth_jax.kernels.law import batch_shape
from snth_jax.kernels.params import batch_and_size
from snth_jax.kernels.probability import checked_bounds
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.kernels.skew_t_law import TLaw
from snth_jax.public import public
from snth_jax.special.elementary import as_floats

Shape = tuple[int, ...]


class _TLawDistribution(Distribution):
    """A distribution that is a :class:`TLaw`."""

    @property
    def _law(self) -> TLaw:
        raise NotImplementedError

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


class _ScalarT(ScalarEvents, _TLawDistribution):
    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        return tails.log_tails(self._law, value)

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        return tails.from_log_tail(self._law, log_mass, sign)


class _VectorT(VectorEvents, _TLawDistribution):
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
        kind = _UnivariateExtendedT if scalar else _ExtendedT
        return kind(*laws.marginal(self._law, chosen), validate_args=False)

    def _conditional(self, given: tuple[int, ...], values: Array) -> Any:
        return _ExtendedT(*laws.conditional(self._law, values, given), validate_args=False)

    @property
    def covariance_matrix(self) -> Array:
        """The covariance; ±inf or NaN for df ≤ 2."""
        return laws.moments(self._law)[1]


class _StoredT(_TLawDistribution):
    """What ``SkewT.conditional`` returns: an extended skew-t."""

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


class _ExtendedT(_StoredT, _VectorT):
    pass


class _UnivariateExtendedT(_StoredT, _ScalarT):
    pass


class _SkewTBase(_TLawDistribution):
    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "scale_matrix": constraints.positive_definite,
        "slant": constraints.real_vector,
        "df": constraints.positive,
    }
    reparametrized_params = list(arg_constraints)  # noqa: RUF012
    _scalar = False

    def __init__(
        self,
        loc: ArrayLike,
        scale_matrix: ArrayLike,
        slant: ArrayLike,
        df: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        values: Any = (loc, scale_matrix, slant, df)
        batch, event = self.infer_shapes(*map(shape_of, values))
        self.loc, self.slant = (promoted(vector, len(batch), event) for vector in (loc, slant))
        self.scale_matrix = promoted(scale_matrix, len(batch), event * 2)
        self.df = promoted(df, len(batch), ())
        super().__init__(batch, () if self._scalar else event, validate_args=validate_args)

    @classmethod
    def infer_shapes(
        cls, loc: Shape, scale_matrix: Shape, slant: Shape, df: Shape
    ) -> tuple[Shape, Shape]:
        """The batch and event shapes that arguments of these shapes give.

        Args:
            loc: Its shape.
            scale_matrix: Its shape.
            slant: Its shape.
            df: Its shape.

        Returns:
            The batch shape and the event shape.

        Examples:
            >>> sj.SkewT.infer_shapes((5, 2), (2, 2), (2,), ())
            ((5,), (2,))
        """
        batch, size = batch_and_size(
            "scale_matrix", scale_matrix, loc=loc, slant=slant, df=(*df, 1)
        )
        return batch, (size,)

    @property
    def params(self) -> SkewTParams:
        """The parameters as a named tuple."""
        return SkewTParams(*as_floats(self.loc, self.scale_matrix, self.slant, self.df))

    @property
    def _law(self) -> TLaw:
        return laws.law_of(self.params)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        """Reparameterised draws.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the draws.

        Returns:
            An array of shape `sample_shape + batch_shape + event_shape`.

        Examples:
            >>> d = sj.SkewT([0.0, 0.0], np.eye(2), [1.0, 0.0], 5.0)
            >>> d.sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        draws = skew_t.sample(key, self.params, tuple(sample_shape) + self.batch_shape)
        return self._as_event(draws)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density, differentiable in every parameter.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            One value for each point.

        Examples:
            >>> d = sj.SkewT([0.0, 0.0], np.eye(2), [1.0, 0.0], 5.0)
            >>> round(float(d.log_prob(np.zeros(2))), 3)
            -1.838
        """
        return skew_t.log_prob(self.params, self._as_vectors(value))


class _UnivariateSkewT(_SkewTBase, _ScalarT):
    _scalar = True


@public
class SkewT(_SkewTBase, _VectorT):
    """Azzalini's skew-t, with the ξ, Ω, α and ν of R's `sn`. `df=inf` is the skew-normal.

    Args:
        loc: ξ.
        scale_matrix: Ω, positive definite.
        slant: α.
        df: ν, positive.
        validate_args: Whether to check the arguments and values, as in NumPyro.

    Examples:
        >>> d = sj.SkewT([0.0, 0.0], [[2.0, -1.6], [-1.6, 5.0]], [-1.02, 2.15], 5.0)
        >>> d.marginal(0).event_shape, d.marginal([0]).event_shape
        ((), (1,))
    """

    def _marginal(self, chosen: tuple[int, ...], scalar: bool) -> Any:
        params = skew_t.marginal(self.params, chosen)
        return (_UnivariateSkewT if scalar else SkewT)(*params, validate_args=False)
