"""The parts of a model: the fitted transformations between its family and the data.

Regression slopes, splines, flexible margins and the thresholds of an ordinal column are examples.
``base.py`` defines what every part must supply.
"""
