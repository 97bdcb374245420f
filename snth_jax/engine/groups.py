"""Seeded guesses at a table's groups, and the mixtures that they suggest as starts. All in NumPy.

The guesses come from a few EM steps for a mixture of t laws, which outliers do not capture.
"""

from typing import Any, NamedTuple

import numpy as np

from snth_jax.engine.points import Fields, Point, stacked
from snth_jax.engine.starts import MILD_SLANT, skewed_start
from snth_jax.kernels.forms import Form
from snth_jax.kernels.members import Member

_DF = 6.0  # of the t laws: outliers weigh little, and a normal group still fits well
_TRIES, _EM_STEPS = 6, 16
_SHRINKAGE = 0.02  # rows' worth of the pooled scatter in each group's, so that none is singular
_RIDGE = 1e-3  # rows' worth; a covariate that is constant within the groups then gets no slope
_SAME_GROUPS = 0.5  # log-likelihoods so close belong to one guess
_FIRST_TAIL = 0.05  # of the form's unit
_SKEWNESS_OF_MILD = 0.45  # that of a skew-normal with α* = MILD_SLANT
_FAR_OUT = 1.0  # standard deviations beyond √p, where under 8% of a normal group's rows lie


class Guess(NamedTuple):
    """Groups of rows, and what the covariates do within them."""

    pulls: np.ndarray  # (groups, rows): each row's membership, and less for an outlier
    slopes: np.ndarray  # (p, covariates)


def _seeded(y: np.ndarray, share: np.ndarray, count: int, rng: Any) -> np.ndarray:
    """Memberships of the nearest of some rows, each drawn far from those before it."""
    softened = np.arcsinh(y / 2)
    distances = []
    chance = share
    for _ in range(count):
        row = rng.choice(len(share), p=chance / chance.sum())
        distances.append(np.sum(np.square(softened - softened[:, [row]]), axis=0))
        chance = share * (np.min(distances, axis=0) + 1e-12)
    return np.eye(count)[:, np.argmin(distances, axis=0)]


def _within_slopes(y: np.ndarray, design: np.ndarray, held: np.ndarray) -> np.ndarray:
    """For each guess, least squares on the covariates with an intercept for each of its groups."""
    means = held @ design.T / (held.sum(axis=-1, keepdims=True) + 1e-9)
    centered = design - means[..., None]
    weighted = centered * held[..., None, :]
    scatter = (weighted @ centered.mT).sum(axis=1) + _RIDGE * np.eye(len(design))
    return np.linalg.solve(scatter, weighted.sum(axis=1) @ y.T).mT


def _em(
    rows: np.ndarray, weight: np.ndarray, members: np.ndarray, design: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For several guesses at once: memberships, the rows' pull, log-likelihoods and slopes."""
    size = len(rows)
    pull = 1 / (1 + np.mean(rows * rows, axis=0) / _DF)
    for _ in range(_EM_STEPS):
        counts = members @ weight + 1e-9
        held = members * (weight * pull)
        slopes = _within_slopes(rows, design, held)
        y = rows - slopes @ design
        mean = held @ y.mT / (held.sum(axis=-1, keepdims=True) + 1e-9)
        centered = y[:, None] - mean[..., None]
        scatter = (centered * held[..., None, :]) @ centered.mT
        pooled = scatter.sum(axis=1, keepdims=True) / weight.sum() + 1e-10 * np.eye(size)
        imagined = _SHRINKAGE * size + size / (1 + counts[..., None, None] / size)
        factor = np.linalg.cholesky(
            (scatter + imagined * pooled) / (counts[..., None, None] + imagined)
        )
        white = np.linalg.inv(factor) @ centered
        growth = 1 + np.einsum("tkpr,tkpr->tkr", white, white) / _DF
        level = np.log(counts) - np.log(np.diagonal(factor, 0, -2, -1)).sum(axis=-1)
        joint = level[..., None] - (_DF + size) / 2 * np.log(growth)
        largest = joint.max(axis=1, keepdims=True)
        members = np.exp(joint - largest)
        pull = (1 + size / _DF) / growth
        summed = members.sum(axis=1, keepdims=True)
        members /= summed
    return members, pull, (largest + np.log(summed))[:, 0] @ weight, slopes


def _first_members(y: np.ndarray, weight: np.ndarray, count: int, rng: Any) -> np.ndarray:
    return np.array([_seeded(y, weight / weight.sum(), count, rng) for _ in range(_TRIES)])


def _distinct(found: tuple[np.ndarray, ...]) -> list[Guess]:
    members, pull, logliks, slopes = found
    order = np.argsort(-logliks)
    distinct = np.diff(-logliks[order], prepend=-np.inf) > _SAME_GROUPS
    return [Guess(members[k] * np.minimum(pull[k], 1), slopes[k]) for k in order[distinct]]


def guesses(y: np.ndarray, weight: np.ndarray, count: int, rng: Any) -> list[np.ndarray]:
    """Distinct guesses for y (p, rows), best first: each row's pull on each of the groups."""
    found = _em(y, weight, _first_members(y, weight, count, rng), y[:0])
    return [guess.pulls for guess in _distinct(found)]


def guesses_with_slopes(
    y: np.ndarray, design: np.ndarray, views: list[np.ndarray], weight: np.ndarray, *seeding: Any
) -> list[Guess]:
    """Distinct guesses at groups that share their slopes on the design, best first.

    Where a covariate differs between groups, a pooled regression takes their gap for its effect,
    and the residuals y hide them. So the groups are first sought in other ``views`` of the rows.
    """
    each = (_em(own, weight, _first_members(own, weight, *seeding), own[:0])[0] for own in views)
    return _distinct(_em(y, weight, np.concatenate(list(each)), design))


def guesses_in_covariates(
    y: np.ndarray, design: np.ndarray, weight: np.ndarray, count: int, rng: Any
) -> list[Guess]:
    """Distinct guesses at groups that differ in the design too, best first.

    They come from clustering the responses and the covariates together. Unlike those of
    :func:`guesses_with_slopes`, they need not suit proportions that are the same in every row.
    """
    together = guesses(np.r_[y, design], weight, count, rng)
    slopes = _within_slopes(y, design, np.array(together) * weight)
    return list(map(Guess, together, slopes))


def leading_directions(y: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """The rows along their first principal components, where few rows can still show groups."""
    softened = 2 * np.arcsinh(y / 2)
    softened -= np.average(softened, axis=1, weights=weight)[:, None]
    axes = np.linalg.eigh((softened * weight) @ softened.T)[1][:, ::-1]
    return axes[:, :count].T @ softened


def _component(
    form: Form, y: np.ndarray, weight: np.ndarray, pooled: np.ndarray, imagined: float
) -> Member:
    """A skew-normal with a group's mean and covariance, which leans where its third moments do."""
    count = weight.sum() + 1e-9
    mean = y @ weight / (weight.sum() + 1e-9)
    centered = y - mean[:, None]
    scatter = (centered * weight) @ centered.T + imagined * pooled
    factor = np.linalg.cholesky(scatter / (count + imagined))
    white = np.linalg.solve(factor, centered)
    # Else one outlier leans every group its way, and a run cannot carry a skew across 0.
    white /= np.maximum(np.linalg.norm(white, axis=0) / (np.sqrt(len(y)) + _FAR_OUT), 1)
    white -= (white @ weight / count)[:, None]
    lean = white @ (weight * np.sum(white * white, axis=0)) / count + 1e-9
    skewness = np.linalg.norm(lean)
    slant = MILD_SLANT * min(skewness / _SKEWNESS_OF_MILD, 1) ** (1 / 3) / imagined
    return skewed_start(form, mean, factor, lean / skewness, slant, _FIRST_TAIL)


def suggested(
    form: Form, y: np.ndarray, weights: np.ndarray, values: Fields, shrink: bool
) -> Point:
    """The mixture of groups that hold the rows with these ``weights``, of shape (groups, rows)."""
    counts = weights.sum(axis=1) + 1
    centered = y[None] - (weights @ y.T / counts[:, None])[..., None]
    pooled = ((centered * weights[:, None]) @ centered.mT).sum(axis=0) / counts.sum()
    imagined = len(y) if shrink else 1
    pooled += np.diag(1e-10 + shrink * np.diagonal(pooled) * imagined / counts.sum() / 4)
    members = [_component(form, y, own, pooled, imagined) for own in weights]
    return Point(np.log(counts / counts.sum()), stacked(members), values)
