"""Reads the map of a fit, and makes sure that it is the one in which the fluxes were measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn, TypeAlias

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import MapLike
from astro_deboost.analysis._sample import Sample
from astro_deboost.inference.likelihoods._protocol import background
from astro_deboost.instrument._resolved import Noise, ResolvedBand
from astro_deboost.instrument.beams._beam import public_beam
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.maps._pixels import rms_of, thinned, usable_flux
from astro_deboost.maps._read import read_map
from astro_deboost.maps._sky_map import ResolvedMap, SkyMap, findings_of, resolve_map
from astro_deboost.maps.filters._matched_filter import FilteredMap
from astro_deboost.maps.search._footprint import away_from_edges, extended_emission

from ._trial import Depths

ImageLike: TypeAlias = "MapLike | FilteredMap | Sequence[SkyMap | FilteredMap]"

_MOST_PIXELS = 3000**2  # a larger map gives its middle
_FEWEST_BEAMS = 1000
_SAME_BEAM, _SAME_NOISE = 0.03, 0.15  # in the logarithm


class UnusableImageError(ValueError):
    """The catalogue can still be fitted without it."""


@dataclass(frozen=True)
class MapPixels:
    """``snr`` is the height above the median, over the total noise; NaN where it is not used.

    ``peaks`` are the rows and columns of the maxima that stand for the catalogue, highest first.
    """

    snr: Array
    group: Array
    peaks: tuple[Array, ...]
    pixel: float
    fwhm: float  # in pixels
    share: float  # of the catalogue's area
    offset: float  # what the catalogue's S/N has over ``snr``


def read_pixels(image: ImageLike, sample: Sample, depths: Depths) -> MapPixels:
    band = sample.job.measured.bands[sample.band]
    whole = _as_sky_map(_of_band(image, sample), band)
    window = _middle(whole.shape)
    sky = resolve_map(whole[window])
    flux = usable_flux(sky)[0]
    pixel = sky.grid.pixel or np.sqrt(sample.area / np.isfinite(flux).sum())
    fwhm = band.beam.fwhm / pixel
    _check_beam(sky, band)
    if not (band.beam.is_pixel or findings_of(whole).tiles):  # as detect has done already
        flux[~away_from_edges(flux, fwhm)] = np.nan
    if (beams := np.isfinite(flux).sum() / fwhm**2) < _FEWEST_BEAMS:
        raise UnusableImageError(
            f"The image has {beams:.0f} usable beams, and its histogram needs {_FEWEST_BEAMS}."
        )

    noise = np.broadcast_to(_stated_noise(sky, flux, whole.shape, window, sample), flux.shape)
    group = depths.group(noise).astype(np.int16)
    with np.errstate(invalid="ignore", divide="ignore"):
        flux[~(abs(np.log(noise / depths.stated[group])) < _SAME_NOISE)] = np.nan
    if not np.isfinite(flux).any():
        _refuse(band, "its noise is nowhere that of the catalogue")
    snr = (flux - np.nanmedian(thinned(flux))) / depths.total_at(noise)
    spread = _rms(snr)
    if not band.beam.is_pixel:
        sizes = sample.job.model.bands[sample.band].confusion.counts.structure.sizes
        snr[extended_emission(snr / spread, band.beam, pixel, sizes)] = np.nan
    areas = sky.grid.pixel_areas() if sky.grid.pixel else pixel**2
    share = float(np.broadcast_to(areas, snr.shape)[np.isfinite(snr)].sum() / sample.area)
    if share > 1.5:
        raise ValueError(
            f"The image covers {share:.2g} times area. Correct area, or mask the part of the "
            "image that the catalogue does not cover."
        )

    restorer = sample.job.model.bands[sample.band].restorer
    level = restorer.level(depths.instrumental)
    level -= background(restorer.confusion, depths.total, restorer.is_centred)
    offset = -float(np.median(level / depths.total))
    peaks = _highest_peaks(snr, fwhm, round(min(share, 1) * len(sample.snr)))
    _check_noise(snr, spread, pixel, band, depths)
    if band.subtracted != "none":  # Otherwise the offset is only as good as the start.
        _check_peaks(snr[peaks], sample.snr - offset, band)
    return MapPixels(snr, group, peaks, float(pixel), fwhm, min(share, 1), offset)


def _of_band(image: ImageLike, sample: Sample) -> "MapLike | FilteredMap":
    is_list = isinstance(image, list | tuple) and all(
        isinstance(each, SkyMap | FilteredMap) for each in image
    )
    if not is_list:
        return image
    assert isinstance(image, Sequence)
    names = list(sample.job.labels.bands)
    named = [each for each in image if getattr(each, "name", None) == names[sample.band]]
    if not named and len(image) != len(names):
        raise ValueError(f"image must be one map, or one for each of the bands {names}.")
    return named[0] if named else image[sample.band]


def _as_sky_map(image: "MapLike | FilteredMap", band: ResolvedBand) -> SkyMap:
    if isinstance(image, FilteredMap):
        data, noise, beam, pixel = image.data, image.noise, image.beam, image.pixel_scale
        return read_map(data, noise=noise, beam=beam, pixel_scale=pixel)
    if isinstance(image, SkyMap):
        sky = image
    else:
        is_bare = isinstance(image, np.ndarray) and not hasattr(image, "unit")
        unit = band.flux_unit if is_bare else None
        known = {"unit": unit, "spectral": band.spectral, "temperature": band.temperature}
        try:
            sky = read_map(image, **known)
        except (TypeError, ValueError, u.UnitsError):  # Its unit may need the beam and the pixel.
            pixel = band.pixel and band.pixel * u.arcsec
            sky = read_map(image, beam=public_beam(band.beam), pixel_scale=pixel, **known)
    pixel = band.beam.fwhm if band.beam.is_pixel else band.pixel
    if sky.pixel_scale is None and pixel:
        return read_map(sky, pixel_scale=pixel * u.arcsec)
    return sky


def _middle(shape: tuple[int, int]) -> tuple[slice, slice]:
    kept = min(np.sqrt(_MOST_PIXELS / shape[0] / shape[1]), 1.0)
    rows, columns = (slice(start := int(n * (1 - kept) / 2), n - start) for n in shape)
    return rows, columns


def _stated_noise(
    sky: ResolvedMap,
    flux: Array,
    shape: tuple[int, int],
    window: tuple[slice, slice],
    sample: Sample,
) -> Array:
    """Each pixel's noise, as the catalogue would give it for a source there."""
    known, listed = sample.noise_of_area, sample.noise[:, sample.band]
    if isinstance(known, Noise) and (known.is_level or known.values.shape == shape):
        return known.values if known.is_level else known.values[window]
    if isinstance(known, Noise) and known.grid and known.grid.wcs and sky.grid.wcs:
        y, x = np.indices(flux.shape)
        return known.grid.values_at(known.values, *known.grid.to_pixels(sky.grid.to_sky(x, y)))
    if sky.error is not None:  # It is the stated noise, or else the total, as from detect.
        restorer = sample.job.model.bands[sample.band].restorer
        error = np.broadcast_to(sky.error, flux.shape)
        low, high = np.percentile(error[np.isfinite(flux)], [0, 99])
        nodes = np.geomspace(low, high, 20)
        stated = restorer.stated_noise(restorer.confusion.instrumental_noise(nodes))
        forms = error, error * np.interp(error, nodes, stated / nodes)
        # Sources favour the deep parts, so those are compared.
        deep = [np.percentile(form[np.isfinite(flux)], 5) for form in forms]
        return forms[np.argmin(abs(np.log(deep / np.percentile(listed, 5))))]
    if np.ptp(np.log(listed)) < _SAME_NOISE:
        return np.median(listed)
    raise ValueError(
        "The catalogue's noise varies, and the image does not say where. Give depth a noise map "
        "with the image's shape."
    )


def _highest_peaks(snr: Array, fwhm: float, number: int) -> tuple[Array, ...]:
    from scipy.ndimage import maximum_filter

    filled = np.nan_to_num(snr, nan=-np.inf)
    side = 2 * int(fwhm / 2 + 0.4) + 1
    found = np.flatnonzero((filled == maximum_filter(filled, side)) & (filled > 0))
    return np.unravel_index(found[np.argsort(-filled.flat[found])[:number]], snr.shape)


def _check_beam(sky: ResolvedMap, band: ResolvedBand) -> None:
    if band.unfiltered is not None:
        raise ValueError(
            f"The fluxes of band {band.name!r} are fits or sums over many pixels, so no map has "
            "them as its peaks. Find the sources with detect, and give image its maps; or leave "
            "image out."
        )
    if sky.beam is None:
        return
    if abs(np.log(sky.beam.fwhm / band.beam.fwhm)) > _SAME_BEAM:
        _refuse(
            band, f"its beam is {sky.beam.fwhm:.4g} arcsec, and the band's {band.beam.fwhm:.4g}"
        )
    # A filter for confusion can keep the width. A header's ellipse lacks a filter's negative ring.
    is_raw = band.beam.is_filtered and not (sky.beam.is_filtered or sky.is_filtered)
    if is_raw and abs(band.beam.solid_angle / sky.beam.solid_angle - 1) > 4 * _SAME_BEAM:
        _refuse(band, "the band's beam is filtered, and the image's is not")


def _check_noise(
    snr: Array, spread: float, pixel: float, band: ResolvedBand, depths: Depths
) -> None:
    # Confusion that the start has wrong can change the rms, unless that was measured.
    least = 1 if depths.is_measured else np.min(depths.instrumental / depths.total)
    if not least / 1.3 < spread < (1.3 if depths.is_measured else 3):
        _refuse(band, f"its rms is {spread:.3g} times the catalogue's total noise")
    if band.beam.is_filtered:
        rough = np.diff(np.diff(snr, 2, axis=0), 2, axis=1) / 6
        if (_rms(rough) / spread) ** 2 > 1.5 * _roughness(band.beam, pixel, depths) + 0.02:
            _refuse(band, "its pixels have noise of their own, and the band's beam is filtered")


def _roughness(beam: ResolvedBeam, pixel: float, depths: Depths) -> float:
    """The most of a filtered map's variance that second differences on both axes keep."""
    offsets, stencil = pixel * np.arange(-2.0, 3.0), np.array([1, -4, 6, -4, 1]) / 6
    noise, sources = (
        stencil @ shape.evaluate(*np.meshgrid(offsets, offsets)) @ stencil
        for shape in (beam.noise_shape or beam.shape, beam.shape)
    )
    share_of_noise = np.max(depths.instrumental / depths.total) ** 2
    return float(sources + share_of_noise * max(noise - sources, 0))


def _check_peaks(found: Array, listed: Array, band: ResolvedBand) -> None:
    """The highest pixel of a peak is a little below it, and a finder drops a few peaks."""
    for level in (50, 80) if len(found) >= 20 else ():
        ours, theirs = np.percentile(found, level), np.percentile(listed, level)
        chance = np.ptp(np.percentile(listed, level + np.array([-1, 1]) * 85 / len(found) ** 0.5))
        if abs(ours - theirs) > 0.2 * theirs + chance:
            _refuse(
                band,
                f"its highest peaks are of {ours:.1f} sigma, where the catalogue's sources are of "
                f"{theirs:.1f}. Check area, too",
            )


def _rms(values: Array) -> float:
    return rms_of(values) or 1e-30


def _refuse(band: ResolvedBand, reason: str) -> NoReturn:
    raise UnusableImageError(
        f"The image is not the map in which the fluxes of band {band.name!r} were measured: "
        f"{reason}. Give the map as it was searched: detect's maps, or matched_filter's result."
    )
