"""``python -m snth_jax``, the same as ``snth``."""

from snth_jax.cli.main import run

if __name__ == "__main__":
    run()
