"""Multivariate distributions as plain JAX pytrees, with no dependence on NumPyro.

Each is a ``Law`` (see ``base.py``). The results of fits and the NumPyro classes both hold one, and
pass their questions on to it. Every model of the package has the form

    observed column j = transformationⱼ(Xⱼ),   X ~ SNTH, skew-t, or a mixture of either

``snth.py`` and ``skew_t.py`` give the distribution of X, ``mixture.py`` mixes several of them, and
``mapped.py`` applies the increasing transformations.
"""
