import shlex

import pytest

from snth_jax.cli.main import main
from tests.reference import ROOT


@pytest.fixture
def snth(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wine.csv").write_text((ROOT / "snth_jax/data/examples/wine.csv").read_text())

    def snth(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return snth
