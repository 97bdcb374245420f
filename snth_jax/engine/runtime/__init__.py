"""Running JAX from the host: precision, compiling, stored programs, chunks and progress."""
