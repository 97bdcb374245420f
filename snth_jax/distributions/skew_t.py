"""The multivariate skew-t of Azzalini and Capitanio (2003), and its conditionals, for NumPyro.

These classes only check and hold the parameters. Their methods come from ``adapter.py`` and
``events.py``, and compute with ``_law``, the same distribution in pure JAX (``laws/skew_t.py``).

``distribution_of`` goes the other way, and wraps such a pure JAX distribution in its NumPyro class.
With ``scalar``, a distribution of one column gets the event shape (), and not (1,). The decorators
``public`` and ``stored`` only fix the name under which a class is pickled.
"""

from jax.typing import ArrayLike
from numpyro.distributions import constraints

from snth_jax.distributions.adapter import LawDistribution, distribution_of
from snth_jax.distributions.arguments import field_constraints, promoted, shape_of, symmetric_or_nan
from snth_jax.distributions.events import ScalarEvents, StoredFields, VectorEvents
from snth_jax.distributions.laws.skew_t import ExtendedTLaw, SkewTLaw
from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.kernels.params import batch_and_size
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.public import public, stored
from snth_jax.special.elementary import as_floats

Shape = tuple[int, ...]


class _SkewTBase(LawDistribution):
    """Holds the parameters of a skew-t. They have an axis of columns even for scalar events."""

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "scale_matrix": constraints.positive_definite,
        "slant": constraints.real_vector,
        "df": constraints.positive,
    }
    reparametrized_params = list(arg_constraints)  # noqa: RUF012

    def __init__(
        self,
        loc: ArrayLike,
        scale_matrix: ArrayLike,
        slant: ArrayLike,
        df: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        shapes = (shape_of(value) for value in (loc, scale_matrix, slant, df))
        batch_shape, vector_shape = self.infer_shapes(*shapes)
        batch_rank = len(batch_shape)
        matrix_shape = vector_shape * 2
        # ``promoted`` gives each parameter its full event shape, and equally many batch axes.
        self.loc = promoted(loc, batch_rank, vector_shape)
        self.slant = promoted(slant, batch_rank, vector_shape)
        # A traced matrix cannot be refused, so it becomes NaN if it is not symmetric.
        self.scale_matrix = symmetric_or_nan(promoted(scale_matrix, batch_rank, matrix_shape))
        self.df = promoted(df, batch_rank, ())
        event_shape = vector_shape if isinstance(self, VectorEvents) else ()
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(
        cls, loc: Shape, scale_matrix: Shape, slant: Shape, df: Shape
    ) -> tuple[Shape, Shape]:
        """Work out the shapes of the distribution from the shapes of its arguments.

        Args:
            loc: The shape of the location.
            scale_matrix: The shape of the scale matrix.
            slant: The shape of the slant.
            df: The shape of the degrees of freedom.

        Returns:
            The batch shape and the event shape.

        Examples:
            >>> sj.SkewT.infer_shapes((5, 2), (2, 2), (2,), ())
            ((5,), (2,))
        """
        df_as_vector = (*df, 1)
        batch_shape, column_count = batch_and_size(
            "scale_matrix", scale_matrix, loc=loc, slant=slant, df=df_as_vector
        )
        return batch_shape, (column_count,)

    @property
    def params(self) -> SkewTParams:
        """The parameters, as a named tuple of arrays of one floating type."""
        return SkewTParams(*as_floats(self.loc, self.scale_matrix, self.slant, self.df))

    @property
    def _law(self) -> SkewTLaw:
        return SkewTLaw(self.params)


@stored
class UnivariateSkewT(_SkewTBase, ScalarEvents):
    """The marginal distribution of one column of a :class:`SkewT`."""


@public
class SkewT(_SkewTBase, VectorEvents):
    """Azzalini's multivariate skew-t distribution, with the ξ, Ω, α and ν of R's package `sn`.

    With `df=inf` it is the skew-normal distribution.

    Args:
        loc: The location ξ.
        scale_matrix: The scale matrix Ω, which must be positive definite.
        slant: The skewness parameter α. With zeros, the distribution is Student's t.
        df: The degrees of freedom ν, which must be positive.
        validate_args: Whether to check the arguments and values, as in NumPyro.

    Examples:
        >>> d = sj.SkewT([0.0, 0.0], [[2.0, -1.6], [-1.6, 5.0]], [-1.02, 2.15], 5.0)
        >>> d.marginal(0).event_shape, d.marginal([0]).event_shape
        ((), (1,))
    """


class _Conditional(StoredFields):
    """Holds the parameters of an extended skew-t, with either kind of events."""

    # ``StoredFields`` keeps each field of this named tuple as an attribute, and ``_params`` gathers
    # them again. The constraints only tell NumPyro how many event axes each field has.
    _kind = ExtendedT
    arg_constraints = field_constraints(ExtendedT)
    reparametrized_params = list(ExtendedT._fields)  # noqa: RUF012

    @property
    def _law(self) -> ExtendedTLaw:
        return ExtendedTLaw(self._params)


@stored
class ConditionalT(_Conditional, VectorEvents):
    """The extended skew-t distribution that ``SkewT.conditional`` returns."""


@stored
class UnivariateConditionalT(_Conditional, ScalarEvents):
    """The marginal distribution of one column of a :class:`ConditionalT`."""


@distribution_of.register
def _of_skew_t(law: SkewTLaw, scalar: bool = False) -> LawDistribution:
    """Wrap a skew-t in its NumPyro class."""
    distribution_class = UnivariateSkewT if scalar else SkewT
    return distribution_class(*law.params, validate_args=False)


@distribution_of.register
def _of_conditional(law: ExtendedTLaw, scalar: bool = False) -> LawDistribution:
    """Wrap an extended skew-t in its NumPyro class."""
    distribution_class = UnivariateConditionalT if scalar else ConditionalT
    return distribution_class(*law.params, validate_args=False)


_UnivariateSkewT = UnivariateSkewT  # pickles of versions 0.1.0 and 0.2.0 use this name
