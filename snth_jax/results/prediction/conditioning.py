"""The law of a row's other columns, given its covariates and the cells that are known.

Given exact cells, a family's law has a closed form. A known interval or discrete value leaves its
latent value open, so that law is averaged over lattice points inside the interval.
"""

from typing import Any

import jax
import numpy as np

from snth_jax.data import matching
from snth_jax.data.containers import row_labels
from snth_jax.data.covariates import sources_of
from snth_jax.data.intervals import is_censored
from snth_jax.data.matching import NewRows, Schema
from snth_jax.data.names import listing, positions_of
from snth_jax.distributions.laws.base import Cells, Law
from snth_jax.distributions.laws.discrete import ToIntervals
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.distributions.laws.mapped import ColumnMap, Mapped, Shift
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.engine.points import taken
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.errors import DataError
from snth_jax.fitting.hosted import Hosted, Sampling
from snth_jax.fitting.law import pure
from snth_jax.fitting.model import FittedModel
from snth_jax.results.prediction import rows as prediction

# Lattice points inside a row's intervals, where it has up to two and where it has more. With one
# interval, a probability is then right to about 0.001.
_POINTS, _FEW_INTERVALS = (256, 1024), 2
_POINTS_OF_A_DRAW = 4  # kept for each draw of a posterior, whose number makes up for the rest


def known_rows(fit: FittedModel, given: Any, covariates: Any = None) -> NewRows:
    """Read covariates and known cells by name. Every other cell is a hole."""
    schema = fit.schema
    frame = matching.table_for(schema, given)
    if not len(frame.columns):
        x = prediction.checked_range(fit, matching.design_of(schema, covariates))
        return NewRows(np.full((len(x), len(schema.names)), np.nan), x)
    if odd := [name for name in frame.names or () if not positions_of(name, schema.whole_names)]:
        raise DataError(
            f"the model has no column or covariate named {listing(odd)}; it has "
            f"{listing(schema.sources + schema.names)}"
        )
    lacking = matching.absent_covariates(schema, frame)
    if lacking and frame.names is not None and covariates is None:
        raise DataError(f"this model needs covariates: {listing(lacking)} must be given too")
    frame = matching.with_absent(schema, frame)
    if frame.row_count == 1 and covariates is not None:  # one stress serves all their rows
        frame = frame.take(np.zeros(len(matching.design_of(schema, covariates)), int))
    functions = matching.functions_in(schema, frame)
    rows = matching.deduced(schema, prediction.rows_of(fit, frame, covariates), functions)
    _require_used(schema, rows, functions)
    if np.isnan(rows.covariates).any():
        row, column = np.argwhere(np.isnan(rows.covariates))[0]
        missing = sources_of([schema.covariate_names[column]], schema.levels)
        raise DataError(f"row {row + 1} lacks a covariate: it needs {listing(missing)}")
    prediction.require_possible(fit, rows)
    return rows


def _require_used(schema: Schema, rows: NewRows, functions: dict[str, np.ndarray]) -> None:
    """Refuse a known function of several unknown columns, rather than ignore it."""
    found = matching.related(schema, rows, {})
    for name, values in functions.items():
        if np.any(np.isnan(found[name]) & ~np.isnan(values)):
            raise DataError(
                f"{name!r} cannot be given while several of its terms are unknown: it was left out "
                f"because it is {schema.left_out[name][1]}"
            )


def is_one_row(given: Any) -> bool:
    """Whether the known values came as single numbers and labels, and not as columns."""
    if isinstance(given, dict):
        return all(map(matching.is_single, given.values()))
    return row_labels(given) is not None and given.ndim == 1 and given.index.dtype.kind not in "iu"


def _bare(law: Law, free: tuple[int, ...]) -> Any:
    """The family's law inside a hosted one, of some columns, with NumPy's arrays."""
    assert isinstance(law, Hosted)
    return jax.tree.map(np.asarray, law.law.marginal(free))


def _maps_of(law: Mapped, free: tuple[int, ...]) -> tuple[ColumnMap, ...]:
    """The maps of the free columns. One that rounds none of them would hide their closed forms."""
    maps = (step.only(free) for step in law.maps)
    return tuple(step for step in maps if not isinstance(step, ToIntervals) or step.columns.any())


def _with_latent_values(base: Any, cells: Cells, stream: int, keep: int | None) -> Any:
    """Rows (points, rows, p) with a value inside each interval, and their weights (points, rows).

    With ``keep``, only so many points stay, at even steps of their weights.
    """
    censored = is_censored(np.stack(cells.ends))
    values = cells.exact[None]
    weights = np.ones((1, len(censored)))
    if not censored.any():
        return values, weights
    known = np.flatnonzero(~np.isnan(cells.lower).all(axis=0))
    points = _POINTS[int(censored.sum(axis=1).max() > _FEW_INTERVALS)]
    # A row's place must not matter.
    key = RowKey(seed=stream, stream=-1, rows=np.zeros(len(censored), int))
    law = Sampling(base.law.marginal(tuple(known.tolist())), key=key, points=points, form=base.form)
    drawn, weights = law.given(jax.tree.map(lambda end: end[:, known], cells)).nodes(2)
    values = np.repeat(values, points, axis=0)
    weights = weights[..., 0]
    values[..., known] = np.where(censored[:, known], drawn, values[..., known])
    if keep is None:
        return values, weights
    steps = (np.arange(keep) + np.random.default_rng(stream).random()) / keep
    chosen = np.argmax(weights.cumsum(axis=0) >= steps[:, None, None], axis=1)
    return np.take_along_axis(values, chosen[..., None], 0), np.full(chosen.shape, 1 / keep)


def _averaged(fit: FittedModel, rows: NewRows, free: tuple[int, ...]) -> Mixture:
    """Mix over a posterior's draws, a model's components, and the latent values in intervals."""
    mixture = fit.law.as_mixture(rows.covariates)
    cells = prediction.cells_of(fit, rows)
    members: Any = mixture.members_for(rows.y.shape)
    keep = _POINTS_OF_A_DRAW if fit.law.draws else None
    # The number of a member's draw seeds its lattice, so that the draws' errors cancel.
    completed = [
        _with_latent_values(member, on_base, index // mixture.per_draw, keep)
        for index, (member, on_base) in enumerate(members.base.by_member(members.to_base(cells)[0]))
    ]
    values, weights = map(np.stack, zip(*completed, strict=True))
    member_count, point_count, row_count, size = values.shape
    base = _bare(members.base.given(Cells(values.reshape(member_count, -1, size))), free)
    # Each member becomes one for each of its latent values, with the share P(member | cells) times
    # that value's weight.
    origins = np.arange(member_count).repeat(point_count)
    base = jax.tree.map(lambda a: a.reshape(len(origins), row_count, *a.shape[2:]), base)
    maps = taken(_maps_of(members, free), origins)
    log_weights = np.log(weights).reshape(len(origins), row_count).T
    return Mixture(mixture.log_membership(cells)[:, origins] + log_weights, Mapped(base, maps))


def _closed_form(fit: FittedModel, rows: NewRows, free: tuple[int, ...]) -> Mapped:
    if np.isnan(rows.y).all():
        return fit.law.at(rows.covariates, pure).marginal(free)
    law = fit.law.at(rows.covariates).given(prediction.cells_of(fit, rows))
    if isinstance(law.base, Mixture):
        base = law.base.but(members=_bare(law.base.members, free))
    else:
        base = _bare(law.base, free)
    return Mapped(base, _maps_of(law, free))


def _only_row(law: Law) -> Law:
    """A batch of one row's law as that law."""
    if isinstance(law, Mixture):
        members = law.members.at_index(np.s_[:, 0]) if len(law.members.shape) > 2 else law.members
        return Mixture(law.log_shares[0], members)
    if isinstance(law, Mapped):
        return law.of_rows(0).but(base=_only_row(law.base) if law.base.shape[:-1] else law.base)
    return law.at_index(0)


@prediction.quietly
@activity("conditioning")
@precision()
def law_given(fit: FittedModel, rows: NewRows, batched: bool) -> Law:
    """The law of the columns that no row knows: of each row if ``batched``, or of the only one."""
    if not (free := tuple(np.flatnonzero(np.isnan(rows.y).all(axis=0)).tolist())):
        raise DataError("every column is given, so none is left to have a distribution")
    has_intervals = is_censored(np.stack(prediction.unmapped(fit, rows).ends)).any()
    law: Any = (_averaged if has_intervals or fit.law.draws else _closed_form)(fit, rows, free)
    if not batched:
        return _only_row(law)
    rowwise = Shift(np.zeros((len(rows.y), len(free))))  # where nothing else differs by row
    return law if len(law.shape) > 1 else law.but(maps=(*law.maps, rowwise))
