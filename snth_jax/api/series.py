"""``fit_series``, and the same likelihood for a NumPyro model."""

import warnings
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from snth_jax.api.series_result import SeriesResult
from snth_jax.data.bounds import guessed_columns
from snth_jax.data.series import first_rows
from snth_jax.distributions.laws.family import FamilyLaw
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.errors import FitWarning
from snth_jax.fitting import limits
from snth_jax.fitting.concerns import of_rows
from snth_jax.fitting.families.registry import family_named
from snth_jax.public import public
from snth_jax.results.uncertainty.bootstrap import require_count
from snth_jax.series import choosing, doubts, likelihood
from snth_jax.series.dynamics import GJR, ShockShape, Spillover
from snth_jax.series.in_order import DCC
from snth_jax.series.model import CORRELATIONS, VOLATILITIES

_REFUSALS = {
    "weights": "each row counts once, in its place in time",
    "mesh": "each row needs those before it, so they stay on one device",
    "missing": "missing cells are always integrated out",
    "spread": "see volatility=",
} | dict.fromkeys(
    (
        "smooth",
        "interactions",
        "discrete",
        "shrink",
        "fixed",
        "method",
        "penalty",
        "dtype",
        "extrapolation",
        "parts",
    ),
    "only fit() has that",
)


def _one_of(name: str, value: Any, options: dict[Any, Any]) -> Any:
    if not isinstance(value, str | None) or value not in options:
        choices = ", ".join(f'"{own}"' for own in options if own)
        raise ValueError(f"{name} must be one of {choices}; got {value!r}")
    return options[value]


def _tried(name: str, value: Any, kinds: tuple[str, ...]) -> Any:
    """The ``kinds`` of a recursion that are to be tried. The first of them is none at all."""
    return _one_of(name, value, {"auto": kinds, None: kinds[:1]} | {own: (own,) for own in kinds})


def _period(period: Any) -> float:
    if period is not None and not (isinstance(period, Real) and 2 <= float(period) < np.inf):
        raise ValueError(f"period must be a number of rows, at least 2, or None; got {period!r}")
    return float(period or 0)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


@public
def fit_series(
    data: Any,
    period: float | None = None,
    *,
    covariates: Any = None,
    lags: int | str = "auto",
    volatility: str | None = "auto",
    correlation: str | None = "auto",
    family: str = "auto",
    bounds: Any = "auto",
    margins: str = "auto",
    max_steps: int = limits.MAX_STEPS,
    log_returns: bool = False,
    **refused: Any,
) -> SeriesResult:
    """Fit a time series, in which each row's centre and spread follow the rows before it.

    Each "auto" is chosen by the rows, and the result's `candidates` says how.

    Args:
        data: One row for each time, and up to 40 columns. NaN marks a missing cell. Dates, in the
            index or in a column, put the rows in order, and an absent date is a missing row.
            Without dates, the oldest row comes first.
        period: The rows in a season's cycle, such as 12 for months or 365.25 for days.
        covariates: As in `fit`. They enter the centre, and a forecast needs their future values.
            A table of them that has dates is matched by date.
        lags: How many earlier rows, of all columns, enter the centre.
        volatility: "constant"; "gjr" for a recursion of each column's spread; or "spillover" for
            one that the other columns' shocks feed too.
        correlation: "dcc" for a recursion of the latent correlation, or "constant".
        family: That of the shocks, as in `fit`; "auto" tries the skew-t and SNTH.
        bounds: As in `fit`; None for none. One that "auto" finds holds only until a later row
            passes it.
        margins: Those of the shocks, "plain" or "flexible". "auto" is flexible, unless the family
            is the normal or the skew-normal.
        max_steps: As in `fit`.
        log_returns: Whether the columns are prices, whose log returns are to be fitted. Later rows
            are then prices too, while every answer, and a stress, is about their log returns.
            Covariates are taken as they are.
        **refused: Other options of `fit`, such as `weights` or `mesh`, are a ValueError.

    Returns:
        The fitted series, which forecasts.

    Raises:
        DataError: If the data cannot be fitted; the message names the cause.

    Examples:
        >>> y = np.random.default_rng(0).standard_t(5, (300, 2))
        >>> s = sj.fit_series(y)
        >>> s.lags, s.volatility, s.correlation
        (0, 'constant', 'constant')
    """
    for name, value in refused.items():
        if name not in _REFUSALS:
            raise TypeError(f"fit_series() got an unexpected keyword argument {name!r}")
        if value is not None:
            raise ValueError(f"a series takes no {name}=: {_REFUSALS[name]}")
    choices = choosing.Choices(
        _period(period),
        None if _is_auto(lags) else require_count(lags, 'lags, unless "auto",', least=0),
        choosing.FAMILIES if _is_auto(family) else (family_named(family).name,),
        _tried("volatility", volatility, VOLATILITIES),
        _tried("correlation", correlation, CORRELATIONS),
        _one_of("margins", margins, {own: own for own in ("auto", "plain", "flexible")}),
        require_count(max_steps, "max_steps"),
    )
    if not isinstance(log_returns, bool | np.bool_):
        raise ValueError(f"log_returns must be True or False, got {log_returns!r}")
    table, rows = first_rows(data, covariates, bounds, choices.period, bool(log_returns))
    if len(table.names) == 1:
        if correlation == "dcc" or volatility == "spillover":
            raise ValueError('correlation="dcc" and volatility="spillover" need several columns')
        alone = tuple(own for own in choices.volatilities if own != "spillover")
        choices = choices._replace(correlations=("constant",), volatilities=alone)
    with activity("fitting a series"), precision(), np.errstate(all="ignore"):
        model = choosing.fit_series(table, rows, guessed_columns(bounds, table.names), choices)
    record = model.record
    fitted = table._replace(y=model.rows_seen("").y).used()
    said = of_rows(fitted, record.status, model.table.family.minds_ties)
    if log_returns:
        said += doubts.of_covariates_beside_returns(fitted)
    edges = [] if "prices" in record.remarks else doubts.of_edges(model)  # which that explains
    for message in [*said, *record.remarks.values(), *edges]:
        warnings.warn(message, FitWarning, stacklevel=2)
    return SeriesResult(model)


@public
def series_log_prob(shocks: Any, y: ArrayLike, centre: ArrayLike = 0.0, **weights: Any) -> Array:
    """The likelihood of `fit_series`, under `jit`, `vmap` or `grad`: for `numpyro.factor`.

    The spreads are measured against the variance of `y − centre`, and start from its first rows.

    Args:
        shocks: An `SNTH` or a `SkewT`: the law of `y − centre` at the typical spread.
        y: The rows, the oldest first. NaN marks a missing cell.
        centre: What lags and covariates add to each row. It must be finite.
        **weights: Named as in a result's `dynamics`. `alpha` and `beta` give GJR spreads, to
            which `gamma` and `spillover` may add; `dcc_a` and `dcc_b` a moving correlation; and
            `shock_asymmetry` or `shock_lightness` flexible margins.

    Returns:
        Each row's log-density given the rows before it. It is NaN unless every weight is at least
        0, as is alpha + gamma, and alpha + gamma/2 + beta, spillover and dcc_a + dcc_b are at
        most 1.

    Examples:
        >>> law = sj.SNTH(np.zeros(2), np.ones(2), np.eye(2), np.zeros(2), np.full(2, 0.1))
        >>> y = np.random.default_rng(0).normal(size=(50, 2))
        >>> sj.series_log_prob(law, y, alpha=0.1, beta=0.8).shape
        (50,)
    """
    from snth_jax.distributions.adapter import law_of  # NumPyro is slow to import

    law = law_of(shocks) if hasattr(shocks, "_law") else None
    if not isinstance(law, FamilyLaw) or not hasattr(law, "form") or len(law.shape) > 1:
        raise ValueError("shocks must be one SNTH or SkewT, with no batch axis")
    if unknown := set(weights) - {*GJR, Spillover.name, *DCC, *ShockShape.parameters}:
        raise TypeError(f"series_log_prob() got an unexpected keyword argument {min(unknown)!r}")
    for own, needed in ((*GJR, Spillover.name), GJR[::2]), (DCC, DCC):
        if set(own) & set(weights) and not set(needed) <= set(weights):
            raise ValueError(f"a recursion needs both {' and '.join(needed)}")
    rows = y if isinstance(y, jax.Array) else np.asarray(y, float)
    if rows.shape[1:] != law.shape:
        raise ValueError(f"y must have shape (rows, {law.shape[0]}), got {rows.shape}")
    has_holes = isinstance(rows, jax.core.Tracer) or bool(np.isnan(rows).any())
    given = {name: jnp.asarray(own) for name, own in weights.items()}
    return likelihood.row_log_prob(has_holes, law, jnp.asarray(rows) - centre, given)
