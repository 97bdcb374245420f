"""Passes data through a model's parts, on their way to the family's density.

A part is a fitted transformation of the data, such as a regression on covariates or a flexible
margin. The parts lead from the observed values to the base scale, on which the family's
distribution holds, and the log-likelihood gains the log of their Jacobian. The parameters of all
parts are in one dict, ``values``. The design matrix has the shape (features, rows), and each part
reads its own run of consecutive features.

A ``Point`` has all the model's parameters: those values, the family's, and a mixture's log
proportions. ``Fields`` is a dict of arrays by name. A ``Block`` holds some rows: their values y, of
shape (p, rows), and their design matrix. ``fitting/parts/base.py`` defines the class ``Part``, and
describes its methods in full.
"""

from typing import ClassVar, Protocol, TypeVar, cast

from snth_jax.engine.points import Fields, Point
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.linalg import column_sums

_Array = TypeVar("_Array", bound=AnyArray)


class EnginePart(Protocol):
    """The attributes and methods of a part that compiled code uses."""

    # Whether it reads values["middle"], the mean that the distribution has without heavy tails.
    needs_middle: ClassVar[bool]
    moves_shares: ClassVar[bool]  # whether it makes a mixture's proportions depend on covariates

    def feature_count(self, values: Fields) -> int:
        """Return how many features of the design matrix belong to this part."""

    def to_base(
        self, values: Fields, y: AnyArray, features: AnyArray
    ) -> tuple[AnyArray, AnyArray | None]:
        """Return y transformed towards the base scale, and the log-derivative (None for 0)."""

    def share_changes(self, values: Fields, features: AnyArray) -> AnyArray:
        """Return what is added to each component's log proportion in each row."""

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Return the parameters after the optimiser's ``steps``, which are shaped like them.

        ``factor`` is the Cholesky factor of the family's scale matrix, for scaling the steps.
        """

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray | float:
        """Return the penalty of this ``weight`` that identifies the part, in ``count`` rows."""

    def bounded(self, position: Fields) -> Fields:
        """Return the parameters that the sampler's unconstrained coordinates stand for."""

    def unbounded(self, values: Fields) -> Fields:
        """Return the sampler's unconstrained coordinates for these parameters."""

    def log_prior(self, position: Fields) -> AnyArray:
        """Return the log prior density of the unconstrained coordinates."""

    def posterior_spreads(self, values: Fields, count: AnyArray) -> Fields:
        """Return rough posterior standard deviations, by which the sampler scales coordinates."""


Parts = tuple[EnginePart, ...]  # ordered from the family outwards, so the last is nearest the data


def of_each(parts: Parts, method: str, *arguments: object) -> Fields:
    """Call the named method of every part, and merge the dicts that they return."""
    merged: Fields = {}
    for part in parts:
        merged.update(getattr(part, method)(*arguments))
    return merged


def values_at(parts: Parts, point: Point) -> Fields:
    """Return the values that the parts' methods are given at this point.

    These are the parts' parameters. If a part asks for them, they also include the "middle", which
    is the distribution's mean without heavy tails, and the mixture's "log_shares".
    """
    values = dict(point.values)
    if any(part.needs_middle for part in parts):
        values["middle"] = point.middle
    if any(part.moves_shares for part in parts):
        values["log_shares"] = point.log_shares
    return values


def split_design(parts: Parts, values: Fields, design: AnyArray) -> list[AnyArray]:
    """Return each part's features of the design matrix, in the order of ``parts``.

    The matrix itself has the opposite order: it begins with the part that is nearest to the data.
    """
    features = []
    start = 0
    for part in reversed(parts):
        end = start + part.feature_count(values)
        features.append(design[start:end])
        start = end
    return features[::-1]


def share_changes(parts: Parts, values: Fields, design: AnyArray) -> AnyArray | None:
    """Return what the covariates add to the log mixing proportions, as (components, rows).

    The result is None if the proportions are the same in every row.
    """
    for part, features in zip(parts, split_design(parts, values, design), strict=True):
        if part.moves_shares:
            return part.share_changes(values, features)
    return None


def to_base(
    parts: Parts, values: Fields, y: _Array, design: AnyArray
) -> tuple[_Array, list[AnyArray]]:
    """Transform y, of shape (p, rows), through all parts to the base scale.

    Also returns the elementwise log-derivatives of those parts that have any.
    """
    transformed: AnyArray = y
    log_slopes = []
    with_features = list(zip(parts, split_design(parts, values, design), strict=True))
    for part, features in reversed(with_features):
        transformed, log_slope = part.to_base(values, transformed, features)
        if log_slope is not None:
            log_slopes.append(log_slope)
    return cast(_Array, transformed), log_slopes


def through(parts: Parts, values: Fields, block: Block) -> tuple[Block, AnyArray | int]:
    """Transform a block of rows to the base scale, and return it with each row's log-Jacobian.

    Both limits of a censored value are transformed. Only exactly observed values add to the
    log-Jacobian, which is the integer 0 if no part has a log-derivative.
    """
    y, log_slopes = to_base(parts, values, block.y, block.design)
    censoring = block.censoring
    # ``unknown`` is 1 for a missing or censored value. Of a censored one, y holds one limit.
    is_exact = 1 if block.unknown is None else 1 - block.unknown
    if censoring is not None and censoring.other_end is not None:
        xp = namespace(y)  # NumPy or jax.numpy
        other_limit = censoring.other_end  # NaN unless the interval is bounded on both sides
        transformed, _ = to_base(parts, values, xp.nan_to_num(other_limit), block.design)
        transformed = xp.where(xp.isnan(other_limit), xp.nan, transformed)
        censoring = censoring._replace(other_end=transformed)
    # ``column_sums`` adds over the p variables, which leaves one number for each row.
    log_jacobian = sum(column_sums(log_slope * is_exact) for log_slope in log_slopes)
    return block._replace(y=y, censoring=censoring), log_jacobian
