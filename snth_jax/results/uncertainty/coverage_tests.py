"""Tests of a backtest's breaches: Kupiec's of their number, and Christoffersen's of their runs.

Each is a likelihood ratio. Breaches are too rare for its usual χ² distribution: with 250 rows at
99%, Kupiec's test would reject a true model 9.5% of the time at the 5% level. So Kupiec's p-value
is exact, and the other two are simulated.
"""

import numpy as np

_REPLICATES = 100_000  # a p-value near 0.05 is then right to 0.001
_TIE = 1e-9  # ratios that differ by less are the same outcome


def _loglik(breaches: np.ndarray, rows: np.ndarray, chance: float | None = None) -> np.ndarray:
    """The Bernoulli log-likelihood of so many breaches; by default at their own share."""
    from scipy.special import xlogy  # a slow import that only this needs

    share = breaches / np.maximum(rows, 1e-300) if chance is None else chance
    return np.asarray(xlogy(breaches, share) + xlogy(rows - breaches, 1 - share))


def _ratio_of_number(breaches: np.ndarray, row_count: int, chance: float) -> np.ndarray:
    rows = np.asarray(row_count)
    return 2 * (_loglik(breaches, rows) - _loglik(breaches, rows, chance))


def _ratio_of_runs(share: np.ndarray, doubles: np.ndarray, pair_count: int) -> np.ndarray:
    """A Markov chain against independence, where ``doubles`` pairs of neighbours both breach.

    The same ``share`` of the pairs begins with a breach, and ends with one.
    """
    after_breach = share * pair_count
    all_pairs = np.asarray(pair_count)
    doubles = np.clip(doubles, 2 * after_breach - pair_count, after_breach)
    after_none = all_pairs - after_breach
    singles = np.minimum(after_breach - doubles, after_none)
    markov = _loglik(doubles, after_breach) + _loglik(singles, after_none)
    return 2 * (markov - _loglik(after_breach, all_pairs))


def _simulated_doubles(
    breaches: np.ndarray, row_count: int, pair_count: int, rng: np.random.Generator
) -> np.ndarray:
    """How many pairs of neighbours both breach, if so many breaches fall at random.

    In unbroken rows that is hypergeometric. Missing rows then part some pairs, each by chance.
    """
    followed = np.maximum(breaches - 1, 0)
    unbroken = rng.hypergeometric(followed, row_count - followed, breaches)
    return rng.binomial(unbroken, pair_count / (row_count - 1))


def _share_as_large(simulated: np.ndarray, observed: np.ndarray) -> float:
    return float((1 + np.sum(simulated >= observed - _TIE)) / (1 + len(simulated)))


def pvalues(breaches: np.ndarray, counted: np.ndarray, level: float) -> dict[str, float]:
    """Test the coverage, the independence of each breach from the row before, and both at once.

    Only the ``counted`` rows are tested, and only two that are adjacent make a pair. A test that
    has no rows or no pairs gives NaN.
    """
    from scipy.stats import binom  # a slow import that only this needs

    found = dict.fromkeys(("kupiec", "christoffersen", "conditional_coverage"), np.nan)
    breaches = breaches & counted
    chance = 1 - level
    row_count = int(counted.sum())
    pair_count = int(np.sum(counted[:-1] & counted[1:]))
    count = np.asarray(breaches.sum())
    doubles = np.asarray(np.sum(breaches[:-1] & breaches[1:]))
    if row_count:
        possible = np.arange(row_count + 1)
        ratios = _ratio_of_number(possible, row_count, chance)
        as_large = possible[ratios >= ratios[count] - _TIE]
        found["kupiec"] = min(float(binom.pmf(as_large, row_count, chance).sum()), 1.0)
    if not pair_count:
        return found

    rng = np.random.default_rng(0)
    of_runs = _ratio_of_runs(count / row_count, doubles, pair_count)
    shuffled = _simulated_doubles(np.full(_REPLICATES, count), row_count, pair_count, rng)
    found["christoffersen"] = _share_as_large(
        _ratio_of_runs(count / row_count, shuffled, pair_count), of_runs
    )
    counts = rng.binomial(row_count, chance, _REPLICATES)
    drawn = _simulated_doubles(counts, row_count, pair_count, rng)
    both = ratios[counts] + _ratio_of_runs(counts / row_count, drawn, pair_count)
    found["conditional_coverage"] = _share_as_large(both, ratios[count] + of_runs)
    return found
