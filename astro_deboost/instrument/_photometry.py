"""Whatever measured a table, to be run again on an image of our own."""

import copy
import inspect
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import PhotometryLike, UnitLike
from astro_deboost._support._units import parse_unit
from astro_deboost.io._read import as_table

if TYPE_CHECKING:
    from photutils.aperture import Aperture, PixelAperture


# These would turn away the bright sources that are put into a mock map, or fix their places.
_OF_ONE_MAP = ("brightest", "n_brightest", "peakmax", "peak_max", "xycoords")


@dataclass(frozen=True)
class ThresholdLaw:
    """How a map of thresholds follows the noise: ``level`` times the noise in mJy to a power."""

    level: float
    power: float

    @classmethod
    def through(cls, noise: Array, threshold: Array) -> "ThresholdLaw | None":
        known = (noise > 0) & (threshold > 0) & np.isfinite(noise * threshold)
        if not known.any():
            return None
        x, y = np.log(noise[known]), np.log(threshold[known])
        low, high = x <= np.percentile(x, 33), x >= np.percentile(x, 67)
        run = np.median(x[high]) - np.median(x[low])
        power = (np.median(y[high]) - np.median(y[low])) / run if run > 0.03 else 1.0
        power = round(float(np.clip(power, 0, 1)), 1)
        # Rounded, so that similar tables share one simulation.
        return cls(float(np.exp(round(np.median(y - power * x), 2))), power)


@dataclass(frozen=True)
class Search:
    """What a table shows of how its sources were found. Equal ones can share a simulation."""

    tool: str
    key: str  # the flux column, as the tool names it
    unit: UnitLike | None  # of that column, and so of the map
    has_own_error: bool  # whether the noise is the tool's error of that column
    follows_pixels: bool  # whether single pixels of an unfiltered map decided what was found
    is_white: bool | None  # whether the pixels' noise is independent, if that is known
    thresholds: ThresholdLaw | None = None
    faint: int = field(default=0, compare=False)  # the rows for which it matters how
    evidence: str = field(default="", compare=False)  # for is_white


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
    def finder(self) -> object:
        """The part that finds the sources."""
        return getattr(self.tool, "finder", self.tool)

    @property
    def has_star_finder(self) -> bool:
        return hasattr(self.finder, "find_stars")

    @property
    def takes_error(self) -> bool:
        return not callable(self.tool) or "error" in inspect.signature(self.tool).parameters

    @property
    def threshold(self) -> u.Quantity | float | None:
        """That of the finder, which shows the unit of the images that it takes, and their shape."""
        return getattr(self.finder, "threshold", None)

    @property
    def needs_positions(self) -> bool:
        return bool(self.apertures) or self.finder is None

    @property
    def threshold_map(self) -> Array | None:
        """The bare values of a threshold that varies over the user's map."""
        return (
            np.asarray(self.threshold, float) if getattr(self.threshold, "ndim", 0) == 2 else None
        )

    def image_units(self, of_map: UnitLike) -> list[tuple[u.UnitBase | None, UnitLike]]:
        """The images that it may take: the unit that each carries or None, and what it is in."""
        threshold = self.threshold
        if isinstance(threshold, u.Quantity):
            return [(threshold.unit, threshold.unit)]
        return [(parse_unit(of_map).unit, of_map)] * (threshold is None) + [(None, of_map)]

    def for_other_maps(self) -> "Photometry":
        """A copy with nothing that fits only the user's map: one threshold, and no limits."""
        other = Photometry(copy.deepcopy(self.tool))
        if other.has_star_finder:
            state = vars(other.finder)
            state.update(dict.fromkeys(set(_OF_ONE_MAP) & set(state)))
        for name, value in other._thresholds().items():
            if np.ndim(value) == 2:
                vars(other.finder)[name] = np.median(value[np.isfinite(value)])
        return other

    def with_threshold(self, level: Array) -> "Photometry":
        """A copy of one that has a single threshold, with another or a map in the same unit."""
        other, factor = Photometry(copy.deepcopy(self.tool)), level / np.asarray(self.threshold)
        vars(other.finder).update({k: value * factor for k, value in other._thresholds().items()})
        return other

    def _thresholds(self) -> dict[str, Array]:
        """The finder's threshold, and any multiple of it that it keeps."""
        state = getattr(self.finder, "__dict__", {})
        return {name: state[name] for name in ("threshold", "threshold_eff") if name in state}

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
        options = {"error": error} if self.takes_error else {}
        if self.needs_positions:
            options["init_params"] = QTable({"x": x, "y": y})
            if getattr(tool, "aperture_radius", None) is None:
                options["init_params"]["flux"] = image[tuple(np.rint([y, x]).astype(int))]
        return as_table(tool(image, **options))

    def quietly(
        self, image: u.Quantity | Array, error: u.Quantity | Array, x: Array, y: Array, pixel: float
    ) -> QTable:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They would be about our image, and not the user's.
            return self(image, error, x, y, pixel)


def psf_parameters(model: Model) -> list[str]:
    """The names that a photutils PSF model has for its x, y and flux."""
    usual = {"x": "x_0", "y": "y_0", "flux": "flux"}
    return [getattr(model, f"{role}_name", name) for role, name in usual.items()]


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
