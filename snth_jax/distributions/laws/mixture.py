"""A mixture of laws."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.distributions.laws.base import Cells, Law, Shape, Sides, pytree
from snth_jax.distributions.laws.keys import uniform_choices
from snth_jax.special.arrays import Values, namespace
from snth_jax.special.meshes import on_any_mesh
from snth_jax.special.roots import mixture_quantile

_UNROLLED = 16  # components; a sum over more is one reduction, which compiles sooner


def _log_sum(terms: Values) -> Values:
    """log Σ exp over the last axis."""
    xp = namespace(terms)
    if xp is not np and terms.shape[-1] > _UNROLLED:
        return jax.nn.logsumexp(terms, axis=-1)
    return reduce(xp.logaddexp, xp.moveaxis(terms, -1, 0))


def _stacked(each: Iterable[Values], axis: int) -> Values:
    each = list(each)
    return namespace(*each).stack(namespace(*each).broadcast_arrays(*each), axis=axis)


@pytree
class Mixture(Law):
    """Each row comes from one of the ``laws``, its components, which are of one kind."""

    log_shares: Values  # of shape (..., components); their exponentials add up to 1
    laws: tuple[Law, ...]

    @property
    def shape(self) -> Shape:
        return np.broadcast_shapes((*self.log_shares.shape[:-1], 1), self.laws[0].shape)

    @property
    def is_sampled(self) -> bool:
        return self.laws[0].is_sampled

    def components(self) -> tuple[Values, tuple[Law, ...]]:
        return self.log_shares, self.laws

    def _each(self, ask: Callable[..., Any], *rows: Any) -> Any:
        """``ask(component, *rows)`` for each, along a new last axis. Rows are of shape (..., p)."""
        return jax.tree.map(lambda *own: _stacked(own, -1), *(ask(law, *rows) for law in self.laws))

    def _average(self, values: Values, axes: int) -> Values:
        """Over the components, of values that have so many axes between the batch and those."""
        xp = namespace(self.log_shares)
        shares = xp.expand_dims(xp.exp(self.log_shares), tuple(range(-1 - axes, -1)))
        return (values * shares).sum(axis=-1)

    def _joint(self, cells: Cells) -> Values:
        return self._each(lambda law, cells: law.log_prob(cells), cells) + self.log_shares

    def log_prob(self, cells: Cells) -> Values:
        return _log_sum(self._joint(cells))

    def log_membership(self, cells: Cells) -> Values:
        """The log-probability that each row came from each component, along a last axis."""
        joint = self._joint(cells)
        return joint - _log_sum(joint)[..., None]

    def log_tails(self, y: Values) -> Sides:
        each = self._each(lambda law, y: tuple(law.log_tails(y)), y)
        below, above = (side + self.log_shares[..., None, :] for side in each)
        return _log_sum(below), _log_sum(above)

    def _solved(self, log_mass: Values, sign: Values) -> Values:
        own = self._each(lambda law, *asked: law.quantile(*asked), log_mass, sign)
        own = namespace(own).moveaxis(own + 0 * self.log_shares[..., None, :1].clip(-1), -1, 0)
        return mixture_quantile(self.log_tails, own, log_mass, sign)

    def quantile(self, log_mass: Values, sign: Values) -> Values:
        on_host = namespace(self.log_shares, log_mass) is np
        return self._solved(log_mass, sign) if on_host else _quantile(self, log_mass, sign)

    def box(self, lower: Values | None, upper: Values | None, effort: float) -> Values:
        return self._average(self._each(lambda law, *ends: law.box(*ends, effort), lower, upper), 0)

    def chosen(self, key: Any, shape: Shape) -> Values:
        """The component of each of the draws that :meth:`sample` makes with this key."""
        passed = namespace(self.log_shares).exp(self.log_shares).cumsum(axis=-1)[..., :-1]
        return (uniform_choices(key, shape)[..., None] > passed).sum(axis=-1)

    def sample(self, key: Any, shape: Shape) -> Values:
        # The components may share their noise, since each row takes only one of them.
        each = _stacked((law.sample(key, shape) for law in self.laws), 0)
        return namespace(each).take_along_axis(each, self.chosen(key, shape)[None, ..., None], 0)[0]

    def marginal(self, columns: tuple[int, ...]) -> "Mixture":
        return self.but(laws=tuple(law.marginal(columns) for law in self.laws))

    def conditional(self, columns: tuple[int, ...], values: Values) -> "Mixture":
        laws = tuple(law.conditional(columns, values) for law in self.laws)
        return Mixture(self.marginal(columns).log_membership(Cells(values)), laws)

    def given(self, cells: Cells) -> "Mixture":
        return Mixture(self.log_membership(cells), tuple(law.given(cells) for law in self.laws))

    def tail_indices(self) -> Sides:
        left, right = self._each(lambda law: tuple(law.tail_indices()))
        return left.min(axis=-1), right.min(axis=-1)

    def nodes(self, rank: int, paired: bool = False) -> tuple[Values, Values]:
        values, weights = zip(*(law.nodes(rank, paired) for law in self.laws), strict=True)
        xp = namespace(self.log_shares, *values)
        shared = [own * xp.exp(self.log_shares[..., k, None]) for k, own in enumerate(weights)]
        return xp.concatenate(values), xp.concatenate(shared)

    def moment(self, order: int, center: Values) -> Values:
        return self._average(self._each(lambda law, center: law.moment(order, center), center), 1)

    def covariance(self) -> Values:
        def about(law: Law, mean: Values) -> Values:
            gap = law.mean() - mean
            return law.covariance() + gap[..., None] * gap[..., None, :]

        return self._average(self._each(about, self.mean()), 2)


@jax.jit
@on_any_mesh
def _quantile(law: Mixture, log_mass: Array, sign: Array) -> Array:
    """The derivatives of the quantile are those of the equation that it solves."""
    fixed, target = lax.stop_gradient((law, log_mass))
    root = fixed._solved(target, sign)
    at = jnp.where(jnp.isfinite(root), root, 0.0)

    def excess(law: Mixture, y: Array) -> Array:
        return jnp.where(jnp.isfinite(root), jnp.where(sign > 0, *law.log_tails(y)) - log_mass, y)

    slope = jax.jvp(lambda y: excess(fixed, y), (at,), (jnp.ones_like(at),))[1]
    change, slope = excess(law, at), jnp.where(slope == 0, jnp.inf, slope)  # flat beside an atom
    return root - (change - lax.stop_gradient(change)) / lax.stop_gradient(slope)
