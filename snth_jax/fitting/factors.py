"""How many factors a scatter matrix shows, and how firmly to draw it towards them. All in NumPy.

A strength is a number of imagined rows. It maximises the evidence of normal rows under an
inverse-Wishart prior, which depends on the rows through their scatter and their count alone.
"""

from typing import NamedTuple

import numpy as np

_FACTORS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20)
_PATIENCE = 2  # counts of factors in a row that may fail to raise the evidence
_SWEEPS, _LEAST_UNIQUE = 15, 1e-4  # of a factor analysis; and a column's own share of its variance
# Imagined rows for each column. The cap lets the prior fade; it leaves a table with half as many
# rows as columns 97% of the way to its factors.
_STRENGTHS = np.geomspace(0.01, 16, 40)
_ROWS_PER_FACTOR = 6  # with fewer, a factor fits single rows
_PRICE = 1.0  # of a loading, in log-likelihood: Akaike's


class Target(NamedTuple):
    """A covariance of a few factors and a diagonal, and the rows that it is worth."""

    covariance: np.ndarray
    rows: float
    factors: int


def loadings_count(size: int, factors: int) -> int:
    """How many of the correlations so many factors leave free."""
    return size * factors - factors * (factors - 1) // 2


def _factor_model(correlation: np.ndarray, factors: int, unique: np.ndarray) -> np.ndarray:
    """Loadings near their maximum likelihood, by turns with the ``unique`` variances."""
    from scipy.linalg import eigh  # a slow import that only this needs

    size = len(correlation)
    for _ in range(_SWEEPS):
        root = np.sqrt(unique)
        largest = size - factors, size - 1
        values, vectors = eigh(correlation / np.outer(root, root), subset_by_index=largest)
        loadings = root[:, None] * vectors * np.sqrt(np.maximum(values - 1, 0))
        unique = np.maximum(1 - np.sum(loadings**2, axis=1), _LEAST_UNIQUE)
    return loadings


def log_evidence(scatter: np.ndarray, count: float, target: np.ndarray) -> np.ndarray:
    """At each of the :func:`strengths`, up to a constant, for rows with this mean scatter."""
    from scipy.linalg import eigh
    from scipy.special import gammaln

    size = len(target)
    rows = strengths(len(target))[:, None]
    ratios = np.maximum(eigh(scatter, target, eigvals_only=True), 0)
    half = (rows + size + 1 - np.arange(size)) / 2
    each = gammaln(half + count / 2) - gammaln(half) - count / 2 * np.log(rows)
    each -= (rows + size + 1 + count) / 2 * np.log1p(count * ratios / rows)
    return each.sum(axis=1) - count / 2 * np.linalg.slogdet(target)[1]


def strengths(size: int) -> np.ndarray:
    """The numbers of imagined rows that are tried."""
    return size * _STRENGTHS


def best_target(scatter: np.ndarray, count: float) -> Target:
    """The factor model and the strength with the best evidence, less the price of the loadings."""
    size = len(scatter)
    spread = np.sqrt(np.diagonal(scatter))
    correlation = scatter / np.outer(spread, spread)
    rows = strengths(size)
    tried = []
    unique = np.ones(size)
    for factors in _FACTORS:
        free = loadings_count(size, factors)
        if factors and (
            free > size * (size - 1) // 2 - factors or _ROWS_PER_FACTOR * factors + 2 >= count
        ):
            break
        model = np.eye(size)
        if factors:
            loadings = _factor_model(correlation, factors, unique)
            unique = np.maximum(1 - np.sum(loadings**2, axis=1), _LEAST_UNIQUE)
            model = loadings @ loadings.T + np.diag(unique)
        # The loadings come from the same rows, and flatter the evidence as far as the prior counts.
        merit = log_evidence(correlation, count, model) - _PRICE * free * rows / (rows + count)
        target = Target(model * np.outer(spread, spread), rows[merit.argmax()], factors)
        # Few rows flatter them more, as Hurvich and Tsai found of Akaike's price.
        excess = count / max(count - _ROWS_PER_FACTOR * factors - 2, 1) - 1
        tried.append((merit.max() - _PRICE * free * excess, target))
        if np.argmax([merit for merit, _ in tried]) < len(tried) - _PATIENCE:
            break
    return max(tried, key=lambda each: each[0])[1]
