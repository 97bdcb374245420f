"""The commands that use a saved model of independent rows: score, sample, impute and predict.

Each takes the parsed flags as ``options``, prints a table as CSV, and returns its exit code. A
model's ``schema`` describes its columns, and ``schema.sources`` are the names of its covariates.
``Written(header, columns)`` is a table of text that is ready to be printed.

``open_file`` parses the command's FILE. The parsed file collects notes on whatever was skipped or
assumed, which ``print_notes`` writes to standard error. ``inputs.rows_for`` and
``inputs.covariates_for`` return the whole file as a table, with the model's names on the columns
that match the model's. ``listing`` quotes names for a message.
"""

from argparse import Namespace

import numpy as np

import snth_jax as sj
from snth_jax.cli import inputs, output
from snth_jax.cli.inputs import open_file, print_notes
from snth_jax.data.names import listing
from snth_jax.data.readers.grid import MAX_CELLS
from snth_jax.data.readers.tables import Written
from snth_jax.errors import DataError
from snth_jax.fitting.model import model_of


def score(options: Namespace) -> int:
    """Run ``snth score``: print each row's log-density, outlier score and any component."""
    file = open_file(options)
    model = inputs.saved_model(options)
    if not isinstance(model, sj.FitResult):
        raise DataError(f"{options.model} is a posterior, which has no outlier scores: use its fit")
    table = inputs.rows_for(model_of(model).schema, file, options.columns)
    log_density = model.log_prob(table)
    scores = {
        "line": file.lines,  # each row's line number in the file
        "log_density": log_density,
        "outlier_score": model.outlier_score(table),
    }
    if isinstance(model, sj.MixtureResult):
        # A row beyond a bound, or without its covariates, belongs to no component.
        possible_rows = np.flatnonzero(np.isfinite(log_density))
        scores["component"] = np.full(len(log_density), np.nan)
        scores["component"][possible_rows] = model.classify(table.take(possible_rows))
    print_notes(file)
    output.print_table(Written(list(scores), [*map(output.as_text, scores.values())]))
    return 0


def sample(options: Namespace) -> int:
    """Run ``snth sample``: print ``-n`` random rows, or one for each row of covariates."""
    model = inputs.saved_model(options)
    schema = model_of(model).schema
    if options.file is not None and not schema.sources:
        raise DataError("this model has no covariates, so it needs no FILE: use -n N")
    if options.file is None and schema.sources:
        raise DataError(f"this model needs a FILE with its covariates, {listing(schema.sources)}")
    if options.file is None and options.n is None:
        raise DataError("say how many rows to draw, with -n N")
    if (options.n or 0) * len(model.names) > MAX_CELLS:
        raise DataError(f"-n {options.n} is more than the limit of {MAX_CELLS:,} cells")
    file = None if options.file is None else open_file(options)
    covariates = file and inputs.covariates_for(schema, file)
    draws = model.sample(options.n, covariates=covariates, seed=options.seed, as_frame=True)
    if file is not None:
        print_notes(file)
    output.print_table(Written(model.names, [output.as_text(draws[name]) for name in model.names]))
    return 0


def impute(options: Namespace) -> int:
    """Run ``snth impute``: print the file with its missing values imputed."""
    if options.seed is not None and options.statistic != "draw":
        raise DataError("--seed is for --statistic draw: no other statistic is random")
    file = open_file(options)
    model = inputs.saved_model(options)
    table = inputs.rows_for(model_of(model).schema, file)
    complete = model.impute(table, options.statistic, seed=options.seed or 0, as_frame=True)
    # ``complete`` has the file's columns first, and then any of the model's that the file lacks.
    changed = {}  # the file's own columns that were imputed, by position
    added = {}  # the model's columns that the file lacks, by name
    for position, (name, values) in enumerate(complete.items()):
        if position >= len(file.columns):
            added[name] = output.as_text(values, file.decimal_mark)
        elif values.dtype in ("float64", "category"):  # the other columns are still text
            # Only missing and censored values are replaced. The others keep their spelling.
            changed[position] = file.columns[position].filled_from(values)
    if added:
        file.notes.append(f"the file lacks {listing(list(added))}, which is added")
    print_notes(file)
    output.print_table(file.written(added, changed))  # the file's own text, with those columns
    return 0


def column_name(name: str, statistic: str | float) -> str:
    """Return the heading for a statistic of a column, such as "dax_median" or "dax_0.95"."""
    return f"{name}_{'median' if statistic == 0.5 else statistic}"


def predict(options: Namespace) -> int:
    """Run ``snth predict``: print the file with a new column for each prediction."""
    file = open_file(options)
    model = inputs.saved_model(options)
    schema = model_of(model).schema
    covariates = inputs.covariates_for(schema, file) if schema.sources else None
    if covariates is None:
        file.notes.append("the model has no covariates, so all rows get the same prediction")
    added = {}
    for statistic in options.statistic:
        predictions = model.predict(covariates, statistic, as_frame=True)
        for name in model.names:
            texts = output.as_text(predictions[name], file.decimal_mark)
            if not covariates:  # the one prediction is repeated for every row
                texts = texts * len(file.lines)
            added[column_name(name, statistic)] = texts
    clashing = [name for name in added if name in file.names]
    if clashing:
        raise DataError(f"the file has a column named {listing(clashing)} already: rename it")
    print_notes(file)
    output.print_table(file.written(added, {}))  # the file's own text, and then the new columns
    return 0
