"""Decides what a model says outside the range of its data, where nothing supports the fitted shape.

A *tempered tail* starts at a column's most extreme value, and keeps the model's probability beyond
it. But it falls no more slowly than a generalised Pareto distribution that is fitted to the outer
values on the data's scale (peaks over threshold). It transforms the family's variable only beyond
that start, and so leaves the likelihood of the fitted rows as it is.

A *cushion* is for a bound that no value touches. It moves the model's probability beyond that bound
into the gap just inside it, where there would otherwise be a point mass on the bound.

The *base* is the family's distribution, before the transformations that lead to the data. A *tail
index* is the order from which moments diverge. The *ends* of a value are its lower and upper limit.

A distribution's ``to_base`` and ``to_data`` take values between the two scales. A *link* is the
logarithm or logit of a bounded column, and ``support.piled``, of shape (2, p), marks the bounds
that have a point mass. ``KNOTS`` is a fixed rising grid, from 0, of log(1 + distance/unit), where
the distance is beyond the start of the tempering. A tempered tail moves each knot to its *image*,
and is linear between the knots on that logarithmic scale.

Beyond its start, a generalised Pareto tail leaves the share exp(−d) of its probability above the
excess scale·(exp(shape·d) − 1)/shape. The code calls d the *log drop*.

``fit.law`` is the fitted distribution, and ``law.at(covariates)`` that of some rows. The model has
p columns, and ``fit.table`` lists its parameters.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from snth_jax.data import sharing
from snth_jax.data.intervals import ends_of, typical
from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import Cells
from snth_jax.distributions.laws.discrete import ToIntervals
from snth_jax.distributions.laws.mapped import ColumnMap, Mapped, Stretch
from snth_jax.distributions.laws.tempered import KNOTS, Cushion, TemperedTail
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel
from snth_jax.special import robust

EXTRAPOLATIONS = ("auto", "tempered", "model")

# The Pareto shape and scale are posterior means on a grid. The shape has a normal prior: most
# measured things have a nearly exponential tail, and it takes about 25 outer rows to outweigh that.
_SHAPES = np.linspace(-0.475, 1.225, 35)  # 0 is not among them, since the formulas divide by it
_LOG_SCALES = np.linspace(-2.5, 2.5, 41)  # relative to the median excess
_PRIOR_SHAPE = 0.0
_PRIOR_DEVIATION = 0.2
_LEAST_SHAPE = 0.1  # so that no new row is nearly impossible
_MOST_SHAPE = 0.8  # so that the mean exists

# Of n rows, the outer min(0.2·n, 3·√n) show the shape of a tail.
_OUTER_SHARE = 0.2
_OUTER_ROOTS = 3
_LEAST_OUTER = 3  # distinct values; fewer show no shape
_STRAY_ROWS = 0.2  # the largest value is an outlier if the Pareto tail expects fewer so far out

# A tail is "wild" if, before its probability has fallen to a thousandth, it lies three times as far
# out as the Pareto tail allows.
_WILD_LOG_DROP = np.log(1000)
_WILD_RATIO = 3
_VARIANCE_ORDER = 2  # a tail whose index is at most this has no variance

# The transformation's least slope, per unit of its knots' logarithm: invertible even in float32.
_LEAST_SLOPE = 1e-4
# The density may jump where the transformation starts. So that rounding, even in float32, cannot
# put the extreme value beyond that point, it lies this share of the tail's unit further out.
_CLEARANCE = 1e-4
_CUSHION_WIDTH = 0.5  # as a share of the column's scale, where the data leave so wide a gap


def check_extrapolation(extrapolation: object) -> None:
    """Raise a ValueError for an unknown choice of ``extrapolation=``."""
    if not isinstance(extrapolation, str) or extrapolation not in EXTRAPOLATIONS:
        raise ValueError(
            f'extrapolation must be "auto", "tempered" or "model", got {extrapolation!r}'
        )


def _outer_weight(weights: np.ndarray) -> float:
    """Return the total weight of the outer rows, to which one Pareto tail is fitted."""
    total = weights.sum()
    return min(_OUTER_SHARE * total, _OUTER_ROOTS * np.sqrt(total))


def _ends_on_base(fit: FittedModel, rows: Observations) -> np.ndarray:
    """Return the limits of the rows' values on the family's scale, of shape (2, rows, p)."""
    values = Cells(*ends_of(rows.y, rows.ends))
    on_base = fit.law.at(rows.covariates).to_base(values)[0]
    return np.stack(on_base.ends)


def _outer_excesses(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the outer values' excesses over the next value, largest first, and their weights."""
    is_finite = np.isfinite(values)
    order = np.argsort(-values[is_finite])
    values = values[is_finite][order]
    weights = weights[is_finite][order]
    threshold = values[np.argmax(np.cumsum(weights) > _outer_weight(weights))]
    excess = values - threshold
    return excess[excess > 0], weights[excess > 0]


@np.errstate(invalid="ignore", divide="ignore")
def pareto_tail(values: np.ndarray, weights: np.ndarray, mass: float = 0) -> tuple[float, float]:
    """Return the shape and scale of a generalised Pareto tail beyond the largest of these values.

    ``mass`` is the probability that a model has beyond the largest value, and ``weights`` are
    frequency weights. The scale is infinite if the outer values are too few to show a shape.
    """
    expected_beyond = np.fmax(mass * weights[np.isfinite(values)].sum(), _STRAY_ROWS)
    excess, weights = _outer_excesses(values, weights)
    if len(np.unique(excess)) < _LEAST_OUTER:
        return _LEAST_SHAPE, np.inf

    # The posterior on a grid of shape (shapes, scales).
    median_excess = excess[np.argmax(np.cumsum(weights) >= weights.sum() / 2)]
    scales = median_excess * np.exp(_LOG_SCALES)
    shapes = _SHAPES[:, None]
    sum_of_logs = np.log1p((shapes / scales)[..., None] * excess) @ weights
    loglik = -weights.sum() * np.log(scales) - (1 + 1 / shapes) * sum_of_logs
    loglik = np.where(np.isfinite(loglik), loglik, -np.inf)
    log_posterior = loglik - np.square((shapes - _PRIOR_SHAPE) / _PRIOR_DEVIATION) / 2
    posterior = np.exp(log_posterior - log_posterior.max())
    shape = np.sum(posterior * shapes) / posterior.sum()
    scale = np.sum(posterior * scales) / posterior.sum()
    shape = np.clip(shape, _LEAST_SHAPE, _MOST_SHAPE)

    # Beyond an excess u, a Pareto tail has the scale `scale + shape·u`. Here u is the largest
    # excess, but no more than the one beyond which the Pareto tail leaves `expected_beyond` rows.
    # Without that limit, one outlier would carry all of the model's probability far out.
    return_period = max(weights.sum() / expected_beyond, 1)
    likely_excess = scale * np.expm1(shape * np.log(return_period)) / shape
    return shape, scale + shape * min(excess[0], likely_excess)


def _strictly_increasing(images: np.ndarray) -> np.ndarray:
    """Adjust the images (knots, p) of the ``KNOTS`` so that the transformation can be inverted.

    Each is first lowered to the least of those beyond it, and then kept a small step above the one
    before it. None may exceed its knot, which would lengthen the tail.
    """
    floor = _LEAST_SLOPE * np.log1p(KNOTS)[:, None] * (1 + images[1] / KNOTS[1])
    lowered = np.minimum.accumulate(images[::-1])[::-1]
    separated = np.maximum.accumulate(np.maximum(lowered - floor, 0)) + floor
    return np.minimum(separated, KNOTS[:, None])


def _is_wild(y: np.ndarray, allowed: np.ndarray, log_drop: np.ndarray) -> np.ndarray:
    """Mark the columns whose fitted tail soon reaches much further out than the Pareto tail.

    The arguments have shape (knots, p). They are the quantiles of the model and of the Pareto tail,
    and how far the log of the tail probability has dropped since the first knot.
    """
    log_ratios = np.log((y - y[0]) / (allowed - y[0]))[1:].T
    later_drops = log_drop[1:].T
    at_limit = [
        np.interp(_WILD_LOG_DROP, drops, ratios)
        for drops, ratios in zip(later_drops, log_ratios, strict=True)
    ]
    before_limit = np.where(later_drops < _WILD_LOG_DROP, log_ratios, -np.inf)
    largest = np.maximum(at_limit, np.fmax.reduce(before_limit, axis=1))
    # Written as a negation, so that a ratio of NaN counts as wild.
    return ~(largest < np.log(_WILD_RATIO)) & np.isfinite(log_drop).any(axis=0)


def _tempered_side(
    distribution: Mapped, ends: np.ndarray, weights: np.ndarray, sign: int
) -> tuple[TemperedTail, np.ndarray]:
    """Return the tempered tail of every column on one side, and which columns are wild without it.

    ``sign`` is −1 for the left side and 1 for the right. ``ends`` are the limits of the rows'
    values on the family's scale, of shape (2, rows, p). ``distribution`` is that of one row, from
    :func:`_of_widest_row`.
    """
    # Place the knots on the family's scale. Times `sign`, a larger value is always further out.
    outward = np.where(np.isfinite(ends), sign * ends, np.nan)
    extreme = np.nanmax(outward, axis=(0, 1))
    values = typical(ends)  # the midpoint of each interval, or else its only finite limit
    median, spread = robust.center_and_spread(values, weights)
    unit = np.maximum(extreme - sign * median, spread) / 4
    unit = np.where(unit > 0, unit, 1.0)
    # The last term is a few rounding errors of the extreme value itself.
    start = extreme + _CLEARANCE * unit + 8 * np.spacing(np.abs(extreme))
    x = sign * (start + unit * np.expm1(KNOTS)[:, None])  # (knots, p)

    # Find the model's tail probability at each knot, and where the knot lies on the data's scale.
    # `log_tails` returns the log-probability below x, and that above it.
    log_mass = cast(np.ndarray, distribution.base.log_tails(x)[sign > 0])
    log_drop = log_mass[0] - log_mass
    y = sign * cast(np.ndarray, distribution.to_data(x))

    # Find the Pareto tail's quantiles for the same probabilities.
    columns = sign * cast(np.ndarray, distribution.to_data(values)).T
    pareto_fits = [
        pareto_tail(column, weights, mass)
        for column, mass in zip(columns, np.exp(log_mass[0]), strict=True)
    ]
    shape, scale = np.transpose(pareto_fits)
    # Where the outermost value is censored on this side, the data end before their tail does.
    is_outermost = np.fmax(*outward) == extreme
    is_open = np.any(np.isinf(ends[int(sign > 0)]) & is_outermost, axis=0)
    # The Pareto scale is at most the model's own, which is the distance per unit drop in the
    # log-probability at the start. Where the data end too soon, only the model's is used.
    model_scale = (y[1] - y[0]) / log_drop[1]
    scale = np.fmin(model_scale, np.where(is_open, np.inf, scale))
    allowed = y[0] + scale * np.expm1(shape * log_drop) / shape

    # Take those back to the family's scale. A knot is only ever moved inwards.
    target = sign * distribution.to_base(Cells(sign * allowed))[0].lower
    images = np.fmin(KNOTS[:, None], np.log1p(np.maximum(target - start, 0) / unit))
    images = _strictly_increasing(images)
    tail = TemperedTail(sign * start, unit, 1 / shape, images.T, sign)  # 1/shape is the tail index
    return tail, _is_wild(y, allowed, log_drop)


def _of_widest_row(fit: FittedModel, data: Observations) -> Mapped:
    """Return the distribution at the mean covariates, but with each column's largest scale.

    Through a logarithm a wider row has a heavier tail, so a mean that exists here exists in all.
    """
    # With `pooled`, a mixture has its average proportions. `maps` are the transformations from the
    # base to the data, and a `Stretch` among them multiplies each row by its own scale factor.
    at_mean = fit.law.pooled(np.average(data.covariates, axis=0, weights=data.weights))
    maps_of_all_rows = fit.law.maps(data.covariates) if fit.table.is_nonlinear else at_mean.maps
    maps: list[ColumnMap] = []
    for of_mean_row, of_all_rows in zip(at_mean.maps, maps_of_all_rows, strict=True):
        if isinstance(of_all_rows, Stretch):
            maps.append(Stretch(of_all_rows.factor.max(axis=0), of_all_rows.pivot[0]))
        else:
            maps.append(of_mean_row)
    return at_mean.but(maps=tuple(maps))  # a copy with these transformations


def tempered(fit: FittedModel, extrapolation: str, wherever_needed: bool = False) -> FittedModel:
    """Return the model with its tails tempered as ``extrapolation`` asks.

    "model" tempers no tail, and "tempered" all. "auto" tempers a tail that has no variance, in a
    column with a link or with fitted margins. With ``wherever_needed``, it tempers a tail of any
    column if that has no variance or is wild.
    """
    has_link = np.isfinite(fit.law.support.links()).any(axis=0)
    is_transformed = has_link | (fit.table.margins is not None)
    is_auto = extrapolation == "auto"
    if extrapolation == "model":
        return fit.with_record(keeps_tails=True)
    # A model that was read from a model file has no `source`, and so no data to judge its tails by.
    if fit.record.source is None or not np.isfinite(fit.record.loglik):
        return fit
    if is_auto and not wherever_needed and not is_transformed.any():
        return fit

    data = fit.record.source.plan.data
    tails = []
    with np.errstate(all="ignore"):
        widest = _of_widest_row(fit, data)
        # Leave out the rounding of discrete columns to their levels or grids.
        continuous_maps = tuple(step for step in widest.maps if not isinstance(step, ToIntervals))
        widest = widest.but(maps=continuous_maps)
        # If several processes share the table, each needs the outer rows of all.
        with_outer_rows = sharing.with_outer_rows(
            data,
            lambda rows: np.hstack(list(_ends_on_base(fit, rows))),
            _outer_weight(data.weights),
        )
        ends = _ends_on_base(fit, with_outer_rows)
        for side, (sign, index) in enumerate(zip((-1, 1), widest.tail_indices(), strict=True)):
            lacks_variance = index <= _VARIANCE_ORDER
            is_needed = (lacks_variance & (is_transformed | wherever_needed)) | (not is_auto)
            if not is_needed.any() and not wherever_needed:
                continue
            tail, is_wild = _tempered_side(widest, ends, with_outer_rows.weights, sign)
            is_needed = is_needed | (is_wild & wherever_needed)
            # There is no tail beyond a point mass, or in a column with levels.
            is_needed &= ~fit.law.visible_support.piled[side]
            is_needed &= ~data.stepped
            moves_a_knot = np.any(tail.images < KNOTS, axis=1)
            is_needed &= lacks_variance | moves_a_knot
            if is_needed.any():
                # An infinite start leaves a column's tail as it is.
                tails.append(replace(tail, start=np.where(is_needed, tail.start, sign * np.inf)))
    return fit.with_law(tempered=tuple(tails))


def _untempered_indices(law: FittedLaw) -> np.ndarray:
    """Return the tail indices, of shape (2, sides, p), of the data and of the family's variable."""
    untempered = replace(law, tempered=(), cushions=()).at()
    return np.array([untempered.tail_indices(), untempered.base.tail_indices()])


@np.errstate(all="ignore")
def borrowed(fitted: FittedLaw, other: FittedLaw) -> tuple[TemperedTail, ...]:
    """Return the tempered tails that ``other`` has copied from ``fitted``, with corrected indices.

    ``other`` is the same model with other parameters. The tempering transformation stays as it is,
    so if ``other`` has a lower tail index without it, the tempered index falls by the same ratio.
    After an exponential both indices on the data's scale may be 0. So the ratio is taken on the
    family's scale too, and the smaller one counts. A ratio of NaN is ignored, and none exceeds 1.
    """
    if not other.tempered:
        return ()
    ratios = _untempered_indices(other) / _untempered_indices(fitted)
    ratio_by_side = np.fmin.reduce(ratios, axis=0, initial=1.0)
    return tuple(
        replace(tail, index=tail.index * ratio_by_side[int(tail.sign > 0)])
        for tail in other.tempered
    )


def cushioned(fit: FittedModel, data: Observations) -> FittedModel:
    """Return the model with a cushion for the point mass on each bound that no value touches."""
    # The model has a point mass on these bounds, but no value of the data lies on them.
    is_untouched = fit.law.support.piled & ~data.support.piled
    is_untouched &= ~fit.law.discrete_columns  # a grid's outermost value takes what lies beyond it
    used = data.used()
    ends = ends_of(used.y, used.ends)
    scale = robust.center_and_spread(used.y, used.weights)[1]
    cushions = []
    for sign, limits, is_wanted in zip((-1, 1), fit.law.support.limits, is_untouched, strict=True):
        if not is_wanted.any():
            continue
        with np.errstate(invalid="ignore"):
            distances = sign * (limits - ends)
        gap = np.where(distances > 0, distances, np.inf).min(axis=(0, 1))  # to the nearest value
        usual_width = np.where(scale > 0, _CUSHION_WIDTH * scale, gap)
        width = np.where(is_wanted, np.minimum(gap, usual_width), 1)
        # An infinite bound leaves a column as it is.
        cushions.append(Cushion(np.where(is_wanted, limits, sign * np.inf), width, sign))
    return fit.with_law(cushions=tuple(cushions))
