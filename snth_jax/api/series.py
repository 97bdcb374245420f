"""``fit_series``, which fits a multivariate time series, and ``series_log_prob``, its likelihood.

The location is a vector autoregression (VAR) with seasonal terms and covariates. Each column's
volatility may follow a GJR-GARCH(1, 1) model (Glosten, Jagannathan and Runkle, 1993), and the
correlation a DCC model (Engle, 2002). The innovations, which arguments call "shocks", have one of
the library's families. This module checks the arguments and gives the warnings, and
``snth_jax/series`` does the work.
"""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from snth_jax.api.series_result import SeriesResult
from snth_jax.data.argument_types import Bounds, Covariates, TableLike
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

if TYPE_CHECKING:
    from snth_jax.distributions.adapter import LawDistribution

_Meaning = TypeVar("_Meaning")

# The options of `fit` that a series does not take, each with the reason. Here "weights" are the
# frequency weights of rows.
_REFUSED_OPTIONS = {
    "weights": "each row counts once, in its place in time",
    "mesh": "each row needs those before it, so they stay on one device",
    "missing": "missing values are always marginalised",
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


def _look_up(name: str, value: object, options: Mapping[str | None, _Meaning]) -> _Meaning:
    """Return ``options[value]``, or raise a ValueError that names the argument, ``name``."""
    if not isinstance(value, str | None) or value not in options:
        choices = ", ".join(f'"{option}"' for option in options if option)
        raise ValueError(f"{name} must be one of {choices}; got {value!r}")
    return options[value]


def _models_to_try(name: str, value: str | None, models: tuple[str, ...]) -> tuple[str, ...]:
    """Return the volatility or correlation models that an argument asks for.

    "auto" asks for all ``models``, and None for the first of them, which is the constant one.
    """
    options: dict[str | None, tuple[str, ...]] = {"auto": models, None: models[:1]}
    options |= {model: (model,) for model in models}
    return _look_up(name, value, options)


def _checked_period(period: float | None) -> float:
    """Return the seasonal period in rows, or 0 for no seasonality."""
    if period is not None and not (isinstance(period, Real) and 2 <= float(period) < np.inf):
        raise ValueError(f"period must be a number of rows, at least 2, or None; got {period!r}")
    return float(period or 0)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


@public
def fit_series(
    data: TableLike,
    period: float | None = None,
    *,
    covariates: Covariates = None,
    lags: int | str = "auto",
    volatility: str | None = "auto",
    correlation: str | None = "auto",
    family: str = "auto",
    bounds: Bounds = "auto",
    margins: str = "auto",
    max_steps: int = limits.MAX_STEPS,
    log_returns: bool = False,
    **refused: object,
) -> SeriesResult:
    """Fit a multivariate time series: a VAR with GJR-GARCH volatility and DCC correlation.

    The location of each row is a vector autoregression (VAR) with seasonal terms and covariates.
    The innovations may be skewed and heavy-tailed. With "auto", the lags are chosen by BIC, and the
    volatility, the correlation and the family by the Hannan–Quinn criterion. The result's
    `candidates` lists the models that were compared.

    Args:
        data: One row for each time, and up to 40 columns. NaN marks a missing value. Dates, in the
            index or in a column, put the rows in order, and an absent date is a missing row.
            Without dates, the oldest row comes first.
        period: The length of a seasonal cycle in rows, such as 12 for months or 365.25 for days.
            The seasonality is a sum of Fourier terms.
        covariates: Exogenous regressors of the location, as in `fit`. A forecast needs their future
            values. A table of them that has dates is matched by date.
        lags: The order of the VAR: how many earlier rows, of all columns, enter the location.
        volatility: "constant"; "gjr" for a GJR-GARCH(1, 1) model of each column, in which a fall
            can move the volatility differently from a rise; or "spillover" for one in which the
            other columns' innovations raise it too.
        correlation: "constant", or "dcc" for Engle's dynamic conditional correlation, which acts on
            the latent normal part of the innovations.
        family: The family of the innovations, as in `fit`. "auto" tries the skew-t and SNTH.
        bounds: Bounds of the columns, as in `fit`, or None for none. A bound that "auto" finds
            holds only until a later row passes it.
        margins: "plain", or "flexible" for a sinh-arcsinh transformation of the innovations. "auto"
            is flexible, unless the family is the normal or the skew-normal.
        max_steps: The limit on likelihood evaluations from one start, as in `fit`.
        log_returns: Whether the columns are prices, whose log returns are to be modelled. Later
            rows must then be prices too, while all results and stress scenarios are in log returns.
            Covariates are taken as they are.
        **refused: Other options of `fit`, such as `weights` or `mesh`, raise a ValueError.

    Returns:
        A `SeriesResult`, for forecasts, risk measures and backtests.

    Raises:
        DataError: If the data cannot be fitted. The message names the cause.

    Examples:
        >>> y = np.random.default_rng(0).standard_t(5, (300, 2))
        >>> s = sj.fit_series(y)
        >>> s.lags, s.volatility, s.correlation
        (0, 'constant', 'constant')
    """
    for name, value in refused.items():
        if name not in _REFUSED_OPTIONS:
            raise TypeError(f"fit_series() got an unexpected keyword argument {name!r}")
        if value is not None:
            raise ValueError(f"a series takes no {name}=: {_REFUSED_OPTIONS[name]}")
    # The models among which the fit chooses. A tuple lists the candidates, and lags=None means that
    # the order is chosen too.
    choices = choosing.Choices(
        period=_checked_period(period),
        lags=None if _is_auto(lags) else require_count(lags, 'lags, unless "auto",', least=0),
        families=choosing.FAMILIES if _is_auto(family) else (family_named(family).name,),
        volatilities=_models_to_try("volatility", volatility, VOLATILITIES),
        correlations=_models_to_try("correlation", correlation, CORRELATIONS),
        margins=_look_up(
            "margins", margins, {kind: kind for kind in ("auto", "plain", "flexible")}
        ),
        max_steps=require_count(max_steps, "max_steps"),
    )
    if not isinstance(log_returns, bool | np.bool_):
        raise ValueError(f"log_returns must be True or False, got {log_returns!r}")

    # Check the data and put them in time order. The two results hold the same rows. `observations`
    # is the table as any fit takes it, with the columns' names and bounds. `series_rows` adds their
    # place in time, and how they correspond to the rows that the caller gave.
    observations, series_rows = first_rows(
        data, covariates, bounds, choices.period, bool(log_returns)
    )
    if len(observations.names) == 1:
        if correlation == "dcc" or volatility == "spillover":
            raise ValueError('correlation="dcc" and volatility="spillover" need several columns')
        univariate = tuple(kind for kind in choices.volatilities if kind != "spillover")
        choices = choices._replace(correlations=("constant",), volatilities=univariate)
    # `activity` names the work in the progress line, and `precision` sets JAX to float64.
    with activity("fitting a series"), precision(), np.errstate(all="ignore"):
        has_guessed_bounds = guessed_columns(bounds, observations.names)  # marks the "auto" ones
        model = choosing.fit_series(observations, series_rows, has_guessed_bounds, choices)

    record = model.record
    # `rows_seen` returns the rows as fitted, in which values that were merely carried forward are
    # missing. Its argument is text for an error that only a model loaded from a file can raise.
    fitted_values = model.rows_seen("").y
    fitted_rows = observations._replace(y=fitted_values).used()  # drops the rows that came empty
    is_sensitive_to_ties = model.table.family.minds_ties  # its shape can bend towards tied values
    # Collect the warnings: first of a fit that did not converge, and of tied values.
    messages = of_rows(fitted_rows, record.status, is_sensitive_to_ties)
    if log_returns:
        # Covariates are not differenced, so warn if some look like prices.
        messages += doubts.of_covariates_beside_returns(fitted_rows)
    # `remarks` holds the warnings that arose in fitting, by topic. `of_edges` warns of a nearly
    # nonstationary VAR, GARCH or DCC, which a remark that the columns are prices already explains.
    stationarity_messages = [] if "prices" in record.remarks else doubts.of_edges(model)
    for message in [*messages, *record.remarks.values(), *stationarity_messages]:
        warnings.warn(message, FitWarning, stacklevel=2)
    return SeriesResult(model)


@public
def series_log_prob(
    shocks: "LawDistribution", y: ArrayLike, centre: ArrayLike = 0.0, **weights: ArrayLike
) -> Array:
    """Return the GJR-GARCH and DCC log-likelihood of `fit_series`, as a pure JAX function.

    It works under `jit`, `vmap` and `grad`, so a NumPyro model can pass it to `numpyro.factor`.

    Let m be the mean that `shocks` would have without heavy tails. Each column of `shocks` is
    stretched about m by √h, where h is a relative variance that follows

        next h = (1 − alpha − gamma/2 − beta) + (alpha + gamma·[ε < 0])·ε² + beta·h

    Here ε is `y − centre − m`, divided by the sample standard deviation of `y − centre`. So h is
    about 1 on average (variance targeting). Its initial value comes from the first rows.

    Args:
        shocks: The distribution of the innovations, `y − centre`, when h is 1: an `SNTH` or a
            `SkewT`.
        y: The series, of shape (rows, columns), with the oldest row first. NaN marks a missing
            value.
        centre: The part of each row's location that comes from lags and covariates. It must be
            finite.
        **weights: The parameters of the dynamics (not weights of rows), named as in a result's
            `dynamics`. `alpha`, `beta` and optionally `gamma` give the volatility above.
            `spillover` is the share of each ε² that is replaced by the squared size of the whole
            row. `dcc_a` and `dcc_b` are DCC's coefficients of the latest row and of the previous
            state. `shock_asymmetry` and `shock_lightness` give flexible margins, a sinh-arcsinh
            transformation that is the identity at 0 and 1; a lightness above 1 makes the tails
            lighter. `spillover`, `dcc_a` and `dcc_b` are single numbers. The others may also have
            one value for each column.

    Returns:
        Each row's log-density given the earlier rows. All are NaN if a constraint is broken. None
        of alpha, beta, alpha + gamma, spillover, dcc_a and dcc_b may be negative. None of
        alpha + gamma/2 + beta, spillover and dcc_a + dcc_b may exceed 1. So `gamma` may be
        negative, down to −alpha. `shock_asymmetry` may have either sign. `shock_lightness` should
        be positive, which is not checked.

    Examples:
        >>> law = sj.SNTH(np.zeros(2), np.ones(2), np.eye(2), np.zeros(2), np.full(2, 0.1))
        >>> y = np.random.default_rng(0).normal(size=(50, 2))
        >>> sj.series_log_prob(law, y, alpha=0.1, beta=0.8).shape
        (50,)
    """
    from snth_jax.distributions.adapter import law_of  # NumPyro is slow to import

    # A law is the plain pytree inside one of the library's NumPyro distributions. A `FamilyLaw` is
    # neither transformed nor a mixture, and its `form` holds the formulas that the likelihood
    # needs. Its shape is (columns,), after any batch axes.
    law = law_of(shocks) if hasattr(shocks, "_law") else None
    if not isinstance(law, FamilyLaw) or not hasattr(law, "form") or len(law.shape) > 1:
        raise ValueError("shocks must be one SNTH or SkewT, with no batch axis")

    volatility_names = (*GJR, Spillover.name)  # "alpha", "gamma", "beta" and "spillover"
    margin_names = ShockShape.parameters  # "shock_asymmetry" and "shock_lightness"
    unknown_names = set(weights) - {*volatility_names, *DCC, *margin_names}
    if unknown_names:
        raise TypeError(
            f"series_log_prob() got an unexpected keyword argument {min(unknown_names)!r}"
        )
    # Any parameter of the volatility needs alpha and beta. DCC is ("dcc_a", "dcc_b"), and either
    # needs the other.
    alpha_and_beta = GJR[::2]  # leaves out "gamma"
    for names, required in (volatility_names, alpha_and_beta), (DCC, DCC):
        if set(names) & set(weights) and not set(required) <= set(weights):
            raise ValueError(f"a GARCH or DCC model needs both {' and '.join(required)}")

    rows = y if isinstance(y, jax.Array) else np.asarray(y, float)
    if rows.shape[1:] != law.shape:
        raise ValueError(f"y must have shape (rows, {law.shape[0]}), got {rows.shape}")
    # Traced rows cannot be inspected, so they are treated as if values were missing.
    may_have_missing = isinstance(rows, jax.core.Tracer) or bool(np.isnan(rows).any())
    parameters = {name: jnp.asarray(value) for name, value in weights.items()}
    innovations = jnp.asarray(rows) - centre
    return likelihood.row_log_prob(may_have_missing, law, innovations, parameters)
