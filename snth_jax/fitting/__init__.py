"""Fits a model to checked data.

``plan.py`` turns the user's choices into a plan, ``stages.py`` carries it out, and ``model.py``
wraps the outcome as a fitted model.
"""
