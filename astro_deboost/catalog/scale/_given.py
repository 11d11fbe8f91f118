"""The scale of a column, from the very photometry that made it."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from astropy.table import QTable

from astro_deboost.catalog._index import TableIndex
from astro_deboost.catalog.columns._flux import FluxColumn, choose_flux, classify
from astro_deboost.catalog.columns._origins import finders_shown
from astro_deboost.catalog.columns._positions import find_pixel_positions
from astro_deboost.catalog.columns._values import Values
from astro_deboost.catalog.finders._entry import Kind, Origin
from astro_deboost.instrument._photometry import Photometry
from astro_deboost.instrument._resolved import Noise, ResolvedBand

from ._probe import ANYWHERE, CENTRED, Probe, Scale, mean_of

_MOST_PIXELS = 3e7


def given_scale(
    column: FluxColumn, values: Values, band: ResolvedBand, photometry: Photometry
) -> tuple[FluxColumn, Scale | None]:
    """The column as the photometry shows it to be, and its scale if it is one of its own."""
    sizes = values.mjy[np.isfinite(values.mjy) & (values.mjy > 0)]
    sizes = np.percentile(sizes, [50, 0, 100]) if sizes.size else np.ones(3)
    probe, per_mjy, height, row = _first_success(column, values, band, photometry, sizes[0])
    made = _counterpart(column, TableIndex(row), band)
    if made is None:
        return column, None
    if column.origin.finder is not made.origin.finder:
        origin = Origin(column.origin.index, made.origin.finder, made.origin.key)
        column = replace(column, origin=origin)
    if not (band.flux_kind and made.is_plain):
        column = replace(
            column, flux=made.flux, evidence=f"as it is {made.name!r} from {photometry}"
        )

    # The likelihood, and not the scale, allows for a peak that lies off its pixel's centre.
    offsets = CENTRED if column.kind is Kind.PEAK else ANYWHERE
    first = mean_of(probe.rows(photometry, offsets, height), made.name) / height
    if not first > 0:
        raise ValueError(
            f"photometry gives {first:.3g} in {made.name!r} for a source of unit flux."
        )
    # A threshold makes a sum's scale depend on the flux.
    heights = np.unique(sizes) * per_mjy / first
    readings = np.full(len(heights), np.nan)
    for k, other in enumerate(heights):
        with suppress(Exception):  # SourceCatalog, for one, fails where nothing was detected.
            readings[k] = mean_of(probe.rows(photometry, offsets, other), made.name)
    heights, readings = np.append(heights, height), np.append(readings, first * height)
    found = np.flatnonzero(readings > 0)
    found = found[np.argsort(readings[found])]
    scales, readings = readings[found] / heights[found], readings[found]
    if column.flux.refusal and np.ptp(scales) > 0.02 * first:
        return column, None
    with np.errstate(all="ignore"):
        each = np.interp(np.log(np.fmax(values.mjy * per_mjy, 1e-300)), np.log(readings), scales)
    if column.is_plain and not band.flux_kind and abs(first - 1) > 0.1:
        column = replace(column, flux=replace(column.flux, kind=Kind.SUM))
    # Noise spoils a sum in ways that an image without noise does not show.
    caution = column.flux.caution if column.kind is Kind.SUM else ""
    column = replace(column, flux=replace(column.flux, refusal="", caution=caution), doubt="")
    return column, Scale(each, f"what {photometry} gives for the beam")


def _counterpart(column: FluxColumn, made: TableIndex, band: ResolvedBand) -> FluxColumn | None:
    """The column of the photometry's own table that the user's one is."""
    name = made.find(column.name) or (None if column.is_plain else made.find(column.origin.key))
    if name is None:
        index = column.origin.index
        name = choose_flux(made, replace(band, flux=None, noise=None, name=""))
        if not column.is_plain:
            raise ValueError(
                f"The column {column.name!r} is from {column.origin.finder.name}, but photometry "
                "makes no such column. Give the object that made the table, or leave it out."
            )
        # If the table still has the photometry's usual column, this may be one of its others.
        others = [key for finder in finders_shown(made) for key in finder.fluxes if made.find(key)]
        name = next((key for key in (name, *others) if not index.find(key)), None)
    if name is None:
        return None
    found = classify(made, name, replace(band, flux_kind=None, aperture_radius=None))
    return found if band.flux_kind in (None, found.kind) or found.is_plain else None


def _first_success(
    column: FluxColumn, values: Values, band: ResolvedBand, photometry: Photometry, usual: float
) -> tuple[Probe, float, float, QTable]:
    """An image that the photometry takes, its value for 1 mJy, and a height and row it finds."""
    problem, units = "it finds no source", photometry.image_units(values.unit)
    for plain, (carried, unit) in product(_probes(column, band, photometry), units):
        probe = replace(plain, unit=carried)
        per_mjy = 1 / band.mjy_per(unit, "the photometry's threshold")
        for height in usual * per_mjy * np.array([1, 30, 1 / 30, 1e3, 1e6]):
            try:
                if rows := probe.rows(photometry, CENTRED, height):
                    return probe, per_mjy, height, rows[0]
            except Exception as error:  # It is the user's code, which may want another image.
                problem = f"it raises {type(error).__name__}: {error}"
    raise ValueError(
        f"photometry was run on a noiseless image of the beam, and {problem}. It must take any "
        "image, with an argument error if it needs one, and return a table."
    )


def _probes(column: FluxColumn, band: ResolvedBand, photometry: Photometry) -> list[Probe]:
    """A small image, then one with a source where the table has one."""
    probe = Probe.of(band, column.name)
    geometries = [replace(probe, shape=getattr(photometry.threshold, "shape", ()))]
    places = np.array(find_pixel_positions(column.origin.index, column.origin) or np.empty((2, 0)))
    places = places[:, np.isfinite(places).all(axis=0) & (places >= 0).all(axis=0)]
    if places.size:
        shape = tuple(int(last + 8 * probe.fwhm) for last in places.max(axis=1)[::-1])
        if isinstance(band.noise, Noise) and band.noise.is_map:
            shape = band.noise.values.shape
        x, y = places[:, np.hypot(*(places - np.median(places, axis=1)[:, None])).argmin()]
        shape = geometries[0].shape or shape
        if np.prod(shape, dtype=float) < _MOST_PIXELS:
            geometries.append(replace(probe, shape=shape, place=(x, y)))
    return geometries
