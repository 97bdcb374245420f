"""Finds the pairs of covariates that interact, for ``interactions="auto"``.

This is forward selection on quick preliminary fits of each column's location and scale (see
``pilot.py``). Score tests on the residuals of the additive model rank the pairs. The most promising
are then added one by one, and each stays if it lowers the Hannan–Quinn criterion.

A term's *features* are its columns in the design. The optimiser is compiled for a fixed number of
them, the ``usual_room``, and a model with more would compile anew for each table. So its least used
features are dropped, those of main effects too, if together they have hardly any effective degrees
of freedom.

``Observations`` are a table with its covariates and its ``terms``: the splines and interactions of
the location (``centre``) and of the log scale (``spread``). A pair is two covariates' names, and
``with_pair(data, pair)`` returns the data with that pair's interaction added to the terms. A quick
fit, or ``Pilot``, has each coefficient's effective degrees of freedom as its ``freedom``.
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

_PROMISING_SCORE = 2.0  # standard deviations by which a score statistic exceeds its null mean
_LEAST_GAIN = 2.0  # in the criterion. A kept pair is still shrunk, and `select` asks for more
_MOST_TRIED = 6  # pairs, each of which costs a quick fit; that is all the pairs of four covariates
_SCORED_ROWS = 8192  # enough to rank the pairs; whether one stays is decided on all the rows
_MOST_LOST_FREEDOM = 2.0  # the effective parameters that a column's dropped features may have had
_RANK_TOLERANCE = 1e-6  # a singular value below this share of a feature's length is rounding error


def _preliminary_fits(data: Observations) -> list[Pilot]:
    """Return the quick fit of each column, with the terms that the data have."""
    # A plan's `problem` is the data with a model. With None, no earlier estimates are used.
    return pilots(make_plan(data, shrink=True).problem, None)


def _criterion(data: Observations, fits: list[Pilot]) -> float:
    """Return the Hannan–Quinn criterion, summed over the columns' fits."""
    price = hqic_price(data.weights.sum())
    return sum(fit.criterion(price) for fit in fits)


def _orthonormal_basis(features: np.ndarray, usual_length: float) -> np.ndarray:
    """Return orthonormal columns that span these, without directions that are only rounding."""
    vectors, singular_values, _ = np.linalg.svd(features, full_matrices=False)
    return vectors[:, singular_values > _RANK_TOLERANCE * usual_length]


def _ranked_by_score_test(data: Observations, fits: list[Pilot], pairs: list[Pair]) -> list[Pair]:
    """List the pairs whose terms explain some of the residuals, the most promising first."""
    rows = data.used()  # those of positive weight
    scored_rows = np.unique(np.linspace(0, len(rows.y) - 1, _SCORED_ROWS).astype(int))
    x = rows.covariates[scored_rows]
    root_weights = np.sqrt(rows.weights[scored_rows])[:, None]
    usual_length = float(np.linalg.norm(root_weights))  # of a feature whose mean square is 1
    # The scores are the derivatives of each row's log-likelihood in its location and its log scale,
    # and are 0 for a missing value. They get shape (2, rows, columns), and a mean square of 1.
    scores = np.transpose([fit.scores[:, scored_rows] for fit in fits], (1, 2, 0)) * root_weights
    scores /= np.sqrt(np.mean(scores**2, axis=1, keepdims=True)) + np.finfo(float).tiny

    # What the additive model spans already, for the location and for the log scale.
    intercept = np.ones((len(x), 1))
    linear = (x - x.mean(axis=0)) / (x.std(axis=0) + np.finfo(float).tiny)
    bases = []
    for terms in data.terms or ((), ()):
        # With `True`, a spline continues as a line beyond its knots.
        design = np.hstack([intercept, linear, *(term.features(x, True) for term in terms)])
        bases.append(_orthonormal_basis(design * root_weights, usual_length))

    def largest_z_score(pair: Pair) -> float:
        """Return a pair's largest χ² score statistic, as a z-score under the null."""
        largest = 0.0
        # The location comes first and then the log scale, each with the pair's new terms for it.
        for terms, basis, score in zip(terms_of_pair(data, pair), bases, scores, strict=True):
            for term in terms:
                features = term.features(x, True) * root_weights
                unexplained = features - basis @ (basis.T @ features)
                new_directions = _orthonormal_basis(unexplained, usual_length)
                # The statistic is the squared length of the scores' projection on what the term
                # adds to the model, in the column where that is largest.
                degrees = max(new_directions.shape[1], 1)
                statistic = np.sum((new_directions.T @ score) ** 2, axis=0).max()
                largest = max(largest, (statistic - degrees) / np.sqrt(2 * degrees))
        return largest

    z_scores = {pair: largest_z_score(pair) for pair in pairs}
    promising = [pair for pair in pairs if z_scores[pair] > _PROMISING_SCORE]
    return sorted(promising, key=z_scores.__getitem__, reverse=True)


def _is_within_limit(data: Observations) -> bool:
    """Return whether the terms have few enough coefficients to be fitted unasked."""
    return data.coefficient_count <= MOST_CURVE_COEFFICIENTS


def _forward_selection(data: Observations, pairs: list[Pair]) -> list[Pair]:
    """Return the pairs that lower the criterion, when they are added one after another.

    A bounded column is judged after its logarithm or logit.
    """
    pairs = [pair for pair in pairs if _is_within_limit(with_pair(data, pair))]
    if not pairs:
        return []
    fits = _preliminary_fits(data)
    lowest = _criterion(data, fits)
    kept = []
    for pair in _ranked_by_score_test(data, fits, pairs)[:_MOST_TRIED]:
        larger = with_pair(data, pair)
        if not _is_within_limit(larger):
            continue
        criterion = _criterion(larger, _preliminary_fits(larger))
        if criterion < lowest - _LEAST_GAIN:
            data = larger
            lowest = criterion
            kept.append(pair)
    return kept


def _thinned(
    terms: tuple[Term | Interaction, ...], freedoms: list[np.ndarray], most_features: int
) -> tuple[Term | Interaction, ...]:
    """Keep only the ``most_features`` most used features, unless some fit needs the others.

    ``freedoms`` has, for each fit, the effective degrees of freedom of its coefficients, of which
    those of the terms are the last.
    """
    sizes = [len(term.labels) for term in terms]  # a term has one label for each feature
    feature_count = sum(sizes)
    if feature_count <= most_features:
        return terms
    by_fit_and_feature = np.array([freedom[-feature_count:] for freedom in freedoms])
    most_used_first = np.argsort(-by_fit_and_feature.max(axis=0), kind="stable")
    lost_freedom = by_fit_and_feature[:, most_used_first[most_features:]].sum(axis=1)
    if lost_freedom.max() > _MOST_LOST_FREEDOM:
        return terms
    is_kept = np.isin(np.arange(feature_count), most_used_first[:most_features])
    masks = np.split(is_kept, np.cumsum(sizes)[:-1])
    return tuple(
        term.only(np.flatnonzero(mask))
        for term, mask in zip(terms, masks, strict=True)
        if mask.any()
    )


def _within_usual_size(terms: Terms, tables: list[Observations]) -> Terms:
    """Thin the terms, where that costs little, so that they fit the usual compiled optimiser.

    ``tables`` are the same rows under each transformation that will be tried. A feature's use is
    judged by the fits of all of them.
    """
    location_count = sum(len(term.labels) for term in terms.centre)
    scale_count = sum(len(term.labels) for term in terms.spread)
    if location_count <= Curve.usual_room and scale_count <= Spread.usual_room:
        return terms
    fits = [fit for table in tables for fit in _preliminary_fits(table._replace(terms=terms))]
    location = _thinned(terms.centre, [fit.centre.freedom for fit in fits], Curve.usual_room)
    scale = _thinned(terms.spread, [fit.spread.freedom for fit in fits], Spread.usual_room)
    return Terms(location, scale)


@np.errstate(all="ignore")
def _with_selected_pairs(tables: list[Observations], pairs: list[Pair]) -> Observations:
    """Return the first of these tables, with the pairs that interact in any of them."""
    additive = tables[0]
    selected = [pair for table in tables for pair in _forward_selection(table, pairs)]
    data = additive
    for pair in dict.fromkeys(selected):  # each once, in order
        larger = with_pair(data, pair)
        if _is_within_limit(larger):
            data = larger
    if data is additive or data.terms is None:
        return data
    return data._replace(terms=_within_usual_size(data.terms, tables))


def with_interactions(
    data: Observations, choice: Interactions, other_scales: Sequence[Observations] = ()
) -> Observations:
    """Return the data with the terms that ``interactions=`` asks for.

    Effects that add on one scale interact on another. So "auto" also keeps the pairs that interact
    on ``other_scales``: the same rows, with the other transformations that will be tried.
    """
    pairs = pairs_of(choice, data)  # those that the user has named; for "auto", all
    if pairs and data.is_digest:  # a digest is a summary of the rows of several processes
        raise DataError("interactions= is not available where a mesh spans processes")
    if pairs and is_auto(choice):
        return _with_selected_pairs([data, *other_scales], pairs)
    for pair in pairs:
        # The pair has terms for the location and for the scale, and the limit applies to each. A
        # term's `roughness` has one entry for each coefficient.
        count = max(
            sum(len(term.roughness) for term in terms) for terms in terms_of_pair(data, pair)
        )
        if count > MOST_CURVE_COEFFICIENTS:
            raise DataError(
                f"the interaction of {pair[0]!r} and {pair[1]!r} has {count:,} coefficients; "
                f"the limit is {MOST_CURVE_COEFFICIENTS:,}: merge some levels"
            )
        data = with_pair(data, pair)
    return data
