"""A family's law on the data's scale: through each column's map, with piles on some bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from snth_jax.distributions.events import ScalarEvents, VectorEvents
from snth_jax.estimation import likelihood
from snth_jax.estimation.forms import Form
from snth_jax.estimation.rows import Block
from snth_jax.kernels import margins as maps
from snth_jax.kernels import quadrature
from snth_jax.kernels.censoring import Censoring
from snth_jax.kernels.margins import Margins
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import full_precision

_POINTS = 2048  # for a row with values on piles
_PAIR_SCORES = np.linspace(-6, 6, 48)  # a covariance needs the square of their number


class _Mapped(Distribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("base", "margins")
    pytree_aux_fields = ("limits", "piled", "form")

    def __init__(
        self, base: Any, margins: Margins, limits: Any, piled: Any, form: Form | None
    ) -> None:
        self.base, self.margins, self.form = base, margins, form
        self.limits, self.piled = (
            tuple(map(tuple, np.asarray(a).tolist())) for a in (limits, piled)
        )
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        """The box between the bounds."""
        low, high = (np.reshape(side, self.event_shape) for side in self.limits)
        kinds = {
            (False, False): lambda: constraints.real,
            (True, False): lambda: constraints.greater_than_eq(low),
            (False, True): lambda: constraints.less_than_eq(high),
        }
        sides = bool(np.isfinite(low).any()), bool(np.isfinite(high).any())
        each = kinds.get(sides, lambda: constraints.interval(low, high))()
        return constraints.independent(each, 1) if self.event_shape else each

    def _per_event(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.reshape(jnp.asarray(a), self.event_shape), tree)

    @property
    def _ends(self) -> tuple[Array, Array]:
        return self._per_event(tuple(np.array(self.limits)))

    def _to_family(self, value: ArrayLike) -> tuple[Array, Array]:
        (y,) = as_floats(value)
        with jax.numpy_rank_promotion("allow"):
            return maps.to_family(self._per_event(self.margins), y)

    def _to_data(self, x: Array) -> Array:
        with jax.numpy_rank_promotion("allow"):
            return jnp.clip(maps.to_data(self._per_event(self.margins), x), *self._ends)

    def _threshold(self, value: ArrayLike) -> Array:
        """The x for which Y ≤ value is X ≤ x."""
        (y,), (low, high) = as_floats(value), self._ends
        return jnp.where(y < low, -jnp.inf, jnp.where(y >= high, jnp.inf, self._to_family(y)[0]))

    def _beyond(self, log_mass: Array, sign: Array) -> Array:
        return self._to_data(self.base._beyond(log_mass, sign))

    def _diverging(self, order: int) -> Array:
        """Whether a moment diverges on the left and on the right, of shape (..., 2, p)."""
        indices = jnp.moveaxis(self.base._tail_indices(), 0, -2)
        with jax.numpy_rank_promotion("allow"):
            return maps.diverges(self.margins, indices, order) & ~np.array(self.piled)

    def _holdings(self) -> Any:
        from_normal, holdings = self.base._holdings()
        own = jax.tree.map(jnp.asarray, (self.margins, np.array(self.limits)))
        return from_normal, holdings._replace(
            margins=own[0], limits=own[1], diverging=self._diverging(1)
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws, with exact values on a pile."""
        return self._to_data(self.base.sample(key, sample_shape))

    def _log_censored(self, x: Array, side: Array) -> Array:
        """The family's likelihood of rows whose cells lie below (side 1) or above (−1) their x."""
        if x.shape[-1] == 1:
            scalar = self.base.marginal(0) if self.event_shape else self.base
            x, side = x[..., 0], side[..., 0]
            below, above = scalar._log_tails(x)
            return jnp.where(side == 0, scalar.log_prob(x), jnp.where(side > 0, below, above))
        if self.form is None:
            raise NotImplementedError("log_prob of a conditional with piles needs one free column")
        size, columns = x.shape[-1], np.flatnonzero(np.any(self.piled, axis=0))
        params = type(self.base.params)(*as_floats(*self.base.params, x)[:-1])
        terms = likelihood.terms_of(self.form.to_point(params, jnp.zeros((size, 0), x.dtype)))
        form = self.form._replace(points=_POINTS)

        @jax.checkpoint  # recomputing a row's lattice beats storing it
        def one(cells: tuple[Array, Array]) -> Array:
            y, side = (a[:, None] for a in cells)
            slots = jnp.eye(size, dtype=x.dtype)[columns][..., None] * side[None]
            censoring = Censoring(slots, 1 - jnp.abs(side[columns]), 0 * y[0])
            return likelihood.row_log_prob(
                form, terms, Block(y, 1 + 0 * y[0], y[:0], jnp.abs(side), censoring)
            )[0]

        rows = x.reshape(-1, size), side.reshape(-1, size)
        return jax.lax.map(one, rows, batch_size=16).reshape(x.shape[:-1])

    @validate_sample
    @full_precision
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density; a value on a pile counts by the probability beyond its bound."""
        (y,), (low, high) = as_floats(value), self._ends
        x, log_slope = self._to_family(y)
        piled = self._per_event(tuple(np.array(self.piled)))
        side = (piled[0] & (y == low)).astype(y.dtype) - (piled[1] & (y == high))
        outside = (y < low) | (y > high) | jnp.isinf(x)
        x, extra = (
            jnp.where(outside, 0.0, x),
            jnp.where(outside, -jnp.inf, jnp.where(side == 0, log_slope, 0)),
        )
        extra = extra.sum(axis=-1) if self.event_shape else extra
        if not np.any(self.piled):
            return self.base.log_prob(x) + extra
        vectors = (x, side) if self.event_shape else (x[..., None], side[..., None])
        if not isinstance(side, jax.core.Tracer) and not side.any():  # spares the integral
            return self.base.log_prob(x) + extra
        return self._log_censored(*vectors) + extra

    def _moment(self, order: int, center: Array | float = 0.0) -> Array:
        """E(Y − center)^order, by quadrature over the quantiles."""
        axes = (-1,) + (1,) * len(self.batch_shape + self.event_shape)
        log_mass, sign, weights = as_floats(
            *(a.reshape(axes) for a in (quadrature.LOG_MASS, quadrature.SIGN, quadrature.WEIGHTS))
        )
        kept = weights > 0  # in float32 the outer nodes have no weight, and may overflow
        y = self._beyond(jnp.where(kept, log_mass, -1.0), sign)
        with jax.numpy_rank_promotion("allow"):
            sides = self._diverging(order)
            sides = jnp.moveaxis(sides, -2, 0).reshape(2, *self.batch_shape, *self.event_shape)
            return quadrature.with_divergence(
                jnp.sum(weights * (y - center) ** order, axis=0), sides, order
            )

    def _central(self, order: int) -> Array:
        mean = self.mean
        central = self._moment(order, jnp.where(jnp.isfinite(mean), mean, 0.0))
        return jnp.where(jnp.isnan(mean), jnp.nan, central)

    @property
    def mean(self) -> Array:
        """The mean; ±inf where one tail diverges, NaN where both do."""
        return self._moment(1)

    @property
    def variance(self) -> Array:
        """The variance; inf where it diverges, NaN where the mean is undefined."""
        return self._central(2)

    @property
    def skewness(self) -> Array:
        """Pearson's skewness of each component; NaN where the variance is not finite."""
        return self._central(3) / self.variance**1.5

    @property
    def excess_kurtosis(self) -> Array:
        """Pearson's excess kurtosis of each component; NaN where the variance is not finite."""
        return self._central(4) / self.variance**2 - 3


class UnivariateMapped(ScalarEvents, _Mapped):
    """One column of a :class:`Mapped`."""

    support, _beyond = _Mapped.support, _Mapped._beyond

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        return self.base._log_tails(self._threshold(value))


class Mapped(VectorEvents, _Mapped):
    """What ``FitResult.distribution`` is with bounds or flexible margins."""

    support, _beyond = _Mapped.support, _Mapped._beyond

    def _box(self, lower: ArrayLike | None, upper: ArrayLike | None, effort: float) -> Array:
        ends = (None if end is None else self._threshold(end) for end in (lower, upper))
        return self.base._box(*ends, effort)

    def _of(self, base: Any, columns: Any, form: Form | None) -> Any:
        margins = jax.tree.map(lambda a: a[np.array(columns)], self.margins)
        limits, piled = (np.array(a)[:, list(columns)] for a in (self.limits, self.piled))
        return (Mapped if base.event_shape else UnivariateMapped)(
            base, margins, limits, piled, form
        )

    def _marginal(self, chosen: tuple[int, ...], scalar: bool) -> Any:
        return self._of(self.base._marginal(chosen, scalar), chosen, self.form)

    def _conditional(self, given: tuple[int, ...], values: Array) -> Any:
        known = self._marginal(given, False)
        low, high = known._ends
        outside = (values <= low) | (values >= high)
        if not isinstance(outside, jax.core.Tracer) and outside.any():
            raise ValueError(
                "conditional needs values strictly between the bounds; on a pile, use impute"
            )
        x = jnp.where(outside, jnp.nan, known._to_family(values)[0])
        free = [index for index in range(self.event_shape[0]) if index not in given]
        return self._of(self.base._conditional(given, x), free, None)

    def _cross_moment(self, first: int, second: int, mean: Array) -> Array:
        """By quadrature over one column's quantiles, and the other's given those."""
        shape = (-1,) + (1,) * (len(self.batch_shape) + 1)
        scores = jnp.asarray(_PAIR_SCORES).reshape(shape)
        log_mass, weights = (
            jax.scipy.special.log_ndtr(-jnp.abs(scores)),
            jax.nn.softmax(-0.5 * scores**2, axis=0),
        )
        pair, own = (
            self.base._marginal((first, second), False),
            (self._marginal((j,), False) for j in (first, second)),
        )
        x = pair._marginal((0,), False)._beyond(log_mass, -jnp.sign(scores))
        given = pair._conditional((0,), x)._beyond(log_mass[:, None], -jnp.sign(scores)[:, None])
        a, b = (
            law._to_data(z) - mean[..., j, None]
            for law, z, j in zip(own, (x, given), (first, second), strict=True)
        )
        return jnp.sum(weights * a * jnp.sum(weights[:, None] * b, axis=0), axis=0)[..., 0]

    @property
    def covariance_matrix(self) -> Array:
        """The covariance, to about three digits; NaN beside a variance that is not finite."""
        mean, variance, size = self.mean, self.variance, self.event_shape[0]
        matrix = variance[..., None] * jnp.eye(size, dtype=variance.dtype)
        for i, j in zip(*map(np.ndarray.tolist, np.triu_indices(size, 1)), strict=True):
            exists = jnp.isfinite(variance[..., i] + variance[..., j])
            entry = jnp.where(exists, self._cross_moment(i, j, mean), jnp.nan)
            matrix = matrix.at[..., i, j].set(entry).at[..., j, i].set(entry)
        return matrix
