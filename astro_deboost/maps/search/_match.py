"""Reads every band at each peak, and lists a source that several bands show only once."""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, Rows

from ._searcher import Searcher


@dataclass(frozen=True)
class Matched(Rows):
    """Arrays with a second axis are ``[source, band]``. ``snr`` is of the searched bands alone."""

    band: Array  # in which it was found
    ra: Array
    dec: Array
    x: Array
    y: Array
    flux: Array
    noise: Array  # as the band states it
    snr: Array
    flags: Array


def match_bands(maps: list[Searcher], searched: list[int]) -> Matched:
    """Each peak whose own band has its highest S/N, as the likelihood has it; highest first."""
    found = Matched.joined([_read(maps, b, searched) for b in searched])
    own = found.snr[np.arange(len(found)), found.band]
    order = np.argsort(-own, kind="stable")
    found = found.take(order[own[order] >= found.snr[order].max(axis=1, initial=-np.inf)])
    return found.take(~_repeats(found, maps)) if len(searched) > 1 and len(found) else found


def _read(maps: list[Searcher], band: int, searched: list[int]) -> Matched:
    home, peaks = maps[band].plan.grid, maps[band].sources
    x, y, flux, noise, snr = np.full((5, len(peaks), len(maps)), np.nan)
    ra, dec = np.full((2, len(peaks)), np.nan)
    if home.wcs is not None:
        place = home.to_sky(peaks.x, peaks.y)
        ra, dec = place.icrs.ra.deg, place.icrs.dec.deg
    for b, each in enumerate(maps):
        grid = each.plan.grid
        if b != band and home.wcs is not None and grid.wcs is not None:
            x[:, b], y[:, b] = grid.to_pixels(place)
        elif (grid.shape, grid.wcs is None) == (home.shape, home.wcs is None) and np.isclose(
            grid.pixel or 0, home.pixel or 0, rtol=1e-3
        ):
            x[:, b], y[:, b] = peaks.x, peaks.y
        else:
            raise ValueError(
                f"The maps {maps[band].plan.sky.name!r} and {each.plan.sky.name!r} have different "
                "pixels, and do not both have a WCS to match them by."
            )
        found = peaks if b == band else each.read(x[:, b], y[:, b])
        flux[:, b] = np.where(found.searched, found.flux, np.nan)
        noise[:, b] = np.where(found.searched, each.stated(found.noise.T, found.total), np.nan)
        if b in searched:
            snr[:, b] = flux[:, b] / found.total
    snr = np.nan_to_num(snr, nan=-np.inf)
    return Matched(np.full(len(peaks), band), ra, dec, x, y, flux, noise, snr, peaks.flags)


def _repeats(found: Matched, maps: list[Searcher]) -> Array:
    """Each peak that is its band's nearest to a higher one in another, and within the beam."""
    from scipy.spatial import KDTree

    repeated = np.zeros(len(found), bool)
    radii = np.array([each.plan.response.association_radius(None) for each in maps])
    for b in np.unique(found.band):
        own, grid = np.flatnonzero(found.band == b), maps[b].plan.grid
        places = np.column_stack([found.x[:, b], found.y[:, b]])
        others = np.flatnonzero((found.band != b) & np.isfinite(places).all(axis=1))
        nearest = own[KDTree(places[own]).query(places[others])[1]]
        offsets = grid.jacobian(*places[nearest].T) @ (places[others] - places[nearest])[..., None]
        reach = np.maximum(radii[b], radii[found.band[others]])
        repeated[nearest[(np.hypot(*offsets[..., 0].T) < reach) & (others < nearest)]] = True
    return repeated
