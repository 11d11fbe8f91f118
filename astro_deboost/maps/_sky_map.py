"""A map of the sky in flux per beam, and the plain record that the numerics take of it."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.nddata import NDData, NDUncertainty, StdDevUncertainty
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import Metadata, UnitLike
from astro_deboost._support._units import has_unit, parse_unit, plain_flux_unit, to_ghz
from astro_deboost.instrument._flux_map import FluxScale, as_rms
from astro_deboost.instrument._grid import Grid
from astro_deboost.instrument.beams._beam import Beam, BeamLike, resolve_beam
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io.images._image import Image
from astro_deboost.io.images._lazy import Lazy, Pixels, Window, blocks, cut, load
from astro_deboost.io.images._read import read_image
from astro_deboost.io.images._wcs import wcs_of_object

from ._map_beam import beam_on_grid

if TYPE_CHECKING:
    from astropy.wcs import WCS


@dataclass(frozen=True, eq=False)
class Findings:
    """What `read_map` learnt of a map, beyond what an NDData holds. See `ResolvedMap`."""

    grid: Grid
    depth: "Pixels | None" = None
    gain: "Pixels | None" = None
    background: str | None = None
    is_interferometric: bool = False
    is_filtered: bool = False
    notes: tuple[str, ...] = ()
    temperature: str | None = None
    tiles: tuple[Window, ...] = ()  # that cover the map, if it is worked out in such pieces
    plain_area: float = 0.0  # in square arcsec: what detect searched, less extended emission


@dataclass(frozen=True, eq=False)
class ResolvedMap:
    """What a `SkyMap` stands for. The beam's axes are west and north, as are the grid's offsets."""

    name: str
    spectral: u.Quantity | None
    beam: ResolvedBeam | None
    grid: Grid
    flux: Array  # mJy per beam, corrected for the primary beam; NaN where there is no data
    error: Array | None  # mJy
    depth: Array | None  # the rms up to a factor, from a relative weight or the primary beam
    gain: Array | None  # the primary beam
    unit: u.UnitBase  # for results
    background: str | None  # what was subtracted, in the words of `Band`, if that is known
    is_interferometric: bool
    is_filtered: bool  # by a matched filter
    notes: tuple[str, ...]
    temperature: str | None  # the scale of anything about it that is given in kelvin

    @property
    def relative_noise(self) -> Array:
        """The best that is known of the rms: the error, the depth, or else one level."""
        return next(each for each in (self.error, self.depth, np.ones(())) if each is not None)


class SkyMap(NDData):
    """A 2-D map that reads the flux of a point source at its peak. `read_map` makes one.

    It is an `~astropy.nddata.NDData`: ``data`` are in ``unit``, a plain flux unit that means per
    beam, ``mask`` is True where there are none, and ``uncertainty`` is the rms of a pixel. A
    slice, such as ``sky[100:200, 50:150]``, is a `SkyMap` of that part. The map of a large file
    reads only that part, and reads the whole when ``data``, ``mask`` or ``uncertainty`` is used.

    Parameters
    ----------
    data, uncertainty, mask, wcs, meta, unit, copy
        As for `~astropy.nddata.NDData`. For any unit but a flux per beam, use `read_map`.
    beam, spectral, name, pixel_scale
        As for `read_map`.

    Attributes
    ----------
    beam : `Beam` or None
        The response to a point source, with its position angle east of north.
    spectral : `~astropy.units.Quantity` ['length', 'frequency'] or None
        The wavelength or frequency.
    name : str
        Names the map's band.
    """

    # The flux and its error, until they are loaded.
    _pending: "tuple[Pixels, Pixels | None] | None" = None

    def __init__(
        self,
        data: ArrayLike,
        uncertainty: NDUncertainty | None = None,
        mask: ArrayLike | None = None,
        wcs: "WCS | None" = None,
        meta: Metadata | None = None,
        unit: UnitLike | None = None,
        copy: bool = False,
        *,
        beam: "BeamLike | None" = None,
        spectral: u.Quantity | None = None,
        name: str | None = None,
        pixel_scale: u.Quantity | None = None,
    ) -> None:
        super().__init__(data, uncertainty, mask, wcs, meta, unit, copy)
        per_beam = (u.Jy, u.Jy / u.beam)
        is_flux = has_unit(self.unit) and parse_unit(self.unit).unit.is_equivalent(per_beam)
        if self.data.ndim != 2 or not is_flux:
            raise ValueError(
                f"A SkyMap is 2-D and in a flux per beam, but these data have the shape "
                f"{self.data.shape} and the unit {self.unit}. Use read_map, which converts them."
            )
        if isinstance(data, SkyMap):
            beam = data.beam if beam is None else beam
            spectral = data.spectral if spectral is None else spectral
            name = data.name if name is None else name
        if spectral is not None:
            to_ghz(spectral)
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise TypeError(f"A map's name must be text, such as '150', not {name!r}.")
        if isinstance(data, SkyMap) and wcs is None and pixel_scale is None:
            self._findings: Findings = data._findings
        else:
            celestial = wcs_of_object(self.wcs, self.data.shape, "the map")
            self._findings = Findings(Grid.of(self.data.shape, celestial, pixel_scale))
        self.beam: Beam | None = None if beam is None else beam_on_grid(beam, self._findings.grid)
        self.spectral: u.Quantity | None = spectral
        self.name: str = name or "map"

    @property
    def data(self) -> Array:
        """The flux of each pixel, in ``unit``."""
        self._load()
        return self._data

    @property
    def mask(self) -> Array:
        """True where there are no data."""
        self._load()
        return self._mask

    @mask.setter
    def mask(self, value: ArrayLike | None) -> None:
        self._load()
        NDData.mask.fset(self, value)

    @property
    def uncertainty(self) -> NDUncertainty:
        """The noise of each pixel, or None."""
        self._load()
        return self._uncertainty

    @uncertainty.setter
    def uncertainty(self, value: NDUncertainty | None) -> None:
        self._load()
        NDData.uncertainty.fset(self, value)

    def _load(self) -> None:
        if (pending := self._pending) is not None:
            flux, error = load(pending, self._findings.tiles)
            self._data, self._mask = flux, np.isnan(flux)
            self._uncertainty = _as_uncertainty(error, self.unit)
            self._pending = None
            self.uncertainty = self._uncertainty  # which makes this map its parent

    @property
    def pixel_scale(self) -> u.Quantity | None:
        """The root of the central pixel's area, if that is known."""
        pixel = self._findings.grid.pixel
        return None if pixel is None else pixel * u.arcsec

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._findings.grid.shape

    def __getitem__(self, item: slice | tuple[slice, ...]) -> "SkyMap":
        part, old = _window(item, self.shape), self._findings
        if (pending := self._pending) is not None:
            flux, rms, depth, gain = cut([*pending, old.depth, old.gain], *part)
            error, mask = _as_uncertainty(rms, self.unit), np.isnan(flux)
        else:
            flux, error, mask = self.data[part], self.uncertainty, self.mask
            depth, gain = cut([old.depth, old.gain], *part)
            if error is not None:
                error = type(error)(np.broadcast_to(error.array, self.shape)[part], unit=error.unit)
            if mask is not None:
                mask = np.array(np.broadcast_to(mask, self.shape)[part])
        findings = replace(old, grid=old.grid.cut(*part), depth=depth, gain=gain, tiles=())
        sky = SkyMap(flux, error, mask, None, self.meta, self.unit)
        sky.wcs, sky._findings = findings.grid.wcs, findings
        sky.beam, sky.spectral, sky.name = self.beam, self.spectral, self.name
        return sky

    def __repr__(self) -> str:
        parts = [f"{self.shape[0]} x {self.shape[1]} pixels", f"in {self.unit}"]
        if self.pixel_scale is not None:
            parts[0] += f" of {self.pixel_scale:.4g}"
        if self.spectral is not None:
            parts.append(f"at {self.spectral:.4g}")
        if self.beam is not None:
            parts.append(f"beam {self.beam.fwhm:.4g}")
        if (self._pending[1] if self._pending else self.uncertainty) is not None:
            parts.append("with noise")
        return f"<SkyMap {self.name!r}: {', '.join(parts)}>"

    __str__ = __repr__


def _window(item: slice | tuple[slice, ...], shape: tuple[int, int]) -> tuple[slice, slice]:
    items = item if isinstance(item, tuple) else (item,)
    if len(items) <= 2 and all(isinstance(each, slice) for each in items):
        rows, columns = (
            range(n)[each] for n, each in zip(shape, (*items, slice(None)), strict=False)
        )
        if rows and columns and rows.step == columns.step == 1:
            return slice(rows.start, rows.stop), slice(columns.start, columns.stop)
    raise IndexError(
        "A part of a SkyMap is a range of rows and one of columns, such as sky[10:90, 20:80], "
        "with no step and not empty. For anything else, index sky.data."
    )


def _as_uncertainty(rms: "Pixels | None", unit: u.UnitBase) -> StdDevUncertainty | None:
    return None if rms is None else StdDevUncertainty(rms, unit=unit, copy=False)


def new_map(
    flux: Pixels,
    error: "Pixels | None",
    findings: Findings,
    *,
    unit: u.UnitBase,
    meta: Metadata,
    beam: Beam | None,
    spectral: u.Quantity | None,
    name: str,
) -> SkyMap:
    """A map of `flux` and `error`, which are in `unit`."""
    wcs, is_lazy = findings.grid.wcs, isinstance(flux, Lazy)
    sky = SkyMap(flux, None, None, wcs, meta, unit, beam=beam, spectral=spectral, name=name)
    if is_lazy:
        sky._pending = flux, error
    else:
        sky.mask, sky.uncertainty = np.isnan(sky.data), _as_uncertainty(error, sky.unit)
    sky._findings = findings
    return sky


def lazy_map(
    window: Callable[[slice, slice], tuple[Array, Array | None]],
    findings: Findings,
    *,
    unit: u.UnitBase,
    meta: Metadata,
    beam: Beam | None,
    spectral: u.Quantity | None,
    name: str,
) -> SkyMap:
    """A map whose flux and error, in `unit`, are ``window(rows, columns)`` when they are needed."""
    both = Lazy(findings.grid.shape, window)
    flux, error = (Lazy(both.shape, operator.getitem, both, index) for index in (0, 1))
    return new_map(
        flux, error, findings, unit=unit, meta=meta, beam=beam, spectral=spectral, name=name
    )


def image_of(sky_map: SkyMap) -> Image:
    """The map as an image to be read again. What has not been loaded is not."""
    if sky_map._pending is None:
        return read_image(sky_map)
    corner, (flux, error) = read_image(sky_map[:1, :1]), sky_map._pending
    image = replace(corner, values=flux, wcs=sky_map._findings.grid.wcs)
    if corner.noise is None or error is None:
        return image
    return replace(image, noise=replace(corner.noise, values=error, wcs=image.wcs))


def planes_of(sky_map: SkyMap) -> tuple[Pixels, Pixels]:
    """The flux and the rms of a searched map, without loading them."""
    flux, error = sky_map._pending or (sky_map.data, sky_map.uncertainty.array)
    assert error is not None
    return flux, error


def windows_of(sky_map: SkyMap) -> list[Window]:
    """The pieces in which to go through the whole map."""
    return list(sky_map._findings.tiles) or blocks(sky_map.shape)


def findings_of(sky_map: SkyMap) -> Findings:
    return sky_map._findings


def resolve_map(sky_map: SkyMap) -> ResolvedMap:
    """The map as it stands now: its data, mask and uncertainty may have been edited."""
    pixels = NDData(sky_map.data, sky_map.uncertainty, sky_map.mask, unit=sky_map.unit)
    found, image = sky_map._findings, read_image(pixels)
    depth, gain = load([found.depth, found.gain])
    grid, scale = found.grid, FluxScale(None, None, None)
    flux, error = image.values * scale.factor(image.unit, grid, "the map"), None
    if image.noise is not None:
        rms = as_rms(image.noise)
        error = rms.values * scale.factor(rms.unit, grid, "the map's uncertainty")
        flux[np.isnan(error)] = np.nan
    return ResolvedMap(
        name=sky_map.name,
        spectral=sky_map.spectral,
        beam=None if sky_map.beam is None else resolve_beam(beam_on_grid(sky_map.beam, grid)),
        flux=flux,
        error=error,
        unit=plain_flux_unit(sky_map.unit),
        grid=grid,
        depth=depth,
        gain=gain,
        background=found.background,
        is_interferometric=found.is_interferometric,
        is_filtered=found.is_filtered,
        notes=found.notes,
        temperature=found.temperature,
    )
