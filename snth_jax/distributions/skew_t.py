"""Azzalini's multivariate skew-t for NumPyro."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from snth_jax.distributions.arguments import (
    promoted,
    shape_of,
)
from snth_jax.distributions.extended_t import ScalarT, TLawDistribution, VectorT
from snth_jax.kernels import skew_t
from snth_jax.kernels import skew_t_law as laws
from snth_jax.kernels.params import batch_and_size
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.kernels.skew_t_law import TLaw
from snth_jax.public import public
from snth_jax.special.elementary import as_floats

Shape = tuple[int, ...]


class _SkewTBase(TLawDistribution):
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


class _UnivariateSkewT(_SkewTBase, ScalarT):
    _scalar = True


@public
class SkewT(_SkewTBase, VectorT):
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
