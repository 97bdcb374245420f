"""The skew-normal-Tukey-h (SNTH) distribution of Mondal and Genton, for NumPyro.

:class:`SNTH` has vector events, :class:`UnivariateSNTH` has scalar ones, and :class:`Conditional`
is SNTH given some of its columns. The classes check and hold the parameters. Most of their methods
come from ``adapter.py`` and ``events.py``, and compute with ``_law``, the same distribution in pure
JAX (``laws/snth.py``).

``_law`` holds the parameters of the wider, extended family (``Extended``), which includes the
conditionals. ``law_of`` converts SNTH's parameters to those. ``_law.apply_kernel`` maps a formula
for one distribution over the batch. The decorators ``public`` and ``stored`` only fix the name
under which a class is pickled.
"""

from collections.abc import Callable
from typing import cast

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
    """The methods that SNTH and its conditionals have, but other families lack."""

    @property
    def _law(self) -> SNTHLaw:
        raise NotImplementedError

    def _transform_points(self, kernel: Callable[..., Array], value: ArrayLike) -> Array:
        """Broadcast ``kernel(parameters, point)`` over the batch and over the user's points."""
        points = self._as_vectors(value)  # a scalar event gets an axis of one column
        transformed = self._law.apply_kernel(kernel, points)
        return self._as_event(transformed)  # and loses it again

    def to_latent(self, value: ArrayLike) -> Array:
        """Recover the skew-normal value z = τ⁻¹((value − loc)/scale) behind an observation.

        Here τ(z) = z·exp(tail·z²/2) is Tukey's h transformation.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            The latent skew-normal values, with the tails' stretching undone.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.to_latent(u.from_latent(2.0))), 3)
            2.0
        """
        return self._transform_points(extended.to_latent, value)

    def from_latent(self, value: ArrayLike) -> Array:
        """Turn a latent skew-normal value z into loc + scale·τ(z). This inverts `to_latent`.

        Args:
            value: Latent values, whose leading axes broadcast with the batch.

        Returns:
            Values on the data's scale.

        Examples:
            >>> u = sj.UnivariateSNTH(tail=0.1)
            >>> round(float(u.from_latent(2.0)), 3)
            2.443
        """
        return self._transform_points(extended.from_latent, value)

    @property
    def mode(self) -> Array:
        """The point of highest density."""
        return self._as_event(self._law.apply_kernel(mode))


@public
class SNTH(VectorEvents, _TukeyH):
    """The multivariate skew-normal-Tukey-h distribution of Mondal and Genton.

    It is the distribution of Y = loc + scale·τ(Z). The latent Z = skew·|U| + N(0, correlation) is
    skew-normal, where U is standard normal. Tukey's h transformation τ(z) = z·exp(tail·z²/2) then
    makes the tails of each column heavier.

    A scalar argument applies to every column. Give `correlation_matrix` or `correlation_cholesky`;
    with neither, the correlation is the identity.

    Args:
        loc: The location ξ. It is the mean only without skew.
        scale: The scale ω, which must be positive.
        correlation_matrix: The correlation matrix Ψ̄ of the latent normal term.
        skew: The skewness parameter η. A positive value lengthens a column's right tail.
        tail: The tail parameter h, which must be at least 0. At 0 a column is skew-normal.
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
        batch_shape, event_shape = self.infer_shapes(
            shape_of(loc),
            shape_of(scale),
            shape_of(correlation_matrix),
            shape_of(skew),
            shape_of(tail),
            shape_of(correlation_cholesky),
        )
        if correlation_matrix is not None:
            should_validate = self._validate_args if validate_args is None else validate_args
            if should_validate:
                arguments.require_correlation(correlation_matrix, "SNTH")
            (matrix,) = as_floats(correlation_matrix)
            # A traced matrix cannot be refused, so it becomes NaN if it is visibly wrong.
            matrix = arguments.symmetric_or_nan(matrix, has_unit_diagonal=True)
            correlation_cholesky = cholesky(matrix)
        elif correlation_cholesky is None:
            common_dtype = as_floats(loc, scale, skew, tail)[0].dtype
            correlation_cholesky = jnp.eye(event_shape[0], dtype=common_dtype)

        # ``promoted`` gives each parameter its full event shape, and equally many batch axes.
        batch_rank = len(batch_shape)
        matrix_shape = event_shape * 2
        self.loc = promoted(loc, batch_rank, event_shape)
        self.scale = promoted(scale, batch_rank, event_shape)
        self.skew = promoted(skew, batch_rank, event_shape)
        self.tail = promoted(tail, batch_rank, event_shape)
        self.correlation_cholesky = promoted(correlation_cholesky, batch_rank, matrix_shape)
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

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
        """Work out the shapes of the distribution from the shapes of its arguments.

        Args:
            loc: The shape of the location.
            scale: The shape of the scale.
            correlation_matrix: The shape of the correlation matrix, or None if it is not given.
            skew: The shape of the skewness parameter.
            tail: The shape of the tail parameter.
            correlation_cholesky: The shape of the Cholesky factor, or None if it is not given.

        Returns:
            The batch shape and the event shape.

        Examples:
            >>> sj.SNTH.infer_shapes(loc=(5, 2))
            ((5,), (2,))
        """
        if correlation_matrix is not None and correlation_cholesky is not None:
            raise ValueError("give correlation_matrix or correlation_cholesky, not both")
        matrix_name = "correlation_cholesky" if correlation_matrix is None else "correlation_matrix"
        matrix_shape = correlation_cholesky if correlation_matrix is None else correlation_matrix
        batch_shape, column_count = batch_and_size(
            matrix_name, matrix_shape, loc=loc, scale=scale, skew=skew, tail=tail
        )
        return batch_shape, (column_count,)

    @classmethod
    def from_params(cls, params: Params, *, validate_args: bool | None = None) -> "SNTH":
        """Make the distribution from a named tuple of its parameters.

        Args:
            params: The `Params`, such as those of a fit.
            validate_args: Whether to check the arguments and values, as in NumPyro.

        Returns:
            The `SNTH` with those parameters.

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
        """The parameters as a named tuple, which the pure JAX functions take."""
        return Params(self.loc, self.scale, self.correlation_cholesky, self.skew, self.tail)

    @arguments.Derived  # a property that NumPyro knows is computed from the stored parameters
    def correlation_matrix(self) -> Array:
        """The correlation matrix Ψ̄ of the latent normal term. It is not the correlation of Y."""
        return self.params.correlation_matrix

    @property
    def _law(self) -> SNTHLaw:
        return SNTHLaw(law_of(self.params))

    def canonical(self) -> "SNTH":
        """Return the canonical form, in which only the first column is skewed.

        Its columns are also standardised and independent.

        Returns:
            An `SNTH` with location 0, scale 1, the identity as correlation, and the same tails.

        Examples:
            >>> np.asarray(sj.SNTH(skew=[3.0, 4.0]).canonical().skew).tolist()
            [5.0, 0.0]
        """
        canonical_skew = self._law.apply_kernel(canonical.canonical_skew)
        return SNTH(skew=canonical_skew, tail=self.tail, validate_args=False)

    def to_canonical(self, value: ArrayLike) -> Array:
        """Transform draws of this distribution into draws of its `canonical` form.

        Args:
            value: Points, whose leading axes broadcast with the batch.

        Returns:
            The points in the canonical coordinates.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
            >>> d.to_canonical(np.ones((4, 2))).shape
            (4, 2)
        """
        return self._transform_points(canonical.to_canonical, value)


@public
class UnivariateSNTH(ScalarEvents, _TukeyH):
    """The skew-normal-Tukey-h distribution of one variable, with scalar events.

    Args:
        loc: The location ξ.
        scale: The scale ω, which must be positive.
        skew: The skewness parameter η. A positive value lengthens the right tail.
        tail: The tail parameter h, which must be at least 0. At 0 the variable is skew-normal.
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
        parameters = dict(zip(self.arg_constraints, (loc, scale, skew, tail), strict=True))
        shapes = {name: jnp.asarray(value).shape for name, value in parameters.items()}
        try:
            batch_shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"the shapes do not broadcast: {shapes}") from None
        self.loc, self.scale, self.skew, self.tail = (
            promoted(value, len(batch_shape), ()) for value in parameters.values()
        )
        super().__init__(batch_shape, validate_args=validate_args)

    @property
    def _law(self) -> SNTHLaw:
        scalars = (self.loc, self.scale, self.skew, self.tail)
        loc, scale, skew, tail = (scalar[..., None] for scalar in scalars)
        correlation_cholesky = jnp.full((1, 1), 1.0)
        return SNTHLaw(law_of(Params(loc, scale, correlation_cholesky, skew, tail)))


class _Conditional(StoredFields, _TukeyH):
    """Holds the parameters of SNTH given some of its columns, with either kind of events."""

    # ``StoredFields`` keeps each field of this named tuple as an attribute, and ``_params`` gathers
    # them again. The constraints only tell NumPyro how many event axes each field has.
    _kind = Extended
    arg_constraints = arguments.field_constraints(Extended)
    reparametrized_params = list(Extended._fields)  # noqa: RUF012

    @property
    def _law(self) -> SNTHLaw:
        return SNTHLaw(cast(Extended, self._params), is_conditional=True)


@public
class Conditional(_Conditional, VectorEvents):
    """The distribution of some columns of an `SNTH` given the others.

    `SNTH.conditional` returns it. It is the Tukey-h transformation of an extended skew-normal.

    Examples:
        >>> d = sj.SNTH([0.0, 0.0], tail=0.1)
        >>> d.conditional([1], [0.5]).event_shape
        (1,)
    """


@stored
class UnivariateConditional(_Conditional, ScalarEvents):
    """The marginal distribution of one column of a :class:`Conditional`."""


@distribution_of.register
def _of_snth(law: SNTHLaw, scalar: bool = False) -> LawDistribution:
    """Wrap SNTH, or one of its conditional distributions, in its NumPyro class.

    With ``scalar``, a distribution of one column gets scalar events.
    """
    if law.is_conditional:
        conditional_class = UnivariateConditional if scalar else Conditional
        return conditional_class(*law.params, validate_args=False)
    loc, scale, correlation_cholesky, skew, tail, *_ = law.params
    if scalar:
        scalars = (vector[..., 0] for vector in (loc, scale, skew, tail))
        return UnivariateSNTH(*scalars, validate_args=False)
    params = Params(loc, scale, correlation_cholesky, skew, tail)
    return SNTH.from_params(params, validate_args=False)
