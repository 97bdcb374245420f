"""The commands. Each returns its exit code."""

import io
import os
from argparse import Namespace
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

import snth_jax as sj
from snth_jax.cli import output
from snth_jax.data.covariates import sources_of
from snth_jax.data.intervals import Intervals
from snth_jax.data.names import default_names, listing
from snth_jax.errors import DataError, import_extra
from snth_jax.files import write_atomically
from snth_jax.readers.formats import Dialect
from snth_jax.readers.grid import MAX_CELLS
from snth_jax.readers.tables import TableFile

NOT_CONVERGED = 3
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def _open(options: Namespace) -> TableFile:
    path = options.file
    if getattr(options, "example", None):
        path = str(resources.files("snth_jax.data") / "examples" / f"{options.example}.csv")
    settings = (options.delimiter, options.decimal, options.header, options.encoding, options.sheet)
    return TableFile(path, Dialect(*settings, tuple(options.na)))


def _print_notes(table: TableFile) -> None:
    for kind, text in table.remarks():
        output.tell(kind, text)


def _check_destinations(options: Namespace) -> None:
    """Fail before the fit, not after it."""
    paths = [Path(p) for p in (options.plot, getattr(options, "save", None)) if p is not None]
    for path in paths:
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise DataError(
                f"cannot write {path}: it is a folder, or its folder is missing or read-only"
            )
        if (
            options.file
            and path.exists()
            and Path(options.file).exists()
            and path.samefile(options.file)
        ):
            raise DataError(f"{path} is the input file, and would be overwritten")
    if len({path.resolve() for path in paths}) < len(paths):
        raise DataError("--save and --plot name the same file")
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in _PLOT_FORMATS:
            raise DataError(f"--plot needs a file that ends in {', '.join(_PLOT_FORMATS)}")
        import_extra("matplotlib", "plot").use("agg")


def _bounds(options: Namespace) -> Any:
    """Those of named columns; or else one choice for all."""
    named = {name: pair for name, pair in options.bounds if name is not None}
    if len(options.bounds) > max(len(named), 1):
        raise DataError("--bounds takes one choice for all columns, or one for each named column")
    return named or dict(options.bounds).get(None)


def _fitting_arguments(options: Namespace) -> dict[str, Any]:
    _check_destinations(options)
    if options.categorical and not options.covariates:
        raise DataError("--categorical chooses among the --covariates, and there are none")
    table = _open(options)
    others = [*(options.covariates or []), *filter(None, [options.weights])]
    data = table.take(options.columns) if options.columns else table.measurements(others)
    arguments = {
        "data": data,
        "covariates": table.covariates(options.covariates, options.categorical)
        if options.covariates
        else None,
        "weights": options.weights and table.take([options.weights]),
        "missing": options.missing,
        "bounds": _bounds(options),
        "extrapolation": options.extrapolation,
    }
    if (named := options.discrete) is not None:
        arguments["discrete"] = {"auto": "auto", "none": None}.get(",".join(named), named)
    if options.command == "select":
        arguments["bounds"] = arguments["bounds"] or "auto"
    else:
        penalty = {"auto": "auto", "true": True, "false": False}[options.penalty]
        arguments |= {"margins": options.margins, "penalty": penalty, "shrink": options.shrink}
    _print_notes(table)
    return arguments


def _write_plot(fitted: Any, path: str | None) -> None:
    if path is not None:
        image = io.BytesIO()
        fitted.plot().savefig(image, format=Path(path).suffix[1:].lower(), dpi=150)
        write_atomically(path, image.getvalue())


def _fixed(options: Namespace) -> dict[str, Any]:
    fixed: dict[str, Any] = {}
    for name, keys, value in options.fix:
        if name in fixed and not (keys and isinstance(fixed[name], dict)):
            raise DataError(f"--fix holds {name} twice")
        fixed[name] = fixed.get(name, {}) | {keys: value} if keys else value
    return fixed


def _deliver(result: Any, options: Namespace) -> int:
    """Save, print, check and plot. A step that fails must not cost those before it."""
    document, check, posterior = {}, None, None
    try:
        if options.save is not None:
            result.save(options.save)
    finally:  # a full disk must not cost the estimates, nor a closed pipe the model
        if options.json:
            document = output.details(result)
        else:
            tried = [result.candidates] * (len(result.candidates) > 1)
            print(*tried, output.with_flags(result.summary()), sep="\n\n", flush=True)
        try:
            if options.check:
                check = result.goodness_of_fit(seed=options.seed or 0)
            if options.posterior:
                posterior = result.posterior(seed=options.seed or 0)
        finally:
            if options.json:
                output.print_json(document | output.checked(check) | output.sampled(posterior))
            else:
                for each in filter(None, (check, posterior)):
                    print(f"\n{output.with_flags(each.summary())}")
    _write_plot(result, options.plot)
    return 0 if result.status == "converged" else NOT_CONVERGED


def _refuse_for_mixtures(options: Namespace) -> None:
    given = {
        "--fix": options.fix,
        "--method two-stage": options.method != "mle",
        "--penalty": options.penalty != "auto",
    }
    if refused := [flag for flag, value in given.items() if value]:
        raise DataError(f"--components does not work with {' or '.join(refused)}")


def fit(options: Namespace) -> int:
    """``snth fit``."""
    if options.components is not None:
        _refuse_for_mixtures(options)
    elif options.seed is not None and not (options.check or options.posterior):
        raise DataError(
            "--seed is for --components, --check and --posterior: this fit has nothing random"
        )
    arguments = _fitting_arguments(options) | {"family": options.family}
    if options.max_steps is not None:
        arguments["max_steps"] = options.max_steps
    if options.components is None:
        return _deliver(sj.fit(method=options.method, fixed=_fixed(options), **arguments), options)
    del arguments["penalty"]
    count = None if options.components == "auto" else options.components
    return _deliver(sj.fit_mixture(components=count, seed=options.seed or 0, **arguments), options)


def select(options: Namespace) -> int:
    """``snth select``."""
    arguments = _fitting_arguments(options)
    return _deliver(sj.select(seed=options.seed or 0, **arguments), options)


def compare(options: Namespace) -> int:
    """``snth compare``."""
    arguments = _fitting_arguments(options)
    comparison = sj.compare(**arguments)
    if options.json:
        fits = [output.overview(each) for each in comparison.values()]
        output.print_json(
            {"best": comparison.best.family, "fits": fits, "failures": comparison.failures}
        )
    else:
        print(comparison.summary())
    _write_plot(comparison, options.plot)
    converged = all(each.status == "converged" for each in comparison.values())
    return 0 if converged and not comparison.failures else NOT_CONVERGED


def _unnamed(cells: Any) -> Any:
    """Columns that are in the model's order already."""
    if isinstance(cells, Intervals):
        return Intervals(np.asarray(cells.lower), np.asarray(cells.upper))
    return np.asarray(cells)


def _in_file(table: TableFile, names: Sequence[str]) -> list[str]:
    """The file's spelling of these names: ``snth sample`` guards one that looks like a formula."""
    return [f"'{name}" if f"'{name}" in table.names else name for name in names]


def _is_by_name(table: TableFile, names: tuple[str, ...], prefix: str) -> bool:
    """Whether a model's columns are found by name, which needs names in the model and the file."""
    is_unnamed = names == default_names(prefix, len(names)) and not set(names) <= set(table.names)
    return table.named and not is_unnamed


def _by_position(table: TableFile, besides: tuple[str, ...]) -> Any:
    table.notes.append("columns were matched to the model's by position")
    return table.measurements(besides, constants=True)


def _grades(model: Any) -> list[tuple[str, ...] | None]:
    """The labels of each of a model's columns that is an ordered category; None for the others."""
    from snth_jax.fitting.model import model_of  # this imports JAX

    return [model_of(model).schema.categories.get(name) for name in model.names]


def _responses(table: TableFile, model: Any, chosen: Sequence[str] | None) -> Any:
    """The file's columns that the model describes, under the model's names."""
    if not chosen and _is_by_name(table, model.names, "y"):
        chosen = _in_file(table, model.names)
    chosen = chosen or _by_position(table, _sources(model)).columns
    if len(chosen) != len(model.names):
        if not any(_grades(model)):  # a table as it was fitted may hold columns that were left out
            return _unnamed(table.take(chosen))
        raise DataError(f"the table must have the columns {listing(model.names)}")
    return table.responses(dict(zip(model.names, chosen, strict=True)), _grades(model))


def _sources(result: Any) -> tuple[str, ...]:
    """The covariates that a saved model needs, as a file names them."""
    return sources_of(result.covariate_names, result.levels)


def score(options: Namespace) -> int:
    """``snth score``."""
    table = _open(options)
    model = sj.load(options.model)
    y = _responses(table, model, options.columns)
    x = table.covariates(_sources(model), model.levels) if model.covariate_names else None
    scores = {
        "line": table.lines,
        "log_density": model.log_prob(y, covariates=x),
        "outlier_score": model.outlier_score(y, covariates=x),
    }
    if isinstance(model, sj.MixtureResult):
        from snth_jax.fitting.model import model_of  # these import JAX
        from snth_jax.prediction.rows import membership, rows_of

        chances = membership(model_of(model), rows_of(model_of(model), y, x))
        labels = chances.argmax(axis=1).astype(object)
        scores["component"] = np.where(np.isfinite(scores["log_density"]), labels, np.nan)
    _print_notes(table)
    output.print_csv(list(scores), zip(*(each.tolist() for each in scores.values()), strict=True))
    return 0


def sample(options: Namespace) -> int:
    """``snth sample``."""
    model, x = sj.load(options.model), None
    if options.file is not None and not model.covariate_names:
        raise DataError("this model has no covariates, so it needs no FILE: use -n N")
    if options.file is not None:
        table = _open(options)
        if model.levels:
            x = table.covariates(_sources(model), model.levels)
        elif _is_by_name(table, model.covariate_names, "x"):
            x = _unnamed(table.take(_in_file(table, model.covariate_names)))
        else:
            x = _unnamed(_by_position(table, ()))
        _print_notes(table)
    elif model.covariate_names:
        raise DataError(f"this model needs a FILE with its covariates, {list(_sources(model))}")
    elif options.n is None:
        raise DataError("say how many rows to draw, with -n N")
    if (options.n or 0) * len(model.names) > MAX_CELLS:
        raise DataError(f"-n {options.n} is more than the limit of {MAX_CELLS:,} cells")
    draws = model.sample(options.n, covariates=x, seed=options.seed)
    output.print_csv(model.names, (row.tolist() for row in draws), _grades(model))
    return 0
