"""Observes a mock sky: beams and noise, on a tile that wraps round at its edges."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.instrument.beams._resolved import ResolvedBeam

_PIXELS_PER_FWHM = 7.0
_FEWEST_PIXELS_PER_FWHM = 2.4
_BORDER = 1.5  # in FWHM: finders do not know that a tile wraps round


def mock_pixel(bands: Sequence[ResolvedBand], pixel_scale: float | None) -> float:
    """The side of a mock map's pixels in arcsec: as given, or the bands', or fine enough."""
    beams = [band.beam for band in bands]
    if any(beam.is_pixel for beam in beams):
        sides = np.sqrt([beam.solid_angle for beam in beams])
        if not all(beam.is_pixel for beam in beams) or np.ptp(sides) > 1e-6 * sides[0]:
            raise ValueError(
                "A mock survey needs the same pixel in every band, or real beams in all."
            )
        return float(sides[0])
    narrowest = min(beam.fwhm for beam in beams)
    known = [band.pixel for band in bands if band.pixel and not band.beam.is_interpolated]
    if pixel_scale is None and known and np.ptp(known) > 0.01 * known[0]:
        raise ValueError("The bands' maps have different pixels. Choose one with pixel_scale.")
    pixel = pixel_scale or (known[0] if known else narrowest / _PIXELS_PER_FWHM)
    if narrowest < _FEWEST_PIXELS_PER_FWHM * pixel:
        raise ValueError(
            f"Pixels of {pixel:.3g} arcsec undersample a beam of {narrowest:.3g} arcsec. Give a "
            f"pixel_scale of at most {narrowest / _FEWEST_PIXELS_PER_FWHM:.3g} arcsec."
        )
    return float(pixel)


def with_mock_pixels(band: ResolvedBand, pixel: float) -> ResolvedBand:
    """A band that says nothing of its map's pixels is taken to have the mock map's."""
    if (band.pixel is not None and not band.beam.is_interpolated) or band.beam.is_pixel:
        return band
    return replace(band, given_pixel=None, beam=band.beam.sampled(pixel))


class Telescope:
    """The beams, and the pixels of one tile."""

    def __init__(
        self,
        beams: Sequence[ResolvedBeam],
        shape: tuple[int, int],
        pixel: float,
        white_noise: bool,
        noise_correlation: Array,
    ) -> None:
        self.beams, self.shape, self.pixel = beams, shape, pixel
        self.has_beams = not beams[0].is_pixel
        self._is_white = white_noise or not self.has_beams
        self._mixing = np.linalg.cholesky(noise_correlation)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_filters"}

    @property
    def interior(self) -> tuple[int, int, int]:
        """The border's width in pixels, and the rows and columns inside it."""
        widest = max(beam.fwhm for beam in self.beams)
        border = int(np.ceil(_BORDER * widest / self.pixel)) if self.has_beams else 0
        return border, self.shape[0] - 2 * border, self.shape[1] - 2 * border

    @property
    def frequencies(self) -> tuple[Array, Array]:
        """Those of a tile's real FFT, along x and y."""
        rows, columns = self.shape
        return np.fft.rfftfreq(columns, self.pixel), np.fft.fftfreq(rows, self.pixel)[:, None]

    def is_interior(self, x: Array, y: Array) -> Array:
        border, rows, columns = self.interior
        x, y = x + 0.5 - border, y + 0.5 - border
        return (x >= 0) & (x < columns) & (y >= 0) & (y < rows)

    def best_noise_ratio(self, band: int) -> float:
        """The error of a source's flux over the map's rms: below 1 if the map awaits a filter."""
        return self.beams[band].fit_noise(self.pixel) if self._is_white else 1.0

    def best_map(self, band: int, data: Array) -> Array:
        """The map after the matched filter that it awaits, if it does."""
        from scipy import fft

        if not (self._is_white and self.has_beams):
            return data
        transfer = self._filters[band][0].conj() * self.best_noise_ratio(band) ** 2
        return fft.irfft2(fft.rfft2(np.nan_to_num(data)) * transfer, self.shape)

    def kernel(self, band: int) -> Array:
        """The map of a unit source in the first pixel. Unlike the beam, it has no finer detail."""
        from scipy import fft

        if not self.has_beams:
            return np.pad([[1.0]], [(0, side - 1) for side in self.shape])
        return fft.irfft2(self._filters[band][0], self.shape)

    def observe(self, sky: Array, noise: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        """Each band's map, from the flux in each pixel and the rms of the noise."""
        from scipy import fft

        unit_noise = np.tensordot(self._mixing, rng.standard_normal(sky.shape), 1)
        maps = []
        for band, (signal, field, rms) in enumerate(zip(sky, unit_noise, noise, strict=True)):
            if self.has_beams:
                transfer, colour = self._filters[band]
                signal = fft.irfft2(fft.rfft2(signal) * transfer, self.shape)
                if not self._is_white:
                    field = fft.irfft2(fft.rfft2(field.astype(np.float32)) * colour, self.shape)
            maps.append(signal + rms * field)
        return maps

    @cached_property
    def _filters(self) -> list[tuple[Array, Array]]:
        """Each beam's transform, and the filter that correlates white noise like that beam."""
        (kx, ky), filters = self.frequencies, []
        for beam in self.beams:
            transfer = beam.transfer(kx, ky) / self.pixel**2
            power = np.abs(beam.noise_shape.transfer(kx, ky) if beam.noise_shape else transfer)
            power /= np.fft.irfft2(power, self.shape)[0, 0]
            filters.append((transfer, np.sqrt(power).astype(np.float32)))
        return filters
