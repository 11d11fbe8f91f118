"""From a table of any kind to arrays of fluxes and noise in mJy."""

from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import Flag
from astro_deboost._support._types import TableLike
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.io._read import as_table

from ._band_reading import read_band
from ._identity import identify, listed_again
from ._index import TableIndex
from ._notes import Notes

# In mJy. Beyond these a value stands for zero or infinity, and its square would not be a number.
_TINY, _HUGE = 1e-15, 1e35


@dataclass(frozen=True, eq=False)
class Measurements:
    """A catalogue, parsed. Each tuple has an entry for each band."""

    table: QTable  # a copy of the input
    flux: Array  # [row, band] in mJy, NaN where that band is unusable
    noise: Array  # likewise
    flags: Array
    ids: Array  # a unique label for each row
    bands: tuple[ResolvedBand, ...]  # with what the table has settled
    units: tuple[u.UnitBase, ...]  # for the results
    columns: tuple[str, ...]
    noise_columns: tuple[str | None, ...]
    notes: tuple[Notes, ...]
    integrated: Array  # [row, band or none]: a fit's total flux, NaN where it is not to be used

    @property
    def with_totals(self) -> Array:
        """The fluxes as the solvers take them: each band's, and then any totals."""
        return np.hstack([self.flux, self.integrated]) if self.integrated.size else self.flux

    @property
    def doubts(self) -> list[str]:
        return list(dict.fromkeys(doubt for notes in self.notes for doubt in notes.doubts))

    def listed_again(self, band: int) -> Array:
        """Whether an earlier row is the same detection."""
        return listed_again(TableIndex(self.table), self.flux, self.bands[band].beam.fwhm)


def read_measurements(sources: TableLike, bands: Sequence[ResolvedBand]) -> Measurements:
    """Parse `sources`. A row that cannot be used stays, with NaN and a flag."""
    table = as_table(sources, [band.name for band in bands])
    index = TableIndex(table)
    readings = [read_band(index, band, len(bands) == 1) for band in bands]
    names = tuple(reading.flux_column for reading in readings)
    if len(table) and len(set(names)) < len(names):
        shared = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"Two bands read the column {shared!r}. Give each Band its own flux.")

    flux, noise = np.empty((2, len(table), len(bands)))
    flags = np.zeros(len(table), dtype=np.int32)
    n_usable = np.zeros(len(table), dtype=np.int16)
    for number, reading in enumerate(readings):
        usable = (np.abs(reading.flux) < _HUGE) & (reading.noise > _TINY) & (reading.noise < _HUGE)
        flux[:, number], noise[:, number] = reading.flux, reading.noise
        flux[~usable, number] = noise[~usable, number] = np.nan
        n_usable += usable
        flags |= reading.flags
    has_totals = any(reading.integrated is not None for reading in readings)
    integrated = np.full((len(table), len(bands) * has_totals), np.nan)
    for number, reading in enumerate(readings):
        if reading.integrated is not None:
            integrated[:, number] = np.where(np.isnan(flux[:, number]), np.nan, reading.integrated)
    flags[n_usable == 0] |= Flag.BAD_INPUT
    flags[(n_usable > 0) & (n_usable < len(bands))] |= Flag.MISSING_BAND
    ids, repeats = identify(index)
    flags[repeats] |= Flag.DUPLICATE_ID
    return Measurements(
        table,
        flux,
        noise,
        flags,
        ids,
        bands=tuple(reading.band for reading in readings),
        units=tuple(reading.unit for reading in readings),
        columns=names,
        noise_columns=tuple(reading.noise_column for reading in readings),
        notes=tuple(reading.notes for reading in readings),
        integrated=integrated,
    )
