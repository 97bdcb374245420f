"""Inference: standard errors, intervals, the bootstrap, posterior sampling, and tests."""
