"""``fit_mixture`` and ``select``: the entry points that try several models."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from snth_jax.api.mixture_result import MixtureResult, result_of
from snth_jax.api.result import FitResult
from snth_jax.data.interactions import Interactions
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations, with_terms
from snth_jax.data.redundant import redundant_columns
from snth_jax.data.relations import Relation
from snth_jax.data.seeds import seed_of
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


def _shared_seed(seed: Any, mesh: Mesh | None) -> int:
    """The first process's seed, since a fresh one would differ in each."""
    return int(processes.stacked(mesh, np.uint64(seed_of(seed)))[0])


def _chosen(best: Trial, tried: list[Trial]) -> FittedModel:
    """The best trial's model, after any warnings about it."""
    assert best.outcome is not None
    listed = tuple(each.candidate._replace(chosen=each is best) for each in tried)
    model = best.model.with_record(tried=listed)
    for message in concerns(best.outcome.plan, model.record.status):
        warnings.warn(message, FitWarning, stacklevel=3)
    return model


def _redundant(data: Observations) -> dict[str, tuple[str, Relation]]:
    """Find the columns that add nothing, as ``redundant_columns`` does in a complete design."""
    is_lacking = data.lacks_category
    if not is_lacking.any():
        return redundant_columns(data)
    # A drawn category would hide a column that is a function of it. So the rows that have their
    # categories are searched first, unless they are few, or lack a level.
    of_categories = {}
    if data.weights @ is_lacking < data.weights.sum() / 2:
        with suppress(DataError):
            of_categories = redundant_columns(data.take(~is_lacking))
    design_names = set(data.covariate_names)
    of_categories = {
        name: entry for name, entry in of_categories.items() if design_names & set(entry[1].slopes)
    }
    others = [index for index, name in enumerate(data.names) if name not in of_categories]
    return of_categories | redundant_columns(roughly_completed(data.columns(others)))


def _without_redundant(data: Observations, table: Sorted) -> tuple[Observations, dict[str, Any]]:
    """The columns that add something, and a schema's entries on the rest. It warns of all that."""
    found = _redundant(data)
    names = table.names or data.names
    reasons = table.left_out | {name: why for name, (why, _) in found.items()}
    left_out = {name: (at, reasons[name]) for at, name in enumerate(names) if name in reasons}
    each = "; ".join(f"{name!r} is {why}" for name, (_, why) in left_out.items())
    done = [f"left out {len(left_out)} column(s): {each}"] * bool(left_out)
    if table.taken:
        done.insert(0, f"took {listing(table.taken, len(table.taken))} as categorical covariates")
    if done:
        warnings.warn(", and ".join(done), FitWarning, stacklevel=3)
    relations = {name: own for name, (_, own) in found.items() if name not in data.covariate_names}
    relations |= table.groupings
    kept = [index for index, name in enumerate(data.names) if name not in found]
    return data.columns(kept) if found else data, {"left_out": left_out, "relations": relations}


@public
def fit_mixture(
    data: Any,
    components: int | None = None,
    *,
    family: str = "snth",
    bounds: Any = None,
    margins: str = "plain",
    weights: Any = None,
    missing: str = "marginalize",
    max_steps: int = limits.MAX_STEPS,
    seed: Any = 0,
    extrapolation: str = "auto",
    shrink: bool = False,
    discrete: Any = None,
    covariates: Any = None,
    smooth: Any = None,
    spread: Any = None,
    interactions: Interactions = None,
    mesh: Mesh | None = None,
    parts: Sequence[Part] = (),
) -> MixtureResult:
    """Fit a mixture, for a table that holds several groups. Each may be skewed and heavy-tailed.

    Args:
        data: As in `fit`.
        components: How many; by default the number from 1 to 8 with the lowest BIC.
        family: That of every component, as in `fit`.
        bounds: As in `fit`; the components share them.
        margins: As in `fit`; the components share them.
        weights: As in `fit`.
        missing: As in `fit`.
        max_steps: As in `fit`.
        seed: Of the starts. The same seed gives the same result.
        extrapolation: As in `fit`.
        shrink: As in `fit`; the components' scatters are also drawn towards their pooled one.
        discrete: As in `fit`.
        covariates: As in `fit`; the components share their coefficients. Their proportions follow
            the covariates too, where BIC prefers that.
        smooth: As in `fit`; the components share the curves.
        spread: As in `fit`; it stretches the whole mixture about its middle.
        interactions: As in `fit`; the components share them.
        mesh: As in `fit`.
        parts: As in `fit`; the components share them.

    Returns:
        The fitted mixture.

    Raises:
        DataError: If the data cannot be fitted; the message names the cause.

    Examples:
        >>> y = np.random.default_rng(0).normal([0] * 300 + [20] * 100)
        >>> np.bincount(sj.fit_mixture(y).classify()).tolist()
        [300, 100]
    """
    count = None if components is None else require_count(components, "components")
    check_extrapolation(extrapolation)
    mesh = limits.checked_mesh(mesh)
    with_gaps = gather(mesh, data, weights, covariates, missing, bounds, discrete)
    observations = roughly_completed(with_gaps)
    observations = with_interactions(with_terms(observations, smooth, spread), interactions)
    seed = _shared_seed(seed, mesh)
    plan = make_plan(
        observations, family, None, margins, max_steps=max_steps, shrink=shrink, parts=parts
    )
    with activity("fitting a mixture"), precision(), np.errstate(all="ignore"):
        best, tried = trials.best_mixture(observations, plan._replace(seed=seed), count)
    if best.outcome is not None and best.outcome.plan.firm_guard:
        warnings.warn(best.candidate.note, FitWarning, stacklevel=2)
    if (last := with_missing_categories(best, with_gaps.covariates)) is not None:
        best, tried = last, [*tried, last]
    return result_of(tempered(_chosen(best, tried), extrapolation))


@public
def select(
    data: Any,
    *,
    covariates: Any = None,
    weights: Any = None,
    missing: str = "marginalize",
    bounds: Any = "auto",
    seed: Any = 0,
    extrapolation: str = "auto",
    discrete: Any = "auto",
    smooth: Any = "auto",
    spread: Any = "auto",
    interactions: Interactions = "auto",
    mesh: Mesh | None = None,
) -> FitResult:
    """Model a table: find its bounds, try SNTH, the skew-t and mixtures, and return the best.

    The best has the lowest Hannan–Quinn criterion, unless a simpler model is close to it.

    Args:
        data: As in `fit`, or a whole frame. Text with few values becomes a categorical covariate,
            which may have missing values. Identifiers, dates, free text, and columns that are
            constant or an exact function of others are left out. One warning lists all of that.
        covariates: As in `fit`.
        weights: As in `fit`.
        missing: As in `fit`.
        bounds: As in `fit`; None for none.
        seed: Of the mixtures' starts.
        extrapolation: As in `fit`, but "auto" tempers every tail that has no variance or goes far
            beyond what the rows allow. So every mean is finite.
        discrete: As in `fit`; None for none.
        smooth: As in `fit`; None for none. Curves are kept only if they are clearly better.
        spread: Likewise.
        interactions: Likewise.
        mesh: As in `fit`. A long table's candidates are compared on some rows, on one device.

    Returns:
        A `FitResult` or a `MixtureResult`, whose `candidates` shows what was tried.

    Raises:
        DataError: If no model can be fitted; the message names the cause.

    Examples:
        >>> best = sj.select(sj.datasets.wine())
        >>> best.family, best.margins, round(best.loglik, 3)
        ('snth', 'plain', -721.758)
    """
    check_extrapolation(extrapolation)
    mesh = limits.checked_mesh(mesh)
    table = sorted_columns(mesh, data, covariates, weights, missing)
    with_gaps = gather(mesh, table.data, weights, table.covariates, missing, bounds, discrete)
    seed = _shared_seed(seed, mesh)
    with_gaps, others = _without_redundant(with_gaps, table)
    observations = roughly_completed(with_gaps)
    if not observations.covariate_names or observations.is_digest:  # "auto" then finds nothing
        choices = smooth, spread, interactions
        smooth, spread, interactions = (None if str(own) == "auto" else own for own in choices)
    observations = with_terms(observations, smooth, spread)
    with activity("selecting"), precision(), np.errstate(all="ignore"):
        unlinked = [cut_off(observations)] if is_linked(observations) else []
        observations = with_interactions(observations, interactions, unlinked)
        best, tried = winner.best_model(observations, seed)
        last = with_missing_categories(best, with_gaps.covariates, winner.stays_unrounded(best))
        if last is not None:
            best, tried = last, [*tried, last]
    if lost := winner.lost_to_ties(tried):
        warnings.warn(lost, FitWarning, stacklevel=2)
    model = cushioned(_chosen(best, tried), observations)
    model = replace(model, schema=model.schema._replace(**others))
    return result_of(tempered(model, extrapolation, wherever_needed=True))
