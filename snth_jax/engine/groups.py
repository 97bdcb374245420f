"""Starting points for a mixture, from seeded guesses at the groups in the data. All in NumPy.

A guess begins with k-means++ seeding (Arthur and Vassilvitskii, 2007). It is refined by a few EM
steps for a mixture of t distributions, which outliers do not capture. ``fitting/mixtures.py`` asks
for guesses, and :func:`suggested` turns each into a start.

In that mixture, a row of group k is y = mean_k + slopes·x + a t error with its group's scale
matrix. The standardised data y have the shape (p, rows), and the design matrix of the x has the
shape (covariates, rows). Several guesses are refined at once, so memberships have the shape
(guesses, groups, rows). The slant is Azzalini's skewness vector, and α* = √(slantᵀ·Ω·slant) is its
whitened length, for a component with the scale matrix Ω.

``weight`` is each row's own weight in the data, of shape (rows,). A ``Member`` is one component, a
``Point`` is a whole mixture's parameters, and the ``Form`` holds the family's formulas.
"""

from typing import NamedTuple

import numpy as np

from snth_jax.engine.points import Fields, Point, stacked
from snth_jax.engine.starts import MILD_SLANT, skewed_start
from snth_jax.kernels.forms import Form
from snth_jax.kernels.members import Member

# The guesses.
_SEEDINGS = 6
_EM_STEPS = 16
_DF = 6.0  # of the t distributions: outliers weigh little, and a normal group still fits well
_SHRINKAGE = 0.02  # the least rows' worth, per column, of the pooled scatter in each group's
_RIDGE = 1e-3  # rows' worth; a covariate that is constant within the groups then gets no slope
_SAME_GROUPS = 0.5  # guesses whose log-likelihoods are so close count as one

# The components that a guess suggests.
_FIRST_TAIL = 0.05  # in tail units: the size of a tail parameter that changes the fit markedly
_SKEWNESS_OF_MILD = 0.45  # the skewness of a skew-normal with α* = MILD_SLANT
_FAR_OUT = 1.0  # standard deviations beyond √p, where under 8% of a normal group's rows lie


class Guess(NamedTuple):
    """Groups of rows, and the effect of the covariates within them.

    A row's *pull* on a group is its membership probability, times its weight in the t's EM where
    that is below 1. So an outlier pulls little on any group.
    """

    pulls: np.ndarray  # (groups, rows)
    slopes: np.ndarray  # (p, covariates): regression coefficients, which all groups share


class _Clusterings(NamedTuple):
    """The results of EM for several guesses, along a leading axis."""

    memberships: np.ndarray  # (guesses, groups, rows)
    robust_weights: np.ndarray  # (guesses, groups, rows): (df + p)/(df + squared distance)
    logliks: np.ndarray  # (guesses,), up to a constant
    slopes: np.ndarray  # (guesses, p, covariates)


def _seed_groups(
    y: np.ndarray, share: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw ``count`` rows that lie far apart as centres, and assign every row to the nearest.

    ``share`` is each row's share of the weight. The result holds 0 or 1, as (groups, rows).
    """
    compressed = np.arcsinh(y / 2)  # so that outliers are not drawn for their distance alone
    squared_distances = []
    chance = share  # later, in proportion to the squared distance from the nearest centre too
    for _ in range(count):
        center = rng.choice(len(share), p=chance / chance.sum())
        squared_distances.append(np.sum(np.square(compressed - compressed[:, [center]]), axis=0))
        chance = share * (np.min(squared_distances, axis=0) + 1e-12)
    nearest = np.argmin(squared_distances, axis=0)
    return np.eye(count)[:, nearest]


def _first_memberships(
    y: np.ndarray, weight: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the memberships of several random seedings with ``count`` groups, for EM to refine."""
    return np.array([_seed_groups(y, weight / weight.sum(), count, rng) for _ in range(_SEEDINGS)])


def _within_slopes(y: np.ndarray, design: np.ndarray, group_weights: np.ndarray) -> np.ndarray:
    """Return each guess's least-squares slopes, with a separate intercept for each of its groups.

    ``group_weights`` is each row's weight within each group, as (guesses, groups, rows). The result
    is (guesses, p, covariates).
    """
    means = group_weights @ design.T / (group_weights.sum(axis=-1, keepdims=True) + 1e-9)
    centered = design - means[..., None]
    weighted = centered * group_weights[..., None, :]
    scatter = (weighted @ centered.mT).sum(axis=1) + _RIDGE * np.eye(len(design))
    cross_products = weighted.sum(axis=1) @ y.T
    return np.linalg.solve(scatter, cross_products).mT


def _t_mixture_em(
    y: np.ndarray, weight: np.ndarray, memberships: np.ndarray, design: np.ndarray
) -> _Clusterings:
    """Refine several guesses at once, by EM for a t mixture whose groups share their slopes."""
    column_count = len(y)
    # Before any group has a scatter, a row is discounted by its distance from the origin.
    robust_weights = 1 / (1 + np.mean(y * y, axis=0) / _DF)
    for _ in range(_EM_STEPS):
        # The M-step.
        counts = memberships @ weight + 1e-9
        group_weights = memberships * (weight * robust_weights)
        slopes = _within_slopes(y, design, group_weights)
        residuals = y - slopes @ design
        means = group_weights @ residuals.mT / (group_weights.sum(axis=-1, keepdims=True) + 1e-9)
        centered = residuals[:, None] - means[..., None]
        scatter = (centered * group_weights[..., None, :]) @ centered.mT

        # Each group's scatter is shrunk towards the pooled one, and most in a small group.
        pooled = scatter.sum(axis=1, keepdims=True) / weight.sum() + 1e-10 * np.eye(column_count)
        group_sizes = counts[..., None, None]
        pseudo_rows = _SHRINKAGE * column_count + column_count / (1 + group_sizes / column_count)
        factor = np.linalg.cholesky((scatter + pseudo_rows * pooled) / (group_sizes + pseudo_rows))

        # The E-step.
        white = np.linalg.inv(factor) @ centered
        # 1 + (squared Mahalanobis distance)/df, for each guess, group and row.
        t_kernel = 1 + np.einsum("tkpr,tkpr->tkr", white, white) / _DF
        log_constant = np.log(counts) - np.log(np.diagonal(factor, 0, -2, -1)).sum(axis=-1)
        log_joint = log_constant[..., None] - (_DF + column_count) / 2 * np.log(t_kernel)
        largest = log_joint.max(axis=1, keepdims=True)
        memberships = np.exp(log_joint - largest)
        robust_weights = (1 + column_count / _DF) / t_kernel
        row_totals = memberships.sum(axis=1, keepdims=True)
        memberships /= row_totals
    logliks = (largest + np.log(row_totals))[:, 0] @ weight
    return _Clusterings(memberships, robust_weights, logliks, slopes)


def _cluster(
    y: np.ndarray, weight: np.ndarray, count: int, rng: np.random.Generator
) -> _Clusterings:
    """Cluster the rows into ``count`` groups from several seedings, without covariates."""
    memberships = _first_memberships(y, weight, count, rng)
    no_covariates = y[:0]
    return _t_mixture_em(y, weight, memberships, no_covariates)


def _distinct_guesses(clusterings: _Clusterings) -> list[Guess]:
    """Return the guesses best first, without those whose log-likelihood is near the one before."""
    memberships, robust_weights, logliks, slopes = clusterings
    best_first = np.argsort(-logliks)
    is_distinct = np.diff(-logliks[best_first], prepend=-np.inf) > _SAME_GROUPS
    return [
        Guess(memberships[k] * np.minimum(robust_weights[k], 1), slopes[k])
        for k in best_first[is_distinct]
    ]


def guesses(
    y: np.ndarray, weight: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return distinct guesses at ``count`` groups, best first.

    Each is the ``pulls`` of a :class:`Guess`, as (groups, rows).
    """
    clusterings = _cluster(y, weight, count, rng)
    return [guess.pulls for guess in _distinct_guesses(clusterings)]


def guesses_with_slopes(
    y: np.ndarray,
    design: np.ndarray,
    views: list[np.ndarray],
    weight: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> list[Guess]:
    """Return distinct guesses at ``count`` groups that share their slopes, best first.

    Where a covariate differs between groups, a pooled regression takes the difference between the
    groups for its effect, and the residuals y hide them. So the groups are first sought in
    ``views``, which are other variables of the same rows, each of shape (variables, rows).
    """
    by_view = [_cluster(view, weight, count, rng).memberships for view in views]
    clusterings = _t_mixture_em(y, weight, np.concatenate(by_view), design)
    return _distinct_guesses(clusterings)


def guesses_in_covariates(
    y: np.ndarray, design: np.ndarray, weight: np.ndarray, count: int, rng: np.random.Generator
) -> list[Guess]:
    """Return distinct guesses at ``count`` groups that differ in their covariates too, best first.

    They come from clustering the responses and the covariates together, so they can start a model
    whose proportions depend on the covariates. :func:`guesses_with_slopes` ends by fitting
    proportions that are the same in every row.
    """
    pulls = guesses(np.r_[y, design], weight, count, rng)
    slopes = _within_slopes(y, design, np.array(pulls) * weight)
    return list(map(Guess, pulls, slopes))


def leading_directions(y: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """Return the rows' scores on their first ``count`` principal components, as (count, rows).

    In so few dimensions, even few rows can show groups. Outliers are compressed first.
    """
    compressed = 2 * np.arcsinh(y / 2)
    compressed -= np.average(compressed, axis=1, weights=weight)[:, None]
    _, ascending_axes = np.linalg.eigh((compressed * weight) @ compressed.T)
    axes = ascending_axes[:, ::-1]
    return axes[:, :count].T @ compressed


def _component(
    form: Form, y: np.ndarray, weight: np.ndarray, pooled: np.ndarray, pseudo_rows: float
) -> Member:
    """Return a start with one group's mean and covariance, skewed as its third moments are.

    ``weight`` is each row's weight in the group. The covariance is shrunk towards the ``pooled``
    one by ``pseudo_rows`` pseudo-observations, and α* is divided by their number.
    """
    count = weight.sum() + 1e-9
    mean = y @ weight / count
    centered = y - mean[:, None]
    scatter = (centered * weight) @ centered.T + pseudo_rows * pooled
    factor = np.linalg.cholesky(scatter / (count + pseudo_rows))
    white = np.linalg.solve(factor, centered)

    # Distant rows are pulled in. Otherwise one outlier skews every group its way, and the optimiser
    # cannot carry a skewness across 0.
    radius = np.sqrt(len(y)) + _FAR_OUT
    white /= np.maximum(np.linalg.norm(white, axis=0) / radius, 1)
    white -= (white @ weight / count)[:, None]
    # The mean of z·|z|² over the whitened rows z points in the direction of their skewness.
    skewness_vector = white @ (weight * np.sum(white * white, axis=0)) / count + 1e-9
    skewness = np.linalg.norm(skewness_vector)
    # A small skewness grows with the cube of α*.
    slant = MILD_SLANT * min(skewness / _SKEWNESS_OF_MILD, 1) ** (1 / 3) / pseudo_rows
    # This builds the component that has this mean and covariance before its heavy tails are
    # applied, this direction of skewness, and this α*.
    return skewed_start(form, mean, factor, skewness_vector / skewness, slant, _FIRST_TAIL)


def suggested(
    form: Form, y: np.ndarray, weights: np.ndarray, values: Fields, shrink: bool
) -> Point:
    """Return a starting mixture with one component for each guessed group.

    ``weights`` is each row's weight within each group, as (groups, rows): a guess's ``pulls`` times
    the rows' own weights. ``values`` are the parameters of the model's fitted transformations, and
    are passed on. With ``shrink``, each group's covariance is drawn towards the pooled one by p
    pseudo-observations instead of one. The pooled variances then grow by the share p/(4·rows), so
    that the pooled matrix is regular even with fewer rows than columns.
    """
    counts = weights.sum(axis=1) + 1
    means = weights @ y.T / counts[:, None]
    centered = y[None] - means[..., None]
    pooled = ((centered * weights[:, None]) @ centered.mT).sum(axis=0) / counts.sum()
    pseudo_rows = len(y) if shrink else 1
    ridge = shrink * np.diagonal(pooled) * pseudo_rows / counts.sum() / 4  # 0 without ``shrink``
    pooled += np.diag(1e-10 + ridge)
    members = [_component(form, y, group_weight, pooled, pseudo_rows) for group_weight in weights]
    log_proportions = np.log(counts / counts.sum())
    return Point(log_proportions, stacked(members), values)
