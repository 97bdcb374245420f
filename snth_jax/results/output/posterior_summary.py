"""The summary of a posterior, and the warnings from its MCMC diagnostics.

The diagnostics are the share of divergent transitions, and the split R-hat and effective sample
size of each parameter's ranks, after Vehtari and others (2021). ``Chains`` holds the draws by the
names of their parameters, and ``fit`` is the point estimate from which the sampler started.
"""

from itertools import compress

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.results.output.summary import Description
from snth_jax.results.uncertainty.sampling import Chains

# The limits beyond which a posterior warns. The first two are Vehtari and others' coarser ones.
_MOST_R_HAT = 1.05
_LEAST_EFFECTIVE_DRAWS = 100
_MOST_DIVERGING_SHARE = 0.002  # a share so small moves no 95% interval


def _diagnostics(fit: FittedModel, chains: Chains) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the draws (draws, parameters), and each parameter's effective sample size and R-hat.

    The last two are NaN for a parameter that is held fixed, or whose draws are all equal.
    """
    # `fit.table` lists the parameters, and joins their arrays into one vector for each draw.
    draws = fit.table.flatten(chains.fields)
    varies = ~fit.record.fixed & (draws.min(axis=0) < draws.max(axis=0))
    # The draws of a skew-t's df may have no variance, but their ranks do.
    ranks = draws[:, varies].argsort(axis=0).argsort(axis=0)
    # `diverging` has the shape (chains, draws), so this is (chains, draws, parameters).
    ranks_by_chain = ranks.reshape(*chains.diverging.shape, -1).astype(float)
    effective_sizes = np.full(len(varies), np.nan)
    r_hats = np.full(len(varies), np.nan)
    with np.errstate(all="ignore"):
        effective_sizes[varies] = effective_sample_size(ranks_by_chain)
        r_hats[varies] = split_gelman_rubin(ranks_by_chain)
    return draws, effective_sizes, r_hats


def doubts(fit: FittedModel, chains: Chains) -> list[str]:
    """Return a warning, with its remedy, for each diagnostic that the draws fail."""
    _, effective_sizes, r_hats = _diagnostics(fit, chains)
    labels = fit.table.labels
    simpler = "fit a simpler model: fewer components, plain margins, or shrink=True"
    messages = []
    if chains.diverging.mean() > _MOST_DIVERGING_SHARE:
        messages.append(
            f"{chains.diverging.sum()} of {chains.diverging.size} draws diverged, so the posterior "
            f"may miss sharp edges or narrow groups; give the columns' bounds, or {simpler}"
        )
    if np.any(r_hats > _MOST_R_HAT):
        worst = int(np.nanargmax(r_hats))
        messages.append(
            f"the chains disagree (R-hat {r_hats[worst]:.2f} for {labels[worst]}): raise draws. If "
            f"that does not help, there are several modes; {simpler}"
        )
    elif np.any(effective_sizes < _LEAST_EFFECTIVE_DRAWS):
        worst = int(np.nanargmin(effective_sizes))
        messages.append(
            f"{labels[worst]} has only {effective_sizes[worst]:.0f} effective draws: raise draws"
        )
    return messages


def of_posterior(fit: FittedModel, chains: Chains) -> Description:
    """Describe a posterior: its means, standard deviations, 95% intervals and diagnostics."""
    draws, effective_sizes, r_hats = _diagnostics(fit, chains)
    with np.errstate(invalid="ignore"):
        limits = np.quantile(draws, [0.025, 0.975], axis=0, method="inverted_cdf")
        statistics = np.array([draws.mean(axis=0), draws.std(axis=0), *limits]).T
    table = [["parameter", "mean", "std. dev.", "2.5%", "97.5%", "effective", "R-hat"]]
    parameters = zip(fit.table.labels, statistics, effective_sizes, r_hats, strict=True)
    # `readable` leaves out the parameters that mean nothing singly, such as those of a spline.
    for label, values, effective_size, r_hat in compress(parameters, fit.table.readable):
        figures = [f"{value:.4g}" for value in values]
        if np.isnan(effective_size):
            table.append([label, figures[0], "fixed", *[""] * 4])
        else:
            table.append([label, *figures, f"{effective_size:.0f}", f"{r_hat:.2f}"])
    chain_count, chain_length = chains.diverging.shape
    status = f"{chain_count} chain(s) of {chain_length} draws"
    # Its fields are the kind, the number of rows, the status, further lines, tables and notes.
    return Description("posterior", fit.record.nobs, status, [], [table], doubts(fit, chains))


def named_axes(table: ParameterTable) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Return the ``dims`` and ``coords`` by which ArviZ labels the draws.

    The first names the axes of each parameter, and the second gives the labels along each axis.
    """
    axes_by_parameter = {name: table.named_axes(name) for name in table.parameters}
    dims = {name: list(axes) for name, axes in axes_by_parameter.items()}
    coords = {
        dim: list(labels)
        for axes in axes_by_parameter.values()
        for dim, labels in axes.items()
        if labels
    }
    return dims, coords
