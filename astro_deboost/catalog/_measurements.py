"""From a table of any kind to arrays of fluxes and noise in mJy."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import DeboostWarning, Flag
from astro_deboost._support._types import Metadata, TableLike, UnitLike
from astro_deboost._support._units import has_unit, parse_unit, plain_flux_unit
from astro_deboost.instrument._resolved import Noise, ResolvedBand
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io._formats import decode_cells
from astro_deboost.io._meta import unpack_meta
from astro_deboost.io._read import as_table
from astro_deboost.io.text._cells import float_values
from astro_deboost.io.text._names import fold

from ._columns import Columns, FluxColumn, Kind
from ._positions import read_at_sources
from ._psf_fits import fit_pixels
from ._sums import aperture_pixels, aperture_radius, beam_pixels

# In mJy. Beyond these a value stands for zero or infinity, and its square would not be a number.
_TINY, _HUGE = 1e-15, 1e35


@dataclass(frozen=True, eq=False)
class Measurements:
    """A catalogue, parsed."""

    table: QTable  # a copy of the input
    flux: Array  # [row, band] in mJy, NaN where that band is unusable
    noise: Array  # likewise
    flags: Array
    units: tuple[u.UnitBase, ...]  # for each band's results
    bands: tuple[ResolvedBand, ...]  # each with the response that its photometry gives
    columns: tuple[str, ...]  # each band's flux column
    ids: Array  # a unique label for each row


class _Reading(NamedTuple):
    flux: Array
    noise: Array
    off_map: Array | None
    unit: u.UnitBase
    beam: ResolvedBeam
    column: str


def read_measurements(sources: TableLike, bands: Sequence[ResolvedBand]) -> Measurements:
    """Parse `sources`. A row that cannot be used stays, with NaN and a flag."""
    table = as_table(sources, [band.name for band in bands])
    meta = {str(key).lower(): value for key, value in unpack_meta(table.meta).items()}
    columns = Columns(table.colnames, list(meta))
    read = _read_band if len(table) else _read_empty_band
    readings = [read(table, meta, columns, band) for band in bands]
    names = tuple(reading.column for reading in readings)
    if len(table) and len(set(names)) < len(names):
        shared = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"Two bands read the column {shared!r}. Give each Band its own flux.")

    flux, noise = np.empty((2, len(table), len(bands)))
    flags = np.zeros(len(table), dtype=np.int32)
    n_usable = np.zeros(len(table), dtype=np.int16)
    for index, reading in enumerate(readings):
        usable = (np.abs(reading.flux) < _HUGE) & (reading.noise > _TINY) & (reading.noise < _HUGE)
        flux[:, index], noise[:, index] = reading.flux, reading.noise
        flux[~usable, index] = noise[~usable, index] = np.nan
        n_usable += usable
        if reading.off_map is not None:
            flags[reading.off_map] |= Flag.OFF_MAP
    flags[n_usable == 0] |= Flag.BAD_INPUT
    flags[(n_usable > 0) & (n_usable < len(bands))] |= Flag.MISSING_BAND

    ids, repeats = _identify(table)
    flags[repeats] |= Flag.DUPLICATE_ID
    flux[repeats] = noise[repeats] = np.nan
    return Measurements(
        table=table,
        flux=flux,
        noise=noise,
        flags=flags,
        units=tuple(reading.unit for reading in readings),
        bands=tuple(replace(band, beam=r.beam) for band, r in zip(bands, readings, strict=True)),
        columns=names,
        ids=ids,
    )


def _read_band(table: QTable, meta: Metadata, columns: Columns, band: ResolvedBand) -> _Reading:
    noise_name = band.noise if isinstance(band.noise, str) else None
    column = columns.flux(band.flux, band.name, noise_name)
    pixels, beam = _response(table, meta, column, band)
    flux, unit = _in_mjy(table, column.name, band, pixels)

    noise: Array
    off_map = None
    used = [column.name]
    if isinstance(band.noise, Noise) and band.noise.is_map:
        noise, off_map = read_at_sources(band.noise.values, table)
        _compare_with_own_error(noise, table, column, band, pixels)
    elif isinstance(band.noise, Noise):
        noise = band.noise.values
        if noise.ndim and len(noise) != len(table):
            raise ValueError(f"The noise has {len(noise)} values, for {len(table)} sources.")
    else:
        name = columns.noise(noise_name, column)
        is_sum = name == column.error and column.kind is not Kind.FLUX
        if is_sum and band.beam.is_filtered:
            raise ValueError(
                f"The column {name!r} takes the pixels as independent, so on a filtered map it is "
                "several times too small. Give the noise as a value or a map."
            )
        noise, _ = _in_mjy(table, name, band, pixels if is_sum else 1.0)
        used.append(name)
    _check_flux_unit(table, used, band)
    return _Reading(flux, noise, off_map, plain_flux_unit(unit), beam, column.name)


def _read_empty_band(
    table: QTable, meta: Metadata, columns: Columns, band: ResolvedBand
) -> _Reading:
    """With no rows nothing can come out wrong, so nothing is refused."""
    name, given = (
        band.flux or "",
        band.flux_unit or (band.noise.stated.unit if isinstance(band.noise, Noise) else u.mJy),
    )
    try:
        name = columns.flux(band.flux, band.name, None).name
        unit = plain_flux_unit(band.unit_of(table[name], name))
    except (ValueError, u.UnitsError):
        unit = plain_flux_unit(given)
    return _Reading(np.empty(0), np.empty(0), None, unit, band.beam, name)


def _response(
    table: QTable, meta: Metadata, column: FluxColumn, band: ResolvedBand
) -> tuple[float, ResolvedBeam]:
    """The column's value for a source that peaks at 1, and the beam of such a measurement."""
    if column.kind is Kind.FLUX:
        return 1.0, band.beam
    beam = band.beam.sampled(None)
    if column.kind is Kind.FIT:
        # A PSF fit to white noise is a matched filter.
        return fit_pixels(table, meta, band), beam if beam.is_filtered else beam.matched()
    pixels = beam_pixels(band, column.name)
    if column.kind is Kind.APERTURE:
        pixels = aperture_pixels(band, aperture_radius(band, column, meta))
    return pixels, beam


def _in_mjy(table: QTable, name: str, band: ResolvedBand, pixels: float) -> tuple[Array, UnitLike]:
    what = f"the column {name!r}"
    if not isinstance(table[name], np.ndarray) or table[name].shape[1:] not in ((), (1,)):
        raise ValueError(f"The column {name!r} must hold one number in each row.")
    values = float_values(table[name], what).reshape(-1)
    unit = band.unit_of(table[name], what)
    with np.errstate(over="ignore"):
        return values * (band.mjy_per(unit, what) / pixels), unit


def _check_flux_unit(table: QTable, used: list[str], band: ResolvedBand) -> None:
    """Warn of a `flux_unit` that contradicts the table, and so has had no effect."""
    units = [getattr(table[name], "unit", None) for name in used]
    if band.flux_unit is None or not all(map(has_unit, units)):
        return
    own, given = (parse_unit(unit).unit for unit in (units[0], band.flux_unit))
    if own not in (given, given * u.beam, given / u.beam) and isinstance(band.noise, str | None):
        warnings.warn(
            f"flux_unit is {given}, but the column {used[0]!r} is in {own}, which is used.",
            DeboostWarning,
            stacklevel=2,
        )


def _compare_with_own_error(
    noise: Array, table: QTable, column: FluxColumn, band: ResolvedBand, pixels: float
) -> None:
    """Warn of a map of each pixel's error, given for a flux that is made of many pixels."""
    if column.kind is Kind.FLUX or column.error is None or band.beam.is_filtered:
        return
    with np.errstate(all="ignore"):
        ratios = noise / _in_mjy(table, column.error, band, pixels)[0]
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if ratios.size and (ratio := np.median(ratios)) > 1.5:
        warnings.warn(
            f"The noise map is {ratio:.1f} times the error {column.error!r}. It must hold the rms "
            f"of the flux, not that of one pixel. Leave noise out to use {column.error!r}.",
            DeboostWarning,
            stacklevel=2,
        )


def _identify(table: QTable) -> tuple[Array, Array]:
    """Unique labels for the rows, and the rows that repeat an earlier row's id."""
    rows = np.arange(len(table))
    names = {fold(name): name for name in reversed(table.colnames)}
    column = table[name] if (name := names.get("id") or names.get("label")) else None
    if not isinstance(column, np.ndarray) or column.ndim != 1:
        return rows, rows[:0]

    ids = np.asarray(getattr(column, "unmasked", column))
    absent = np.zeros(len(table), dtype=bool) | getattr(column, "mask", False)
    if ids.dtype.kind in "OT":
        ids = np.array(["" if cell is None else str(cell) for cell in ids.tolist()], dtype=str)
    ids = decode_cells(ids) if ids.dtype.kind == "S" else ids.astype(ids.dtype.newbyteorder("="))
    absent |= ids == "" if ids.dtype.kind == "U" else ids != ids

    known = rows[~absent] if absent.any() else rows
    labels = ids[known] if absent.any() else ids
    repeats = rows[:0]
    if not np.all(labels[1:] > labels[:-1]):
        ordered = np.sort(labels)
        if np.any(ordered[1:] == ordered[:-1]):
            repeats = np.delete(known, np.unique(labels, return_index=True)[1])
    return rows if repeats.size or absent.any() else ids, repeats
