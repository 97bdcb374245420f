"""The terms of ``interactions=``: how one covariate's effect changes with another's value.

A covariate has one or two factors: a line, and a spline if ``smooth=`` names it; or else the
contrasts between its levels. An interaction is every product of one covariate's factors with the
other's. Each product has a penalty of its own, which shrinks it towards 0. So a level's curve is
shrunk towards the common curve, and an interaction that is not needed goes away.
"""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from snth_jax.data.covariates import indicator_columns, sources_of, undesigned
from snth_jax.data.names import find_column
from snth_jax.data.observations import Observations
from snth_jax.data.terms import LEVELS, SPLINE, Interaction, Term, Terms, bends_of, line_of
from snth_jax.errors import DataError

Pair = tuple[str, str]  # the names of two covariates
Interactions = str | Sequence[str] | Sequence[Sequence[str]] | None  # what `interactions=` takes

# A difference between curves is usually smoother than they are, so its spline has fewer knots. It
# has fewer still in the spread, and where it is multiplied by many levels or by another spline.
_KNOTS, _FEW_KNOTS = 10, 5
_MOST_LEVELS_WITH_ALL_KNOTS = 5


def is_auto(choice: Interactions) -> bool:
    """Whether the user has left it to the data which pairs interact."""
    return isinstance(choice, str) and choice == "auto"


def pairs_of(choice: Interactions, rows: Observations) -> list[Pair]:
    """List the pairs that the option names, in the order of the covariates; for "auto", all."""
    sources = sources_of(rows.covariate_names, rows.levels)
    if choice is None:
        return []
    if is_auto(choice):
        return list(combinations(sources, 2))
    named = np.array(choice, object)
    if named.size and (named.shape[-1:] != (2,) or not all(isinstance(n, str) for n in named.flat)):
        raise ValueError(
            f'interactions must be "auto", None, or pairs of covariates such as [("age", "sex")]; '
            f"got {choice!r}"
        )
    if named.size and not sources:
        raise DataError("interactions= needs covariates, and there are none")
    positions = set()
    for names in named.reshape(-1, 2):
        what = "for interactions=, the table of covariates"
        first, second = sorted(find_column(name, sources, what) for name in names)
        if first == second:
            raise DataError(f"interactions= pairs {names[0]!r} with itself: name it in smooth=")
        positions.add((first, second))
    return [(sources[first], sources[second]) for first, second in sorted(positions)]


def _contrasts(source: str, columns: tuple[int, ...], level_shares: np.ndarray) -> Term:
    """Make contrasts between the levels that are orthonormal on the fitted rows.

    Their roughness is such that the penalty treats every level's deviation alike.
    """
    count = len(level_shares)
    deviations = np.eye(count) - level_shares
    variances, directions = np.linalg.eigh(deviations.T * level_shares @ deviations)
    # The least variance is 0, since the deviations of all levels add up to nothing.
    variances = variances[:0:-1]
    directions = directions[:, :0:-1]
    values = deviations @ directions / np.sqrt(variances)
    labels = tuple(f"{source} {index}" for index in range(1, count))
    positions = np.arange(1.0 * count)
    return Term(source, LEVELS, columns, positions, values, variances[0] / variances, labels)


def _factors(rows: Observations, source: str, knots: int | None) -> list[Term]:
    """List a covariate's contrasts; or its line, and its spline if that is given ``knots``."""
    names, levels = rows.covariate_names, rows.levels.get(source)
    values = undesigned(rows.covariates, names, rows.levels)[source]
    shares = rows.weights / rows.weights.sum()
    if levels is not None:
        columns = tuple(indicator_columns(names, rows.levels)[source])
        return [_contrasts(source, columns, np.bincount(values.astype(int), shares, len(levels)))]
    if np.ptp(values) == 0:  # a constant is refused later, with its cause
        return []
    line = line_of(source, names.index(source), values, shares)
    if knots is None:
        return [line]
    return [line, bends_of(source, names.index(source), values, shares, knots)]


def _products(rows: Observations, pair: Pair, knots: dict[str, int]) -> tuple[Interaction, ...]:
    first, second = (_factors(rows, source, knots.get(source)) for source in pair)
    if pair[0] in rows.levels:  # so that it reads as "age by sex"
        first, second = second, first
    return tuple(Interaction.of(*factors) for factors in product(first, second))


def terms_of_pair(data: Observations, pair: Pair) -> Terms:
    """Make the terms by which two covariates interact, beside the ``data``'s own terms.

    They interact in the spread too if that follows both of them.
    """
    rows = data.used()
    main = data.terms or Terms()
    splines = {
        term.source for term in main.centre if isinstance(term, Term) and term.kind == SPLINE
    }
    in_spread = {term.source for term in main.spread if isinstance(term, Term)}
    curved = [source for source in pair if source in splines]
    level_count = max(len(rows.levels.get(source, ())) for source in pair)

    has_all_knots = len(curved) == 1 and level_count <= _MOST_LEVELS_WITH_ALL_KNOTS
    centre = _products(rows, pair, dict.fromkeys(curved, _KNOTS if has_all_knots else _FEW_KNOTS))
    if not in_spread.issuperset(pair):
        return Terms(centre)
    # The rows show less of a spread, so where the centre has few knots, it has only lines.
    spread = _products(rows, pair, dict.fromkeys(curved, _FEW_KNOTS) if has_all_knots else {})
    return Terms(centre, spread)


def with_pair(data: Observations, pair: Pair) -> Observations:
    """Add the interaction of two covariates to the terms that are to be fitted."""
    return data._replace(terms=(data.terms or Terms()).joined(terms_of_pair(data, pair)))
