import astropy.units as u
import pytest
from astropy.table import QTable

from astro_deboost import read_catalog

RULE = 80 * "-"
HEADER = f"""Title: Mock
{80 * "="}
Byte-by-byte Description of file: table1.dat
{RULE}
   Bytes Format Units   Label   Explanations
{RULE}
   1- 19 I19    ---     ID      Name
      21 A1     ---     DE-     Sign
  23- 27 F5.1   [mJy]   S       ?=-99 Flux (1)
  29- 34 F6.1   mJy     T       Other flux
{RULE}
Note (1): A peak.
{RULE}
"""
ROWS = f"{2**60 + 1} -   0.8 1.5D+1\n{'---':>19} + -99.0   <3.6\n{2**60 + 2} -   ...\n  \n"


@pytest.mark.parametrize("apart", [False, True])
def test_mrt_and_cds(tmp_path, contents, apart):
    if apart:
        (tmp_path / "ReadMe").write_text(HEADER + "(End)\n")
        with pytest.raises(ValueError, match="it is a ReadMe"):
            read_catalog(tmp_path / "ReadMe")
    (tmp_path / "table1.dat").write_text(ROWS if apart else HEADER + ROWS)
    table = read_catalog(tmp_path / "table1.dat")
    assert contents(table) == {
        "ID": [2**60 + 1, None, 2**60 + 2],
        "DE-": ["-", "+", "-"],
        "S": [0.8, None, None],
        "T": [15, 3.6, None],
        "l_T": ["", "<", ""],
    }
    assert (table["S"].unit, table["T"].unit) == (u.dex(u.mJy), u.mJy)
    assert table["S"].info.description == "Flux (1)"
    assert table.meta["comments"] == ["Title: Mock", "Note (1): A peak."]


def test_a_header_that_does_not_fit_is_refused(read_catalog_text):
    with pytest.raises(ValueError, match="should hold numbers"):
        read_catalog_text(HEADER + "Words where the rows should be\n")


@pytest.mark.parametrize("null", ["null", "--", "N/A"])
@pytest.mark.parametrize(
    "header",
    [
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: N, datatype: int64}\n"
        "# - {name: S, unit: mJy, datatype: float64}\nN S\n",
        "|   N|     S|\n| int|double|\n|    |   mJy|\n",
        "#   1 N1 Row\n#   2 S Peak [mJy]\n",
    ],
)
def test_null_words(read_catalog_text, contents, header, null):
    table = read_catalog_text(f"{header}    1 {null:>6}\n {null:>4}    6.5\n    3    7.5\n")
    assert list(contents(table).values()) == [[1, None, 3], [None, 6.5, 7.5]]
    assert table["S"].unit == u.mJy


@pytest.mark.parametrize(("cell", "value"), [("null", None), ("", None), ("<3.5", 3.5)])
def test_a_cell_edited_in_a_quantity_s_ecsv(tmp_path, contents, cell, value):
    path = tmp_path / "a.ecsv"
    QTable({"S": [6.0, 77.0] * u.mJy, "n": [1, 2]}).write(path, delimiter=",")
    path.write_text(path.read_text().replace("77.0", cell))
    table = read_catalog(path)
    assert (contents(table)["S"], table["S"].unit) == ([6, value], u.mJy)


def test_sextractor_s_vectors_and_units(read_catalog_text):
    table = read_catalog_text("#  1 FLUX_APER Sum [count]  \n#  3 FLAGS Flags\n5.0 6.0 0\n")
    assert table["FLUX_APER_1"][0] == 6 * u.count
    assert table["FLUX_APER"].info.description == "Sum"
