"""The filter B / N that best shows a point source, where N holds the other sources' power too.

That is the filter of Chapin et al. 2011 (MNRAS 411, 505), with any spectrum of noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._noise import CLIP
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.inference.sky._structure import Sizes, power_left
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.instrument.beams._shapes import SIGMA_PER_FWHM

from ._spectrum import NoiseSpectrum, frequencies

_SHARPEST = 2.4  # the least FWHM of the response in pixels, so that they still resolve it
_REACH = 10  # of a kernel that is not the beam itself, in FWHM


@dataclass(frozen=True, eq=False)
class Filter:
    """``sources`` is the integral of S**2 dN/dS. ``floor`` is white power that limits the gain."""

    noise: NoiseSpectrum
    sources: float = 0.0
    floor: float = 0.0
    sizes: Sizes | None = None

    @classmethod
    def best(cls, noise: NoiseSpectrum, counts: CountsTable | None, matrix: Array) -> "Filter":
        """The one with the least total noise, for pixels that `matrix` maps to the sky."""
        sizes = None if counts is None else counts.structure.sizes
        best = cls(noise, floor=1e-3 * noise.pixels * (not noise.is_white), sizes=sizes)
        if best.is_plain and counts is None:
            return best
        kx, ky, cell = _plane(noise.beam, matrix)
        signal, power = abs(noise.beam.transfer(kx, ky)) ** 2, noise(kx, ky)
        of_sources = signal * power_left(sizes, kx, ky)

        def spectrum(each: Filter) -> Array:
            return cell * signal / (power + each.floor + each.sources * of_sources)

        def width(each: Filter) -> float:
            k_squared = np.average(kx**2 + ky**2, weights=spectrum(each))
            return float(1 / (np.pi * SIGMA_PER_FWHM * np.sqrt(2 * k_squared)))

        for _ in range(0 if counts is None else 20):  # Sources above five sigma are no noise.
            log_cut = np.log(CLIP / np.sqrt(spectrum(best).sum()))
            best = replace(best, sources=float(counts.moment_below(2, log_cut)))  # type: ignore[union-attr]
        least = min(_SHARPEST * np.linalg.norm(matrix, 2), 1.3 * noise.beam.fwhm)
        for _ in range(60):
            if width(best) >= least:
                break
            best = replace(best, floor=1.3 * best.floor + 0.1 * noise.pixels)
        return best

    @property
    def beam(self) -> ResolvedBeam:
        return self.noise.beam

    @property
    def is_plain(self) -> bool:
        """Whether it is the beam itself, as in white noise."""
        return self.noise.is_white and self.noise.red is None and not self.sources

    @property
    def reach(self) -> float:
        """Of the kernel, in arcsec."""
        tails = 0 if self.is_plain else _REACH * self.beam.fwhm * (1 + 2 * bool(self.noise.red))
        return max(self.beam.shape.reach, tails)

    def power(self, kx: Array, ky: Array) -> Array:
        """N."""
        sources = self.sources * power_left(self.sizes, kx, ky)
        return self.noise(kx, ky) + self.floor + sources * abs(self.beam.transfer(kx, ky)) ** 2

    @cached_property
    def response(self) -> ResolvedBeam:
        if self.is_plain:
            return self.beam.matched()
        parts = ["confusion"] * bool(self.sources) + ["red noise"] * bool(self.noise.red)
        what = " and ".join(parts or ["correlated noise"])
        plain = replace(self)  # without this cached property, so that it pickles
        return self.beam.matched_in(plain.power, self.noise, f"for {what}")

    def rms(self, matrix: Array, noise: NoiseSpectrum) -> float:
        """What noise of this spectrum adds to a flux."""
        kx, ky, cell = _plane(self.beam, matrix)
        signal, power = cell * abs(self.beam.transfer(kx, ky)) ** 2, self.power(kx, ky)
        return float(np.sqrt(np.sum(signal * noise(kx, ky) / power**2)) / np.sum(signal / power))

    def kernels(self, matrix: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array | None]:
        """The beam in the map's pixels; the kernel; and what red noise takes from that."""
        step = np.linalg.svd(matrix, compute_uv=False).min()
        half_y, half_x = (min(int(np.ceil(self.reach / step)), n - 1) for n in shape)
        offsets = np.meshgrid(*(np.arange(-half, half + 1) for half in (half_x, half_y)))
        template = self.beam.evaluate(*np.tensordot(matrix, offsets, 1))
        if self.is_plain:
            return template, template, None
        transform, k = np.fft.rfft2(template), frequencies(template.shape, matrix)

        def kernel(each: Filter) -> Array:
            gain = self.noise.pixels / each.power(*k)
            gain[0, 0] *= each.noise.red is None
            return np.fft.irfft2(transform * gain, template.shape)

        core = kernel(replace(self, noise=replace(self.noise, red=None)))
        return template, core, None if self.noise.red is None else core - kernel(self)


def _plane(beam: ResolvedBeam, matrix: Array) -> tuple[Array, Array, Array]:
    """Frequencies out to the pixels' limit, on rings, and the area that each stands for."""
    highest = min(0.5 / np.linalg.norm(matrix, 2), 3 / beam.shape.narrowest)
    edges = highest * np.linspace(0, 1, 201) ** 2
    k, angle = (edges[1:] + edges[:-1]) / 2, (np.arange(12)[:, None] + 0.5) * np.pi / 12
    return k * np.cos(angle), k * np.sin(angle), np.pi * np.diff(edges**2) / 12 + 0 * angle
