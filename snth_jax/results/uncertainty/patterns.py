"""Residual diagnostics: finds patterns in normal scores, which a right model leaves without any.

A column's location or scale may follow one covariate or the interaction of two, which Lagrange
multiplier tests detect. Or its rows may depend on those before them, which autocorrelations detect.
Each statistic is −2 log p of such a classical test, so that different kinds can be compared.

``misfit.py`` supplies the scores, of shape (rows, p), and reports what is found. They are Φ⁻¹ of
the residuals' ranks within each column, so they are standard normal, with NaN for a missing value.

``Observations`` is the data set, with the values ``y`` (rows, p) and the design matrix
``covariates``. ``undesigned`` turns that matrix back into one array for each covariate, in which a
category is the position of its level among ``levels``.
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

# Half of E|Z| for a standard normal Z. It converts the root-mean-square relative error of a density
# to a total variation distance. For example, shifting N(0, 1) by a small δ changes its density by
# the share δ·Z, which is a distance of ½·E|δ·Z| = 0.4·δ.
HALF_MEAN_ABSOLUTE = 0.4

# Patterns along the covariates.
_BANDS = 4  # a message cuts a numeric covariate into so many groups of equal size
_OUTER_TENTH = 1.645  # the score beyond which a value is outside its central 90% interval
# Interactions are looked for among the first few covariates, and in pairs with few enough products
# of features. That bounds the work, which grows with the square of either number.
_MOST_PAIRED = 8
_MOST_PRODUCTS = 64

# Patterns along the rows. Values are compared within short windows, each less its own linear trend,
# so that the slow drift of a sorted table does not count.
_WINDOW = 16
LEAST_IN_ORDER = 2 * _WINDOW  # the fewest rows that are tested
MOST_IN_ORDER = 8192
# Spells of high and low volatility last longer than that, so they have longer windows.
_LEAST_VOLATILITY_WINDOW = 96
_MOST_VOLATILITY_WINDOW = 512
_VOLATILITY_LAGS = 10

# Signs that the rows are sorted or grouped, or that a column holds times.
_SORTED_SHARE = 0.8  # of a column's steps go one way; a time series seldom has so many
_EQUAL_STEPS_SHARE = 0.6  # of the steps in a column of times, which may skip weekends
_DRIFTING_SHARE = 0.3  # of the variance lies between windows; chance puts 1/16 there


class Pattern(NamedTuple):
    """The clearest pattern of one kind."""

    statistic: float = 0.0  # −2 log p
    size: float = 0.0  # a rough total variation distance: the share of rows that it misplaces
    description: str = "no pattern can be seen"


def legendre(ranks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Evaluate the Legendre polynomials of degrees 1 to 3, orthonormal for ranks in (0, 1)."""
    t = 2 * ranks - 1
    return 3**0.5 * t, 5**0.5 * (1.5 * t * t - 0.5), 7**0.5 * t * (2.5 * t * t - 1.5)


def explained(values: np.ndarray, features: np.ndarray) -> tuple[float, int]:
    """Regress values on features, and return the Lagrange multiplier n·R² and its χ² degrees.

    If the values are squared residuals, this is Breusch and Pagan's test of heteroscedasticity.
    """
    values = values - values.mean()
    features = features - features.mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(features, values, rcond=1e-8)
    total_squares = max(values @ values, 1e-300)
    return len(values) * (features @ slopes) @ values / total_squares, int(rank)


class _Covariate(NamedTuple):
    """A covariate as a test sees it, and as a message describes it."""

    name: str
    features: np.ndarray  # centred indicators, or polynomials of its ranks; of shape (rows, count)
    groups: np.ndarray  # each row's level, or its quarter of the covariate's values
    group_labels: list[str]  # each group in words, such as "where 'age' is 6 to 9"
    is_categorical: bool


def _prepared_covariate(
    name: str, values: np.ndarray, labels: tuple[str, ...] | None
) -> _Covariate:
    """Build a covariate's features and groups. One with very few values counts as categorical.

    ``labels`` are the levels of a categorical covariate, whose ``values`` are their positions. They
    are None for a numeric one.
    """
    distinct, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_categorical = labels is not None or len(distinct) <= _BANDS
    if is_categorical:
        features = 1.0 * (groups[:, None] == np.arange(1, len(distinct)))
        group_values = [repr(labels[int(value)]) if labels else f"{value:g}" for value in distinct]
    else:
        midranks = ((counts.cumsum() - counts / 2) / len(values))[groups]
        features = np.column_stack(legendre(midranks))
        bands = (midranks * _BANDS).astype(int)
        groups = np.unique(bands, return_inverse=True)[1]  # ties may leave a band empty
        group_values = [_range_text(values[groups == group]) for group in range(groups.max() + 1)]
    group_labels = [f"where {name!r} is {text}" for text in group_values]
    return _Covariate(name, features - features.mean(axis=0), groups, group_labels, is_categorical)


def _range_text(values: np.ndarray) -> str:
    """Write the range of some values as "6 to 9", or as "6" if they are all equal."""
    return " to ".join(f"{limit:.6g}" for limit in np.unique([values.min(), values.max()]))


def _largest_contrast(
    scores: np.ndarray, groups: np.ndarray, group_labels: list[str], of_spread: bool
) -> tuple[float, str]:
    """Find the two groups of rows that differ most, and return that difference and its description.

    For the location, groups are compared by their share above the fitted median; for the scale, by
    their share inside the fitted 90% interval. A small group counts for less. ``groups`` has the
    number of each score's group, and ``of_spread`` asks for the scale.
    """
    if of_spread:
        region, expected_share = "inside the model's 90% interval", 0.9
        is_in_region = np.abs(scores) < _OUTER_TENTH
    else:
        region, expected_share = "above the model's median", 0.5
        is_in_region = scores > 0
    counts = np.bincount(groups)
    shares = np.bincount(groups, is_in_region) / np.maximum(counts, 1)
    evidence = np.where(counts > 0, (shares - expected_share) * np.sqrt(counts), np.nan)
    first, second = sorted([np.nanargmax(evidence), np.nanargmin(evidence)])
    description = (
        f"{shares[first]:.0%} of its values lie {region} {group_labels[first]}, and "
        f"{shares[second]:.0%} {group_labels[second]}"
    )
    return abs(evidence[first] - evidence[second]), description


def _described(scores: np.ndarray, covariates: tuple[_Covariate, ...], of_spread: bool) -> str:
    """Describe how one column's scores follow one covariate, or the interaction of two.

    For an interaction, the first covariate is held at one of its groups, and the groups of the
    second are compared. The group that is held is the one in which they differ most.
    """
    is_observed = ~np.isnan(scores)
    compared = covariates[-1]

    def contrast_in(rows: np.ndarray) -> tuple[float, str]:
        groups = compared.groups[rows]
        return _largest_contrast(scores[rows], groups, compared.group_labels, of_spread)

    if len(covariates) == 1:
        _, description = contrast_in(is_observed)
        return f"does not follow {compared.name!r} as in the model: {description}"
    held = covariates[0]
    contrasts = []
    for group in np.unique(held.groups[is_observed]):
        difference, description = contrast_in(is_observed & (held.groups == group))
        contrasts.append((difference, f"{held.group_labels[group]}, {description}"))
    _, description = max(contrasts)
    return f"shows an interaction of {held.name!r} and {compared.name!r}: {description}"


def count_of_tests(covariate_count: int) -> int:
    """Count the covariates, and pairs of them, that :func:`along_covariates` may test."""
    return covariate_count + math.comb(min(covariate_count, _MOST_PAIRED), 2)


def _tests(data: Observations) -> Iterator[tuple[tuple[_Covariate, ...], np.ndarray]]:
    """Yield each covariate and each pair of them, with the features that test its effect."""
    values_by_name = undesigned(data.covariates, data.covariate_names, data.levels)
    covariates = [
        _prepared_covariate(name, values, data.levels.get(name))
        for name, values in values_by_name.items()
    ]
    for covariate in covariates:
        yield (covariate,), covariate.features
    numeric_first = sorted(covariates[:_MOST_PAIRED], key=lambda entry: entry.is_categorical)
    for first, second in combinations(numeric_first, 2):
        if first.features.shape[1] * second.features.shape[1] <= _MOST_PRODUCTS:
            products = first.features[:, :, None] * second.features[:, None, :]
            yield (first, second), products.reshape(len(products), -1)


def along_covariates(
    data: Observations, scores: np.ndarray, of_spread: bool
) -> tuple[Pattern, bool]:
    """Find the clearest dependence of any column's scores on the covariates.

    It is that of their scale if ``of_spread``, and otherwise that of their location. The second
    result says whether the pattern is an interaction of two covariates.
    """
    aspect, power = ("scale", 2) if of_spread else ("location", 1)
    clearest = Pattern()
    is_interaction = False
    for covariates, features in _tests(data):
        for name, column in zip(data.names, scores.T, strict=True):
            is_observed = ~np.isnan(column)
            if not 0 < features.shape[1] < is_observed.sum() - 1:
                continue
            chi_square, df = explained(column[is_observed] ** power, features[is_observed])
            statistic = -2 * float(log_chi2_tail(max(chi_square, 0), df)) if df else 0.0
            if statistic > clearest.statistic:
                # (χ² − df)/n is the R², less what chance alone would give.
                size = HALF_MEAN_ABSOLUTE * np.sqrt(max(chi_square - df, 0) / is_observed.sum())
                finding = _described(column, covariates, of_spread)
                clearest = Pattern(statistic, size, f"the {aspect} of column {name!r} {finding}")
                is_interaction = len(covariates) > 1
    return clearest, is_interaction


@lru_cache(maxsize=8)
def _window_statistic(length: int, lags: int) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Define the mean of the first ``lags`` autocorrelations in a detrended window.

    The results are the matrix that removes a linear trend; the matrix of the quadratic form that
    averages the lagged products; and the exact mean and variance of that autocorrelation in
    independent normal values, as Durbin and Watson gave them.
    """
    trend_basis = np.linalg.qr(np.vander(np.arange(length), 2))[0]
    detrend = np.eye(length) - trend_basis @ trend_basis.T
    distances = abs(np.subtract(*np.indices((length, length))))
    lagged_products = ((distances > 0) & (distances <= lags)) / (2 * lags)
    # The autocorrelation is a ratio of quadratic forms in the residuals, which have df degrees of
    # freedom. With M = detrend and A = lagged_products, its moments follow from tr(MA) and
    # tr((MA)²).
    df = length - 2
    form = detrend @ lagged_products
    null_mean = np.trace(form) / df
    null_variance = 2 * (np.sum(form * form.T) - df * null_mean**2) / (df * (df + 2))
    return detrend, lagged_products, null_mean, null_variance


def autocorrelation(values: np.ndarray, length: int, lags: int) -> tuple[float, float, np.ndarray]:
    """Average the first ``lags`` autocorrelations within detrended windows of this ``length``.

    The results are that average less its null mean, its z-score, and the detrended values. Values
    after the last full window are left out.
    """
    detrend, lagged_products, null_mean, null_variance = _window_statistic(length, lags)
    windows = values[: len(values) // length * length].reshape(-1, length)
    residuals = windows @ detrend
    if not len(residuals):
        return 0.0, 0.0, residuals.ravel()
    sums_of_squares = np.maximum(np.sum(residuals * residuals, axis=1), 1e-300)
    correlations = np.sum(residuals @ lagged_products * residuals, axis=1) / sums_of_squares
    excess = correlations.mean() - null_mean
    return excess, excess * np.sqrt(len(residuals) / null_variance), residuals.ravel()


def _is_sorted_and_is_time(values: np.ndarray) -> tuple[bool, bool]:
    """Say whether the rows are sorted or grouped by these values, and whether those are times.

    Times are sorted values of which most steps are about equal.
    """
    observed = values[~np.isnan(values)]
    steps = np.diff(observed)
    moves = steps[steps != 0]
    if not len(moves):
        return True, False
    is_sorted = max(np.mean(moves > 0), np.mean(moves < 0)) > _SORTED_SHARE
    # The rows are grouped if each value has a single block of rows, so that there are fewer changes
    # than distinct values, and if the blocks are on average longer than a window.
    is_sorted |= len(moves) < len(np.unique(observed)) < len(steps) / _WINDOW
    usual_step = np.median(steps)
    is_time = (
        is_sorted
        and np.mean(np.abs(steps - usual_step) < 0.1 * abs(usual_step)) > _EQUAL_STEPS_SHARE
    )
    return is_sorted, is_time


def _drifts(scores: np.ndarray) -> bool:
    """Say whether a column's level moves from window to window, as where groups stand in blocks."""
    observed = scores[~np.isnan(scores)]
    windows = observed[: len(observed) // _WINDOW * _WINDOW].reshape(-1, _WINDOW)
    window_means = windows.mean(axis=1)
    # The scores have mean 0 and variance 1, so this mean square is the share between windows.
    return len(window_means) > 0 and np.mean(window_means**2) > _DRIFTING_SHARE


def _serial_findings(scores: np.ndarray, tests_volatility: bool) -> list[tuple[float, float, str]]:
    """Test one column for autocorrelation, and if asked for volatility clustering.

    Each test gives −2 log p, the strength of the dependence, and its description. The strength is
    the absolute lag-1 autocorrelation, or the square root of the absolute residuals' mean
    autocorrelation.
    """
    from scipy.special import log_ndtr, ndtri  # a slow import that only this needs

    correlation, z, residuals = autocorrelation(scores[~np.isnan(scores)], _WINDOW, 1)
    two_sided_statistic = -2 * log_ndtr(-abs(z)) - 2 * np.log(2)
    description = f"a value {'resembles' if correlation > 0 else 'opposes'} the one before it"
    findings = [(two_sided_statistic, abs(correlation), description)]
    if tests_volatility:
        # The test is of the normal scores of the absolute residuals, and is one-sided.
        size_ranks = (np.argsort(np.argsort(np.abs(residuals))) + 0.5) / max(len(residuals), 1)
        window_count = max(-(-len(size_ranks) // _MOST_VOLATILITY_WINDOW), 1)  # rounded up
        length = max(len(size_ranks) // window_count, _LEAST_VOLATILITY_WINDOW)
        clustering, z, _ = autocorrelation(ndtri(size_ranks), length, _VOLATILITY_LAGS)
        description = "the volatility clusters: large residuals follow large ones"
        findings.append((-2 * log_ndtr(-z), max(clustering, 0) ** 0.5, description))
    return findings


def along_rows(data: Observations, scores: np.ndarray) -> Pattern:
    """Find the column whose values, or their absolute sizes, most clearly follow those before them.

    A column of times is not tested. In a table without times, the columns by which the rows are
    sorted or grouped are not tested.
    """
    covariates = undesigned(data.covariates, data.covariate_names, data.levels).values()
    is_sorted, is_time = np.transpose(
        [_is_sorted_and_is_time(values) for values in (*data.y.T, *covariates)]
    )
    is_skipped = is_time if is_time.any() else is_sorted
    # In a sorted or grouped table the scale may just differ from one end or group to the next.
    tests_volatility = is_time.any() or not (is_sorted.any() or any(map(_drifts, scores.T)))
    clearest = Pattern()
    # `is_skipped` goes on to the covariates, which have no scores.
    for name, column, is_sort_key in zip(data.names, scores.T, is_skipped, strict=False):
        if is_sort_key:
            continue
        statistic, strength, finding = max(_serial_findings(column, tests_volatility))
        if statistic > clearest.statistic:
            description = f"the rows are not independent: in column {name!r}, {finding}"
            clearest = Pattern(statistic, HALF_MEAN_ABSOLUTE * strength, description)
    return clearest
