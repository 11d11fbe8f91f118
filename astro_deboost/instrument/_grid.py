"""Where a map's pixels lie on the sky, and what shape each has there."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._units import to_arcsec
from astro_deboost.io.images._lazy import Lazy, Pixels, is_anywhere, settled

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS
    from scipy.interpolate import RectBivariateSpline

_ARCSEC_PER_RADIAN = u.rad.to(u.arcsec)
_ECLIPTIC = "barycentricmeanecliptic"
_SAME_SCALE = 0.01
_SAME_AREA = 1e-3
_SAME_PLACE = 0.02  # pixels
_NODES = 33  # along each side, between which what varies smoothly is interpolated
_BLOCK = 700  # pixels on a side, that go through a WCS at once
_WCSLIB = threading.Lock()  # It writes to a WCS as it works, and windows are read in threads.


@dataclass(frozen=True, eq=False)
class Grid:
    """A map's pixels, with x along the last axis and 0 at the centre of the first.

    ``pixel`` is the root of the central pixel's area, in arcsec. ``stretch`` multiplies the
    WCS's lengths, where the user's pixel scale overrules them. The WCS is a FITS one, unless
    the map came with another that has astropy's common interface.
    """

    shape: tuple[int, int]
    wcs: "WCS | None" = None
    pixel: float | None = None
    stretch: float = 1.0

    @classmethod
    def of(
        cls, shape: tuple[int, ...], wcs: "WCS | None", pixel_scale: u.Quantity | None = None
    ) -> "Grid":
        given = None if pixel_scale is None else to_arcsec(pixel_scale, "pixel_scale")
        grid = cls((shape[0], shape[1]), wcs, given)
        if wcs is None:
            return grid
        own = grid._central_pixel()
        if given is None or any(abs(given / side - 1) < _SAME_SCALE for side in grid._sides(own)):
            return replace(grid, pixel=own)
        warn_the_caller(
            f"pixel_scale is {given:.4g} arcsec and is used, but the map's WCS says {own:.4g}."
        )
        return replace(grid, stretch=given / own)

    @property
    def centre(self) -> tuple[float, float]:
        return (self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2

    def jacobian(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Arcsec per pixel, ``[..., 2, 2]``: from offsets (dx, dy) to (west, north).

        North is that of the WCS's own frame.
        """
        x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        if self.wcs is None:
            if self.pixel is None:
                raise TypeError("The map has no WCS to tell its pixels' size: give pixel_scale=.")
            return np.broadcast_to(self.pixel * np.eye(2), (*x.shape, 2, 2))
        lon, lat = self._angles(x, y)
        west = np.stack([np.sin(lon), -np.cos(lon), np.zeros_like(lon)], -1)
        north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], -1)
        steps = [
            self._direction(x + dx, y + dy) - self._direction(x - dx, y - dy)
            for dx, dy in ((0.5, 0), (0, 0.5))
        ]
        matrix = np.stack([west, north], -2) @ np.stack(steps, -1)
        return matrix * (_ARCSEC_PER_RADIAN * self.stretch)

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> "SkyCoord":
        if self._is_ecliptic:
            from astropy.coordinates import SkyCoord

            return SkyCoord(*self._angles(x, y), unit=u.rad, frame=_ECLIPTIC)
        return self._required_wcs().pixel_to_world(x, y)

    def to_pixels(self, sky: "SkyCoord") -> tuple[Array, Array]:
        """NaN where the projection does not reach."""
        wcs = self._required_wcs()
        if self._is_ecliptic:
            place = sky.transform_to(_ECLIPTIC, merge_attributes=False)
            angles = [place.lon.deg, place.lat.deg]
            x, y = wcs.low_level_wcs.world_to_pixel_values(
                *angles[:: -1 if self._is_swapped else 1]
            )
        else:
            x, y = wcs.world_to_pixel(sky)
        return np.asarray(x, dtype=float), np.asarray(y, dtype=float)

    def pixel_areas(self) -> Pixels:
        """In square arcsec, with only the axes along which they vary."""
        return self._areas

    def cut(self, rows: slice, columns: slice) -> "Grid":
        """The grid of ``image[rows, columns]``, for slices with a start, a stop and no step."""
        from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

        shape = (rows.stop - rows.start, columns.stop - columns.start)
        if self.wcs is None:
            return replace(self, shape=shape)
        if hasattr(self.wcs, "slice"):
            with _WCSLIB:
                wcs = self.wcs.slice((rows, columns))
        else:
            wcs = HighLevelWCSWrapper(SlicedLowLevelWCS(self.wcs.low_level_wcs, (rows, columns)))
        grid = replace(self, shape=shape, wcs=wcs)
        with suppress(ValueError):  # The corner of a map of the whole sky is not on it.
            return replace(grid, pixel=grid._central_pixel())
        return grid

    def matches(self, other: "Grid") -> bool:
        """Whether the two have the same pixels, as far as is known."""
        if self.shape != other.shape or self.wcs is None or other.wcs is None:
            return self.shape == other.shape
        if self.wcs is other.wcs:
            return True
        x, y = np.meshgrid(*(np.linspace(0, n - 1, 5) for n in self.shape[::-1]))
        there = other.to_pixels(self.to_sky(x, y))
        distance = np.hypot(there[0] - x, there[1] - y)
        return bool(np.isfinite(distance).any() and np.nanmax(distance) < _SAME_PLACE)

    def resample(self, values: Pixels, source: "Grid", what: str) -> Pixels:
        """A smooth map on the grid `source`, at this grid's pixels; NaN where it has no value."""
        if self.matches(source):
            return values
        if self.wcs is None or source.wcs is None:
            raise ValueError(
                f"{what} has the shape {source.shape}, but the map has {self.shape}, and they do "
                "not both have a WCS to match them by."
            )
        resampler = _Resampler(self, source, values, self._splines_to(source))
        result = settled(Lazy(self.shape, resampler))
        if not is_anywhere(np.isfinite(result)):
            raise ValueError(f"{what} does not overlap the map on the sky. Check the two files.")
        return result

    def holds(self, x: Array, y: Array) -> Array:
        return (x >= -0.5) & (x < self.shape[1] - 0.5) & (y >= -0.5) & (y < self.shape[0] - 0.5)

    def values_at(self, values: Array, x: Array, y: Array) -> Array:
        """The value of the pixel that holds each position, or NaN off the map."""
        inside, result = self.holds(x, y), np.full(np.shape(x), np.nan)
        row, column = (np.floor(each[inside] + 0.5).astype(np.intp) for each in (y, x))
        result[inside] = values[row, column]
        return result

    @cached_property
    def _areas(self) -> Pixels:
        rows, columns = (np.linspace(0, n - 1, min(n, _NODES)) for n in self.shape)
        coarse = self._area_at(columns, rows[:, None])
        if np.ptp(coarse) < _SAME_AREA * coarse.max():
            return self._area_at(*self.centre)
        if np.all(np.ptp(coarse, axis=1) < _SAME_AREA * coarse.max(axis=1)):
            return self._area_at(self.centre[0], np.arange(self.shape[0])[:, None])
        if np.isfinite(coarse).all() and min(coarse.shape) > 3:
            from scipy.interpolate import RectBivariateSpline

            spline = RectBivariateSpline(rows, columns, coarse)
            return settled(Lazy(self.shape, partial(_spline_in, spline)))
        return settled(Lazy(self.shape, self._areas_in))

    def _areas_in(self, rows: slice, columns: slice) -> Array:
        with _WCSLIB:
            return self._area_at(np.r_[columns], np.r_[rows][:, None])

    def _splines_to(self, other: "Grid") -> "list[RectBivariateSpline]":
        """From rows and columns here to x and y there; none, unless they prove accurate."""
        from scipy.interpolate import RectBivariateSpline

        if min(self.shape) <= _NODES:
            return []
        rows, columns = (np.linspace(0, n - 1, _NODES) for n in self.shape)
        if not np.isfinite(nodes := _places(self, other, rows, columns)).all():
            return []
        splines = [RectBivariateSpline(rows, columns, each) for each in nodes]
        between = (rows[1:] + rows[:-1]) / 2, (columns[1:] + columns[:-1]) / 2
        errors = np.subtract([each(*between) for each in splines], _places(self, other, *between))
        return splines if np.abs(errors).max() < _SAME_PLACE else []

    def _area_at(self, x: ArrayLike, y: ArrayLike) -> Array:
        m = self.jacobian(x, y)
        return np.asarray(np.abs(m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]))

    def _central_pixel(self) -> float:
        area = float(self._area_at(*self.centre))
        if not area > 0:
            raise ValueError(
                "The map's WCS puts its centre nowhere on the sky. Correct the header, or give the "
                "bare array with its unit and pixel_scale."
            )
        return area**0.5

    def _sides(self, central: float) -> list[float]:
        """What may be called the pixel's size: in plate carrée, also the header's step."""
        return [central, *np.linalg.norm(self.jacobian(*self.centre), axis=0)]

    def _required_wcs(self) -> "WCS":
        if self.wcs is None:
            raise ValueError("The map has no WCS, so its pixels have no place on the sky.")
        return self.wcs

    @property
    def _first_axis(self) -> str:
        return str(self._required_wcs().low_level_wcs.world_axis_physical_types[0])

    @property
    def _is_swapped(self) -> bool:
        return self._first_axis.endswith(("dec", "lat"))

    @property
    def _is_ecliptic(self) -> bool:
        """Astropy would take such angles for equatorial ones."""
        return "ecliptic" in self._first_axis

    def _angles(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Longitude and latitude in radians."""
        wcs = self._required_wcs().low_level_wcs
        values = wcs.pixel_to_world_values(x, y)
        first, second = (
            np.asarray(each) * u.Unit(unit).to(u.rad)
            for each, unit in zip(values, wcs.world_axis_units, strict=True)
        )
        return (second, first) if self._is_swapped else (first, second)

    def _direction(self, x: Array, y: Array) -> Array:
        lon, lat = self._angles(x, y)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def _places(grid: Grid, other: Grid, rows: Array, columns: Array) -> Sequence[Array]:
    with _WCSLIB:
        return other.to_pixels(grid.to_sky(*np.meshgrid(columns, rows)))


def _spline_in(spline: "RectBivariateSpline", rows: slice, columns: slice) -> Array:
    return spline(np.r_[rows], np.r_[columns])


@dataclass(frozen=True, eq=False)
class _Resampler:
    """Interpolates linearly, from only that part of the source which lies under a window."""

    grid: Grid
    source: Grid
    values: Pixels
    splines: "list[RectBivariateSpline]"

    def __call__(self, rows: slice, columns: slice) -> Array:
        down, across = (
            np.split(np.r_[each], range(_BLOCK, each.stop - each.start, _BLOCK))
            for each in (rows, columns)
        )
        return np.block([[self._block(y, x) for x in across] for y in down])

    def _block(self, rows: Array, columns: Array) -> Array:
        from scipy.ndimage import map_coordinates

        quick = [spline(rows, columns) for spline in self.splines]
        x, y = quick or _places(self.grid, self.source, rows, columns)
        inside, result = self.source.holds(x, y), np.full(x.shape, np.nan)
        if not inside.any():
            return result
        places = np.array([y[inside], x[inside]])
        low = np.maximum(places.min(axis=1), 0).astype(int)
        high = np.minimum(places.max(axis=1) + 2, self.source.shape).astype(int)
        values = self.values[low[0] : high[0], low[1] : high[1]]
        places -= low[:, None]
        missing = ~np.isfinite(values)
        found = map_coordinates(np.where(missing, 0, values), places, order=1, mode="nearest")
        if missing.any():
            share = 1 - map_coordinates(missing.astype(float), places, order=1, mode="nearest")
            found /= np.where(missing[tuple(np.floor(places + 0.5).astype(int))], np.nan, share)
        result[inside] = found
        return result
