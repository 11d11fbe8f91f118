"""A map's pixels below the threshold, given its catalogue: eqs. M33 to M36 of docs/method.rst."""

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre, log_sum_exp
from astro_deboost.inference.confusion._response import Response

from ._catalogue import BinnedCatalogue, snr_edges
from ._image import MapPixels
from ._trial import Depths, Trial

_LOWEST, _STEP = -4.0, 0.07
_MOST_BLOCKS = 2e4
_SLOWEST = 0.25  # cycles in a block of two FWHM: below this, a map's power is that at zero


class PixelHistogram:
    """``observed`` is ``[depth, bin]``. Each pixel counts as ``weight`` of an independent value."""

    def __init__(
        self, pixels: MapPixels, catalogue: BinnedCatalogue, depths: Depths, response: Response
    ) -> None:
        self._pixels, self._catalogue, self._depths = pixels, catalogue, depths
        top = np.clip(catalogue.edges[0] - pixels.offset, 2.0, 30.0)
        self.edges = snr_edges(_LOWEST, top, _STEP)
        self.weight = min(pixels.pixel**2 / response.integral(2), 1.0)
        self._at = np.nonzero((pixels.snr >= self.edges[0]) & (pixels.snr < self.edges[-1]))
        shape = len(depths), len(self.edges) - 1
        place = pixels.group[self._at], np.searchsorted(self.edges[1:-1], pixels.snr[self._at])
        self._bin = np.ravel_multi_index(place, shape)
        self.observed = np.bincount(self._bin, minlength=np.prod(shape)).reshape(shape) * 1.0
        self.cells = len(self._bin) * self.weight
        self._flanks = pixels.share * self._flanks_of_peaks(response)

    def _flanks_of_peaks(self, response: Response) -> Array:
        """Eq. M35, ``[catalogue's bin, bin]``: the pixels that one detection moves."""
        snr, edges = self._pixels.snr, self._catalogue.edges
        levels = np.linspace(0, 1, 2001)
        quantiles = np.quantile(snr[np.isfinite(snr)][:: 1 + snr.size // 200_000], levels)
        height = (edges[1:] + edges[:-1])[:, None, None] / 2 - self._pixels.offset
        moved = np.zeros((len(height), len(self.edges)))
        for lobe in response.lobes():
            free = np.sqrt(np.maximum(1 - lobe.response**2, 1e-6))
            rest = (self.edges[:, None] - height * lobe.sign * lobe.response) / free
            below, before = (np.interp(at, quantiles, levels) for at in (rest, self.edges))
            moved += (below - before[:, None]) @ lobe.solid_angle
        return np.diff(moved) / self._pixels.pixel**2

    def log_pofd(self, trial: Trial, noise: Array, zero: Array) -> Array:
        """Eq. M33: ln of the pixels expected in each bin, before the catalogue is known."""
        nodes, weights = gauss_legendre(2)
        depths, widths = self._depths, np.diff(self.edges)
        snr = (self.edges[:-1, None] + widths[:, None] * nodes).ravel()
        centres = trial.confusion.mean(depths.log_cut) + zero
        resolutions = np.maximum(depths.instrumental, depths.total / 3)
        density = [
            trial.histogram.log_density(centre + total * snr, rms, resolution)
            for centre, total, rms, resolution in zip(
                centres, depths.total, noise, resolutions, strict=True
            )
        ]
        terms = np.reshape(density, (len(depths), -1, 2)) + np.log(weights * widths[:, None])
        return self._normalised(log_sum_exp(terms))

    def given_catalogue(self, log_pofd: Array, log_detections: Array) -> Array:
        """Eq. M35: with the flanks of the sources that were found, for those that were expected."""
        surplus = self._catalogue.observed - np.exp(np.minimum(log_detections, 30.0))
        return self._normalised(log_pofd + np.arcsinh(surplus @ self._flanks / np.exp(log_pofd)))

    def _normalised(self, log_number: Array) -> Array:
        log_share = np.logaddexp(log_number - log_sum_exp(log_number)[:, None], -30.0)
        return log_share + np.log(self.observed.sum(axis=1, keepdims=True) + 1e-9)

    def scatter(self, of_sources: Array, of_pixels: Array, detections: Array) -> Array:
        """Eq. M36: the covariance of the score.

        The first two are d ln mu / d theta, ``[parameter, depth, bin]``, of the catalogue and of
        the histogram. ``detections`` is the catalogue's mu.
        """
        share, of_pixels = self._pixels.share, self.weight * of_pixels
        net = of_sources - of_pixels @ self._flanks.T
        in_bins, at_peaks, area = self._in_blocks()

        def field(counted: Array, values: Array) -> Array:
            """``[parameter, row, column]``: each block's sum, less its depths' share of all."""
            whole = np.asarray(counted.sum(axis=0)).reshape(values.shape[1:])
            mean = area @ (values * whole).sum(axis=-1).T
            summed = counted @ values.reshape(len(values), -1).T
            return (summed - mean).T.reshape(len(values), *self._blocks[1])

        def poisson(values: Array) -> Array:
            return np.einsum("pgc,qgc,gc->pq", values, values, detections)

        measured = _power_at_zero(field(in_bins, of_pixels) + field(at_peaks, net))
        # The catalogue's own part is known better from its expectation than from its few sources.
        measured += share * poisson(of_sources) - _power_at_zero(field(at_peaks, of_sources))
        return measured + (1 - share) * poisson(net)

    @property
    def _blocks(self) -> tuple[int, tuple[int, int]]:
        """The side of a block in pixels, and the rows and columns of blocks."""
        snr = self._pixels.snr
        side = int(np.ceil(max(2 * self._pixels.fwhm, np.sqrt(snr.size / _MOST_BLOCKS))))
        return side, (-(-snr.shape[0] // side), -(-snr.shape[1] // side))

    def _in_blocks(self) -> tuple[Array, Array, Array]:
        """Counts ``[block, bin]`` of pixels and of sources, and shares ``[block, depth]``."""
        from scipy.sparse import csr_array

        (side, shape), pixels, listed = self._blocks, self._pixels, self._catalogue.observed

        def count(at: tuple[Array, ...], column: Array, columns: int) -> csr_array:
            block = np.ravel_multi_index([each // side for each in at], shape)
            return csr_array((np.ones(len(block)), (block, column)), (np.prod(shape), columns))

        # The catalogue need not have positions: the map's peaks take its S/N, rank for rank.
        falling = np.repeat(np.arange(listed.shape[1]), listed.sum(axis=0).astype(int))[::-1]
        rank = np.linspace(0, len(falling) - 1, len(pixels.peaks[0])).round().astype(int)
        bins = np.ravel_multi_index((pixels.group[pixels.peaks], falling[rank]), listed.shape)
        area = count(self._at, pixels.group[self._at], len(listed)).toarray()
        return (
            count(self._at, self._bin, self.observed.size),
            count(pixels.peaks, bins, listed.size),
            area / np.maximum(area.sum(axis=0), 1),
        )


def _power_at_zero(fields: Array) -> Array:
    """The covariance of the fields' sums, from their longest waves. Their means were taken off."""
    frequency = np.hypot(np.fft.fftfreq(fields.shape[1])[:, None], np.fft.rfftfreq(fields.shape[2]))
    waves = np.fft.rfft2(fields)[:, (frequency > 0) & (frequency <= _SLOWEST)]
    return (waves @ waves.conj().T).real / waves.shape[1]
