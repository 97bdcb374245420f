"""The commands that fit a table: ``snth fit``, ``snth select`` and ``snth compare``.

Each takes the parsed flags as ``options``, reads the file, calls the public function of the same
name, prints the result, and returns its exit code. The helpers for bounds, covariates and output
files also serve the other commands.

``open_file`` parses the command's FILE. The parsed file collects notes on whatever was skipped or
assumed, which ``print_notes`` writes to standard error. Tables are taken from it by column names:
``numbers`` reads them as numbers, and ``covariates`` reads text as categories. A table that is
``unlabelled`` has no row labels or dates, so its rows are paired with the data's by position.
``output.with_flags`` respells the Python arguments that a text names as flags.
"""

import io
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import snth_jax as sj
from snth_jax.cli import output
from snth_jax.cli.inputs import open_file, print_notes
from snth_jax.data.argument_types import Bounds
from snth_jax.data.readers.tables import TableFile
from snth_jax.data.table import Table
from snth_jax.errors import DataError, import_extra
from snth_jax.files import write_atomically

NOT_CONVERGED = 3  # the exit code when a result was printed, but its fit did not converge
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def check_destinations(options: Namespace) -> None:
    """Refuse output files that cannot be written or would overwrite an input.

    It is called first, so that no time is spent on a fit whose result could not be kept.
    """
    destinations = options.plot, getattr(options, "save", None)
    paths = [Path(destination) for destination in destinations if destination is not None]
    for path in paths:
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise DataError(
                f"cannot write {path}: it is a folder, or its folder is missing or read-only"
            )
        sources = [options.file, getattr(options, "model", None), getattr(options, "future", None)]
        existing = [source for source in sources if source and Path(source).exists()]
        if path.exists() and any(map(path.samefile, existing)):
            raise DataError(f"{path} is the input file, and would be overwritten")
    if len({path.resolve() for path in paths}) < len(paths):
        raise DataError("--save and --plot name the same file")
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in _PLOT_FORMATS:
            raise DataError(f"--plot needs a file that ends in {', '.join(_PLOT_FORMATS)}")
        # This fails now if matplotlib is not installed, and selects a backend without a window.
        import_extra("matplotlib", "plot").use("agg")


def bounds_of(options: Namespace) -> Bounds:
    """Return the ``bounds`` argument: a dict by column, one choice for all columns, or None."""
    # Each ``--bounds`` flag gives a pair: a column's name or None, and (low, high) or "auto".
    named = {name: pair for name, pair in options.bounds if name is not None}
    if len(options.bounds) > max(len(named), 1):
        raise DataError("--bounds takes one choice for all columns, or one for each named column")
    return named or dict(options.bounds).get(None)  # the name None stands for all columns


def covariates_of(file: TableFile, options: Namespace) -> Table | None:
    """Read the columns that ``--covariates`` names, or return None if there are none."""
    if not options.covariates:
        if options.categorical:
            raise DataError("--categorical chooses among the --covariates, and there are none")
        return None
    return file.covariates(options.covariates, options.categorical).unlabelled()


def _interaction_pair(text: str) -> list[str]:
    """Split text such as "age:sex" into the names of two covariates."""
    if text.count(":") != 1:
        raise DataError(f"--interactions takes pairs with one colon, as in age:sex; got {text!r}")
    return text.split(":")


def _modelled_columns(file: TableFile, options: Namespace, has_auto_covariates: bool) -> Table:
    """Read the columns to be modelled.

    ``select`` also gets the file's text columns, from which it picks categorical covariates. If
    ``--columns`` is given, it gets them only with ``--covariates auto`` (``has_auto_covariates``).
    """
    reserved_names = list(options.covariates or [])
    if options.weights:
        reserved_names.append(options.weights)

    text_names = []
    if options.command == "select" and (has_auto_covariates or not options.columns):
        taken = {file.position(name) for name in reserved_names + (options.columns or [])}
        text_names = [
            column.name
            for position, column in enumerate(file.columns)
            if position not in taken and column.is_text
        ]

    if options.columns:
        data = file.numbers(options.columns)
    else:
        # This takes all columns but these, and leaves out text, dates, row labels and constants.
        data = file.measurements(reserved_names + text_names)
    if text_names:
        data = data.joined(file.covariates(text_names))
        in_file_order = [name for name in file.names if name in (data.names or ())]
        data = data.choose(in_file_order)
    return data


def _fitting_arguments(options: Namespace) -> dict[str, Any]:
    """Read the file, and translate the flags into keyword arguments of the fitting function."""
    check_destinations(options)
    file = open_file(options)
    has_auto_covariates = options.covariates == ["auto"] and "auto" not in file.names
    if has_auto_covariates:
        if options.command != "select" or options.categorical:
            raise DataError("--covariates auto is for snth select, and takes no --categorical")
        options.covariates = None

    arguments = {
        "data": _modelled_columns(file, options, has_auto_covariates),
        "covariates": covariates_of(file, options),
        "weights": options.weights and file.numbers([options.weights]).unlabelled(),
        "missing": options.missing,
        "bounds": bounds_of(options),
        "extrapolation": options.extrapolation,
    }
    # These flags take a list of names, or one of two special words.
    special_words = {"auto": "auto", "none": None}
    for option in "discrete", "smooth", "spread", "interactions":
        names = getattr(options, option)
        if names is not None:
            arguments[option] = special_words.get(",".join(names), names)
    if isinstance(arguments.get("interactions"), list):
        arguments["interactions"] = list(map(_interaction_pair, arguments["interactions"]))

    if options.command == "select":
        arguments["bounds"] = arguments["bounds"] or "auto"
    else:
        penalty = {"auto": "auto", "true": True, "false": False}[options.penalty]
        arguments |= {"margins": options.margins, "penalty": penalty, "shrink": options.shrink}
        if options.max_steps is not None:
            arguments["max_steps"] = options.max_steps
    print_notes(file)
    return arguments


def write_plot(
    fitted: "sj.FitResult | sj.SeriesResult | sj.Comparison | sj.Backtest", path: str | None
) -> None:
    """Write a result's default figure, if a file is named. Its suffix sets the format."""
    if path is not None:
        image = io.BytesIO()
        fitted.plot().savefig(image, format=Path(path).suffix[1:].lower(), dpi=150)
        write_atomically(path, image.getvalue())


def _fixed_parameters(options: Namespace) -> dict[str, Any]:
    """Collect the ``--fix`` flags into the ``fixed`` argument of a fit.

    A parameter is held either as a whole, by one flag, or entry by entry, by several.
    """
    fixed: dict[str, Any] = {}
    # The indices are the column names in brackets, as in tail[chloride]=0.1, and may be empty.
    for name, indices, value in options.fix:
        if name in fixed and not (indices and isinstance(fixed[name], dict)):
            raise DataError(f"--fix holds {name} twice")
        if indices:
            fixed[name] = fixed.get(name, {}) | {indices: value}
        else:
            fixed[name] = value
    return fixed


def _report_fit(result: "sj.FitResult", options: Namespace) -> int:
    """Save, print, test and plot a fit as the flags ask, and return the exit code.

    A step that fails must not lose the results of the others. The model is saved first, so that a
    closed pipe cannot lose it, and the estimates are printed even if the disk is full.
    """
    document = {}
    check = None
    posterior = None
    try:
        if options.save is not None:
            result.save(options.save)
    finally:
        if options.json:
            document = output.fit_fields(result)
        else:
            # The table of the models that were tried is printed only if there were several.
            candidates = [result.candidates] if len(result.candidates) > 1 else []
            print(*candidates, output.with_flags(result.summary()), sep="\n\n", flush=True)
        try:
            if options.check:
                check = result.goodness_of_fit(seed=options.seed or 0)
            if options.posterior:
                posterior = result.posterior(seed=options.seed or 0)
        finally:
            if options.json:
                document |= output.check_fields(check)
                document |= output.posterior_fields(posterior)
                output.print_json(document)
            else:
                for extra in (check, posterior):
                    if extra is not None:
                        print(f"\n{output.with_flags(extra.summary())}")
    write_plot(result, options.plot)
    return 0 if result.status == "converged" else NOT_CONVERGED


def _refuse_for_mixtures(options: Namespace) -> None:
    """Raise a DataError for any flag that ``fit_mixture`` has no argument for."""
    flags_in_use = {
        "--fix": options.fix,
        "--method two-stage": options.method != "mle",
        "--penalty": options.penalty != "auto",
    }
    refused = [flag for flag, is_used in flags_in_use.items() if is_used]
    if refused:
        raise DataError(f"--components does not work with {' or '.join(refused)}")


def fit(options: Namespace) -> int:
    """Run ``snth fit``, which fits one distribution or, with ``--components``, a mixture."""
    if options.components is not None:
        _refuse_for_mixtures(options)
    elif options.seed is not None and not (options.check or options.posterior):
        raise DataError(
            "--seed is for --components, --check and --posterior: this fit has nothing random"
        )
    arguments = _fitting_arguments(options) | {"family": options.family}
    if options.components is None:
        result = sj.fit(method=options.method, fixed=_fixed_parameters(options), **arguments)
    else:
        del arguments["penalty"]
        count = None if options.components == "auto" else options.components
        result = sj.fit_mixture(components=count, seed=options.seed or 0, **arguments)
    return _report_fit(result, options)


def select(options: Namespace) -> int:
    """Run ``snth select``, which tries several models and reports the best."""
    arguments = _fitting_arguments(options)
    result = sj.select(seed=options.seed or 0, **arguments)
    return _report_fit(result, options)


def compare(options: Namespace) -> int:
    """Run ``snth compare``. Its exit code is 0 only if every family's fit converged."""
    arguments = _fitting_arguments(options)
    if options.families:
        arguments["families"] = options.families
    comparison = sj.compare(method=options.method, fixed=_fixed_parameters(options), **arguments)
    if options.json:
        fits = [output.overview_fields(result) for result in comparison.values()]
        output.print_json(
            {"best": comparison.best.family, "fits": fits, "failures": comparison.failures}
        )
    else:
        print(comparison.summary())
    write_plot(comparison, options.plot)
    all_converged = all(result.status == "converged" for result in comparison.values())
    return 0 if all_converged and not comparison.failures else NOT_CONVERGED
