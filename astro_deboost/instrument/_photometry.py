"""Whatever measured a table, to be run again on an image of our own."""

import copy
import inspect
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import PhotometryLike
from astro_deboost.io._read import as_table

if TYPE_CHECKING:
    from photutils.aperture import Aperture, PixelAperture


@dataclass(frozen=True, eq=False)
class Photometry:
    """``tool`` is a function, a photutils object, or a tuple of apertures."""

    tool: PhotometryLike

    @classmethod
    def of(cls, given: PhotometryLike) -> "Photometry":
        listed = tuple(given) if isinstance(given, list | tuple) else (given,)
        if listed and all(hasattr(each, "positions") and not callable(each) for each in listed):
            return cls(copy.deepcopy(listed))
        if not callable(given) or inspect.isclass(given) or hasattr(given, "param_names"):
            raise TypeError(
                "photometry must be the photutils finder, PSFPhotometry or aperture that made the "
                f"table, or a function from an image to a table; not {given!r}."
            )
        return cls(copy.deepcopy(given))

    def __str__(self) -> str:
        tool = self.apertures[0] if self.apertures else getattr(self.tool, "func", self.tool)
        return getattr(tool, "__name__", type(tool).__name__)

    @property
    def apertures(self) -> tuple["Aperture", ...]:
        return self.tool if isinstance(self.tool, tuple) else ()

    @property
    def threshold(self) -> u.Quantity | float | None:
        """That of the finder, which shows the unit of the images that it takes, and their shape."""
        return getattr(getattr(self.tool, "finder", self.tool), "threshold", None)

    @property
    def needs_positions(self) -> bool:
        return bool(self.apertures) or getattr(self.tool, "finder", True) is None

    def __call__(
        self, image: u.Quantity | Array, error: u.Quantity | Array, x: Array, y: Array, pixel: float
    ) -> QTable:
        """Measure an image with pixels of `pixel` arcsec, at x and y if it is no finder."""
        from photutils.aperture import aperture_photometry

        if self.apertures:
            placed = [placed_aperture(each, x, y, pixel) for each in self.apertures]
            return aperture_photometry(image, placed if placed[1:] else placed[0], error=error)
        # Photutils' photometry objects keep state between calls, and tiles run in threads.
        tool = copy.deepcopy(self.tool)
        assert callable(tool)
        options = {"error": error} if "error" in inspect.signature(tool).parameters else {}
        if self.needs_positions:
            options["init_params"] = QTable({"x": x, "y": y})
            if getattr(tool, "aperture_radius", None) is None:
                options["init_params"]["flux"] = image[
                    np.rint(y).astype(int), np.rint(x).astype(int)
                ]
        return as_table(tool(image, **options))

    def quietly(
        self, image: u.Quantity | Array, error: u.Quantity | Array, x: Array, y: Array, pixel: float
    ) -> QTable:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They would be about our image, and not the user's.
            return self(image, error, x, y, pixel)


def placed_aperture(aperture: "Aperture", x: Array, y: Array, pixel: float) -> "PixelAperture":
    """A copy at these pixels, of a map with north up and east to the left."""
    if hasattr(aperture, "to_pixel"):
        from astropy.wcs import WCS

        wcs, aperture = WCS(naxis=2), aperture.copy()
        wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-pixel / 3600, pixel / 3600]
        aperture.positions = wcs.pixel_to_world(0, 0)
        aperture = aperture.to_pixel(wcs)
    aperture = aperture.copy()
    aperture.positions = np.column_stack([x, y])
    return aperture
