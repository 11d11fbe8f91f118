"""Linear filters, and the response to a point source after one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.sky._structure import taper

from ._gridded import Synthesised
from ._radial import Radial, Transfer
from ._shapes import SIGMA_PER_FWHM, Gaussian, Pixel, Shape
from ._splines import ArraySpectrum

# In cycles a FWHM: no beam has any power left here.
HIGHEST_FREQUENCY = 20


class Filter(Protocol):
    """A filter's gain at each spatial frequency, and how far it spreads a source."""

    reach: float
    is_round: bool

    def __call__(self, kx: Array, ky: Array) -> Array: ...


class HighPass:
    """Subtracts the map smoothed by a Gaussian of unit sum."""

    is_round = True

    def __init__(self, fwhm: float) -> None:
        self._sigma = SIGMA_PER_FWHM * fwhm
        self.reach = 5 * self._sigma

    def __call__(self, kx: Array, ky: Array) -> Array:
        return -np.expm1(-2 * (np.pi * self._sigma) ** 2 * (kx**2 + ky**2))


class Smoothing:
    """Convolves the map with a round Gaussian of unit sum."""

    is_round = True

    def __init__(self, fwhm: float) -> None:
        self._fwhm, self.reach = fwhm, 5 * SIGMA_PER_FWHM * fwhm

    def __call__(self, kx: Array, ky: Array) -> Array:
        return taper(self._fwhm, kx) * taper(self._fwhm, ky)


class Convolution(ArraySpectrum):
    """Convolves the map with an array."""

    is_round = False

    def __init__(self, kernel: Array, step: float) -> None:
        super().__init__(kernel, step)
        self.reach = step * max(kernel.shape) / 2

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"reach": self.reach}


class TabulatedGain:
    """Multiplies the map's transform by a round function, constant beyond the table's ends."""

    is_round = True
    reach = np.inf

    def __init__(self, frequency: Array, gain: Array) -> None:
        self._frequency, self._gain = frequency, gain

    def __call__(self, kx: Array, ky: Array) -> Array:
        return np.interp(np.hypot(kx, ky), self._frequency, self._gain)


@dataclass(frozen=True)
class _FilteredSpectrum:
    source: Shape
    filters: tuple[Filter, ...]

    def __call__(self, kx: Array, ky: Array) -> Array:
        transform = self.source.transfer(kx, ky)
        for gain in self.filters:
            transform = transform * gain(kx, ky)
        return transform


@dataclass(frozen=True)
class _MatchedSpectrum:
    source: Shape

    def __call__(self, kx: Array, ky: Array) -> Array:
        return np.abs(self.source.transfer(kx, ky)) ** 2


def matched(shape: Shape) -> Shape:
    """Return the shape's autocorrelation: the response after a filter matched to white noise."""
    if isinstance(shape, Pixel):
        return shape  # pixels are independent, so the best filter leaves them alone
    if isinstance(shape, Gaussian):
        return Gaussian(2**0.5 * shape.major, 2**0.5 * shape.narrowest, shape.angle)
    if shape.is_round:
        return Radial.from_spectrum(_MatchedSpectrum(shape), HIGHEST_FREQUENCY / shape.fwhm)
    return Synthesised(_MatchedSpectrum(shape), shape, 2 * shape.reach)


@dataclass(frozen=True)
class _WeightedSpectrum:
    """|B|**2 / N: the response after the filter B / N. With ``noise``, that noise's power there."""

    source: Shape
    power: Transfer
    noise: Transfer | None = None

    def __call__(self, kx: Array, ky: Array) -> Array:
        power = self.power(kx, ky)
        response = np.abs(self.source.transfer(kx, ky)) ** 2 / power
        return response if self.noise is None else response * self.noise(kx, ky) / power


def matched_in(shape: Shape, power: Transfer, noise: Transfer | None = None) -> Shape:
    """Return the response after a filter matched in this power, or the noise's correlation."""
    spectrum = _WeightedSpectrum(shape, power, noise)
    if shape.is_round:
        return Radial.from_spectrum(spectrum, HIGHEST_FREQUENCY / shape.fwhm)
    return Synthesised(spectrum, shape, max(2 * shape.reach, 12 * shape.fwhm))


def broadened(shape: Shape, fwhm: float) -> Shape:
    """Return the response to a round Gaussian source."""
    if isinstance(shape, Gaussian):
        major, minor = np.hypot([shape.major, shape.narrowest], fwhm).tolist()
        return Gaussian(major, minor, shape.angle)
    return filtered(shape, (Smoothing(fwhm),))


def filtered(shape: Shape, filters: tuple[Filter, ...]) -> Shape:
    """Return the response after all the filters."""
    spectrum = _FilteredSpectrum(shape, filters)
    if shape.is_round and all(each.is_round for each in filters):
        return Radial.from_spectrum(spectrum, HIGHEST_FREQUENCY / shape.fwhm)
    return Synthesised(spectrum, shape, shape.reach + sum(each.reach for each in filters))
