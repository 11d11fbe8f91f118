"""From maps to a table of sources, and the bands that describe it: `detect`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from astropy.table import Column, QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._parallel import with_progress
from astro_deboost._support._types import FinderLike
from astro_deboost._support._units import to_ghz
from astro_deboost.instrument._band import Band
from astro_deboost.instrument._photometry import Photometry
from astro_deboost.instrument.beams._beam import public_beam
from astro_deboost.io._meta import numbered_lines
from astro_deboost.maps._sky_map import Findings, SkyMap, new_map, resolve_map
from astro_deboost.maps.filters._noise_power import NoisePowerLike
from astro_deboost.models._population import PriorLike
from astro_deboost.models._resolve import build_sky

from ._match import Matched, match_bands
from ._peaks import Surface, find_sources
from ._prepare import Prepared, prepare

_LOWEST_THRESHOLD = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class Found:
    """What `detect` returns.

    Attributes
    ----------
    sources : `~astropy.table.QTable`
        The detections, highest S/N first: ``id``; ``ra`` and ``dec`` (ICRS) if the maps have a WCS;
        ``x`` and ``y`` in the first map; ``snr``; ``flux`` and ``noise``, each followed by the
        band's name if there are several; and ``detect_flags``, which is 1 on extended emission.
    bands : list of `Band`
        For `Debooster`. Each has the response after the filter, and the noise over the searched
        area, which the number counts take as the survey's depth.
    maps : list of `SkyMap`
        As they were searched. The uncertainty is the total noise, and the rest is masked.
    area : `~astropy.units.Quantity` ['solid angle']
        That was searched, in the first of the bands that were.
    """

    sources: QTable
    bands: list[Band]
    maps: list[SkyMap]
    area: u.Quantity

    def __repr__(self) -> str:
        names = ", ".join(band.name for band in self.bands)
        return f"<Found: {len(self.sources)} sources in {self.area:.4g}; bands: {names}>"


def detect(
    maps: SkyMap | Sequence[SkyMap],
    threshold: float = 5.0,
    prior: "PriorLike | None" = None,
    *,
    finder: FinderLike | None = None,
    detection_band: str = "best",
    noise_power: "NoisePowerLike | Sequence[NoisePowerLike | None] | None" = None,
    progress: bool = True,
) -> Found:
    """Find the point sources in one map or several, and measure each in every band.

    A map is filtered if its pixels have noise of their own. Its level and noise are measured, and
    checked against its errors. Peaks that a brighter source could have made are left out.

    Parameters
    ----------
    maps : `SkyMap` or sequence of `SkyMap`
        From `read_map`, with a beam each. They need not share a grid.
    threshold : float
        In flux over total noise, confusion included.
    prior : counts model, `DetectionBandPrior` or list of `Population`, optional
        As for `Debooster`. With it, the filter allows for confusion, and so finds more.
    finder : callable, optional
        A photutils finder, in place of `~photutils.detection.find_peaks`. It is given the filtered
        map, and chooses the positions. Each flux is that of the nearest maximum.
    detection_band : str
        The name of the map to search, or "best" for all those whose counts the prior has.
    noise_power : (ell, power), or a list with one for each map, optional
        As in `matched_filter`. By default it is measured from each map.
    progress : bool
        Whether work that takes more than a few seconds reports to standard error.

    Returns
    -------
    Found
        With ``sources``, ``bands``, ``maps`` and ``area``.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_deboost as adb
    >>> counts, beam, pixel = adb.published_counts("geach2017"), 14.8 * u.arcsec, 3 * u.arcsec
    >>> band = adb.Band("850", 850 * u.um, beam=beam, noise=4 * u.mJy, pixel_scale=pixel)
    >>> tile = adb.simulate(band, counts, area=0.1 * u.deg**2, white_noise=True, rng=0)[0]
    >>> sky = adb.read_map(tile.maps["850"], beam=beam, pixel_scale=pixel)
    >>> found = adb.detect(sky, threshold=4, prior=counts)
    >>> table = adb.Debooster(found.bands, counts)(found.sources)
    """
    listed = list(maps) if isinstance(maps, Sequence) else [maps]
    if not (listed and all(isinstance(m, SkyMap) for m in listed)):
        raise TypeError("maps must be a SkyMap, or a list of them. Make each with read_map.")
    if not (
        isinstance(threshold, int | float | np.number) and _LOWEST_THRESHOLD <= threshold < np.inf
    ):
        raise ValueError(
            f"threshold is in units of the noise, and must be a number from {_LOWEST_THRESHOLD:g} "
            f"up, not {threshold!r}."
        )
    names = [each.name for each in listed]
    if len(set(names)) < len(names):
        raise ValueError(f"Each map needs a name of its own, not {names}. Give read_map a name.")
    if detection_band not in ("best", *names):
        raise ValueError(
            f"detection_band must be 'best' or one of {names}, not {detection_band!r}."
        )
    photometry = None if finder is None else Photometry.of(finder)
    if photometry is not None and photometry.needs_positions:
        raise TypeError(f"finder must find sources, and this {photometry} only measures them.")
    frequencies = [None if each.spectral is None else to_ghz(each.spectral) for each in listed]
    sky = None if prior is None else build_sky(prior, names, frequencies)
    searched = [
        b
        for b, name in enumerate(names)
        if name == detection_band
        or (detection_band == "best" and (not sky or sky.has_own_counts[b]))
    ]

    powers = _one_a_map(noise_power, len(names))
    prepared = [
        prepare(resolve_map(listed[b]), sky.counts[b] if sky else None, powers[b], progress)
        for b in with_progress(range(len(names)), len(names), "Preparing the maps", progress)
    ]
    surfaces = list(map(Surface, prepared))
    peaks = {b: find_sources(prepared[b], surfaces[b], threshold, photometry) for b in searched}
    area = (prepared[searched[0]].area * u.arcsec**2).to(u.deg**2)
    sources = _table(match_bands(prepared, surfaces, peaks), prepared)
    sources.meta.update(_record(prepared, threshold, area))
    bands = [_band(each, len(names) > 1) for each in prepared]
    return Found(sources, bands, list(map(_searched_map, prepared, listed)), area)


def _one_a_map(given: object, size: int) -> list[NoisePowerLike | None]:
    is_list = isinstance(given, list) and all(
        isinstance(each, tuple | str | None) for each in given
    )
    powers = given if isinstance(given, list) and is_list else [given] * size
    if len(powers) != size:
        raise ValueError(
            f"noise_power must be one spectrum, or a list of {size}: one for each map."
        )
    return cast(list[NoisePowerLike | None], powers)


def _table(matched: Matched, prepared: list[Prepared]) -> QTable:
    table = QTable({"id": np.arange(1, len(matched) + 1)})

    def add(name: str, values: Array, description: str, unit: u.UnitBase = None) -> None:
        table[name] = Column(values, unit=unit, description=description)

    grid = prepared[0].sky.grid
    if grid.wcs is not None:
        add("ra", matched.ra, "Right ascension of the peak, ICRS", u.deg)
        add("dec", matched.dec, "Declination of the peak, ICRS", u.deg)
    add("x", matched.x[:, 0], "Column of the first map, from 0")
    add("y", matched.y[:, 0], "Row of the first map, from 0")
    add(
        "snr", matched.snr.max(axis=1, initial=-np.inf), "Flux over total noise, where it was found"
    )
    for b, each in enumerate(prepared):
        suffix, unit = f"_{each.sky.name}" * (len(prepared) > 1), each.sky.unit
        noise = each.sky.grid.values_at(each.noise, matched.x[:, b], matched.y[:, b])
        add(f"flux{suffix}", matched.flux[:, b] * u.mJy.to(unit), "Peak flux, as measured", unit)
        add(f"noise{suffix}", noise * u.mJy.to(unit), f"Its {each.noise_kind} noise", unit)
    add("detect_flags", matched.extended.astype(np.int32), "1 on extended emission")
    return table


def _record(prepared: list[Prepared], threshold: float, area: u.Quantity) -> dict[str, str]:
    lines = [
        f"Map {each.sky.name}: {note}" if len(prepared) > 1 else note
        for each in prepared
        for note in each.notes
    ]
    lines.append(f"Sources are the peaks above {threshold:g} times the total noise, in {area:.4g}.")
    return numbered_lines("DBMAP", lines)


def _band(prepared: Prepared, has_suffix: bool) -> Band:
    sky = prepared.sky
    return Band(
        sky.name,
        sky.spectral,
        beam=public_beam(prepared.response),
        flux=f"flux_{sky.name}" if has_suffix else "flux",
        noise=NDData((prepared.noise << u.mJy).to(sky.unit), wcs=sky.grid.wcs),
        noise_kind=prepared.noise_kind,
        background=prepared.background,
    )


def _searched_map(prepared: Prepared, given: SkyMap) -> SkyMap:
    sky, searched = prepared.sky, np.isfinite(prepared.noise)
    flux, total = (
        np.where(searched, each, np.nan) << u.mJy for each in (prepared.flux, prepared.total)
    )
    is_filtered = sky.is_filtered or prepared.response.is_filtered
    findings = Findings(
        sky.grid,
        background=prepared.background,
        is_interferometric=sky.is_interferometric,
        is_filtered=is_filtered,
        notes=tuple(prepared.notes),
    )
    return new_map(
        flux.to(sky.unit),
        total.to_value(sky.unit),
        findings,
        meta=given.meta.copy(),
        beam=public_beam(prepared.response),
        spectral=sky.spectral,
        name=sky.name,
    )
