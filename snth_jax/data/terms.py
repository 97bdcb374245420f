"""The basis functions of ``smooth=`` and ``spread=``, for additive models of location and scale.

A *term* turns one covariate into a few *features*, which are columns of a regression's design. It
is a line, the levels of a category, or the nonlinear remainder of a penalised natural cubic spline.
``fitting/parts/curves.py`` estimates their coefficients.

A spline is written in the basis of Demmler and Reinsch (1975). Its features are orthonormal on the
fitted rows and orthogonal to the covariate's line, and its roughness penalty is a plain weighted
sum of squared coefficients. Throughout, ``shares`` are the rows' weights, scaled to add up to 1.

A ``source`` is a covariate's name as the user gave it, and its ``column`` is its position in the
design matrix. A category has several columns there: an indicator for each level after the first.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from snth_jax.data.argument_types import ColumnChoice
from snth_jax.data.covariates import Levels, indicator_names, undesigned
from snth_jax.data.names import find_column, listing
from snth_jax.errors import DataError

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

LINE, LEVELS, SPLINE = "line", "levels", "spline"  # the kinds of term

# A spline of the location has a knot for every 15 rows, within these limits. The exact number
# matters little, since the penalty sets the smoothness.
_ROWS_PER_KNOT = 15
_FEWEST_LOCATION_KNOTS = 10
_MOST_LOCATION_KNOTS = 20
_SCALE_KNOTS = 8  # data say less about a scale than about a location

# Values closer than this share of a covariate's central range count as one. Knots any closer would
# make a spline oscillate wildly.
_RESOLVED_SHARE = 1e-7
_LEAST_VALUES = 3  # a covariate with fewer distinct values cannot show curvature

# Between two knots, the classical penalty is multiplied by this power of their distance. That makes
# the spline stiff in a covariate's long tail, where knots are far apart. At a power of 3, every
# interval between knots would bend alike, however long it is.
_STIFFENING = 1.5


class Term(NamedTuple):
    """The features of one covariate, given by their values at some knots or at each level.

    Between the knots, each feature is the natural cubic spline through those values.

    Attributes:
        source: The covariate's name.
        kind: ``LINE``, ``LEVELS`` or ``SPLINE``.
        columns: The covariate's columns in the design matrix.
        knots: The knots in rising order; for a category, the positions of its levels.
        values: The features at the knots, of shape (knots, features).
        roughness: The penalty on each feature's coefficient, relative to that of the smoothest.
        labels: The features' names.
    """

    source: str
    kind: str
    columns: tuple[int, ...]
    knots: np.ndarray
    values: np.ndarray
    roughness: np.ndarray
    labels: tuple[str, ...]

    def features(self, x: np.ndarray, goes_on: bool) -> np.ndarray:
        """Evaluate the features at the rows of a design ``x``, in shape (rows, features).

        Outside the range of the knots they are extrapolated linearly if ``goes_on``, and are
        otherwise constant.
        """
        if self.kind == LEVELS:  # the design has an indicator for each level after the first
            return self.values[0] + x[:, self.columns] @ (self.values[1:] - self.values[0])
        covariate = x[:, self.columns[0]]
        spline = _natural_spline(self.knots, self.values)
        clipped = np.clip(covariate, self.knots[0], self.knots[-1])
        extrapolation = 0
        if goes_on:
            # The second argument is the order of the derivative.
            slopes = spline(clipped, 1)
            extrapolation = slopes * (covariate - clipped)[:, None]
        return spline(clipped) + extrapolation

    def only(self, features: np.ndarray) -> "Term":
        """Keep only the features at these positions."""
        labels = tuple(self.labels[number] for number in features)
        values = self.values[:, features]
        roughness = self.roughness[features]
        return self._replace(values=values, roughness=roughness, labels=labels)

    @property
    def factors(self) -> tuple["Term", ...]:
        """The term as a product of one factor, so that it can be treated like an interaction."""
        return (self,)

    @property
    def description(self) -> str:
        """What a summary calls it, such as "spline of age"."""
        return f"{self.kind} of {self.source}"


class Interaction(NamedTuple):
    """A tensor product: features of one covariate's term times features of another's."""

    first: Term
    second: Term
    pairs: np.ndarray  # (2, features): the number of each product's feature in either term

    @classmethod
    def of(cls, first: Term, second: Term) -> "Interaction":
        """Multiply every feature of one term by every feature of the other."""
        pairs = np.indices((len(first.labels), len(second.labels))).reshape(2, -1)
        return cls(first, second, pairs)

    def features(self, x: np.ndarray, goes_on: bool) -> np.ndarray:
        """Evaluate the products at the rows of a design ``x``, in shape (rows, features).

        Outside the range of its knots, each factor is extrapolated linearly if ``goes_on``.
        """
        first = self.first.features(x, goes_on)
        second = self.second.features(x, goes_on)
        return first[:, self.pairs[0]] * second[:, self.pairs[1]]

    @property
    def roughness(self) -> np.ndarray:
        """The penalty of each feature, relative to that of the smoothest."""
        return self.first.roughness[self.pairs[0]] * self.second.roughness[self.pairs[1]]

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the features, such as "age 2:sex 1"."""
        return tuple(f"{self.first.labels[i]}:{self.second.labels[j]}" for i, j in self.pairs.T)

    def only(self, features: np.ndarray) -> "Interaction":
        """Keep only the features at these positions."""
        return self._replace(pairs=self.pairs[:, features])

    @property
    def factors(self) -> tuple[Term, ...]:
        """The terms of which it is a product."""
        return self.first, self.second

    @property
    def description(self) -> str:
        """What a summary calls it, such as "spline of age by levels of sex"."""
        return f"{self.first.description} by {self.second.description}"


class Terms(NamedTuple):
    """The terms of a model's location (``centre``) and scale (``spread``); interactions last."""

    centre: tuple[Term | Interaction, ...] = ()
    spread: tuple[Term | Interaction, ...] = ()

    def joined(self, later: "Terms") -> "Terms":
        """Return these terms with some more appended."""
        return Terms(self.centre + later.centre, self.spread + later.spread)


def _natural_spline(knots: np.ndarray, values: np.ndarray) -> "CubicSpline":
    """Return the natural cubic spline through each column of ``values`` at the knots."""
    from scipy.interpolate import CubicSpline  # a slow import that only this needs

    return CubicSpline(knots, values, bc_type="natural")


def line_of(source: str, column: int, x: np.ndarray, shares: np.ndarray) -> Term:
    """Make the linear term of the design's ``column``: its values ``x``, standardised."""
    knots = np.array([x.min(), x.max()])
    mean = shares @ x
    values = (knots[:, None] - mean) / np.sqrt(shares @ np.square(x - mean))
    return Term(source, LINE, (column,), knots, values, np.ones(1), (source,))


def _levels_term(
    source: str,
    columns: tuple[int, ...],
    labels: Sequence[str],
    positions: np.ndarray,
    shares: np.ndarray,
) -> Term:
    """Make a category's term, from the position of each row's level.

    Every level gets a centred indicator, so that none is a baseline that a penalty would favour.
    """
    count = len(labels)
    level_shares = np.bincount(positions.astype(int), shares, count)
    values = np.eye(count) - level_shares
    names = tuple(f"{source}[{label}]" for label in labels)
    return Term(source, LEVELS, columns, np.arange(1.0 * count), values, np.ones(count), names)


def _distinct_values(x: np.ndarray) -> np.ndarray:
    """Return the distinct values in rising order, merging those that differ only by rounding."""
    values = np.unique(x)
    # The central range is used, and not the full one, so that an outlier cannot inflate it.
    central_range = np.ptp(np.quantile(values, [0.05, 0.95], method="nearest"))
    return values[np.diff(values, prepend=-np.inf) > _RESOLVED_SHARE * central_range]


def bends_of(source: str, column: int, x: np.ndarray, shares: np.ndarray, most: int) -> Term:
    """Make the spline term of the design's ``column``: what a spline in ``x`` adds to a line.

    It has at most ``most`` knots, at quantiles of the distinct values, and two features fewer than
    knots. The features are ordered from the smoothest to the roughest.
    """
    distinct = _distinct_values(x)
    probabilities = np.linspace(0, 1, min(most, len(distinct)))
    knots = np.quantile(distinct, probabilities, method="nearest")
    knots[-1] = x.max()
    unit_knots = (knots - knots[0]) / np.ptp(knots)
    unit_x = (x - knots[0]) / np.ptp(knots)

    # Each cardinal spline is 1 at one knot and 0 at the others, so a spline's coefficients in this
    # basis are its values at the knots.
    cardinal = _natural_spline(unit_knots, np.eye(len(knots)))
    weighted_design = np.sqrt(shares)[:, None] * cardinal(unit_x)
    gram_root = np.linalg.qr(weighted_design, mode="r")

    # With R = gram_root, two splines with coefficients a and b have the inner product (R·a)·(R·b)
    # over the rows. `lines`, of shape (knots, 2), is R times the coefficients of x and of 1. The
    # singular vectors after the first two are orthonormal, and orthogonal to both.
    lines = gram_root @ np.vander(unit_knots, 2)
    _, _, directions = np.linalg.svd(lines.T)
    nonlinear_basis = np.linalg.solve(gram_root, directions[2:].T)

    # The second derivative is linear between knots. If it runs from a to b, the mean of its square
    # is ((a + b) / 2)² + (b − a)² / 12, so the penalty is a sum of squares.
    curvature = cardinal(unit_knots, 2)
    mean_curvature = (curvature[1:] + curvature[:-1]) / 2
    curvature_change = (curvature[1:] - curvature[:-1]) / 12**0.5
    interval_weights = np.diff(unit_knots)[:, None] ** (1 + _STIFFENING)
    root_weights = np.sqrt(interval_weights)
    penalty_root = np.vstack([mean_curvature * root_weights, curvature_change * root_weights])

    # Rotate the basis so that the penalty is diagonal.
    _, singular_values, rotation = np.linalg.svd(penalty_root @ nonlinear_basis)
    values = (nonlinear_basis @ rotation.T)[:, ::-1]
    values = values * np.sign(values[-1])  # the SVD's signs are arbitrary
    roughness = np.square(singular_values / singular_values[-1])[::-1]
    labels = tuple(f"{source} {index}" for index in range(1, len(roughness) + 1))
    return Term(source, SPLINE, (column,), knots, values, roughness, labels)


def _chosen_covariates(option: str, choice: ColumnChoice, sources: Sequence[str]) -> list[str]:
    """List the covariates that an option names, in the order of ``sources``; for "auto", all."""
    if choice is None:
        return []
    names = cast("Sequence[str]", [choice] if isinstance(choice, str) else choice)
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise ValueError(f'{option} must be "auto", names of covariates or None, got {choice!r}')
    if list(names) and not sources:
        raise DataError(f"{option}= needs covariates, and there are none")
    if isinstance(choice, str) and choice == "auto":
        return list(sources)
    what = f"for {option}=, the table of covariates"
    positions = {find_column(name, sources, what) for name in names}
    return [sources[position] for position in sorted(positions)]


def terms_of(
    smooth: ColumnChoice,
    spread: ColumnChoice,
    x: np.ndarray,
    weights: np.ndarray,
    names: tuple[str, ...],
    levels: Levels,
) -> Terms | None:
    """Make the terms that ``smooth=`` and ``spread=`` ask for; return None if there are none.

    The design ``x``, whose columns have these ``names``, already gives the location its linear and
    categorical effects. So the location gets only a spline for each covariate in ``smooth``. The
    scale gets a line or levels for each covariate in ``spread``, and a spline for one in both.
    """
    is_used = weights > 0
    # Each covariate's values by name, recovered from the design; for a category, its levels'
    # numbers.
    covariates = undesigned(x[is_used], names, levels)
    shares = weights[is_used] / weights.sum()
    in_smooth = _chosen_covariates("smooth", smooth, list(covariates))
    in_scale = _chosen_covariates("spread", spread, list(covariates))
    cannot_bend = [
        name
        for name in in_smooth
        if name in levels or len(_distinct_values(covariates[name])) < _LEAST_VALUES
    ]
    is_auto = isinstance(smooth, str) and smooth == "auto"
    if cannot_bend and not is_auto:
        raise DataError(
            f"smooth= needs numbers with {_LEAST_VALUES} or more values, "
            f"unlike {listing(cannot_bend)}"
        )

    knots_for_rows = weights.sum() / _ROWS_PER_KNOT
    knot_count = int(np.clip(knots_for_rows, _FEWEST_LOCATION_KNOTS, _MOST_LOCATION_KNOTS))
    location_terms = []
    scale_terms = []
    for name, values in covariates.items():
        if name in levels and name in in_scale:
            columns = tuple(map(names.index, indicator_names(name, levels[name])))
            scale_terms.append(_levels_term(name, columns, levels[name], values, shares))
        elif name in in_scale and np.ptp(values) > 0:  # a constant is refused later, with its cause
            scale_terms.append(line_of(name, names.index(name), values, shares))
        if name in in_smooth and name not in cannot_bend:
            column = names.index(name)
            location_terms.append(bends_of(name, column, values, shares, knot_count))
            if name in in_scale:
                scale_terms.append(bends_of(name, column, values, shares, _SCALE_KNOTS))
    if not (location_terms or scale_terms):
        return None
    return Terms(tuple(location_terms), tuple(scale_terms))
