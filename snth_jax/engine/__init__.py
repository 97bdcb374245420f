"""The optimiser and the multi-start search that maximise a likelihood, in pure JAX and optax."""
