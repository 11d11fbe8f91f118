"""One source of 1 Jy, measured in every way that photutils offers."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from photutils import aperture
from photutils.detection import find_peaks
from photutils.psf import CircularGaussianPSF, ImagePSF
from routes import (
    BEAM,
    ERROR,
    KERNEL,
    ONE_JANSKY,
    PIXEL,
    RMS,
    ROUTES,
    UNIT,
    WINGED,
    X,
    Y,
    bare,
    blob,
    catalog,
    circle,
    fit,
    made,
    read,
)

from astro_deboost import Beam, read_catalog, write_catalog
from astro_deboost.catalog.columns._positions import pixel_positions
from astro_deboost.io._storable import make_writable


@pytest.mark.parametrize(("maker", "column", "is_default"), ROUTES)
def test_one_source_has_one_flux_by_every_route(maker, column, is_default, tmp_path):
    table = made(maker)
    flux = read(table, flux=column.upper()).flux.item()
    assert flux == ONE_JANSKY
    assert np.concatenate(pixel_positions(table)) == pytest.approx([X, Y], abs=0.01)
    if is_default:
        assert read(table).columns == (column,)
    for suffix in ("fits", "ecsv", "vot"):
        write_catalog(table, tmp_path / f"a.{suffix}")
        assert read(tmp_path / f"a.{suffix}", flux=column).flux.item() == pytest.approx(flux)

    write_catalog(table, tmp_path / "a.csv")
    radius = table.meta.get(f"aperture{column[13:]}_r")
    found = read(tmp_path / "a.csv", flux=column, flux_unit="Jy/beam", aperture_radius=radius)
    assert found.flux.item() == ONE_JANSKY


def test_a_source_catalog_itself_and_its_error_choosing_the_flux():
    assert read(catalog()).flux.item() == ONE_JANSKY
    error = next(
        name for name in made("catalog").colnames if name.startswith("kron_flux") and "err" in name
    )
    assert read(catalog(), noise=error).columns == ("kron_flux",)
    with pytest.raises(ValueError, match="error of the sum 'kron_flux'"):
        read(catalog(), flux="max_value", noise=error)


@pytest.mark.parametrize("maker", ["prf", "image, sum 1", "image, peak 1"])
@pytest.mark.parametrize("noise", [None, "flux_err"])
def test_a_fit_has_the_noise_and_the_beam_of_a_matched_filter(maker, noise):
    found = read(made(maker), noise=noise, beam=BEAM.sampled(PIXEL), pixel_scale=None)
    assert found.noise.item() == pytest.approx(1000 * RMS / np.sqrt(np.sum(KERNEL**2)), rel=0.02)
    assert u.isclose(found.bands[0].beam.fwhm * u.arcsec, np.sqrt(2) * BEAM.fwhm)
    assert found.bands[0].beam.map_pixel is None


def test_an_aperture_s_error_is_corrected_as_its_flux_is():
    found, table = read(made("aperture"), noise=None), made("aperture")
    ratio = table["aperture_sum_err"] / table["aperture_sum"]
    assert found.noise.item() == pytest.approx(1000 * ratio.value.item(), rel=0.01)


def test_a_map_in_jansky_per_pixel():
    image = (blob(4) / blob(4).sum()) * u.Jy / u.pix
    assert read(find_peaks(image, 0.01 * image.unit)).flux.item() == ONE_JANSKY
    assert read(aperture.aperture_photometry(image, circle(4))).flux.item() == ONE_JANSKY


@pytest.mark.parametrize("scale", [1, 0.25, 1 / KERNEL.sum(), 100])
def test_the_model_as_the_beam_settles_any_normalisation(scale):
    model = ImagePSF(KERNEL * scale)
    table = fit(model, radius=None, flux=[1.0] * UNIT)
    if scale == 1 / KERNEL.sum() or "psf_model" in table.meta:
        assert read(table, beam=model).flux.item() == ONE_JANSKY
    table.remove_column("flux_init")
    assert read(table, beam=model).flux.item() == ONE_JANSKY


@pytest.mark.parametrize("scale", [0.25, 100])
def test_a_normalisation_that_fits_neither_convention(scale):
    table = fit(ImagePSF(KERNEL * scale))
    with pytest.raises(ValueError, match=r"sums to 1 or peaks at 1.*PSF model itself"):
        read(table)


@pytest.mark.parametrize("strip", [bare, lambda table: table])
def test_a_fit_with_the_beam_of_another_map_is_refused(strip):
    with pytest.raises(ValueError, match=r"not beam\.matched\(\)"):
        read(strip(made("prf")), beam=BEAM.matched())
    with pytest.raises(ValueError, match=r"not beam\.matched\(\)"):
        read(bare(made("prf"))[["flux_fit"]], beam=BEAM.matched())

    wide = 4 * np.sqrt(2)
    on_filtered = strip(fit(CircularGaussianPSF(fwhm=wide), blob(wide) * UNIT))
    found = read(on_filtered, beam=BEAM.matched())
    assert found.flux.item() == ONE_JANSKY
    assert u.isclose(found.bands[0].beam.fwhm * u.arcsec, wide * PIXEL)
    with pytest.raises(ValueError, match="pixels wide"):
        read(on_filtered)
    with pytest.raises(ValueError, match="several times too small"):
        read(on_filtered, beam=BEAM.matched(), noise="flux_err")


def test_the_width_shows_even_when_the_fit_leaves_the_middle_of_a_small_box():
    table = fit(CircularGaussianPSF(fwhm=7), blob(7, x=X + 1.3, y=Y - 0.9) * UNIT, shape=5)
    assert read(bare(table), beam=7 * PIXEL).flux.item() == ONE_JANSKY


def test_a_gaussian_fitted_to_a_beam_with_wings():
    beam = Beam.from_kernel(WINGED[Y - 25 : Y + 26, X - 25 : X + 26], PIXEL)
    table = fit(CircularGaussianPSF(fwhm=4), WINGED * UNIT)
    if "psf_model" in table.meta:
        assert read(table, beam=beam).flux.item() == ONE_JANSKY
    with pytest.raises(ValueError, match="not a Gaussian"):
        read(bare(table), beam=beam)


def test_the_error_of_one_pixel_is_not_that_of_a_fit():
    assert "3.0 times the error 'flux_err'" in read(made("prf"), noise=ERROR, doubts=True).doubts[0]


@pytest.mark.parametrize(
    ("maker", "options", "message"),
    [
        ("dao", {"flux": "flux"}, "Use flux='peak'"),
        ("dao", {"flux": "mag"}, "magnitude"),
        ("iraf", {}, "IRAFStarFinder.*find_peaks"),
        ("iraf", {"flux": "flux"}, "IRAFStarFinder"),
        ("catalog", {"flux": "segment_flux"}, "'max_value' or 'kron_flux'"),
        ("peaks", {"noise": None}, "no error column"),
        ("prf", {"flux": "flux_init"}, "flux='flux_fit'"),
        ("prf", {"pixel_scale": None}, "pixel_scale"),
        ("prf", {"beam": Beam.pixel(1 * u.arcmin**2)}, "beam's shape"),
        ("aperture", {"beam": BEAM.filtered(high_pass=30 * u.arcsec)}, "negative lobes"),
        ("aperture", {"aperture_radius": 5}, "the table says 4"),
        ("apertures", {}, "Choose flux='aperture_sum_0' or"),
        ("apertures", {"flux": "aperture_sum_2"}, "CircularAnnulus"),
        (
            "apertures",
            {"flux": "aperture_sum_0", "noise": "aperture_sum_err_1"},
            "error of the sum",
        ),
    ],
)
def test_refusals(maker, options, message):
    with pytest.raises(ValueError, match=message):
        read(made(maker), **options)


def test_an_aperture_of_unknown_radius():
    with pytest.raises(ValueError, match="Give aperture_radius"):
        read(bare(made("aperture")))
    assert read(bare(made("aperture")), aperture_radius=4 * PIXEL).flux.item() == ONE_JANSKY


@pytest.mark.parametrize("maker", ["peaks", "catalog", "prf", "after dao", "sky aperture"])
def test_a_plain_write_to_fits_loses_nothing(maker, tmp_path):
    original = made(maker)
    table = original.copy()
    make_writable(table)
    table.write(tmp_path / "a.fits")
    back = read_catalog(tmp_path / "a.fits")
    assert back.colnames == original.colnames
    assert back.meta.keys() == original.meta.keys()
    assert back.meta["version"] == original.meta["version"]
    assert read(Table.read(tmp_path / "a.fits")).flux == pytest.approx(read(original).flux)
