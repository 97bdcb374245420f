"""Multinomial logistic regression with a weak ridge penalty, in NumPy and SciPy."""

import numpy as np

# The prior standard deviation of each class's logit, for one standard deviation of a predictor.
# It keeps the estimates finite where the predictors separate the classes, and does little else.
PRIOR_DEVIATION = 5.0
_MOST_STEPS = 200
_GRADIENT_TOLERANCE = 1e-3  # in rows: the fitted counts of the classes are then so close


def log_softmax(logits: np.ndarray) -> np.ndarray:
    """Turn logits into log-probabilities, along the last axis."""
    shifted = logits - logits.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def log_chances(x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Each row's log-probability of each class. The first row of coefficients are intercepts."""
    return log_softmax(coefficients[0] + x @ coefficients[1:])


def fit_logit(
    x: np.ndarray, log_evidence: np.ndarray, weights: np.ndarray, log_shares: np.ndarray
) -> np.ndarray:
    """Fit the coefficients, of shape (1 + predictors, classes), that :func:`log_chances` takes.

    Args:
        x: The predictors, of shape (rows, predictors).
        log_evidence: Each row's log-likelihood under each class. For a class that was observed,
            it is 0 there and −inf elsewhere.
        weights: Of the rows.
        log_shares: The classes' overall shares, towards which the penalty pulls.
    """
    from scipy.optimize import minimize  # a slow import that only this needs

    mean = np.average(x, axis=0, weights=weights)
    deviation = np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
    deviation = np.where(np.ptp(x, axis=0) > 0, deviation, np.inf)
    design = np.column_stack([np.ones(len(x)), (x - mean) / deviation])
    shape = design.shape[1], len(log_shares)

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        standardised = flat.reshape(shape)
        log_prior = log_softmax(log_shares + design @ standardised)
        joint = log_prior + log_evidence
        largest = joint.max(axis=1, keepdims=True)
        relative = np.exp(joint - largest)
        total = relative.sum(axis=1, keepdims=True)
        loglik = weights @ (largest + np.log(total))[:, 0]
        residuals = weights[:, None] * (relative / total - np.exp(log_prior))
        of_prior = flat / PRIOR_DEVIATION**2
        return flat @ of_prior / 2 - loglik, of_prior - (design.T @ residuals).ravel()

    options = {"maxiter": _MOST_STEPS, "gtol": _GRADIENT_TOLERANCE, "ftol": 1e-12}
    start = np.zeros(shape).ravel()
    optimum = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
    standardised = optimum.x.reshape(shape)
    slopes = standardised[1:] / deviation[:, None]
    return np.vstack([log_shares + standardised[0] - mean @ slopes, slopes])
