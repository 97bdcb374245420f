"""A long file of plain numbers takes a quicker way, which must end where the usual way does."""

import numpy as np
import pandas as pd
import pytest

import snth_jax as sj

ROWS = 15_000  # enough for the quicker way


@pytest.mark.filterwarnings("ignore:left out column")
@pytest.mark.parametrize("seed", range(24))
def test_a_long_file_is_read_as_pandas_wrote_it(seed, tmp_path):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(ROWS, 3)) * 10.0 ** rng.integers(-20, 20, 3)
    values[1:-1][rng.random((ROWS - 2, 3)) < rng.choice([0, 0.4])] = np.nan
    dates = pd.date_range("2020", periods=ROWS, freq=rng.choice(["D", "h"]), name="when")
    is_dated = seed % 2 == 1
    pd.DataFrame(values, dates, list("abc")).to_csv(
        tmp_path / "t.csv",
        sep=rng.choice([",", "\t", "|"]),
        na_rep=rng.choice(["", "NA", "NaN", "null"]),
        lineterminator=rng.choice(["\n", "\r\n"]),
        encoding=rng.choice(["utf-8", "utf-8-sig"]),
        index=is_dated,
    )
    table = sj.read(tmp_path / "t.csv")
    np.testing.assert_array_equal(table, values)
    if is_dated:
        assert pd.to_datetime(list(table.dates["when"])).tolist() == dates.tolist()


@pytest.mark.parametrize(("cell", "message"), [("1.2.3", "not a number"), ("1e999", "infinite")])
def test_a_wrong_cell_far_down_is_named(tmp_path, cell, message):
    lines = ["a,b", *(f"{row}.5,{row % 7}.25" for row in range(60_000))]
    lines[500] = f"1.5,{cell}"
    (tmp_path / "t.csv").write_text("\n".join(lines))
    with pytest.raises(sj.DataError, match=f"line 501, column 'b'.*{message}"):
        sj.read(tmp_path / "t.csv")


def test_a_short_row_far_down_is_read_as_in_a_short_file(tmp_path):
    def outcome(count):
        lines = ["a,b", *(f"{row}.5,{row % 7}.25" for row in range(count))]
        lines[500] = "1.5"
        (tmp_path / "t.csv").write_text("\n".join(lines))
        with pytest.raises(sj.DataError, match="line 501") as error:
            sj.read(tmp_path / "t.csv")
        return str(error.value)

    assert outcome(60_000) == outcome(600)
