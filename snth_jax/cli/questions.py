"""The commands that ask a saved model about a file's rows. Each returns its exit code."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import snth_jax as sj
from snth_jax.cli import inputs, output
from snth_jax.cli.inputs import open_table, print_notes
from snth_jax.data import matching
from snth_jax.data.intervals import ends_of
from snth_jax.data.names import listing
from snth_jax.errors import DataError
from snth_jax.fitting.model import model_of
from snth_jax.prediction import filling
from snth_jax.prediction.rows import membership, rows_of
from snth_jax.readers import numerals
from snth_jax.readers.grid import MAX_CELLS
from snth_jax.readers.tables import Written

_PERCENT_DIGITS = 15  # so that 0.07 is written as 7%


def score(options: Namespace) -> int:
    """``snth score``."""
    table = open_table(options)
    model = inputs.saved_model(options)
    schema = model_of(model).schema
    y = inputs.responses(table, schema, options.columns)
    x = table.covariates(schema.sources, schema.levels) if schema.sources else None
    scores = {
        "line": table.lines,
        "log_density": model.log_prob(y, covariates=x),
        "outlier_score": model.outlier_score(y, covariates=x),
    }
    if isinstance(model, sj.MixtureResult):
        chances = membership(model_of(model), rows_of(model_of(model), y, x))
        labels = chances.argmax(axis=1).astype(object)
        scores["component"] = np.where(np.isfinite(scores["log_density"]), labels, np.nan)
    print_notes(table)
    output.print_csv(list(scores), zip(*(each.tolist() for each in scores.values()), strict=True))
    return 0


def sample(options: Namespace) -> int:
    """``snth sample``."""
    model, x = inputs.saved_model(options), None
    schema = model_of(model).schema
    if options.file is not None and not model.covariate_names:
        raise DataError("this model has no covariates, so it needs no FILE: use -n N")
    if options.file is not None:
        table = open_table(options)
        x = inputs.covariates(table, schema)
        print_notes(table)
    elif model.covariate_names:
        raise DataError(f"this model needs a FILE with its covariates, {list(schema.sources)}")
    elif options.n is None:
        raise DataError("say how many rows to draw, with -n N")
    if (options.n or 0) * len(model.names) > MAX_CELLS:
        raise DataError(f"-n {options.n} is more than the limit of {MAX_CELLS:,} cells")
    draws = model.sample(options.n, covariates=x, seed=options.seed)
    output.print_csv(
        model.names, (row.tolist() for row in draws), [*map(schema.categories.get, schema.names)]
    )
    return 0


def _spelled(values: np.ndarray, labels: Sequence[str] | None, point: str) -> list[str]:
    """New cells: numbers with this decimal mark, or the labels at these positions."""
    if not labels:
        return [numerals.shortest(value, point) for value in values.tolist()]
    return [labels[int(value)] if value == value else "" for value in values.tolist()]


def _with_columns(table: Written, new: dict[str, list[str]]) -> Written:
    return table._replace(
        header=table.header and [*table.header, *new], columns=[*table.columns, *new.values()]
    )


def _filled_in(cells: list[str], gaps: np.ndarray, values: np.ndarray, *how: Any) -> list[str]:
    """A column whose known cells stay as they were. New ones are in percent if those are."""
    cells, rows = list(cells), np.flatnonzero(gaps & ~np.isnan(values))
    if suffix := "%" * (not how[0] and any(cell.endswith("%") for cell in cells)):
        values = np.array([float(f"{100 * own:.{_PERCENT_DIGITS}g}") for own in values])
    for row, cell in zip(rows, _spelled(values[rows], *how), strict=True):
        cells[row] = cell + suffix
    return cells


def impute(options: Namespace) -> int:
    """``snth impute``."""
    if options.seed is not None and options.statistic != "draw":
        raise DataError("--seed is for --statistic draw: no other statistic is random")
    table, fit = open_table(options), model_of(inputs.saved_model(options))
    schema, names = fit.schema, inputs.columns_at_hand(table, fit.schema)
    labels = {**schema.categories, **{name: own.labels for name, own in schema.relations.items()}}
    cells = table.responses(names, [labels.get(name) or None for name in names])
    for end in cells.lower, cells.upper:
        end |= {
            name: np.full(len(table.lines), np.nan) for name in schema.names if name not in names
        }
    x = table.covariates(schema.sources, schema.levels) if schema.sources else None
    frame = matching.frame_for(schema, cells)
    rows = rows_of(fit, frame, x)
    (filled,) = filling.fill(fit, frame, rows, [options.statistic], options.seed or 0)
    if options.statistic == "mean" and (graded := [n for n in filled.new if labels.get(n)]):
        raise DataError(f"the ordered categories {listing(graded)} have no label for a mean")
    gaps = {name: np.isnan(own) for name, own in matching.functions_in(schema, frame).items()}
    gaps |= dict(zip(schema.names, np.not_equal(*ends_of(rows.y, rows.ends)).T, strict=True))
    written, absent = table.written(), {}
    for name, values in filled.new.items():
        if name not in names:
            absent[name] = _spelled(values, labels.get(name), written.point)
            continue
        j = table.position(names[name])
        how = labels.get(name), written.points[j]
        written.columns[j] = _filled_in(written.columns[j], gaps[name], values, *how)
    table.notes += [f"the file lacks {listing(list(absent))}, which is added"] * bool(absent)
    print_notes(table)
    filling.warn_of_gaps([filled])
    output.print_table(_with_columns(written, absent))
    return 0


def statistic_name(statistic: str | float) -> str:
    """How a statistic is written in a column's name."""
    return "median" if statistic == 0.5 else str(statistic)


def predict(options: Namespace) -> int:
    """``snth predict``."""
    table, model = open_table(options), inputs.saved_model(options)
    schema, written, new = model_of(model).schema, table.written(), {}
    x = inputs.covariates(table, schema) if schema.sources else None
    if x is None:
        table.notes.append("the model has no covariates, so all rows get the same prediction")
    for statistic in options.statistic:
        found = np.broadcast_to(model.predict(x, statistic), (len(table.lines), len(schema.names)))
        for name, values in zip(schema.names, found.T, strict=True):
            labels = None if statistic == "mean" else schema.categories.get(name)
            new[f"{name}_{statistic_name(statistic)}"] = _spelled(values, labels, written.point)
    if taken := [name for name in new if name in table.names]:
        raise DataError(f"the file has a column named {listing(taken)} already: rename it")
    print_notes(table)
    output.print_table(_with_columns(written, new))
    return 0
