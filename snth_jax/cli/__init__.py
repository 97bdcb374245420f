"""The ``snth`` command. JAX is imported only after the arguments have been parsed."""
