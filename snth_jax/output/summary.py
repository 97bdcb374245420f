"""A fit in words and a table."""

import math

import numpy as np

from snth_jax.data.names import listing
from snth_jax.fitting.concerns import NOTES
from snth_jax.fitting.model import FittedModel, on_bound
from snth_jax.inference import covariance, intervals, misfit
from snth_jax.output.report import Report, report
from snth_jax.prediction import overview

_MOST_UNASKED = 1000  # parameters; the information of more takes minutes


def _is_wide(fit: FittedModel) -> bool:
    """Whether a line for each parameter would fill many pages."""
    return len(fit.names) > overview.MOST_COLUMNS


def available_errors(fit: FittedModel) -> np.ndarray | None:
    """The standard errors, unless there are none or they would be slow to compute unasked."""
    affordable = fit.record.source is not None and np.sum(~fit.record.fixed) <= _MOST_UNASKED
    if covariance.why_none(fit) or not (affordable or "observed" in fit.record.covariances):
        return None
    return covariance.standard_errors(fit)


def _number(value: float, error: float) -> str:
    """Four digits, or as many as reach the standard error's third."""
    if np.isnan(value):
        return ""
    digits = 4
    if error > 0 and 0 < abs(value) < np.inf:
        digits = min(max(4, 2 + math.ceil(math.log10(abs(value) / error))), 15)
    return f"{value + 0.0:.{digits}g}"


def heading(fit: FittedModel) -> list[str]:
    """What was fitted, and how well."""
    how = "maximum likelihood" if fit.record.method == "mle" else "the two-stage method"
    how += f" with {fit.table.margins.name} margins" if fit.table.margins else ""
    size = f"{fit.record.nobs:.10g} rows, {len(fit.names)} column{'s' * (len(fit.names) > 1)}"
    how += ", shrunk" if fit.record.shrinkage else ", penalised" * fit.record.penalized
    title, count = fit.table.family.title, len(fit.law.components)
    if fit.is_mixture:
        title += f" mixture of {count} component{'s' * (count > 1)},"
    return [
        f"{title} fit by {how}: {size}, {fit.record.status}",
        f"log-likelihood {fit.record.loglik:.3f}   AIC {fit.aic:.1f}   BIC {fit.bic:.1f}   "
        f"parameters {fit.n_params}",
    ]


def _labels(fit: FittedModel, marked: np.ndarray) -> str:
    return listing([fit.table.labels[index] for index in np.flatnonzero(marked)])


def _discrete_notes(fit: FittedModel) -> list[str]:
    if (own := fit.law.discrete) is None:
        return []
    texts = {
        "cut into levels at the thresholds, of which the first is 0. Levels show no scale, skew "
        "or tail, so those are held; any skew is the other columns'": own.counts > 0,
        "rounded to a grid, so each value counts by its probability": own.step > 0,
        "fitted as continuous, and drawn as whole numbers": own.whole,
    }
    names = np.array(fit.names)
    return [
        f"{listing(names[marked].tolist())}: {text}"
        for text, marked in texts.items()
        if marked.any()
    ]


def _bound_notes(fit: FittedModel) -> list[str]:
    """One note for all the columns that have the same bounds."""
    alike: dict[str, list[str]] = {}
    support = fit.law.limits.T, fit.law.visible_support.piled.T, fit.law.support.links().T
    for name, limits, piled, links, on_grid in zip(
        fit.names, *support, fit.law.discrete_columns, strict=True
    ):
        piles = "piles up on its" if fit.record.n_censored else "is cut off at its"
        sides = [
            f"{'has the' if on_grid else piles if on else 'keeps off its'} {side} bound {limit:g}"
            for limit, on, side in zip(limits, piled, ("lower", "upper"), strict=True)
            if np.isfinite(limit)
        ]
        link = ("", "logarithm", "logit")[np.isfinite(links).sum()]
        text = " and ".join(sides) + f"; the parameters describe its {link}" * bool(link)
        alike.setdefault(text, []).append(name)
    return [
        f"{'each of ' * (len(own) > 1)}{listing(own)} {text}" for text, own in alike.items() if text
    ]


def _notes(fit: FittedModel, errors: np.ndarray | None) -> list[str]:
    bound, notes = on_bound(fit), []
    if fit.record.n_missing:
        notes.append(
            f"{fit.record.n_missing} missing cell(s): each row contributes its observed cells"
        )
    if fit.record.n_dropped:
        notes.append(f"{fit.record.n_dropped} row(s) with missing cells were left out")
    if fit.record.n_censored:
        notes.append(
            f"{fit.record.n_censored} cell(s) are censored or on a bound, and count by their "
            "probability"
            + "; in the rows' figures an interval is its limit or middle"
            * bool(fit.record.overview)
        )
    notes += [
        f"{name!r} was left out: it is {why}" for name, (_, why) in fit.schema.left_out.items()
    ]
    notes += _discrete_notes(fit) + _bound_notes(fit)
    for tail in fit.law.tempered:
        names = listing(np.array(fit.names)[np.isfinite(tail.start)].tolist())
        notes.append(
            f"beyond the rows, the {'right' if tail.sign > 0 else 'left'} tail of {names} is "
            'tempered to what the outer rows show; extrapolation="model" keeps the fitted one'
        )
    notes += [part.note for part in fit.table.parts if part.note]
    if fit.schema.covariate_names:
        notes.append("loc is the intercept of the location, not of the mean")
    if (shrinkage := fit.record.shrinkage) is not None:
        target = (
            f"{shrinkage.factors} factor(s)"
            if len(fit.law.components) == 1
            else "the pooled scatter"
        )
        notes.append(
            f"a prior worth {shrinkage.rows:.4g} rows draws the dependence towards {target}, skew "
            "towards 0 and tails towards each other; the log-likelihood omits it, and the count "
            "of parameters is of those that it leaves free"
        )
    elif len(fit.law.components) > 1:
        notes.append("penalties keep the components from collapsing; the log-likelihood omits them")
        notes += ["standard errors are in brackets"] * (errors is not None)
    elif fit.record.penalized:
        notes.append("a penalty keeps the skew finite; the log-likelihood does not include it")
    if fit.record.status != "converged":
        notes.append(NOTES[fit.record.status])
    if bound.any() and not fit.is_mixture and not _is_wide(fit):
        notes.append(
            f"on the bound, so without a standard error: {_labels(fit, bound)}; "
            'conf_int(method="profile") gives an interval'
        )
    if _is_wide(fit):
        notes.append("params has each estimate, and conf_int() its interval")
    elif errors is None:
        reason = covariance.why_none(fit) or "they are slow at this size; read .stderr first"
        notes.append(f"no standard errors: {reason}")
    elif (singular := np.isnan(errors) & ~bound & ~fit.record.fixed).any():
        names = _labels(fit, singular)
        notes.append(f"the information is singular, so there is no standard error for {names}")
    if gross := misfit.gross_misfit(fit):
        notes.append(f"the model misfits: {gross}; see goodness_of_fit() and select()")
    return [f"Note: {note}." for note in notes]


def _by_component(fit: FittedModel, errors: np.ndarray | None) -> list[list[str]]:
    """A mixture's estimates, with one column for each component; standard errors in brackets."""
    spreads = fit.table.unflatten(fit.law.estimates * np.nan if errors is None else errors, np.nan)
    table, own = (
        [["component", "proportion", *fit.law.components[0].table.labels]],
        fit.table.family.parameters,
    )

    def shown(value: float, error: float) -> str:
        return _number(value, error) + f" ({error:.2g})" * bool(np.isfinite(error))

    for k, law in enumerate(fit.law.components):
        of_own = law.table.flatten(spreads | {name: spreads[name][k] for name in own})
        cells = map(
            shown, [fit.law.shares[k], *law.estimates], [spreads["proportions"][k], *of_own]
        )
        table.append([str(k), *cells])
    return [list(row) for row in zip(*table, strict=True)]


def _by_kind(fit: FittedModel) -> list[list[str]]:
    """A wide model's estimates, as the range of each kind."""
    kinds, estimates = fit.table.kinds, fit.law.estimates
    table = [["parameter", "entries", "least", "median", "largest", ""]]
    for kind in dict.fromkeys(kinds):
        own = np.sort(estimates[kinds == kind])
        figures = (_number(value, np.nan) for value in own[[0, len(own) // 2, -1]])
        table.append(
            [kind, str(len(own)), *figures, "fixed" * bool(fit.record.fixed[kinds == kind].all())]
        )
    return table


def _figure(value: float) -> str:
    return (
        "none" if np.isnan(value) else f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"
    )


def _columns(fit: FittedModel) -> list[list[str]]:
    """The rows beside the model, if the parameters do not describe the columns directly."""
    if (figures := overview.overview(fit)) is None:
        return []
    table = [["column", "", "mean", "std. dev.", *(f"{level:.0%}" for level in overview.LEVELS)]]
    for name, of_rows, of_model in zip(fit.names, *figures.mT, strict=False):
        table += [[name, "rows", *map(_figure, of_rows)], ["", "model", *map(_figure, of_model)]]
    more = len(fit.names) - overview.MOST_COLUMNS
    return table + [[f"and {more} more", *[""] * 5]] * (more > 0)


def summary(fit: FittedModel) -> Report:
    """Estimates, standard errors and 95% intervals."""
    first = _columns(fit)
    if _is_wide(fit):
        return report(heading(fit), _by_kind(fit), _notes(fit, None), first)
    errors = available_errors(fit)
    if fit.is_mixture:
        return report(heading(fit), _by_component(fit, errors), _notes(fit, errors), first)
    shown = np.full(len(fit.record.fixed), np.nan) if errors is None else errors
    remarks = np.select([fit.record.fixed, on_bound(fit)], ["fixed", "at bound"], "")
    columns = fit.table.labels, fit.law.estimates, shown, intervals.wald(fit, shown, 0.05), remarks
    table = [["parameter", "estimate", "std. error", "2.5%", "97.5%"]]
    for label, value, error, ends, remark in zip(*columns, strict=True):
        spread = f"{error:.3g}" if np.isfinite(error) else remark
        spread = spread or ("" if errors is None else "singular")
        table.append([label, _number(value, error), spread, *(_number(end, error) for end in ends)])
    return report(
        heading(fit),
        [row[:2] if errors is None else row for row in table],
        _notes(fit, errors),
        first,
    )
