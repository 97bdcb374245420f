"""Finds the pairs of covariates that interact, for ``interactions="auto"``.

This is forward selection on the quick fits of ``pilot.py``. Score tests on the residuals of the
additive model rank the pairs. The most promising are then added one by one, and each stays if it
lowers the Hannan–Quinn criterion.

The optimiser is compiled for a fixed number of features, its "usual room". A model with more would
compile anew for each table. So its least used features are dropped, those of main effects too, if
together they have hardly any effective degrees of freedom.
"""

from collections.abc import Sequence

import numpy as np

from snth_jax.data.interactions import (
    Interactions,
    Pair,
    is_auto,
    pairs_of,
    terms_of_pair,
    with_pair,
)
from snth_jax.data.observations import Observations
from snth_jax.data.terms import Interaction, Term, Terms
from snth_jax.errors import DataError
from snth_jax.fitting.criteria import hqic_price
from snth_jax.fitting.limits import MOST_CURVE_COEFFICIENTS
from snth_jax.fitting.parts.curves import Curve, Spread
from snth_jax.fitting.pilot import Pilot
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.smoothing import pilots

_PROMISING_SCORE = 2.0  # standard deviations of a score statistic above what chance gives it
_LEAST_GAIN = 2.0  # in the criterion. A kept pair is still shrunk, and `select` asks for more
_MOST_TRIED = 6  # pairs, each of which costs a quick fit; that is all the pairs of four covariates
_SCORED_ROWS = 8192  # enough to rank the pairs; whether one stays is decided on all the rows
_MOST_LOST_FREEDOM = 2.0  # effective parameters in a column, that dropped features may have had
_RANK_TOLERANCE = 1e-6  # of a feature's length: what is left of it beside the others is rounding


def _pilots_of(data: Observations) -> list[Pilot]:
    return pilots(make_plan(data, shrink=True).problem, None)


def _criterion(data: Observations, fits: list[Pilot]) -> float:
    price = hqic_price(data.weights.sum())
    return sum(fit.criterion(price) for fit in fits)


def _basis(features: np.ndarray, usual_length: float) -> np.ndarray:
    """Find orthonormal columns that span these, leaving out directions that are only rounding."""
    vectors, lengths, _ = np.linalg.svd(features, full_matrices=False)
    return vectors[:, lengths > _RANK_TOLERANCE * usual_length]


def _ranked(data: Observations, fits: list[Pilot], pairs: list[Pair]) -> list[Pair]:
    """List the pairs whose terms explain some of the residuals, the most promising first."""
    rows = data.used()
    scored_rows = np.unique(np.linspace(0, len(rows.y) - 1, _SCORED_ROWS).astype(int))
    x = rows.covariates[scored_rows]
    root_weights = np.sqrt(rows.weights[scored_rows])[:, None]
    length = float(np.linalg.norm(root_weights))  # of a feature whose mean square is 1
    # Both scores have a last axis of columns. A missing value has a score of 0.
    scores = np.transpose([fit.scores[:, scored_rows] for fit in fits], (1, 2, 0)) * root_weights
    scores /= np.sqrt(np.mean(scores**2, axis=1, keepdims=True)) + np.finfo(float).tiny

    additive = data.terms or ((), ())
    lines = [np.ones((len(x), 1)), (x - x.mean(axis=0)) / (x.std(axis=0) + np.finfo(float).tiny)]
    bases = [
        _basis(np.hstack([*lines, *(t.features(x, True) for t in terms)]) * root_weights, length)
        for terms in additive
    ]

    def promise(pair: Pair) -> float:
        best = 0.0
        for terms, basis, score in zip(terms_of_pair(data, pair), bases, scores, strict=True):
            for term in terms:
                features = term.features(x, True) * root_weights
                new = _basis(features - basis @ (basis.T @ features), length)
                degrees = max(new.shape[1], 1)
                statistic = np.sum((new.T @ score) ** 2, axis=0).max()
                best = max(best, (statistic - degrees) / np.sqrt(2 * degrees))
        return best

    promises = {pair: promise(pair) for pair in pairs}
    promising = [pair for pair in pairs if promises[pair] > _PROMISING_SCORE]
    return sorted(promising, key=promises.__getitem__, reverse=True)


def _fits_the_limit(data: Observations) -> bool:
    return data.coefficient_count <= MOST_CURVE_COEFFICIENTS


def _found(data: Observations, pairs: list[Pair]) -> list[Pair]:
    """Select among the pairs, with each column on the scale that its bounds give it."""
    pairs = [pair for pair in pairs if _fits_the_limit(with_pair(data, pair))]
    if not pairs:
        return []
    fits = _pilots_of(data)
    lowest = _criterion(data, fits)
    kept = []
    for pair in _ranked(data, fits, pairs)[:_MOST_TRIED]:
        larger = with_pair(data, pair)
        if not _fits_the_limit(larger):
            continue
        criterion = _criterion(larger, _pilots_of(larger))
        if criterion < lowest - _LEAST_GAIN:
            data, lowest = larger, criterion
            kept.append(pair)
    return kept


def _thinned(
    terms: tuple[Term | Interaction, ...], freedoms: list[np.ndarray], room: int
) -> tuple[Term | Interaction, ...]:
    """Keep as many features as there is room for, if the others hardly count in any fit.

    The ``freedoms`` of a fit are the effective parameters of its coefficients; the terms' are last.
    """
    sizes = [len(term.labels) for term in terms]
    if sum(sizes) <= room:
        return terms
    of_features = np.array([freedom[-sum(sizes) :] for freedom in freedoms])
    ranked = np.argsort(-of_features.max(axis=0), kind="stable")
    if of_features[:, ranked[room:]].sum(axis=1).max() > _MOST_LOST_FREEDOM:
        return terms
    by_term = np.split(np.isin(np.arange(sum(sizes)), ranked[:room]), np.cumsum(sizes)[:-1])
    marked = zip(terms, by_term, strict=True)
    return tuple(term.only(np.flatnonzero(is_kept)) for term, is_kept in marked if is_kept.any())


def _within_usual_room(terms: Terms, scales: list[Observations]) -> Terms:
    """Thin the terms so that the model needs no compiled search of its own."""
    counts = [sum(len(term.labels) for term in side) for side in terms]
    if counts[0] <= Curve.usual_room and counts[1] <= Spread.usual_room:
        return terms
    fits = [fit for rows in scales for fit in _pilots_of(rows._replace(terms=terms))]
    centre = _thinned(terms.centre, [fit.centre.freedom for fit in fits], Curve.usual_room)
    spread = _thinned(terms.spread, [fit.spread.freedom for fit in fits], Spread.usual_room)
    return Terms(centre, spread)


@np.errstate(all="ignore")
def _with_those_found(scales: list[Observations], pairs: list[Pair]) -> Observations:
    """Give the first of these tables the pairs that interact on any of them."""
    data = additive = scales[0]
    for pair in dict.fromkeys(pair for rows in scales for pair in _found(rows, pairs)):
        if _fits_the_limit(larger := with_pair(data, pair)):
            data = larger
    if data is additive or data.terms is None:
        return data
    return data._replace(terms=_within_usual_room(data.terms, scales))


def with_interactions(
    data: Observations, choice: Interactions, other_scales: Sequence[Observations] = ()
) -> Observations:
    """Add the terms that ``interactions=`` asks for.

    Effects that add on one scale interact on another. So "auto" also keeps the pairs that interact
    on ``other_scales``: the same rows, with the other transformations that will be tried.
    """
    pairs = pairs_of(choice, data)
    if pairs and data.is_digest:
        raise DataError("interactions= is not available where a mesh spans processes")
    if pairs and is_auto(choice):
        return _with_those_found([data, *other_scales], pairs)
    for pair in pairs:
        count = max(sum(len(term.roughness) for term in side) for side in terms_of_pair(data, pair))
        if count > MOST_CURVE_COEFFICIENTS:
            raise DataError(
                f"the interaction of {pair[0]!r} and {pair[1]!r} has {count:,} coefficients; "
                f"the limit is {MOST_CURVE_COEFFICIENTS:,}: merge some levels"
            )
        data = with_pair(data, pair)
    return data
