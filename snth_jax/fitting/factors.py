"""Chooses the factor model towards which ``shrink=True`` draws a covariance matrix, and how firmly.

The prior is an inverse-Wishart distribution about the factor model, and its *strength* is a number
of imagined rows. The strength and the number of factors are chosen by empirical Bayes: they
maximise the *evidence*, or marginal likelihood, of normal rows, less an AIC-like penalty for the
loadings. The evidence depends on the rows through their count and covariance matrix alone.
``shrinking.py`` is the caller, and all is in NumPy.

For p columns, the factor model of their correlations is L·Lᵀ + diag(uniquenesses), with loadings L
of shape (p, factors). With n real rows and the strength m, the posterior mean of the covariance
matrix gives the model the weight m/(m + n), and the sample covariance the rest.
"""

from typing import NamedTuple

import numpy as np

_FACTOR_COUNTS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20)  # tried in this order
_PATIENCE = 2  # the search ends after this many counts in succession that are no improvement
_ROWS_PER_FACTOR = 6  # with fewer, a factor fits single rows
_PRICE = 1.0  # Akaike's penalty for one loading, in units of log-likelihood

_SWEEPS = 15  # the iterations of one factor analysis
_LEAST_UNIQUENESS = 1e-4  # the share of a column's variance that the factors must leave

# The imagined rows that are tried, for each column. The cap lets the prior fade as the rows grow;
# it leaves a table with half as many rows as columns 97% of the way to its factors.
_STRENGTHS = np.geomspace(0.01, 16, 40)


class Target(NamedTuple):
    """The covariance matrix of a factor model, and the imagined rows that it is worth."""

    covariance: np.ndarray  # (p, p)
    rows: float  # the prior's strength
    factors: int  # how many the model has


def loadings_count(size: int, factors: int) -> int:
    """Return the number of free loadings, up to rotation, of these factors in ``size`` columns."""
    return size * factors - factors * (factors - 1) // 2


def _factor_analysis(
    correlation: np.ndarray, factors: int, uniquenesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return loadings (p, factors) and uniquenesses (p,) near their maximum likelihood.

    It alternates between the two, from the given ``uniquenesses``.
    """
    from scipy.linalg import eigh  # a slow import that only this needs

    size = len(correlation)
    largest = size - factors, size - 1
    for _ in range(_SWEEPS):
        # Given the uniquenesses Ψ, the best loadings are Ψ^½·V·(Λ − I)^½, where Λ and V are the
        # leading eigenvalues and eigenvectors of Ψ^(−½)·correlation·Ψ^(−½).
        deviations = np.sqrt(uniquenesses)
        rescaled = correlation / np.outer(deviations, deviations)
        eigenvalues, eigenvectors = eigh(rescaled, subset_by_index=largest)
        loadings = deviations[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues - 1, 0))
        uniquenesses = np.maximum(1 - np.sum(loadings**2, axis=1), _LEAST_UNIQUENESS)
    return loadings, uniquenesses


def log_evidence(scatter: np.ndarray, count: float, target: np.ndarray) -> np.ndarray:
    """Return the log marginal likelihood, up to a constant, at each of the :func:`strengths`.

    The data are ``count`` normal rows with the sample covariance ``scatter``, and the prior of
    their covariance matrix is inverse-Wishart with the mean ``target``.

    For n rows of p columns and a strength m, the prior has the scale matrix m·target and ν = m + p
    + 1 degrees of freedom. With λ the eigenvalues of target⁻¹·scatter, the result is log Γₚ((ν +
    n)/2) − log Γₚ(ν/2) − (n/2)·log det(m·target) − ((ν + n)/2)·Σ log(1 + n·λ/m).
    """
    from scipy.linalg import eigh
    from scipy.special import gammaln

    size = len(target)
    imagined_rows = strengths(size)[:, None]
    eigenvalues = np.maximum(eigh(scatter, target, eigvals_only=True), 0)
    # These are the arguments of the gamma functions whose product is the multivariate one.
    half_dfs = (imagined_rows + size + 1 - np.arange(size)) / 2
    terms = gammaln(half_dfs + count / 2) - gammaln(half_dfs) - count / 2 * np.log(imagined_rows)
    terms -= (imagined_rows + size + 1 + count) / 2 * np.log1p(count * eigenvalues / imagined_rows)
    return terms.sum(axis=1) - count / 2 * np.linalg.slogdet(target)[1]


def strengths(size: int) -> np.ndarray:
    """Return the numbers of imagined rows that are tried for a table of ``size`` columns."""
    return size * _STRENGTHS


def best_target(scatter: np.ndarray, count: float) -> Target:
    """Return the best factor model and strength for ``count`` rows with this covariance matrix."""
    size = len(scatter)
    deviations = np.sqrt(np.diagonal(scatter))
    correlation = scatter / np.outer(deviations, deviations)
    imagined_rows = strengths(size)
    uniquenesses = np.ones(size)
    merits = []  # for each number of factors, the penalised log evidence at its best strength
    targets = []
    for factors in _FACTOR_COUNTS:
        free_loadings = loadings_count(size, factors)
        model = np.eye(size)
        if factors:
            is_nearly_saturated = free_loadings > size * (size - 1) // 2 - factors
            has_too_few_rows = _ROWS_PER_FACTOR * factors + 2 >= count
            if is_nearly_saturated or has_too_few_rows:
                break
            loadings, uniquenesses = _factor_analysis(correlation, factors, uniquenesses)
            model = loadings @ loadings.T + np.diag(uniquenesses)

        # The loadings come from the same rows, and flatter the evidence as far as the prior counts.
        optimism = _PRICE * free_loadings * imagined_rows / (imagined_rows + count)
        merit_by_strength = log_evidence(correlation, count, model) - optimism
        # Few rows flatter them more, as in Hurvich and Tsai's (1989) corrected AIC.
        small_sample_excess = count / max(count - _ROWS_PER_FACTOR * factors - 2, 1) - 1
        merits.append(merit_by_strength.max() - _PRICE * free_loadings * small_sample_excess)
        best_strength = imagined_rows[merit_by_strength.argmax()]
        targets.append(Target(model * np.outer(deviations, deviations), best_strength, factors))
        if np.argmax(merits) < len(merits) - _PATIENCE:
            break
    best = max(range(len(merits)), key=merits.__getitem__)
    return targets[best]
