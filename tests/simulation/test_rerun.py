"""A band's photometry runs on mock maps in its own unit, and gives what it gives on real ones."""

from functools import partial

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from photutils.aperture import RectangularAperture
from photutils.background import LocalBackground
from photutils.detection import DAOStarFinder, find_peaks
from photutils.psf import CircularGaussianPSF, ImagePSF, PSFPhotometry, SourceGrouper
from scipy.spatial import KDTree
from scipy.special import erf

import astro_deboost as adb
from astro_deboost.catalog.scale import _measure
from astro_deboost.debooster import survey_of
from astro_deboost.instrument._photometry import Photometry, ThresholdLaw
from astro_deboost.simulation._batch_fit import BatchFit
from astro_deboost.simulation._rerun import Rerun

GEACH = adb.published_counts("geach2017")
MAP = {"beam": 16 * u.arcsec, "pixel_scale": 4 * u.arcsec, "noise": 1 * u.mJy}
AREA = 16 * np.pi / (4 * np.log(2))  # of the beam, in pixels
# The beam's sum across a box, on pixels of any phase: its integral, blurred by a pixel.
IN_FIVE_PIXELS = np.sqrt(AREA) * erf(2.5 / np.sqrt(AREA / np.pi + 1 / 6))
MODEL = CircularGaussianPSF(fwhm=4)


def validated(photometry=None, finder=None, area=0.3, bins=(4, 50), **options):
    band = adb.Band("a", None, photometry=photometry, **(MAP | options))
    debooster = adb.Debooster(band, GEACH, likelihood="peak")
    how = {"area": area * u.deg**2, "snr_bins": bins, "rng": 0, "progress": False}
    return adb.validate(debooster, finder, white_noise=True, **how)[0]


def first_five():
    """Photutils 3 renamed this limit."""
    finder = DAOStarFinder(4 * u.mJy, 4)
    setattr(finder, "n_brightest" if "n_brightest" in vars(finder) else "brightest", 5)
    return finder


@pytest.mark.parametrize(
    ("photometry", "unit"),
    [
        (DAOStarFinder(4 * u.mJy, 4), None),
        (DAOStarFinder(0.004 * u.Jy / u.beam, 4), None),
        (DAOStarFinder(0.004, 4), "Jy/beam"),
        (first_five(), None),
        (lambda image: DAOStarFinder(4000, 4)(image), "uJy"),
    ],
)
def test_a_finder_in_any_unit_finds_what_it_does_in_mjy(photometry, unit):
    expected = validated(finder=DAOStarFinder(4 * u.mJy, 4))
    found = validated(photometry, flux_unit=unit)
    assert found["detections"] == expected["detections"] > 50
    assert found["raw_bias"] == pytest.approx(expected["raw_bias"])


def test_a_map_of_thresholds_follows_the_noise():
    rms = np.linspace(0.7, 1.5, 400) * np.ones((400, 1)) * u.mJy
    try:
        finder = DAOStarFinder(4 * rms, 4)
    except ValueError:
        pytest.skip("this photutils takes only one threshold")
    expected, found = validated(finder=finder, noise=rms), validated(finder, noise=rms)
    assert found["detections"] == pytest.approx(expected["detections"], rel=0.02)
    # The same finder, on maps of another shape and depth.
    small = DAOStarFinder(np.full((30, 20), 2.0) * u.mJy, 4)
    expected = validated(finder=DAOStarFinder(2 * u.mJy, 4), noise=0.5 * u.mJy)
    found = validated(small, noise=0.5 * u.mJy)
    assert found["detections"] == pytest.approx(expected["detections"], rel=0.02)
    law = ThresholdLaw.through(rms.value, 4 * rms.value)
    assert (law.level, law.power) == pytest.approx((4, 1), rel=0.01)
    assert ThresholdLaw.through(rms.value, 4 + 0 * rms.value).power == 0


def test_what_cannot_be_known_is_asked_for():
    with pytest.raises(u.UnitsError, match="flux_unit"):
        validated(DAOStarFinder(0.004, 4))
    with pytest.raises(ValueError, match="far below the noise"):
        validated(DAOStarFinder(0.004, 4), flux_unit="mJy")
    with pytest.raises(ValueError, match="pixel_scale"):
        validated(DAOStarFinder(4 * u.mJy, 4), pixel_scale=None)


@pytest.mark.parametrize(
    ("photometry", "pixel_over_flux"),
    [
        (RectangularAperture((0, 0), 5, 5), IN_FIVE_PIXELS**2 / 5),
        (PSFPhotometry(MODEL, 9, aperture_radius=3), np.sqrt(AREA / 2)),
    ],
)
def test_photometry_that_finds_nothing_starts_from_the_peaks(photometry, pixel_over_flux):
    """The band's noise is that of the flux, from which that of a pixel follows."""
    band = adb.Band("a", None, photometry=photometry, **(MAP | {"noise": 0.5 * u.mJy}))
    survey = survey_of(adb.Debooster(band, GEACH))
    (resolved,) = survey.bands
    rerun = Rerun.of_band(resolved, survey.sky.counts[0], resolved.noise, white_noise=True)
    assert rerun.mock_band(resolved).noise.values == pytest.approx(0.5 * pixel_over_flux, rel=0.02)
    found = validated(photometry, area=0.4, bins=(6, 50), noise=0.5 * u.mJy)
    assert found["detections"] > 60
    assert abs(found["bias"]) < 0.5


def test_the_scale_is_measured_once_for_all_tiles(monkeypatch):
    calls, given_scale = [], _measure.given_scale
    monkeypatch.setattr(_measure, "given_scale", lambda *a: calls.append(1) or given_scale(*a))
    validated(partial(find_peaks, threshold=4 * u.mJy), noise=np.ones((128, 128)) * u.mJy)
    assert len(calls) == 1


def test_from_finder_takes_the_bands_photometry():
    def doubled(image):
        table = find_peaks(image, 3e-3 * u.Jy)
        table["peak_value"] *= 2
        return table

    band = adb.Band("a", None, photometry=doubled, flux_unit="Jy", **MAP)
    how = {"area": 1 * u.deg**2, "rng": 0, "progress": False}
    learnt = adb.SimulatedLikelihood.from_finder(band, GEACH, **how)
    table = {"x_peak": [0], "y_peak": [0], "peak_value": [0.04]}
    flux = adb.Debooster(band, GEACH, likelihood=learnt)(table)["flux_deboosted"]
    assert flux.to_value(u.mJy) == pytest.approx(20, abs=1)


def image_model():
    offset = np.arange(-10, 11)
    return ImagePSF(0.5 ** ((offset**2 + offset[:, None] ** 2) / 4))


def with_background(finder):
    tool = PSFPhotometry(MODEL, 9, finder=finder, aperture_radius=3)
    name = next(name for name in vars(tool) if name.endswith("bkg_estimator"))
    return PSFPhotometry(
        MODEL, 9, finder=finder, aperture_radius=3, **{name: LocalBackground(5, 8)}
    )


@pytest.mark.filterwarnings("ignore:.*may not have converged")
@pytest.mark.parametrize(
    "make",
    [
        partial(PSFPhotometry, MODEL, 9, aperture_radius=3),
        partial(PSFPhotometry, image_model(), (5, 7), aperture_radius=3, xy_bounds=0.3),
        partial(PSFPhotometry, MODEL, 9, aperture_radius=3, grouper=SourceGrouper(16)),
        with_background,
    ],
)
def test_the_batch_fit_is_that_of_photutils(make):
    band = adb.Band("a", None, **MAP)
    survey = adb.simulate(band, GEACH, area=0.04 * u.deg**2, white_noise=True, rng=1)
    image, photometry = (
        survey[0].maps["a"],
        Photometry.of(make(finder=DAOStarFinder(3.5 * u.mJy, 4))),
    )
    error = np.linspace(0.8, 1.2, len(image)) * np.ones(image.shape) * u.mJy
    theirs, ours = (
        photometry.tool(image, error=error),
        BatchFit.of(photometry)(photometry, image, error),
    )
    assert len(ours) == len(theirs) > 20
    places = [np.column_stack([table["x_fit"], table["y_fit"]]) for table in (ours, theirs)]
    ours = ours[KDTree(places[0]).query(places[1])[1]]
    inside = (abs(places[1] - len(image) / 2) < len(image) / 2 - 6).all(axis=1)  # as tiles are cut
    clear = inside & (theirs["flux_fit"] > 4 * theirs["flux_err"])
    clear &= theirs["flux_err"] > 0  # as it is not where a group's fit has failed
    ours, theirs = ours[clear], theirs[clear]
    assert_allclose((ours["flux_fit"] - theirs["flux_fit"]) / theirs["flux_err"], 0, atol=0.03)


def test_a_fit_of_free_width_is_left_to_photutils():
    model = MODEL.copy()
    model.fwhm.fixed = False
    tool = PSFPhotometry(model, 9, finder=DAOStarFinder(1, 4), aperture_radius=3)
    assert BatchFit.of(Photometry.of(tool)) is None
