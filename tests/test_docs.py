"""The examples of the README and the manual, and the notebooks at reduced size."""

import re
import shlex
import shutil

import pytest

from tests.reference import ROOT, python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LONG = {"bayes.md", "series.md", "tables.md"}  # their examples take minutes
RUN_DOCTEST = """
import doctest, re, sys
page = open(sys.argv[1], encoding="utf-8").read()
text = "\\n".join(re.findall(r"```pycon\\n(.*?)```", page, re.S))
test = doctest.DocTestParser().get_doctest(text, {}, sys.argv[1], sys.argv[1], 0)
sys.exit(doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed)
"""


def pages_with(marker):
    return [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.name in LONG))
        for page in PAGES
        if marker in page.read_text("utf-8")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("```pycon"))
def test_python_examples(page, tmp_path):
    shutil.copytree(ROOT / "notebooks/data", tmp_path / "notebooks/data")
    run = python("-c", RUN_DOCTEST, page, cwd=tmp_path)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("\n$ snth "))
def test_command_examples(page, tmp_path):
    (tmp_path / "wine.csv").write_bytes((ROOT / "snth_jax/data/examples/wine.csv").read_bytes())
    for line, shown in re.findall(
        r"^\$ snth (.*)\n((?:[^$`\n].*\n|\n)*)", page.read_text("utf-8"), re.M
    ):
        run = python("-m", "snth_jax", *shlex.split(line), cwd=tmp_path)
        assert run.returncode == 0, run.stderr
        assert all(part.strip() in run.stdout for part in shown.split("...")), run.stdout


def test_links_lead_somewhere():
    links = [
        (p, link)
        for p in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", p.read_text("utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    folders = ROOT, ROOT / "snth_jax", ROOT / "snth_jax/data"
    missing = [name for name in named if not any((folder / name).exists() for folder in folders)]
    assert len(named) > 30
    assert [name for name in missing if "NAME" not in name] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
@pytest.mark.long
def test_notebooks_run(path, monkeypatch):
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    monkeypatch.setenv("SNTH_QUICK", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    nbclient.execute(notebook, cwd=path.parent, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
