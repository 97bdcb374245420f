"""tests/data/api.txt lists what is public, so that no change to it goes unnoticed."""

import ast
import doctest
import graphlib
import inspect
import re

import jax
import numpy as np
import pytest

import snth_jax as sj
from snth_jax.cli.arguments import parser
from snth_jax.kernels import density
from tests.reference import ROOT, python

# From the bottom up. A subfolder that is listed is a layer of its own.
LAYERS = [
    {"public", "migration", "sources"},
    {"errors"},
    {"special", "files"},
    {"kernels"},
    {"distributions.laws"},
    {"distributions", "engine"},
    {"engine.runtime"},
    {"data"},
    {"data.readers"},
    {"fitting.families"},
    {"fitting.parts"},
    {"fitting"},
    {"fitting.selection"},
    {"results.prediction"},
    {"results.uncertainty"},
    {"results.output", "results"},
    {"series"},
    {"plots"},
    {"api"},
    {"cli"},
    {"__init__", "__main__"},
]
RANKS = {part: index for index, layer in enumerate(LAYERS) for part in layer}
CONSTRUCTED = (
    "SNTH",
    "UnivariateSNTH",
    "SkewT",
    "TukeyHTransform",
    "SNTHEstimator",
    "SNTHMixture",
    "Incomplete",
    "Intervals",
    "MarginTransform",
)


def describe(name, value):
    if not callable(value):
        return name
    parameters = inspect.signature(value).parameters.values()
    return name + str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_objects():
    """Every public name, with what it names; None for what is neither function nor class."""
    returned = [
        "Backtest",
        "Candidates",
        "Comparison",
        "Conditional",
        "GoodnessOfFit",
        "HypothesisTest",
        "Posterior",
        "Solution",
    ]
    named = {
        name: getattr(sj, name) for name in [*sj.__all__, "SNTHEstimator", "SNTHMixture", *returned]
    }
    named |= {f"plots.{name}": getattr(sj.plots, name) for name in sj.plots.__all__}
    for name, value in (named | {"datasets.wine": sj.datasets.wine}).items():
        yield name, value if callable(value) else None
        bases = value.__mro__ if inspect.isclass(value) else ()
        own = [vars(base) for base in bases if base.__module__.startswith("snth_jax")]
        members = {m for space in own for m in [*space, *space.get("__annotations__", ())]}
        for member in sorted(members):
            if not re.match(r"_|set_\w+_request", member):
                found = getattr(value, member, None)
                yield (
                    f"{name}.{member}",
                    found if inspect.isfunction(found) or inspect.ismethod(found) else None,
                )


def surface():
    for name, value in public_objects():
        if inspect.isclass(value):
            value = value.__init__ if name in CONSTRUCTED else None
        yield describe(name, value)
    for command, options in parser()._subparsers._group_actions[0].choices.items():
        yield from (f"snth {command} {flag}" for flag in options._option_string_actions)


def test_the_public_names_and_signatures():
    assert set(surface()) == set((ROOT / "tests/data/api.txt").read_text().splitlines())


DOCUMENTED = {name: value for name, value in public_objects() if value is not None}
DOCSTRINGS = {inspect.getdoc(value): name for name, value in DOCUMENTED.items()}


def test_docstrings_give_their_arguments_and_entry_points_an_example():
    for name, value in DOCUMENTED.items():
        text = inspect.getdoc(value)
        assert text, name
        if not inspect.isclass(value) or name in CONSTRUCTED:
            parameters = inspect.signature(value).parameters
            assert all(f"{p}: " in text for p in parameters if p != "self"), name
        if name in sj.__all__ or name in CONSTRUCTED:
            assert "Examples:" in text, name
            returns_nothing = inspect.isclass(value) or value.__annotations__["return"] is None
            assert returns_nothing or "Returns:" in text, name


@pytest.mark.slow
def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for text, name in DOCSTRINGS.items():
        names = {"sj": sj, "np": np, "jax": jax}
        runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert (runner.failures, runner.tries > 100) == (0, True)


def layer_of(path):
    """The layer of a module, whose path within the package is given as a list of names."""
    return ".".join(path[:2]) if ".".join(path[:2]) in RANKS else [*path, "__init__"][0]


def imported_layers(tree):
    """The layers that a module imports, wherever in it the import stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = (f"{prefix}{alias.name}".split(".") for alias in node.names)
            yield from (layer_of(path[1:]) for path in paths if path[0] == "snth_jax")


def test_no_import_runs_upward_or_into_private_jax():
    assert set(imported_layers(ast.parse("def f():\n from snth_jax import plots"))) == {"plots"}
    for path in (ROOT / "snth_jax").rglob("*.py"):
        text = path.read_text("utf-8")
        layer = layer_of(path.relative_to(ROOT).with_suffix("").parts[1:])
        assert "jax._src" not in text
        imported = set(imported_layers(ast.parse(text))) - {layer}
        if layer == "cli":  # the command is a user of the public names
            imported -= {"__init__", "__version__"}
        assert all(RANKS[other] < RANKS[layer] or layer == "__main__" for other in imported), path


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "snth_jax").rglob("*.py")
    }

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
                yield from (name for name in names if name in paths)

    graph = {name: set(imported(path)) for name, path in paths.items()}
    assert "snth_jax.api.posterior" in graph["snth_jax.api.result"]  # from inside a method
    graphlib.TopologicalSorter(graph).prepare()  # it raises an error that names any circle


def test_the_door_for_data_needs_no_jax():
    script = "import sys, snth_jax.data.readers.tables, snth_jax.data.checks\n"
    script += "print('jax' in sys.modules)"
    assert python("-c", script).stdout.split() == ["False"]


def test_shapes_are_checked_while_the_tests_run():
    with pytest.raises(TypeError, match="slanted"):
        density.log_kernel(np.zeros((2, 5)), np.zeros(4), np.zeros((2, 5)))


def test_a_fit_leaves_jax_as_it_was_and_imports_no_more_than_it_needs():
    run = python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import snth_jax as sj\n"
        "sj.fit(sj.datasets.wine()[:, 0]).summary()\n"
        "print(jax.numpy.ones(1).dtype, dict(jax.config.values) == before)\n"
        "print({'numpyro', 'matplotlib', 'pandas', 'scipy.stats'} & set(sys.modules))",
    )
    assert run.stdout.split() == ["float32", "True", "set()"], run.stderr
