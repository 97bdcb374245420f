"""``fit``: the entry point for data."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jax.sharding import Mesh

from snth_jax.api.base import Result
from snth_jax.api.mixture_result import result_of
from snth_jax.api.result import FitResult
from snth_jax.api.series_result import SeriesResult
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
    data: Any,
    *,
    family: str = "snth",
    method: str = "mle",
    penalty: bool | str = "auto",
    fixed: Mapping[str, Any] | None = None,
    weights: Any = None,
    covariates: Any = None,
    missing: str = "marginalize",
    max_steps: int = limits.MAX_STEPS,
    dtype: Any = "float64",
    bounds: Any = None,
    margins: str = "plain",
    extrapolation: str = "auto",
    shrink: bool = False,
    discrete: Any = None,
    smooth: Any = None,
    spread: Any = None,
    interactions: Interactions = None,
    mesh: Mesh | None = None,
    parts: Sequence[Part] = (),
) -> FitResult:
    """Fit a distribution to the rows of an array, a list, or a pandas or polars frame.

    Args:
        data: One row per observation. NaN marks a missing cell. `Intervals`, or text such as
            "<0.7", gives censored cells.
        family: "snth", "skew-t", "skew-normal" or "normal".
        method: "mle", or "two-stage" for the marginal fits joined by EM.
        penalty: Whether to maximise Azzalini and Arellano-Valle's penalised likelihood. "auto"
            does so only where no finite MLE exists, and then warns.
        fixed: Parameters to hold, such as `{"skew": 0}` or `{"tail": {"chloride": 0.1}}`.
        weights: How many times each row was observed.
        covariates: The names of some of the frame's columns, or a table with one row per
            observation. The location is then loc + covariates·coefficients. Text and
            categories get a coefficient for each level after the first.
        missing: "marginalize" uses each row's observed cells, and averages over the levels of a
            missing category. "drop" uses only complete rows, and "raise" refuses missing cells.
        max_steps: The most evaluations of the likelihood from any one start.
        dtype: "float64", or "float32" for a device on which float64 is slow.
        bounds: Limits of columns, such as `{"rain": (0, None)}`; one pair for all; or "auto". If
            values sit on a limit, the law's mass beyond is piled there. If none do, a logarithm
            or logit keeps the law inside.
        margins: "plain", or "flexible" to fit an increasing map of each column with the family.
        extrapolation: What the law says beyond the rows. With "tempered", no tail goes on more
            heavily than the outer rows give evidence for; "model" keeps the family's own tails.
            "auto" tempers a tail that a logarithm or flexible margin has left without a variance.
        shrink: Whether to fit under a prior whose strength the rows choose: skew towards 0, tails
            towards a common value, and the dependence towards a few factors. It suits a table with
            few rows for its columns, and takes more columns than rows.
        discrete: "auto", or the names of columns that have few levels or lie on a coarse grid.
            They are modelled as a continuous column that is cut into steps.
        smooth: "auto" for all numeric covariates, or some names. Each adds a spline to every
            column's centre. The rows choose how smooth it is, and remove it if a line will do.
        spread: "auto" for all covariates, or some names. Each column's log spread then follows
            them, by lines, by levels, and by splines of those in `smooth`.
        interactions: Pairs of covariates, such as `[("age", "sex")]`, or "auto" for those that the
            data call for. Each level then has its own line, or its own spline of a covariate in
            `smooth`, shrunk towards the common one. The spread has them too if it follows both.
        mesh: A `jax.sharding.Mesh` with one axis, over whose devices the rows are sharded. If it
            spans processes, each makes the same call with its own rows.
        parts: Further fitted maps that you have written; see "Adding a part" in the manual.

    Returns:
        The fitted model.

    Raises:
        DataError: If the data cannot be fitted; the message names the cause.

    Examples:
        >>> result = sj.fit(sj.datasets.wine())
        >>> round(result.loglik, 3), result.status
        (-721.758, 'converged')
    """
    check_extrapolation(extrapolation)
    mesh = limits.checked_mesh(mesh, method)
    with_gaps = gather(mesh, data, weights, covariates, missing, bounds, discrete)
    observations = roughly_completed(with_gaps, method)
    observations = with_interactions(with_terms(observations, smooth, spread), interactions)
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
    outcome = fitted_by_em(solve(plan), with_gaps)
    result = result_of(tempered(fitted_model(with_gaps, outcome), extrapolation))
    messages = [no_maximum(outcome)] if result.penalized and plan.penalty == "auto" else []
    # A user who chose the penalty has seen the edge, or wants it.
    if plan.penalty == "auto" and has_chance_edge(outcome):
        messages = [". ".join([*messages, chance_edge(plan)])]
    for message in messages + concerns(plan, result.status):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _result_with(document: Document) -> Result:
    """Make the kind of result that a model file holds."""
    if "series" in document:
        return SeriesResult(series_files.model_with(document))
    if "posterior" in document:
        from snth_jax.api.posterior import Posterior  # NumPyro is slow to import
        from snth_jax.results.output import posterior_files

        return Posterior(posterior_files.model_with(document))
    result: Result = result_of(model_files.model_with(document))
    return result


@public
def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that a result's `save` wrote. The file is data only: no code is run.

    Args:
        path: The file.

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
    return model_files.read(path, _result_with)
