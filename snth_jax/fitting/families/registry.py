"""The families by name."""

from typing import Any

from snth_jax.fitting.families.base import Family
from snth_jax.fitting.families.skew_t import SkewTFamily
from snth_jax.fitting.families.snth import NormalFamily, SkewNormalFamily, SNTHFamily

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (NormalFamily(), SkewNormalFamily(), SkewTFamily(), SNTHFamily())
}


def family_named(name: Any) -> Family:
    """The family, or a ValueError that lists them."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(map(repr, FAMILIES))}, got {name!r}")
    return FAMILIES[name]
