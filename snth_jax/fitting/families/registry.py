"""The families of distributions, by the names that users pass as ``family=``."""

from snth_jax.fitting.families.base import Family
from snth_jax.fitting.families.skew_t import SkewTFamily
from snth_jax.fitting.families.snth import NormalFamily, SkewNormalFamily, SNTHFamily

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (NormalFamily(), SkewNormalFamily(), SkewTFamily(), SNTHFamily())
}


def family_named(name: object) -> Family:
    """Return the family of this name, or raise a ValueError that lists the valid names."""
    if not isinstance(name, str) or name not in FAMILIES:
        valid_names = ", ".join(map(repr, FAMILIES))
        raise ValueError(f"family must be one of {valid_names}, got {name!r}")
    return FAMILIES[name]
