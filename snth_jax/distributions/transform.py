"""Tukey's h transformation as a NumPyro bijection, for users' own models.

It is the step by which the skew-normal-Tukey-h (SNTH) distribution gets its heavy tails. With
Lambert's W function, the inverse of y = z·exp(h·z²/2) is z = y·exp(−W(h·y²)/2) (Goerg, 2015).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from snth_jax.distributions.arguments import are_equal, require
from snth_jax.distributions.supports import Flattened, or_missing
from snth_jax.kernels.transform import log_stretch, tukey_h, tukey_h_inverse
from snth_jax.public import public
from snth_jax.special.elementary import as_floats


@public
class TukeyHTransform(Transform):
    """Tukey's h transformation τ(z) = z·exp(tail·z²/2), which makes a distribution's tails heavier.

    It applies elementwise, to any real-valued distribution. NaN, which is a missing value, stays
    NaN and adds nothing to a density.

    Args:
        tail: The tail parameter h, which must be at least 0. At 0 the transform is the identity.

    Examples:
        >>> import numpyro.distributions as dist
        >>> heavy = dist.TransformedDistribution(dist.Normal(), sj.TukeyHTransform(0.5))
        >>> round(float(heavy.log_prob(0.0)), 4)
        -0.9189
    """

    sign = 1  # tells NumPyro that the transformation is increasing
    codomain = or_missing(constraints.real)  # any real number, or NaN

    def __init__(self, tail: ArrayLike) -> None:
        require("tail", tail, lambda values: values >= 0, "at least 0")
        self.tail = jnp.asarray(tail)

    def __call__(self, x: ArrayLike) -> Array:
        return tukey_h(x, self.tail)

    def _inverse(self, y: ArrayLike) -> Array:
        is_missing = jnp.isnan(y)
        filled_y = jnp.where(is_missing, 0, y)  # a NaN inside would spoil the gradient
        return jnp.where(is_missing, y, tukey_h_inverse(filled_y, self.tail))

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: object = None
    ) -> Array:
        """Evaluate the logarithm of the derivative of the transformation, elementwise.

        Args:
            x: The inputs.
            y: The outputs, which are not needed.
            intermediates: Accepted for NumPyro, and ignored.

        Returns:
            log τ′(x) for each input, and 0 for a missing one.

        Examples:
            >>> t = sj.TukeyHTransform(0.5)
            >>> round(float(t.log_abs_det_jacobian(1.0, t(1.0))), 3)
            0.655
        """
        filled_x = jnp.where(jnp.isnan(x), 0, x)
        z, tail = as_floats(filled_x, self.tail)
        return log_stretch(tail * z * z)  # log τ′(z) = w/2 + log(1 + w), with w = tail·z²

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the output, which is the input's broadcast with `tail`.

        Args:
            shape: The shape of an input.
        """
        return np.broadcast_shapes(shape, self.tail.shape)

    inverse_shape = forward_shape

    def tree_flatten(self) -> Flattened:
        """Return the arrays and their names, from which JAX can rebuild the transform."""
        return (self.tail,), (("tail",), {})

    def eq(self, other: object, static: bool = False) -> bool | Array:
        """Say whether `other` is the same transform, with equal parameters.

        Args:
            other: The object to compare with.
            static: Whether the answer must be known while JAX traces. The parameters' values cannot
                be read then, so they count as equal only if they are the same object.
        """
        return are_equal(self, other, static)
