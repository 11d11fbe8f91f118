"""From maps to a table of sources, and the bands that describe it: `detect`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData
from astropy.table import Column, QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import FinderLike
from astro_deboost._support._units import plain_flux_unit, to_ghz, unit_of
from astro_deboost.instrument._band import Band, check_detection_band
from astro_deboost.instrument._photometry import Photometry
from astro_deboost.instrument.beams._beam import public_beam
from astro_deboost.io._meta import numbered_lines
from astro_deboost.maps._sky_map import Findings, SkyMap, findings_of, lazy_map, new_map
from astro_deboost.maps.filters._noise_power import NoisePowerLike
from astro_deboost.models._population import PriorLike
from astro_deboost.models._resolve import build_sky
from astro_deboost.models._structure import LogNormalSizes, resolve_structure

from ._account import account
from ._match import Matched, match_bands
from ._plan import make_plan
from ._searcher import Searcher

if TYPE_CHECKING:
    from distributed import Client

_LOWEST_THRESHOLD = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class Found:
    """What `detect` returns.

    Attributes
    ----------
    sources : `~astropy.table.QTable`
        The detections, highest S/N first: ``id``; ``ra`` and ``dec`` (ICRS) if the maps have a WCS;
        ``x`` and ``y`` in the first map; ``snr``; ``flux`` and ``noise``, each followed by the
        band's name if there are several; and ``detect_flags``: 1 on extended emission, plus 2
        if the peak is not shaped like a point source. Either gives ``Flag.FINDER``.
    bands : list of `Band`
        For `Debooster`. Each has the response after the filter, and the noise over the searched
        area, which the number counts take as the survey's depth. For a map of over 30 million
        pixels the noise is the table's column, from which they infer the depth.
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
    clustering: "Model | None" = None,
    sizes: "LogNormalSizes | None" = None,
    client: "Client | None" = None,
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
        As for `Debooster`. With it, the filter allows for confusion, and so finds more. A
        warning says if its counts plainly do not describe a map.
    finder : callable, optional
        A photutils finder, in place of `~photutils.detection.find_peaks`. It is given the filtered
        map, so its threshold is a flux. It chooses the positions, and each flux is that of the
        nearest maximum.
    detection_band : str
        The name of the map to search, or "best" for all those whose counts the prior has.
    noise_power : (ell, power), or a list with one for each map, optional
        As in `matched_filter`. By default it is measured from each map.
    clustering, sizes
        As in `Debooster`, which needs them too. They go with the ``prior``.
    client : `distributed.Client`, optional
        Where to work on the maps' tiles. The default is this machine's cores.
    progress : bool
        Whether work that takes more than a few seconds reports to standard error.

    Returns
    -------
    found : object
        With the detections as ``sources``, their ``bands`` for a `Debooster`, the ``maps`` as they
        were searched, and that ``area``. See :doc:`/maps`.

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
    check_detection_band(detection_band, names)
    photometry = None if finder is None else _checked_finder(finder)
    frequencies = [None if each.spectral is None else to_ghz(each.spectral) for each in listed]
    structure = resolve_structure(clustering, sizes)
    sky = None if prior is None else build_sky(prior, names, frequencies, structure=structure)
    searched = [
        b
        for b, name in enumerate(names)
        if name == detection_band
        or (detection_band == "best" and (not sky or sky.has_own_counts[b]))
    ]

    powers = _one_a_map(noise_power, len(names))
    plans = [
        make_plan(m, sky.counts[b] if sky else None, powers[b], structure.sizes)
        for b, m in enumerate(listed)
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No sources were found|Sources were found, but none")
        # Background2D silences this itself, but not reliably when it runs in several threads.
        warnings.filterwarnings("ignore", "Input data contains invalid values")
        searchers = [
            Searcher(plan, threshold if b in searched else None, photometry, client, progress)
            for b, plan in enumerate(plans)
        ]
    notes = [account(s, bool(sky and sky.has_own_counts[b])) for b, s in enumerate(searchers)]
    area = (searchers[searched[0]].area * u.arcsec**2).to(u.deg**2)
    sources = _table(match_bands(searchers, searched), searchers)
    sources.meta.update(_record(names, notes, threshold, area))
    described = [_describe(s, n, len(names) > 1) for s, n in zip(searchers, notes, strict=True)]
    return Found(sources, [band for band, _ in described], [each for _, each in described], area)


def _checked_finder(finder: FinderLike) -> Photometry:
    photometry = Photometry.of(finder)
    if photometry.needs_positions:
        raise TypeError(f"finder must find sources, and this {photometry} only measures them.")
    if not (unit := unit_of(photometry.threshold) or u.Jy).is_equivalent((u.Jy, u.Jy / u.beam)):
        raise u.UnitsError(
            f"The threshold of {photometry} is in '{unit}', but it is given the filtered map, "
            "which holds fluxes. Give the threshold as a point source's flux, such as 5 * u.mJy."
        )
    return photometry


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


def _table(matched: Matched, searchers: list[Searcher]) -> QTable:
    table = QTable({"id": np.arange(1, len(matched) + 1)})

    def add(name: str, values: Array, description: str, unit: u.UnitBase = None) -> None:
        table[name] = Column(values, unit=unit, description=description)

    if searchers[0].plan.grid.wcs is not None:
        add("ra", matched.ra, "Right ascension of the peak, ICRS", u.deg)
        add("dec", matched.dec, "Declination of the peak, ICRS", u.deg)
    add("x", matched.x[:, 0], "Column of the first map, from 0")
    add("y", matched.y[:, 0], "Row of the first map, from 0")
    highest = matched.snr.max(axis=1, initial=-np.inf)
    add("snr", highest, "Flux over total noise, where it was found")
    for b, each in enumerate(searchers):
        suffix = f"_{each.plan.sky.name}" * (len(searchers) > 1)
        unit = plain_flux_unit(each.plan.sky.unit)
        noise = matched.noise[:, b]
        add(f"flux{suffix}", matched.flux[:, b] * u.mJy.to(unit), "Peak flux, as measured", unit)
        add(f"noise{suffix}", noise * u.mJy.to(unit), f"Its {each.noise_kind} noise", unit)
    add("detect_flags", matched.flags.astype(np.int32), "1: on extended emission; 2: not a point")
    return table


def _record(
    names: list[str], notes: list[list[str]], threshold: float, area: u.Quantity
) -> dict[str, str]:
    lines = [
        f"Map {name}: {note}" if len(names) > 1 else note
        for name, own in zip(names, notes, strict=True)
        for note in own
    ]
    lines.append(f"Sources are the peaks above {threshold:g} times the total noise, in {area:.4g}.")
    return numbered_lines("DBMAP", lines)


def _describe(searcher: Searcher, notes: list[str], has_suffix: bool) -> tuple[Band, SkyMap]:
    """The band, and the map as it was searched."""
    plan, sky = searcher.plan, searcher.plan.sky
    suffix, unit = f"_{sky.name}" * has_suffix, plain_flux_unit(sky.unit)
    beam, before = public_beam(plan.response), findings_of(sky)
    findings = Findings(
        plan.grid,
        background=plan.background,
        is_interferometric=before.is_interferometric,
        is_filtered=before.is_filtered or plan.chosen is not None,
        notes=tuple(notes),
        tiles=tuple(plan.tiles),
        plain_area=sum(each.area - each.extended for each in searcher.censuses),
    )
    labels: dict[str, Any] = {
        "meta": sky.meta.copy(),
        "beam": beam,
        "spectral": sky.spectral,
        "name": sky.name,
    }
    noise: NDData | str = f"noise{suffix}"
    if searcher.is_kept:
        flux, total, stated = _window(searcher, unit, *(slice(0, n) for n in plan.grid.shape))
        searched = new_map(flux, total, findings, unit=unit, **labels)
        noise = NDData(stated << unit, wcs=plan.grid.wcs)
    else:
        searched = lazy_map(partial(_flux_and_total, searcher, unit), findings, unit=unit, **labels)
    band = Band(
        sky.name,
        sky.spectral,
        beam=beam,
        flux=f"flux{suffix}",
        noise=noise,
        measured_at="detection",
        noise_kind=searcher.noise_kind,
        background=plan.background,
    )
    return band, searched


def _window(searcher: Searcher, unit: u.UnitBase, rows: slice, columns: slice) -> Array:
    layers = searcher.window(rows, columns)
    return np.multiply(layers, u.mJy.to(unit), out=layers)


def _flux_and_total(
    searcher: Searcher, unit: u.UnitBase, rows: slice, columns: slice
) -> tuple[Array, Array]:
    flux, total, _ = _window(searcher, unit, rows, columns)
    return flux, total
