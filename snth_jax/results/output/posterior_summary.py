"""A posterior in words and a table, and what makes its draws doubtful."""

from itertools import compress

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.results.output.summary import Description
from snth_jax.results.uncertainty.sampling import Chains

_MOST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100  # Vehtari and others' (2021) coarser limits
_MOST_DIVERGING = 0.002  # a share so small moves no 95% interval


def _diagnosed(fit: FittedModel, chains: Chains) -> tuple[np.ndarray, ...]:
    """The draws of ``estimates``; and each entry's effective draws and R-hat, NaN if it is held."""
    draws = fit.table.flatten(chains.fields)
    moving = ~fit.record.fixed & (draws.min(axis=0) < draws.max(axis=0))
    ranks = draws[:, moving].argsort(axis=0).argsort(axis=0)  # a df has no variance, but these do
    by_chain = ranks.reshape(*chains.diverging.shape, -1).astype(float)
    found = np.full((2, len(moving)), np.nan)
    with np.errstate(all="ignore"):
        found[:, moving] = effective_sample_size(by_chain), split_gelman_rubin(by_chain)
    return draws, *found


def doubts(fit: FittedModel, chains: Chains) -> list[str]:
    """What to warn of, each with what to do."""
    _, effective, r_hat = _diagnosed(fit, chains)
    labels = fit.table.labels
    found = []
    simpler = "fit a simpler model: fewer components, plain margins, or shrink=True"
    if chains.diverging.mean() > _MOST_DIVERGING:
        found.append(
            f"{chains.diverging.sum()} of {chains.diverging.size} draws diverged, so the posterior "
            f"may miss sharp edges or narrow groups; give the columns' bounds, or {simpler}"
        )
    if np.any(r_hat > _MOST_R_HAT):
        worst = int(np.nanargmax(r_hat))
        found.append(
            f"the chains disagree (R-hat {r_hat[worst]:.2f} for {labels[worst]}): raise draws. If "
            f"that does not help, there are several modes; {simpler}"
        )
    elif np.any(effective < _LEAST_EFFECTIVE):
        worst = int(np.nanargmin(effective))
        found.append(
            f"{labels[worst]} has only {effective[worst]:.0f} effective draws: raise draws"
        )
    return found


def of_posterior(fit: FittedModel, chains: Chains) -> Description:
    """Describe a posterior: its means, standard deviations, 95% intervals and diagnostics."""
    draws, effective, r_hat = _diagnosed(fit, chains)
    with np.errstate(invalid="ignore"):
        ends = np.quantile(draws, [0.025, 0.975], axis=0, method="inverted_cdf")
        figures = np.array([draws.mean(axis=0), draws.std(axis=0), *ends]).T
    table = [["parameter", "mean", "std. dev.", "2.5%", "97.5%", "effective", "R-hat"]]
    each = zip(fit.table.labels, figures, effective, r_hat, strict=True)
    for label, own, count, ratio in compress(each, fit.table.readable):
        cells = [*(f"{value:.4g}" for value in own), f"{count:.0f}", f"{ratio:.2f}"]
        table.append([label, *([cells[0], "fixed", *[""] * 4] if np.isnan(count) else cells)])
    count, length = chains.diverging.shape
    status = f"{count} chain(s) of {length} draws"
    return Description("posterior", fit.record.nobs, status, [], [table], doubts(fit, chains))


def named_axes(table: ParameterTable) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The names of each parameter's axes, and the labels along each."""
    each = {name: table.named_axes(name) for name in table.parameters}
    coords = {dim: list(axis) for own in each.values() for dim, axis in own.items() if axis}
    return {name: list(own) for name, own in each.items()}, coords
