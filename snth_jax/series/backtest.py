"""Each row's value at risk and shortfall given the rows before it.

All rows share one small set of scenarios. These are drawn about the quantile of a linear loss, and
each row reflects them so that their first axis points along its own steepest loss.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.distributions.laws import risk
from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.engine.runtime.chunks import in_chunks, rows_in_a_chunk
from snth_jax.engine.runtime.threads import side_by_side
from snth_jax.kernels.forms import Form
from snth_jax.results.prediction.rows import quietly
from snth_jax.series import in_order
from snth_jax.series.filtering import Passage
from snth_jax.special.linalg import full_precision

_SCENARIOS = 512
_PROBE = 2.0  # latent standard deviations out, at which each column's slope is taken
_WIDENING = 1.2  # of the first axis, since a loss is not quite linear


class _Scenarios(NamedTuple):
    normal: np.ndarray  # (p + 1, scenarios)
    stretch: np.ndarray  # √(ν/χ²), or 1
    shift: np.ndarray  # the mean of the first normal number
    chance: np.ndarray  # before those numbers are weighted back


def _scenarios(size: int, df: float, level: float) -> _Scenarios:
    from scipy import special  # a slow import that only this needs

    points, mixed = risk.sobol_points(size)[:_SCENARIOS].T, np.ones(_SCENARIOS)
    reach = max(special.stdtrit(df, level), 0)
    chance = mixed / _SCENARIOS
    if df < np.inf:  # given a loss beyond that reach, χ² is smaller by this factor
        factor = 1 + reach**2 / df
        mixed = special.gammaincinv(df / 2, points[0]) * 2 / (df * factor)
        chance = chance * np.exp(reach**2 * mixed / 2 - df / 2 * np.log(factor))
    shift = reach * np.sqrt(mixed)
    normal = np.vstack([shift + _WIDENING * points[1], points[2 : size + 2]])
    return _Scenarios(normal, mixed**-0.5, shift, chance)


def _row_losses(form: Form, shared: Any, row: Any) -> tuple[Array, Array]:
    (member, inner, scenarios), (own, factor, held) = shared, row
    maps = Mapped(Law(), jax.tree.map(lambda a: a[:, None], (*inner, *own)))

    def losses(*numbers: Array) -> Array:
        return -held[:, None] * maps.to_data(in_order.family_rows(form, member, *numbers))

    sides = jnp.where(held > 0, -1.0, 1.0)
    steps = np.array([[0, _PROBE]], held.dtype)
    probed = losses(sides[:, None] * steps, 0 * steps[0] + in_order.HALF_NORMAL_MEAN, steps[0] ** 0)
    slopes = sides * (probed[:, 1] - probed[:, 0] + np.finfo(held.dtype).tiny ** 0.25)
    slopes = slopes / jnp.abs(slopes).max()
    of_skew = jnp.maximum(slopes @ in_order.Latent.of(member).skew, 0)
    steepest = jnp.append(of_skew, slopes @ factor)
    steepest = steepest / jnp.linalg.norm(steepest)
    mirror = steepest.at[0].add(1) / jnp.sqrt(1 + steepest[0])  # Householder's, from axis 0
    normal = mirror[:, None] * (mirror @ scenarios.normal)[None] - scenarios.normal
    # Only |U| counts, so a scenario is as likely to come from its image at −U.
    along = scenarios.normal[0]
    both = jnp.stack([along, along - 2 * steepest[0] * normal[0]])
    ratios = jnp.exp((both**2 - jnp.square((both - scenarios.shift[None]) / _WIDENING)) / 2)
    total = losses(factor @ normal[1:], normal[0], scenarios.stretch).sum(axis=0)
    return total, scenarios.chance * 2 * _WIDENING / ratios.sum(axis=0)


@full_precision
def _losses(form: Form, shared: Any, rows: Any) -> tuple[Array, Array]:
    return jax.vmap(partial(_row_losses, form, shared))(rows)


@quietly
def risks(passage: Passage, held: np.ndarray, level: np.float64) -> np.ndarray:
    """The value at risk and the shortfall of each row's portfolio, of shape (2, rows)."""
    model, size = passage.model, held.shape[1]
    scenarios = _scenarios(size, model.df, float(level))
    shared = model.member, model.law.maps(), scenarios
    rows = passage.own_maps, np.linalg.cholesky(passage.correlation_matrices), held

    cost = _SCENARIOS * (size + 2)
    step = rows_in_a_chunk(len(held), cost)  # each core sorts its own chunks' losses

    def some(start: int) -> Any:
        own = jax.tree.map(lambda a: a[start : start + step], rows)
        losses, chances = in_chunks(_losses, model.form, shared, own, cost)
        return risk.of_scenarios(losses, chances, level)

    found = np.hstack(side_by_side(some, range(0, max(len(held), 1), step)))
    return passage.scored(found.T).T
