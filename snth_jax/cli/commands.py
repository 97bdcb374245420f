"""The commands that fit a file. Each returns its exit code."""

import io
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import snth_jax as sj
from snth_jax.cli import output
from snth_jax.cli.inputs import open_file, print_notes
from snth_jax.data.readers.tables import TableFile
from snth_jax.data.table import Table
from snth_jax.errors import DataError, import_extra
from snth_jax.files import write_atomically

NOT_CONVERGED = 3
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def check_destinations(options: Namespace) -> None:
    """Fail before the fit, not after it."""
    paths = [Path(p) for p in (options.plot, getattr(options, "save", None)) if p is not None]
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
        import_extra("matplotlib", "plot").use("agg")


def bounds_of(options: Namespace) -> Any:
    """Those of named columns; or else one choice for all."""
    named = {name: pair for name, pair in options.bounds if name is not None}
    if len(options.bounds) > max(len(named), 1):
        raise DataError("--bounds takes one choice for all columns, or one for each named column")
    return named or dict(options.bounds).get(None)


def covariates_of(file: TableFile, options: Namespace) -> Table | None:
    """The columns that ``--covariates`` names, if any."""
    if not options.covariates:
        if options.categorical:
            raise DataError("--categorical chooses among the --covariates, and there are none")
        return None
    return file.covariates(options.covariates, options.categorical).unlabelled()


def _pair_of(text: str) -> list[str]:
    if text.count(":") != 1:
        raise DataError(f"--interactions takes pairs with one colon, as in age:sex; got {text!r}")
    return text.split(":")


def _fitting_arguments(options: Namespace) -> dict[str, Any]:
    check_destinations(options)
    table = open_file(options)
    is_auto = options.covariates == ["auto"] and "auto" not in table.names
    if is_auto and (options.command != "select" or options.categorical):
        raise DataError("--covariates auto is for snth select, and takes no --categorical")
    if is_auto:
        options.covariates = None
    others = [*(options.covariates or []), *filter(None, [options.weights])]
    texts = []
    if options.command == "select" and (is_auto or not options.columns):
        taken = {table.position(name) for name in others + (options.columns or [])}
        texts = [c.name for j, c in enumerate(table.columns) if j not in taken and c.is_text]
    data = table.numbers(options.columns) if options.columns else table.measurements(others + texts)
    if texts:
        data = data.joined(table.covariates(texts))
        data = data.choose([name for name in table.names if name in (data.names or ())])
    arguments = {
        "data": data,
        "covariates": covariates_of(table, options),
        "weights": options.weights and table.numbers([options.weights]).unlabelled(),
        "missing": options.missing,
        "bounds": bounds_of(options),
        "extrapolation": options.extrapolation,
    }
    for option in "discrete", "smooth", "spread", "interactions":
        if (named := getattr(options, option)) is not None:
            arguments[option] = {"auto": "auto", "none": None}.get(",".join(named), named)
    if isinstance(arguments.get("interactions"), list):
        arguments["interactions"] = list(map(_pair_of, arguments["interactions"]))
    if options.command == "select":
        arguments["bounds"] = arguments["bounds"] or "auto"
    else:
        penalty = {"auto": "auto", "true": True, "false": False}[options.penalty]
        arguments |= {"margins": options.margins, "penalty": penalty, "shrink": options.shrink}
        if options.max_steps is not None:
            arguments["max_steps"] = options.max_steps
    print_notes(table)
    return arguments


def write_plot(fitted: Any, path: str | None) -> None:
    """Write the usual figure of a result, if a file is named."""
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
    write_plot(result, options.plot)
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
    if options.families:
        arguments["families"] = options.families
    comparison = sj.compare(method=options.method, fixed=_fixed(options), **arguments)
    if options.json:
        fits = [output.overview(each) for each in comparison.values()]
        output.print_json(
            {"best": comparison.best.family, "fits": fits, "failures": comparison.failures}
        )
    else:
        print(comparison.summary())
    write_plot(comparison, options.plot)
    converged = all(each.status == "converged" for each in comparison.values())
    return 0 if converged and not comparison.failures else NOT_CONVERGED
