"""Beams of any shape, tabulated on a square grid."""

from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array

from ._radial import Transfer, denoised, even_spline, half_power_radius
from ._shapes import Samples, Shape
from ._splines import ORDER, ArraySpectrum, shifted, spline_at

_PADDING = 12  # pixels of zeros, over which the spline dies away
_MAX_SAMPLES = 100_000
_DIRECTIONS = np.arange(128) * (2 * np.pi / 128)


class Gridded(Shape):
    """A spline through an image of the beam, centred on its main lobe."""

    is_round = False

    def __init__(self, image: Array, step: float) -> None:
        if not image.max() > 0:
            raise ValueError("The beam has no positive value: it must peak at the source.")
        self._image, self.step = image, step
        # A spline overshoots at the edge of a top hat, so such a kernel is interpolated linearly.
        jump = max(np.abs(np.diff(np.pad(image, 1), axis=axis)).max() for axis in (0, 1))
        self.has_sharp_edge = bool(jump > 0.75 * image.max())
        self._locate_peak()
        self._measure_main_lobe()
        self.reach = step * (max(image.shape) / 2 + 1) + max(map(abs, self._offset))
        total = float(image.sum())
        cancels = abs(total) < 1e-10 * np.abs(image).sum()  # as after a high-pass, bar round-off
        self.solid_angle = 0.0 if cancels else total * step**2 / self._peak

    @cached_property
    def _coefficients(self) -> Array:
        from scipy.ndimage import spline_filter

        return spline_filter(np.pad(self._image, _PADDING), ORDER)

    def _at_pixels(self, column: Array, row: Array) -> Array:
        if self.has_sharp_edge:
            from scipy.ndimage import map_coordinates

            points = np.array(np.broadcast_arrays(row, column))
            flat = points.reshape(2, -1)
            linear = map_coordinates(self._image, flat, order=1, mode="grid-constant")
            return linear.reshape(points.shape[1:])
        n_rows, n_columns = self._image.shape
        margin = _PADDING - 4
        near_column = np.clip(column, -margin, n_columns - 1 + margin)
        near_row = np.clip(row, -margin, n_rows - 1 + margin)
        values = spline_at(self._coefficients, near_column + _PADDING, near_row + _PADDING)
        return np.where((near_column == column) & (near_row == row), values, 0.0)

    def _locate_peak(self) -> None:
        from scipy.ndimage import label

        top = np.unravel_index(self._image.argmax(), self._image.shape)
        lobes, _ = label(self._image > self._image[top] / 2)
        rows, columns = np.nonzero(lobes == lobes[top])
        self._lobe_size = float(np.hypot(np.ptp(rows) + 2, np.ptp(columns) + 2) * self.step)
        row, column = (np.linspace(i.min() - 1, i.max() + 1, 301) for i in (rows, columns))
        fine = self._at_pixels(column, row[:, None])
        # The centroid of the lobe's top is steadier than its highest point in a measured beam.
        weight = np.maximum(fine - 0.9 * fine.max(), 0) ** 2
        self._column = float(weight.sum(axis=0) @ column / weight.sum())
        self._row = float(weight.sum(axis=1) @ row / weight.sum())
        central = self._at_pixels(np.array(self._column), np.array(self._row))
        self._peak = max(float(fine.max()), float(central))
        if central < 0.9 * self._peak:
            raise ValueError(
                f"The centre of the beam's main lobe is at only {central / self._peak:.0%} of its "
                "highest value. If the kernel is that noisy, smooth it or fit a model to it."
            )

    def _measure_main_lobe(self) -> None:
        radius = np.linspace(0, self._lobe_size, 300)
        direction = np.array([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)])
        x, y = direction[:, :, None] * radius
        contour = half_power_radius(radius, self.evaluate(x, y))
        self.fwhm = 2 * float(np.sqrt(np.mean(contour**2)))
        self.narrowest = float(np.min(contour + np.roll(contour, contour.size // 2)))
        # The second moments of the area inside the contour give the ellipse that fits it.
        moments, axes = np.linalg.eigh((direction * contour**4) @ direction.T)
        self._circle_to_ellipse = axes * np.sqrt(moments / np.sqrt(moments.prod()))

    @property
    def _offset(self) -> tuple[float, float]:
        """Position of the peak relative to the middle of the image."""
        n_rows, n_columns = self._image.shape
        return (
            (self._column - (n_columns - 1) / 2) * self.step,
            (self._row - (n_rows - 1) / 2) * self.step,
        )

    def evaluate(self, x: Array, y: Array) -> Array:
        return self._at_pixels(self._column + x / self.step, self._row + y / self.step) / self._peak

    def transfer(self, kx: Array, ky: Array) -> Array:
        dx, dy = self._offset
        return shifted(self._image_transform(kx, ky) / self._peak, kx, ky, -dx, -dy)

    def _image_transform(self, kx: Array, ky: Array) -> Array:
        nyquist = 0.5 / self.step * (1 + 1e-9)
        resolved = (np.abs(kx) <= nyquist) & (np.abs(ky) <= nyquist)
        return self._array_spectrum(kx, ky) * (resolved * self.step**2)

    @cached_property
    def _array_spectrum(self) -> ArraySpectrum:
        return ArraySpectrum(self._image, self.step)

    def _quadrature(self) -> Samples:
        image = np.pad(self._image, 4) / self._peak
        y = (np.arange(image.shape[0]) - 4 - self._row) * self.step
        x = (np.arange(image.shape[1]) - 4 - self._column) * self.step
        in_x, in_y = np.abs(x) < 3 * self._lobe_size, np.abs(y) < 3 * self._lobe_size
        wings = ~(in_x & in_y[:, None])

        # Pixels near the main lobe are split, so that its responses form a smooth histogram.
        split = int(np.ceil(25 * self.step / self.fwhm))
        within = ((np.arange(split) + 0.5) / split - 0.5) * self.step
        fine_x = (x[in_x, None] + within).ravel()
        fine_y = (y[in_y, None] + within).reshape(-1, 1)
        core = self.evaluate(fine_x, fine_y).ravel()

        samples = (
            np.append(np.hypot(fine_x, fine_y), np.hypot(x, y[:, None])[wings]),
            np.append(core, image[wings]),
            np.repeat([(self.step / split) ** 2, self.step**2], [core.size, int(wings.sum())]),
        )
        return _merged(samples, self.fwhm)

    def _round_response(self, radius: Array) -> Array:
        rings = np.linspace(0, 8 * self.fwhm, 401)
        direction = self._circle_to_ellipse @ [np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)]
        x, y = direction[:, :, None] * rings
        mean = even_spline(rings, self.evaluate(x, y).mean(axis=0))
        return denoised(lambda r: mean(np.minimum(r, rings[-1])), self.fwhm, radius)


class Synthesised(Gridded):
    """The response with a given transform, on a grid that resolves ``source`` out to ``reach``.

    Wings wider than the grid wrap round, so their sum is kept.
    """

    # Odd, so that the origin is the middle pixel, and with small factors.
    _SIZES = (135, 225, 315, 405, 525, 675, 875, 1029)

    def __init__(self, spectrum: Transfer, source: Shape, reach: float) -> None:
        finest = max(source.narrowest / 16, source.step if isinstance(source, Gridded) else 0)
        self.step = min(max(finest, 2 * reach / self._SIZES[-1]), source.narrowest / 5)
        self._size = next((n for n in self._SIZES if n * self.step >= 2 * reach), self._SIZES[-1])
        self._spectrum = spectrum
        super().__init__(self._image, self.step)

    @cached_property
    def _image(self) -> Array:  # type: ignore[override]
        from scipy.fft import irfft2

        kx, ky = np.fft.rfftfreq(self._size, self.step), np.fft.fftfreq(self._size, self.step)
        image = irfft2(self._spectrum(kx, ky[:, None]), (self._size, self._size))
        return np.fft.fftshift(image) / self.step**2

    def _image_transform(self, kx: Array, ky: Array) -> Array:
        return self._spectrum(kx, ky)


def _merged(samples: Samples, fwhm: float) -> Samples:
    """Join cells of nearly the same radius and response until few enough are left."""
    fineness = 1.0
    while samples[0].size > _MAX_SAMPLES:
        radius, response, area = samples
        ring = np.rint(25 * fineness * np.arcsinh(radius / fwhm)).astype(int)
        level = np.rint(fineness * (40 * np.arcsinh(response / 1e-4) + 2000 * response)).astype(int)
        cell = (level - level.min()) * (ring.max() + 1) + ring
        total, moment, flux = (np.bincount(cell, area * v) for v in (1.0, radius, response))
        used = total > 0
        samples = moment[used] / total[used], flux[used] / total[used], total[used]
        fineness /= 2
    return samples
