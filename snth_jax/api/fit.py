"""``fit``, which fits one model to a table, and ``load``, which reads a saved model.

A fit has four steps. The data are checked and become ``Observations``. A ``Plan`` adds the model's
parameters and the options. ``solve`` maximises the likelihood. Its outcome becomes a
``FittedModel``, whose tails may be tempered (made no heavier, outside the range of the data, than
the outermost rows support), and which is wrapped in a result.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jax.sharding import Mesh
from numpy.typing import DTypeLike

from snth_jax.api.base import Result
from snth_jax.api.mixture_result import result_of
from snth_jax.api.result import FitResult
from snth_jax.api.series_result import SeriesResult
from snth_jax.data.argument_types import Bounds, ColumnChoice, Covariates, TableLike, Weights
from snth_jax.data.interactions import Interactions
from snth_jax.data.observations import with_terms
from snth_jax.data.sharing import gather
from snth_jax.errors import FitWarning
from snth_jax.fitting import limits
from snth_jax.fitting.concerns import chance_edge, concerns, has_chance_edge, no_maximum
from snth_jax.fitting.interactions import with_interactions
from snth_jax.fitting.missing_categories import fitted_by_em, roughly_completed
from snth_jax.fitting.model import fitted_model
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.parts.storage import Document
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.stages import solve
from snth_jax.fitting.tempering import check_extrapolation, tempered
from snth_jax.public import public
from snth_jax.results.output import model_files
from snth_jax.series import files as series_files


@public
def fit(
    data: TableLike,
    *,
    family: str = "snth",
    method: str = "mle",
    penalty: bool | str = "auto",
    fixed: Mapping[str, Any] | None = None,
    weights: Weights = None,
    covariates: Covariates = None,
    missing: str = "marginalize",
    max_steps: int = limits.MAX_STEPS,
    dtype: DTypeLike = "float64",
    bounds: Bounds = None,
    margins: str = "plain",
    extrapolation: str = "auto",
    shrink: bool = False,
    discrete: ColumnChoice = None,
    smooth: ColumnChoice = None,
    spread: ColumnChoice = None,
    interactions: Interactions = None,
    mesh: Mesh | None = None,
    parts: Sequence[Part] = (),
) -> FitResult:
    """Fit a multivariate distribution, or a regression with such errors, by maximum likelihood.

    With `covariates` it is a multivariate linear regression. `smooth` makes that an additive model
    (GAM), and `spread` a location and scale, or heteroscedastic, regression in the style of GAMLSS.
    Skewness, tail weights and correlations do not depend on the covariates.

    Args:
        data: An array, a list, a dict of columns, or a pandas, polars or Arrow frame, with one row
            per observation. NaN marks a missing value. `Intervals`, or text such as "<0.7", gives
            censored values.
        family: "snth", "skew-t", "skew-normal" or "normal".
        method: "mle" maximises the joint likelihood. "two-stage" fits each margin alone, and then
            the correlation by EM, which is fast for many columns.
        penalty: Whether to maximise the penalised likelihood of Azzalini and Arellano-Valle (2013),
            which keeps the skewness parameter finite. "auto" does so only where no finite MLE
            exists, and then warns.
        fixed: Parameters to hold at given values, such as `{"skew": 0}` or
            `{"tail": {"chloride": 0.1}}`.
        weights: Frequency weights: how many times each row was observed.
        covariates: The names of some of the frame's columns, or a table with one row per
            observation. The location is then loc + covariates·coefficients. Text and categories are
            dummy coded, with a coefficient for each level after the first.
        missing: "marginalize" uses the likelihood of each row's observed values (full-information
            maximum likelihood, for data missing at random), and sums over the levels of a missing
            category. "drop" uses only complete rows, and "raise" refuses missing values.
        max_steps: The most evaluations of the likelihood from any one starting point.
        dtype: "float64", or "float32" for a device on which float64 is slow.
        bounds: Bounds of columns, such as `{"rain": (0, None)}`; one pair for all columns; or
            "auto". If values lie on a bound, the probability beyond it becomes a point mass there,
            as in a Tobit model. If none do, the family describes the column's logarithm or logit.
        margins: "plain", or "flexible" to fit a sinh-arcsinh transformation of each column jointly
            with the family. That allows lighter tails and more asymmetry.
        extrapolation: How the tails continue outside the range of the data. "tempered" makes them
            no heavier than a generalised Pareto tail fitted to the outermost rows. "model" keeps
            the family's own tails. "auto" tempers a tail that has no variance, in a column with a
            logarithm, a logit or flexible margins.
        shrink: Whether to regularise by shrinkage priors: the skew towards 0, the tails towards a
            common value, and the dependence towards a factor model. The strength of the last two is
            estimated from the data (empirical Bayes). It suits a table with few rows per column,
            and allows more columns than rows.
        discrete: "auto", or the names of binary, ordinal or count columns, which have few levels or
            lie on a coarse grid. Each is modelled as a latent continuous variable that is cut at
            thresholds, as in an ordered probit.
        smooth: "auto" for all numeric covariates, or some of their names. Each adds a penalised
            natural cubic spline to every column's location. Its smoothness is estimated by
            approximate REML (the Fellner–Schall method), and the spline shrinks away if a straight
            line will do.
        spread: "auto" for all covariates, or some of their names. Each column's log scale then
            depends on them: linearly, by level, and through splines of those in `smooth`.
        interactions: Pairs of covariates, such as `[("age", "sex")]`, or "auto" to find pairs by
            forward selection. Each level then has its own slope, or its own spline of a covariate
            in `smooth`, shrunk towards the common one. The log scale has the interaction too if
            both covariates are in `spread`.
        mesh: A `jax.sharding.Mesh` with one axis, over whose devices the rows are sharded. If it
            spans processes, each makes the same call with its own rows.
        parts: Further transformations with fitted parameters, which you have written yourself; see
            "Adding a part" in the manual.

    Returns:
        The fitted model.

    Raises:
        DataError: If the data cannot be fitted. The message names the cause.

    Examples:
        >>> result = sj.fit(sj.datasets.wine())
        >>> round(result.loglik, 3), result.status
        (-721.758, 'converged')
    """
    check_extrapolation(extrapolation)
    mesh = limits.checked_mesh(mesh, method)
    original = gather(mesh, data, weights, covariates, missing, bounds, discrete)
    # `original` is the checked data. Missing categories of covariates are filled by random draws
    # for the first fit, and `fitted_by_em` then marginalises them.
    observations = roughly_completed(original, method)
    # Record the spline bases and other terms that these options ask for.
    observations = with_terms(observations, smooth, spread)
    observations = with_interactions(observations, interactions)
    plan = make_plan(
        observations,
        family,
        fixed,
        margins,
        dtype,
        parts=parts,
        method=method,
        penalty=penalty,
        max_steps=max_steps,
        shrink=shrink,
    )
    outcome = fitted_by_em(solve(plan), original)
    model = fitted_model(original, outcome)
    result = result_of(tempered(model, extrapolation))

    # Warn of a boundary estimate, where the skewness parameter diverges. A user who set `penalty`
    # explicitly already knows of it, or wants it.
    messages = []
    if plan.penalty == "auto":
        if result.penalized:
            messages.append(no_maximum(outcome))
        # An infinite or very large skewness gives the density a sharp edge. With few rows for the
        # number of columns that often happens by chance, which is added to the same warning.
        if has_chance_edge(outcome):
            messages = [". ".join([*messages, chance_edge(plan)])]
    # The further concerns are about convergence, ties, separation and weights.
    for message in messages + concerns(plan, result.status):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _result_from_document(document: Document) -> Result:
    """Make the kind of result that the parsed JSON of a model file describes."""
    if "series" in document:
        return SeriesResult(series_files.model_with(document))
    if "posterior" in document:
        from snth_jax.api.posterior import Posterior  # NumPyro is slow to import
        from snth_jax.results.output import posterior_files

        return Posterior(posterior_files.model_with(document))
    return result_of(model_files.model_with(document))


@public
def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that a result's `save` wrote. The file is data only: no code is run.

    Args:
        path: The JSON file to read.

    Returns:
        The model, without its data: a `FitResult`, `MixtureResult`, `SeriesResult` or `Posterior`.

    Raises:
        DataError: If the file is damaged, is no model, or comes from a newer version.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> r.save("wine.json")
        >>> sj.load("wine.json").loglik == r.loglik
        True
    """
    return model_files.read(path, _result_from_document)
