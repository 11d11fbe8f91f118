"""One source of 1 Jy, measured in every way that photutils offers."""

from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from astropy.wcs import WCS
from photutils import aperture
from photutils.detection import DAOStarFinder, IRAFStarFinder, StarFinder, find_peaks
from photutils.psf import CircularGaussianPRF, CircularGaussianPSF, ImagePSF, PSFPhotometry
from photutils.segmentation import SourceCatalog, detect_sources

from astro_deboost import Band, Beam
from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.instrument._band import resolve_bands

UNIT, PIXEL = u.Jy / u.beam, 2 * u.arcsec
BEAM = Beam.gaussian(4 * PIXEL)
X, Y, RMS = 30, 28, 0.01


def blob(fwhm, shape=(61, 61), x=X, y=Y):
    rows, columns = np.indices(shape)
    return 0.5 ** (4 * ((columns - x) ** 2 + (rows - y) ** 2) / fwhm**2)


IMAGE, ERROR = blob(4) * UNIT, np.full((61, 61), RMS) * UNIT
KERNEL = blob(4, (21, 21), 10, 10)
WINGED = 0.9 * blob(3.8) + 0.1 * blob(9)


def fit(model, image=IMAGE, shape=9, radius=4, **start):
    start = QTable({"x": [X + 0.2], "y": [Y - 0.1], **start})
    return PSFPhotometry(model, shape, aperture_radius=radius)(
        image, error=ERROR, init_params=start
    )


def circle(radius):
    return aperture.CircularAperture([(X, Y)], radius)


def in_apertures(shapes, **options):
    return aperture.aperture_photometry(IMAGE, shapes, error=ERROR, **options)


def on_the_sky():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-2 / 3600, 2 / 3600]
    return in_apertures(circle(4).to_sky(wcs), wcs=wcs)


def aperture_class():
    if not hasattr(aperture, "AperturePhotometry"):
        pytest.skip("AperturePhotometry came with photutils 3.1")
    return aperture.AperturePhotometry(IMAGE, circle(4), error=ERROR).to_table()


def catalog():
    return SourceCatalog(IMAGE, detect_sources(IMAGE, 0.1 * UNIT, 5), error=ERROR)


def free_width():
    model = CircularGaussianPSF(fwhm=3)
    model.fwhm.fixed = False
    return fit(model)


def after_dao():
    finder = DAOStarFinder(0.1 * UNIT, 4)
    return PSFPhotometry(CircularGaussianPSF(fwhm=4), 9, finder=finder, aperture_radius=2)(IMAGE)


MAKERS = {
    "peaks": lambda: find_peaks(IMAGE, 0.5 * UNIT),
    "dao": lambda: DAOStarFinder(0.1 * UNIT, 4)(IMAGE),
    "iraf": lambda: IRAFStarFinder(0.1 * UNIT, 4)(IMAGE),
    "star": lambda: StarFinder(0.1 * UNIT, KERNEL.copy())(IMAGE),
    "catalog": lambda: catalog().to_table(),
    "prf": lambda: fit(CircularGaussianPRF(fwhm=4)),
    "small box": lambda: fit(CircularGaussianPSF(fwhm=4), shape=5),
    "own guess": lambda: fit(CircularGaussianPSF(fwhm=4), radius=None, flux=[1.0] * UNIT),
    "too wide": lambda: fit(CircularGaussianPSF(fwhm=4.5)),
    "free width": free_width,
    "after dao": after_dao,
    "image, sum 1": lambda: fit(ImagePSF(KERNEL / KERNEL.sum())),
    "image, peak 1": lambda: fit(ImagePSF(KERNEL)),
    "aperture": lambda: in_apertures(circle(4)),
    "small aperture": lambda: in_apertures(circle(2)),
    "apertures": lambda: in_apertures(
        [circle(3), circle(8), aperture.CircularAnnulus([(X, Y)], 6, 8)]
    ),
    "sky aperture": on_the_sky,
    "aperture class": aperture_class,
    "aperture stats": lambda: aperture.ApertureStats(IMAGE, circle(4), error=ERROR).to_table(),
}
ROUTES = [
    ("peaks", "peak_value", True),
    ("dao", "peak", True),
    ("star", "max_value", True),
    ("star", "flux", False),
    ("catalog", "max_value", True),
    ("catalog", "kron_flux", False),
    *((name, "flux_fit", True) for name in list(MAKERS)[5:13]),
    ("aperture", "aperture_sum", True),
    ("small aperture", "aperture_sum", True),
    ("apertures", "aperture_sum_0", False),
    ("apertures", "aperture_sum_1", False),
    ("sky aperture", "aperture_sum", True),
    ("aperture class", "flux", True),
    ("aperture stats", "sum", True),
]


@cache
def made(name):
    return MAKERS[name]()


def read(table, doubts=False, **options):
    defaults = {"beam": BEAM, "pixel_scale": PIXEL, "noise": 1 * u.mJy}
    found = read_measurements(table, resolve_bands([Band("a", None, **(defaults | options))]))
    assert doubts in (None, bool(found.doubts)), found.doubts
    return found


def bare(table):
    """The table as it comes from a format that keeps no metadata."""
    table = table.copy()
    table.meta = {}
    return table


ONE_JANSKY = pytest.approx(1000, rel=0.02)
