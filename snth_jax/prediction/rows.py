"""What a fit says of rows: likelihoods, predictions and draws."""

from typing import Any

import numpy as np

from snth_jax.data import matching
from snth_jax.data.matching import NewRows
from snth_jax.data.names import listing
from snth_jax.fitting import scoring
from snth_jax.fitting.model import FittedModel, centered
from snth_jax.prediction import columns, scales


def _own_log_prob(fit: FittedModel, rows: NewRows) -> np.ndarray:
    given = scales.residuals(fit, rows)
    ends = None if given.ends is None else given.ends.mT
    density = scoring.score(fit._family.form, scales.point_of(fit), given.block, ends)[0]
    density = np.where(given.impossible, -np.inf, density + given.log_slope)
    return np.where(np.isnan(rows.covariates).any(axis=1), np.nan, density)


def _joint(fit: FittedModel, rows: NewRows) -> np.ndarray:
    return np.array([np.log(share) + _own_log_prob(part, rows) for share, part in fit._parts])


def log_prob(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Each row's log-likelihood; NaN where its covariates are missing."""
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(_joint(fit, rows))


def membership(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Each row's chance of each component, (rows, components); NaN for an impossible row."""
    if len(fit._parts) == 1:
        return np.ones((len(rows.y), 1))
    joint = _joint(fit, rows)
    with np.errstate(invalid="ignore"):
        return np.exp(joint - np.logaddexp.reduce(joint)).T


def chosen_parts(chances: np.ndarray, key: np.ndarray) -> np.ndarray:
    """A random component for each row of chances."""
    uniform = np.random.default_rng(key.astype(np.uint64)).random((len(chances), 1))
    return np.sum(uniform > np.cumsum(chances, axis=1)[:, :-1], axis=1)


def drawn_parts(fit: FittedModel, count: int, key: np.ndarray) -> np.ndarray:
    """The component of each of the draws with this key."""
    return chosen_parts(np.tile([share for share, _ in fit._parts], (count, 1)), key)


def residuals(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """The exact cells less their location, which in a mixture is the likeliest component's."""
    given, offsets = scales.residuals(fit, rows), [part.params.loc for _, part in fit._parts]
    own = (offsets - fit._origin)[membership(fit, rows).argmax(axis=1)]
    return np.where(given.censored, np.nan, given.values - own)


def probability_of(statistic: Any, others: tuple[str, ...]) -> float | None:
    """The probability that a statistic stands for; None for one of the ``others``."""
    if isinstance(statistic, str) and statistic in ("median", *others):
        return 0.5 if statistic == "median" else None
    if isinstance(statistic, float | np.floating) and 0 < statistic < 1:
        return float(statistic)
    names = listing(("median", *others))
    raise ValueError(f"statistic must be {names} or a probability in (0, 1), got {statistic!r}")


def design_at(fit: FittedModel, covariates: Any) -> np.ndarray:
    """The design of these covariates; by default that of the fitted rows."""
    if covariates is None and fit.covariate_names and fit._source is not None:
        return fit._source.data.covariates
    return matching.design_of(fit._schema, covariates)


def predict(fit: FittedModel, covariates: Any, statistic: Any) -> np.ndarray:
    """The mean or a quantile of each column: (p,) without covariates, else (rows, p)."""
    q = probability_of(statistic, ("mean",))
    location = scales.locations(fit, design_at(fit, covariates))
    values = (
        columns.mean(fit, location)
        if q is None
        else columns.icdf(fit, np.full((1, len(fit.names)), q), location)
    )
    return values if fit.covariate_names else values[0]


def key_of(seed: int, stream: int = -1) -> np.ndarray:
    """A seed and a stream, as families take them."""
    return np.array([seed, stream], np.int64)


def draw(fit: FittedModel, x: np.ndarray, seed: int, stream: int = 0) -> np.ndarray:
    """One draw for each row of covariates."""
    key = key_of(seed, stream)
    each = [
        scales.locations(part, x) + fit._family.draw(centered(part), key, len(x))
        for _, part in fit._parts
    ]
    if len(each) == 1:
        return scales.to_data(fit, each[0])
    # The components may share their noise, since each row takes one of them.
    return scales.to_data(fit, np.array(each)[drawn_parts(fit, len(x), key), np.arange(len(x))])
