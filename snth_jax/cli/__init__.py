"""The ``snth`` command. JAX is imported only once the arguments and the file have been read."""
