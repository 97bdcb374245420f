"""The terms of ``smooth=`` and ``spread=``: each turns a covariate into a few features.

A spline's features are orthonormal on the fitted rows, and orthogonal to its covariate's line. They
are also those in which its roughness is a plain weighted sum of squares (Demmler and Reinsch).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.covariates import Levels, indicator_names, undesigned
from snth_jax.data.names import find_column, listing
from snth_jax.errors import DataError

LINE, LEVELS, SPLINE = "line", "levels", "spline"
_ROWS_PER_KNOT, _CENTRE_KNOTS = 15, (10, 20)  # the fewest and the most; a penalty does the rest
_SPREAD_KNOTS = 8  # the rows show less of a spread than of a centre
_RESOLVED = 1e-7  # of a covariate's bulk; knots any closer would make a spline swing wildly
_LEAST_VALUES = 3  # of a covariate that can bend
# Bending between two knots costs this power of their distance, times what it would in a classical
# spline. At 3 every gap would bend alike, however long; so a long tail of a covariate is stiff.
_STIFFENING = 1.5


class Term(NamedTuple):
    """Features that are natural cubic splines through their values at the knots, or a table."""

    source: str  # the covariate
    kind: str
    columns: tuple[int, ...]  # of the design
    knots: np.ndarray  # rising; for levels, their positions
    values: np.ndarray  # (knots, features)
    roughness: np.ndarray  # of each feature, relative to the smoothest
    labels: tuple[str, ...]  # of the features

    def features(self, x: np.ndarray, goes_on: bool) -> np.ndarray:
        """Those of a design's rows. Beyond the knots they go on as lines, or stay as they are."""
        if self.kind == LEVELS:
            return self.values[0] + x[:, self.columns] @ (self.values[1:] - self.values[0])
        own = x[:, self.columns[0]]
        spline = _spline(self.knots, self.values)
        inside = np.clip(own, self.knots[0], self.knots[-1])
        beyond = spline(inside, 1) * (own - inside)[:, None] if goes_on else 0
        return spline(inside) + beyond

    def only(self, features: np.ndarray) -> "Term":
        """Keep the features with these numbers."""
        labels = tuple(self.labels[number] for number in features)
        values = self.values[:, features]
        roughness = self.roughness[features]
        return self._replace(values=values, roughness=roughness, labels=labels)

    @property
    def factors(self) -> tuple["Term", ...]:
        """The terms of which it is a product: only itself."""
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
        """Compute the products for a design's rows. See :meth:`Term.features` for ``goes_on``."""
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
        """Keep the features with these numbers."""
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
    """All the terms of a model. Interactions come last."""

    centre: tuple[Term | Interaction, ...] = ()
    spread: tuple[Term | Interaction, ...] = ()

    def joined(self, later: "Terms") -> "Terms":
        """Follow these terms with some more."""
        return Terms(self.centre + later.centre, self.spread + later.spread)


def _spline(knots: np.ndarray, values: np.ndarray) -> Any:
    from scipy.interpolate import CubicSpline  # a slow import that only this needs

    return CubicSpline(knots, values, bc_type="natural")


def line_of(source: str, column: int, x: np.ndarray, shares: np.ndarray) -> Term:
    """The covariate in standard deviations from its mean."""
    knots = np.array([x.min(), x.max()])
    mean = shares @ x
    values = (knots[:, None] - mean) / np.sqrt(shares @ np.square(x - mean))
    return Term(source, LINE, (column,), knots, values, np.ones(1), (source,))


def _levels(source: str, columns: Any, labels: Sequence[str], x: Any, shares: np.ndarray) -> Term:
    """Each level against all rows, so that none is a baseline that a penalty would favour."""
    count = len(labels)
    values = np.eye(count) - np.bincount(x.astype(int), shares, count)
    names = tuple(f"{source}[{label}]" for label in labels)
    return Term(source, LEVELS, columns, np.arange(1.0 * count), values, np.ones(count), names)


def _distinct(x: np.ndarray) -> np.ndarray:
    """The different values, where those that differ by rounding are one."""
    values = np.unique(x)
    bulk = np.ptp(np.quantile(values, [0.05, 0.95], method="nearest"))  # without a stray value
    return values[np.diff(values, prepend=-np.inf) > _RESOLVED * bulk]


def bends_of(source: str, column: int, x: np.ndarray, shares: np.ndarray, most: int) -> Term:
    """What a spline adds to a line, with knots at quantiles of the covariate's different values."""
    distinct = _distinct(x)
    knots = np.quantile(distinct, np.linspace(0, 1, min(most, len(distinct))), method="nearest")
    knots[-1] = x.max()
    place = (knots - knots[0]) / np.ptp(knots)
    cardinal = _spline(place, np.eye(len(knots)))
    at_rows = np.sqrt(shares)[:, None] * cardinal((x - knots[0]) / np.ptp(knots))
    root = np.linalg.qr(at_rows, mode="r")  # of the rows' Gram matrix
    rest = np.linalg.svd((root @ np.vander(place, 2)).T)[2][2:].T  # orthogonal to every line
    rest = np.linalg.solve(root, rest)
    # The second derivative is a broken line, so its square has a closed integral.
    second = cardinal(place, 2)
    gaps = np.diff(place)[:, None] ** (1 + _STIFFENING)
    pieces = (second[1:] + second[:-1]) / 2, (second[1:] - second[:-1]) / 12**0.5
    _, roots, turn = np.linalg.svd(np.vstack([own * np.sqrt(gaps) for own in pieces]) @ rest)
    values = (rest @ turn.T)[:, ::-1]
    roughness = np.square(roots / roots[-1])[::-1]
    labels = tuple(f"{source} {index}" for index in range(1, len(roughness) + 1))
    return Term(source, SPLINE, (column,), knots, values * np.sign(values[-1]), roughness, labels)


def _chosen(option: str, choice: Any, sources: Sequence[str]) -> list[str]:
    """The covariates that an option names."""
    if choice is None:
        return []
    names: Any = [choice] if isinstance(choice, str) else choice
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise ValueError(f'{option} must be "auto", names of covariates or None, got {choice!r}')
    if list(names) and not sources:
        raise DataError(f"{option}= needs covariates, and there are none")
    if isinstance(choice, str) and choice == "auto":
        return list(sources)
    what = f"for {option}=, the table of covariates"
    return [sources[j] for j in sorted({find_column(name, sources, what) for name in names})]


def terms_of(
    smooth: Any,
    spread: Any,
    x: np.ndarray,
    weights: np.ndarray,
    names: tuple[str, ...],
    levels: Levels,
) -> Terms | None:
    """The terms that the two options ask for, on a design with these names; None if none."""
    used = weights > 0
    given = undesigned(x[used], names, levels)
    shares = weights[used] / weights.sum()
    curved = _chosen("smooth", smooth, list(given))
    varied = _chosen("spread", spread, list(given))
    stiff = [n for n in curved if n in levels or len(_distinct(given[n])) < _LEAST_VALUES]
    if stiff and not (isinstance(smooth, str) and smooth == "auto"):
        raise DataError(
            f"smooth= needs numbers with {_LEAST_VALUES} or more values, unlike {listing(stiff)}"
        )
    centre = []
    spreads = []
    knots = int(np.clip(weights.sum() / _ROWS_PER_KNOT, *_CENTRE_KNOTS))
    for name, own in given.items():
        if name in levels and name in varied:
            columns = tuple(map(names.index, indicator_names(name, levels[name])))
            spreads.append(_levels(name, columns, levels[name], own, shares))
        elif name in varied and np.ptp(own) > 0:  # a constant is refused later, with its cause
            spreads.append(line_of(name, names.index(name), own, shares))
        if name in curved and name not in stiff:
            centre.append(bends_of(name, names.index(name), own, shares, knots))
            if name in varied:
                spreads.append(bends_of(name, names.index(name), own, shares, _SPREAD_KNOTS))
    return Terms(tuple(centre), tuple(spreads)) if centre or spreads else None
