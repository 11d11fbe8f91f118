import astropy.units as u
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from astro_deboost import DeboostWarning, read_catalog, write_catalog
from astro_deboost.io._read import as_table


def with_units(**units):
    return Table(
        {
            name: MaskedColumn([2.0, 1.0], mask=[0, 1], unit=u.UnrecognizedUnit(unit))
            for name, unit in units.items()
        }
    )


@pytest.mark.parametrize(
    ("spelling", "unit"),
    [
        ("[mJy]", u.dex(u.mJy)),
        ("[mJy/beam]", u.dex(u.mJy / u.beam)),
        ("log(Jy)", u.dex(u.Jy)),
        ("log10 (uJy)", u.dex(u.uJy)),
        ("10-3Jy", u.mJy),
        ("10^-3 Jy/beam", u.mJy / u.beam),
        ("JY/BEAM", u.Jy / u.beam),
        ("---", None),
        ("ADU per fortnight", u.UnrecognizedUnit("ADU per fortnight")),
        ("log(furlongs)", u.UnrecognizedUnit("log(furlongs)")),
        ("uK_CMB", u.UnrecognizedUnit("uK_CMB")),
    ],
)
def test_spellings(spelling, unit, contents):
    table = as_table(as_table(with_units(logS=spelling)))
    assert table["logS"].unit == unit
    assert contents(table) == {"logS": [2, None]}


def test_brackets_outside_the_cds():
    with pytest.warns(DeboostWarning, match="'S'.*logarithm"):
        assert as_table(with_units(S="[mJy]"))["S"][0].physical == 100 * u.mJy
    assert as_table(with_units(S="[mJy]", ra="[deg]"))["S"][0] == 2 * u.mJy


@pytest.mark.parametrize("suffix", ["ecsv", "vot"])
def test_a_logarithm_is_written_and_read(tmp_path, suffix):
    write_catalog(with_units(logS="[mJy]"), tmp_path / f"a.{suffix}")
    assert read_catalog(tmp_path / f"a.{suffix}")["logS"][0].physical == 100 * u.mJy


@pytest.mark.parametrize("unit", ["[mJy]", "dex(mJy)", "log(mJy)"])
def test_a_logarithm_in_fits(tmp_path, unit):
    column = fits.Column("logS", "D", unit=unit, array=[2.0])
    fits.BinTableHDU.from_columns([column]).writeto(tmp_path / "a.fits")
    assert read_catalog(tmp_path / "a.fits")["logS"][0].physical == 100 * u.mJy


@pytest.mark.parametrize("unit", ["", "--", "id", "count"])
def test_long_integers_stay_exact_under_any_unit(unit, contents):
    ids = MaskedColumn([2**60 + 1, 0, 2**60 + 2], mask=[0, 1, 0], unit=unit)
    assert contents(as_table({"id": ids})) == {"id": [2**60 + 1, None, 2**60 + 2]}
