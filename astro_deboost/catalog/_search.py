"""How a table's sources were found, as far as a simulation of that needs to know."""

from dataclasses import replace

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import UnitLike
from astro_deboost.instrument._grid import Grid
from astro_deboost.instrument._photometry import Search, ThresholdLaw
from astro_deboost.instrument._resolved import ResolvedBand

from .columns._flux import FluxColumn
from .columns._noise import NoiseColumn
from .columns._positions import find_pixel_positions
from .finders._entry import Kind

UNBOOSTED = 20  # the S/N above which it hardly matters how a source was selected


def settle_search(
    band: ResolvedBand,
    column: FluxColumn,
    unit: UnitLike | None,
    source: NoiseColumn | None,
    flux: Array,
    noise: Array,
) -> ResolvedBand:
    """The band with its `Search`, if it has photometry or its table a star finder's selection."""
    origin, photometry, beam = column.origin, band.photometry, band.beam
    is_a_pixel = column.kind is Kind.PEAK and origin.finder.reads_pixels
    is_raw = not (beam.is_filtered or beam.is_pixel)
    follows_pixels = is_raw and (
        origin.finder.reads_pixels or _started_from_a_star_finder(column, band)
    )
    if photometry is None and not follows_pixels:
        return band

    with np.errstate(all="ignore"):
        snr = flux / noise
    is_white, evidence = (None, "") if is_raw else (False, "the filtered beam")
    if is_raw and origin.finder.is_white is not None:
        in_pixels = np.pi / np.log(16) * (beam.fwhm / (band.pixel or np.nan)) ** 2
        is_white, evidence = origin.finder.is_white(origin, snr, in_pixels)
    bright, thresholds = float(UNBOOSTED), None
    if photometry is not None:
        follows_pixels &= not photometry.needs_positions
        follows_pixels &= getattr(photometry.finder, "xycoords", None) is None
        if follows_pixels and is_a_pixel and band.pixel:
            beam = beam.sampled(band.pixel)
            # Noise decides which pixel is highest until the next lies several sigma lower.
            bright = max(bright, 2 * (beam.fwhm / band.pixel) ** 2)
        image = photometry.threshold_map
        if image is not None and (places := find_pixel_positions(origin.index, origin)):
            thresholds = ThresholdLaw.through(noise, Grid(image.shape).values_at(image, *places))
    search = Search(
        tool=origin.finder.name if photometry is None else str(photometry),
        key=origin.key,
        unit=unit,
        has_own_error=bool(source and source.is_own_error),
        follows_pixels=follows_pixels,
        is_white=is_white,
        thresholds=thresholds,
        faint=int(np.sum((snr < bright) & (noise > 0))),
        evidence=evidence,
    )
    return replace(band, beam=beam, search=search)


def _started_from_a_star_finder(column: FluxColumn, band: ResolvedBand) -> bool:
    if band.photometry is not None and band.photometry.has_star_finder:
        return True
    return column.kind is Kind.PSF and "StarFinder" in str(column.origin.index.meta.get("finder"))
