"""One object for a distribution of rows, in pure JAX. Results and NumPyro classes both adapt it.

observed column j = mapⱼ(Xⱼ),   X ~ a family's law, or a mixture of them
"""
