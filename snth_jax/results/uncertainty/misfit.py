"""Goodness-of-fit statistics: how far the data are from a fitted model, and in what respect.

- Each marginal distribution is checked by Anderson and Darling's statistic.
- The dependence of pairs of columns is checked by Kallenberg and Ledwina's (1999) smooth test.
- Joint extremes are checked by counting the rows that are extreme in several columns at once.
- ``patterns.py`` checks for trends in the residuals along the covariates and along the rows.

The checks of dependence and extremes compare the data's ranks with those of many rows drawn from
the fit. Those have the data's covariates, missing values and censoring, so none of that counts as
misfit. "Residuals" are values with the fitted transformations and covariate effects undone.

``goodness.py`` calibrates the statistics of :func:`misfits` by a bootstrap. :func:`gross_misfit` is
the quick check in a summary, which uses fixed thresholds instead.

``Observations`` is a data set with weights, and ``NewRows`` is the same rows without them, as
predictions take them. Both have the values ``y`` (rows, p) and the design matrix ``covariates``.
"Normal scores" are Φ⁻¹(F(y)), drawn at random within the range of a censored or discrete value.
``fit.table`` lists what the model is made of; a piece that it lacks, such as ``margins``, is None.
"""

import zlib
from typing import NamedTuple

import numpy as np

from snth_jax.data.intervals import is_censored
from snth_jax.data.matching import NewRows
from snth_jax.data.observations import Observations
from snth_jax.engine.runtime.chunks import FEWEST_DRAWS
from snth_jax.fitting.missing_categories import completed_rows, new_rows_of
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts.curves import Curve, Spread
from snth_jax.results.prediction import columns
from snth_jax.results.prediction.rows import typical_values, unmapped
from snth_jax.results.uncertainty import patterns
from snth_jax.results.uncertainty.bootstrap import simulated
from snth_jax.special import robust

_DRAWS_PER_ROW = 8  # the draws' own noise then adds an eighth to the data's variance
_MOST_DRAWS = 1 << 20

# The levels of the fitted quantiles among which a marginal misfit is located, for its description.
_LEVELS = np.array(
    [0.001, 0.01, 0.02, 0.05, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.95, 0.98, 0.99, 0.999]
)
_TAIL_SHARE = 0.2  # a misfit at a quantile with less than this beyond it is said to be in the tail
_FARTHEST_SCORE = 37.0  # beyond this normal score, the probability underflows

# A value is "extreme" if it is among the 30 lowest or highest of its column, but that share of the
# column is kept between 2% and 10%. A second share is 2.5 times as wide, also up to 10%. Its larger
# counts show a lack of joint extremes that chance hides in the first.
_EXTREME_ROWS = 30
_LEAST_EXTREME_SHARE = 0.02
_LARGEST_EXTREME_SHARE = 0.1
_WIDER_SHARE_FACTOR = 2.5


class _Threshold(NamedTuple):
    """What a misfit must exceed to be gross: it must be both far beyond chance, and large."""

    statistic: float
    size: float


# The quick check, which has no bootstrap.
_LEAST_QUICK_ROWS = 100  # fewer rows show nothing
_MOST_QUICK_ROWS = 4096
_QUICK_DRAWS_PER_ROW = 32
_QUICK_COLUMNS = 10  # the thresholds hold for up to so many columns
# Each pair is the least statistic and the least size, as `Misfit` defines them.
_GROSS_MARGIN = _Threshold(3.0, 0.03)
_GROSS_DEPENDENCE = _Threshold(40.0, 0.08)
_GROSS_EXTREMES = _Threshold(3.3, 0.5)
_GROSS_PATTERN = _Threshold(18.4, 0.05)  # −2 log p for p = 1e-4, if there were only one test


class Misfit(NamedTuple):
    """How far the data are from one aspect of the model, in numbers and in words.

    Attributes:
        part: The aspect that was checked, such as "dependence".
        statistic: The test statistic. Its null distribution hardly depends on the number of rows.
        size: The effect size, which is the share of rows that the model misplaces. For joint
            extremes it is the difference of the two counts, as a share of the larger.
        description: What was found.
        advice: The options that might remove it.
    """

    part: str
    statistic: float
    size: float
    description: str
    advice: str


def _advice(fit: FittedModel, *remedies: str) -> str:
    """Suggest those of the named remedies that the model does not use yet, and a general one.

    A remedy is "bounds", "margins" or "skew-t".
    """
    has_no_bounds = np.isinf(fit.law.support.limits).all()
    options = {
        "bounds": 'bounds="auto"' if has_no_bounds else "",
        "margins": 'margins="flexible"' if fit.table.margins is None else "",
        "skew-t": 'family="skew-t"' if fit.table.family.name != "skew-t" else "",
    }
    suggestions = [options[remedy] for remedy in remedies if options[remedy]]
    if fit.schema.covariate_names:
        suggestions.append("more covariates")
    elif fit.is_mixture:
        suggestions.append("more components")
    else:
        suggestions.append("fit_mixture()")
    return " or ".join(suggestions)


def _marginal_misfit(
    fit: FittedModel, column: int, statistic: float, shares_below: np.ndarray, levels: np.ndarray
) -> Misfit:
    """Describe a column's misfit at the fitted quantile where it is clearest.

    ``shares_below`` are the shares of the column's values below the fitted quantiles of ``levels``.
    """
    differences = shares_below - levels
    worst = int(np.argmax(np.abs(differences) / np.sqrt(levels * (1 - levels))))
    if levels[worst] <= 0.5:
        side, direction = "left", "below"
        observed_share = shares_below[worst]
        fitted_share = levels[worst]
    else:
        side, direction = "right", "above"
        observed_share = 1 - shares_below[worst]
        fitted_share = 1 - levels[worst]

    weight = "heavier" if observed_share > fitted_share else "lighter"
    in_tail = fitted_share < _TAIL_SHARE
    shape = f"a {weight} {side} tail than the model" if in_tail else "another shape than the model"
    description = (
        f"column {fit.names[column]!r} has {shape}: {observed_share:.1%} of its values lie "
        f"{direction} the point that {fitted_share:.1%} should"
    )
    remedies = ["margins"]
    if in_tail and observed_share < fitted_share:  # a light tail may end at a bound
        remedies.append("bounds")
    size = np.abs(differences).max()
    advice = _advice(fit, *remedies)
    return Misfit(f"margin of {fit.names[column]}", statistic, size, description, advice)


def _marginal_misfits(fit: FittedModel, rows: NewRows, rng: np.random.Generator) -> list[Misfit]:
    """Compute Anderson and Darling's statistic of each column, from its normal scores."""
    from scipy.special import log_ndtr, ndtri  # a slow import that only this needs

    column_misfits = []
    for column, scores in enumerate(columns.randomised_scores(fit, rows, rng).T):
        observed_scores = scores[~np.isnan(scores)]
        z = np.sort(np.clip(observed_scores, -_FARTHEST_SCORE, _FARTHEST_SCORE))
        log_tails = log_ndtr(z) + log_ndtr(-z[::-1])
        # A² = −n − (1/n)·Σ (2i − 1)·[log Φ(z₍ᵢ₎) + log(1 − Φ(z₍ₙ₊₁₋ᵢ₎))]
        statistic = -len(z) - np.mean((2 * np.arange(len(z)) + 1) * log_tails)
        shares_below = np.searchsorted(z, ndtri(_LEVELS)) / len(z)
        column_misfits.append(_marginal_misfit(fit, column, statistic, shares_below, _LEVELS))
    return column_misfits


def _ranks(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rank each column of ``values`` (rows, p), and return ranks in (0, 1) of shape (p, rows).

    Ties are put in random order, and a missing value stays NaN.
    """
    ranks = np.full(values.T.shape, np.nan)
    for column_ranks, column in zip(ranks, values.T, strict=True):
        shuffled_rows = rng.permutation(np.flatnonzero(~np.isnan(column)))
        sorted_rows = shuffled_rows[np.argsort(column[shuffled_rows])]
        count = len(sorted_rows)
        column_ranks[sorted_rows] = (np.arange(count) + 0.5) / max(count, 1)
    return ranks


def _pair_moments(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average the products of the first three Legendre polynomials of each two columns' ranks.

    The means have the shape (3, p, 3, p): a degree and a column, twice. They come with the number
    of rows in which both columns are observed, of shape (p, p).
    """
    column_count = len(ranks)
    polynomials = np.nan_to_num(np.concatenate(patterns.legendre(ranks)))
    is_observed = np.isfinite(ranks) * 1.0
    pair_counts = np.maximum(is_observed @ is_observed.T, 1)
    sums = (polynomials @ polynomials.T).reshape(3, column_count, 3, column_count)
    return sums / pair_counts[:, None], pair_counts


def _dependence_misfit(fit: FittedModel, ranks: np.ndarray, drawn_ranks: np.ndarray) -> Misfit:
    """Compute Kallenberg and Ledwina's smooth statistic for the pair where it is largest.

    That is the sum of the squared differences between the pair's nine moments in the data and in
    the draws, over the variance that a difference has if the columns are independent. Both arrays
    of ranks have the shape (p, rows).
    """
    observed, row_counts = _pair_moments(ranks)
    fitted, draw_counts = _pair_moments(drawn_ranks)
    squared_distances = np.triu(np.square(observed - fitted).sum(axis=(0, 2)), 1)
    statistics = squared_distances / (1 / row_counts + 1 / draw_counts)
    i, j = np.unravel_index(statistics.argmax(), statistics.shape)

    # The moment that differs most says what is wrong. That of the two linear polynomials is
    # Spearman's correlation, and that of the two quadratic ones measures joint dispersion.
    differences = (observed - fitted)[:, i, :, j]
    worst_moment = divmod(int(np.abs(differences).argmax()), 3)
    remedy = "margins"
    if worst_moment == (0, 0):
        finding = (
            f"have a rank correlation of {observed[0, i, 0, j]:.2f}, not {fitted[0, i, 0, j]:.2f}"
        )
    elif worst_moment == (1, 1):
        frequency = "less"
        if differences[1, 1] > 0:
            frequency, remedy = "more", "skew-t"
        finding = f"are far from their medians together {frequency} often than in the model"
    else:
        finding = "are related in another shape than the model's, such as a curve or groups"
    # The polynomials are orthonormal, so the root is the root-mean-square error of the copula
    # density, up to degree 3. The factor, half of E|N(0, 1)|, converts that to a total variation
    # distance, as if the error were normal.
    size = patterns.HALF_MEAN_ABSOLUTE * np.sqrt(squared_distances[i, j])
    description = f"columns {fit.names[i]!r} and {fit.names[j]!r} {finding}"
    return Misfit("dependence", statistics[i, j], size, description, _advice(fit, remedy))


def _joint_extreme_counts(
    ranks: np.ndarray, shares: np.ndarray, is_reversed: np.ndarray
) -> np.ndarray:
    """Count the rows that are extreme in at least k columns, for k = 2, ..., p.

    The result has one column for each k. It has two rows for each of the ``shares`` that define
    "extreme": first that of the low ends, and then that of the high ends. The columns marked by
    ``is_reversed`` count with their opposite end.
    """
    column_count = len(ranks)
    oriented = np.where(is_reversed[:, None], 1 - ranks, ranks)
    is_extreme = [from_end < share for share in shares for from_end in (oriented, 1 - oriented)]
    counts = []
    for extremes_in_row in np.sum(is_extreme, axis=1):
        exactly = np.bincount(extremes_in_row, minlength=column_count + 1)
        at_least = exactly[::-1].cumsum()  # for k = p, ..., 0
        counts.append(at_least[-3::-1])
    return np.array(counts)


def _extremes_misfit(fit: FittedModel, ranks: np.ndarray, drawn_ranks: np.ndarray) -> Misfit:
    """Find the count of jointly extreme rows that is furthest from the model's.

    The statistic is the root of its Poisson deviance.
    """
    column_count, row_count = ranks.shape
    share = np.clip(_EXTREME_ROWS / row_count, _LEAST_EXTREME_SHARE, _LARGEST_EXTREME_SHARE)
    shares = np.unique([share, min(_WIDER_SHARE_FACTOR * share, _LARGEST_EXTREME_SHARE)])
    # A column that moves against the first principal component is extreme at its other end.
    centered = np.nan_to_num(drawn_ranks - 0.5)
    loadings = np.linalg.eigh(centered @ centered.T)[1][:, -1]
    is_reversed = loadings * np.sign(loadings.sum()) < 0

    rows_per_draw = row_count / drawn_ranks.shape[1]
    observed = _joint_extreme_counts(ranks, shares, is_reversed)
    # The added half keeps an expected count above 0.
    expected = (_joint_extreme_counts(drawn_ranks, shares, is_reversed) + 0.5) * rows_per_draw
    log_ratios = np.log(np.maximum(observed, 1e-9) / expected)
    # The divisor allows for the noise in the expected counts, which come from draws.
    deviances = 2 * (observed * log_ratios - observed + expected) / (1 + rows_per_draw)
    # Only the counts of which at least 1 is expected are tested, or else the largest.
    is_testable = expected >= min(1, expected.max())
    worst = np.unravel_index(np.argmax(np.where(is_testable, deviances, 0)), observed.shape)

    share_index, end_index = divmod(worst[0], 2)
    least_columns = worst[1] + 2
    how_many = (
        f"all {column_count}" if least_columns == column_count else f"{least_columns} or more"
    )
    region = f"their {('lowest', 'highest')[end_index]} {shares[share_index]:.0%}"
    if is_reversed.any():
        region += " (or the opposite, if they move against the others)"
    description = (
        f"in {observed[worst]} rows {how_many} columns are in {region}; the model expects "
        f"{expected[worst]:.1f}"
    )
    statistic = np.sqrt(max(deviances[worst], 0))
    size = abs(observed[worst] - expected[worst]) / max(observed[worst], expected[worst])
    advice = _advice(fit, "skew-t" if observed[worst] > expected[worst] else "margins")
    return Misfit("joint extremes", statistic, size, description, advice)


def _observed_and_drawn_residuals(
    fit: FittedModel, data: Observations, seed: int, draws_per_row: int, batch_count: int
) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
    """Return the residuals of the data, those of rows drawn from the fit, and a random generator.

    Each of ``batch_count`` batches has ``draws_per_row`` draws for every row. All random numbers
    depend on a checksum of the data, so the replicates of a bootstrap do not share them.
    """
    stream = zlib.crc32(data.y.tobytes())
    template = data.take(np.tile(np.arange(len(data.y)), draws_per_row))

    def residuals(rows: Observations) -> np.ndarray:
        # A censored or discrete value becomes the midpoint of its interval, or its only finite
        # limit. `as_fitted` is the model without the changes to its far tails that follow the fit.
        return typical_values(fit.as_fitted, new_rows_of(rows))

    batches = [
        residuals(simulated(fit, template, seed, stream ^ batch)) for batch in range(batch_count)
    ]
    return residuals(data), np.concatenate(batches), np.random.default_rng([seed, stream])


def _joint_misfits(
    fit: FittedModel, residuals: np.ndarray, drawn_residuals: np.ndarray, rng: np.random.Generator
) -> list[Misfit]:
    """Check the dependence and then the joint extremes. A single column has neither."""
    if len(fit.names) == 1:
        return []
    ranks = _ranks(residuals, rng)
    drawn_ranks = _ranks(drawn_residuals, rng)
    return [_dependence_misfit(fit, ranks, drawn_ranks), _extremes_misfit(fit, ranks, drawn_ranks)]


def _pattern_scores(fit: FittedModel, data: Observations, rng: np.random.Generator) -> np.ndarray:
    """Return the normal scores of the residuals' ranks, of shape (rows, p).

    Ranks are used so that a misfit of the marginal distributions does not show as a pattern.
    """
    from scipy.special import ndtri  # a slow import that only this needs

    rows = new_rows_of(data)
    has_intervals = data.covariate_names and is_censored(np.stack(unmapped(fit, rows).ends)).any()
    # Even under the model, an interval's typical residual follows the covariates, and so does a
    # row's component if the proportions vary. Randomised quantile residuals do not.
    if has_intervals or fit.table.proportions is not None:
        residuals = columns.randomised_scores(fit, rows, rng)
    else:
        residuals = typical_values(fit.as_fitted, rows)
    return ndtri(_ranks(residuals, rng).T)


def _covariate_misfits(
    fit: FittedModel, data: Observations, rng: np.random.Generator
) -> list[Misfit]:
    """Check whether the residuals' location, and then their scale, still follows the covariates."""
    if not data.covariate_names:
        return []
    scores = _pattern_scores(fit, data, rng)
    # "Centre" is the location, and "spread" the scale. `Curve` and `Spread` are the smooth effects
    # of the covariates on those, which the model may have already.
    fitted_curves = {smooth.name for smooth in fit.table.smooths}
    advice_by_aspect = {
        "centre": "more covariates" if Curve.name in fitted_curves else 'smooth="auto"',
        "spread": "a fit for each group" if Spread.name in fitted_curves else 'spread="auto"',
    }
    has_interactions = any(smooth.has_interactions for smooth in fit.table.smooths)
    advice_for_pair = "that pair in interactions=" if has_interactions else 'interactions="auto"'
    aspect_misfits = []
    for aspect, usual_advice in advice_by_aspect.items():
        # A pattern is a misfit's statistic, size and description.
        pattern, is_interaction = patterns.along_covariates(data, scores, aspect == "spread")
        advice = advice_for_pair if is_interaction else usual_advice
        aspect_misfits.append(Misfit(aspect, *pattern, advice))
    return aspect_misfits


def _serial_misfit(fit: FittedModel, data: Observations, rng: np.random.Generator) -> Misfit:
    """Check for serial dependence. Of a long table, only the last rows are used."""
    last_rows = data.take(np.arange(len(data.y))[-patterns.MOST_IN_ORDER :])
    pattern = patterns.along_rows(last_rows, _pattern_scores(fit, last_rows, rng))
    return Misfit("previous row", *pattern, "fit_series()")


def has_order(data: Observations) -> bool:
    """Say whether the rows could be a time series, and so can be checked for serial dependence.

    There must be enough of them, all of weight 1, and all held by this process.
    """
    is_unweighted = bool(np.all(data.weights == 1))
    return is_unweighted and len(data.y) >= patterns.LEAST_IN_ORDER and not data.is_digest


def misfits(fit: FittedModel, data: Observations, seed: int, in_order: bool) -> list[Misfit]:
    """Compute the misfit of every aspect of the model, on rows of weight 1.

    Serial dependence is checked only if the rows are ``in_order``.
    """
    draws_per_row = int(np.clip(_MOST_DRAWS // len(data.y), 1, _DRAWS_PER_ROW))
    residuals, drawn_residuals, rng = _observed_and_drawn_residuals(
        fit, data, seed, draws_per_row, batch_count=1
    )
    marginal_misfits = _marginal_misfits(fit, new_rows_of(data), rng)
    joint_misfits = _joint_misfits(fit, residuals, drawn_residuals, rng)
    pattern_misfits = _covariate_misfits(fit, data, rng)
    if in_order:
        pattern_misfits.append(_serial_misfit(fit, data, rng))
    return marginal_misfits + pattern_misfits + joint_misfits


def _quick_marginal_misfit(
    fit: FittedModel, column: int, residuals: np.ndarray, drawn_residuals: np.ndarray
) -> Misfit:
    """Approximate Anderson and Darling's statistic of one column, against draws from the fit.

    The two empirical distribution functions are compared at evenly spaced quantiles of the draws.
    So ties and point masses that both have do not count.
    """
    observed = np.sort(residuals[~np.isnan(residuals)])
    drawn = np.sort(drawn_residuals[~np.isnan(drawn_residuals)])
    # One draw is taken from each of 100 equal stretches of the sorted draws.
    points = drawn[robust.subsample(len(drawn), _LEAST_QUICK_ROWS)] if len(drawn) else drawn
    shares_below = np.searchsorted(observed, points, "right") / max(len(observed), 1)
    levels = np.searchsorted(drawn, points, "right") / max(len(drawn), 1)
    is_usable = (levels < 1) & (len(observed) >= _LEAST_QUICK_ROWS)
    # A first point without any misfit keeps the arrays from being empty.
    shares_below = np.r_[0.5, shares_below[is_usable]]
    levels = np.r_[0.5, levels[is_usable]]
    statistic = len(observed) * np.mean(np.square(shares_below - levels) / (levels * (1 - levels)))
    return _marginal_misfit(fit, column, statistic, shares_below, levels)


def _worst_gross(checks: list[tuple[Misfit, _Threshold]]) -> str:
    """Describe the gross misfit whose statistic is the largest multiple of its threshold.

    The result is "" if no misfit is gross.
    """
    gross = [
        (misfit.statistic / threshold.statistic, misfit.description)
        for misfit, threshold in checks
        if misfit.statistic > threshold.statistic and misfit.size > threshold.size
    ]
    return max(gross)[1] if gross else ""


def _quick_check(fit: FittedModel, all_rows: Observations) -> str:
    """Describe the worst gross pattern, and the worst other gross misfit; "" if there is none."""
    # `sample()` is all the rows, or a sample of them if they are spread over several processes.
    # Rows are then taken at even steps of their cumulative weight, so that the weights can be
    # ignored. With fractional weights, no more are taken than there are.
    data = all_rows.sample()
    available_rows = min(data.weights.sum(), len(data.y) if np.any(data.weights % 1) else np.inf)
    row_count = int(min(available_rows, _MOST_QUICK_ROWS))
    if row_count < _LEAST_QUICK_ROWS:
        return ""
    data = data.at_even_steps(row_count, np.random.default_rng(0).random(row_count))

    # A short table draws in batches of up to FEWEST_DRAWS rows, the size of the smallest compiled
    # program for draws. So one program serves all such tables, and the user's own samples too.
    draws_per_row = min(_QUICK_DRAWS_PER_ROW, _MOST_DRAWS // data.y.size + 1)
    draws_per_batch = FEWEST_DRAWS // row_count or draws_per_row
    batch_count = -(-draws_per_row // draws_per_batch)  # rounded up
    residuals, drawn_residuals, rng = _observed_and_drawn_residuals(
        fit, data, 0, draws_per_batch, batch_count
    )

    shape_checks = [
        (_quick_marginal_misfit(fit, column, observed, drawn), _GROSS_MARGIN)
        for column, (observed, drawn) in enumerate(zip(residuals.T, drawn_residuals.T, strict=True))
    ]
    # The largest of the pairs' statistics grows with the logarithm of their number.
    allowance = 5 * np.log(max(len(fit.names) / _QUICK_COLUMNS, 1))
    gross_dependence = _Threshold(_GROSS_DEPENDENCE.statistic + allowance, _GROSS_DEPENDENCE.size)
    joint_misfits = _joint_misfits(fit, residuals, drawn_residuals, rng)
    shape_checks += zip(joint_misfits, (gross_dependence, _GROSS_EXTREMES), strict=False)

    # Bonferroni's correction, on the scale of −2 log p.
    # Each column is tested against each covariate (`sources`), and against some pairs of them.
    test_count = len(fit.names) * max(patterns.count_of_tests(len(fit.schema.sources)), 1)
    gross_pattern = _Threshold(
        _GROSS_PATTERN.statistic + 2 * np.log(test_count), _GROSS_PATTERN.size
    )
    pattern_misfits = _covariate_misfits(fit, data, rng)
    if has_order(all_rows):
        pattern_misfits.append(_serial_misfit(fit, all_rows, rng))
    pattern_checks = [(misfit, gross_pattern) for misfit in pattern_misfits]

    # A pattern has another remedy than the other misfits, so neither hides the other.
    descriptions = [_worst_gross(pattern_checks), _worst_gross(shape_checks)]
    return "; and ".join(filter(None, descriptions))


def gross_misfit(fit: FittedModel) -> str:
    """Describe the fit's worst gross misfit for its summary; "" if there is none, or no data.

    The result is kept in the fit's record, so it is computed once and saved with the model.
    """
    record = fit.record
    can_be_checked = record.source is not None and record.status != "non_finite"
    if "misfit" not in record.remarks and can_be_checked:
        with np.errstate(all="ignore"):
            # `completed_rows` are the fitted rows, with a draw of any missing category.
            record.remarks["misfit"] = _quick_check(fit, completed_rows(fit, "the check"))
    return record.remarks.get("misfit", "")
