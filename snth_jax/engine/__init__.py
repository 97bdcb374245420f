"""The fitting engine, in pure JAX and optax."""
