"""Summaries and model files."""
