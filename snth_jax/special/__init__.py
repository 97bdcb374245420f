"""Special functions in pure JAX: Lambert W, logarithms, normal and t probabilities."""
