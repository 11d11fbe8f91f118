import csv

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
