import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from images import hdu_list, header
from numpy.testing import assert_allclose

from astro_deboost.io.images._header import (
    beam_in,
    filter_evidence,
    interferometer_evidence,
    spectral_in,
)
from astro_deboost.io.images._read import read_image
from astro_deboost.io.images._wcs import wcs_of_header

ROUND = {"BMAJ": 0.004, "BMIN": 0.004}


def cards(**values):
    result = header()
    for key, value in values.items():
        result[key] = value
    return result


@pytest.mark.parametrize(
    "stated",
    [
        cards(BMAJ=9 / 3600, BMIN=6 / 3600, BPA=100.0),
        cards(BMAJ=6 / 3600, BMIN=9 / 3600, BPA=10.0),
        cards(BMAJ=(9.0, "[arcsec]"), BMIN=6.0, BPA="100"),
        cards(BMAJ=0.0, HISTORY="AIPS   CLEAN BMAJ=  2.5000E-03 BMIN=  1.66667E-03 BPA= 100.00"),
    ],
)
def test_a_beam_in_a_header(stated):
    assert_allclose(beam_in(stated)[:3], (9, 6, 100), rtol=1e-5)


def test_a_beam_in_a_table():
    beams = Table({"BMAJ": [9.0] * u.arcsec, "BMIN": [6.0] * u.arcsec, "BPA": [100.0] * u.deg})
    image = read_image(hdu_list(fits.BinTableHDU(beams, name="BEAMS")))
    assert_allclose(beam_in(image.header)[:3], (9, 6, 100))


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        (cards(CTYPE3="FREQ", CRVAL3=1e9, CRPIX3=-3.0, CDELT3=1e8, RESTFRQ=2e9), 1.4 * u.GHz),
        (cards(CTYPE4="FREQ-LSR", CRVAL4=150.0, CUNIT4="MHZ"), 150 * u.MHz),
        (cards(CTYPE3="WAVE", CRVAL3=850.0, CUNIT3="microns"), 850 * u.um),
        (cards(CTYPE3="VRAD", CRVAL3=1e7, RESTFREQ=2.3e11), 230 * u.GHz),
        (cards(WAVELNTH=(250.0, "[micrometer] reference wavelength")), 250 * u.um),
        (cards(FREQ=(148.0, "GHz")), 148 * u.GHz),
        (cards(FREQ=148.0), None),
        (cards(WAVELEN=250.0), None),
        (cards(RESTFRQ=1420405751.786), None),
    ],
)
def test_the_frequency_is_read_and_never_guessed(stated, expected):
    found = spectral_in(stated)
    assert found is None if expected is None else u.isclose(found[0], expected)


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        (cards(TELESCOP="MeerKAT"), True),
        (cards(TELESCOP="e-MERLIN"), True),
        (cards(ORIGIN="WSClean"), True),
        (cards(HISTORY="taskname=tclean"), True),
        (header(projection="SIN", **ROUND), True),
        (cards(BMAJ=0.004, BMIN=0.003), True),
        (cards(**ROUND), False),
        (cards(HISTORY="We clean the timestreams of spikes"), False),
        (header(projection="SIN", TELESCOP="IRAM 30m", **ROUND), False),
    ],
)
def test_interferometers(stated, expected):
    assert bool(interferometer_evidence(stated)) is expected


@pytest.mark.parametrize(
    ("stated", "name", "expected"),
    [
        (cards(HISTORY="picard SCUBA2_MATCHED_FILTER"), "", True),
        (cards(EXTNAME="MFILT"), "", True),
        (cards(INSTRUME="SCUBA-2"), "field_850_mf.fits", True),
        (cards(INSTRUME="SCUBA-2"), "field_850_NMF.fits", False),
        (cards(HISTORY="MATCHED_FILTER = 0"), "field-MFS-image.fits", False),
        (cards(HISTORY="non-match-filtered map"), "", False),
    ],
)
def test_filtered_maps(stated, name, expected):
    assert bool(filter_evidence(stated, name)) is expected


@pytest.mark.parametrize(
    "changes",
    [
        {"CUNIT1": "Degrees", "CUNIT2": "DEGREE"},
        {"CDELT1": "-8.3333333333E-4", "CRVAL2": "30.0", "EQUINOX": "J2000"},
        {"CDELT1": 3 / 3600, "PC01_01": -1.0},
        {"CDELT1": 3 / 3600, "PC001001": -1.0},
        {"CD1_1": -3 / 3600, "CD2_2": 3 / 3600, "CTYPE3": "FREQ", "CD3_3": 0.0},
        {"CTYPE3": "FELO-HEL", "CUNIT3": "M/S", "CDELT3": 0.0, "WCSAXES": 4},
    ],
)
def test_a_wcs_as_old_and_careless_writers_have_it(changes):
    wcs = wcs_of_header(cards(**changes), "the map")
    ra, dec = wcs.pixel_to_world_values(34.5, 29.5)
    assert_allclose([(ra - 150) * np.cos(np.radians(30)), dec - 30], [-1 / 120, 1 / 120], 1e-3)
