"""How the engine uses a model's parts. ``fitting/parts/base.py`` says in full what a part is."""

from typing import Any, ClassVar, Protocol

from snth_jax.engine.points import Fields, Point
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.linalg import column_sums


class EnginePart(Protocol):
    """The methods of a part that compiled programs call."""

    needs_middle: ClassVar[bool]
    moves_shares: ClassVar[bool]

    def feature_count(self, values: Fields) -> int: ...

    def to_base(
        self, values: Fields, y: AnyArray, features: AnyArray
    ) -> tuple[AnyArray, AnyArray | None]: ...
    def share_changes(self, values: Fields, features: AnyArray) -> AnyArray: ...
    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields: ...
    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray: ...
    def bounded(self, position: Fields) -> Fields: ...
    def unbounded(self, values: Fields) -> Fields: ...
    def log_prior(self, position: Fields) -> AnyArray: ...

    def posterior_spreads(self, values: Fields, count: AnyArray) -> Fields: ...


Parts = tuple[EnginePart, ...]  # from the family outwards, in the order of a law's maps


def of_each(parts: Parts, method: str, *arguments: Any) -> Fields:
    """Call a method of every part, and join the fields that they return."""
    return {k: v for part in parts for k, v in getattr(part, method)(*arguments).items()}


def values_at(parts: Parts, point: Point) -> Fields:
    """What the parts get to see of a point: their values, and its middle or shares if needed."""
    values = dict(point.values)
    if any(part.needs_middle for part in parts):
        values["middle"] = point.middle
    if any(part.moves_shares for part in parts):
        values["log_shares"] = point.log_shares
    return values


def split_design(parts: Parts, values: Fields, design: AnyArray) -> list[AnyArray]:
    """Give each part its features. Those of the part that is nearest to the data come first."""
    features, start = [], 0
    for part in reversed(parts):
        end = start + part.feature_count(values)
        features.append(design[start:end])
        start = end
    return features[::-1]


def share_changes(parts: Parts, values: Fields, design: AnyArray) -> AnyArray | None:
    """What the parts add to each member's log share in each row; None if shares are constant."""
    for part, features in zip(parts, split_design(parts, values, design), strict=True):
        if part.moves_shares:
            return part.share_changes(values, features)
    return None


def to_base(
    parts: Parts, values: Fields, y: AnyArray, design: AnyArray
) -> tuple[AnyArray, list[AnyArray]]:
    """Take cells through all parts to the family's scale; also list the logs of the slopes."""
    log_slopes = []
    with_features = list(zip(parts, split_design(parts, values, design), strict=True))
    for part, features in reversed(with_features):
        y, log_slope = part.to_base(values, y, features)
        if log_slope is not None:
            log_slopes.append(log_slope)
    return y, log_slopes


def through(parts: Parts, values: Fields, block: Block) -> tuple[Block, AnyArray]:
    """Take a block to the family's scale; also return what that adds to each row's log-density."""
    y, log_slopes = to_base(parts, values, block.y, block.design)
    censoring = block.censoring
    is_exact = 1 if block.unknown is None else 1 - block.unknown
    if censoring is not None and (others := censoring.other_end) is not None:
        xp = namespace(y)
        moved = to_base(parts, values, xp.nan_to_num(others), block.design)[0]
        censoring = censoring._replace(other_end=xp.where(xp.isnan(others), xp.nan, moved))
    added = sum(column_sums(log_slope * is_exact) for log_slope in log_slopes)
    return block._replace(y=y, censoring=censoring), added
