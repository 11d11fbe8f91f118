"""Makes one tile ready to be searched: filtered, with a known level and noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.io.images._lazy import Pixels, Window, within
from astro_deboost.maps._pixels import fill_gaps, rms_of, thinned
from astro_deboost.maps.filters._apply import apply_filter

from ._footprint import away_from_edges
from ._levels import CLIPPED, level_and_rms
from ._plan import Levelled, Plan
from ._tail import Tail

_AS_PREDICTED = 0.02
_NOISELESS = 0.1  # an rms below this much of the given errors is that of a model image
_CELL = 0.6  # the area of one independent value, in FWHM squared
_FEWEST_CELLS = 12
_ORDER = 5
_SAMPLE = 200_000  # pixels, that give an rms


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
    """A tile with its margin, which is ``window`` of the map. In mJy.

    ``noise`` is the instrumental one, as the errors give it, and the map's clipped rms.
    """

    window: Window
    core: Window  # the tile itself, within that
    flux: Array  # with its gaps filled
    total: Array
    noise: tuple[Array, Array]
    searched: Array
    extended: Array
    census: Census

    @property
    def corner(self) -> tuple[int, int]:
        """The x and y of its first pixel in the map."""
        return self.window[1].start, self.window[0].start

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


@dataclass(frozen=True)
class _Noise:
    """What a tile shows of its level and noise. The last two are as in `Census`."""

    level: Array
    rms: Array  # clipped
    total: Array
    height: Array | None  # of the plain sky, in rms, if it can be compared with counts
    ratio: float
    is_predicted: bool


def prepare(plan: Plan, tile: Window) -> Prepared | None:
    """None if the tile has too little data to show its noise."""
    wide = plan.with_margin(tile)
    if (part := plan.read(wide)) is None:
        return None
    core, searched = within(tile, wide), away_from_edges(part.data, plan.fwhm)
    fewest = _FEWEST_CELLS * _CELL * plan.fwhm**2 * (1 if len(plan.tiles) == 1 else 5)
    if not searched[core].any() or searched.sum() < fewest:
        return None
    flux, depth = _filtered(plan, part)
    searched &= np.isfinite(depth) & (np.isfinite(flux) | (plan.chosen is None))
    plain = searched & np.isfinite(flux) & ~part.extended
    if plain.sum() < fewest:
        return None

    noise = _measure_noise(plan, flux, depth, plain, has_errors=part.sky.error is not None)
    if plan.background == "clipped":
        flux = flux - noise.level

    def own(values: Pixels) -> Array:
        return np.broadcast_to(values, flux.shape)[core]

    def area(where: Array) -> float:
        return float(np.nansum(own(part.sky.grid.pixel_areas())[where[core]]))

    tail, total = None, np.broadcast_to(noise.total, flux.shape)
    if noise.height is not None and plain[core].any():
        tail = Tail.of(own(noise.height), area(plain), own(depth), own(noise.rms))
    census = Census(
        area(searched),
        area(searched & part.extended),
        int(part.padding[core].sum()),
        float(np.nanmedian(thinned(np.where(searched, total, np.nan)))),
        noise.ratio,
        noise.is_predicted,
        tail,
    )
    both = depth, noise.rms
    return Prepared(wide, core, fill_gaps(flux), total, both, searched, part.extended, census)


def _filtered(plan: Plan, part: Levelled) -> tuple[Array, Array]:
    """The fluxes, and their instrumental noise or something in proportion to it."""
    if plan.chosen is None:
        return part.data, part.sky.relative_noise
    errors = np.broadcast_to(part.errors(), part.data.shape)
    flux, depth = apply_filter(part.data, errors, plan.chosen, part.sky.grid.jacobian)
    noise, matrix = plan.chosen.noise, plan.grid.jacobian(*plan.grid.centre)
    if not noise.is_white:  # Neighbouring pixels share their noise, so it averages down less.
        depth *= plan.chosen.rms(matrix, replace(noise, red=None)) / np.nanmedian(thinned(depth))
    return flux, np.hypot(depth, plan.chosen.rms(matrix, noise.red_alone()))


def _measure_noise(plan: Plan, flux: Array, depth: Array, plain: Array, has_errors: bool) -> _Noise:
    """Measure the clipped rms against the expected one, which is used if the map bears it out."""
    restorer, cell = plan.restorer, _CELL * plan.fwhm**2
    # Whether the expected rms is a prediction, and not just a shape.
    is_absolute = plan.chosen.noise.is_white if plan.chosen else has_errors
    if is_absolute and restorer is not None:
        expected = _on_a_lattice(restorer.stated_noise, depth, plain)
    else:
        excess = rms_of(np.where(plain, flux / depth, np.nan), _SAMPLE)
        if not is_absolute:
            expected = depth * (excess or 1)
        elif is_absolute := excess < 1 + 2 * _AS_PREDICTED:
            expected = CLIPPED * depth
        else:  # Confusion, which the errors leave out, is the same everywhere.
            typical = np.nanmedian(thinned(np.where(plain, depth, np.nan)))
            expected = CLIPPED * np.sqrt(depth**2 + (excess**2 - 1) * typical**2)

    flat = np.where(plain, flux / expected, np.nan)
    level, ratio = level_and_rms(flat, cell)
    is_noiseless = bool(has_errors and np.median(ratio) < _NOISELESS)
    # A fitted spectrum says less of the rms than the map itself does.
    is_absolute = is_noiseless or (is_absolute and not (plan.chosen and plan.chosen.noise.red))
    allowed = _AS_PREDICTED + 2 / np.sqrt(plain.sum() / cell)
    is_predicted = is_noiseless or bool(is_absolute and not ratio.ndim and abs(ratio - 1) < allowed)

    rms = expected * (1 if is_predicted else ratio)
    if is_predicted:
        total = depth if restorer is None else restorer.confusion.total_noise(depth)
    elif restorer is None:
        total = rms * rms_of((flat - level) / ratio, _SAMPLE)
    else:
        total = _on_a_lattice(lambda each: restorer.noise_levels(each)[1], rms, plain)
    height = None if restorer is None or is_noiseless else (flat - level) * (expected / rms)
    usual = float(np.median(thinned(ratio) if ratio.ndim else ratio)) if is_absolute else np.nan
    return _Noise(expected * level, rms, total, height, usual, is_predicted)


def _on_a_lattice(function: Callable[[Array], Array], noise: Array, usual: Array) -> Array:
    """A slow function that is nearly in proportion to the noise, from a few of its values."""
    if not noise.ndim:
        return function(noise.reshape(1))[0]
    low, high = np.nanpercentile(thinned(np.where(usual, noise, np.nan)), [0.1, 99])
    nodes = np.exp(np.arange(np.floor(5 * np.log(low)), np.ceil(5 * np.log(high)) + 1) / 5)
    return noise * np.interp(noise, nodes, function(nodes) / nodes)
