"""Azzalini's multivariate skew-t for NumPyro."""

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
        values = (loc, scale_matrix, slant, df)
        batch, event = self.infer_shapes(*map(shape_of, values))
        self.loc, self.slant = (promoted(vector, len(batch), event) for vector in (loc, slant))
        self.scale_matrix = symmetric_or_nan(promoted(scale_matrix, len(batch), event * 2))
        self.df = promoted(df, len(batch), ())
        super().__init__(batch, event * isinstance(self, VectorEvents), validate_args=validate_args)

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
    def _law(self) -> SkewTLaw:
        return SkewTLaw(self.params)


@stored
class UnivariateSkewT(_SkewTBase, ScalarEvents):
    """One column of a :class:`SkewT`."""


@public
class SkewT(_SkewTBase, VectorEvents):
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


class _Conditional(StoredFields):
    _kind, arg_constraints = ExtendedT, field_constraints(ExtendedT)
    reparametrized_params = list(ExtendedT._fields)  # noqa: RUF012

    @property
    def _law(self) -> ExtendedTLaw:
        return ExtendedTLaw(self._params)


@stored
class ConditionalT(_Conditional, VectorEvents):
    """What ``SkewT.conditional`` returns: an extended skew-t."""


@stored
class UnivariateConditionalT(_Conditional, ScalarEvents):
    """One column of a :class:`ConditionalT`."""


@distribution_of.register
def _of_skew_t(law: SkewTLaw, scalar: bool = False) -> LawDistribution:
    return (UnivariateSkewT if scalar else SkewT)(*law.params, validate_args=False)


@distribution_of.register
def _of_conditional(law: ExtendedTLaw, scalar: bool = False) -> LawDistribution:
    return (UnivariateConditionalT if scalar else ConditionalT)(*law.params, validate_args=False)


_UnivariateSkewT = UnivariateSkewT  # as pickles of 0.1.0 and 0.2.0 name it
