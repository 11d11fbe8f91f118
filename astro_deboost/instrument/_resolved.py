"""A band as the numerics take it, in mJy, arcsec and GHz."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.modeling import Model

from astro_deboost._support._arrays import Array, read_only
from astro_deboost._support._types import NoiseLike, UnitLike
from astro_deboost._support._units import has_unit, parse_unit, plain_flux_unit, to_ghz, unit_of
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._reduction import Reduction, Restorer, Unfiltered
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io.images._image import Image
from astro_deboost.io.images._read import is_image, read_noise_image
from astro_deboost.io.text._cells import float_values

from ._brightness import mjy_per_unit
from ._flux_map import FluxScale, as_rms, grid_of, is_per_pixel, is_relative, unit_of_image
from ._grid import Grid
from ._photometry import Photometry, Search

if TYPE_CHECKING:
    from astropy.wcs import WCS


class _PlacedQuantity(u.Quantity):
    """A noise map that keeps its WCS, for a copy of its band. What is made from it has none."""

    wcs: "WCS | None" = None

    def __quantity_subclass__(self, unit: u.UnitBase) -> tuple[type, bool]:
        return u.Quantity, False


@dataclass(frozen=True, eq=False)
class Noise:
    """An rms: one level, a value for each row, or a map. ``stated`` is in the user's unit."""

    values: Array
    stated: u.Quantity
    grid: Grid | None = None  # of a map

    @classmethod
    def of(
        cls, stated: u.Quantity, in_mjy: Array | None = None, grid: Grid | None = None
    ) -> "Noise":
        values = np.asarray(stated.to_value(u.mJy) if in_mjy is None else in_mjy)
        if grid is None and values.ndim == 2:
            grid = Grid((values.shape[0], values.shape[1]))
        return cls(read_only(values), read_only(stated), grid)

    @property
    def is_level(self) -> bool:
        return self.values.ndim == 0

    @property
    def is_map(self) -> bool:
        return self.values.ndim == 2

    def usable(self) -> Array:
        """The positive values. Those of a map each stand for the same area of sky."""
        good = np.isfinite(self.values) & (self.values > 0)
        values = self.values[good]
        if self.grid is None or self.grid.wcs is None or not self.grid.pixel_areas().ndim:
            return values
        area = np.cumsum(
            np.nan_to_num(np.broadcast_to(np.asarray(self.grid.pixel_areas()), good.shape)[good])
        )
        steps = (np.arange(values.size) + 0.5) / max(values.size, 1)
        return values[np.searchsorted(area, steps * area[-1:])]


@dataclass(frozen=True, eq=False)
class ResolvedBand:
    """What a `Band` stands for."""

    name: str
    spectral: u.Quantity | None
    beam: ResolvedBeam
    flux: str | None
    noise: Noise | str | None  # unless it is a Noise, the table holds it
    noise_kind: str | None  # None until a table settles it
    given_pixel: float | None
    flux_unit: UnitLike | None
    temperature: str | None
    aperture_radius: u.Quantity | float | None
    psf: "Model | None"  # the beam, if it was given as a PSF model
    flux_kind: str | None = None
    photometry: Photometry | None = None
    background: str | None = None
    measured_at: str | None = None
    mean_subtracted: bool = True  # the survey's word, for a band with no background
    settled: Reduction | None = None  # what a table has shown of how it was made
    unfiltered: ResolvedBeam | None = None  # the map's beam, if the measurement is a filter
    epoch: Hashable = None
    search: Search | None = None  # what a table has shown of how its sources were found
    integrated_flux: str | None = None
    has_sizes: bool = False  # the survey's word: its sources are resolved

    @property
    def reduction(self) -> Reduction:
        if self.settled is not None:
            return self.settled
        level = Statistic() if self.background == "clipped" else None
        return Reduction(level, level if self.noise_is_total else None)

    @property
    def subtracted(self) -> str:
        """The `background` that holds: the band's own, or its finder's, or the survey's."""
        if self.reduction.level is not None:
            return "clipped"
        return self.background or ("mean" if self.mean_subtracted else "none")

    def restorer(self, counts: CountsTable) -> Restorer:
        pixels, confusion, sizes = None, self.beam.confusion(counts), counts.structure.sizes
        if self.unfiltered is not None and self.pixel:
            ratio = 1 / self.unfiltered.fit_noise(self.pixel)
            pixels = Unfiltered(self.unfiltered.response_to(sizes), ratio)
        return Restorer(
            self.reduction,
            confusion,
            confusion.response,
            self.beam.fwhm,
            is_centred=self.subtracted == "mean",
            noise_is_total=self.noise_is_total,
            unfiltered=pixels,
            broadening=None if sizes is None else self.beam.broadening(sizes),
        )

    @property
    def noise_is_total(self) -> bool:
        return self.noise_kind == "total"

    @property
    def at_source(self) -> bool:
        """Whether it is measured at the source itself, and not where that was detected."""
        return self.measured_at == "source"

    @property
    def frequency(self) -> float | None:
        return None if self.spectral is None else to_ghz(self.spectral)

    @property
    def pixel(self) -> float | None:
        """The side of the map's pixels, if the band or its beam knows it."""
        return self.given_pixel or self.beam.map_pixel

    def unit_of(self, values: object, what: str) -> UnitLike:
        """The unit of a column or an array: its own, or else `flux_unit`."""
        for unit in (unit_of(values), self.flux_unit):
            if has_unit(unit):
                return unit
        raise u.UnitsError(
            f"There is no unit on {what}. Attach one, or give flux_unit, such as "
            "flux_unit='mJy' (--flux-unit on the command line)."
        )

    def mjy_per(self, unit: UnitLike, what: str) -> float:
        """The flux in mJy of a point source that peaks at one `unit` in this band's map."""
        return mjy_per_unit(
            unit,
            what,
            beam=self.beam,
            pixel_scale=self.pixel,
            frequency=self.frequency,
            temperature=self.temperature,
        )

    def with_noise(self, noise: "NoiseLike | Noise | Image | None") -> "ResolvedBand":
        """This band, with any form of noise that a user may give."""
        if isinstance(noise, Noise | str | None):
            return replace(self, noise=noise)
        if isinstance(noise, Image):
            return replace(self, noise=self._noise_map(noise))
        if is_image(noise):
            return self.with_noise(read_noise_image(noise))
        return replace(self, noise=self._noise_values(noise))

    def _noise_map(self, image: Image) -> Noise:
        if is_relative(image):
            raise u.UnitsError(
                f"The noise is {image.label}, which is a weight with no unit to give "
                "it a scale. Give a map of the rms, or set BUNIT to one such as (Jy/beam)**-2."
            )
        rms = as_rms(image)
        unit = unit_of_image(rms, self.flux_unit)
        # A noise map may be on a grid of its own, so the band's pixel need not be the same.
        needs_pixel = self.given_pixel and (rms.wcs is None or is_per_pixel(unit))
        grid = grid_of(rms, self.given_pixel * u.arcsec if needs_pixel else None)
        plain, scale = plain_flux_unit(unit), FluxScale(self.beam, self.frequency, self.temperature)
        stated = np.asarray(rms.values * scale.factor(unit, grid, "the noise map", plain))
        stated = stated << plain
        if grid.wcs is not None:
            stated = stated.view(_PlacedQuantity)
            stated.wcs = grid.wcs
        return Noise.of(stated, grid=grid)

    def _noise_values(self, given: u.Quantity) -> Noise:
        if isinstance(given, list | tuple) and any(hasattr(item, "unit") for item in given):
            given = u.Quantity(given)
        unit = self.unit_of(given, "the noise")
        values = float_values(given, "the noise").copy()
        if not values.ndim and not 0 < values < np.inf:
            raise ValueError(f"The noise must be positive and finite, not {given}.")
        in_mjy = values * self.mjy_per(unit, "the noise")
        parsed, scale = parse_unit(unit)
        # K_CMB has no astropy unit, and as plain K it would lose its scale.
        return Noise.of(in_mjy << u.mJy if scale else values << parsed, in_mjy)
