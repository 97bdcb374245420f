"""Decides what a model says beyond its rows, where they give no evidence for the fitted shape.

Each tail goes on from the most extreme row with the model's own mass there, but no more heavily
than a generalised Pareto law that is fitted to the outer rows on the data's scale.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from snth_jax.data import sharing
from snth_jax.data.intervals import ends_of, typical
from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import Cells
from snth_jax.distributions.laws.discrete import ToIntervals
from snth_jax.distributions.laws.mapped import Mapped, Stretch
from snth_jax.distributions.laws.tempered import KNOTS, Cushion, TemperedTail
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel
from snth_jax.special import robust

EXTRAPOLATIONS = ("auto", "tempered", "model")

# The Pareto shape is a posterior mean on this grid, under a normal prior: most measured things
# have a nearly exponential tail, and it takes about 25 outer rows to outweigh that.
_SHAPES, _PRIOR_SHAPE, _PRIOR_SPREAD = np.linspace(-0.475, 1.225, 35), 0.0, 0.2
_LOG_SCALES = np.linspace(-2.5, 2.5, 41)  # about the median excess
_LEAST_SHAPE, _MOST_SHAPE = 0.1, 0.8  # no new row is nearly impossible; and the mean exists
_OUTER_SHARE, _OUTER_ROOTS = 0.2, 3  # outer rows: at most that share, and so many times √rows
_LEAST_OUTER = 3  # distinct values; fewer show no shape
_STRAY_ROWS = 0.2  # the largest row is a stray if the Pareto law expects fewer rows so far out

# A tail is wild if, before it has fallen to a thousandth, it is thrice as far out as rows allow.
_WILD_FALL, _WILD_RATIO = np.log(1000), 3
_LEAST_SLOPE = 1e-4  # of the map, per unit of its knots' logarithm; it stays invertible in float32
# The density may jump where a map starts. So that rounding, even in float32, cannot put the extreme
# row beyond that point, it lies this share of the map's unit further out.
_CLEARANCE = 1e-4
_CUSHION = 0.5  # of a column's spread, where the rows leave that much room


def check_extrapolation(extrapolation: Any) -> None:
    """Raise a ValueError for an unknown choice."""
    if not isinstance(extrapolation, str) or extrapolation not in EXTRAPOLATIONS:
        raise ValueError(
            f'extrapolation must be "auto", "tempered" or "model", got {extrapolation!r}'
        )


def _outer_weight(weights: np.ndarray) -> float:
    """That of the rows which show the shape of a tail."""
    return min(_OUTER_SHARE * weights.sum(), _OUTER_ROOTS * np.sqrt(weights.sum()))


def _on_base(fit: FittedModel, rows: Observations) -> np.ndarray:
    """The rows' ends on the family's scale."""
    return np.stack(fit.law.at(rows.covariates).to_base(Cells(*ends_of(rows.y, rows.ends)))[0].ends)


def _outer_excesses(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the largest values lie above the next, falling; and their weights."""
    seen = np.isfinite(values)
    order = np.argsort(-values[seen])
    values = values[seen][order]
    weights = weights[seen][order]
    excess = values - values[np.argmax(np.cumsum(weights) > _outer_weight(weights))]
    return excess[excess > 0], weights[excess > 0]


@np.errstate(invalid="ignore", divide="ignore")
def pareto_tail(values: np.ndarray, weights: np.ndarray, mass: float = 0) -> tuple[float, float]:
    """The shape and the scale with which the values go on beyond their largest.

    ``mass`` is the probability that a model has there.
    """
    beyond = np.fmax(mass * weights[np.isfinite(values)].sum(), _STRAY_ROWS)
    excess, weights = _outer_excesses(values, weights)
    if len(np.unique(excess)) < _LEAST_OUTER:
        return _LEAST_SHAPE, np.inf
    scales = excess[np.argmax(np.cumsum(weights) >= weights.sum() / 2)] * np.exp(_LOG_SCALES)
    shapes = _SHAPES[:, None]
    growth = np.log1p((shapes / scales)[..., None] * excess) @ weights
    loglik = -weights.sum() * np.log(scales) - (1 + 1 / shapes) * growth
    loglik = np.where(np.isfinite(loglik), loglik, -np.inf)
    posterior = loglik - np.square((shapes - _PRIOR_SHAPE) / _PRIOR_SPREAD) / 2
    posterior = np.exp(posterior - posterior.max())
    shape, scale = (np.sum(posterior * a) / posterior.sum() for a in (shapes, scales))
    shape = np.clip(shape, _LEAST_SHAPE, _MOST_SHAPE)
    # A Pareto law widens outwards. Its width is taken where it has so many rows beyond, unless
    # the rows end sooner: else one stray row would carry all of the model's mass far out.
    likely = scale * np.expm1(shape * np.log(max(weights.sum() / beyond, 1))) / shape
    return shape, scale + shape * min(excess[0], likely)


def _tail(law: Mapped, ends: np.ndarray, weights: np.ndarray, sign: int) -> Any:
    """One side's map for every column, and which columns are wild without it.

    ``ends`` are those of the rows on the family's scale, and ``law`` is that of a typical row.
    """
    outward = np.where(np.isfinite(ends), sign * ends, np.nan)
    extreme = np.nanmax(outward, axis=(0, 1))
    values = typical(ends)
    middle, spread = robust.center_and_spread(values, weights)
    unit = np.maximum(extreme - sign * middle, spread) / 4
    unit = np.where(unit > 0, unit, 1.0)
    start = extreme + _CLEARANCE * unit + 8 * np.spacing(np.abs(extreme))
    x = sign * (start + unit * np.expm1(KNOTS)[:, None])
    log_mass = law.base.log_tails(x)[sign > 0]
    fall = log_mass[0] - log_mass
    y = sign * law.to_data(x)

    each = zip(sign * law.to_data(values).T, np.exp(log_mass[0]), strict=True)
    shape, scale = np.transpose([pareto_tail(column, weights, mass) for column, mass in each])
    # Where the outermost cell is open on this side, the rows end before their tail does.
    is_open = np.any(np.isinf(ends[int(sign > 0)]) & (np.fmax(*outward) == extreme), axis=0)
    scale = np.fmin((y[1] - y[0]) / fall[1], np.where(is_open, np.inf, scale))
    allowed = y[0] + scale * np.expm1(shape * fall) / shape
    target = sign * law.to_base(Cells(sign * allowed))[0].lower
    images = np.fmin(KNOTS[:, None], np.log1p(np.maximum(target - start, 0) / unit))
    # Each image must lie below the next: from the far end inwards, and then by a least step.
    floor = _LEAST_SLOPE * np.log1p(KNOTS)[:, None] * (1 + images[1] / KNOTS[1])
    images = np.minimum.accumulate(images[::-1])[::-1]
    images = np.minimum(
        np.maximum.accumulate(np.maximum(images - floor, 0)) + floor, KNOTS[:, None]
    )

    further = np.log((y - y[0]) / (allowed - y[0]))[1:].T
    wild = np.maximum(
        [np.interp(_WILD_FALL, *own) for own in zip(fall[1:].T, further, strict=True)],
        np.fmax.reduce(np.where(fall[1:].T < _WILD_FALL, further, -np.inf), axis=1),
    )
    tail = TemperedTail(sign * start, unit, 1 / shape, images.T, sign)
    return tail, ~(wild < np.log(_WILD_RATIO)) & np.isfinite(fall).any(axis=0)


def _of_widest_row(fit: FittedModel, data: Observations) -> Mapped:
    """The law at typical covariates, but with each column's largest spread.

    Through a logarithm a wider row has a heavier tail, so a mean that exists here exists in all.
    """
    law = fit.law.pooled(np.average(data.covariates, axis=0, weights=data.weights))
    every = fit.law.maps(data.covariates) if fit.table.is_nonlinear else law.maps
    return law.but(
        maps=tuple(
            Stretch(rows.factor.max(axis=0), rows.pivot[0]) if isinstance(rows, Stretch) else own
            for own, rows in zip(law.maps, every, strict=True)
        )
    )


def tempered(fit: FittedModel, extrapolation: str, wherever_needed: bool = False) -> FittedModel:
    """The model with its tails tempered as ``extrapolation`` asks.

    "auto" tempers a tail that a column's map has left without a variance; or ``wherever_needed``,
    any tail that has none or is wild.
    """
    mapped = np.isfinite(fit.law.support.links()).any(axis=0) | (fit.table.margins is not None)
    is_auto = extrapolation == "auto"
    if extrapolation == "model":
        return fit.with_record(keeps_tails=True)
    if fit.record.source is None or not np.isfinite(fit.record.loglik):
        return fit
    if is_auto and not wherever_needed and not mapped.any():
        return fit
    data, tails = fit.record.source.plan.data, []
    with np.errstate(all="ignore"):
        law = _of_widest_row(fit, data)
        law = law.but(maps=tuple(own for own in law.maps if not isinstance(own, ToIntervals)))
        data = sharing.with_outer_rows(
            data, lambda rows: np.hstack(list(_on_base(fit, rows))), _outer_weight(data.weights)
        )
        ends = _on_base(fit, data)
        for side, (sign, index) in enumerate(zip((-1, 1), law.tail_indices(), strict=True)):
            needed = (index <= 2) & (mapped | wherever_needed) | (not is_auto)
            if not needed.any() and not wherever_needed:
                continue
            tail, wild = _tail(law, ends, data.weights, sign)
            needed = (needed | wild & wherever_needed) & ~fit.law.visible_support.piled[side]
            needed &= ~fit.record.source.plan.data.stepped
            needed &= (index <= 2) | np.any(tail.images < KNOTS, axis=1)
            if needed.any():
                tails.append(replace(tail, start=np.where(needed, tail.start, sign * np.inf)))
    return fit.with_law(tempered=tuple(tails))


@np.errstate(all="ignore")
def borrowed(fitted: FittedLaw, other: FittedLaw) -> tuple[TemperedTail, ...]:
    """Correct the indices of the tempered tails that ``other`` has taken from a fit.

    Their maps stay as they are, so a tail that is heavier before one is as much heavier after it.
    Undoing a logarithm leaves no moments, and then only the family's own index shows that.
    """
    if not other.tempered:
        return ()
    laws = (replace(law, tempered=(), cushions=()).at() for law in (other, fitted))
    own, theirs = (np.array([law.tail_indices(), law.base.tail_indices()]) for law in laws)
    ratio = np.fmin.reduce(own / theirs, axis=0, initial=1.0)
    return tuple(replace(t, index=t.index * ratio[int(t.sign > 0)]) for t in other.tempered)


def cushioned(fit: FittedModel, data: Observations) -> FittedModel:
    """The model without a pile on any bound that none of these rows touches."""
    untouched = fit.law.support.piled & ~data.support.piled
    used = data.used()
    cushions = []
    untouched &= ~fit.law.discrete_columns  # a grid's outer cell takes what lies beyond it
    ends = ends_of(used.y, used.ends)
    spread = robust.center_and_spread(used.y, used.weights)[1]
    for sign, limits, wanted in zip((-1, 1), fit.law.support.limits, untouched, strict=True):
        if wanted.any():
            with np.errstate(invalid="ignore"):
                gaps = sign * (limits - ends)
            room = np.where(gaps > 0, gaps, np.inf).min(axis=(0, 1))
            width = np.where(
                wanted, np.minimum(room, np.where(spread > 0, _CUSHION * spread, room)), 1
            )
            cushions.append(Cushion(np.where(wanted, limits, sign * np.inf), width, sign))
    return fit.with_law(cushions=tuple(cushions))
