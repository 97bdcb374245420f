"""Fits a table in which some values of categorical covariates are missing at random.

Such a row has the likelihood Σ P(level | its other covariates) · f(its values | level). That is
maximised by EM, in Ibrahim's (1990) method of weights: the row is given once for each level, with
the level's probability given the whole row as its weight, and the model is refitted. The first fit,
and any choice among models, uses a table with one rough draw of each missing category.

A *completion* is one way to fill in a row's missing categories. ``levels.py`` lists the completions
with their probabilities, from a chain of multinomial logits. Predictions for new rows use them too.

``Completions`` has one entry for each completion: the number of its row (``rows``), the filled-in
covariates (``x``), and its log-probability within that row (``log_chances``). Its ``given`` applies
Bayes' rule, and ``likeliest`` and ``drawn`` choose one completion of each row. ``Observations`` are
the rows of a fit, with their weights; ``NewRows`` are rows that a fitted model is asked about.

Both hold the modelled values ``y``, and the design matrix ``covariates``, in which a category has
an indicator for each level after the first, all NaN if it is missing. An ``Outcome`` is where the
optimiser ended, with its ``plan``: the rows and the model. A ``FittedModel`` is made from one, and
has the fitted distribution (``law``), a ``schema`` of its columns, and a ``record`` of the fit.
"""

from dataclasses import replace

import numpy as np

from snth_jax.data import checks
from snth_jax.data.covariates import lack_only_categories, sources_of
from snth_jax.data.matching import NewRows
from snth_jax.data.observations import Observations
from snth_jax.data.resolution import unrounded
from snth_jax.distributions.laws.base import Cells
from snth_jax.engine.points import taken
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.status import Status
from snth_jax.errors import DataError
from snth_jax.fitting import levels
from snth_jax.fitting.levels import Completions
from snth_jax.fitting.model import FittedModel, fitted_model, source_of
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.stages import refine

# By name, the rows' values in columns that the model left out because they are functions of others,
# such as a region that follows from the town.
Functions = dict[str, np.ndarray] | None

_MOST_ROUNDS = 50  # of EM; that is enough where up to nine tenths of the information is missing
# EM ends when the squared changes of the levels' probabilities add up to less than this. Its last
# round has then moved the estimates by under a tenth of a standard error.
_TOLERANCE = 1e-3
_LOG_NEGLIGIBLE = np.log(1e-3)  # a level that is this much less likely than the best gets no row
# Methods that take the weights of EM as known are refused beyond this share of rows with a missing
# category. Up to it, their intervals are typically under 3% too short.
_MOST_IGNORED_SHARE = 0.05
# The logit of the rough draws also gets products of its predictors, if an average level has this
# many rows for each product, and if they are few.
_ROWS_PER_PRODUCT = 10
_MOST_PRODUCTS = 36  # those of eight variables; more would cost a long table much memory


def _normal_scores(y: np.ndarray) -> np.ndarray:
    """Turn each column's ranks into standard normal quantiles; NaN stays NaN."""
    from scipy.special import ndtri  # slow imports that only this needs
    from scipy.stats import rankdata

    ranks = rankdata(y, axis=0, nan_policy="omit")
    observed_counts = np.sum(~np.isnan(y), axis=0)
    return np.asarray(ndtri((ranks - 0.5) / observed_counts))


def _rough_predictors(data: Observations) -> np.ndarray:
    """Return the predictors of a missing category that come from the modelled columns.

    They are the columns' normal scores. With enough rows, the squares and products of those and of
    the numeric covariates follow, which tell apart levels that differ in a scale, a slope or a
    correlation.
    """
    scores = np.nan_to_num(_normal_scores(data.y))
    # These are the covariates' own names. A numeric one's column has the same name, but the
    # indicator columns of a categorical one do not.
    sources = sources_of(data.covariate_names, data.levels)
    numeric = [j for j, name in enumerate(data.covariate_names) if name in sources]
    covariate_scores = np.nan_to_num(_normal_scores(data.covariates[:, numeric]))
    factors = np.hstack([scores, covariate_scores])
    first, second = np.triu_indices(factors.shape[1])
    rows_per_level = data.used_count / max(map(len, data.levels.values()))
    if len(first) > min(rows_per_level / _ROWS_PER_PRODUCT, _MOST_PRODUCTS):
        return scores
    return np.hstack([scores, factors[:, first] * factors[:, second]])


def roughly_completed(data: Observations, method: str = "mle") -> Observations:
    """Impute each missing category once, by a draw from a logit on all the rest of its row.

    ``method`` is that of the coming fit. It is only checked, since "two-stage" allows no such rows.
    """
    is_lacking = data.lacks_category
    if not is_lacking.any():
        return data
    if method == "two-stage":
        raise DataError('method="two-stage" needs complete rows: choose missing="drop"')
    # An imputed category would hide that no observed row shows a level's effect on some column.
    weighted_rows = data.used()
    for column, has_value in enumerate(~np.isnan(weighted_rows.y.T)):
        if has_value.any() and not has_value.all():
            checks.require_every_level(weighted_rows, column, has_value)

    predictors = np.hstack([data.covariates, _rough_predictors(data)])
    logits = levels.fit_chain(predictors, data.weights, data.covariate_names, data.levels)
    possible = levels.completions(predictors[is_lacking], logits, data.covariate_names, data.levels)
    x = data.covariates.copy()
    # Keep the covariates, which are the first of the predictors.
    x[is_lacking] = possible.drawn(np.random.default_rng(0))[:, : x.shape[1]]
    return data._replace(covariates=x)


def level_logits(fit: FittedModel) -> dict[str, np.ndarray]:
    """Return the coefficients of the logits of a model's categorical covariates, by name.

    They are fitted on first use, and then kept in the model's record. A model that was saved in
    format 4 or older has none.
    """
    logits = fit.record.level_logits
    source = fit.record.source  # the fitted rows and their plan; None in a saved model
    if fit.schema.levels and not logits and source is not None:
        rows = source.plan.data
        logits.update(
            levels.fit_chain(rows.covariates, rows.weights, rows.covariate_names, rows.levels)
        )
    return logits


def completable(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Mark the rows of a design whose missing categories the model can average over.

    Such a row lacks a category but no numeric covariate, and the model must have its logits.
    """
    is_lacking = lack_only_categories(x, fit.schema.covariate_names, fit.schema.levels)
    return is_lacking & bool(is_lacking.any() and level_logits(fit))


def given_covariates(fit: FittedModel, x: np.ndarray) -> Completions:
    """List the completions of :func:`completable` rows, given only their other covariates."""
    return levels.completions(x, level_logits(fit), fit.schema.covariate_names, fit.schema.levels)


@np.errstate(all="ignore")
@precision()
def log_likelihoods(fit: FittedModel, rows: NewRows, possible: Completions) -> np.ndarray:
    """Return, for each completion, the log-likelihood of its row's values at its covariates."""
    repeated_rows = rows.take(possible.rows)
    rows_at_once = fit.law.rows_at_once(1)  # as many as fit in memory
    by_piece = []
    for first in range(0, len(possible.rows), rows_at_once):
        piece = slice(first, first + rows_at_once)
        piece_rows = repeated_rows.take(piece)
        # Exact values, or else the lower and upper limit of each. `predictive` is the fitted
        # distribution at the given covariates.
        values = Cells(piece_rows.y) if piece_rows.ends is None else Cells(*piece_rows.ends)
        by_piece.append(fit.law.predictive(possible.x[piece]).log_prob(values))
    return np.concatenate(by_piece)


@np.errstate(all="ignore")
def given_rows(fit: FittedModel, rows: NewRows, functions: Functions = None) -> Completions:
    """List the completions of :func:`completable` rows, given their modelled values too."""
    possible = given_covariates(fit, rows.covariates)
    possible = possible.given(log_likelihoods(fit, rows, possible))
    for name, values in (functions or {}).items():
        possible = _given_function(fit, possible, name, values)
    return possible


def without_negligible(possible: Completions) -> Completions:
    """Drop the completions that are so unlikely that they would only cost time."""
    best_of_row = possible.likeliest().log_chances[possible.rows]
    return possible.only(possible.log_chances > best_of_row + _LOG_NEGLIGIBLE).normalised()


def _given_function(
    fit: FittedModel, possible: Completions, name: str, values: np.ndarray
) -> Completions:
    """Rule out the completions that contradict the rows' ``values`` in a left-out column.

    That applies only if the column is a linear function of the covariates alone.
    """
    relation = fit.schema.relations[name]  # its intercept, and its slopes by column name
    design_names = fit.schema.covariate_names
    if relation.of_logarithms or not set(relation.slopes) <= set(design_names):
        return possible
    slopes = [relation.slopes.get(column, 0) for column in design_names]
    implied = relation.intercept + possible.x @ slopes
    stated = values[possible.rows]
    is_consistent = np.isnan(stated) | np.isclose(implied, stated)
    return possible.given(np.where(is_consistent, 0, -np.inf))


def filled_design(
    fit: FittedModel,
    rows: NewRows,
    rng: np.random.Generator | None = None,
    functions: Functions = None,
) -> np.ndarray:
    """Return the rows' design with their likeliest categories, or with ``rng`` a draw of them."""
    is_lacking = completable(fit, rows.covariates)
    if not is_lacking.any():
        return rows.covariates
    # `taken` selects the same rows from each array in `functions`.
    possible = given_rows(fit, rows.take(is_lacking), taken(functions, is_lacking))
    x = np.array(rows.covariates)
    x[is_lacking] = possible.likeliest().x if rng is None else possible.drawn(rng)
    return x


def new_rows_of(data: Observations) -> NewRows:
    """Return fitted rows in the form in which a model takes the rows that it is asked about."""
    return NewRows(data.y, data.covariates, data.ends)


def completed_rows(fit: FittedModel, purpose: str) -> Observations:
    """Return the fitted rows, each once, with a draw of any missing category.

    ``purpose`` names the caller in the error for a saved model, which has no rows.
    """
    data, plan, _ = source_of(fit, purpose)
    if not data.lacks_category.any():
        return plan.data
    rows = data.used()
    return rows._replace(covariates=filled_design(fit, new_rows_of(rows), np.random.default_rng(0)))


def require_few_missing(fit: FittedModel, purpose: str) -> None:
    """Raise a ValueError if a method that takes the categories as known would be overconfident.

    ``purpose`` names that method in the message.
    """
    data = source_of(fit, purpose).data
    share = data.weights @ data.lacks_category / data.weights.sum()
    if share > _MOST_IGNORED_SHARE:
        raise ValueError(
            f"{purpose} cannot allow for missing categories, and {share:.0%} of the rows lack one. "
            'Standard errors do allow for them; or choose missing="drop", or fit imputed tables'
        )


def _with_weighted_copies(rows: Observations, possible: Completions) -> Observations:
    """Return the table of the M-step: the complete rows, and then each completion of the others.

    A completion has its row's weight times its probability.
    """
    complete = np.flatnonzero(~rows.lacks_category)
    lacking = np.flatnonzero(rows.lacks_category)
    repeated = rows.take(np.r_[complete, lacking[possible.rows]])
    probabilities = np.r_[np.ones(len(complete)), np.exp(possible.log_chances)]
    return repeated._replace(
        covariates=np.vstack([rows.covariates[complete], possible.x]),
        weights=repeated.weights * probabilities,
        shards=rows.shards,  # the mesh of devices, if the rows are sharded
    )


def _e_step(outcome: Outcome, lacking: Observations) -> Completions:
    """Return the completions of the ``lacking`` rows that are not negligible under a fit.

    The new model also refits the levels' logits, on the weighted rows of the last M-step.
    """
    fit = fitted_model(outcome.plan.data, outcome)
    return without_negligible(given_rows(fit, new_rows_of(lacking)))


def _observed_loglik(outcome: Outcome, rows: Observations) -> float:
    """Return the log-likelihood of the rows, with their missing categories marginalised.

    It is conditional on the observed covariates. A complete row is its own only completion.
    """
    fit = fitted_model(outcome.plan.data, outcome)
    possible = given_covariates(fit, rows.covariates)
    of_completions = log_likelihoods(fit, new_rows_of(rows), possible)
    return float(rows.weights @ possible.log_totals(of_completions))


def fitted_by_em(outcome: Outcome, data: Observations, is_unrounded: bool = False) -> Outcome:
    """Run EM on ``data`` with missing categories, from the fit of :func:`roughly_completed` rows.

    If that fit ``is_unrounded``, its tied values were jittered within their rounding error, and EM
    jitters them too.
    """
    # A status beyond MAX_STEPS is a failure: a likelihood that is not finite, or a collapsed scale.
    if not data.lacks_category.any() or outcome.status > Status.MAX_STEPS:
        return outcome
    recorded = data.used()  # the rows of positive weight, without jitter
    rows = unrounded(recorded) if is_unrounded else recorded
    lacking = rows.take(rows.lacks_category)
    has_converged = False
    with activity("missing categories"), np.errstate(all="ignore"):
        possible = _e_step(outcome, lacking)
        for _ in range(_MOST_ROUNDS):
            # The M-step optimises on the weighted rows, from the current estimates (`fields`).
            refitted = refine(outcome.plan, outcome.fields, _with_weighted_copies(rows, possible))
            if refitted.status > Status.MAX_STEPS:
                break
            outcome = refitted
            previous = possible
            possible = _e_step(outcome, lacking)
            # The expected indicators of a row are the probabilities of its levels.
            changes = possible.averages(possible.x) - previous.averages(previous.x)
            mean_square = np.average(np.sum(changes**2, axis=1), weights=lacking.weights)
            has_converged = mean_square * len(changes) < _TOLERANCE
            if has_converged:
                break
        # The outcome keeps the rows with their last weights. Those change the standardised units
        # in which its `point` is held, so that is taken to the data's units and back.
        optimum = outcome.plan.problem.fields(outcome.point, outcome.plan.components > 0)
        problem = replace(outcome.plan.problem, data=_with_weighted_copies(recorded, possible))
        outcome = outcome._replace(
            plan=outcome.plan._replace(problem=problem),
            point=problem.point(optimum),
            status=outcome.status if has_converged else Status.MAX_STEPS,
        )
        return outcome._replace(loglik=_observed_loglik(outcome, recorded))
