"""A band as the numerics take it, in mJy, arcsec and GHz."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.modeling import Model

from astro_deboost._support._arrays import Array, read_only
from astro_deboost._support._types import MapLike, NoiseLike, UnitLike
from astro_deboost._support._units import has_unit, parse_unit, to_ghz, unit_of
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._reduction import Reduction, Restorer, Unfiltered
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.instrument.beams._beam import BeamLike
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io.text._cells import float_values

from ._brightness import mjy_per_unit
from ._flux_map import is_map, read_map
from ._photometry import Photometry


@dataclass(frozen=True, eq=False)
class Noise:
    """An rms: one level, a value for each row, or a map. ``stated`` is in the user's unit."""

    values: Array
    stated: u.Quantity

    @classmethod
    def of(cls, stated: u.Quantity, in_mjy: Array | None = None) -> "Noise":
        values = np.asarray(stated.to_value(u.mJy) if in_mjy is None else in_mjy)
        return cls(read_only(values), read_only(stated))

    @property
    def is_level(self) -> bool:
        return self.values.ndim == 0

    @property
    def is_map(self) -> bool:
        return self.values.ndim == 2

    def usable(self) -> Array:
        return self.values[np.isfinite(self.values) & (self.values > 0)]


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
    mean_subtracted: bool = True  # the survey's word, for a band with no background
    settled: Reduction | None = None  # what a table has shown of how it was made
    unfiltered: ResolvedBeam | None = None  # the map's beam, if the measurement is a filter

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
        pixels, response = None, self.beam.response
        if self.unfiltered is not None and self.pixel:
            ratio = np.sqrt(self.unfiltered.overlap(self.unfiltered)) / self.pixel
            pixels = Unfiltered(self.unfiltered.response, ratio)
        return Restorer(
            self.reduction,
            Confusion(counts, response),
            response,
            self.beam.fwhm,
            is_centred=self.subtracted == "mean",
            noise_is_total=self.noise_is_total,
            unfiltered=pixels,
        )

    @property
    def noise_is_total(self) -> bool:
        return self.noise_kind == "total"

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

    def with_noise(self, noise: "NoiseLike | Noise | None") -> "ResolvedBand":
        """This band, with any form of noise that a user may give."""
        if isinstance(noise, Noise | str | None):
            return replace(self, noise=noise)
        if not is_map(noise):
            return replace(self, noise=self._noise_values(noise))
        scale = self.given_pixel and self.given_pixel * u.arcsec
        units = self.flux_unit, self.spectral, self.temperature
        noise, scale = read_noise_map(noise, self.beam, scale, *units)
        return replace(self, noise=noise, given_pixel=None if scale is None else float(scale.value))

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


def read_noise_map(
    image: MapLike,
    beam: "BeamLike | ResolvedBeam",
    pixel_scale: u.Quantity | None,
    unit: UnitLike | None,
    spectral: u.Quantity | None,
    temperature: str | None,
) -> tuple[Noise, u.Quantity | None]:
    """The noise, and the side of its pixels."""
    noise = read_map(
        image,
        beam=beam,
        pixel_scale=pixel_scale,
        unit=unit,
        spectral=spectral,
        temperature=temperature,
    )
    if noise.error is not None:
        raise ValueError(
            "The noise map has an uncertainty of its own, so it seems to be the image. "
            "Give noise=image.uncertainty."
        )
    return Noise.of(noise.data), noise.pixel_scale
