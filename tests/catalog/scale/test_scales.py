"""A fit or a sum of any kind gives the source's flux, 1 Jy, or says that it may not."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from astropy.stats import SigmaClip
from astropy.table import QTable, hstack, vstack
from photutils import aperture, psf
from photutils.background import LocalBackground
from photutils.detection import DAOStarFinder, IRAFStarFinder, StarFinder, find_peaks
from photutils.segmentation import SourceCatalog, detect_sources
from routes import (
    BEAM,
    ERROR,
    IMAGE,
    KERNEL,
    ONE_JANSKY,
    PIXEL,
    UNIT,
    X,
    Y,
    bare,
    blob,
    circle,
    in_apertures,
    made,
    read,
)

from astro_deboost import Band, Beam, Flag
from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.instrument._band import resolve_bands

RECORDS_MODELS = "psf_model" in made("prf").meta
EXACTLY = pytest.approx(1000, rel=0.005)
MODELS = {
    "moffat": psf.MoffatPSF(alpha=2 / np.sqrt(2**0.4 - 1), beta=2.5),
    "airy": psf.AiryDiskPSF(radius=4 * 1.22 / 1.029),
    "ellipse": psf.GaussianPRF(x_fwhm=4.4, y_fwhm=3.6, theta=30),
    "narrow": psf.CircularGaussianSigmaPRF(sigma=1.5),
}
SHAPES = [
    aperture.EllipticalAperture([(X, Y)], 5, 2, theta=0.4),
    aperture.RectangularAperture([(X, Y)], 7, 3, theta=1.0),
    aperture.CircularAnnulus([(X, Y)], 1, 4),
]


def fitted(model, image=IMAGE, **options):
    photometry = psf.PSFPhotometry(model, 9, aperture_radius=4, **options)
    return photometry, photometry(image, error=ERROR, init_params=QTable({"x": [X], "y": [Y]}))


def renamed(table, name):
    return QTable({"flux": table[name]})


@pytest.mark.parametrize("model", [*MODELS.values(), psf.ImagePSF(0.3 * KERNEL)])
def test_the_very_photometry_settles_any_model(model):
    photometry, table = fitted(model)
    assert read(table, photometry=photometry).flux.item() == EXACTLY
    found = read(renamed(table, "flux_fit"), photometry=photometry)
    assert found.flux.item() == EXACTLY
    assert found.bands[0].beam.is_filtered


@pytest.mark.skipif(not RECORDS_MODELS, reason="photutils 2 records no model")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("beam", [BEAM, psf.CircularGaussianPSF(fwhm=4)])
def test_a_recorded_model_is_fitted_again(name, beam):
    assert read(fitted(MODELS[name])[1], beam=beam).flux.item() == EXACTLY


@pytest.mark.skipif(not RECORDS_MODELS, reason="photutils 2 records no model")
def test_a_recorded_local_background_takes_a_part_of_the_source():
    table = fitted(psf.CircularGaussianPSF(fwhm=4), local_bkg_estimator=LocalBackground(3, 5))[1]
    assert read(bare(table), doubts=None).flux.item() < 960
    assert read(table).flux.item() == ONE_JANSKY


@pytest.mark.filterwarnings("ignore:make_psf_model was deprecated")
def test_a_gaussian_inside_a_compound_model():
    model = psf.make_psf_model(Gaussian2D(1, 0, 0, 1.5, 1.5), x_name="x_mean", y_name="y_mean")
    assert read(fitted(model)[1]).flux.item() == EXACTLY


@pytest.mark.parametrize("fwhm", [2, 2.5])
def test_a_model_that_is_integrated_over_coarse_pixels(fwhm):
    y, x = np.indices(IMAGE.shape)
    model = psf.CircularGaussianPRF(fwhm=fwhm)
    image = model(x - X, y - Y) / model(0, 0)
    beam = image[Y - 10 : Y + 11, X - 10 : X + 11]
    assert read(fitted(model, image * UNIT)[1], beam=beam).flux.item() == ONE_JANSKY


def test_a_model_that_the_table_belies_is_doubted():
    short = fitted(psf.ImagePSF(0.85 * KERNEL / KERNEL.sum()))[1]
    for table in [bare(fitted(MODELS["moffat"])[1]), short][: 1 + RECORDS_MODELS]:
        assert "photometry" in read(table, doubts=True).doubts[0]


@pytest.mark.filterwarnings("ignore::astropy.utils.metadata.MergeConflictWarning")
def test_tables_that_were_joined_keep_only_the_last_record():
    wide = fitted(psf.CircularGaussianPSF(fwhm=4.5))[1]
    both = hstack([wide, made("prf")], metadata_conflicts="silent")
    for name in ("flux_fit_1", "flux_fit_2"):
        assert read(both, flux=name, noise=None).flux.item() == ONE_JANSKY
    stacked = vstack([wide, made("prf")], metadata_conflicts="silent")
    assert "another model" in read(stacked, doubts=True).doubts[0]

    sums = hstack([made("small aperture"), made("aperture")], metadata_conflicts="silent")
    with pytest.raises(ValueError, match="Give aperture_radius"):
        read(sums, flux="aperture_sum_1")
    assert read(sums, flux="aperture_sum_1", aperture_radius=2).flux.item() == ONE_JANSKY


@pytest.mark.parametrize("shape", SHAPES)
def test_an_aperture_of_any_shape_on_an_elliptical_beam(shape):
    y, x = np.indices(IMAGE.shape)
    image = Gaussian2D(1, X, Y, 3.4 / 2.3548, 5 / 2.3548, np.radians(25))(x, y) * UNIT
    beam = Beam.gaussian(5 * PIXEL, 3.4 * PIXEL, 25 * u.deg)
    table = aperture.aperture_photometry(image, shape)
    assert read(table, beam=beam).flux.item() == ONE_JANSKY
    assert (
        read(renamed(table, "aperture_sum"), beam=beam, photometry=shape).flux.item() == ONE_JANSKY
    )


def test_a_list_of_apertures_as_photometry():
    shapes = [circle(3), circle(8)]
    for name in ("aperture_sum_0", "aperture_sum_1"):
        found = read(bare(in_apertures(shapes)), flux=name, photometry=shapes)
        assert found.flux.item() == ONE_JANSKY


@pytest.mark.parametrize(
    ("radius", "options"),
    [
        (10, {"sigma_clip": SigmaClip(3)}),
        (4, {"mask": blob(4) > 0.9}),
        (1.5, {"sum_method": "center"}),
    ],
)
def test_an_aperture_that_lacks_pixels_is_flagged(radius, options):
    assert read(aperture.ApertureStats(IMAGE, circle(radius), **options)).flags == Flag.FINDER


def test_a_kron_flux_misses_the_wings_of_the_beam():
    winged = 0.98 * blob(3.5) + 0.02 * blob(13)
    table = SourceCatalog(winged * UNIT, detect_sources(winged, 0.02, 5)).to_table()
    assert table["kron_flux"].value / winged.sum() < 0.95
    assert read(table, flux="kron_flux", beam=winged).flux.item() == ONE_JANSKY


@pytest.mark.parametrize(
    ("finder", "column"),
    [
        (IRAFStarFinder(0.1 * UNIT, 4), "peak"),
        (DAOStarFinder(0.1 * UNIT, 4), "flux"),
        (lambda image: find_peaks(2 * image, 0.5 * UNIT), "peak_value"),
        (lambda image: aperture.aperture_photometry(image, circle(3)), "aperture_sum"),
        (
            lambda image: QTable(
                {"mine": [image[Y - 1 : Y + 2, X - 1 : X + 2].sum()], "x": [X], "y": [Y]}
            ),
            "mine",
        ),
    ],
)
def test_any_finder_or_function_shows_its_own_scale(finder, column):
    found = read(bare(finder(IMAGE)), flux=column, photometry=finder)
    assert found.flux.item() == pytest.approx(1000, rel=0.04)


@pytest.mark.skipif(not RECORDS_MODELS, reason="photutils 2 takes one threshold")
def test_a_map_of_thresholds():
    finder = DAOStarFinder(np.full(IMAGE.shape, 0.1) * UNIT, 4)
    found = read(finder(IMAGE), flux="flux", photometry=finder)
    assert found.flux.item() == pytest.approx(1000, rel=0.04)


def test_a_threshold_without_a_unit():
    finder = DAOStarFinder(0.1, 4)
    found = read(finder(IMAGE.value), flux="flux", flux_unit=UNIT, photometry=finder)
    assert found.flux.item() == pytest.approx(1000, rel=0.04)


@pytest.mark.parametrize(
    ("photometry", "message"),
    [
        (lambda image: None, "finds no source"),
        (lambda image: 1 / 0, "ZeroDivisionError"),
        (DAOStarFinder(0.1 * UNIT, 4), "makes no such column"),
        (circle(2), "the table says 4"),
        (psf.PSFPhotometry, "photometry must be"),
        (MODELS["airy"], "photometry must be"),
    ],
)
def test_photometry_that_cannot_have_made_the_table(photometry, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(made("aperture"), photometry=photometry)


def test_star_finder_is_misled_by_noise_and_by_neighbours():
    noisy = IMAGE + np.random.default_rng(0).normal(0, 0.1, IMAGE.shape) * UNIT
    table = StarFinder(0.5 * UNIT, KERNEL.copy())(noisy)
    assert "flux='max_value'" in read(table, flux="flux", doubts=True).doubts[0]

    pair = (blob(4) + 4 * blob(4, x=X + 11)) * UNIT
    table = StarFinder(0.1 * UNIT, KERNEL.copy(), min_separation=4)(pair)
    table.sort("max_value")
    assert table["max_value"][0] > 1.5 * UNIT
    assert read(table).flags.tolist() == [Flag.FINDER, 0]


def test_a_fit_that_photutils_flags():
    photometry = psf.PSFPhotometry(
        psf.CircularGaussianPSF(fwhm=4), 9, aperture_radius=4, xy_bounds=1
    )
    table = photometry(IMAGE, error=ERROR, init_params=QTable({"x": [X, X - 3], "y": [Y, Y]}))
    table["flags"] = [0, 32]  # at a bound, which photutils 2.0 can miss
    assert read(table).flags.tolist() == [0, Flag.FINDER]


def test_photometry_is_run_in_a_unit_that_names_its_temperature_scale():
    def in_a_box(image):
        return QTable({"total": [image.sum()]})

    how = {"beam": BEAM, "pixel_scale": PIXEL, "noise": 1 * u.mJy, "photometry": in_a_box}
    band = Band("150", 150 * u.GHz, flux="total", flux_unit="uK_CMB", **how)
    (flux,) = read_measurements({"total": [blob(4).sum()]}, resolve_bands(band)).flux
    per_sr = u.uK.to(u.mJy / u.sr, 1, u.thermodynamic_temperature(150 * u.GHz, 2.7255 * u.K))
    assert flux == pytest.approx(per_sr * band.beam.solid_angle.to_value(u.sr), rel=0.005)
