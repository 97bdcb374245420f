"""Multivariate time series: a VAR with GJR-GARCH volatility and DCC correlation.

The conditional location of a row is a regression on covariates, Fourier terms and lags. The
innovations follow a skew-t or an SNTH distribution. ``choosing.py`` fits the model,
``filtering.py`` runs it through observed rows, and ``paths.py`` forecasts from it.
"""
