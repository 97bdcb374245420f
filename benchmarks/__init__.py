"""Measurements of speed and of statistical calibration. Run them from the repository root."""
