import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn, QTable
from numpy.testing import assert_allclose

import astro_deboost as adb

DNDS = 1 / (u.mJy * u.deg**2)
FLUX = [1, 10, 100] * u.mJy
COUNTS = [1000, 1, 0.01] * DNDS
UNITS = {"flux_unit": "mJy", "dnds_unit": "1 / (mJy deg2)"}
JANSKY = {"flux_unit": "Jy", "dnds_unit": "1 / (Jy sr)"}
read = adb.TabulatedCounts.read


@pytest.fixture
def text_file(tmp_path):
    def write(text):
        (tmp_path / "counts.txt").write_text(text)
        return tmp_path / "counts.txt"

    return write


def test_a_power_law_between_nodes_in_any_order():
    model = adb.TabulatedCounts(FLUX[[2, 0, 1]], COUNTS[[2, 0, 1]], amplitude=2)
    found = model([0.9, 1, 2, 20, 100, 101] * u.mJy).to_value(DNDS)
    assert_allclose(found, 2 * np.array([0, 1000, 125, 0.25, 0.01, 0]))


def test_limits_past_the_table_continue_its_slopes():
    model = adb.TabulatedCounts(FLUX, COUNTS, s_min=0.1 * u.mJy, s_max=1 * u.Jy)
    assert_allclose(model([0.1, 1000] * u.mJy).to_value(DNDS), [1e6, 1e-4])


def test_zeros_at_the_ends_are_limits():
    model = adb.TabulatedCounts([1, 2, 3, 4] * u.mJy, [0, 5, 2, 0] * DNDS, s_max=1 * u.Jy)
    assert (model.s_min, model.s_max) == (2 * u.mJy, 3 * u.mJy)


def test_the_table_is_a_copy():
    dnds = COUNTS.copy()
    model = adb.TabulatedCounts(FLUX, dnds)
    dnds *= 2
    assert u.allclose(model(FLUX), COUNTS)
    with pytest.raises(ValueError, match="read-only"):
        model.dnds[0] = 0 * DNDS


@pytest.mark.parametrize(
    ("flux", "dnds", "message"),
    [
        (FLUX.value, COUNTS, "flux has no unit"),
        (FLUX, COUNTS * u.mJy, "per flux per solid angle"),
        (FLUX, COUNTS[:2], "one length"),
        (FLUX[:1], COUNTS[:1], "two rows"),
        ([1, 1, 2] * u.mJy, COUNTS, "twice"),
        ([0, 1, 2] * u.mJy, COUNTS, "must be positive"),
        (FLUX, [1, -1, 1] * DNDS, "negative"),
        (FLUX, [1, 0, 1] * DNDS, "zero at 10 mJy"),
        (FLUX, MaskedColumn([3, 2, 1], unit=COUNTS.unit, mask=[0, 1, 0]), "missing.*row 2"),
    ],
)
def test_bad_tables(flux, dnds, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        adb.TabulatedCounts(flux, dnds)


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_units_come_from_the_file(tmp_path, suffix):
    path = tmp_path / f"counts.{suffix}"
    QTable({"id": [1, 2, 3], "S": FLUX.to(u.Jy), "N": COUNTS}).write(path)
    assert u.allclose(read(path, flux_column="s", dnds_column=-1)(FLUX), COUNTS)
    with pytest.raises(u.UnitsError, match="is in Jy, but flux_unit is mJy"):
        read(path, flux_column="S", dnds_column="N", flux_unit="mJy")
    with pytest.raises(u.UnitsError, match="euclidean=False"):
        read(path, flux_column="S", dnds_column="N", euclidean=True)


def test_a_column_in_dex_is_a_logarithm(tmp_path):
    QTable({"S": u.Dex(FLUX), "N": COUNTS}).write(tmp_path / "counts.ecsv")
    for log_flux in (False, True):
        assert u.allclose(read(tmp_path / "counts.ecsv", log_flux=log_flux)(FLUX), COUNTS)


@pytest.mark.parametrize(
    "unit", ["Jy1.5 / sr", "Jy^1.5/sr", "1/Jy/sr", "1 / (Jy sr)", u.Jy**1.5 / u.sr]
)
def test_logarithms_of_euclidean_counts(text_file, unit):
    weighted = (COUNTS * FLUX**2.5).to_value(u.Jy**1.5 / u.sr)
    path = text_file("".join(f"{i} {np.log10(value):.12f}\n" for i, value in enumerate(weighted)))
    model = read(
        path, flux_unit="mJy", dnds_unit=unit, log_flux=True, log_dnds=True, euclidean=True
    )
    assert u.allclose(model(FLUX), COUNTS)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 9\n2 3\n", {}, "no unit: give flux_unit"),
        ("1 9\n2 3\n", {"flux_unit": "mJy"}, "no unit: give dnds_unit"),
        ("1 9\n2 3\n", UNITS | {"flux_unit": "milli"}, "not a unit"),
        ("1 9\n2 3\n", UNITS | {"dnds_unit": "Jy1.5/sr"}, "euclidean=True"),
        ("1 9\n2 3\n", UNITS | {"dnds_column": 2}, "dnds_column=2 is not among"),
        ("S N\n1 9\n2 3\n", UNITS | {"dnds_column": "dnds"}, "'S', 'N'"),
        ("1 9\n2 3\n", UNITS | {"dnds_column": 0}, "both"),
        ("-2 9\n-1 3\n", UNITS, "log_flux=True"),
        ("-2 9\n-1 3\n", UNITS | {"euclidean": True}, "log_flux=True"),
        ("1 0.5\n2 -0.3\n", UNITS, "log_dnds=True"),
        ("S,N\n1,9\n2,\n3,1\n", UNITS, "missing.*row 2"),
        ("1 9\n2 3\n3 1\n1.5 7\n2.5 2\n", UNITS, "turn back at row 4"),
    ],
)
def test_bad_files(text_file, text, options, message):
    with pytest.raises((ValueError, u.UnitsError), match=f"counts.txt.*{message}"):
        read(text_file(text), **options)


def test_public_tables_of_dnds(public_data):
    folder = public_data / "counts"
    paths = [*folder.glob("Bethermin_*"), folder / "ns_148GHz_modC2Ex.dat"]
    assert len(paths) > 1
    for path in paths:
        flux, dnds = np.loadtxt(path, usecols=(0, 1)).T
        assert_allclose(read(path, **JANSKY)(flux * u.Jy).to_value("1/(Jy sr)"), dnds, rtol=1e-9)
    measured = read(folder / "ncts850_Geach2017.data", **UNITS)
    assert_allclose(measured([3.5, 15.5] * u.mJy).to_value(DNDS), [451, 0.3])


@pytest.mark.parametrize("band", ["100", "143", "217", "1d4"])
def test_public_radio_tables(public_data, band):
    path = public_data / f"counts/Radio_model_counts_{band}GHz.txt"
    is_log = band != "1d4"
    model = read(
        path, dnds_column="dnds_total", log_flux=True, log_dnds=is_log, euclidean=True, **JANSKY
    )
    rows = np.loadtxt(path)
    flux = 10 ** rows[:, 0]
    weighted = model(flux * u.Jy).to_value("1/(Jy sr)") * flux**2.5
    assert_allclose(weighted, 10 ** rows[:, -1] if is_log else rows[:, 1], rtol=1e-9)


def test_a_second_table_is_left_out_with_a_warning(public_data):
    path = public_data / "counts/Radio_model_counts_4d8GHz.txt"
    with pytest.warns(adb.DeboostWarning):
        model = read(path, log_flux=True, euclidean=True, **JANSKY)
    assert model.flux.size == 100
    assert u.allclose(model.s_max, 10**1.92 * u.Jy)
