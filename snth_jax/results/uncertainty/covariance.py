"""The covariance of the estimates, from the observed or expected information, or the sandwich."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine import curvature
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
# In whitened coordinates, a standard error above 30 is no standard error.
_LEAST_INFORMATION = 1e-3
_MOST_PARAMETERS = 25_000  # a matrix of more takes over 5 GB; 200 columns have 20,700
_EXPECTATION_ROWS = 1 << 17  # where there is no rule; standard errors then err by about 1%


def why_none(fit: FittedModel) -> str | None:
    """Why the information says nothing of this estimate's error, if that is so."""
    if fit.record.method == "two-stage":
        return "a two-stage estimate is no maximum of the likelihood (bootstrap() works)"
    if len(fit.record.fixed) > _MOST_PARAMETERS:
        return f"the information of over {_MOST_PARAMETERS:,} parameters is too large"
    if fit.record.status != "converged":
        return "the fit did not converge to a finite maximum"
    return None


def _in_data_units(fit: FittedModel, problem: Problem, changes: list) -> list[Fields]:
    """Differentiate the parameters, by name and in the data's units, along each coordinate."""
    derivatives = []
    at = components_of(fit.law.params)
    for shares, params, values in changes:
        each = list(map(fit.table.family.field_changes, at, components_of(params)))
        shares = shares if fit.is_mixture else None
        derivatives.append(problem.in_data_units(each, values, shares, problem.units.of_changes))
    # An infinite df is held, and has no derivative.
    return jax.tree.map(partial(np.nan_to_num, posinf=0, neginf=0), derivatives)


def _with_average_shares(fit: FittedModel, problem: Problem, derivatives: Fields) -> Fields:
    """Where proportions follow the covariates, differentiate their average over the fitted rows."""
    if (part := fit.table.proportions) is None:
        return derivatives
    rows = problem.data
    shares = np.exp(fit.law.log_shares_at(rows.covariates))
    of_slopes = part.features(rows.covariates) @ np.pad(derivatives["log_odds"], ((0, 0), (1, 0)))
    of_logits = derivatives["proportions"] / fit.law.shares + of_slopes
    of_shares = shares * (of_logits - np.sum(shares * of_logits, axis=1, keepdims=True))
    return derivatives | {"proportions": np.average(of_shares, axis=0, weights=rows.weights)}


def _imagined_rows(fit: FittedModel, problem: Problem) -> Block:
    """Draws from the fit with the rows' covariates and holes, and together the rows' weight."""
    count = _EXPECTATION_ROWS
    like = problem.data.at_even_steps(count)
    # The piles of a fit with exact cells hold no row, and are no part of its likelihood.
    links = fit.law.support._replace(
        limits=fit.law.support.links(), piled=np.zeros_like(fit.law.support.piled)
    )
    linked = Warp(*links.limits).to_base(simulated(fit.with_law(support=links), like, 0, 0).y)[0]
    weights = np.full(count, fit.record.nobs / count)
    return problem.in_units(like._replace(y=linked, weights=weights, ends=None))[0]


def _expected(fit: FittedModel, problem: Problem, jacobian: np.ndarray) -> np.ndarray:
    """The expected information of complete rows of a family, in the coordinates of ``jacobian``."""
    information = np.nan_to_num(fit.table.family.information(fit.law.params))
    size = len(fit.names)
    # A covariate moves the location alone, so a row's derivative is linear in (1, x − mean).
    weights, x = problem.data.weights, problem.data.covariates
    mean = weights @ x / weights.sum()
    own = jacobian[: len(information)].copy()
    slopes = jacobian[len(information) :].reshape(len(mean), size, jacobian.shape[1])
    own[:size] += np.tensordot(mean, slopes, 1)
    scatter = (x - mean).T * weights @ (x - mean)
    spread = np.einsum(
        "ab,aik,ij,bjl->kl", scatter, slopes, information[:size, :size], slopes, optimize=True
    )
    return weights.sum() * own.T @ information @ own + spread


def _compute(fit: FittedModel, kind: str) -> np.ndarray:
    _, plan, point = (whole_source_of if kind == "expected" else source_of)(
        fit, f"the {kind} covariance"
    )
    # A part's parameter that is on its bound stays there, as a held one does.
    still = fit.table.unflatten(
        np.where(fit.record.fixed | on_bound(fit), fit.law.estimates, np.nan), np.nan
    )
    problem = replace(plan.problem, dtype="float64").holding(
        **{k: still[k] for k in fit.table.part_of}
    )
    plan = plan._replace(problem=problem)
    point = jax.tree.map(lambda a: np.asarray(a, float), point)
    if kind == "expected" and problem.most_intervals:
        raise ValueError(
            "the expected information needs exact cells, and some of these are censored, discrete "
            'or on a bound: use kind="observed"'
        )
    if kind == "expected" and fit.table.smooths:
        raise ValueError('the expected information has no penalty of curves: use kind="observed"')
    optimum = curvature.Optimum(point, plan.setting, on_host(fit.record.penalized))
    information, changes = curvatures.observed(plan, optimum)
    derivatives = _in_data_units(fit, problem, changes)
    reported = [_with_average_shares(fit, problem, fields) for fields in derivatives]
    jacobian = np.stack([fit.table.flatten(fields) for fields in reported], axis=1)
    missing = missing_information(fit, derivatives)
    if kind == "expected" and (fit.record.n_missing or not fit.table.is_plain or fit.is_mixture):
        information = curvatures.of_scores(plan, optimum, _imagined_rows(fit, problem))
    elif kind == "expected":
        information = _expected(fit, problem, jacobian)
    information = information - missing
    # A prior's covariance comes from these same rows, and tells nothing new.
    if kind != "expected" and plan.prior is not None:
        own = curvatures.stiffness(plan, point)
        information = information * np.outer(own, own)
    if not np.isfinite(information).all():
        return np.full((len(jacobian),) * 2, np.nan)
    values, vectors = np.linalg.eigh(information / 2 + information.T / 2)
    # Along a large slant the curvature is small by nature, so the threshold follows it.
    strength = point.member(0).strength
    flat = values < max(_LEAST_INFORMATION / np.sqrt(1 + strength), 1e-13 * values.max())
    loads = jacobian @ vectors
    unknown = np.linalg.norm(loads[:, flat], axis=1) > 0.02 * np.linalg.norm(loads, axis=1)
    influence = loads[:, ~flat] / values[~flat] @ vectors[:, ~flat].T
    middle = curvatures.of_scores(plan, optimum) - missing if kind == "sandwich" else information
    matrix = influence @ middle @ influence.T
    matrix = matrix / 2 + matrix.T / 2
    unknown |= fit.record.fixed | on_bound(fit)
    matrix[unknown] = matrix[:, unknown] = np.nan
    return matrix


def covariance(fit: FittedModel, kind: str = "observed") -> np.ndarray:
    """The covariance of ``fit.law.estimates``, computed once.

    It is NaN for a parameter that is held, on its bound, or along which the information is
    singular.
    """
    if why_none(fit):
        return np.broadcast_to(np.nan, (len(fit.record.fixed),) * 2)
    if kind not in fit.record.covariances:
        with activity("standard errors"), precision():
            fit.record.covariances[kind] = _compute(fit, kind)
    return fit.record.covariances[kind]


def standard_errors(fit: FittedModel, kind: str = "observed") -> np.ndarray:
    """The square roots of the covariance's diagonal."""
    return np.sqrt(np.diagonal(covariance(fit, kind)))
