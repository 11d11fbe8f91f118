"""What is decided once for a whole map: its tiles, and the filter if one helps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._reduction import Reduction, Restorer
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.inference.sky._structure import Sizes
from astro_deboost.instrument._grid import Grid
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io.images._lazy import Window, widened
from astro_deboost.maps._pixels import clipped_rms, thinned, usable_flux
from astro_deboost.maps._sky_map import ResolvedMap, SkyMap, findings_of, resolve_map
from astro_deboost.maps.filters._design import Filter
from astro_deboost.maps.filters._matched_filter import check_beam
from astro_deboost.maps.filters._noise_power import NoisePowerLike, noise_spectrum, white_spectrum
from astro_deboost.maps.filters._spectrum import MeasuredSpectrum

from ._footprint import extended_emission
from ._levels import pixel_noise

# The least part of the variance that is in the pixels' own noise, for a filter to be of use; and
# the same for a map whose header says that its noise is smooth.
_ROUGH, _PLAINLY_ROUGH = 0.01, 0.3
_TILE_PIXELS, _TILE_FWHMS, _LARGEST_TILE = 1200, 200, 2500
_MARGIN = 10  # in FWHM, beyond the filter's own reach


@dataclass(frozen=True, eq=False)
class Levelled:
    """A window of the map. ``data`` are less their median, unless their zero is known."""

    sky: ResolvedMap
    data: Array  # NaN where they cannot be used
    padding: Array
    extended: Array

    def errors(self) -> Array:
        """The rms of each pixel: as given, or else as the pixels' roughness shows it."""
        depth = self.sky.relative_noise
        return depth if self.sky.error is not None else depth * pixel_noise(self.data / depth)


@dataclass(frozen=True, eq=False)
class Plan:
    """``edges`` divide the rows and the columns into tiles, and depend on the map alone."""

    sky: SkyMap
    grid: Grid
    beam: ResolvedBeam
    edges: tuple[Array, Array]
    chosen: Filter | None
    response: ResolvedBeam
    restorer: Restorer | None  # of a clipped level and rms, if there are counts
    background: str
    sizes: Sizes | None
    whole: Levelled | None = None  # a map of one tile, as it was read to choose the filter

    @cached_property
    def tiles(self) -> list[Window]:
        """Row by row."""
        rows, columns = ([slice(*ends) for ends in pairwise(each.tolist())] for each in self.edges)
        return list(product(rows, columns))

    @property
    def fwhm(self) -> float:
        """That of the response, in pixels."""
        assert self.grid.pixel
        return self.response.fwhm / self.grid.pixel

    def tile_of(self, x: Array, y: Array) -> Array:
        """The number of the tile that holds each position, or -1."""
        row, column = (
            np.searchsorted(e, at + 0.5, "right") - 1
            for e, at in zip(self.edges, (y, x), strict=True)
        )
        return np.where(self.grid.holds(x, y), row * (len(self.edges[1]) - 1) + column, -1)

    def with_margin(self, tile: Window) -> Window:
        matrix = self.grid.jacobian(*((part.start + part.stop) / 2 for part in tile[::-1]))
        step = np.linalg.norm(matrix, -2) if np.isfinite(matrix).all() else np.inf
        reach = _MARGIN * self.response.fwhm + (self.chosen.reach if self.chosen else 0)
        return widened(tile, [min(int(reach / step), _TILE_PIXELS)] * 2, self.grid.shape)

    def read(self, window: Window) -> Levelled | None:
        """None if it holds no data."""
        if self.whole is not None:
            return self.whole
        sky = resolve_map(self.sky[window])
        data, padding = usable_flux(sky)
        if np.isnan(data).all():
            return None
        if self.background == "clipped":
            data = data - np.nanmedian(thinned(data))
        snr = data / sky.relative_noise
        snr /= clipped_rms(snr[np.isfinite(snr)][:: 1 + snr.size // 100_000]) or 1
        assert sky.grid.pixel
        extended = extended_emission(snr, self.beam, sky.grid.pixel, self.sizes)
        return Levelled(sky, data, padding, extended)


def make_plan(
    sky: SkyMap, counts: CountsTable | None, noise_power: NoisePowerLike | None, sizes: Sizes | None
) -> Plan:
    grid, beam = findings_of(sky).grid, resolve_map(sky[:1, :1]).beam
    if beam is None:
        raise ValueError(
            f"The map {sky.name!r} does not state its beam. Give it to read_map as beam (--beam on "
            "the command line): a FWHM, or an image of the beam."
        )
    grid.jacobian(*grid.centre)  # which asks for a pixel scale if there is none
    assert grid.pixel
    check_beam(beam, grid.pixel, grid.shape)
    side = np.clip(_TILE_FWHMS * beam.fwhm / grid.pixel, _TILE_PIXELS, _LARGEST_TILE)
    rows, columns = (np.linspace(0, n, int(np.ceil(n / side)) + 1).astype(int) for n in grid.shape)
    given = findings_of(sky).background
    background = given if given in ("mean", "none") else "clipped"
    plan = Plan(sky, grid, beam, (rows, columns), None, beam, None, background, sizes)

    sample = _sample(plan)
    chosen = _choose_filter(sample, counts, noise_power)
    response = beam if chosen is None else chosen.response
    response = replace(response, map_pixel=None, noise_kind=None, is_interpolated=True)
    restorer, both = None, Reduction(Statistic(), Statistic())
    if counts is not None:
        confusion = response.confusion(counts)
        restorer = Restorer(both, confusion, confusion.response, response.fwhm)
    whole = sample if len(plan.tiles) == 1 else None
    return replace(plan, chosen=chosen, response=response, restorer=restorer, whole=whole)


def _sample(plan: Plan) -> Levelled:
    """The tile nearest the middle that is mostly data, or else the fullest."""

    def distance(tile: Window) -> float:
        return math.dist([each.start + each.stop for each in tile], plan.grid.shape)

    most, best = 0, None
    for tile in filter(None, map(plan.read, sorted(plan.tiles, key=distance))):
        if (pixels := int(np.isfinite(tile.data).sum())) > most:
            most, best = pixels, tile
        if pixels > tile.data.size / 3:
            break
    if best is None:
        raise ValueError(f"No pixel of the map {plan.sky.name!r} has a usable value and error.")
    return best


def _choose_filter(
    tile: Levelled, counts: CountsTable | None, noise_power: NoisePowerLike | None
) -> Filter | None:
    sky, data = tile.sky, tile.data
    if sky.error is None and not np.nanmax(data) > np.nanmin(data):
        raise ValueError(f"The map {sky.name!r} shows no noise to measure. Give its noise.")
    measured = noise_spectrum(sky, np.where(tile.extended, np.nan, data), noise_power, counts)
    if not _is_rough(sky, measured):
        return None
    if measured is not None and measured.noise.pixels > 0:
        spectrum = measured.noise
    else:
        spectrum = white_spectrum(replace(sky, error=tile.errors()), data)
    return Filter.best(spectrum, counts, sky.grid.jacobian(*sky.grid.centre))


def _is_rough(sky: ResolvedMap, measured: MeasuredSpectrum | None) -> bool:
    assert sky.beam is not None
    is_said_smooth = sky.is_interferometric or sky.is_filtered or "matched" in sky.beam.history
    if measured is None or np.isnan(measured.rough_share):
        return not is_said_smooth
    return measured.rough_share > (_PLAINLY_ROUGH if is_said_smooth else _ROUGH)
