"""Finds patterns in normal scores, which under a right model are independent of everything.

A column's centre or spread may follow a covariate or two, or its rows may follow each other. Each
statistic is −2 log p of a classical test, so that different kinds can be compared.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from snth_jax.data.covariates import undesigned
from snth_jax.data.observations import Observations
from snth_jax.special.chi_square import log_chi2_tail

HALF_MEAN_ABSOLUTE = 0.4  # of a standard normal: from a density's relative error to total variation
_BANDS = 4  # into which a message cuts a numeric covariate
# Interactions are looked for among the first few covariates, and in pairs with few enough products
# of features. That bounds the work, which grows with the square of either number.
_MOST_PAIRED, _MOST_PRODUCTS = 8, 64
_OUTER_TENTH = 1.645  # the score beyond which a cell is outside its 90% interval
# Rows are compared within stretches, each less its own line, so that the slow drift of a sorted
# table does not count. Calm and wild spells last longer than a stretch, and have longer ones.
_STRETCH, _LEAST_SPELL, _SPELL, _SPELL_LAGS = 16, 96, 512, 10
LEAST_IN_ORDER, MOST_IN_ORDER = 2 * _STRETCH, 8192  # rows
_SORTED = 0.8  # the share of a column's steps that go one way; a series seldom has so many
_DRIFTING = 0.3  # of the variance lies between stretches; chance puts 1/16 there
_EVEN = 0.6  # the share of equal steps in a column of times, which may skip weekends


class Pattern(NamedTuple):
    """The clearest pattern of one kind."""

    statistic: float = 0.0
    size: float = 0.0  # about the share of rows that the model misplaces through it
    description: str = "no pattern can be seen"


def legendre(ranks: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first three orthonormal polynomials of ranks in (0, 1)."""
    t = 2 * ranks - 1
    return 3**0.5 * t, 5**0.5 * (1.5 * t * t - 0.5), 7**0.5 * t * (2.5 * t * t - 1.5)


def explained(values: np.ndarray, features: np.ndarray) -> tuple[float, int]:
    """Lagrange's n·R² and its degrees of freedom. Of squares, it is Breusch and Pagan's test."""
    values = values - values.mean()
    features = features - features.mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(features, values, rcond=1e-8)
    return len(values) * (features @ slopes) @ values / max(values @ values, 1e-300), int(rank)


class _Grouping(NamedTuple):
    """A covariate as a test sees it, and as a message describes it."""

    name: str
    features: np.ndarray  # (rows, count), centred
    groups: np.ndarray  # of each row: its level, or its quarter of the covariate's values
    places: list[str]  # each group in words, such as "where 'age' is 6 to 9"
    is_categorical: bool


def _grouping(name: str, values: np.ndarray, labels: tuple[str, ...] | None) -> _Grouping:
    distinct, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_categorical = labels is not None or len(distinct) <= _BANDS
    if is_categorical:
        features = 1.0 * (groups[:, None] == np.arange(1, len(distinct)))
        spans = [repr(labels[int(value)]) if labels else f"{value:g}" for value in distinct]
    else:
        ranks = ((counts.cumsum() - counts / 2) / len(values))[groups]
        features = np.column_stack(legendre(ranks))
        groups = np.unique((ranks * _BANDS).astype(int), return_inverse=True)[1]
        spans = [_span(values[groups == group]) for group in range(groups.max() + 1)]
    places = [f"where {name!r} is {span}" for span in spans]
    return _Grouping(name, features - features.mean(axis=0), groups, places, is_categorical)


def _span(values: np.ndarray) -> str:
    return " to ".join(f"{end:.6g}" for end in np.unique([values.min(), values.max()]))


def _contrast(
    scores: np.ndarray, groups: np.ndarray, places: list[str], of_spread: bool
) -> tuple[float, str]:
    """Find the two groups of rows that differ most, where a small group counts for less.

    It returns the size of their difference, and its description.
    """
    hits, fitted = (np.abs(scores) < _OUTER_TENTH, 0.9) if of_spread else (scores > 0, 0.5)
    counts = np.bincount(groups)
    shares = np.bincount(groups, hits) / np.maximum(counts, 1)
    evidence = np.where(counts > 0, (shares - fitted) * np.sqrt(counts), np.nan)
    first, second = sorted([np.nanargmax(evidence), np.nanargmin(evidence)])
    what = "inside the model's 90% interval" if of_spread else "above the model's median"
    words = (
        f"{shares[first]:.0%} of its values lie {what} {places[first]}, and "
        f"{shares[second]:.0%} {places[second]}"
    )
    return abs(evidence[first] - evidence[second]), words


def _in_words(scores: np.ndarray, involved: tuple[_Grouping, ...], of_spread: bool) -> str:
    """Say where one covariate shows a pattern; or of two, where the second's groups differ most."""
    seen = ~np.isnan(scores)
    compared = involved[-1]
    if len(involved) == 1:
        words = _contrast(scores[seen], compared.groups[seen], compared.places, of_spread)[1]
        return f"does not follow {compared.name!r} as in the model: {words}"
    held = involved[0]
    contrasts = []
    for group in np.unique(held.groups[seen]):
        rows = seen & (held.groups == group)
        size, words = _contrast(scores[rows], compared.groups[rows], compared.places, of_spread)
        contrasts.append((size, f"{held.places[group]}, {words}"))
    return f"shows an interaction of {held.name!r} and {compared.name!r}: {max(contrasts)[1]}"


def count_of_tests(covariate_count: int) -> int:
    """How many covariates, and pairs of them, :func:`along_covariates` tests for each column."""
    return covariate_count + math.comb(min(covariate_count, _MOST_PAIRED), 2)


def _tests(data: Observations) -> Iterator[tuple[tuple[_Grouping, ...], np.ndarray]]:
    """List each covariate and each pair of them, with the features that test it."""
    sources = undesigned(data.covariates, data.covariate_names, data.levels)
    groupings = [_grouping(name, values, data.levels.get(name)) for name, values in sources.items()]
    for grouping in groupings:
        yield (grouping,), grouping.features
    numeric_first = sorted(groupings[:_MOST_PAIRED], key=lambda grouping: grouping.is_categorical)
    for first, second in combinations(numeric_first, 2):
        if first.features.shape[1] * second.features.shape[1] <= _MOST_PRODUCTS:
            products = first.features[:, :, None] * second.features[:, None, :]
            yield (first, second), products.reshape(len(products), -1)


def along_covariates(
    data: Observations, scores: np.ndarray, of_spread: bool
) -> tuple[Pattern, bool]:
    """Find the column whose centre, or spread, follows the covariates most unlike the model's.

    It also says whether that pattern is an interaction of two covariates.
    """
    best, is_interaction = Pattern(), False
    for involved, features in _tests(data):
        for name, column in zip(data.names, scores.T, strict=True):
            seen = ~np.isnan(column)
            if not 0 < features.shape[1] < seen.sum() - 1:
                continue
            statistic, df = explained(column[seen] ** (1 + of_spread), features[seen])
            surprise = -2 * float(log_chi2_tail(max(statistic, 0), df)) if df else 0.0
            if surprise > best.statistic:
                subject = f"the {'spread' if of_spread else 'centre'} of column {name!r}"
                size = HALF_MEAN_ABSOLUTE * np.sqrt(max(statistic - df, 0) / seen.sum())
                best = Pattern(
                    surprise, size, f"{subject} {_in_words(column, involved, of_spread)}"
                )
                is_interaction = len(involved) > 1
    return best, is_interaction


@lru_cache(maxsize=8)
def _within(length: int, lags: int) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The matrices that remove a line and that average the first lagged products.

    With them come the exact mean and variance of that autocorrelation in independent normal rows,
    as Durbin and Watson gave them.
    """
    line = np.linalg.qr(np.vander(np.arange(length), 2))[0]
    rest = np.eye(length) - line @ line.T
    apart = abs(np.subtract(*np.indices((length, length))))
    products = ((apart > 0) & (apart <= lags)) / (2 * lags)
    free = length - 2
    mean = np.trace(own := rest @ products) / free
    return rest, products, mean, 2 * (np.sum(own * own.T) - free * mean**2) / (free * (free + 2))


def autocorrelation(values: np.ndarray, length: int, lags: int) -> tuple[float, float, np.ndarray]:
    """The mean autocorrelation within stretches, less chance's; its z-score; the residuals."""
    rest, products, mean, variance = _within(length, lags)
    own = values[: len(values) // length * length].reshape(-1, length) @ rest
    if not len(own):
        return 0.0, 0.0, own.ravel()
    each = np.sum(own @ products * own, axis=1) / np.maximum(np.sum(own * own, axis=1), 1e-300)
    return each.mean() - mean, (each.mean() - mean) * np.sqrt(len(own) / variance), own.ravel()


def _keys(values: np.ndarray) -> tuple[bool, bool]:
    """Whether rows are sorted by these values, if only in groups; and whether those are times."""
    steps = np.diff(values[~np.isnan(values)])
    if not len(moves := steps[steps != 0]):
        return True, False
    is_sorted = max(np.mean(moves > 0), np.mean(moves < 0)) > _SORTED
    is_sorted |= len(moves) < len(np.unique(values[~np.isnan(values)])) < len(steps) / _STRETCH
    usual = np.median(steps)
    return is_sorted, is_sorted and np.mean(np.abs(steps - usual) < 0.1 * abs(usual)) > _EVEN


def _drifts(scores: np.ndarray) -> bool:
    """Whether a column's level moves from stretch to stretch, as where groups stand in blocks."""
    own = scores[~np.isnan(scores)]
    means = own[: len(own) // _STRETCH * _STRETCH].reshape(-1, _STRETCH).mean(axis=1)
    return len(means) > 0 and np.mean(means**2) > _DRIFTING


def along_rows(data: Observations, scores: np.ndarray) -> Pattern:
    """Find the column whose values, or their sizes, most clearly follow those before them."""
    from scipy.special import log_ndtr, ndtri  # a slow import that only this needs

    sources = undesigned(data.covariates, data.covariate_names, data.levels).values()
    is_sorted, is_time = np.transpose([_keys(own) for own in (*data.y.T, *sources)])
    best = Pattern()
    skipped = is_time if is_time.any() else is_sorted
    # In a sorted or grouped table the spread may just differ from one end or group to the next.
    has_spells = is_time.any() or not (is_sorted.any() or any(map(_drifts, scores.T)))
    for name, own, is_key in zip(data.names, scores.T, skipped, strict=False):
        if is_key:
            continue
        level, z, residuals = autocorrelation(own[~np.isnan(own)], _STRETCH, 1)
        how = f"a value {'resembles' if level > 0 else 'opposes'} the one before it"
        found = [(-2 * log_ndtr(-abs(z)) - 2 * np.log(2), abs(level), how)]
        if has_spells:
            ranks = (np.argsort(np.argsort(np.abs(residuals))) + 0.5) / max(len(residuals), 1)
            length = max(len(ranks) // max(-(-len(ranks) // _SPELL), 1), _LEAST_SPELL)
            spell, z, _ = autocorrelation(ndtri(ranks), length, _SPELL_LAGS)
            how = "large swings follow each other, and so do small ones"
            found.append((-2 * log_ndtr(-z), max(spell, 0) ** 0.5, how))
        statistic, size, how = max(found)
        if statistic > best.statistic:
            text = f"the rows are not independent: in column {name!r}, {how}"
            best = Pattern(statistic, HALF_MEAN_ABSOLUTE * size, text)
    return best
