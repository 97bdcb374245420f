"""Backtests of a value at risk: Kupiec's (1995) and Christoffersen's (1998) coverage tests.

A "breach" is a row whose loss exceeds its value at risk. Kupiec tests the number of breaches, and
Christoffersen whether each is independent of the one before. The test of conditional coverage adds
the two statistics.

Each statistic is a likelihood ratio. Breaches are too rare for its usual χ² distribution: with 250
rows at 99%, Kupiec's test would reject a true model 9.5% of the time at the 5% level. So Kupiec's
p-value is exact, and the other two are simulated.
"""

import numpy as np

_REPLICATES = 100_000  # a p-value near 0.05 is then right to 0.001
_TIE = 1e-9  # ratios that differ by less are the same outcome


def _bernoulli_loglik(
    breaches: np.ndarray, rows: np.ndarray, chance: float | None = None
) -> np.ndarray:
    """Return the Bernoulli log-likelihood of so many breaches in so many rows.

    It is taken at this ``chance`` of a breach, or by default at its maximum.
    """
    from scipy.special import xlogy  # a slow import that only this needs

    share = breaches / np.maximum(rows, 1e-300) if chance is None else chance
    return np.asarray(xlogy(breaches, share) + xlogy(rows - breaches, 1 - share))


def _kupiec_ratio(breaches: np.ndarray, row_count: int, chance: float) -> np.ndarray:
    """Return Kupiec's likelihood-ratio statistic for each of these numbers of breaches."""
    rows = np.asarray(row_count)
    return 2 * (_bernoulli_loglik(breaches, rows) - _bernoulli_loglik(breaches, rows, chance))


def _independence_ratio(share: np.ndarray, doubles: np.ndarray, pair_count: int) -> np.ndarray:
    """Return Christoffersen's likelihood-ratio statistic of a Markov chain against independence.

    Of ``pair_count`` pairs of adjacent rows, ``doubles`` have a breach in both. The same ``share``
    of the pairs is taken to begin with a breach, and to end with one.
    """
    after_breach = share * pair_count
    all_pairs = np.asarray(pair_count)
    # With that share, only so few or so many doubles are possible.
    doubles = np.clip(doubles, 2 * after_breach - pair_count, after_breach)
    after_none = all_pairs - after_breach
    singles = np.minimum(after_breach - doubles, after_none)  # breaches that follow none
    # The chain has one chance of a breach after a breach, and another after none.
    markov = _bernoulli_loglik(doubles, after_breach) + _bernoulli_loglik(singles, after_none)
    return 2 * (markov - _bernoulli_loglik(after_breach, all_pairs))


def _simulated_doubles(
    breaches: np.ndarray, row_count: int, pair_count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw the number of pairs of adjacent breaches, if so many ``breaches`` fall at random.

    If all n rows are adjacent, C(b − 1, k)·C(n − b + 1, b − k) of the C(n, b) placements of b
    breaches have k such pairs, so that number is hypergeometric. As an approximation, rows that are
    not counted then separate each pair independently, with the same chance.
    """
    # All breaches but the last can be followed by another.
    followed = np.maximum(breaches - 1, 0)
    unbroken = rng.hypergeometric(followed, row_count - followed, breaches)
    return rng.binomial(unbroken, pair_count / (row_count - 1))


def _share_as_large(simulated: np.ndarray, observed: np.ndarray) -> float:
    """Return the Monte Carlo p-value of an observed statistic."""
    return float((1 + np.sum(simulated >= observed - _TIE)) / (1 + len(simulated)))


def pvalues(breaches: np.ndarray, counted: np.ndarray, level: float) -> dict[str, float]:
    """Return the p-values of the three tests by name, for a value at risk at this ``level``.

    ``breaches`` and ``counted`` have one boolean for each row. Only the counted rows are tested,
    and only two that are adjacent make a pair. A test that has no rows or no pairs gives NaN.
    """
    from scipy.stats import binom  # a slow import that only this needs

    results = dict.fromkeys(("kupiec", "christoffersen", "conditional_coverage"), np.nan)
    breaches = breaches & counted
    chance = 1 - level
    row_count = int(counted.sum())
    pair_count = int(np.sum(counted[:-1] & counted[1:]))
    breach_count = np.asarray(breaches.sum())
    doubles = np.asarray(np.sum(breaches[:-1] & breaches[1:]))
    if row_count:
        possible_counts = np.arange(row_count + 1)
        kupiec_ratios = _kupiec_ratio(possible_counts, row_count, chance)
        as_extreme_counts = possible_counts[kupiec_ratios >= kupiec_ratios[breach_count] - _TIE]
        results["kupiec"] = min(float(binom.pmf(as_extreme_counts, row_count, chance).sum()), 1.0)
    if not pair_count:
        return results

    rng = np.random.default_rng(0)
    observed_ratio = _independence_ratio(breach_count / row_count, doubles, pair_count)
    # The test of independence is conditional on the observed number of breaches.
    shuffled_doubles = _simulated_doubles(
        np.full(_REPLICATES, breach_count), row_count, pair_count, rng
    )
    shuffled_ratios = _independence_ratio(breach_count / row_count, shuffled_doubles, pair_count)
    results["christoffersen"] = _share_as_large(shuffled_ratios, observed_ratio)

    # The joint test draws the number of breaches too.
    drawn_counts = rng.binomial(row_count, chance, _REPLICATES)
    drawn_doubles = _simulated_doubles(drawn_counts, row_count, pair_count, rng)
    joint_ratios = kupiec_ratios[drawn_counts] + _independence_ratio(
        drawn_counts / row_count, drawn_doubles, pair_count
    )
    results["conditional_coverage"] = _share_as_large(
        joint_ratios, kupiec_ratios[breach_count] + observed_ratio
    )
    return results
