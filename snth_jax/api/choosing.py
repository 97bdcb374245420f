"""``fit_mixture`` and ``select``: the entry points that fit several models and choose one.

Both check the data, let ``fitting/selection`` fit and compare the candidates, and wrap the winner
in a result. A ``Trial`` is one model that was tried: its line in the table of candidates
(``candidate``), and the ``outcome`` of its fit, which is None if there is no fit.

``Observations`` are the checked rows, weights and covariates. ``gather`` makes them, as the
``original``. In ``observations``, ``roughly_completed`` has filled any missing categories of
covariates by random draws. Candidates are compared on those, and only the winner is then refitted
with the missing categories marginalised.

``tempered`` applies ``extrapolation``: outside the range of the data, it may make a tail no heavier
than the outermost rows support.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
from jax.sharding import Mesh

from snth_jax.api.mixture_result import MixtureResult, result_of
from snth_jax.api.result import FitResult
from snth_jax.data.argument_types import Bounds, ColumnChoice, Covariates, TableLike, Weights
from snth_jax.data.interactions import Interactions
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations, with_terms
from snth_jax.data.redundant import redundant_columns
from snth_jax.data.relations import Relation
from snth_jax.data.seeds import Seed, seed_of
from snth_jax.data.sharing import gather, sorted_columns
from snth_jax.data.sorting import Sorted
from snth_jax.engine.runtime import processes
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting import limits
from snth_jax.fitting.concerns import concerns
from snth_jax.fitting.interactions import with_interactions
from snth_jax.fitting.missing_categories import roughly_completed
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.selection import trials, winner
from snth_jax.fitting.selection.finishing import cut_off, is_linked, with_missing_categories
from snth_jax.fitting.selection.trials import Trial
from snth_jax.fitting.tempering import check_extrapolation, cushioned, tempered
from snth_jax.public import public
from snth_jax.results.uncertainty.bootstrap import require_count

_Choice = TypeVar("_Choice")


def _none_if_auto(choice: _Choice) -> _Choice | None:
    """Replace "auto" by None, and leave an explicit choice as it is."""
    return None if str(choice) == "auto" else choice


def _shared_seed(seed: Seed, mesh: Mesh | None) -> int:
    """Return the first process's seed, since a fresh seed would differ between processes."""
    return int(processes.stacked(mesh, np.uint64(seed_of(seed)))[0])


def _winning_model(best: Trial, tried: list[Trial]) -> FittedModel:
    """Return the best trial's model with the list of all candidates, and warn about its fit."""
    assert best.outcome is not None
    candidates = tuple(trial.candidate._replace(chosen=trial is best) for trial in tried)
    model = best.model.with_record(tried=candidates)
    # The concerns are about convergence, ties, separation and weights.
    for message in concerns(best.outcome.plan, model.record.status):
        warnings.warn(message, FitWarning, stacklevel=3)
    return model


def _find_redundant_columns(data: Observations) -> dict[str, tuple[str, Relation]]:
    """Find the columns that are constant or functions of others, even if categories are missing.

    Each is returned by name, with the reason in words and the relation that reproduces it.
    """
    lacks_category = data.lacks_category  # marks the rows in which a category is missing
    if not lacks_category.any():
        return redundant_columns(data)

    # A randomly filled category would hide a column that is a function of it. So the rows that have
    # their categories are searched first, unless they are half of the data or less, or lack a level
    # (which is a DataError).
    in_complete_rows = {}
    if data.weights @ lacks_category < data.weights.sum() / 2:
        with suppress(DataError):
            in_complete_rows = redundant_columns(data.take(~lacks_category))
    covariate_names = set(data.covariate_names)
    functions_of_covariates = {
        name: (reason, relation)
        for name, (reason, relation) in in_complete_rows.items()
        if covariate_names & set(relation.slopes)  # the keys are the variables that it depends on
    }

    # The remaining columns are searched in all rows, with the categories filled.
    other_positions = [
        position for position, name in enumerate(data.names) if name not in functions_of_covariates
    ]
    other_columns = roughly_completed(data.columns(other_positions))
    return functions_of_covariates | redundant_columns(other_columns)


def _without_redundant_columns(
    data: Observations, table: Sorted
) -> tuple[Observations, dict[str, Any]]:
    """Drop the redundant columns, and give one warning about all that was done to the table.

    ``table`` says which columns were already left out (``left_out``, with the reasons), and which
    columns of text became categorical covariates (``taken``).

    The second result goes into the model's schema, its description of the columns. ``left_out`` has
    each dropped column's position and the reason. ``relations`` has the equations from which
    ``impute`` can later fill such columns.
    """
    redundant = _find_redundant_columns(data)
    names = table.names or data.names
    reasons = table.left_out | {name: reason for name, (reason, _) in redundant.items()}
    left_out = {
        name: (position, reasons[name]) for position, name in enumerate(names) if name in reasons
    }

    actions = []
    if table.taken:
        actions.append(f"took {listing(table.taken, len(table.taken))} as categorical covariates")
    if left_out:
        explanation = "; ".join(f"{name!r} is {reason}" for name, (_, reason) in left_out.items())
        actions.append(f"left out {len(left_out)} column(s): {explanation}")
    if actions:
        warnings.warn(", and ".join(actions), FitWarning, stacklevel=3)

    relations = {
        name: relation
        for name, (_, relation) in redundant.items()
        if name not in data.covariate_names
    }
    relations |= table.groupings  # text that merges a covariate's levels, as a region merges towns
    if redundant:
        kept = [position for position, name in enumerate(data.names) if name not in redundant]
        data = data.columns(kept)
    return data, {"left_out": left_out, "relations": relations}


@public
def fit_mixture(
    data: TableLike,
    components: int | None = None,
    *,
    family: str = "snth",
    bounds: Bounds = None,
    margins: str = "plain",
    weights: Weights = None,
    missing: str = "marginalize",
    max_steps: int = limits.MAX_STEPS,
    seed: Seed = 0,
    extrapolation: str = "auto",
    shrink: bool = False,
    discrete: ColumnChoice = None,
    covariates: Covariates = None,
    smooth: ColumnChoice = None,
    spread: ColumnChoice = None,
    interactions: Interactions = None,
    mesh: Mesh | None = None,
    parts: Sequence[Part] = (),
) -> MixtureResult:
    """Fit a finite mixture of skewed, heavy-tailed components, for model-based clustering.

    The likelihood is maximised from several starts. Weak penalties, which `loglik` leaves out, keep
    a component from degenerating onto ties or a few rows.

    Args:
        data: The observations, one per row, as in `fit`.
        components: The number of components. By default it is chosen by BIC, from 1 to 8.
        family: The family of every component, as in `fit`.
        bounds: Bounds of the columns, as in `fit`. The components share them.
        margins: Plain or flexible margins, as in `fit`. The components share them.
        weights: Frequency weights, as in `fit`.
        missing: How missing values are treated, as in `fit`.
        max_steps: The limit on likelihood evaluations from one start, as in `fit`.
        seed: The random seed of the starts. The same seed gives the same result.
        extrapolation: Whether tails are tempered outside the range of the data, as in `fit`.
        shrink: Whether to use shrinkage priors, as in `fit`. The components' scatter matrices are
            also shrunk towards the pooled one.
        discrete: The binary, ordinal and count columns, as in `fit`.
        covariates: Covariates of the location, as in `fit`. The components share their
            coefficients. If BIC prefers it, the mixing proportions depend on the covariates too, by
            a multinomial logit.
        smooth: The covariates that get penalised splines, as in `fit`. The components share the
            splines.
        spread: Covariates of the log scale (heteroscedasticity), as in `fit`. The whole mixture is
            stretched about its middle, which is its mean before any heavy tail is applied.
        interactions: Pairs of covariates that interact, as in `fit`. The components share them.
        mesh: The devices over which rows are sharded, as in `fit`.
        parts: Your own fitted transformations, as in `fit`. The components share them.

    Returns:
        The fitted mixture.

    Raises:
        DataError: If the data cannot be fitted. The message names the cause.

    Examples:
        >>> y = np.random.default_rng(0).normal([0] * 300 + [20] * 100)
        >>> np.bincount(sj.fit_mixture(y).classify()).tolist()
        [300, 100]
    """
    component_count = None if components is None else require_count(components, "components")
    check_extrapolation(extrapolation)
    mesh = limits.checked_mesh(mesh)
    original = gather(mesh, data, weights, covariates, missing, bounds, discrete)
    observations = roughly_completed(original)
    # Record the spline bases and other terms that these options ask for.
    observations = with_terms(observations, smooth, spread)
    observations = with_interactions(observations, interactions)
    seed = _shared_seed(seed, mesh)
    # A plan holds the data, the parameters and the options. None says that no parameter is fixed.
    plan = make_plan(
        observations, family, None, margins, max_steps=max_steps, shrink=shrink, parts=parts
    )

    with activity("fitting a mixture"), precision(), np.errstate(all="ignore"):
        best, tried = trials.best_mixture(observations, plan._replace(seed=seed), component_count)
    # `firm_guard` says that the components degenerated, and were refitted under a stronger penalty.
    if best.outcome is not None and best.outcome.plan.firm_guard:
        warnings.warn(best.candidate.note, FitWarning, stacklevel=2)

    refitted = with_missing_categories(best, original.covariates)  # None if none is missing
    if refitted is not None:
        best = refitted
        tried = [*tried, refitted]
    model = _winning_model(best, tried)
    return cast(MixtureResult, result_of(tempered(model, extrapolation)))


@public
def select(
    data: TableLike,
    *,
    covariates: Covariates = None,
    weights: Weights = None,
    missing: str = "marginalize",
    bounds: Bounds = "auto",
    seed: Seed = 0,
    extrapolation: str = "auto",
    discrete: ColumnChoice = "auto",
    smooth: ColumnChoice = "auto",
    spread: ColumnChoice = "auto",
    interactions: Interactions = "auto",
    mesh: Mesh | None = None,
) -> FitResult:
    """Select a model for a table automatically, among SNTH, the skew-t and mixtures.

    It finds the columns' bounds and the discrete columns. It then fits candidates with and without
    log transformations, flexible margins and, if there are covariates, splines. The winner has the
    lowest Hannan–Quinn information criterion (HQIC), unless a simpler model comes close to it. The
    aim is a good density, so the components of a mixture need not be real groups.

    Args:
        data: The observations, as in `fit`, or a whole frame. Text with few distinct values becomes
            a categorical covariate, which may have missing values. Identifiers, dates, free text,
            and columns that are constant or an exact function of others are left out. One warning
            lists all of that.
        covariates: Covariates of the location, as in `fit`.
        weights: Frequency weights, as in `fit`.
        missing: How missing values are treated, as in `fit`.
        bounds: Bounds of the columns, as in `fit`. None leaves all columns unbounded.
        seed: The random seed of the mixtures' starts.
        extrapolation: Whether tails are tempered outside the range of the data, as in `fit`. Here
            "auto" tempers every tail that has no variance or reaches much further than the data
            support, so every mean is finite.
        discrete: The binary, ordinal and count columns, as in `fit`. None treats all columns as
            continuous.
        smooth: The covariates that get penalised splines, as in `fit`. Splines are kept only if
            they are clearly better. None tries none.
        spread: Covariates of the log scale (heteroscedasticity), as in `fit`. They are kept only if
            they are clearly better. None tries none.
        interactions: Pairs of covariates that interact, as in `fit`. They are kept only if they are
            clearly better. None tries none.
        mesh: The devices over which rows are sharded, as in `fit`. The candidates for a long table
            are compared on a subsample, on one device.

    Returns:
        A `FitResult` or a `MixtureResult`, whose `candidates` shows what was tried.

    Raises:
        DataError: If no model can be fitted. The message names the cause.

    Examples:
        >>> best = sj.select(sj.datasets.wine())
        >>> best.family, best.margins, round(best.loglik, 3)
        ('snth', 'plain', -721.758)
    """
    check_extrapolation(extrapolation)
    mesh = limits.checked_mesh(mesh)
    # Decide which columns are modelled, which are covariates, and which are left out.
    table = sorted_columns(mesh, data, covariates, weights, missing)
    original = gather(mesh, table.data, weights, table.covariates, missing, bounds, discrete)
    seed = _shared_seed(seed, mesh)
    original, schema_fields = _without_redundant_columns(original, table)
    observations = roughly_completed(original)
    # Splines need covariates. They are also unavailable on a mesh that spans processes, where the
    # observations are a digest: a weighted subsample that stands for the rows of all processes.
    if not observations.covariate_names or observations.is_digest:
        smooth = _none_if_auto(smooth)
        spread = _none_if_auto(spread)
        interactions = _none_if_auto(interactions)
    observations = with_terms(observations, smooth, spread)

    with activity("selecting"), precision(), np.errstate(all="ignore"):
        # Effects that add on one scale interact on another. So if a column is modelled by its log
        # or logit, interactions are also sought with the columns just censored at their bounds.
        without_links = [cut_off(observations)] if is_linked(observations) else []
        observations = with_interactions(observations, interactions, without_links)
        best, tried = winner.best_model(observations, seed)
        # If the winner keeps estimates from rows whose ties were jittered, its refit jitters too.
        has_jittered_ties = winner.stays_unrounded(best)
        refitted = with_missing_categories(best, original.covariates, has_jittered_ties)
        if refitted is not None:  # some category is missing
            best = refitted
            tried = [*tried, refitted]
    # This is empty unless tied values kept a whole kind of model from being fitted.
    ties_warning = winner.lost_to_ties(tried)
    if ties_warning:
        warnings.warn(ties_warning, FitWarning, stacklevel=2)

    model = _winning_model(best, tried)
    # A column that is censored at a bound has a point mass there. If no value lies on that bound,
    # the mass is spread over a narrow interval just inside it.
    model = cushioned(model, observations)
    model = replace(model, schema=model.schema._replace(**schema_fields))
    return result_of(tempered(model, extrapolation, wherever_needed=True))
