"""What a fit says of rows: likelihoods, predictions and draws."""

from typing import Any

import numpy as np

from snth_jax.data import matching
from snth_jax.data.matching import NewRows
from snth_jax.data.names import listing
from snth_jax.fitting import scoring
from snth_jax.fitting.model import FittedModel, centered
from snth_jax.prediction import columns, scales


def log_prob(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Each row's log-likelihood; NaN where its covariates are missing."""
    given = scales.residuals(fit, rows)
    ends = None if given.ends is None else given.ends.mT
    density = scoring.score(fit._family.form, scales.point_of(fit), given.block, ends)[0]
    density = np.where(given.impossible, -np.inf, density + given.log_slope)
    return np.where(np.isnan(rows.covariates).any(axis=1), np.nan, density)


def probability_of(statistic: Any, others: tuple[str, ...]) -> float | None:
    """The probability that a statistic stands for; None for one of the ``others``."""
    if isinstance(statistic, str) and statistic in ("median", *others):
        return 0.5 if statistic == "median" else None
    if isinstance(statistic, float | np.floating) and 0 < statistic < 1:
        return float(statistic)
    names = listing(("median", *others))
    raise ValueError(f"statistic must be {names} or a probability in (0, 1), got {statistic!r}")


def predict(fit: FittedModel, covariates: Any, statistic: Any) -> np.ndarray:
    """The mean or a quantile of each column: (p,) without covariates, else (rows, p)."""
    q = probability_of(statistic, ("mean",))
    if covariates is None and fit.covariate_names and fit._source is not None:
        x = fit._source.data.covariates
    else:
        x = matching.design_of(fit._schema, covariates)
    location = scales.locations(fit, x)
    values = (
        columns.mean(fit, location)
        if q is None
        else columns.icdf(fit, np.full((1, len(fit.names)), q), location)
    )
    return values if fit.covariate_names else values[0]


def key_of(seed: Any, stream: int = -1) -> np.ndarray:
    """A checked seed and a stream, as families take them."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be an integer from 0 to 2⁶³ − 1, got {seed!r}")
    return np.array([seed, stream], np.int64)


def draw(fit: FittedModel, x: np.ndarray, seed: int, stream: int = 0) -> np.ndarray:
    """One draw for each row of covariates."""
    noise = fit._family.draw(centered(fit), key_of(seed, stream), len(x))
    return scales.to_data(fit, scales.locations(fit, x) + noise)
