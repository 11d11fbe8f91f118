"""The scale of any column: from the photometry if it was given, or else from the table."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from astro_deboost.catalog._notes import Notes
from astro_deboost.catalog.columns._flux import FluxColumn, refuse_if_no_flux
from astro_deboost.catalog.columns._values import Values
from astro_deboost.catalog.finders._entry import Flux, Kind
from astro_deboost.instrument._resolved import ResolvedBand

from ._apertures import aperture_scale
from ._given import given_scale
from ._kron import kron_scale
from ._probe import Probe, Scale
from ._psf_fits import psf_scale

if TYPE_CHECKING:
    from photutils.aperture import Aperture

_AGREEMENT = 0.005  # closer than noise that matters would leave them


def measure_scale(
    column: FluxColumn, values: Values, band: ResolvedBand, notes: Notes
) -> tuple[FluxColumn, Scale]:
    """The column, which the photometry may show to be of another kind, and its scale."""
    photometry, scale, aperture = band.photometry, None, None
    if photometry is not None and photometry.apertures:
        column, aperture = _in_apertures(column, band)
    elif photometry is not None and _is_worth_running(column, band):
        column, scale = given_scale(column, values, band, photometry)
    refuse_if_no_flux(column)
    notes.say(f"The flux is the column {column.name!r}: {column.kind.in_words}, {column.evidence}.")
    if column.doubt:
        notes.doubt(column.doubt)
    scale = scale or _from_the_table(column, band, aperture, notes)
    if scale.how:
        low, high = (f"{each(scale.value):.4g}" for each in (np.min, np.max))
        notes.say(f"It is divided by {low if low == high else f'{low} to {high}'}: {scale.how}.")
    _heed_caution(column, scale, notes)
    return column, scale


def _from_the_table(
    column: FluxColumn, band: ResolvedBand, aperture: "Aperture | None", notes: Notes
) -> Scale:
    if column.kind is Kind.PSF:
        return psf_scale(column, band, notes)
    if column.kind is Kind.APERTURE:
        return aperture_scale(column, band, aperture, notes)
    if column.kind is not Kind.SUM:
        return Scale(1.0, "")
    probe = Probe.of(band, column.name)
    whole = Scale(probe.area(column.name), "the beam's area in pixels")
    return kron_scale(column, probe) if column.flux.is_kron else whole


def _is_worth_running(column: FluxColumn, band: ResolvedBand) -> bool:
    """A photutils finder's highest pixel needs no scale, and so no pixel_scale either."""
    if column.kind is not Kind.PEAK or column.flux.refusal or column.flux.caution or column.doubt:
        return True
    is_finder = hasattr(band.photometry and band.photometry.tool, "find_stars")
    return not (is_finder or band.beam.is_pixel or (band.pixel is None and not column.is_plain))


def _in_apertures(column: FluxColumn, band: ResolvedBand) -> tuple[FluxColumn, "Aperture"]:
    assert band.photometry is not None
    apertures, index = band.photometry.apertures, column.origin.index
    if column.is_plain and band.flux_kind is None and not index.holding("aperture_sum"):
        column = replace(
            column, flux=Flux(Kind.APERTURE), evidence="as photometry is one", doubt=""
        )
    column = replace(column, flux=replace(column.flux, caution=""))
    if column.kind is not Kind.APERTURE or len(apertures) == 1:
        return column, apertures[0]
    number = re.search(r"_(\d+)$", column.name)
    if not number or int(number[1]) >= len(apertures):
        raise ValueError(f"Give as photometry the one aperture that {column.name!r} sums.")
    return column, apertures[int(number[1])]


def _heed_caution(column: FluxColumn, scale: Scale, notes: Notes) -> None:
    """Doubt a column that is often wrong, unless the finder's own peak bears it out."""
    if not column.flux.caution:
        return
    origin, fluxes = column.origin, column.origin.finder.fluxes
    peaks = [key for key in fluxes if fluxes[key].kind is Kind.PEAK and key != origin.key]
    with np.errstate(all="ignore"):
        ratios = (
            origin.index.numbers(column.name)
            / scale.value
            / origin.values(*peaks, like=column.name)
        )
    if not np.all(abs(ratios - 1) < _AGREEMENT):
        remedy = f"Use flux={peaks[0]!r}" if peaks else "Give what made it as photometry"
        notes.doubt(
            f"The column {column.name!r} may be misread: {column.flux.caution}. {remedy}, or "
            "say what it is with flux_kind."
        )
