import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import Column, MaskedColumn, Table

from astro_deboost.io._read import as_table, copy_as_table


@pytest.mark.parametrize(
    "cell",
    [
        "6.0 \u00b1 1.2", "6.0\u00b11.2", "6.0 +/- 1.2", "6.0+-1.2", "6.0 +or- 1.2", r"$6.0\pm1.2$",
        r"6.0 $\pm$ 1.2", "6.0 (1.2)", "6.0(1.2)", "6.0(12)", "6,0 \u00b1 1,2", "6e0 +/- 12e-1",
        r"$(60 \pm 12)\times10^{-1}$", "(0.6+/-0.12)e1", r"\phn6.0\,$\pm$\,\phantom{1}1.2",
    ],
)  # fmt: skip
def test_symmetric_errors(cell):
    table = as_table(Table([Column([cell], name="S", unit="mJy", description="Peak")]))
    assert table.colnames == ["S", "e_S"]
    assert u.allclose([table["S"][0], table["e_S"][0]], [6.0, 1.2] * u.mJy)
    assert table["S"].info.description == "Peak"


@pytest.mark.parametrize(
    "cell",
    [
        "6.0^{+1.2}_{-0.8}", "$6.0_{-0.8}^{+1.2}$", "${6.0}_{-0.8}^{+1.2}$", "6.0 +1.2 -0.8",
        "6.0+1.2-0.8", "6.0 -0.8 +1.2", "6.0 (+1.2/-0.8)", "6.0^+1.2_\u22120.8",
    ],
)  # fmt: skip
def test_asymmetric_errors(cell, contents):
    table = as_table({"S": [cell, "-2.0 +/- 1.0", "3.0"]})
    assert contents(table) == {"S": [6, -2, 3], "e_S": [0.8, 1, None], "E_S": [1.2, 1, None]}


def test_limits_notes_and_words(contents):
    cells = ["<3.6", r"$\lesssim 3.6$", "\u2265 2", "6.0^{a}", "~7", "blend", r"\nodata", "5"]
    assert contents(as_table({"S": cells})) == {
        "S": [3.6, 3.6, 2, 6, 7, None, None, 5],
        "l_S": ["<", "<", ">", "", "", "", "", ""],
        "n_S": ["", "", "", "a", "~", "blend", "", ""],
    }


@pytest.mark.parametrize(
    "cells",
    [
        ["J1234+5678", "J0001-0002"], ["1234+5678", "0238+166"], ["10:00:01", "10:00:09"],
        ["3C 273", "4C+23.56", "<1"], ["001", "002*"], ["1.5", "2.5"], ["2020-01-02", "1-2+3"],
        ["6.2 (1)", "7.3 (2)"], ["1.2(3)", "1.2(-3)"], ["1,234 +/- 5"], ["(3.6)", "(2.0)"],
        ["1.2 +/- 0.3 x 10^3"], [r"\half{6.0}"],
    ],
)  # fmt: skip
def test_names_and_ambiguous_cells_stay_text(cells, contents):
    assert contents(as_table({"X": cells})) == {"X": cells}


def test_ids_and_existing_columns_are_left_alone(contents):
    columns = {"id": ["1 (2)"], "S": ["6 +/- 1"], "e_S": [2.0], "T": ["<3"], "e_T": [1.0]}
    assert contents(as_table(columns)) == columns | {"T": [3], "l_T": ["<"]}
    assert contents(copy_as_table(columns)) == columns


def test_any_container_is_split_and_none_is_changed(contents):
    expected = {"S": [3.6, None, 6.0], "l_S": ["<", "", ""]}
    table = Table([MaskedColumn([b"<3.6", b"<1", b"6"], mask=[0, 1, 0], name="S")])
    objects = np.array(["<3.6", None, 6.0], dtype=object)
    for source in (table, {"S": objects}, pd.DataFrame({"S": ["<3.6", None, "6"]})):
        assert contents(as_table(source)) == expected
    assert table.colnames == ["S"]
