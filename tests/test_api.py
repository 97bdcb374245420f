"""What is public stays: a line of tests/data/api.txt may gain optional arguments, but never go."""

import ast
import inspect
import re

import snth_jax as sj
from snth_jax.cli.arguments import parser
from snth_jax.distributions.base import Conditional
from snth_jax.estimation.pure import Solution
from snth_jax.inference.comparison import Comparison
from snth_jax.inference.hypotheses import HypothesisTest
from tests.reference import ROOT, python

LAYERS = [
    {"special", "errors"},
    {"kernels"},
    {"estimation"},
    {"distributions"},
    {"inference"},
    {"io"},
    {"cli", "plots"},
]


def describe(name, value):
    if not callable(value):
        return name
    parameters = inspect.signature(value).parameters.values()
    return name + str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def surface():
    named = {name: getattr(sj, name) for name in [*sj.__all__, "SNTHEstimator"]}
    named |= {f"plots.{name}": getattr(sj.plots, name) for name in sj.plots.__all__}
    named |= {kind.__name__: kind for kind in (Comparison, Conditional, HypothesisTest, Solution)}
    for name, value in (named | {"datasets.wine": sj.datasets.wine}).items():
        if not inspect.isclass(value):
            yield describe(name, value)
            continue
        constructed = name in (
            "SNTH",
            "UnivariateSNTH",
            "SkewT",
            "TukeyHTransform",
            "SNTHEstimator",
        )
        yield describe(name, value.__init__ if constructed else None)
        own = [vars(base) for base in value.__mro__ if base.__module__.startswith("snth_jax")]
        members = {
            member for space in own for member in [*space, *space.get("__annotations__", ())]
        }
        for member in members:
            if not re.match(r"_|set_\w+_request", member):
                found = getattr(value, member, None)
                yield describe(f"{name}.{member}", found if inspect.isroutine(found) else None)
    for command, options in parser()._subparsers._group_actions[0].choices.items():
        yield from (f"snth {command} {flag}" for flag in options._option_string_actions)


def test_the_public_names_and_signatures():
    assert sorted(surface()) == (ROOT / "tests/data/api.txt").read_text().splitlines()


def test_imports_point_down_the_layers_and_avoid_private_jax():
    rank = {package: index for index, layer in enumerate(LAYERS) for package in layer}
    for path in (ROOT / "snth_jax").glob("*/*.py"):
        text = path.read_text("utf-8")
        assert "jax._src" not in text
        for node in ast.parse(text).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("snth_jax."):
                assert rank[node.module.split(".")[1]] <= rank[path.parent.name], path


def test_a_fit_leaves_jax_as_it_was_and_imports_no_more_than_it_needs():
    run = python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import snth_jax as sj\n"
        "sj.fit(sj.datasets.wine()[:, 0]).summary()\n"
        "print(jax.numpy.ones(1).dtype, dict(jax.config.values) == before)\n"
        "print({'numpyro', 'matplotlib', 'pandas', 'scipy.stats'} & set(sys.modules))",
    )
    assert run.stdout.split() == ["float32", "True", "set()"], run.stderr
