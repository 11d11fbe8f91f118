"""Every accepted form of one catalogue gives the same measurements and the same result."""

import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Column, QTable, Table

from astro_deboost import Band, Beam, PowerLawCounts, deboost, published_counts, read_catalog
from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.instrument._band import resolve_bands

FLUX, NOISE = np.array([7.25, -0.5, 12.0]), np.array([1.25, 1.5, 0.75])
BEAM = Beam.gaussian(15 * u.arcsec)
AREA = np.pi / (4 * np.log(2)) * (15 * u.arcsec) ** 2
CSV = "id,name,flux,err\n1,B\u00e9a,7.25,1.25\n2,b,-0.5,1.5\n3,c,12,0.75\n"
MRT = """Title: A survey
Authors: A.
Table: Sources
================================================================================
Byte-by-byte Description of file: sources.dat
--------------------------------------------------------------------------------
   Bytes Format Units Label Explanations
--------------------------------------------------------------------------------
   1-  5 F5.2   mJy   flux  Flux density
   7- 10 F4.2   mJy   err   Its error
--------------------------------------------------------------------------------
"""
FIXED = " 7.25 1.25\n-0.50 1.50\n12.00 0.75\n"
GHZ = 150 * u.GHz
COUNTS = published_counts("geach2017").scaled(1)  # used at any frequency, without a warning
MJY = {"flux_unit": "mJy"}


def table(unit="mJy", factor=1.0, dtype=float):
    unit = u.Unit(unit, parse_strict="silent")
    columns = {"flux": FLUX, "err": NOISE}
    return Table({k: Column(v * factor, unit=unit, dtype=dtype) for k, v in columns.items()})


def text(content, encoding="utf-8", **options):
    def make(folder):
        (folder / "sources").write_bytes(content.encode(encoding))
        return folder / "sources", options

    return make


def written(format):
    def make(folder):
        table().write(folder / "sources", format=format)
        return str(folder / "sources"), {}

    return make


def fits_in_a_late_extension(folder):
    hdu = fits.table_to_hdu(table(dtype=np.float32))
    hdu.header["TUNIT1"], hdu.header["TUNIT2"] = "MJY/BEAM", "mJy/Beam"
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.ones((2, 2))), hdu]).writeto(folder / "a")
    (folder / "a.gz").write_bytes(gzip.compress((folder / "a").read_bytes()))
    return folder / "a.gz", {}


def vizier(folder):
    (folder / "ReadMe").write_text(MRT)
    (folder / "sources.dat").write_text(FIXED)
    return folder / "sources.dat", {}


def data_frame(_):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"name": list("abc"), "flux": FLUX, "err": NOISE}, index=[7, 3, 5])
    return frame.astype({"flux": "Float64"}), MJY


def per_brightness(unit, equivalency=()):
    return (1 * u.mJy / AREA).to_value(unit, equivalency)


def series(_):
    pandas = pytest.importorskip("pandas")
    return pandas.Series(FLUX), {"noise": pandas.Series(NOISE), **MJY}


FORMS = {
    "Table": lambda _: (table(), {}),
    "QTable": lambda _: (QTable(table()), {}),
    "masked Table": lambda _: (Table(table(), masked=True), {}),
    "DataFrame": data_frame,
    "Series": series,
    "structured array": lambda _: (table(dtype=">f4").as_array(keep_byteorder=True), MJY),
    "HDU": lambda _: (fits.table_to_hdu(table()), {}),
    "FITS records": lambda _: (fits.table_to_hdu(table()).data, {}),
    "dict": lambda _: ({"flux": FLUX * u.mJy, "err": list(NOISE * u.mJy)}, {}),
    "Quantity": lambda _: (FLUX * u.mJy, {"noise": NOISE / 1e3 * u.Jy}),
    "list": lambda _: (list(FLUX), {"noise": list(NOISE), **MJY}),
    "text cells": lambda _: ({"flux": FLUX.astype(str), "err": NOISE.astype("S")}, MJY),
    "Jy": lambda _: (table("Jy", 1e-3), {}),
    "uJy/beam": lambda _: (table("uJy/beam", 1e3), {}),
    "JY/BEAM": lambda _: (table("JY/BEAM", 1e-3), {}),
    "Jy/pixel": lambda _: (
        table("Jy/pix", per_brightness(u.Jy / u.arcsec**2) * 9),
        {"pixel_scale": 3 * u.arcsec},
    ),
    "MJY/SR": lambda _: (table("MJY/SR", per_brightness(u.MJy / u.sr)), {}),
    "uK_CMB": lambda _: (
        table("uK_CMB", per_brightness(u.uK, u.thermodynamic_temperature(GHZ, 2.7255 * u.K))),
        {},
    ),
    "K": lambda _: (
        table("K", per_brightness(u.K, u.brightness_temperature(GHZ))),
        {"temperature": "rayleigh-jeans"},
    ),
    "FITS": written("fits"),
    "FITS, late and gzipped": fits_in_a_late_extension,
    "ECSV": written("ascii.ecsv"),
    "VOTable": written("votable"),
    "IPAC": written("ascii.ipac"),
    "MRT": text(MRT + FIXED),
    "VizieR": vizier,
    "SExtractor": text("#   1 FLUX  Flux [mJy]\n#   2 ERR  Error [mJy]\n" + FIXED),
    "CSV": text(CSV, **MJY),
    "byte-order mark": text(CSV, "utf-8-sig", **MJY),
    "UTF-16 with tabs": text(CSV.replace(",", "\t"), "utf-16", **MJY),
    "Latin-1": text(CSV, "latin-1", **MJY),
    "decimal commas": text(CSV.replace(",", ";").replace(".", ","), **MJY),
    "CRLF": text(CSV.replace("\n", "\r\n"), **MJY),
    "titles": text("Sources of 2024,,,\nDeep field, version 2\n\n" + CSV, **MJY),
    "empty rows": text(CSV.replace("\n", "\n,,,\n\n"), **MJY),
    "empty cells": text(CSV.replace(",b,", ",,").replace("\n", ",\n"), **MJY),
    "stray spaces": text(CSV.replace(",", " , "), **MJY),
    "capitals": text(CSV.upper(), flux="flux", noise="Err", **MJY),
    "white space": text("# " + CSV.replace(",", "   "), **MJY),
    "units in the names": text(CSV.replace("flux,err", "flux (mJy),err [mJy]")),
    "no header": text(FIXED, flux="col1", noise="col2", **MJY),
}


@pytest.fixture(params=FORMS)
def form(request, tmp_path):
    """The sources, and the keywords that they need."""
    return FORMS[request.param](tmp_path)


def test_same_measurements(form):
    sources, options = form
    found = read_measurements(sources, resolve_bands([Band("a", GHZ, beam=BEAM, **options)]))
    np.testing.assert_allclose(found.flux[:, 0], FLUX, rtol=1e-12)
    np.testing.assert_allclose(found.noise[:, 0], NOISE, rtol=1e-12)
    assert not found.flags.any()
    assert isinstance(found.table, QTable)


def deboosted(sources, **options):
    return deboost(sources, COUNTS, beam=BEAM, spectral=GHZ, likelihood="gaussian", **options)[
        "flux_deboosted"
    ]


@pytest.fixture(scope="module")
def clean_result():
    return deboosted(FLUX * u.mJy, noise=NOISE * u.mJy)


def test_same_result(form, clean_result):
    sources, options = form
    assert u.allclose(deboosted(sources, **options), clean_result, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "columns", "fwhm", "unit"),
    [
        ("1904_comp.fits", ("peak_flux", "local_rms"), 15 * u.arcmin, "Jy/beam"),
        (
            "tbdsf_process_image.in_fits.pybdsf.srl",
            ("Peak_flux", "Isl_rms"),
            45 * u.arcsec,
            "Jy/beam",
        ),
        (
            "tbdsf_process_image.in_fits.pybdsf.srl.FITS",
            ("Peak_flux", "Isl_rms"),
            45 * u.arcsec,
            None,
        ),
        ("sources_4C23_850_cal_crop_MF.dat", ("flux", "err"), 20 * u.arcsec, "mJy"),
    ],
)
@pytest.mark.filterwarnings("ignore:5 of 51 rows.*shows to be bad")  # Aegean could not fit them
def test_real_catalogues_are_deboosted_unaided(public_data, name, columns, fwhm, unit):
    path = public_data / "formats" / name
    radio = PowerLawCounts(200 / (u.Jy * u.sr), 1 * u.Jy, 2.0, s_min=0.01 * u.mJy, s_max=100 * u.Jy)
    is_scuba2 = unit == "mJy"
    counts = COUNTS if is_scuba2 else radio
    result = deboost(path, counts, beam=fwhm, flux_unit=unit, mean_subtracted=is_scuba2)
    flux, noise = (np.asarray(read_catalog(path)[column]) for column in columns)
    shift = (result["flux_deboosted"].value - flux) / noise
    assert np.all(shift[(flux > 4 * noise) & (flux < 10 * noise)] < 0)
    # A fit falls a little short of the map's maximum, which outweighs a bright source's boost.
    assert np.all(shift[flux > 4 * noise] < 0.15)
    assert np.all(shift[flux > 10 * noise] > -1.5)
    assert np.any(flux > 10 * noise)
