"""The formulas of the SNTH and skew-t distributions, as pure JAX functions.

They cover densities, cdfs, moments, conditionals, draws, the Fisher information, and the likelihood
of a row with missing or censored values. "Prop." refers to a proposition in Mondal and Genton's
paper on the multivariate skew-normal-Tukey-h (SNTH) distribution.
"""
