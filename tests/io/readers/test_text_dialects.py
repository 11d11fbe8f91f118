import astropy.units as u
import pytest

from astro_deboost import DeboostWarning, read_catalog

VIZIER = """#
#   VizieR Astronomical Server
#RESOURCE=yCat_1
#Table\tJ_a:
#Name: J/a
#Column\tID\t(A3)\tName\t[ucd=meta.id]
#Column\tS\t(F5.2)\t? Peak flux\t[ucd=phot.flux.density]
ID@W@S@e_S
 @ @[mJy]@%
---@-@-----@---
12@ @ 0.80@ 10
13@W@     @

#Table\tJ_b:
#Name: J/b
a@b
@
-@-
1@2
"""


@pytest.mark.parametrize("delimiter", "\t;|")
def test_vizier(read_catalog_text, contents, delimiter):
    text = VIZIER.replace("@", delimiter)
    with pytest.warns(DeboostWarning, match="0 J/a, 1 J/b"):
        table = read_catalog_text(text)
    expected = {"ID": ["12", "13"], "W": [None, "W"], "S": [0.8, None], "e_S": [10, None]}
    assert contents(table) == expected
    assert (table["S"].unit, table["e_S"].unit) == (u.dex(u.mJy), u.percent)
    assert table["S"].info.description == "? Peak flux"
    assert table["S"].info.meta == {"ucd": "phot.flux.density"}
    assert "Name: J/a" in table.meta["comments"]
    assert contents(read_catalog_text(text, hdu="J/b")) == {"a": [1], "b": [2]}


@pytest.mark.parametrize("rule", ["----\t-\t---", '"----"\t"-"\t"---"', "----\tx\t---"])
def test_vizier_without_its_comments(read_catalog_text, contents, rule):
    table = read_catalog_text(f"n\tW\tS\n \t \tmJy\n{rule}\nJ1\t \t6.0\n")
    assert (contents(table), table["S"].unit) == ({"n": ["J1"], "W": [None], "S": [6]}, u.mJy)


AAS = (
    "Table 2\nSources\n\nName\tR.A.\tS_850^a\tz\t\n\t(J2000)\t(mJy)\t\t\n(1)\t(2)\t(3)\t(4)\t\n"
    "North\t\nJ1\t10 00 01\t6.0 +or- 1.2\tcdots\t\nJ2\t10 00 09\t<3.6\t${2.3}_{-0.1}^{+0.2}$\t\n"
    "\nNotes.\n^a Peak flux.\n"
)


def test_aas_plain_text(read_catalog_text, contents):
    table = read_catalog_text(AAS)
    assert contents(table) == {
        "Name": ["J1", "J2"],
        "R.A.": ["10 00 01", "10 00 09"],
        **{"S_850": [6, 3.6], "e_S_850": [1.2, None], "l_S_850": ["", "<"]},
        **{"z": [None, 2.3], "e_z": [None, 0.1], "E_z": [None, 0.2]},
    }
    assert table["e_S_850"].unit == u.mJy
    assert table.meta["comments"] == ["Table 2", "Sources", "North", "Notes.", "^a Peak flux."]
    with pytest.raises(ValueError, match="spans columns"):
        read_catalog_text("Table 1\nName\tFlux\t\nJ1\t1.0\t2.0\t3.0\t\n")


def test_aegean_s_printed_list(read_catalog_text):
    table = read_catalog_text(
        "#Aegean version 2.3\n# on dataset: a.fits\n"
        "#isl,src  bkg  rms  RA  DEC  RA  err  DEC  err  Peak  err  S_int  err  a  err  b  err  pa "
        " err  flags\n#  Jy/beam  Jy/beam\n#=======\n"
        "(0012,01) -0.000100  0.001000 10:00:00.00  -30:00:00.00 150.0 0.1 -30.0 0.1  0.006000 "
        " 0.001100  0.007000 -1.000000 15.00  1.00 10.00  1.00    0.0   1.0   0000101\n"
    )
    row = table[0]
    assert (row["island"], row["source"], row["flags"]) == (12, 1, 5)
    assert (row["peak_flux"], row["local_rms"]) == (0.006 * u.Jy / u.beam, 0.001 * u.Jy / u.beam)
    assert row["int_flux"] == 0.007 * u.Jy
    assert table.meta["comments"][0] == "Aegean version 2.3"


@pytest.mark.parametrize("mark", "# ")
@pytest.mark.parametrize("comments", [("", ""), ("", "near a jet"), ("odd", "wide")])
def test_selavy(read_catalog_text, contents, mark, comments):
    table = read_catalog_text(
        f"{mark}  island_id    name   flux_peak  siblings             comment\n"
        f"{mark}         --          [mJy/beam]                              \n"
        f"    island_1   J1+02    5.000000         0{comments[0]:>20}\n"
        f"    island_2   J2-03    9.000000         1{comments[1]:>20}\n"
    )
    assert contents(table) == {
        "island_id": ["island_1", "island_2"],
        "name": ["J1+02", "J2-03"],
        "flux_peak": [5, 9],
        "siblings": [0, 1],
        "comment": [comment or None for comment in comments],
    }
    assert [column.unit for column in table.itercols()][1:4] == [None, u.mJy / u.beam, None]


def test_selavy_s_text_agrees_with_its_votable(public_data):
    text, xml = (
        read_catalog(public_data / f"formats/selavy_components.{s}") for s in ("txt", "xml")
    )
    assert text.colnames == xml.colnames
    for name in ("flux_peak", "flux_int_err", "maj_axis", "rms_image"):
        assert u.allclose(text[name], xml[name], atol=1e-3 * xml[name].unit)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "Name         S     e\nNGC 12      6.0   1.2\nM1                1.3\n",
            {"Name": ["NGC 12", "M1"], "S": [6, None], "e": [1.2, 1.3]},
        ),
        (
            "n S\nJ1 6.0 +/- 1.2\nJ2 < 3.6\n",
            {"n": ["J1", "J2"], "S": [6, 3.6], "e_S": [1.2, None], "l_S": ["", "<"]},
        ),
        ("n S pm e\nJ1 6.0 +/- 1.2\n", {"n": ["J1"], "S": [6], "pm": ["+/-"], "e": [1.2]}),
        (
            "n S note\nJ1 6.0\nJ22 17.0 a jet\n",
            {"n": ["J1", "J22"], "S": [6, 17], "note": [None, "a jet"]},
        ),
        (f"id,S\n{2**60 + 1},1\nnan,2\n,3\n", {"id": [2**60 + 1, None, None], "S": [1, 2, 3]}),
    ],
)
def test_spaces_and_blanks_in_plain_text(read_catalog_text, contents, text, expected):
    assert contents(read_catalog_text(text)) == expected


def test_a_title_and_every_unit_are_kept(read_catalog_text):
    table = read_catalog_text("Peaks, in a field\nS,nu,logS,x\nmJy,[MHz],log(Jy),foo\n1,2,3,4\n")
    assert [str(column.unit) for column in table.itercols()] == ["mJy", "MHz", "dex(Jy)", "foo"]
    assert table.meta["comments"] == ["Peaks, in a field"]
