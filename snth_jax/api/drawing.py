"""Finds a plot by its name. matplotlib is imported only then."""

from typing import Any

from snth_jax.data.names import listing


def draw(fits: Any, kind: str, data: Any, options: dict[str, Any]) -> Any:
    """Call the function of ``snth_jax.plots`` that is named ``kind``."""
    from snth_jax import plots  # an extra

    if kind not in plots.__all__:
        raise ValueError(f"kind must be one of {listing(plots.__all__)}, got {kind!r}")
    return getattr(plots, kind)(fits, data, **options)
