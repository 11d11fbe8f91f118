"""A finder's total flux, read beside its peak where sources have sizes."""

from dataclasses import replace

import numpy as np

from astro_deboost._support._arrays import Array, positive_median
from astro_deboost.catalog._index import TableIndex
from astro_deboost.catalog._notes import Notes
from astro_deboost.catalog.finders._entry import Kind
from astro_deboost.catalog.finders._published import PEAKS
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.io.text._names import find_column

from ._flux import FluxColumn, choose_flux, classify
from ._noise import own_error
from ._values import limit_rows, read_fluxes

# Of the total over the peak: no fit to a source gives less or more.
_LEAST, _MOST = 0.2, 900.0
_SHORT, _FAR = 0.9, 8.0  # nor a total this many times the noise below this part of its peak
_USUAL = 0.5, 100.0  # the same, for a whole table
_GAUSSIAN = 0.03  # of the peak: how far a beam may depart from one


def as_peak_and_total(index: TableIndex, band: ResolvedBand, notes: Notes) -> ResolvedBand:
    """The band, with a peak as its ``flux`` and any total as its ``integrated_flux``."""
    if not band.has_sizes:
        return band
    column = classify(index, choose_flux(index, band), band)
    if column.kind in (Kind.APERTURE, Kind.SUM):
        raise ValueError(
            f"The column {column.name!r} is {column.kind.in_words}, which holds more of a resolved "
            "source than its peak does. With sizes, give a peak or a PSF fit's flux as flux."
        )
    if column.kind is not Kind.INTEGRATED:
        return band
    if band.integrated_flux not in (None, column.name):
        raise ValueError(
            f"With integrated_flux, flux must be the peak, but the column {column.name!r} is taken "
            "for a total. Give a peak as flux, and leave flux_kind out."
        )
    if (peak := peak_beside(column) or index.find(*PEAKS, "peak")) in (None, column.name):
        raise ValueError(
            f"The column {column.name!r} is an integrated flux. With sizes it needs the peak by "
            f"which each source was found: give that column as flux, and "
            f"integrated_flux={column.name!r}."
        )
    noise, names = band.noise, index.table.colnames
    if isinstance(noise, str) and find_column(names, noise) == own_error(column):
        notes.say(f"The column {noise!r} is not used: a total's error follows from the map's rms.")
        noise = None
    notes.say(f"The column {column.name!r} is an integrated flux, so {peak!r} is read with it.")
    return replace(band, flux=peak, flux_kind="peak", integrated_flux=column.name, noise=noise)


def peak_beside(column: FluxColumn) -> str | None:
    """The same finder's column of peaks."""
    fluxes = column.origin.finder.fluxes
    return column.origin.name(*(key for key, each in fluxes.items() if each.kind is Kind.PEAK))


def read_integrated(
    column: FluxColumn, peak: Array, noise: Array, band: ResolvedBand, notes: Notes
) -> tuple[Array, Array]:
    """Each row's total in mJy, NaN where it is not to be used, and whether it is absurd."""
    assert band.integrated_flux is not None
    index = column.origin.index
    name = find_column(index.table.colnames, band.integrated_flux)
    _check_column(name, column, band)
    total = np.array(read_fluxes(index, name, band, notes).mjy)
    total[limit_rows(index, name, False, notes)] = np.nan
    with np.errstate(all="ignore"):
        ratio = np.where(peak > 0, total / peak, np.nan)
    if len(ratio) >= 5 and not _USUAL[0] < (typical := positive_median(ratio) or 1.0) < _USUAL[1]:
        raise ValueError(
            f"The column {name!r} is typically {typical:.3g} times the peak {column.name!r}, which "
            "no total flux is. Check the units of both."
        )
    if len(ratio) >= 5 and np.mean(np.abs(ratio - 1) < 1e-3) > 0.9:
        notes.doubt(
            f"The column {name!r} equals the peak, so the fit did not measure a size. It is not "
            "used. Leave integrated_flux out."
        )
        return np.full(len(ratio), np.nan), np.zeros(len(ratio), bool)
    notes.say(
        f"The column {name!r} is taken for the total of a Gaussian fit of free size, and is used "
        "with the peak. Its error given the peak's comes from fits to mock sources."
    )
    is_usable = (ratio > _LEAST) & (ratio < _MOST) & (total > _SHORT * peak - _FAR * noise)
    if lost := int((~is_usable & np.isfinite(peak)).sum()):
        notes.say(
            f"In {lost} rows it is missing, far below the peak or over {_MOST:g} times it, so the "
            "peak alone is used."
        )
    return np.where(is_usable, total, np.nan), (ratio > 0) & ~is_usable


def _check_column(name: str, peak: FluxColumn, band: ResolvedBand) -> None:
    if name == peak.name or peak.kind is not Kind.PEAK:
        raise ValueError(
            f"integrated_flux is {name!r}, so flux must be another column, and hold the peak."
        )
    own = classify(peak.origin.index, name, replace(band, flux_kind=None))
    is_known = not own.is_plain and name.lower() == (own.origin.own(own.origin.key) or "").lower()
    if is_known and (own.flux.refusal or own.kind is not Kind.INTEGRATED):
        raise ValueError(
            f"integrated_flux must be the total of a Gaussian fit, but the column {name!r} of "
            f"{own.origin.finder.name} is not."
        )
    profile = band.beam.profile
    gaussian = 0.5 ** ((2 * profile.radius / band.beam.fwhm) ** 2)
    if np.abs(profile.response - gaussian).max() > _GAUSSIAN:
        raise ValueError(
            f"A fitted Gaussian's total is a source's flux only in a Gaussian beam, which "
            f"{band.beam} is not. Give the peak alone, without {name!r}."
        )
