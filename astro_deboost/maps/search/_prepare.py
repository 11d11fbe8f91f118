"""Makes one tile ready to be searched: filtered, with a known level and noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.maps._sky_map import ResolvedMap, resolve_map
from astro_deboost.maps.filters._apply import Patch, apply_filter
from astro_deboost.maps.filters._matched_filter import usable_flux
from astro_deboost.maps.filters._source_fit import clipped_rms
from astro_deboost.maps.filters._spectrum import fill_gaps

from ._footprint import away_from_edges
from ._levels import CLIPPED, level_and_rms, thinned
from ._plan import Plan, levelled, pixel_errors, relative_depth
from ._tail import Tail

_AS_PREDICTED = 0.02
_NOISELESS = 0.1  # an rms below this much of the given errors is that of a model image
_CELL = 0.6  # the area of one independent value, in FWHM squared
_FEWEST_CELLS = 12
_ORDER = 5


@dataclass(frozen=True)
class Census:
    """What a tile adds to the account of its map. Areas are in square arcsec."""

    area: float
    extended: float
    padding: int
    total: float  # the median total noise
    ratio: float  # of the measured rms to the predicted; NaN if there is no prediction
    is_predicted: bool  # so that the errors are used
    tail: Tail | None  # unless the tile is a model image, with no noise


@dataclass(frozen=True, eq=False)
class Prepared:
    """A tile with its margin, whose first pixel is ``corner`` (x, y) of the map. In mJy.

    ``noise`` is the instrumental one, as the errors give it, and the map's clipped rms.
    """

    corner: tuple[int, int]
    core: Patch
    flux: Array  # with its gaps filled
    total: Array
    noise: tuple[Array, Array]
    searched: Array
    extended: Array
    census: Census

    def flux_at(self, x: Array, y: Array) -> Array:
        from scipy.ndimage import map_coordinates

        at = [y - self.corner[1], x - self.corner[0]]
        return map_coordinates(self._spline, at, order=_ORDER, prefilter=False, mode="mirror")

    def nearest(self, values: Array, x: Array, y: Array) -> Array:
        """The value of the pixel that holds each position of the map."""
        row, column = (
            np.floor(at + 0.5 - start).astype(int).clip(0, size - 1)
            for at, start, size in zip((y, x), self.corner[::-1], self.flux.shape, strict=True)
        )
        return np.broadcast_to(values, self.flux.shape)[row, column]

    @cached_property
    def _spline(self) -> Array:
        from scipy.ndimage import spline_filter

        return spline_filter(self.flux, _ORDER)


def prepare(plan: Plan, tile: Patch) -> Prepared | None:
    """None if the tile has too little data to show its noise."""
    wide = plan.with_margin(tile)
    core = tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(tile, wide, strict=True)
    )
    sky, cell = resolve_map(plan.sky[wide]), _CELL * plan.fwhm**2
    data, padding = usable_flux(sky)
    searched = away_from_edges(data, plan.fwhm)
    fewest = _FEWEST_CELLS * cell * (1 if len(plan.tiles) == 1 else 5)
    if not searched[core].any() or searched.sum() < fewest:
        return None
    data, extended = levelled(sky, data, plan)
    flux, depth, is_absolute = _filtered(plan, sky, data)
    searched &= np.isfinite(depth) & (np.isfinite(flux) | (plan.chosen is None))
    plain = searched & np.isfinite(flux) & ~extended
    if plain.sum() < fewest:
        return None

    expected, is_absolute = _expected_rms(plan, flux, depth, plain, is_absolute)
    flat = np.where(plain, flux / expected, np.nan)
    level, ratio = level_and_rms(flat, cell)
    if plan.background == "clipped":
        flux = flux - expected * level
    chance = 2 / np.sqrt(plain.sum() / cell)
    # A fitted spectrum says less of the rms than the map itself does.
    is_absolute = is_absolute and not (plan.chosen and plan.chosen.noise.red)
    is_predicted = is_absolute and not ratio.ndim and abs(ratio - 1) < _AS_PREDICTED + chance
    if is_noiseless := sky.error is not None and np.median(ratio) < _NOISELESS:
        is_predicted = is_absolute = True
    rms, restorer = expected * (1 if is_predicted else ratio), plan.restorer
    if is_predicted:
        total = depth if restorer is None else restorer.confusion.total_noise(depth)
    elif restorer is None:
        total = rms * _rms_of((flat - level) / ratio)
    else:
        total = _on_a_lattice(lambda each: restorer.noise_levels(each)[1], rms, plain)

    total, areas = (
        np.broadcast_to(total, flux.shape),
        np.broadcast_to(sky.grid.pixel_areas(), flux.shape),
    )
    tail = None
    if restorer is not None and not is_noiseless and plain[core].any():
        layers = (flat - level) * (expected / rms), depth, rms
        height, *noises = (np.broadcast_to(each, flux.shape)[core] for each in layers)
        tail = Tail.of(height, float(np.nansum(areas[core][plain[core]])), *noises)
    census = Census(
        float(np.nansum(areas[core][searched[core]])),
        float(np.nansum(areas[core][(searched & extended)[core]])),
        int(padding[core].sum()),
        float(np.nanmedian(thinned(np.where(searched, total, np.nan)))),
        float(np.median(thinned(ratio) if ratio.ndim else ratio)) if is_absolute else np.nan,
        bool(is_predicted),
        tail,
    )
    corner, noise = (wide[1].start, wide[0].start), (depth, rms)
    return Prepared(
        corner, (core[0], core[1]), fill_gaps(flux), total, noise, searched, extended, census
    )


def _filtered(plan: Plan, sky: ResolvedMap, data: Array) -> tuple[Array, Array, bool]:
    """The fluxes; their instrumental noise or something in proportion to it; and which of those."""
    if plan.chosen is None:
        return data, relative_depth(sky), sky.error is not None
    errors = np.broadcast_to(pixel_errors(sky, data), data.shape)
    flux, depth = apply_filter(data, errors, plan.chosen, sky.grid.jacobian)
    noise, matrix = plan.chosen.noise, plan.grid.jacobian(*plan.grid.centre)
    if not noise.is_white:  # Neighbouring pixels share their noise, so it averages down less.
        depth *= plan.chosen.rms(matrix, replace(noise, red=None)) / np.nanmedian(thinned(depth))
    red = plan.chosen.rms(matrix, noise.red_alone())
    return flux, np.hypot(depth, red), noise.is_white


def _expected_rms(
    plan: Plan, flux: Array, depth: Array, plain: Array, is_absolute: bool
) -> tuple[Array, bool]:
    """The clipped rms, and whether that is a prediction and not just a shape."""
    if is_absolute and plan.restorer is not None:
        return _on_a_lattice(plan.restorer.stated_noise, depth, plain), True
    ratio = _rms_of(np.where(plain, flux / depth, np.nan))
    if not is_absolute:
        return depth * (ratio or 1), False
    if ratio < 1 + 2 * _AS_PREDICTED:
        return CLIPPED * depth, True
    # Confusion, which the errors leave out, is the same everywhere.
    typical = np.nanmedian(thinned(np.where(plain, depth, np.nan)))
    return CLIPPED * np.sqrt(depth**2 + (ratio**2 - 1) * typical**2), False


def _rms_of(values: Array) -> float:
    sample = thinned(values, 200_000)
    return clipped_rms(sample[np.isfinite(sample)])


def _on_a_lattice(function: Callable[[Array], Array], noise: Array, usual: Array) -> Array:
    """A slow function that is nearly in proportion to the noise, from a few of its values."""
    if not noise.ndim:
        return function(noise.reshape(1))[0]
    low, high = np.nanpercentile(thinned(np.where(usual, noise, np.nan)), [0.1, 99])
    nodes = np.exp(np.arange(np.floor(5 * np.log(low)), np.ceil(5 * np.log(high)) + 1) / 5)
    return noise * np.interp(noise, nodes, function(nodes) / nodes)
