"""The risk of a portfolio, as methods of a distribution."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from snth_jax.errors import check_level
from snth_jax.kernels import risk
from snth_jax.kernels.law import broadcast
from snth_jax.kernels.risk import FromNormal, Holdings
from snth_jax.special.elementary import as_floats


@partial(jax.jit, static_argnums=0)
def _measures(from_normal: FromNormal, holdings: Holdings, points: Any, *asked: Array) -> Any:
    with jax.numpy_rank_promotion("allow"):
        return broadcast(partial(risk.measures, from_normal, holdings, points), asked, (1, 0), 1)


def unmapped(law: Any, tail_indices: Array) -> Holdings:
    """One law, on the family's own scale."""
    laws = jax.tree.map(lambda a: a[None], type(law)(*as_floats(*law)))
    limits = jnp.zeros_like(tail_indices) + jnp.array([[-jnp.inf], [jnp.inf]], tail_indices.dtype)
    return Holdings(laws, jnp.ones(1, laws.loc.dtype), None, limits, tail_indices <= 1)


class Risk:
    """A law that can say what it holds."""

    event_shape: Any
    batch_shape: Any
    _holdings: Callable[[], tuple[FromNormal, Holdings]]

    def _risk(self, portfolio: ArrayLike, level: ArrayLike) -> tuple[Array, Array]:
        if self.batch_shape:
            raise ValueError("risk needs one law, not a batch of them: map over it with jax.vmap")
        if isinstance(level, int | float):
            check_level(level, stacklevel=3)
        from_normal, holdings = self._holdings()
        portfolio, level, shares = as_floats(portfolio, level, holdings.proportions)
        portfolio, size = (
            portfolio if self.event_shape else portfolio[..., None],
            holdings.limits.shape[1],
        )
        if portfolio.shape[-1:] != (size,):
            raise ValueError(f"portfolio must have shape (..., {size}), got {portfolio.shape}")
        holdings = jax.tree.map(
            lambda a: a if a.dtype == bool else a.astype(shares.dtype), holdings
        )
        points = risk.sobol_points(size).astype(shares.dtype, copy=False)
        return _measures(from_normal, holdings, points, portfolio, level)

    def value_at_risk(self, portfolio: ArrayLike, level: ArrayLike = 0.99) -> Array:
        """The quantile of the loss −portfolio·Y. It is deterministic, and works under `grad`.

        Args:
            portfolio: The amount held of each column; leading axes give several portfolios.
            level: The probability that the loss is no larger.

        Returns:
            One value for each portfolio. Its gradient times the portfolio is each column's share.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0])
            >>> round(float(d.value_at_risk(np.array([0.6, 0.8]))), 2)
            2.33
        """
        return self._risk(portfolio, level)[0]

    def expected_shortfall(self, portfolio: ArrayLike, level: ArrayLike = 0.99) -> Array:
        """The mean loss beyond `value_at_risk`. It is deterministic, and works under `grad`.

        Args:
            portfolio: The amount held of each column; leading axes give several portfolios.
            level: The probability of the losses that are left out.

        Returns:
            One value for each portfolio; inf if a column has no mean on the side that loses.

        Examples:
            >>> d = sj.SNTH([0.0, 0.0])
            >>> round(float(d.expected_shortfall(np.array([0.6, 0.8]))), 1)
            2.7
        """
        return self._risk(portfolio, level)[1]
