"""How far rows are from a fit: in each margin, in their dependence, and in joint extremes.

The last two compare ranks with those of many rows drawn from the fit. Those have the data's
covariates, holes and censoring, so none of that counts as misfit. Patterns along the covariates
and along the rows are in ``patterns.py``.
"""

import zlib
from typing import Any, NamedTuple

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

_DRAWS_PER_ROW, _MOST_DRAWS = 8, 1 << 20  # the draws then add an eighth to the data's variance
_LEVELS = np.array(
    [0.001, 0.01, 0.02, 0.05, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.95, 0.98, 0.99, 0.999]
)
_FARTHEST_SCORE = 37.0  # beyond, a normal probability underflows
_EXTREME_SHARES, _EXTREME_ROWS = (0.02, 0.1), 30  # "extreme" is the share that holds so many rows
_WIDER = 2.5  # a second share, whose larger counts show a shortfall that chance hides in the first

# The quick check has no bootstrap. It speaks of a misfit that is both large and far beyond chance.
_QUICK_ROWS, _QUICK_DRAWS = (100, 4096), 32  # fewer rows show nothing; and draws for each row
_QUICK_COLUMNS = 10  # for which these thresholds hold
_GROSS_MARGIN = (3.0, 0.03)
_GROSS_DEPENDENCE = (40.0, 0.08)
_GROSS_EXTREMES = (3.3, 0.5)
_GROSS_PATTERN = 18.4, 0.05  # −2 log p for p = 1e-4, before allowing for the number of tests


class Misfit(NamedTuple):
    """How far the rows are from one part of the model, in numbers and in words."""

    part: str
    statistic: float  # under the model, its law hardly depends on the number of rows
    size: float  # the share of rows that the model misplaces; for extremes, of the larger count
    description: str
    advice: str


def _options(fit: FittedModel, *first: str) -> str:
    """Advice: those of the named options that the model does not use yet."""
    options = {
        "bounds": 'bounds="auto"' * bool(np.isinf(fit.law.support.limits).all()),
        "margins": 'margins="flexible"' * (fit.table.margins is None),
        "skew-t": 'family="skew-t"' * (fit.table.family.name != "skew-t"),
        "mixture": "more components" if fit.is_mixture else "fit_mixture()",
    }
    options["mixture"] = "more covariates" if fit.schema.covariate_names else options["mixture"]
    return " or ".join(filter(None, (options[key] for key in (*first, "mixture"))))


def _marginal(
    fit: FittedModel, column: int, statistic: float, below: np.ndarray, levels: np.ndarray
) -> Misfit:
    """A column's misfit, from the shares of its values ``below`` some fitted quantiles."""
    gaps = below - levels
    worst = int(np.argmax(np.abs(gaps) / np.sqrt(levels * (1 - levels))))
    level = levels[worst]
    left = levels[worst] <= 0.5
    seen, fitted = (below[worst], level) if left else (1 - below[worst], 1 - level)
    side = "left" if left else "right"
    weight = "heavier" if seen > fitted else "lighter"
    in_tail = fitted < 0.2
    shape = f"a {weight} {side} tail than the model" if in_tail else "another shape than the model"
    text = (
        f"column {fit.names[column]!r} has {shape}: {seen:.1%} of its values lie "
        f"{'below' if left else 'above'} the point that {fitted:.1%} should"
    )
    advice = _options(fit, "margins", *["bounds"] * bool(in_tail and seen < fitted))
    return Misfit(f"margin of {fit.names[column]}", statistic, np.abs(gaps).max(), text, advice)


def _marginals(fit: FittedModel, rows: NewRows, rng: np.random.Generator) -> list[Misfit]:
    """Anderson and Darling's statistic of each column."""
    from scipy.special import log_ndtr, ndtri  # a slow import that only this needs

    found = []
    for column, scores in enumerate(columns.randomised_scores(fit, rows, rng).T):
        z = np.sort(np.clip(scores[~np.isnan(scores)], -_FARTHEST_SCORE, _FARTHEST_SCORE))
        logs = log_ndtr(z) + log_ndtr(-z[::-1])
        statistic = -len(z) - np.mean((2 * np.arange(len(z)) + 1) * logs)
        below = np.searchsorted(z, ndtri(_LEVELS)) / len(z)
        found.append(_marginal(fit, column, statistic, below, _LEVELS))
    return found


def _ranks(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ranks in (0, 1), of shape (p, rows), with ties in random order and NaN in the holes."""
    ranks = np.full(values.T.shape, np.nan)
    for own, column in zip(ranks, values.T, strict=True):
        seen = rng.permutation(np.flatnonzero(~np.isnan(column)))
        own[seen[np.argsort(column[seen])]] = (np.arange(len(seen)) + 0.5) / max(len(seen), 1)
    return ranks


def _pair_moments(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean products (3, p, 3, p) of Legendre's first polynomials of the ranks; and their counts."""
    each = patterns.legendre(ranks)
    seen = np.isfinite(ranks) * 1.0
    size = len(ranks)
    features = np.nan_to_num(np.concatenate(each))
    counts = np.maximum(seen @ seen.T, 1)
    return (features @ features.T).reshape(3, size, 3, size) / counts[:, None], counts


def _dependence(fit: FittedModel, ranks: np.ndarray, drawn: np.ndarray) -> Misfit:
    """Kallenberg and Ledwina's smooth statistic, for the pair of columns where it is largest."""
    seen, count = _pair_moments(ranks)
    fitted, draws = _pair_moments(drawn)
    squares = np.triu(np.square(seen - fitted).sum(axis=(0, 2)), 1)
    statistics = squares / (1 / count + 1 / draws)
    i, j = np.unravel_index(statistics.argmax(), statistics.shape)
    gaps = (seen - fitted)[:, i, :, j]
    orders = divmod(int(np.abs(gaps).argmax()), 3)
    how = "are related in another shape than the model's, such as a curve or groups"
    if orders == (0, 0):
        how = f"have a rank correlation of {seen[0, i, 0, j]:.2f}, not {fitted[0, i, 0, j]:.2f}"
    elif orders == (1, 1):
        how = f"are far from their middles together {'more' if gaps[1, 1] > 0 else 'less'} often"
        how += " than in the model"
    size = patterns.HALF_MEAN_ABSOLUTE * np.sqrt(squares[i, j])
    text = f"columns {fit.names[i]!r} and {fit.names[j]!r} {how}"
    advice = _options(fit, "skew-t" if orders == (1, 1) and gaps[1, 1] > 0 else "margins")
    return Misfit("dependence", statistics[i, j], size, text, advice)


def _extremes(fit: FittedModel, ranks: np.ndarray, drawn: np.ndarray) -> Misfit:
    """Of the counts of rows with k or more extreme cells, the one furthest from the model's."""
    size, count = ranks.shape
    share = np.clip(_EXTREME_ROWS / count, *_EXTREME_SHARES)
    shares = np.unique([share, min(_WIDER * share, _EXTREME_SHARES[1])])
    centered = np.nan_to_num(drawn - 0.5)
    leading = np.linalg.eigh(centered @ centered.T)[1][:, -1]
    against = leading * np.sign(leading.sum()) < 0  # such a column is extreme at its other end

    def counts(ranks: np.ndarray) -> np.ndarray:
        turned = np.where(against[:, None], 1 - ranks, ranks)
        cells = np.sum([each < s for s in shares for each in (turned, 1 - turned)], axis=1)
        return np.array([np.bincount(c, minlength=size + 1)[::-1].cumsum()[-3::-1] for c in cells])

    ratio = count / drawn.shape[1]
    seen = counts(ranks)
    fitted = (counts(drawn) + 0.5) * ratio
    deviance = 2 * (seen * np.log(np.maximum(seen, 1e-9) / fitted) - seen + fitted) / (1 + ratio)
    at = np.unravel_index(
        np.argmax(np.where(fitted >= min(1, fitted.max()), deviance, 0)), seen.shape
    )
    cells = f"all {size}" if at[1] + 2 == size else f"{at[1] + 2} or more"
    end = f"their {('lowest', 'highest')[at[0] % 2]} {shares[at[0] // 2]:.0%}"
    end += " (or the opposite, if they move against the others)" * bool(against.any())
    text = f"in {seen[at]} rows {cells} columns are in {end}; the model expects {fitted[at]:.1f}"
    gap = abs(seen[at] - fitted[at]) / max(seen[at], fitted[at])
    advice = _options(fit, "skew-t" if seen[at] > fitted[at] else "margins")
    return Misfit("joint extremes", np.sqrt(max(deviance[at], 0)), gap, text, advice)


def _beside_draws(fit: FittedModel, data: Observations, seed: int, times: int, pieces: int) -> Any:
    """The residuals of the rows, and of ``pieces`` sets of ``times`` as many draws.

    The third result is a generator of their own.
    """
    stream = zlib.crc32(data.y.tobytes())
    like = data.take(np.tile(np.arange(len(data.y)), times))

    def residuals(rows: Observations) -> np.ndarray:
        return typical_values(fit.as_fitted, new_rows_of(rows))

    drawn = [residuals(simulated(fit, like, seed, stream ^ piece)) for piece in range(pieces)]
    return residuals(data), np.concatenate(drawn), np.random.default_rng([seed, stream])


def _joint(fit: FittedModel, values: np.ndarray, drawn: np.ndarray, rng: Any) -> list[Misfit]:
    if len(fit.names) == 1:
        return []
    ranks = _ranks(values, rng), _ranks(drawn, rng)
    return [_dependence(fit, *ranks), _extremes(fit, *ranks)]


def _pattern_scores(fit: FittedModel, data: Observations, rng: np.random.Generator) -> np.ndarray:
    """Normal scores of the residuals' ranks, so that a misfit of the margins shows no pattern."""
    from scipy.special import ndtri  # a slow import that only this needs

    rows = new_rows_of(data)
    has_intervals = data.covariate_names and is_censored(np.stack(unmapped(fit, rows).ends)).any()
    # An interval's typical residual follows the covariates, and so does a row's component.
    if has_intervals or fit.table.proportions is not None:
        return ndtri(_ranks(columns.randomised_scores(fit, rows, rng), rng).T)
    return ndtri(_ranks(typical_values(fit.as_fitted, rows), rng).T)


def _along_covariates(fit: FittedModel, data: Observations, rng: Any) -> list[Misfit]:
    if not data.covariate_names:
        return []
    scores = _pattern_scores(fit, data, rng)
    has = {part.name for part in fit.table.smooths}
    advice = (
        "more covariates" if Curve.name in has else 'smooth="auto"',
        "a fit for each group" if Spread.name in has else 'spread="auto"',
    )
    has_interactions = any(part.has_interactions for part in fit.table.smooths)
    for_pairs = "that pair in interactions=" if has_interactions else 'interactions="auto"'
    misfits = []
    for part, usual in zip(("centre", "spread"), advice, strict=True):
        pattern, is_interaction = patterns.along_covariates(data, scores, part == "spread")
        misfits.append(Misfit(part, *pattern, for_pairs if is_interaction else usual))
    return misfits


def _along_rows(fit: FittedModel, data: Observations, rng: Any) -> Misfit:
    last = data.take(np.arange(len(data.y))[-patterns.MOST_IN_ORDER :])
    found = patterns.along_rows(last, _pattern_scores(fit, last, rng))
    return Misfit("previous row", *found, "fit_series()")


def has_order(data: Observations) -> bool:
    """Whether the rows could be a series: enough of them, all at hand, and each counted once."""
    is_even = bool(np.all(data.weights == 1))
    return is_even and len(data.y) >= patterns.LEAST_IN_ORDER and not data.is_digest


def misfits(fit: FittedModel, data: Observations, seed: int, in_order: bool) -> list[Misfit]:
    """The misfit of each part of the model. Rows have weight 1, and may be ``in_order``."""
    times = int(np.clip(_MOST_DRAWS // len(data.y), 1, _DRAWS_PER_ROW))
    values, drawn, rng = _beside_draws(fit, data, seed, times, pieces=1)
    marginals = _marginals(fit, new_rows_of(data), rng)
    joint = _joint(fit, values, drawn, rng)
    along = _along_covariates(fit, data, rng) + ([_along_rows(fit, data, rng)] if in_order else [])
    return marginals + along + joint


def _quick_marginal(fit: FittedModel, column: int, values: np.ndarray, drawn: np.ndarray) -> Misfit:
    """Anderson and Darling's statistic against the draws, where ties and piles do not count."""
    values, drawn = (np.sort(each[~np.isnan(each)]) for each in (values, drawn))
    points = drawn[robust.subsample(len(drawn), _QUICK_ROWS[0])] if len(drawn) else drawn
    below, levels = (
        np.searchsorted(each, points, "right") / max(len(each), 1) for each in (values, drawn)
    )
    inside = (levels < 1) & (len(values) >= _QUICK_ROWS[0])
    below = np.r_[0.5, below[inside]]
    levels = np.r_[0.5, levels[inside]]
    statistic = len(values) * np.mean(np.square(below - levels) / (levels * (1 - levels)))
    return _marginal(fit, column, statistic, below, levels)


def _worst(found: list[tuple[Misfit, tuple[float, float]]]) -> str:
    """The description of the misfit that passes its least statistic and size furthest, if any."""
    gross = [
        (m.statistic / least, m.description)
        for m, (least, size) in found
        if m.statistic > least and m.size > size
    ]
    return max(gross)[1] if gross else ""


def _quick_check(fit: FittedModel, whole: Observations) -> str:
    # Rows at even steps of their cumulative weight, so that none has a weight any more.
    data = whole.sample()
    total = min(data.weights.sum(), len(data.y) if np.any(data.weights % 1) else np.inf)
    count = int(min(total, _QUICK_ROWS[1]))
    if count < _QUICK_ROWS[0]:
        return ""
    data = data.at_even_steps(count, np.random.default_rng(0).random(count))
    # A short table draws in pieces, so that one program serves every size, and its samples too.
    times = min(_QUICK_DRAWS, _MOST_DRAWS // data.y.size + 1)
    at_once = FEWEST_DRAWS // count or times
    values, drawn, rng = _beside_draws(fit, data, 0, at_once, -(-times // at_once))
    each = enumerate(zip(values.T, drawn.T, strict=True))
    found = [(_quick_marginal(fit, column, *both), _GROSS_MARGIN) for column, both in each]
    # The largest of the pairs' statistics grows with the logarithm of their number.
    chance = 5 * np.log(max(len(fit.names) / _QUICK_COLUMNS, 1))
    thresholds = (_GROSS_DEPENDENCE[0] + chance, _GROSS_DEPENDENCE[1]), _GROSS_EXTREMES
    found += zip(_joint(fit, values, drawn, rng), thresholds, strict=False)
    tests = len(fit.names) * max(patterns.count_of_tests(len(fit.schema.sources)), 1)
    pattern = _GROSS_PATTERN[0] + 2 * np.log(tests), _GROSS_PATTERN[1]
    along = _along_covariates(fit, data, rng)
    along += [_along_rows(fit, whole, rng)] if has_order(whole) else []
    # A pattern has another remedy than the other misfits, so neither hides the other.
    return "; and ".join(filter(None, [_worst([(own, pattern) for own in along]), _worst(found)]))


def gross_misfit(fit: FittedModel) -> str:
    """The worst gross misfit in words, computed once; empty if there is none, or no data."""
    if (
        "misfit" not in fit.record.remarks
        and fit.record.source is not None
        and fit.record.status != "non_finite"
    ):
        with np.errstate(all="ignore"):
            fit.record.remarks["misfit"] = _quick_check(fit, completed_rows(fit, "the check"))
    return fit.record.remarks.get("misfit", "")
