"""One band's fluxes and noise, from a table."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array, positive_median
from astro_deboost._support._flags import Flag
from astro_deboost._support._units import plain_flux_unit
from astro_deboost.instrument._flux_map import is_per_pixel
from astro_deboost.instrument._grid import Grid
from astro_deboost.instrument._resolved import Noise, ResolvedBand

from ._background import settle_reduction
from ._index import TableIndex
from ._notes import Notes
from ._search import UNBOOSTED, settle_search
from .columns._flux import FluxColumn, choose_flux, classify, refuse_if_no_flux
from .columns._integrated import as_peak_and_total, peak_beside, read_integrated
from .columns._noise import NoiseColumn, choose_noise, own_error
from .columns._positions import Places, place_on
from .columns._values import (
    Values,
    check_flux_unit,
    coded_rows,
    limit_rows,
    read_errors,
    read_fluxes,
)
from .finders._entry import Kind
from .scale._measure import measure_scale
from .scale._probe import Scale


@dataclass(frozen=True)
class BandReading:
    """In mJy. ``band`` has what the table has settled: the response, and the kind of noise."""

    band: ResolvedBand
    flux: Array
    noise: Array
    flags: Array
    unit: u.UnitBase  # for the results
    flux_column: str
    noise_column: str | None
    notes: Notes
    integrated: Array | None = None


def read_band(index: TableIndex, band: ResolvedBand, is_only_band: bool) -> BandReading:
    if not len(index.table):
        return _read_no_rows(index, band)
    notes, flags = Notes(), np.zeros(len(index.table), np.int32)
    band = as_peak_and_total(index, band, notes)
    column = classify(index, choose_flux(index, band), band)
    if band.photometry is None:
        refuse_if_no_flux(column)
    values = read_fluxes(index, column.name, band, units := Notes())
    column, scale = measure_scale(column, values, band, notes)
    notes.extend(units)
    flux, source, errors = values.mjy / scale.value, None, None

    if isinstance(band.noise, Noise):
        noise = _given_noise(band.noise, column, values, scale, band, flags, notes)
    else:
        source = choose_noise(column, band, notes)
        errors = _read_noise(source, column, values, band, notes)
        is_on_its_scale = source.is_own_error or errors.unit is None
        noise = errors.mjy / (scale.value if is_on_its_scale else 1)
    check_flux_unit([values, *filter(None, [errors])], column.name, band, notes)
    noise = np.broadcast_to(noise, flux.shape)

    limits = limit_rows(index, column.name, is_only_band, notes)
    coded = coded_rows(values, noise * scale.value, None if errors is None else errors.written)
    if coded.size:
        notes.say(f"In {coded.size} rows a value such as {values.written[coded[0]]:g} means none.")
    flux[limits] = flux[coded] = np.nan
    flags[limits] |= Flag.UPPER_LIMIT
    flags[_marked_bad(column, scale, notes) & np.isfinite(flux)] |= Flag.FINDER
    _check_stacking(column, flux, notes)
    _check_integrated(column, flux, noise, band, notes)
    integrated = None
    if band.has_sizes:
        notes.say("The sources have sizes, so the results are total fluxes.")
    if band.has_sizes and band.integrated_flux is not None:
        integrated, is_absurd = read_integrated(column, flux, noise, band, notes)
        flags[is_absurd] |= Flag.POOR_FIT
    band = settle_search(band, column, values.unit, source, flux, noise)
    settled = _settle(band, column, source, notes)
    unit, name = plain_flux_unit(values.unit), source.name if source else None
    return BandReading(settled, flux, noise, flags, unit, column.name, name, notes, integrated)


def _read_no_rows(index: TableIndex, band: ResolvedBand) -> BandReading:
    """With no rows nothing can come out wrong, so nothing is refused."""
    name, nothing = band.flux or "", np.empty(0)
    unit = band.flux_unit or (band.noise.stated.unit if isinstance(band.noise, Noise) else u.mJy)
    try:
        name = choose_flux(index, replace(band, noise=None))
        unit = read_fluxes(index, name, band, Notes()).unit
    except (ValueError, TypeError, u.UnitsError):
        pass
    notes, flags = Notes(["The table has no rows."]), np.empty(0, np.int32)
    return BandReading(band, nothing, nothing, flags, plain_flux_unit(unit), name, None, notes)


def _given_noise(
    given: Noise,
    column: FluxColumn,
    values: Values,
    scale: Scale,
    band: ResolvedBand,
    flags: Array,
    notes: Notes,
) -> Array:
    if given.grid is None:
        if not given.is_level and len(given.values) != len(flags):
            raise ValueError(f"The noise has {len(given.values)} values, for {len(flags)} sources.")
        notes.say(f"The noise is {given.stated if given.is_level else 'given for each row'}.")
        return given.values
    places = place_on(given.grid, column.origin, notes)
    noise = given.grid.values_at(given.values, places.x, places.y)
    flags[places.is_off_map] |= Flag.OFF_MAP
    needs_pixel = not column.kind.is_flux or is_per_pixel(values.unit)
    _check_grids(given.grid, places, band, needs_pixel, notes)
    notes.say("The noise is that of the map's pixel that holds each source.")
    error = own_error(column)
    if error and not column.kind.is_flux and not band.beam.is_filtered:
        own = read_errors(column.origin.index, error, values, band, Notes()).mjy / scale.value
        if (ratio := _median_ratio(noise, own)) > 1.5:
            notes.doubt(
                f"The noise map is {ratio:.1f} times the error {error!r}. It must hold the rms "
                f"of the flux, not that of one pixel. Leave noise out to use {error!r}."
            )
    return noise


def _check_grids(
    grid: Grid, places: Places, band: ResolvedBand, needs_pixel: bool, notes: Notes
) -> None:
    """A noise map with other pixels than the image's gives neither their size nor their places."""
    if not (grid.pixel and band.pixel):
        return
    if places.table_pixel and needs_pixel and abs(band.pixel / places.table_pixel - 1) > 0.1:
        raise ValueError(
            f"The table's positions show pixels of about {places.table_pixel:.3g} arcsec, but the "
            f"band's are {band.pixel:.4g}, and the noise map's {grid.pixel:.4g}. Give pixel_scale."
        )
    if not places.is_by_sky and abs(band.pixel / grid.pixel - 1) > 0.01:
        notes.doubt(
            f"The band's pixel_scale is {band.pixel:.4g} arcsec, but the noise map's WCS says "
            f"{grid.pixel:.4g}, and it is read at pixel positions. Add columns ra and dec, or give "
            "noise on the image's grid."
        )


def _read_noise(
    source: NoiseColumn, column: FluxColumn, values: Values, band: ResolvedBand, notes: Notes
) -> Values:
    index, name = column.origin.index, source.name
    is_of_sum = source.is_own_error and not column.kind.is_flux
    if is_of_sum and band.beam.is_filtered:
        raise ValueError(
            f"The column {name!r} takes the pixels as independent, so on a filtered map it is "
            "several times too small. Give the noise as a value or a map."
        )
    why = "as noise says" if band.noise else "by its name"
    if source.map_rms_of:
        why = f"the map's rms as {source.map_rms_of.finder.name} measured it"
    notes.say(f"The noise is the column {name!r}, {why}{', divided as the flux is' * is_of_sum}.")
    errors = read_errors(index, name, values, band, notes)

    # Where the noise is correlated like the beam, no fit is better than the map's rms.
    origin = column.origin
    rms = origin.name(*origin.finder.map_rms) or (
        None if band.noise else index.find("rms", "local_rms")
    )
    if rms not in (None, name) and column.kind is Kind.PEAK:
        try:
            ratio = _median_ratio(errors.mjy, read_fluxes(index, rms, band, Notes()).mjy)
        except (ValueError, TypeError, u.UnitsError):
            ratio = 1.0
        if ratio < 0.9:
            notes.doubt(
                f"The column {name!r} is only {ratio:.2f} of the map's rms, so it seems to be a "
                f"fit's error, which misses the noise that the fit followed. Give noise={rms!r}."
            )
    return errors


def _median_ratio(first: Array, second: Array) -> float:
    with np.errstate(all="ignore"):
        return positive_median(first / second) or 1.0


def _marked_bad(column: FluxColumn, scale: Scale, notes: Notes) -> Array:
    finder = column.origin.finder
    bad = np.zeros(len(column.origin.index.table), bool)
    if finder.is_bad is not None and (bad := finder.is_bad(column.origin)).any():
        notes.say(f"In {bad.sum()} rows the table of {finder.name} shows a bad measurement.")
    return bad if scale.bad is None else bad | scale.bad


def _check_stacking(column: FluxColumn, flux: Array, notes: Notes) -> None:
    """Doubt rows that have a flux but none of the columns by which its finder is known."""
    origin = column.origin
    if (
        column.kind is Kind.PEAK
        or origin.key in origin.finder.marks
        or "flux_kind" in column.evidence
    ):
        return
    words = {word for mark in origin.finder.marks for word in mark.split()} - {origin.key}
    known = [origin.values(word) for word in words if origin.name(word)]
    if known and (strays := np.isnan(known).all(axis=0) & np.isfinite(flux)).any():
        notes.doubt(
            f"{strays.sum()} rows lack the other columns of {origin.finder.name}, so their "
            f"{column.name!r} may be another tool's. Deboost each table alone, or give flux_kind."
        )


def _check_integrated(
    column: FluxColumn, flux: Array, noise: Array, band: ResolvedBand, notes: Notes
) -> None:
    if column.kind is not Kind.INTEGRATED or not (faint := flux < UNBOOSTED * noise).any():
        return
    peak = peak_beside(column)
    (notes.say if band.flux_kind else notes.doubt)(
        f"The column {column.name!r} is an integrated flux. Sources are found by their peaks, and "
        f"a fit of free size adds a bias, so {faint.sum()} faint rows will come out too high. "
        f"Give {f'flux={peak!r}' if peak else 'the peak as flux'}, or sizes to use both, "
        "or confirm it with flux_kind."
    )


def _settle(
    band: ResolvedBand, column: FluxColumn, noise: NoiseColumn | None, notes: Notes
) -> ResolvedBand:
    """The band, with the response of such a measurement and the kind of its noise."""
    beam = band.beam if column.kind.is_flux else band.beam.sampled(None)
    if column.kind is Kind.PSF and not beam.is_filtered:
        band, beam = replace(band, unfiltered=beam, given_pixel=band.pixel), beam.matched()
        notes.say("A PSF fit to an unfiltered map is a matched filter, which widens the response.")
    origin, is_measured = column.origin, bool(noise and noise.map_rms_of)
    if column.kind is Kind.PEAK and origin.finder.reads_pixels and origin.finder.reduction:
        # Such a finder lists no rms, but the one that its users have is the one that it measured.
        is_measured = origin.finder.reduction(origin).rms is not None
        beam = beam if beam.is_pixel else beam.sampled(band.pixel)
    kind = band.noise_kind or ("total" if is_measured else "instrumental")
    return settle_reduction(replace(band, beam=beam, noise_kind=kind), column, noise, notes)
