"""Round beams, tabulated in radius."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array

from ._shapes import STEPS_PER_FWHM, Samples, Shape, annuli

Transfer = Callable[[Array, Array], Array]
RadialFunction = Callable[[Array], Array]

_MAX_NODES = 1024


class Radial(Shape):
    """A spline through a radial profile, zero beyond its end.

    ``spectrum`` is the profile's exact transform, where that is known.
    """

    is_round = True

    def __init__(self, radius: Array, response: Array, spectrum: Transfer | None = None) -> None:
        self._spline = even_spline(radius, response)
        self._spectrum = spectrum
        self._peak = float(self._spline(0.0))
        # The margin lets noise in a measured profile pass.
        if not 0 < response.max() < 1.05 * self._peak:
            raise ValueError(
                "The beam's response must be positive and highest at radius 0, but it is "
                f"{self._peak:.3g} there and {response.max():.3g} at "
                f"{radius[response.argmax()]:.3g} arcsec."
            )
        self.reach = float(radius[-1])
        below_half = radius[response < self._peak / 2]
        if below_half.size == 0:
            raise ValueError("The beam's profile never falls to half its peak: extend it outwards.")
        fine = np.linspace(0, below_half[0], 2000)
        self.fwhm = self.narrowest = 2 * float(half_power_radius(fine, self._at(fine)))

        if spectrum is None:
            middle, area = annuli(self._ring_edges())
            self.solid_angle = float(area @ self._at(middle))
        else:
            self.solid_angle = float(self.transfer(np.zeros(1), np.zeros(1))[0])

    @classmethod
    def from_spectrum(cls, spectrum: Transfer, highest_frequency: float) -> "Radial":
        """Return the response whose transform is a round function, in any normalisation."""

        def along_axis(k: Array) -> Array:
            return spectrum(k, np.zeros(1)).real

        k = highest_frequency * np.geomspace(1e-6, 1, 4000)
        enclosed = np.cumsum(np.abs(along_axis(k)) * k**2)
        if not enclosed[-1] > 0:
            raise ValueError(
                "The beam's transform is zero everywhere: nothing of a source is left."
            )
        width = 0.44 / k[np.searchsorted(enclosed, enclosed[-1] / 2)]  # a Gaussian's FWHM
        radius, response = hankel(along_axis, 6 / width, _MAX_NODES, oversampling=8)
        matters = np.abs(response) * (1 + (radius / width) ** 2) > 1e-6 * np.abs(response).max()
        end = np.flatnonzero(matters)[-1] + 1
        return cls(radius[:end], response[:end], spectrum)

    def evaluate(self, x: Array, y: Array) -> Array:
        return self._at(np.hypot(x, y))

    def transfer(self, kx: Array, ky: Array) -> Array:
        if self._spectrum is not None:
            return self._spectrum(kx, ky).real / self._peak
        return np.interp(np.hypot(kx, ky), *self._transform, right=0.0)

    def _at(self, radius: Array) -> Array:
        inside = self._spline(np.minimum(radius, self.reach)) / self._peak
        return np.where(radius <= self.reach, inside, 0.0)

    @cached_property
    def _transform(self) -> tuple[Array, Array]:
        extent = min(self.reach, 128 * self.fwhm)
        nodes = min(_MAX_NODES, int(64 * extent / self.fwhm))
        k, transform = hankel(self._at, extent, nodes, oversampling=64)
        # Wings beyond the extent show only at the lowest frequencies.
        wings = self.solid_angle - transform[0]
        return k, transform + wings * np.exp(-((np.pi * k * self.reach) ** 2) / 2)

    def _ring_edges(self) -> Array:
        extent = min(self.reach, 128 * self.fwhm)
        edges = np.linspace(0, extent, int(np.ceil(STEPS_PER_FWHM * extent / self.fwhm)) + 1)
        if extent < self.reach:
            return np.append(edges[:-1], np.geomspace(extent, self.reach, 20_000))
        return edges

    def _quadrature(self) -> Samples:
        radius, area = annuli(self._ring_edges())
        response = self._at(radius)
        if self._spectrum is None:
            return radius, response, area
        # A transform can hold wings wider than the table. They are too faint to matter to any
        # power of the response but the first, so one ring stands for them.
        far_radius, far_area = annuli(np.array([1, 3]) * max(self.reach, 64 * self.fwhm))
        far_response = (self.solid_angle - area @ response) / far_area
        return (
            np.append(radius, far_radius),
            np.append(response, far_response),
            np.append(area, far_area),
        )

    def _round_response(self, radius: Array) -> Array:
        return denoised(self._at, self.fwhm, radius)


class TabulatedSpectrum:
    """A beam's transform, interpolated in spatial frequency."""

    # A table that simply stopped would ring across the whole map.
    _FADE = 1.1

    def __init__(self, frequency: Array, values: Array) -> None:
        self._spline = even_spline(frequency, values)
        self._last = float(frequency[-1])
        self.highest_frequency = self._FADE * self._last

    def __call__(self, kx: Array, ky: Array) -> Array:
        k = np.hypot(kx, ky)
        result = np.zeros(k.shape)
        passed = k < self.highest_frequency
        k = k[passed]
        fade = _fade(k, self._last, self.highest_frequency)
        result[passed] = self._spline(np.minimum(k, self._last)) * fade
        return result


def even_spline(x: Array, y: Array) -> Callable[[ArrayLike], Array]:
    """Interpolate a function that is symmetric about 0, which fixes its slope there."""
    from scipy.interpolate import PPoly, make_interp_spline

    # A high order pays on an even grid, and overshoots on an uneven one.
    order = 5 if np.allclose(np.diff(x), x[1] - x[0], rtol=0.01, atol=0) else 3
    mirrored = x > 0
    x, y = np.append(-x[mirrored][::-1], x), np.append(y[mirrored][::-1], y)
    return PPoly.from_spline(make_interp_spline(x, y, k=order))


def hankel(
    function: RadialFunction, extent: float, nodes: int, oversampling: int
) -> tuple[Array, Array]:
    """Tabulate the 2-D Fourier transform of a round function, which is its own inverse.

    By the projection-slice theorem it is the 1-D transform of the function summed along y.
    """
    step = extent / nodes
    axis = np.arange(nodes + 1) * step
    weight = np.where(axis > 0, 2 * step, step)  # each node stands for its mirror image too
    projection = function(np.hypot(axis, axis[:, None])) @ weight
    length = 2 * nodes * oversampling
    return np.arange(length // 2 + 1) / (length * step), np.fft.rfft(
        projection * weight, length
    ).real


def denoised(function: RadialFunction, fwhm: float, radius: Array) -> Array:
    """Evaluate a profile without its structure above 2 to 3 cycles a FWHM, and with peak 1.

    A telescope passes about one cycle a FWHM. Finer structure is noise of the beam's measurement,
    which would swamp the curvature at the peak.
    """
    k, transform = hankel(
        lambda r: function(r) * _fade(r, 6 * fwhm, 8 * fwhm), 8 * fwhm, 320, oversampling=64
    )
    transform = transform * _fade(k, 2 / fwhm, 3 / fwhm)
    table = hankel(lambda q: np.interp(q, k, transform), 3 / fwhm, 96, oversampling=8)
    response = even_spline(*table)(radius)
    return response / table[1][0]


def half_power_radius(radius: Array, response: Array) -> Array:
    """Return where the response first falls to 0.5 along its last axis."""
    after = np.argmax(response < 0.5, axis=-1, keepdims=True)
    inner, outer = (np.take_along_axis(response, i, axis=-1) for i in (after - 1, after))
    fraction = (inner - 0.5) / (inner - outer)
    return (radius[after - 1] + fraction * (radius[after] - radius[after - 1]))[..., 0]


def _fade(x: Array, start: float, end: float) -> Array:
    return 0.5 + 0.5 * np.cos(np.pi * np.clip((x - start) / (end - start), 0, 1))
