"""The covariance of the estimates, from the observed or expected information, or the sandwich.

The information is computed in the optimiser's whitened coordinates (see ``curvatures.py``), in
which collinear columns do not look singular. The delta method then carries its inverse to the
parameters that users see. A ``Problem`` holds the fitted rows and converts between the two sets of
units, and ``Fields`` are arrays by the names of their parameters. A "part" is a fitted
transformation, such as the covariates' effects or flexible margins, with its parameters.

The covariance is J·H⁻¹·V·H⁻¹·Jᵀ. The Jacobian J (parameters, coordinates) holds the derivatives of
the users' parameters. H is the information and V the variance of the score, both (coordinates,
coordinates). V is the sum of the scores' outer products in the sandwich, and equals H otherwise.

A ``Plan`` is the problem with the options of the fit, and a ``Point`` is the optimum in
standardised units. ``fit.table`` lists the parameters: ``flatten`` joins them into one vector, and
``unflatten`` splits one by name. "Curves" (``smooths``) are penalised smooth effects of covariates.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import jax
import numpy as np

from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine import curvature
from snth_jax.engine.points import Point
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.fitting.families.base import Fields, components_of
from snth_jax.fitting.model import FittedModel, on_bound, source_of, whole_source_of
from snth_jax.fitting.problem import Problem
from snth_jax.kernels.cells import Block
from snth_jax.results.uncertainty import curvatures
from snth_jax.results.uncertainty.bootstrap import simulated
from snth_jax.results.uncertainty.missing_information import missing_information
from snth_jax.special.arrays import on_host

KINDS = ("observed", "expected", "sandwich")
_MOST_PARAMETERS = 25_000  # a matrix of more takes over 5 GB; 200 columns have 20,700
# Simulated rows for an expected information that has no formula. Standard errors then err by 1%.
_EXPECTATION_ROWS = 1 << 17

# The likelihood is flat along an eigenvector of the information whose eigenvalue is below either of
# the first two limits. A parameter has no standard error if more than the third share of the length
# of its gradient lies along such directions.
_LEAST_INFORMATION = 1e-3  # in whitened coordinates, a standard error above 30 means nothing
_LEAST_RELATIVE_INFORMATION = 1e-13  # as a share of the largest eigenvalue; less is rounding error
_MOST_FLAT_SHARE = 0.02


def why_none(fit: FittedModel) -> str | None:
    """Return the reason why this fit has no standard errors, or None if it has them."""
    if fit.record.method == "two-stage":
        return "a two-stage estimate is no maximum of the likelihood (bootstrap() works)"
    if len(fit.record.fixed) > _MOST_PARAMETERS:
        return f"the information of over {_MOST_PARAMETERS:,} parameters is too large"
    if fit.record.status != "converged":
        return "the fit did not converge to a finite maximum"
    return None


def _derivatives_in_data_units(
    fit: FittedModel, problem: Problem, changes: list[curvatures.ParameterChanges]
) -> list[Fields]:
    """Convert the parameters' derivatives along each coordinate to the names and units of users.

    ``changes`` has three derivatives for each coordinate, in standardised units: of the mixing
    proportions, of the family's own tuple of parameters, and of the parts' parameters.
    ``components_of`` splits such a tuple into one for each component, and ``field_changes`` applies
    the chain rule from it to the named parameters.
    """
    estimates = components_of(fit.law.params)
    derivatives = []
    for share_changes, family_changes, part_changes in changes:
        by_component = list(
            map(fit.table.family.field_changes, estimates, components_of(family_changes))
        )
        shares = share_changes if fit.is_mixture else None
        # `of_changes` are the units without their offsets, which a derivative does not have.
        derivatives.append(
            problem.in_data_units(by_component, part_changes, shares, problem.units.of_changes)
        )
    # An infinite df is held fixed, and has no derivative.
    return jax.tree.map(partial(np.nan_to_num, posinf=0, neginf=0), derivatives)


def _with_average_proportions(fit: FittedModel, problem: Problem, derivatives: Fields) -> Fields:
    """Replace the derivative of a mixture's proportions by that of their average over the rows.

    The average is what is reported if the proportions follow the covariates, by a multinomial
    logit. For any other model the ``derivatives`` along one coordinate are returned unchanged.
    """
    logit = fit.table.proportions
    if logit is None:
        return derivatives
    rows = problem.data
    shares = np.exp(fit.law.log_shares_at(rows.covariates))  # (rows, components)
    # The first component is the reference, whose slopes are 0.
    slope_changes = np.pad(derivatives["log_odds"], ((0, 0), (1, 0)))
    effect_changes = logit.features(rows.covariates) @ slope_changes
    # The change in each row's logits: that of log(proportion), plus that of the covariates' effect.
    logit_changes = derivatives["proportions"] / fit.law.shares + effect_changes
    # The derivative of the softmax.
    share_changes = shares * (logit_changes - np.sum(shares * logit_changes, axis=1, keepdims=True))
    return derivatives | {"proportions": np.average(share_changes, axis=0, weights=rows.weights)}


def _simulated_rows(fit: FittedModel, problem: Problem) -> Block:
    """Draw rows from the fit, over which an expected information is averaged by Monte Carlo.

    They have the data's covariates and missing values, and together the data's total weight. They
    are returned in the optimiser's units.
    """
    template = problem.data.at_even_steps(_EXPECTATION_ROWS)  # resampled by weight
    # A bound either has a point mass (it is "piled"), or is enforced by a log or logit link. The
    # caller has checked that no row lies on a point mass, so those are no part of the likelihood,
    # and the rows are drawn with the links alone.
    support = fit.law.support
    links = support._replace(limits=support.links(), piled=np.zeros_like(support.piled))
    draws = simulated(fit.with_law(support=links), template, 0, 0).y  # with a fixed seed
    # The optimiser sees the values after those logarithms and logits.
    linked = cast(np.ndarray, Warp(*links.limits).to_base(draws)[0])
    weights = np.full(_EXPECTATION_ROWS, fit.record.nobs / _EXPECTATION_ROWS)
    return problem.in_units(template._replace(y=linked, weights=weights, ends=None))[0]


def _expected_information(fit: FittedModel, problem: Problem, jacobian: np.ndarray) -> np.ndarray:
    """Compute the expected information of complete rows, from the family's information of one row.

    ``jacobian`` (parameters, coordinates) converts it to the optimiser's coordinates. Its rows are
    the family's parameters, with the location first, and then any regression coefficients. With n
    the total weight, I the information of one row and L its block for the location, the result is

        n·J̄ᵀ·I·J̄ + Σ scatter[a, b]·B[a]ᵀ·L·B[b]

    J̄ is the Jacobian of the family's parameters at the mean of the covariates. The sum is over
    pairs of covariates, and B[a] (p, coordinates) is the Jacobian of the slopes on covariate a.
    """
    row_information = np.nan_to_num(fit.table.family.information(fit.law.params))
    family_size = len(row_information)
    column_count = len(fit.names)
    weights, x = problem.data.weights, problem.data.covariates
    mean_x = weights @ x / weights.sum()
    scatter = (x - mean_x).T * weights @ (x - mean_x)

    # A covariate moves the location alone, so a row's derivative is linear in (1, x − mean). The
    # information thus has a term at the mean of the covariates, and a term from their scatter.
    slopes = jacobian[family_size:].reshape(len(mean_x), column_count, jacobian.shape[1])
    jacobian_at_mean = jacobian[:family_size].copy()
    jacobian_at_mean[:column_count] += np.tensordot(mean_x, slopes, 1)
    location_information = row_information[:column_count, :column_count]
    from_scatter = np.einsum(
        "ab,aik,ij,bjl->kl", scatter, slopes, location_information, slopes, optimize=True
    )
    return weights.sum() * jacobian_at_mean.T @ row_information @ jacobian_at_mean + from_scatter


def _influence(
    information: np.ndarray, jacobian: np.ndarray, point: Point
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``jacobian`` times the pseudo-inverse of the information, which skips flat directions.

    The second result marks the parameters that change along those, and so are not identified.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(information / 2 + information.T / 2)
    # Where the slant (Azzalini's skewness parameter) is large, the curvature along it is small by
    # nature. So the threshold falls with `strength`, which is slantᵀ·Ω·slant in the first
    # component.
    least_information = _LEAST_INFORMATION / np.sqrt(1 + point.member(0).strength)
    is_flat = eigenvalues < max(least_information, _LEAST_RELATIVE_INFORMATION * eigenvalues.max())
    loadings = jacobian @ eigenvectors
    flat_lengths = np.linalg.norm(loadings[:, is_flat], axis=1)
    is_unidentified = flat_lengths > _MOST_FLAT_SHARE * np.linalg.norm(loadings, axis=1)
    influence = loadings[:, ~is_flat] / eigenvalues[~is_flat] @ eigenvectors[:, ~is_flat].T
    return influence, is_unidentified


def _compute_covariance(fit: FittedModel, kind: str) -> np.ndarray:
    """Compute one of the ``KINDS`` of covariance, in float64 whatever the fit's precision was."""
    # Both raise an error if the data are not at hand. The first also needs all rows in one process.
    read_source = whole_source_of if kind == "expected" else source_of
    _, plan, point = read_source(fit, f"the {kind} covariance")
    # A part's parameter that is on its bound is held there, as a fixed one is. NaN means free.
    is_held = fit.record.fixed | on_bound(fit)
    held_values = fit.table.unflatten(np.where(is_held, fit.law.estimates, np.nan), np.nan)
    held_in_parts = {name: held_values[name] for name in fit.table.part_of}
    problem = replace(plan.problem, dtype="float64").holding(**held_in_parts)
    plan = plan._replace(problem=problem)
    point = jax.tree.map(lambda array: np.asarray(array, float), point)
    # `most_intervals` is the largest number of values in a row that are not exact.
    if kind == "expected" and problem.most_intervals:
        raise ValueError(
            "the expected information needs exact values, and some of these are censored, discrete "
            'or on a bound: use kind="observed"'
        )
    if kind == "expected" and fit.table.smooths:
        raise ValueError('the expected information has no penalty of curves: use kind="observed"')

    # The optimum, with the held values and penalties that define the objective.
    optimum = curvature.Optimum(point, plan.setting, on_host(fit.record.penalized))
    information, changes = curvatures.observed(plan, optimum)
    derivatives = _derivatives_in_data_units(fit, problem, changes)
    reported = [_with_average_proportions(fit, problem, fields) for fields in derivatives]
    jacobian = np.stack([fit.table.flatten(fields) for fields in reported], axis=1)
    # A row with a missing categorical covariate is fitted once for each level that it may have. The
    # variance of its score over those levels must be subtracted (Louis, 1982).
    lost_information = missing_information(fit, derivatives)

    if kind == "expected":
        # The formula holds for complete rows of one distribution, with at most a linear regression
        # (`is_plain`). Otherwise the outer product of the scores is averaged over simulated rows.
        needs_simulation = fit.record.n_missing or not fit.table.is_plain or fit.is_mixture
        if needs_simulation:
            information = curvatures.of_scores(plan, optimum, _simulated_rows(fit, problem))
        else:
            information = _expected_information(fit, problem, jacobian)
    information = information - lost_information
    # The prior of a shrunk fit was estimated from these same rows, and tells nothing new. So its
    # contribution to the curvature is scaled out. Along the coordinates of the scatter matrix,
    # `stiffness` is 1/√(1 + the prior's pseudo-observations per row); along the others it is 1.
    if kind != "expected" and plan.prior is not None:
        step_factors = curvatures.stiffness(plan, point)
        information = information * np.outer(step_factors, step_factors)
    if not np.isfinite(information).all():
        return np.full((len(jacobian),) * 2, np.nan)

    influence, is_unidentified = _influence(information, jacobian, point)
    if kind == "sandwich":
        score_variance = curvatures.of_scores(plan, optimum) - lost_information
    else:
        score_variance = information
    matrix = influence @ score_variance @ influence.T  # J·H⁻¹·V·H⁻¹·Jᵀ
    matrix = matrix / 2 + matrix.T / 2
    has_no_error = is_unidentified | is_held
    matrix[has_no_error] = matrix[:, has_no_error] = np.nan
    return matrix


def covariance(fit: FittedModel, kind: str = "observed") -> np.ndarray:
    """Return the covariance of ``fit.law.estimates``. It is computed once, and kept with the fit.

    It is NaN for a parameter that is held fixed, that is on its bound, or along which the
    information is singular.
    """
    if why_none(fit):
        return np.broadcast_to(np.nan, (len(fit.record.fixed),) * 2)
    if kind not in fit.record.covariances:
        with activity("standard errors"), precision():
            fit.record.covariances[kind] = _compute_covariance(fit, kind)
    return fit.record.covariances[kind]


def standard_errors(fit: FittedModel, kind: str = "observed") -> np.ndarray:
    """Return the square roots of the covariance's diagonal."""
    return np.sqrt(np.diagonal(covariance(fit, kind)))
