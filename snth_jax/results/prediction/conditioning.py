"""The distribution of a row's other columns, given its covariates and the values that are known.

A result's ``given`` returns this distribution, and a risk under a stress is computed from it. Given
exact values, it has a closed form. A censored or discrete value confines its latent value only to
an interval, so the distribution is then a mixture over quasi-random lattice points z there::

    p(free | given) ≈ Σ_k P(k | given) · Σ_z weight_k(z) · p_k(free | exact values, z)

Here k runs over the model's components, in every draw of a posterior. A *latent* value is one on
the scale of the family (SNTH or skew-t), with the transformations and covariate effects undone, as
``prediction.unmapped`` returns it. ``fit.law.at(x)`` is the fitted distribution at covariates x.

A ``Law`` is a distribution or a batch of them. A ``Mapped`` one is a family's distribution (its
``base``) followed by transformations of each column (its ``maps``). A ``Mixture`` holds its
components (``members``) as one batch. Inside a result, the family's distribution is wrapped in
``Hosted``, which evaluates it from NumPy; what is returned here is unwrapped, so JAX can trace it.
The "free" columns are those that are not given.

``NewRows`` holds the given values ``y`` (rows, p), with NaN elsewhere, and the design matrix
``covariates``. ``Cells`` holds values as their lower and upper limits (``ends``); its ``exact`` is
NaN where those differ. ``law.but(...)`` is a copy of a distribution with some fields replaced, and
``fit.law.draws`` is empty unless the model is a posterior.
"""

from typing import Any, cast

import jax
import numpy as np

from snth_jax.data import matching
from snth_jax.data.argument_types import TableLike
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

# The lattice points inside a row's intervals, where it has few intervals and where it has more.
# With one interval, a probability is then right to about 0.001.
_FEW_INTERVALS = 2
_POINTS_FOR_FEW = 256
_POINTS_FOR_MANY = 1024
_POINTS_PER_DRAW = 4  # are kept for each draw of a posterior, since there are many draws


def known_rows(
    fit: FittedModel, given: TableLike | None, covariates: TableLike | None = None
) -> NewRows:
    """Read the covariates and the known values that a user has ``given`` by name.

    Every other value of the rows is NaN. A DataError names an unknown column, a missing covariate,
    or a value that the model rules out.
    """
    schema = fit.schema
    table = matching.table_for(schema, cast(TableLike, given))
    if not len(table.columns):
        x = prediction.checked_range(fit, matching.design_of(schema, covariates))
        return NewRows(np.full((len(x), len(schema.names)), np.nan), x)
    unknown_names = [
        name for name in table.names or () if not positions_of(name, schema.whole_names)
    ]
    if unknown_names:
        raise DataError(
            f"the model has no column or covariate named {listing(unknown_names)}; it has "
            f"{listing(schema.sources + schema.names)}"
        )
    absent = matching.absent_covariates(schema, table)
    if absent and table.names is not None and covariates is None:
        raise DataError(f"this model needs covariates: {listing(absent)} must be given too")
    table = matching.with_absent(schema, table)  # each column that is not given becomes missing
    if table.row_count == 1 and covariates is not None:  # one stress serves all their rows
        row_count = len(matching.design_of(schema, covariates))
        table = table.take(np.zeros(row_count, int))

    # A derived column is one that the fit left out as an exact function of others, such as a total.
    # If it is given, `deduced` solves it for its only unknown term.
    derived = matching.functions_in(schema, table)
    rows = matching.deduced(schema, prediction.rows_of(fit, table, covariates), derived)
    _require_used(schema, rows, derived)
    if np.isnan(rows.covariates).any():
        row, column = np.argwhere(np.isnan(rows.covariates))[0]
        missing = sources_of([schema.covariate_names[column]], schema.levels)
        raise DataError(f"row {row + 1} lacks a covariate: it needs {listing(missing)}")
    prediction.require_possible(fit, rows)
    return rows


def _require_used(schema: Schema, rows: NewRows, derived: dict[str, np.ndarray]) -> None:
    """Refuse a given derived column that has several unknown terms, rather than ignore it."""
    # Each derived column's formula, evaluated on the rows. It is NaN where a term is still unknown.
    recomputed = matching.related(schema, rows, {})
    for name, values in derived.items():
        if np.any(np.isnan(recomputed[name]) & ~np.isnan(values)):
            raise DataError(
                f"{name!r} cannot be given while several of its terms are unknown: it was left out "
                f"because it is {schema.left_out[name][1]}"
            )


def is_one_row(given: Any) -> bool:
    """Say whether the known values came as single numbers and labels, and not as columns.

    They did if they are a dict of such, or a pandas Series whose index is not of integers.
    """
    if isinstance(given, dict):
        return all(map(matching.is_single, given.values()))
    return row_labels(given) is not None and given.ndim == 1 and given.index.dtype.kind not in "iu"


def _unwrapped_marginal(law: Law, free: tuple[int, ...]) -> Law:
    """Return the free columns' marginal distribution, out of ``Hosted`` and with NumPy arrays."""
    assert isinstance(law, Hosted)
    return jax.tree.map(np.asarray, law.law.marginal(free))


def _maps_of(law: Mapped, free: tuple[int, ...]) -> tuple[ColumnMap, ...]:
    """Return the transformations of the free columns.

    A discretisation that affects none of them is dropped, since it would hide their closed forms.
    """
    maps = (step.only(free) for step in law.maps)
    return tuple(step for step in maps if not isinstance(step, ToIntervals) or step.columns.any())


def _with_latent_values(
    component: Hosted, cells: Cells, seed: int, kept_count: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Copy the rows once for each lattice point, with a latent value inside each interval.

    The results are those rows (points, rows, p) and their weights (points, rows) under one
    component. With ``kept_count``, so many equally weighted points are kept by systematic
    resampling. ``cells`` are the given rows, with the component's transformations undone.
    """
    censored = is_censored(np.stack(cells.ends))
    values = cast(np.ndarray, cells.exact)[None]
    if not censored.any():
        return values, np.ones((1, len(censored)))
    given_columns = np.flatnonzero(~np.isnan(cells.lower).all(axis=0))
    has_many = censored.sum(axis=1).max() > _FEW_INTERVALS
    point_count = _POINTS_FOR_MANY if has_many else _POINTS_FOR_FEW
    # Every row gets the same lattice, so that its answer does not depend on its place in the table.
    key = RowKey(seed=seed, stream=-1, rows=np.zeros(len(censored), int))
    marginal = component.law.marginal(tuple(given_columns.tolist()))
    # Conditioning this on the intervals gives importance-weighted draws inside them. `form` holds
    # the settings for integrating over intervals.
    sampler = Sampling(marginal, key=key, points=point_count, form=component.form)
    given_cells = jax.tree.map(lambda end: end[:, given_columns], cells)
    # The draws have the shape (points, rows, given columns), and all columns share their weights.
    latent_values, weights_by_column = sampler.given(given_cells).nodes(2)
    weights = cast(np.ndarray, weights_by_column)[..., 0]
    values = np.repeat(values, point_count, axis=0)
    values[..., given_columns] = np.where(
        censored[:, given_columns], latent_values, values[..., given_columns]
    )
    if kept_count is None:
        return values, weights
    levels = (np.arange(kept_count) + np.random.default_rng(seed).random()) / kept_count
    kept = np.argmax(weights.cumsum(axis=0) >= levels[:, None, None], axis=1)
    return np.take_along_axis(values, kept[..., None], 0), np.full(kept.shape, 1 / kept_count)


def _as_mixture(fit: FittedModel, rows: NewRows, free: tuple[int, ...]) -> Mixture:
    """Return the conditional distribution as a mixture, for each row.

    It mixes over a posterior's draws, a model's components, and the latent values in intervals.
    Its log proportions have shape (rows, components·points), and its members have the batch shape
    (components·points, rows).
    """
    mixture = fit.law.as_mixture(rows.covariates)
    cells = prediction.cells_of(fit, rows)
    # The components, with axes that broadcast against the rows: a Mapped, around a Hosted batch.
    components: Any = mixture.members_for(rows.y.shape)
    kept_count = _POINTS_PER_DRAW if fit.law.draws else None
    on_family_scale = components.to_base(cells)[0]  # with each component's transformations undone
    # `by_member` pairs each component with its own version of the rows. Every `per_draw` components
    # belong to one draw of a posterior. Each draw seeds another lattice, so that their errors
    # cancel.
    completed = [
        _with_latent_values(component, component_cells, index // mixture.per_draw, kept_count)
        for index, (component, component_cells) in enumerate(
            components.base.by_member(on_family_scale)
        )
    ]
    values, weights = map(np.stack, zip(*completed, strict=True))
    component_count, point_count, row_count, column_count = values.shape
    exact_cells = Cells(values.reshape(component_count, -1, column_count))
    base = _unwrapped_marginal(components.base.given(exact_cells), free)

    # Each component becomes one for each of its latent values. Its proportion is P(component | the
    # given values) times that latent value's weight.
    origins = np.arange(component_count).repeat(point_count)
    base = jax.tree.map(
        lambda array: array.reshape(len(origins), row_count, *array.shape[2:]), base
    )
    maps = taken(_maps_of(components, free), origins)
    log_weights = np.log(weights).reshape(len(origins), row_count).T
    return Mixture(mixture.log_membership(cells)[:, origins] + log_weights, Mapped(base, maps))


def _closed_form(fit: FittedModel, rows: NewRows, free: tuple[int, ...]) -> Mapped:
    """Return the conditional distribution under point estimates, given exact values only."""
    if np.isnan(rows.y).all():
        # Only covariates are given. With `pure`, the distribution comes without `Hosted`.
        return fit.law.at(rows.covariates, pure).marginal(free)
    law = fit.law.at(rows.covariates).given(prediction.cells_of(fit, rows))
    base: Law
    if isinstance(law.base, Mixture):
        base = law.base.but(members=_unwrapped_marginal(law.base.members, free))
    else:
        base = _unwrapped_marginal(law.base, free)
    return Mapped(base, _maps_of(law, free))


def _without_row_axis(law: Law) -> Law:
    """Turn a batch that holds the distribution of a single row into that distribution."""
    if isinstance(law, Mixture):
        components = law.members
        if len(components.shape) > 2:  # (components, rows, columns)
            components = components.at_index(np.s_[:, 0])
        return Mixture(law.log_shares[0], components)
    if isinstance(law, Mapped):
        is_base_batched = bool(law.base.shape[:-1])
        # `of_rows(0)` takes the first row's transformations, and leaves the base as it is.
        return law.of_rows(0).but(base=_without_row_axis(law.base) if is_base_batched else law.base)
    return law.at_index(0)


@prediction.quietly
@activity("conditioning")
@precision()
def law_given(fit: FittedModel, rows: NewRows, batched: bool) -> Law:
    """Return the conditional distribution of the columns that no row gives.

    If ``batched``, it is a batch with one distribution for each row. Otherwise one row is given.
    """
    free = tuple(np.flatnonzero(np.isnan(rows.y).all(axis=0)).tolist())
    if not free:
        raise DataError("every column is given, so none is left to have a distribution")
    has_intervals = is_censored(np.stack(prediction.unmapped(fit, rows).ends)).any()
    law: Mixture | Mapped
    if has_intervals or fit.law.draws:
        law = _as_mixture(fit, rows, free)
    else:
        law = _closed_form(fit, rows, free)
    if not batched:
        return _without_row_axis(law)
    if len(law.shape) > 1:
        return law
    # Nothing differs by row, so a shift of 0 for each row supplies the batch axis.
    zero_shift = Shift(np.zeros((len(rows.y), len(free))))
    return law.but(maps=(*cast(Mapped, law).maps, zero_shift))
