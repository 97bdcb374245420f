"""Series that plain loops simulate, with none of the library's code."""

import numpy as np

GJR, DCC, DF = (0.04, 0.12, 0.85), (0.06, 0.9), 6


def market(count, size=2, seed=0, dcc=DCC, gjr=GJR):
    """Returns with GJR variances, Engle's correlation and t shocks; and their covariances."""
    rng, (alpha, gamma, beta), (a, b) = np.random.default_rng(seed), gjr, dcc
    target = (np.eye(size) + 1) / 2
    variance, state, rows, covariances = np.ones(size), target, [], []
    for _ in range(count):
        correlation = state / np.sqrt(np.outer(state.diagonal(), state.diagonal()))
        shock = np.linalg.cholesky(correlation) @ rng.normal(size=size)
        shock *= np.sqrt((DF - 2) / rng.chisquare(DF))
        rows.append(y := np.sqrt(variance) * shock)
        covariances.append(correlation * np.sqrt(np.outer(variance, variance)))
        variance = 1 - alpha - gamma / 2 - beta + (alpha + gamma * (y < 0)) * y**2 + beta * variance
        state = (1 - a - b) * target + a * np.outer(shock, shock) + b * state
    return np.array(rows), np.array(covariances)


def autoregression(count, seed=0, added=0):
    """Two columns with two lags and normal shocks, to which something may be ``added``."""
    rng, y = np.random.default_rng(seed), np.zeros((count + 2, 2))
    shocks = rng.normal(size=(count, 2)) @ [[1, 0.5], [0, 0.8]] + added
    for t, shock in enumerate(shocks, 2):
        y[t] = [1, -2] + y[t - 1] @ [[0.5, 0.2], [0, 0.3]] - 0.3 * y[t - 2] + shock
    return y[2:]
