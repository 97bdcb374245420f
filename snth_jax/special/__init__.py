"""Numerical building blocks: Lambert W, normal and t probabilities, and small linear algebra.

Nothing here knows of models or fits. Most of it is JAX, and some also runs in NumPy.
"""
