"""The terms of ``interactions=``, by which one covariate's effect changes with another's value.

An interaction is a tensor product, as in a generalised additive model (Wood, 2006). Each covariate
has one or two *factors*: a line, and also a spline if ``smooth=`` names it; or, for a category, the
contrasts between its levels. The interaction has every product of one covariate's factors with the
other's.

Each product has a penalty of its own, which shrinks it towards 0. So a level's curve is shrunk
towards the common curve, and an interaction that is not needed vanishes. A ``Term`` is a group of
basis functions of one covariate, and ``Terms`` lists them for the location (``centre``) and for the
scale (``spread``). ``fitting/interactions.py`` calls this file, and chooses the pairs for "auto".

``Observations`` holds what is being fitted: the rows' ``weights``, the design matrix
``covariates``, each categorical covariate's ``levels``, and the ``terms`` so far. A *source* is a
covariate as the user gave it, which for a category has several indicator columns in the design.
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
# has fewer still in the scale, and where it is multiplied by many levels or by another spline.
_KNOTS = 10
_FEW_KNOTS = 5
_MOST_LEVELS_WITH_ALL_KNOTS = 5


def is_auto(choice: Interactions) -> bool:
    """Whether ``interactions=`` is "auto", so that the pairs are to be chosen from the data."""
    return isinstance(choice, str) and choice == "auto"


def pairs_of(choice: Interactions, rows: Observations) -> list[Pair]:
    """List the pairs that ``interactions=`` names, in the covariates' order; for "auto", all."""
    sources = sources_of(rows.covariate_names, rows.levels)
    if choice is None:
        return []
    if is_auto(choice):
        return list(combinations(sources, 2))

    named = np.array(choice, object)  # of shape (2,) for one pair, or (pairs, 2)
    are_pairs = named.shape[-1:] == (2,) and all(isinstance(name, str) for name in named.flat)
    if named.size and not are_pairs:
        raise ValueError(
            f'interactions must be "auto", None, or pairs of covariates such as [("age", "sex")]; '
            f"got {choice!r}"
        )
    if named.size and not sources:
        raise DataError("interactions= needs covariates, and there are none")

    what = "for interactions=, the table of covariates"
    positions = set()
    for names in named.reshape(-1, 2):
        first, second = sorted(find_column(name, sources, what) for name in names)
        if first == second:
            raise DataError(f"interactions= pairs {names[0]!r} with itself: name it in smooth=")
        positions.add((first, second))
    return [(sources[first], sources[second]) for first, second in sorted(positions)]


def _contrasts(source: str, columns: tuple[int, ...], level_shares: np.ndarray) -> Term:
    """Make contrasts between a category's levels that are orthonormal on the fitted rows.

    They are the principal components of the centred indicators. Their penalties (``roughness``) are
    such that every level's deviation is shrunk alike. ``columns`` are the positions of the
    category's indicators in the design, and ``level_shares`` the levels' shares of the rows.
    """
    count = len(level_shares)
    deviations = np.eye(count) - level_shares  # row k has the centred indicators of level k
    variances, directions = np.linalg.eigh(deviations.T * level_shares @ deviations)
    # The least variance is 0, since the deviations of all levels add up to nothing. Drop that
    # component, and put the others in falling order.
    variances = variances[:0:-1]
    directions = directions[:, :0:-1]
    values = deviations @ directions / np.sqrt(variances)  # of shape (levels, contrasts)
    labels = tuple(f"{source} {index}" for index in range(1, count))
    positions = np.arange(1.0 * count)  # a category's "knots" are its levels' numbers, as floats
    # The directions are orthonormal, so this is a ridge penalty on the levels' effects about their
    # plain mean, scaled so that the first contrast has the penalty 1.
    roughness = variances[0] / variances
    return Term(source, LEVELS, columns, positions, values, roughness, labels)


def _factors(rows: Observations, source: str, knots: int | None) -> list[Term]:
    """List a category's contrasts; or a numeric covariate's line, and a spline if given knots.

    ``knots`` is the most knots that the spline may have; None for no spline.
    """
    names = rows.covariate_names
    levels = rows.levels.get(source)
    # The covariate's value in each row, recovered from the design; for a category, its level's
    # number.
    values = undesigned(rows.covariates, names, rows.levels)[source]
    row_shares = rows.weights / rows.weights.sum()
    if levels is not None:
        columns = tuple(indicator_columns(names, rows.levels)[source])
        level_shares = np.bincount(values.astype(int), row_shares, len(levels))
        return [_contrasts(source, columns, level_shares)]
    if np.ptp(values) == 0:  # a constant is refused later, with its cause
        return []
    line = line_of(source, names.index(source), values, row_shares)
    if knots is None:
        return [line]
    # ``bends_of`` gives the basis functions that a spline adds to the line.
    return [line, bends_of(source, names.index(source), values, row_shares, knots)]


def _products(rows: Observations, pair: Pair, knots: dict[str, int]) -> tuple[Interaction, ...]:
    """Multiply every factor of one covariate by every factor of the other.

    ``knots`` has the number of knots for each covariate that is to have a spline.
    """
    first, second = (_factors(rows, source, knots.get(source)) for source in pair)
    if pair[0] in rows.levels:  # so that it reads as "age by sex"
        first, second = second, first
    return tuple(Interaction.of(*factors) for factors in product(first, second))


def terms_of_pair(data: Observations, pair: Pair) -> Terms:
    """Make the terms by which two covariates interact, to go beside the main effects in ``data``.

    They always interact in the location, and also in the scale if that depends on both of them.
    """
    rows = data.used()  # those of positive weight
    main_effects = data.terms or Terms()
    smooth_sources = {
        term.source
        for term in main_effects.centre
        if isinstance(term, Term) and term.kind == SPLINE
    }
    scale_sources = {term.source for term in main_effects.spread if isinstance(term, Term)}
    curved = [source for source in pair if source in smooth_sources]
    level_count = max(len(rows.levels.get(source, ())) for source in pair)

    has_all_knots = len(curved) == 1 and level_count <= _MOST_LEVELS_WITH_ALL_KNOTS
    location_knots = dict.fromkeys(curved, _KNOTS if has_all_knots else _FEW_KNOTS)
    location_terms = _products(rows, pair, location_knots)
    if not scale_sources.issuperset(pair):
        return Terms(location_terms)
    # Data say less about a scale, so where the location has few knots, the scale has only lines.
    scale_knots = dict.fromkeys(curved, _FEW_KNOTS) if has_all_knots else {}
    return Terms(location_terms, _products(rows, pair, scale_knots))


def with_pair(data: Observations, pair: Pair) -> Observations:
    """Add the interaction of two covariates to the terms that are to be fitted."""
    earlier_terms = data.terms or Terms()
    return data._replace(terms=earlier_terms.joined(terms_of_pair(data, pair)))
