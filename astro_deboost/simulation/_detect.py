"""Runs a finder on a mock tile, and pairs what it measures with the truth."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.catalog._positions import pixel_positions
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._response import Response
from astro_deboost.instrument._band import Band
from astro_deboost.instrument._peaks import association_radius
from astro_deboost.instrument.beams._beam import Beam

from ._simulate import MockSurvey
from ._tile import MockTile, pick_sources

Finder = Callable[..., Any]

_BORDER = 1.5  # in FWHM: finders do not know that a tile wraps round


@dataclass(frozen=True)
class Detections:
    """Arrays are ``[detection, ...]``, in mJy."""

    flux: Array
    noise: Array
    snr: Array
    band: Array  # in which it was found
    source: Array  # its number in the tile, or -1
    true_flux: Array
    true_alpha: Array

    @classmethod
    def joined(cls, parts: Sequence["Detections"]) -> "Detections":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, rows: Array) -> "Detections":
        return Detections(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Detector:
    """Finds sources in each of ``searched``, and keeps them where that band has the highest S/N.

    The other bands are read at the same pixel. ``noise`` is as each band's ``noise_kind`` means it.
    """

    bands: Sequence[Band]
    finder: Finder | None
    threshold: float
    radius: u.Quantity | None
    searched: Sequence[int] = (0,)

    def __call__(self, tile: MockTile) -> tuple[Detections, dict[int, Beam]]:
        """The detections, and the response of the measurements in each band that found any."""
        parts, beams = [], {}
        for band in self.searched:
            found, beam = self._search(tile, band)
            parts.append(found)
            if beam is not None:
                beams[band] = beam
        return Detections.joined(parts), beams

    def _search(self, tile: MockTile, d: int) -> tuple[Detections, Beam | None]:
        survey = tile._survey
        table = self._find(tile, d)
        x, y = pixel_positions(table) if len(table) else (np.empty(0), np.empty(0))
        inside = is_interior(survey, x, y)
        table, x, y = table[inside], x[inside], y[inside]
        at = np.rint(y).astype(np.intp), np.rint(x).astype(np.intp)
        flux = np.column_stack([data.value[at] for data in tile.maps.values()])
        noise = np.column_stack([_at(rms.value, at) for rms in tile.noise.values()])
        for b, band in enumerate(self.bands):
            if band.noise_kind == "total":
                noise[:, b] = survey._confusion[b].total_noise(noise[:, b])

        beam = None
        if len(table):
            measured = read_measurements(
                table, [_reader(self.bands[d], table, noise[:, d], survey)]
            )
            flux[:, d], noise[:, d], beam = (
                measured.flux[:, 0],
                measured.noise[:, 0],
                measured.beams[0],
            )
        total = noise.copy()
        for b, band in enumerate(self.bands):
            if band.noise_kind != "total":
                confusion = survey._confusion[b]
                if b == d and beam is not None:
                    confusion = Confusion(confusion.counts, Response(*beam._samples()))
                total[:, b] = confusion.total_noise(noise[:, b])
        snr = np.nan_to_num(flux / total, nan=-np.inf)
        kept = (snr[:, d] >= self.threshold) & (snr[:, d] >= snr[:, self.searched].max(axis=1))

        radius = association_radius(beam or self.bands[d].beam, self.radius)
        source = tile._brightest(x[kept], y[kept], d, radius)
        found = Detections(
            flux[kept],
            noise[kept],
            snr[kept, d],
            np.full(len(source), d),
            source,
            pick_sources(tile._sources.flux, source, 0.0).T,
            pick_sources(tile._sources.alpha, source, np.nan).T,
        )
        return found, beam

    def _find(self, tile: MockTile, band: int) -> QTable:
        survey, name = tile._survey, self.bands[band].name
        data, rms = tile.maps[name], tile.noise[name]
        if self.finder is not None:
            # Photutils' photometry objects keep state between calls, and tiles run in threads.
            finder = copy.deepcopy(self.finder)
            takes_error = "error" in inspect.signature(finder).parameters
            error = (
                {"error": np.broadcast_to(rms, data.shape, subok=True).copy()}
                if takes_error
                else {}
            )
            table = finder(data, **error)
        else:
            limit = self.threshold * survey._confusion[band].total_noise(rms.value)
            table = _highest_pixels(data, np.nan_to_num(limit, nan=np.inf), survey)
        return QTable() if table is None else table


def _highest_pixels(data: u.Quantity, limit: Array, survey: MockSurvey) -> QTable | None:
    from photutils.detection import find_peaks

    if not survey._instrument.has_beams:
        y, x = np.nonzero(data.value > limit)
        return QTable({"x_peak": x, "y_peak": y, "peak_value": data[y, x]})
    if not (data.value > limit).any():
        return None
    return find_peaks(np.nan_to_num(data), limit * data.unit)


def _reader(band: Band, table: QTable, noise: Array, survey: MockSurvey) -> Band:
    """The band, made to read a finder's table in place of the user's own catalogue."""
    column = band.noise if isinstance(band.noise, str) else "flux_err" if band.noise is None else ""
    return band._replace(
        flux=band.flux if band.flux in table.colnames else None,
        noise=column if column in table.colnames else noise * u.mJy,
        pixel_scale=survey.pixel_scale,
        flux_unit=None,
    )


def _at(rms: Array, pixels: tuple[Array, Array]) -> Array:
    return rms[pixels] if rms.ndim else np.full(len(pixels[0]), rms)


def interior(survey: MockSurvey) -> tuple[int, int, int]:
    """The border's width in pixels, and the rows and columns inside it."""
    instrument = survey._instrument
    widest = max(beam.fwhm.to_value(u.arcsec) for beam in instrument.beams)
    border = int(np.ceil(_BORDER * widest / instrument.pixel)) if instrument.has_beams else 0
    return border, instrument.shape[0] - 2 * border, instrument.shape[1] - 2 * border


def is_interior(survey: MockSurvey, x: Array, y: Array) -> Array:
    border, rows, columns = interior(survey)
    x, y = x + 0.5 - border, y + 0.5 - border
    return (x >= 0) & (x < columns) & (y >= 0) & (y < rows)


def with_mock_pixels(band: Band, pixel: float) -> Band:
    """A band that says nothing of its map's pixels is taken to have the mock map's."""
    if band._pixel is not None or band.beam._is_pixel:
        return band
    return band._replace(beam=band.beam.sampled(pixel * u.arcsec))


@contextmanager
def empty_tiles_allowed() -> Iterator[None]:
    from photutils.utils import NoDetectionsWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        yield
