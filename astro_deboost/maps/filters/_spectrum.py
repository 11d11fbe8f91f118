"""The power spectrum of what hides a map's sources, and its fit to the map itself.

Power is in mJy**2 arcsec**2, and spatial frequencies are in cycles per arcsec.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.inference.sky._structure import power_left
from astro_deboost.instrument._grid import Grid
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.instrument.beams._shapes import SIGMA_PER_FWHM
from astro_deboost.maps._pixels import clipped_rms, fill_gaps

_TILE_FWHMS, _TILE_PIXELS, _LEAST_TILE, _MOST_TILES = 32, 64, 16, 100
_BINS = 16
_LOWEST_MODE = 1.9  # in cycles a tile: the window mixes lower ones with the mean
_MOST_SOURCES = 4.0
_SLOPES = (1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0)
_SMOOTHINGS = (0.15, 0.3, 0.45, 0.6)  # in the beam's own sigma
_MODEL_ERROR = 0.07  # no beam is known so well that its power is predicted better
_DYNAMIC_RANGE = 1e-4  # below this, a spectrum is that of the window and of rounding
_WORTH_A_TERM = 16.0  # in chi squared


@dataclass(frozen=True, eq=False)
class Red:
    """The atmosphere, the CMB or cirrus: a table of power, with power laws between its nodes."""

    frequency: Array
    power: Array

    def __call__(self, k: Array) -> Array:
        nodes, values = np.log(self.frequency), np.log(np.maximum(self.power, 1e-300))
        return np.exp(np.interp(np.log(np.maximum(k, 1e-300)), nodes, values, right=-700))


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """``pixels`` is the power of white noise, before a Gaussian of rms ``smoothing`` blurs it.

    ``like_beam`` is that at zero frequency of noise that is correlated like the beam, as an
    interferometer's is.
    """

    beam: ResolvedBeam
    pixels: float
    smoothing: float = 0.0
    like_beam: float = 0.0
    red: Red | None = None

    @property
    def is_white(self) -> bool:
        """Whether the instrument's own part is, so that a pixel's error can be propagated."""
        return not (self.smoothing or self.like_beam)

    def red_alone(self) -> "NoiseSpectrum":
        return NoiseSpectrum(self.beam, 0.0, red=self.red)

    def __call__(self, kx: Array, ky: Array) -> Array:
        k = np.hypot(kx, ky)
        power = self.pixels * np.exp(-((2 * np.pi * self.smoothing * k) ** 2))
        if self.like_beam:
            power = power + self.like_beam * abs(self.beam.transfer(kx, ky)) / _area(self.beam)
        return power if self.red is None else power + self.red(k)


@dataclass(frozen=True)
class MeasuredSpectrum:
    """``rough_share`` is the part of the pixels' variance that a filter could take out."""

    noise: NoiseSpectrum
    rough_share: float


def measure_spectrum(
    flux: Array, grid: Grid, beam: ResolvedBeam, red: Red | None, counts: CountsTable | None
) -> MeasuredSpectrum | None:
    """Fit the map's spectrum with the fewest terms that describe it; None if it is too small.

    The sources' own power is a free term, up to a few times what the `counts` allow. With `red`,
    that shape is scaled, and no other is tried.
    """
    from scipy.optimize import nnls

    if (found := _periodograms(flux, grid, beam)) is None:
        return None
    kx, ky, tiles, bins = found
    k, modes, most = np.hypot(kx, ky), np.bincount(bins), np.inf
    of_sources: Array | float = 1.0
    if counts is not None:  # The median tile has no source rarer than about one in its area.
        brightest = counts.log_flux_at(0.3 * np.hypot(kx, ky).min() ** 2 / _LOWEST_MODE**2)
        most = _MOST_SOURCES * float(counts.moment_below(2, brightest)) * _area(beam) ** 2
        of_sources = 1 + _clustered_over_shot(counts, brightest, k)
        of_sources = of_sources * power_left(counts.structure.sizes, kx, ky)

    def binned(values: Array) -> Array:
        return np.bincount(bins, values) / modes

    # The median tile has no bright or extended source. The window joins the modes in pairs.
    freedom = modes / 2
    bias = (1 - 1 / (9 * np.maximum(freedom, 1))) ** 3 if len(tiles) > 2 else 1
    power = np.median([binned(tile) for tile in tiles], axis=0) / bias
    if not power.max() > 0:
        return None
    error = np.sqrt(_MODEL_ERROR**2 + 1.6 / np.maximum(freedom * (len(tiles) + 1) / 2, 1))
    floor = _DYNAMIC_RANGE * np.median(power[:4]) if red is None else 0
    floor = min(floor, 1e-3 * np.interp(0.3 / beam.fwhm, binned(k), power))
    shape = abs(beam.transfer(kx, ky)) / _area(beam)
    ends = np.array([k.min() / 10, 10 * k.max()])
    reds = [Red(ends, (ends * beam.fwhm) ** -slope) for slope in _SLOPES]
    smoothings = [0.0, *(each * SIGMA_PER_FWHM * beam.shape.narrowest for each in _SMOOTHINGS)]

    assert grid.pixel
    values = flux[np.isfinite(flux)]
    without_sources = clipped_rms(values[:: 1 + values.size // 100_000]) ** 2
    # The sources that stand out are there whatever the counts say.
    bright = np.sum(values[values > 4 * without_sources**0.5] ** 2) / values.size
    most += 2 * bright * grid.pixel**2 / np.mean(shape**2 * np.minimum(of_sources, 1))
    best = np.inf, MeasuredSpectrum(NoiseSpectrum(beam, 0.0), 0.0)
    for smoothing, is_like_beam, extra in product(
        smoothings, (False, True), [red] if red else [None, *reds]
    ):
        rough = NoiseSpectrum(beam, 1.0, smoothing)(kx, ky)
        terms = [rough, shape**2 * of_sources, shape * is_like_beam, extra(k) if extra else 0 * k]
        design, model = np.column_stack(list(map(binned, terms))), power
        norm = np.maximum(design.max(axis=0), 1e-300)
        for _ in range(2):  # Weights from the data alone would pull the fit down.
            weight = 1 / (error * (np.sqrt(model * power) + floor) + 1e-300)
            scaled = design / norm * weight[:, None]
            sizes = nnls(scaled, power * weight)[0] / norm
            if sizes[1] > most:
                rest = (power - most * design[:, 1]) * weight
                sizes = nnls(scaled * [1, 0, 1, 1], rest)[0] / norm + [0, most, 0, 0]
            model = design @ sizes
        misfit = np.log((model + floor + 1e-300) / (power + floor + 1e-300)) / error
        cost = misfit @ misfit + _WORTH_A_TERM * (bool(smoothing) + is_like_beam + bool(extra))
        if cost < best[0]:
            fitted = extra and replace(extra, power=extra.power * sizes[3])
            noise = NoiseSpectrum(beam, sizes[0], smoothing, sizes[2], fitted if sizes[3] else None)
            variances = sizes[:3] * np.array([term.mean() for term in terms[:3]]) / grid.pixel**2
            share = variances[0] / max(min(variances.sum(), without_sources), 1e-300)
            best = cost, MeasuredSpectrum(noise, share)
    return best[1]


def _clustered_over_shot(counts: CountsTable, log_cut: Array, k: Array) -> Array | float:
    if counts.structure.clustering is None:
        return 0.0
    nodes = np.geomspace(k.min(), k.max(), 30)
    glow, shot = (counts.moment_below(order, log_cut) for order in (1, 2))
    return np.interp(k, nodes, counts.structure.clustering.power(nodes)) * glow**2 / (shot + 1e-300)


def frequencies(shape: tuple[int, ...], matrix: Array) -> tuple[Array, Array]:
    """Those on the sky of a real FFT's modes, for pixels that `matrix` maps to the sky."""
    across, up = np.meshgrid(np.fft.rfftfreq(shape[1]), np.fft.fftfreq(shape[0]))
    kx, ky = np.tensordot(np.linalg.inv(matrix).T, [across, up], 1)
    return kx, ky


def _area(beam: ResolvedBeam) -> float:
    """About the transform's highest value, which a high-pass has moved off zero frequency."""
    return max(beam.solid_angle, beam.fwhm**2)


def _periodograms(
    flux: Array, grid: Grid, beam: ResolvedBeam
) -> tuple[Array, Array, list[Array], Array] | None:
    """The frequencies, each tile's power at them, and their bins."""
    assert grid.pixel
    side = int(min(max(_TILE_FWHMS * beam.fwhm / grid.pixel, _TILE_PIXELS), 512, *flux.shape))
    while side >= _LEAST_TILE and not (corners := _whole_tiles(np.isfinite(flux), side)):
        side = int(side / 1.4)
    if side < max(_LEAST_TILE, 4 * beam.fwhm / grid.pixel):
        return None
    matrix = grid.jacobian(*grid.centre)
    kx, ky = frequencies((side, side), matrix)
    k, steps = np.hypot(kx, ky), np.linalg.svd(matrix, compute_uv=False)
    low, high = _LOWEST_MODE / (side * steps.min()), 0.5 / steps.min()
    used = (k >= low) & (k <= high)
    bins = np.unique(
        (_BINS * np.log(k[used] / low) / np.log(1.001 * high / low)).astype(int),
        return_inverse=True,
    )[1]

    window = np.outer(*2 * [np.hanning(side + 2)[1:-1]])
    scale = abs(np.linalg.det(matrix)) / np.sum(window**2)
    tiles = []
    for row, column in corners:
        tile = fill_gaps(flux[row : row + side, column : column + side])
        tile = (tile - np.average(tile, weights=window)) * window
        tiles.append(scale * abs(np.fft.rfft2(tile)[used]) ** 2)
    return kx[used], ky[used], tiles, bins


def _whole_tiles(has_data: Array, side: int) -> list[tuple[int, int]]:
    """The corners of overlapping tiles with hardly a gap: the better half, if some have one."""
    starts = (
        np.linspace(0, n - side, min(2 * n // side - 1, 20)).astype(int) for n in has_data.shape
    )
    corners = list(product(*starts))
    shares = np.array([has_data[y : y + side, x : x + side].mean() for y, x in corners])
    if not (shares > 0.9).any():
        return []
    kept = np.flatnonzero(shares >= np.median(shares[shares > 0.9]))
    return [corners[number] for number in kept[:: 1 + len(kept) // _MOST_TILES]]
