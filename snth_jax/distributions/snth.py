"""The SNTH distribution for NumPyro."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from snth_jax.distributions import arguments
from snth_jax.distributions.adapter import LawDistribution, distribution_of
from snth_jax.distributions.arguments import promoted, shape_of
from snth_jax.distributions.events import ScalarEvents, StoredFields, VectorEvents
from snth_jax.distributions.laws.snth import SNTHLaw
from snth_jax.kernels import canonical, extended
from snth_jax.kernels.extended import Extended, law_of
from snth_jax.kernels.mode import mode
from snth_jax.kernels.params import Params, batch_and_size
from snth_jax.public import public, stored
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import cholesky

Shape = tuple[int, ...]


class _TukeyH(LawDistribution):
    """The methods that SNTH and its conditionals have beyond those of other families."""

    def _componentwise(self, kernel: Callable[..., Array], value: ArrayLike) -> Array:
        return self._as_event(self._law.each(kernel, self._as_vectors(value)))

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
        return self._componentwise(extended.to_latent, value)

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
        return self._componentwise(extended.from_latent, value)

    @property
    def mode(self) -> Array:
        """The point of highest density."""
        return self._as_event(self._law.each(mode))


@public
class SNTH(VectorEvents, _TukeyH):
    """The multivariate skew-normal-Tukey-h law of Mondal and Genton.

    Y = loc + scale·τ(Z), where τ(z) = z·exp(tail·z²/2) and Z = skew·|U| + N(0, correlation).
    Scalars broadcast. Give `correlation_matrix` or `correlation_cholesky`; with neither, the
    correlation is the identity.

    Args:
        loc: ξ; it is the mean only without skew.
        scale: ω, positive.
        correlation_matrix: Ψ̄.
        skew: η.
        tail: h, at least 0.
        correlation_cholesky: The lower Cholesky factor of Ψ̄.
        validate_args: Whether to check the arguments and values, as in NumPyro.

    Examples:
        >>> d = sj.SNTH([0.0, 0.0], 1.0, [[1.0, 0.4], [0.4, 1.0]], skew=[-1.0, 2.0], tail=0.05)
        >>> d.sample(jax.random.key(0), (3,)).shape
        (3, 2)
        >>> d.conditional([1], [1.5]).event_shape
        (1,)
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "scale": arguments.positive_vector,
        "correlation_matrix": constraints.corr_matrix,
        "skew": constraints.real_vector,
        "tail": arguments.nonnegative_vector,
        "correlation_cholesky": constraints.corr_cholesky,
    }
    reparametrized_params = list(arg_constraints)  # noqa: RUF012
    pytree_data_fields = Params._fields

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        correlation_matrix: ArrayLike | None = None,
        skew: ArrayLike = 0.0,
        tail: ArrayLike = 0.0,
        *,
        correlation_cholesky: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        values = (loc, scale, correlation_matrix, skew, tail, correlation_cholesky)
        batch, event = self.infer_shapes(*map(shape_of, values))
        if correlation_matrix is not None:
            if self._validate_args if validate_args is None else validate_args:
                arguments.require_correlation(correlation_matrix, "SNTH")
            (matrix,) = as_floats(correlation_matrix)
            matrix = arguments.symmetric_or_nan(matrix, has_unit_diagonal=True)
            correlation_cholesky = cholesky(matrix)
        elif correlation_cholesky is None:
            correlation_cholesky = jnp.eye(
                event[0], dtype=as_floats(loc, scale, skew, tail)[0].dtype
            )
        self.loc, self.scale, self.skew, self.tail = (
            promoted(vector, len(batch), event) for vector in (loc, scale, skew, tail)
        )
        self.correlation_cholesky = promoted(correlation_cholesky, len(batch), event * 2)
        super().__init__(batch, event, validate_args=validate_args)

    @classmethod
    def infer_shapes(
        cls,
        loc: Shape = (),
        scale: Shape = (),
        correlation_matrix: Shape | None = None,
        skew: Shape = (),
        tail: Shape = (),
        correlation_cholesky: Shape | None = None,
    ) -> tuple[Shape, Shape]:
        """The batch and event shapes that arguments of these shapes give.

        Args:
            loc: Its shape.
            scale: Its shape.
            correlation_matrix: Its shape.
            skew: Its shape.
            tail: Its shape.
            correlation_cholesky: Its shape.

        Returns:
            The batch shape and the event shape.

        Examples:
            >>> sj.SNTH.infer_shapes(loc=(5, 2))
            ((5,), (2,))
        """
        if correlation_matrix is not None and correlation_cholesky is not None:
            raise ValueError("give correlation_matrix or correlation_cholesky, not both")
        name = "correlation_cholesky" if correlation_matrix is None else "correlation_matrix"
        matrix = correlation_cholesky if correlation_matrix is None else correlation_matrix
        batch, size = batch_and_size(name, matrix, loc=loc, scale=scale, skew=skew, tail=tail)
        return batch, (size,)

    @classmethod
    def from_params(cls, params: Params, *, validate_args: bool | None = None) -> "SNTH":
        """The distribution with these `Params`.

        Args:
            params: The law.
            validate_args: Whether to check the arguments and values, as in NumPyro.

        Returns:
            The distribution.

        Examples:
            >>> params = sj.Params([0.0], [1.0], [[1.0]], [0.0], [0.5])
            >>> sj.SNTH.from_params(params).event_shape
            (1,)
        """
        loc, scale, factor, skew, tail = params
        return cls(
            loc, scale, None, skew, tail, correlation_cholesky=factor, validate_args=validate_args
        )

    @property
    def params(self) -> Params:
        """The parameters, for the pure kernels."""
        return Params(self.loc, self.scale, self.correlation_cholesky, self.skew, self.tail)

    @arguments.Derived
    def correlation_matrix(self) -> Array:
        """Ψ̄: the correlation of the latent normal part, not of Y."""
        return self.params.correlation_matrix

    @property
    def _law(self) -> SNTHLaw:
        return SNTHLaw(law_of(self.params))

    def canonical(self) -> "SNTH":
        """The canonical form: standardised, independent, and skewed in the first component only.

        Returns:
            An `SNTH`.

        Examples:
            >>> np.asarray(sj.SNTH(skew=[3.0, 4.0]).canonical().skew).tolist()
            [5.0, 0.0]
        """
        return SNTH(
            skew=self._law.each(canonical.canonical_skew), tail=self.tail, validate_args=False
        )

    def to_canonical(self, value: ArrayLike) -> Array:
        """Map draws of this law to draws of `canonical`.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            The mapped points.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.to_canonical(np.ones((4, 2))).shape
            (4, 2)
        """
        return self._componentwise(canonical.to_canonical, value)


@public
class UnivariateSNTH(ScalarEvents, _TukeyH):
    """SNTH with scalar events.

    Args:
        loc: ξ.
        scale: ω, positive.
        skew: η.
        tail: h, at least 0.
        validate_args: Whether to check the arguments and values, as in NumPyro.

    Examples:
        >>> u = sj.UnivariateSNTH(0.0, 1.0, skew=1.5, tail=0.2)
        >>> round(float(u.cdf(u.icdf(0.99))), 4)
        0.99
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real,
        "scale": constraints.positive,
        "skew": constraints.real,
        "tail": constraints.nonnegative,
    }
    reparametrized_params = list(arg_constraints)  # noqa: RUF012

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        skew: ArrayLike = 0.0,
        tail: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        values = dict(zip(self.arg_constraints, (loc, scale, skew, tail), strict=True))
        shapes = {name: jnp.asarray(value).shape for name, value in values.items()}
        try:
            batch = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"the shapes do not broadcast: {shapes}") from None
        self.loc, self.scale, self.skew, self.tail = (
            promoted(value, len(batch), ()) for value in values.values()
        )
        super().__init__(batch, validate_args=validate_args)

    @property
    def _law(self) -> SNTHLaw:
        loc, scale, skew, tail = (
            a[..., None] for a in (self.loc, self.scale, self.skew, self.tail)
        )
        return SNTHLaw(law_of(Params(loc, scale, jnp.full((1, 1), 1.0), skew, tail)))


class _Conditional(StoredFields, _TukeyH):
    _kind, arg_constraints = Extended, arguments.field_constraints(Extended)
    reparametrized_params = list(Extended._fields)  # noqa: RUF012

    @property
    def _law(self) -> SNTHLaw:
        return SNTHLaw(self._params, is_conditional=True)


@public
class Conditional(_Conditional, VectorEvents):
    """What `SNTH.conditional` returns: the Tukey-h transform of an extended skew-normal.

    Examples:
        >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
        >>> d.conditional([1], [0.5]).event_shape
        (1,)
    """


@stored
class UnivariateConditional(_Conditional, ScalarEvents):
    """One column of a :class:`Conditional`."""


@distribution_of.register
def _of_snth(law: SNTHLaw, scalar: bool = False) -> LawDistribution:
    loc, scale, _, skew, tail, *_ = params = law.params
    if law.is_conditional:
        return (UnivariateConditional if scalar else Conditional)(*params, validate_args=False)
    if scalar:
        return UnivariateSNTH(*(a[..., 0] for a in (loc, scale, skew, tail)), validate_args=False)
    return SNTH.from_params(Params(*params[:5]), validate_args=False)
