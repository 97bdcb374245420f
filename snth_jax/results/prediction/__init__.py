"""Predictions of a fitted model: densities, means, quantiles, draws, imputations and risks."""
