"""A ready-made NumPyro model of independent SNTH rows, and a way to start it from a fit.

A column of the skew-normal-Tukey-h (SNTH) distribution is loc + scale·Z·exp(tail·Z²/2), with
Z = skew·|U| + V for standard normal U and V. The columns share U, and their V are correlated.

The mean and the variance of Z depend on ``skew``, so ``loc`` and ``scale`` are strongly correlated
with it in the posterior. The model avoids that by sampling the mean and the standard deviation of
loc + scale·Z instead, as in Azzalini's centred parametrisation.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import init_to_value

from snth_jax.data.argument_types import TableLike
from snth_jax.data.observations import measurements
from snth_jax.distributions.incomplete import Incomplete
from snth_jax.distributions.snth import SNTH
from snth_jax.errors import DataError
from snth_jax.fitting.model import model_of
from snth_jax.kernels.params import Params
from snth_jax.public import public
from snth_jax.special.arrays import AnyArray
from snth_jax.special.robust import center_and_spread

if TYPE_CHECKING:
    from snth_jax.api.result import FitResult

_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)  # E|U| for a standard normal U
_LEAST_START_TAIL = 0.01  # NUTS moves the logarithm of the tail weight, so it cannot start at 0


def _checked_rows(data: TableLike) -> AnyArray:
    """Return the data with shape (rows, columns). Of traced data, only the shape is checked."""
    is_traced = isinstance(data, jax.core.Tracer)
    rows: AnyArray
    if is_traced:
        rows = cast(Array, data)
    else:
        table = measurements(data)[0]  # the numbers, without the columns' names
        if table.ends is not None:  # some values are censored, and these are their limits
            raise DataError("snth_model takes no intervals; for detection limits, see Incomplete")
        rows = table.values
    if rows.ndim == 1:
        rows = rows[:, None]
    if rows.ndim != 2:
        raise DataError(f"data must have shape (rows, columns), got {rows.shape}")
    if is_traced:
        return rows
    # fmax and fmin ignore missing values.
    if np.isinf(rows).any() or not np.all(np.fmax.reduce(rows) > np.fmin.reduce(rows)):
        raise DataError("snth_model needs finite data, with at least two values in each column")
    return rows


def _latent_standard_deviation(skew: Array) -> Array:
    """Return the standard deviation of the skew-normal variable skew·|U| + V."""
    return jnp.sqrt(1 + (1 - _HALF_NORMAL_MEAN**2) * skew**2)


@public
def snth_model(data: TableLike, observed: bool = True) -> None:
    """A NumPyro model of SNTH rows, with weakly informative priors in the data's units.

    It samples each column's mean and standard deviation before the heavy tail is applied,
    standardised by the column's robust location and scale. Unlike `loc` and `scale`, these hardly
    change with the skew, which helps NUTS. The sites `loc`, `scale`, `skew`, `tail` and
    `correlation_matrix` hold the usual parameters.

    Args:
        data: The observations, one per row. NaN marks a missing value, which is marginalised.
        observed: Whether to condition on the data. False draws the site `y` instead, for prior or
            posterior predictive checks with `Predictive`.

    Examples:
        >>> from numpyro.infer import Predictive
        >>> prior = Predictive(sj.snth_model, num_samples=2)
        >>> draws = prior(jax.random.key(0), sj.datasets.wine(), False)
        >>> draws["y"].shape
        (2, 71, 3)
    """
    rows = _checked_rows(data)
    # Each column's median, and its standard deviation as judged from the quartiles.
    robust_location, robust_scale = center_and_spread(rows)
    column_count = rows.shape[1]

    def sample_per_column(name: str, prior: dist.Distribution) -> Array:
        return cast(Array, numpyro.sample(name, prior.expand([column_count]).to_event(1)))

    standardized_mean = sample_per_column("standardized_center", dist.Normal(0.0, 2.0))
    standardized_width = sample_per_column("standardized_width", dist.LogNormal(0.0, 0.5))
    skew = sample_per_column("skew", dist.Normal(0.0, 2.0))
    # The k-th moment exists while tail·(1 + skew²) is below 1/k, so the prior is on that weight.
    tail_weight = sample_per_column("tail_weight", dist.HalfNormal(0.2))
    tail = tail_weight / (1 + skew**2)
    numpyro.deterministic("tail", tail)
    cholesky = jnp.ones((1, 1))
    if column_count > 1:
        correlation_prior = dist.LKJCholesky(column_count, 2.0)
        cholesky = jnp.asarray(numpyro.sample("correlation_cholesky", correlation_prior))

    scale = robust_scale * standardized_width / _latent_standard_deviation(skew)
    latent_mean = robust_location + robust_scale * standardized_mean
    loc = latent_mean - _HALF_NORMAL_MEAN * scale * skew
    numpyro.deterministic("scale", scale)
    numpyro.deterministic("loc", loc)
    numpyro.deterministic("correlation_matrix", cholesky @ cholesky.T)

    with numpyro.plate("rows", len(rows)):
        snth = SNTH.from_params(Params(loc, scale, cholesky, skew, tail))
        # Traced rows cannot be inspected, so they are treated as if values were missing.
        is_complete = isinstance(rows, np.ndarray) and not np.isnan(rows).any()
        # `Incomplete` marginalises the NaN in each row.
        likelihood = snth if is_complete else Incomplete(snth)
        numpyro.sample("y", likelihood, obs=jnp.asarray(rows) if observed else None)


@public
def init_to_fit(fit: "FitResult", data: TableLike) -> Callable[..., Any]:
    """Make a NumPyro `init_strategy` that starts `snth_model` at a fit's estimates.

    Args:
        fit: An SNTH fit without bounds or flexible margins.
        data: The rows that `snth_model` will be given.

    Returns:
        A value for the `init_strategy` of a NumPyro kernel, such as `NUTS`.

    Examples:
        >>> from numpyro.infer import NUTS
        >>> wine = sj.datasets.wine()
        >>> kernel = NUTS(sj.snth_model, init_strategy=sj.init_to_fit(sj.fit(wine), wine))
    """
    if fit.params._fields != Params._fields:
        raise ValueError(f"init_to_fit needs the parameters of an SNTH, which a {fit.family} lacks")
    transformations = model_of(fit).law.maps()  # from the family's scale to the data's
    if transformations:
        raise ValueError(
            "init_to_fit needs a fit without bounds or flexible margins, like snth_model"
        )
    loc, scale, cholesky, skew, tail = fit.params
    robust_location, robust_scale = center_and_spread(_checked_rows(data))
    # Invert the formulas of `snth_model`, to get the values of its sampled sites.
    latent_mean = loc + _HALF_NORMAL_MEAN * scale * skew
    values = {
        "standardized_center": (latent_mean - robust_location) / robust_scale,
        "standardized_width": scale / robust_scale * _latent_standard_deviation(skew),
        "skew": skew,
        "tail_weight": jnp.maximum(tail * (1 + skew**2), _LEAST_START_TAIL),
        "correlation_cholesky": cholesky,
    }
    return init_to_value(values={name: jnp.asarray(value) for name, value in values.items()})
