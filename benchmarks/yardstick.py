"""The yardstick for speed: SNTH in plain NumPy and SciPy, sharing no code with the library.

The density is vectorised over SciPy's special functions. The fit is the usual recipe: each
margin, then all parameters, by L-BFGS-B with numerical gradients from one start.
"""

import numpy as np
from scipy import linalg, optimize, special, stats


def log_prob(
    y: np.ndarray,
    loc: np.ndarray,
    scale: np.ndarray,
    correlation: np.ndarray,
    skew: np.ndarray,
    tail: np.ndarray,
) -> np.ndarray:
    """Each row's log-density."""
    standardized = (y - loc) / scale
    lambert = special.lambertw(tail * standardized**2).real
    latent = standardized * np.exp(-0.5 * lambert)
    log_jacobian = -np.sum(0.5 * lambert + np.log1p(lambert), axis=1) - np.sum(np.log(scale))
    lower = np.linalg.cholesky(correlation)
    rows, lean = (
        linalg.solve_triangular(lower, b, lower=True, check_finite=False) for b in (latent.T, skew)
    )
    inflation = 1 + lean @ lean
    along = lean @ rows / np.sqrt(inflation)
    log_determinant = 2 * np.sum(np.log(np.diag(lower))) + np.log(inflation)
    distance = np.sum(rows**2, axis=0) - along**2
    log_normal = -0.5 * (len(loc) * np.log(2 * np.pi) + log_determinant + distance)
    return np.log(2) + log_normal + special.log_ndtr(along) + log_jacobian


def _mean_loss(vector: np.ndarray, y: np.ndarray) -> float:
    size = y.shape[1]
    loc, log_scale, skew, root_tail, below = np.split(vector, size * np.arange(1, 5))
    lower = np.identity(size)
    lower[np.tril_indices(size, -1)] = below
    lower /= np.sqrt(np.sum(lower**2, axis=1))[:, None]
    return -np.mean(log_prob(y, loc, np.exp(log_scale), lower @ lower.T, skew, root_tail**2))


def fit(y: np.ndarray) -> float:
    """The log-likelihood that one start reaches."""

    def descend(start: np.ndarray, rows: np.ndarray) -> optimize.OptimizeResult:
        options = {"maxfun": 1_000_000}
        return optimize.minimize(_mean_loss, start, (rows,), "L-BFGS-B", options=options)

    count, size = y.shape
    spread = stats.iqr(y, axis=0) / 1.35
    rows = (y - np.median(y, axis=0)) / spread
    start = np.zeros(4 * size + size * (size - 1) // 2)
    for j, lean in enumerate(np.sign(stats.skew(rows))):
        start[j : 4 * size : size] = descend(np.array([0, 0, lean, 0.3]), rows[:, [j]]).x
    return float(-count * (descend(start, rows).fun + np.sum(np.log(spread))))
