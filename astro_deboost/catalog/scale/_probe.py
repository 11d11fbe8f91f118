"""Runs photometry on a noiseless image of the beam."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost.catalog._index import TableIndex
from astro_deboost.catalog.columns._positions import find_pixel_positions
from astro_deboost.instrument._photometry import Photometry, placed_aperture
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.instrument.beams._resolved import ResolvedBeam

# Two offsets from a pixel's centre, with the second moments of all its points.
ANYWHERE = tuple((sign * 12**-0.5, 12**-0.5) for sign in (1, -1))
CENTRED = ((0.0, 0.0),)
ERROR_SHARE = 1e-3  # the error map that goes with an image, over the source's height
_REACH = 8  # in FWHM
_FOUND = 0.75  # in pixels: the furthest that even a highest pixel lies from its source


@dataclass(frozen=True)
class Probe:
    """An image of one source, at ``place`` if that is set. With no ``unit`` it is bare."""

    beam: ResolvedBeam
    pixel: float
    shape: tuple[int, ...] = ()
    place: tuple[float, float] | None = None
    unit: u.UnitBase | None = None

    @classmethod
    def of(cls, band: ResolvedBand, column: str) -> "Probe":
        start = f"The column {column!r} is measured over several pixels"
        if band.beam.is_pixel:
            raise ValueError(f"{start}, which needs the beam's shape, and Beam.pixel has none.")
        if band.pixel is None:
            raise ValueError(
                f"{start}. Give the map's pixel_scale, such as pixel_scale=2 * u.arcsec."
            )
        return cls(band.beam, band.pixel)

    @property
    def fwhm(self) -> float:
        return self.beam.fwhm / self.pixel

    def area(self, column: str) -> float:
        """The sum of the whole beam over the map's pixels."""
        # A beam without negative lobes sums to more than its square does.
        if self.beam.solid_angle < 0.5 * self.beam.overlap(self.beam):
            raise ValueError(
                f"The column {column!r} is a sum over pixels, but the beam's negative lobes cancel "
                "its peak, so a sum says little of the flux. Use the peak instead, such as "
                "peak_value from find_peaks."
            )
        return self.beam.solid_angle / self.pixel**2

    def response(self, x: Array, y: Array) -> Array:
        return self.beam.evaluate(x * self.pixel, y * self.pixel)

    def rows(
        self,
        photometry: Photometry,
        offsets: tuple[tuple[float, float], ...] = ANYWHERE,
        height: float = 1.0,
    ) -> list[QTable]:
        """For each offset, the source's own row of the table; or none at all if one is missed."""
        zero = np.zeros(1)
        boxes = [placed_aperture(a, zero, zero, self.pixel).bbox[0] for a in photometry.apertures]
        half = int(max(_REACH * self.fwhm, 32, *(max(box.shape) / 2 + 2 for box in boxes)))
        shape = self.shape or (2 * half + 1,) * 2
        column, row = self.place or (shape[1] // 2, shape[0] // 2)
        x = np.arange(max(int(column) - half, 0), min(int(column) + half + 1, shape[1]))
        y = np.arange(max(int(row) - half, 0), min(int(row) + half + 1, shape[0]))[:, None]
        unit, found = self.unit or 1, []
        for dx, dy in CENTRED if self.place else offsets:
            image, at = np.zeros(shape), (np.array([column + dx]), np.array([row + dy]))
            image[y, x] = height * self.response(x - at[0], y - at[1])
            error = np.full(shape, ERROR_SHARE * height)
            table = photometry.quietly(image * unit, error * unit, *at, self.pixel)
            places = find_pixel_positions(TableIndex(table)) or np.broadcast_to(at, (2, len(table)))
            distance = np.nan_to_num(np.hypot(*(np.array(places) - at)), nan=np.inf)
            if not len(table) or (distance.min() > _FOUND and not photometry.needs_positions):
                return []
            found.append(table[[distance.argmin()]])
        return found

    def value(self, photometry: Photometry, key: str) -> float:
        """The mean of one column for a source of unit flux."""
        return mean_of(self.rows(photometry), key)


def mean_of(rows: list[QTable], key: str) -> float:
    indices = map(TableIndex, rows)
    return float(np.mean([index.numbers(index.find(key)) for index in indices] or np.nan))


@dataclass(frozen=True)
class Scale:
    """A column's value for a source that peaks at 1, how that is known, and rows that it fails."""

    value: float | Array
    how: str
    bad: Array | None = None
