import gzip

import pytest
from astropy.io import fits
from astropy.table import Table

from astro_deboost import DeboostWarning, read_catalog
from astro_deboost.io._formats import read_table_file
from astro_deboost.io.text._names import find_column


@pytest.mark.parametrize(
    ("name", "shape", "column", "first"),
    [
        ("formats/1904_comp.fits", (51, 27), "peak_flux", 0.48966414),
        ("formats/cds2.dat", (215, 29), "3.6mag", 8.54),
        ("formats/kang2010.xml", (50, 22), "Seq", 1),
        ("formats/sextractor2.dat", (5, 9), "XWIN_IMAGE", 100.523),
        ("formats/sources_4C23_850_cal_crop_MF.dat", (80, 8), "obj_id", "001"),
        ("formats/tbdsf_process_image.in_fits.pybdsf.srl", (43, 64), "Peak_flux", 0.020521053),
        ("formats/tbdsf_process_image.in_fits.pybdsf.srl.FITS", (43, 64), "Peak_flux", 0.020521053),
        ("formats/vizier/table1.dat", (15, 18), "Bmag", 14.79),
        ("spt/source_catalog_vieira09_3sigma.dat", (3496, 18), "ID", 0),
        ("spt/source_table_vieira09_3sigma.dat", (3496, 22), "S_220r", 11.58),
        ("beams/profile_AR1_2009_pixwin_130224.txt", (10000, 2), "col2", 1),
        ("counts/Radio_model_counts_1d4GHz.txt", (100, 5), "logs", -6),
    ],
)
def test_real_files(public_data, name, shape, column, first):
    table = read_catalog(public_data / name)
    assert (len(table), len(table.colnames)) == shape
    assert getattr(table[column][0], "value", table[column][0]) == pytest.approx(first)


def test_the_spt_table_s_cell_of_asterisks(public_data):
    table = read_catalog(public_data / "spt/source_table_vieira09_3sigma.dat")
    assert table["alpha_raw"].dtype == float
    assert table["ID"][table["alpha_raw"].mask].tolist() == ["SPT-S_J052736-5006.2"]


def test_counts_followed_by_a_redshift_distribution(public_data):
    with pytest.warns(DeboostWarning, match="line 110"):
        table = read_table_file(public_data / "counts/Radio_model_counts_4d8GHz.txt")
    assert (len(table), table["logs"][-1]) == (100, 1.92)


def test_readme_elsewhere(public_data, tmp_path):
    folder = public_data / "formats/vizier"
    path = tmp_path / "table1.dat.gz"
    path.write_bytes(gzip.compress((folder / "table1.dat").read_bytes()))
    assert read_table_file(path, readme=folder / "ReadMe")["Vmag"][0] == 13.35


def test_choosing_among_fits_tables(tmp_path):
    path = tmp_path / "two.fits"
    tables = [fits.BinTableHDU(Table({"a": [n]}), name=f"T{n}") for n in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    with pytest.warns(DeboostWarning, match="1 T1, 2 T2"):
        assert read_catalog(path)["a"] == [1]
    assert read_catalog(path, hdu="t2")["a"] == read_catalog(path, hdu=2)["a"] == [2]
    for hdu in (0, 7, "absent"):
        with pytest.raises(ValueError, match="is no table"):
            read_catalog(path, hdu=hdu)


@pytest.mark.parametrize("name", ["cut.fits", "cut.fits.gz", "cut.xml"])
def test_files_cut_short(tmp_path, name):
    path = tmp_path / name
    Table({"a": range(5000)}).write(path, format="votable" if "xml" in name else "fits")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises((ValueError, OSError), match=name):
        read_catalog(path)


def test_only_local_files_are_read(tmp_path):
    rows = tmp_path / "rows.fits"
    with pytest.raises(ValueError, match="only local files"):
        read_catalog(rows.as_uri())
    with pytest.raises(FileNotFoundError):
        read_catalog(rows)
    with pytest.raises(IsADirectoryError):
        read_catalog(tmp_path)
    path = tmp_path / "linked.xml"
    path.write_text(
        f'<VOTABLE><RESOURCE><TABLE><DATA><FITS><STREAM href="{rows.as_uri()}"/></FITS></DATA>'
        "</TABLE></RESOURCE></VOTABLE>"
    )
    with pytest.raises(ValueError, match="in another file"):
        read_catalog(path)


def test_finding_a_column():
    names = ["S_150", "s_220", "S_220 ", "flux"]
    assert find_column(names, " s_150") == "S_150"
    assert find_column(names, "s_220") == "s_220"
    assert find_column(names, "Flux [mJy]") == "flux"
    with pytest.raises(ValueError, match="could be any"):
        find_column(names, "S_220")
    with pytest.raises(ValueError, match="Near matches: 'S_150'"):
        find_column(names, "S150")
