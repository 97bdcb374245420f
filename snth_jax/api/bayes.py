"""A ready NumPyro model of independent SNTH rows, and a way to start it from a fit."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import init_to_value

from snth_jax.data.observations import measurements
from snth_jax.distributions.incomplete import Incomplete
from snth_jax.distributions.snth import SNTH
from snth_jax.errors import DataError
from snth_jax.fitting.model import model_of
from snth_jax.kernels.params import Params
from snth_jax.public import public
from snth_jax.special.robust import center_and_spread

_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_LEAST_START_TAIL = 0.01  # NUTS works on its logarithm


def _rows(data: Any) -> Any:
    traced = isinstance(data, jax.core.Tracer)
    table = None if traced else measurements(data)[0]
    if table is not None and table.ends is not None:
        raise DataError("snth_model takes no intervals; for detection limits, see Incomplete")
    rows = data if table is None else table.values
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2:
        raise DataError(f"data must have shape (rows, columns), got {rows.shape}")
    if not traced and (
        np.isinf(rows).any() or not np.all(np.fmax.reduce(rows) > np.fmin.reduce(rows))
    ):
        raise DataError("snth_model needs finite data, with at least two values in each column")
    return rows


def _latent_deviation(skew: Array) -> Array:
    return jnp.sqrt(1 + (1 - _HALF_NORMAL_MEAN**2) * skew**2)


@public
def snth_model(data: Any, observed: bool = True) -> None:
    """A NumPyro model with weakly informative priors that follow the data's units.

    The chain moves in the centre and width of each column, measured in its robust spread,
    because these stay put when the skew changes. The sites `loc`, `scale`, `skew`, `tail`
    and `correlation_matrix` hold the parameters. `observed=False` draws `y`, for
    `Predictive`.

    Args:
        data: The rows. NaN marks a missing cell, which is integrated out.
        observed: Whether to condition on them.

    Examples:
        >>> from numpyro.infer import Predictive
        >>> prior = Predictive(sj.snth_model, num_samples=2)
        >>> draws = prior(jax.random.key(0), sj.datasets.wine(), False)
        >>> draws["y"].shape
        (2, 71, 3)
    """
    rows = _rows(data)
    center, spread = center_and_spread(rows)
    size = rows.shape[1]

    def vector(name: str, prior: dist.Distribution) -> Any:
        return numpyro.sample(name, prior.expand([size]).to_event(1))

    shift = vector("standardized_center", dist.Normal(0.0, 2.0))
    width = vector("standardized_width", dist.LogNormal(0.0, 0.5))
    skew = vector("skew", dist.Normal(0.0, 2.0))
    # The k-th moment exists while tail·(1 + skew²) is below 1/k, so the prior is on that weight.
    tail = vector("tail_weight", dist.HalfNormal(0.2)) / (1 + skew**2)
    numpyro.deterministic("tail", tail)
    factor = jnp.ones((1, 1))
    if size > 1:
        factor = jnp.asarray(numpyro.sample("correlation_cholesky", dist.LKJCholesky(size, 2.0)))
    scale = spread * width / _latent_deviation(skew)
    loc = center + spread * shift - _HALF_NORMAL_MEAN * scale * skew
    numpyro.deterministic("scale", scale)
    numpyro.deterministic("loc", loc)
    numpyro.deterministic("correlation_matrix", factor @ factor.T)
    with numpyro.plate("rows", len(rows)):
        law = SNTH.from_params(Params(loc, scale, factor, skew, tail))
        complete = isinstance(rows, np.ndarray) and not np.isnan(rows).any()
        numpyro.sample(
            "y", law if complete else Incomplete(law), obs=jnp.asarray(rows) if observed else None
        )


@public
def init_to_fit(fit: Any, data: Any) -> Any:
    """An `init_strategy` that starts `snth_model` of `data` at a fit's estimate.

    Args:
        fit: An SNTH fit.
        data: The rows that the model will be given.

    Returns:
        A value for a NumPyro kernel's `init_strategy`.

    Examples:
        >>> from numpyro.infer import NUTS
        >>> wine = sj.datasets.wine()
        >>> kernel = NUTS(sj.snth_model, init_strategy=sj.init_to_fit(sj.fit(wine), wine))
    """
    if fit.params._fields != Params._fields:
        raise ValueError(f"init_to_fit needs the parameters of an SNTH, which a {fit.family} lacks")
    if model_of(fit).law.maps():
        raise ValueError(
            "init_to_fit needs a fit without bounds or flexible margins, like snth_model"
        )
    loc, scale, factor, skew, tail = fit.params
    center, spread = center_and_spread(_rows(data))
    values = {
        "standardized_center": (loc + _HALF_NORMAL_MEAN * scale * skew - center) / spread,
        "standardized_width": scale / spread * _latent_deviation(skew),
        "skew": skew,
        "tail_weight": jnp.maximum(tail * (1 + skew**2), _LEAST_START_TAIL),
        "correlation_cholesky": factor,
    }
    return init_to_value(values={name: jnp.asarray(value) for name, value in values.items()})
