"""Runs a finder on a mock tile, and pairs what it measures with the truth."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.utils.exceptions import AstropyWarning

from astro_deboost._support._arrays import Array, Rows
from astro_deboost._support._cache import Cache
from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.catalog.columns._positions import pixel_positions
from astro_deboost.inference.confusion._reduction import Restorer
from astro_deboost.instrument._resolved import Noise, ResolvedBand

from ._rerun import Rerun
from .tiles._mock import Mock
from .tiles._tile import Tile, pick_sources

_START_SHARE = 0.8  # of the threshold: a fit or a sum may come out higher than its peak


@dataclass(frozen=True)
class Detections(Rows):
    """Arrays are ``[detection, ...]``, in mJy."""

    flux: Array
    integrated: Array  # NaN unless the finder gives the band's total flux
    noise: Array
    snr: Array
    band: Array  # in which it was found
    source: Array  # its number in the tile, or -1
    true_flux: Array
    true_alpha: Array
    true_size: Array  # in arcsec


@dataclass(frozen=True)
class Detector:
    """Finds sources in each of ``searched``, and keeps them where that band has the highest S/N.

    The other bands are read at the same pixel, or at the source if they are measured there.
    ``noise`` is as each band's ``noise_kind`` means it.
    If it ``restores``, fluxes are as a likelihood takes them, with a level and a fit undone.
    """

    mock: Mock
    bands: Sequence[ResolvedBand]
    finders: Sequence[Rerun | None]  # for each band; None is the map's highest pixels
    threshold: float
    radius: float | None
    searched: Sequence[int] = (0,)
    restores: bool = False
    _restorers: Cache[object, Restorer] = field(default_factory=Cache, repr=False)

    def __call__(self, tile: Tile) -> tuple[Detections, dict[int, ResolvedBand]]:
        """The detections, and each band that found any as the finder's table has settled it."""
        parts, bands = [], {}
        for number in self.searched:
            found, band = self._search(tile, number)
            parts.append(found)
            if band is not None:
                bands[number] = band
        return Detections.joined(parts), bands

    def _search(self, tile: Tile, d: int) -> tuple[Detections, ResolvedBand | None]:
        table = self._find(tile, d)
        x, y = pixel_positions(table)
        inside = tile.telescope.is_interior(x, y)
        table, x, y = table[inside], x[inside], y[inside]
        at = np.rint(y).astype(np.intp), np.rint(x).astype(np.intp)
        flux = np.column_stack([data[at] for data in tile.maps])
        rms, restorers = [_at(rms, at) for rms in tile.noise], list(self.mock.restorers)
        noise = np.column_stack(list(map(Restorer.stated_noise, restorers, rms)))

        band, finder, integrated = None, self.finders[d], np.full(flux.shape, np.nan)
        if finder is not None and (calibration := finder.calibration) is not None:
            band, restorers[d] = calibration.band, calibration.restorer
            flux[:, d] = calibration.flux(table) if len(table) else np.nan
            noise[:, d] = calibration.noise(rms[d])
        elif len(table):
            reader = _reader(self.bands[d], table, noise[:, d], tile.telescope.pixel)
            measured = read_measurements(table, [reader])
            flux[:, d], noise[:, d] = measured.flux[:, 0], measured.noise[:, 0]
            (band,) = measured.bands
            if measured.integrated.size:
                integrated[:, d] = measured.integrated[:, 0]
            counts, key = restorers[d].confusion.counts, (d, band.reduction, band.noise_is_total)
            restorers[d] = self._restorers.get(key, lambda _: measured.bands[0].restorer(counts))
            if isinstance(reader.noise, Noise) and band.reduction.rms is not None:
                noise[:, d] = restorers[d].stated_noise(rms[d])
        total = np.empty(noise.shape)
        for b, restorer in enumerate(restorers):
            instrumental, total[:, b] = restorer.noise_levels(noise[:, b])
            if self.restores:
                known = np.isfinite(instrumental)
                flux[known, b] = restorer.maximum(flux[known, b], instrumental[known])[0]
        snr = np.nan_to_num(flux / total, nan=-np.inf)
        kept = (snr[:, d] >= self.threshold) & (snr[:, d] >= snr[:, self.searched].max(axis=1))

        radius = (band or self.bands[d]).beam.association_radius(self.radius)
        source = tile.brightest(x[kept], y[kept], d, radius)
        for b in np.flatnonzero([each.at_source for each in self.bands]).tolist():
            flux[kept, b] = tile.follow_up(b, source, x[kept], y[kept])
        found = Detections(
            flux[kept],
            integrated[kept],
            noise[kept],
            snr[kept, d],
            np.full(len(source), d),
            source,
            pick_sources(tile.sources.flux, source, 0.0),
            pick_sources(tile.sources.alpha, source, np.nan),
            pick_sources(tile.sources.size, source, 0.0),
        )
        return found, band

    def _find(self, tile: Tile, band: int) -> QTable:
        finder, telescope = self.finders[band], tile.telescope
        data, rms = tile.maps[band], tile.noise[band]
        if finder is None:
            return self._peaks(data, rms, band, self.threshold)
        x = y = np.empty(0)
        if finder.photometry.needs_positions:
            best = telescope.best_map(band, data), rms * telescope.best_noise_ratio(band)
            x, y = pixel_positions(self._peaks(*best, band, _START_SHARE * self.threshold))
        return finder(data, rms, x, y, telescope.pixel)

    def _peaks(self, data: Array, rms: Array, band: int, threshold: float) -> QTable:
        limit = threshold * self.mock.confusion[band].total_noise(rms)
        if self.restores:
            limit = limit - self.mock.restorers[band].level(rms)
        limit = np.nan_to_num(limit, nan=np.inf)
        table = _highest_pixels(data << u.mJy, limit, self.mock.telescope.has_beams)
        return QTable() if table is None else table


def _highest_pixels(data: u.Quantity, limit: Array, has_beams: bool) -> QTable | None:
    from photutils.detection import find_peaks

    if not has_beams:
        y, x = np.nonzero(data.value > limit)
        return QTable({"x_peak": x, "y_peak": y, "peak_value": data[y, x]})
    if not (data.value > limit).any():
        return None
    return find_peaks(np.nan_to_num(data), limit * data.unit)


def _reader(band: ResolvedBand, table: QTable, noise: Array, pixel: float) -> ResolvedBand:
    """The band, made to read a finder's table in place of the user's own catalogue."""
    column = band.noise if isinstance(band.noise, str) else "flux_err" if band.noise is None else ""
    is_lost_total = (
        band.has_sizes and band.flux_kind == "integrated" and band.flux not in table.colnames
    )
    return replace(
        band,
        flux=band.flux if band.flux in table.colnames else None,
        flux_kind=None if is_lost_total else band.flux_kind,
        integrated_flux=band.integrated_flux if band.integrated_flux in table.colnames else None,
        noise=column if column in table.colnames else Noise.of(noise * u.mJy),
        given_pixel=pixel,
        flux_unit=None,
        photometry=None,
    )


def _at(rms: Array, pixels: tuple[Array, Array]) -> Array:
    return rms[pixels] if rms.ndim else np.full(len(pixels[0]), rms)


@contextmanager
def quiet_finders() -> Iterator[None]:
    """An empty tile or a failed fit in a mock map is nothing that the user can act on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="astropy|photutils")
        yield
