"""Multinomial logistic regression with a weak ridge penalty, in NumPy and SciPy.

It models the levels of a categorical covariate that has missing values, and gives first estimates
of mixing proportions that depend on covariates. A row's class need not be observed: it is enough to
know the row's likelihood under each class.
"""

import numpy as np

# The prior standard deviation of each class's logit, for one standard deviation of a predictor.
# It keeps the estimates finite where the predictors separate the classes, and does little else.
PRIOR_DEVIATION = 5.0
_MOST_STEPS = 200
_GRADIENT_TOLERANCE = 1e-3  # in rows: the classes' fitted counts are then right to this much


def log_softmax(logits: np.ndarray) -> np.ndarray:
    """Turn logits into log-probabilities, along the last axis."""
    shifted = logits - logits.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def log_chances(x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the log-probability of each class at each row of x, with shape (rows, classes).

    The first row of ``coefficients`` holds the intercepts, and the other rows hold the slopes.
    """
    return log_softmax(coefficients[0] + x @ coefficients[1:])


def fit_logit(
    x: np.ndarray, log_evidence: np.ndarray, weights: np.ndarray, log_shares: np.ndarray
) -> np.ndarray:
    """Fit the coefficients, of shape (1 + predictors, classes), that :func:`log_chances` takes.

    Args:
        x: The predictors, of shape (rows, predictors).
        log_evidence: Each row's log-likelihood under each class. For a class that was observed,
            it is 0 there and −inf elsewhere.
        weights: The frequency weight of each row.
        log_shares: The logarithms of the classes' overall proportions. The penalty shrinks the
            fitted probabilities towards these proportions.
    """
    from scipy.optimize import minimize  # a slow import that only this needs

    mean = np.average(x, axis=0, weights=weights)
    deviation = np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
    deviation = np.where(np.ptp(x, axis=0) > 0, deviation, np.inf)  # a constant gets slope 0
    design = np.column_stack([np.ones(len(x)), (x - mean) / deviation])
    # The optimiser's coefficients, of this shape, belong to the standardised predictors. Their
    # logits are added to `log_shares`, so that coefficients of 0 give the overall proportions.
    shape = design.shape[1], len(log_shares)

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        standardised = flat.reshape(shape)
        log_prior = log_softmax(log_shares + design @ standardised)
        log_joint = log_prior + log_evidence
        largest = log_joint.max(axis=1, keepdims=True)
        scaled_joint = np.exp(log_joint - largest)
        total = scaled_joint.sum(axis=1, keepdims=True)
        # A row's likelihood is the sum over the classes of probability times evidence.
        loglik = weights @ (largest + np.log(total))[:, 0]
        # The score is driven by each class's posterior probability less its prior probability.
        residuals = weights[:, None] * (scaled_joint / total - np.exp(log_prior))
        penalty_gradient = flat / PRIOR_DEVIATION**2
        loss = flat @ penalty_gradient / 2 - loglik
        gradient = penalty_gradient - (design.T @ residuals).ravel()
        return loss, gradient

    options = {"maxiter": _MOST_STEPS, "gtol": _GRADIENT_TOLERANCE, "ftol": 1e-12}
    start = np.zeros(shape).ravel()
    optimum = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
    standardised = optimum.x.reshape(shape)
    slopes = standardised[1:] / deviation[:, None]
    intercepts = log_shares + standardised[0] - mean @ slopes
    return np.vstack([intercepts, slopes])
