import csv
import os

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st

from astro_deboost import read_catalog, write_catalog
from astro_deboost.io import _write

SUFFIXES = ["fits", "ecsv", "vot", "csv"]
GAP = [False, True, False]


@pytest.fixture
def table():
    table = QTable(
        {
            "name": ["#1 B\u00e9th \u03b1", "=1+1", 'a, "b" \\n'],
            "id": ["001", "002", "010"],
            "code": ["1e3", "2", "3"],
            "flux": [1 / 3, np.nan, -1e-300] * u.mJy / u.beam,
            "single": np.array([0.1, np.inf, 3], ">f4"),
            "deboost_flags": np.array([0, 513, 4], np.int32),
            "small": np.array([-1, 2, 3], np.int8),
            "unsigned": np.array([1, 2, 65535], np.uint16),
            "bytes": [b"a", b"bc", b"d"],
            "gappy": Masked([1.5, 77.0, 3.0] * u.Jy, mask=GAP),
            "count": MaskedColumn([999999, 77, -(2**63)], mask=GAP),
            "truth": MaskedColumn([True, True, False], mask=GAP),
            "word": MaskedColumn(["a", "77", "b"], mask=GAP),
            "objects": np.array(["a", None, "b"], object),
            "S/N \u00b5": [1.5, 2.5, 3.5],
        },
        meta={
            "ADBVERS": "1.0",
            "ADBPRIOR": "a model, with a long description " * 8 + "that's 'quoted' &",
            "ADBBEAM": "several words " * 20 + "end",
            "ADBBEAM2": "<Beam: Gaussian>",
            "ADBALPHA": 1.5,
            "ADBBANDS": 2,
            "observer": {"name": "B\u00e9th", "radius": 3 * u.arcsec, "none": None},
        },
    )
    table["flux"].info.description = "Flux at 850 \u00b5m"
    table["flux"].info.format = ".2f"
    return table


def values(column):
    data = np.asarray(getattr(column, "unmasked", column))
    return np.ma.array(data, mask=getattr(column, "mask", False)).tolist()


def round_trip(table, path):
    write_catalog(table, path, overwrite=True)
    return read_catalog(path)


@pytest.mark.parametrize("suffix", [*SUFFIXES, "fits.gz", "ecsv.gz"])
def test_round_trip(table, tmp_path, suffix):
    back = round_trip(table, tmp_path / f"a.{suffix}")
    assert back.colnames == table.colnames
    expected = {name: values(table[name]) for name in table.colnames}
    expected["bytes"] = ["a", "bc", "d"]
    if suffix == "vot":
        expected["gappy"][1] = np.nan
    back["single"] = back["single"].astype(np.float32)
    np.testing.assert_equal({name: values(back[name]) for name in back.colnames}, expected)
    if suffix != "csv":
        assert back["deboost_flags"].dtype == np.int32
        assert (back["flux"].unit, back["gappy"].unit) == (u.mJy / u.beam, u.Jy)
        assert back["flux"].info.description == table["flux"].info.description
        assert {key: back.meta[key] for key in table.meta} == table.meta


def test_other_fits_readers_see_plain_cards_and_no_masked_value(table, tmp_path):
    write_catalog(table, tmp_path / "a.fits")
    data, header = fits.getdata(tmp_path / "a.fits", header=True, memmap=False)
    assert (header["ADBALPHA"], header["ADBBEAM"]) == (1.5, table.meta["ADBBEAM"])
    assert np.isnan(data["gappy"][1])
    assert table["gappy"].unmasked[1] == 77 * u.Jy


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_sky_coordinates(tmp_path, suffix):
    table = QTable({"sky": SkyCoord([10.5, 20], [-5, 6.25], unit="deg"), "flux": [1, 2] * u.Jy})
    back = round_trip(table, tmp_path / f"a.{suffix}")
    dec = back["sky"].dec if suffix in ("fits", "ecsv") else back["sky.dec"]
    assert values(dec) == [-5, 6.25]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_no_rows(table, tmp_path, suffix):
    back = round_trip(table[:0], tmp_path / f"a.{suffix}")
    assert (len(back), back.colnames) == (0, table.colnames)


@pytest.mark.parametrize("suffix", SUFFIXES[:3])
@pytest.mark.parametrize("unit", ["uK_CMB", "MJy / sr", "Jy / pix", "%", "1 / (mJy deg2)"])
def test_unusual_units(tmp_path, suffix, unit):
    column = Column([1.0], unit=u.Unit(unit, parse_strict="silent"))
    assert round_trip(Table({"a": column}), tmp_path / f"a.{suffix}")["a"].unit == column.unit


def test_no_cell_of_a_csv_is_a_formula(tmp_path):
    texts = ["=A1", "+1", "-2+3", "@SUM(A1)", "\t=1", " =1", "'=1", "a\n=1", "'tis"]
    table = Table({"=name": texts, "flux": np.full(len(texts), -1.5)})
    assert round_trip(table, tmp_path / "a.csv")["=name"].tolist() == texts
    with (tmp_path / "a.csv").open(newline="") as stream:
        first, second = zip(*csv.reader(stream), strict=True)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in first)
    assert set(second[1:]) == {"-1.5"}


@given(
    st.lists(
        st.text("ab1 .,;|#'\"=-\\\u00e9\u03b1", min_size=1).map(str.strip).filter(bool),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(SUFFIXES),
)
def test_any_text_stays_text(tmp_path_factory, texts, suffix):
    table = Table({"text": texts, "flux": np.full(len(texts), 1.5)})
    back = round_trip(table, tmp_path_factory.getbasetemp() / f"text.{suffix}")
    assert back["text"].tolist() == texts


def test_files_are_kept_unless_overwritten_in_full(table, tmp_path, monkeypatch):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(FileExistsError):
        write_catalog(table, path)

    def interrupt(column):
        raise KeyboardInterrupt

    monkeypatch.setattr(_write, "_cells", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_catalog(table, path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_formats_by_name(table, tmp_path):
    with pytest.raises(ValueError, match="Cannot tell the format"):
        write_catalog(table, tmp_path / "a.out")
    with pytest.raises(ValueError, match="format must be"):
        write_catalog(table, tmp_path / "a.out", format="xlsx")
    write_catalog(table, tmp_path / "a.out", format="ascii.ecsv")
    assert len(Table.read(tmp_path / "a.out", format="ascii.ecsv")) == 3


def test_metadata_from_a_newer_version_are_refused(tmp_path):
    Table({"a": [1]}, meta={"ADBMETA": '{"format":2,"meta":{}}'}).write(tmp_path / "a.fits")
    with pytest.raises(ValueError, match="Upgrade"):
        read_catalog(tmp_path / "a.fits")


def test_a_row_with_no_values_stays_in_a_csv(tmp_path):
    table = Table({"name": ["a", "", "b"], "flux": MaskedColumn([1.5, 2, 3], mask=GAP)})
    assert round_trip(table, tmp_path / "a.csv")["flux"].tolist() == [1.5, None, 3]


ODD_TEXT = [
    *("a\x07", "a\nb", "a\n\n#b", "a\r\nb", "a\tb", "a\x00b", "\ufeffa", "\udc80", "\uffff"),
    *("a\u2028b", "\\n\u00e9\x01", "L" * 70, "\u00e9" * 30, "a'b " * 20 + "c", "<a&b>", "#a"),
]


@pytest.mark.parametrize("suffix", SUFFIXES[:3])
def test_odd_names_cells_and_metadata_come_back(tmp_path, suffix):
    columns = {
        text: MaskedColumn([text, "x", "y"], mask=GAP, description=text) for text in ODD_TEXT
    }
    columns |= {"L" * 71: [1, 2, 3], "a ": [1, 2, 3], "\u00e9": [1, 2, 3], "\\xe9": [4, 5, 6]}
    table = Table(columns, meta={text: text for text in ODD_TEXT})
    back = round_trip(table, tmp_path / f"a.{suffix}")
    assert back.colnames == table.colnames
    assert [c.tolist() for c in back.itercols()] == [c.tolist() for c in table.itercols()]
    assert {key: back.meta[key] for key in table.meta} == table.meta


def test_fits_holds_a_mixin_with_an_odd_name_and_a_unit_with_a_greek_letter(tmp_path):
    name = "posici\u00f3n " * 8 + "x"
    table = Table({name: SkyCoord([1.0], [2.0], unit="deg"), "T": [1.0]})
    table["T"].unit = u.UnrecognizedUnit("\u00b5K_CMB")
    back = round_trip(table, tmp_path / "a.fits")
    assert (back[name].dec.deg, str(back["T"].unit)) == (2.0, "uK_CMB")


def test_what_csv_cannot_hold_is_refused(tmp_path):
    with pytest.raises(ValueError, match="CSV cannot hold"):
        write_catalog(Table({"name": ["a\x00b"]}), tmp_path / "a.csv")


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "ids",
    [
        Column([2**60 + 1, 2**60 + 2, 3], format=".3g"),
        MaskedColumn([2**64 - 1, 1, 2**63 + 1], mask=GAP, dtype=np.uint64),
        Column([2**63 + 1, -1, 3], dtype=object),
        Column([2**60 + 1, 0.5, 2**70 + 1], dtype=object),
        Column([2**60 + 1, 0.5, 3], dtype=object),
    ],
)
def test_long_ids_keep_every_digit(tmp_path, suffix, ids):
    back = round_trip(Table({"id": ids, "flux": [1.5] * 3}), tmp_path / f"a.{suffix}")
    assert list(map(str, back["id"].tolist())) == list(map(str, ids.tolist()))


@pytest.mark.parametrize("suffix", ["ecsv", "csv"])
def test_text_written_in_parts_is_whole(table, tmp_path, monkeypatch, suffix):
    table["lines"] = ["a", "b\nc", "d"]
    whole = round_trip(table[::-1], tmp_path / f"a.{suffix}")
    monkeypatch.setattr(_write, "_CELLS_AT_ONCE", 1)
    parts = round_trip(table[::-1], tmp_path / f"b.{suffix}")
    np.testing.assert_equal(*([values(c) for c in t.itercols()] for t in (parts, whole)))


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.parametrize("suffix", [*SUFFIXES, "csv.gz"])
def test_a_full_disk_is_named_and_leaves_the_old_file(tmp_path, suffix):
    import resource

    path, table = tmp_path / f"a.{suffix}", Table({"flux": np.linspace(1, 2, 200_000)})
    path.write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    try:
        with pytest.raises(OSError, match=f"Cannot write {path}: .*Nothing was written"):
            write_catalog(table, path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["NA", "null", "nan", "850", "1.5"])
def test_a_csv_header_that_looks_like_data(tmp_path, name):
    back = round_trip(Table({name: [1, 2], "flux": [1.5, 2.5]}), tmp_path / "a.csv")
    assert (back.colnames, back[name].tolist()) == ([name, "flux"], [1, 2])
