"""The transformation of a flexible or bounded margin as a NumPyro bijection.

It lets users put into their own models what ``fit`` does with ``margins="flexible"`` and with
``bounds``. The formulas are those of ``Warp`` (``laws/bounds.py``), which combines a logarithm or
logit link with a sinh-arcsinh transformation (Jones and Pewsey, 2009). Its ``to_data`` is the
forward transformation, and its ``to_base`` the inverse, with the logarithm of the inverse's slope.
From the data's y to the base value x, which follows the fitted family of distributions,

    w = (link(y) − center)/spread,    link(y) = log(y − lower) − log(upper − y)
    v = (1 − bend)·w + bend·original(w)
    x = center + spread·width·S(v/width)
    S(t) = (sinh(lightness·arsinh t − asymmetry) + sinh asymmetry)/(lightness·cosh asymmetry)

The link omits the term of an infinite bound, and is the identity without bounds. original(w) is y,
shifted and rescaled to be 0 with slope 1 at w = 0.

The decorator ``on_any_mesh`` admits arrays that are sharded over several devices.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, Transform, biject_to

from snth_jax.distributions.arguments import are_equal, is_traced, require
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.distributions.supports import Between, Flattened, as_bound, between, or_missing
from snth_jax.kernels import margins
from snth_jax.kernels.margins import Flexible, Shape
from snth_jax.public import public
from snth_jax.special.arrays import AnyArray
from snth_jax.special.elementary import as_floats
from snth_jax.special.meshes import on_any_mesh


@public
class MarginTransform(Transform):
    """The elementwise transformation of `margins="flexible"`, from a family's scale to the data's.

    It is easiest to describe by its inverse, which has four steps:

    1. A bounded value gets a link: the logarithm for one bound, and the logit for two.
    2. The result is standardised by `center` and `spread`.
    3. `bend` moves the link back towards the identity.
    4. A sinh-arcsinh transformation changes the skewness and the weight of the tails, and
       the standardisation is undone.

    The defaults change nothing.

    Args:
        asymmetry: A positive value lengthens the right tail, and a negative one the left.
        lightness: Above 1 both tails become lighter, and below 1 heavier.
        width: The width of the central region, which stays nearly linear, in units of `spread`.
        bend: At 0 the link is the logarithm or logit. Larger values, which must stay below 1, move
            it towards the identity.
        lower: A lower bound that the values never reach, or None or -inf if there is none.
        upper: An upper bound that the values never reach, or None or inf if there is none.
        center: The point that stays in place, on the scale of the link.
        spread: The unit on the scale of the link.

    Examples:
        >>> import numpyro.distributions as dist
        >>> positive = dist.TransformedDistribution(dist.Normal(), sj.MarginTransform(lower=0.0))
        >>> round(float(positive.log_prob(1.0)), 4)
        -0.9189
    """

    sign = 1  # tells NumPyro that the transformation is increasing

    def __init__(
        self,
        asymmetry: ArrayLike = 0.0,
        lightness: ArrayLike = 1.0,
        width: ArrayLike = 1.0,
        bend: ArrayLike = 0.0,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        center: ArrayLike = 0.0,
        spread: ArrayLike = 1.0,
    ) -> None:
        with jax.ensure_compile_time_eval():  # a constant bound stays concrete under jit
            lower_bound = as_bound(-np.inf if lower is None else lower)
            upper_bound = as_bound(np.inf if upper is None else upper)
        self._ends: tuple[AnyArray, ...] = (lower_bound, upper_bound)

        # ``require`` raises a ValueError for an invalid argument, but lets a traced one pass.
        if not is_traced(self._ends):
            has_link = np.isfinite(lower_bound) | np.isfinite(upper_bound)

            def is_valid_bend(values: np.ndarray) -> np.ndarray:
                return (values == 0) | (has_link & (values > 0) & (values < 1))

            require("upper", upper_bound, lambda values: values > lower_bound, "above lower")
            require("bend", bend, is_valid_bend, "in [0, 1), and 0 without a bound")
        for name, value in ("lightness", lightness), ("width", width), ("spread", spread):
            require(name, value, lambda values: values > 0, "positive")
        # The first four are in the order of ``Shape``, the named tuple of a margin's parameters.
        self._values = tuple(map(jnp.asarray, (bend, asymmetry, lightness, width, center, spread)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_limits" in state:  # a pickle of version 0.2.0 has each bound's shape and its numbers
            old_bounds = self.__dict__.pop("_limits")
            self._ends = tuple(np.reshape(numbers, shape) * 1.0 for shape, *numbers in old_bounds)

    @property
    def codomain(self) -> Constraint:
        """The values between the bounds, and NaN for a missing value."""
        lower, upper = self._ends
        return or_missing(between(lower, upper, closed=False))

    def __call__(self, x: ArrayLike) -> Array:
        return _to_data(self, x)

    def _inverse(self, y: ArrayLike) -> Array:
        x, _ = _to_base(self, y)
        return x

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: object = None
    ) -> Array:
        """Evaluate the logarithm of the derivative of the transformation, elementwise.

        Args:
            x: The inputs, which are not needed.
            y: The outputs.
            intermediates: Accepted for NumPyro, and ignored.

        Returns:
            log dy/dx for each output, and 0 for a missing one.

        Examples:
            >>> t = sj.MarginTransform(lower=0.0)
            >>> round(float(t.log_abs_det_jacobian(1.0, t(1.0))), 3)
            1.0
        """
        _, inverse_log_slope = _to_base(self, y)
        return jnp.where(jnp.isnan(y), 0, -inverse_log_slope)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the output, which is the input's broadcast with the parameters.

        Args:
            shape: The shape of an input.
        """
        parameter_shapes = (array.shape for array in (*self._values, *self._ends))
        return np.broadcast_shapes(shape, *parameter_shapes)

    inverse_shape = forward_shape

    def tree_flatten(self) -> Flattened:
        """Return the arrays and their names, from which JAX can rebuild the transform."""
        return (self._values, self._ends), (("_values", "_ends"), {})

    def eq(self, other: object, static: bool = False) -> bool | Array:
        """Say whether `other` is the same transform, with equal parameters.

        Args:
            other: The object to compare with.
            static: Whether to compare the parameters by identity, without reading their values.
        """
        return are_equal(self, other, static)


def warp_of(transform: MarginTransform, values: ArrayLike) -> tuple[Warp, Array]:
    """Return the transform as a ``Warp``, and the values, all of one shape and floating type."""
    *parameters, values = as_floats(*transform._values, values)
    dtype = values.dtype
    bounds = (jnp.asarray(bound, dtype) for bound in transform._ends)
    shape = transform.forward_shape(values.shape)
    lower, upper, *shape_parameters, center, spread, broadcast_values = (
        jnp.broadcast_to(array, shape) for array in (*bounds, *parameters, values)
    )
    leaning = margins.leaning_of(lower, upper, center)  # where the centre lies between the bounds
    flexible = Flexible(Shape(*shape_parameters), center, spread, leaning)
    return Warp(lower, upper, flexible), broadcast_values


@on_any_mesh
def _to_data(transform: MarginTransform, x: ArrayLike) -> Array:
    """Apply the transform."""
    warp, broadcast_x = warp_of(transform, x)
    return cast(Array, warp.to_data(broadcast_x))


@on_any_mesh
def _to_base(transform: MarginTransform, y: ArrayLike) -> tuple[Array, Array]:
    """Invert the transform, and return x with log dx/dy."""
    warp, broadcast_y = warp_of(transform, y)
    return cast("tuple[Array, Array]", warp.to_base(broadcast_y))


@biject_to.register(Between)
def _bijection(support: Between) -> ComposeTransform:
    """Tell NumPyro how to reach, from the whole line, values whose columns have their own bounds.

    ``Between`` is our constraint for such values. A sampler needs this bijection for a latent site
    that has it as its support.
    """
    lower = support.lower_bound
    upper = support.upper_bound
    # For an upper bound alone, NumPyro's own bijection is decreasing, and this one must agree with
    # it. The same bounds can give NumPyro's own constraint in a run where they are concrete, and
    # ``Between`` in a run where they are traced.
    sign = jnp.where(jnp.isinf(lower) & jnp.isfinite(upper), -1.0, 1.0)
    return ComposeTransform([AffineTransform(0.0, sign), MarginTransform(lower=lower, upper=upper)])
