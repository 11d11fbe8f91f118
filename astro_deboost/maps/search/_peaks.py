"""The maxima of a map, between its pixels, without those that a bright source makes."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array, Rows
from astro_deboost._support._units import plain_flux_unit
from astro_deboost.catalog.columns._positions import pixel_positions
from astro_deboost.inference.likelihoods._background import NEIGHBOUR_NOISE, NEIGHBOUR_RATIO
from astro_deboost.instrument._photometry import Photometry

from ._plan import Plan
from ._prepare import Prepared

_LOWEST_PIXEL = 0.7  # of the maximum: no pixel of a resolved peak's top is lower
EXTENDED, MISSHAPEN = 1, 2  # the bits of detect_flags
_ODD_WIDTH = 0.12  # of the peak, at half the FWHM from it: a width that is wrong by a fifth
_LARGEST = 3.0  # in standard deviations of ln size
_SAME_PEAK = 0.4  # in FWHM
# No beam is known well enough to rule out lobes of this much of the peak, at r FWHM from it. The
# bound is a little above the rings of an Airy pattern.
_NEAR_LOBES, _FAR_LOBES = 0.05, 0.1  # the second over r**3
_MOVES = np.array([(0, 0), *((dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx or dy)])


@dataclass(frozen=True)
class Readings(Rows):
    """A map's values at some of its positions. ``noise`` is ``[row, 2]``, as in `Prepared`."""

    x: Array
    y: Array
    flux: Array
    total: Array
    noise: Array
    searched: Array
    flags: Array
    widening: Array  # how far it is above a point source, half a FWHM out, over its height

    @classmethod
    def of(cls, tile: Prepared | None, x: Array, y: Array) -> "Readings":
        if tile is None:
            (flux, total), noise = np.full((2, len(x)), np.nan), np.full((len(x), 2), np.nan)
            searched, flags = np.zeros(len(x), bool), np.zeros(len(x), np.int32)
            return cls(x, y, flux, total, noise, searched, flags, 0 * x)
        total, *pair, searched, extended = (
            tile.nearest(each, x, y)
            for each in (tile.total, *tile.noise, tile.searched, tile.extended)
        )
        # A position on a pixel's very edge may round either way when it comes back from the sky.
        for nudge in (-1e-4, 1e-4):
            searched &= tile.nearest(tile.searched, x + nudge, y + nudge)
        flux, noise = tile.flux_at(x, y), np.column_stack(pair)
        return cls(x, y, flux, total, noise, searched, EXTENDED * extended, 0 * x)


def find_maxima(
    plan: Plan, tile: Prepared, threshold: float, finder: Photometry | None
) -> Readings:
    """Those that start from the tile's own pixels, and are not far below the threshold."""
    x, y = _candidates(tile, threshold, finder, plan.sky.unit)
    rows, columns = tile.core
    own = (x + 0.5 >= columns.start) & (x + 0.5 < columns.stop)
    own &= (y + 0.5 >= rows.start) & (y + 0.5 < rows.stop)
    x, y = x[own] + tile.corner[0], y[own] + tile.corner[1]
    step = max(0.4, 0.1 * plan.fwhm)
    while step > 0.01:
        around = tile.flux_at(x[:, None] + step * _MOVES[:, 0], y[:, None] + step * _MOVES[:, 1])
        move = step * _MOVES[around.argmax(axis=1)]
        x, y, step = x + move[:, 0], y + move[:, 1], 0.6 * step
    found = Readings.of(tile, x, y)
    found = found.take(found.flux > _LOWEST_PIXEL * threshold * found.total)
    across = _above_a_point(plan, tile, found)
    flags = found.flags | MISSHAPEN * _is_misshapen(plan, found, across)
    return replace(found, flags=flags, widening=across.min(axis=1) / found.flux)


def _above_a_point(plan: Plan, tile: Prepared, peaks: Readings) -> Array:
    """``[peak, direction]``: the map's excess over a point source, half a FWHM to either side."""
    angle = np.arange(8) * np.pi / 4
    ring = plan.response.fwhm / 2 * np.array([np.cos(angle), np.sin(angle)])
    matrices = np.nan_to_num(plan.grid.jacobian(peaks.x, peaks.y))
    dx, dy = np.moveaxis(np.linalg.pinv(matrices) @ ring, 1, 0)
    excess = tile.flux_at(peaks.x[:, None] + dx, peaks.y[:, None] + dy)
    excess -= peaks.flux[:, None] * plan.response.evaluate(*ring)
    return (excess[:, :4] + excess[:, 4:]) / 2


def _is_misshapen(plan: Plan, peaks: Readings, across: Array) -> Array:
    """Whether a peak is, or is beside, one too wide or narrow all round, as a blend is not."""
    from scipy.spatial import KDTree

    allowed = _ODD_WIDTH * peaks.flux + 3 * peaks.total
    widest = allowed + _resolved_profiles(plan)[1][-1] * peaks.flux
    is_odd = (across.min(axis=1) > widest) | (across.max(axis=1) < -allowed)
    # The corners of a saturated core are maxima too.
    places = np.column_stack([peaks.x, peaks.y])
    return KDTree(places[is_odd]).query(places)[0] < 1.2 * plan.fwhm


def _resolved_profiles(plan: Plan) -> tuple[Array, Array]:
    """What sources up to the largest usual size add to a point's profile, and their widening."""
    point = plan.response.profile
    if plan.sizes is None:
        return np.zeros((1, len(point.radius))), np.zeros(1)
    broadening = plan.response.broadening(plan.sizes)
    dimmings = np.linspace(0, 1, 40) ** 2 * broadening.dimming(_LARGEST)
    added = np.array([broadening.profile(each).response for each in dimmings]) - point.response
    return added, added[:, np.abs(point.radius - plan.response.fwhm / 2).argmin()]


def _candidates(
    tile: Prepared, threshold: float, finder: Photometry | None, unit: u.UnitBase
) -> tuple[Array, Array]:
    from photutils.detection import find_peaks

    if finder is None:
        least = np.where(np.isnan(tile.total), np.inf, _LOWEST_PIXEL * threshold * tile.total)
        table = find_peaks(tile.flux, least) if (tile.flux > least).any() else None
    else:
        carried, unit = finder.image_units(unit)[0]
        scale = u.mJy.to(plain_flux_unit(unit)) * (carried or 1)
        error = np.nan_to_num(tile.total, nan=np.nanmax(tile.total))
        table = finder(tile.flux * scale, error * scale, np.empty(0), np.empty(0), 1.0)
    x, y = pixel_positions(table)
    return x[np.isfinite(x + y)], y[np.isfinite(x + y)]


def sources_among(plan: Plan, maxima: Readings, threshold: float) -> Readings:
    """The detections that are left when what much brighter sources add is taken off.

    The likelihood allows for neighbours up to about the source's own flux, and for no others.
    """
    from scipy.spatial import KDTree

    maxima, response = maxima.take(np.lexsort((maxima.x, maxima.y, -maxima.flux))), plan.response
    x, y, flux, total = maxima.x, maxima.y, maxima.flux, maxima.total
    left, doubt = flux.copy(), np.zeros(len(flux))
    if not len(flux):
        return maxima
    matrices, tree = plan.grid.jacobian(x, y), KDTree(np.column_stack([x, y]))
    steps = np.linalg.svd(np.nan_to_num(matrices, nan=1.0), compute_uv=False)[:, -1]
    width = max(response.fwhm, plan.beam.fwhm)
    radii, heights, _ = response.shape.samples
    order = np.argsort(-radii)
    radii, envelope = radii[order], np.maximum.accumulate(abs(heights[order]))

    least = 0.05 * total / flux  # the response below which a source changes nothing
    reach = np.fmax(np.interp(least, envelope, radii), width * (_FAR_LOBES / least) ** (1 / 3))
    added, widening = _resolved_profiles(plan)
    size = np.abs(np.nan_to_num(maxima.widening)[:, None] - widening).argmin(axis=1)
    profile_radii = response.profile.radius
    reach = np.fmax(reach, (size > 0) * profile_radii[-1])
    for j, within in enumerate(tree.query_ball_point(tree.data, np.nan_to_num(reach / steps))):
        if len(within) < 2 or left[j] - doubt[j] < threshold * total[j]:
            continue
        near = np.array([k for k in within if k > j], int)
        offsets = matrices[j] @ [x[near] - x[j], y[near] - y[j]]
        distance = np.hypot(*offsets)
        doubt[near[distance < _SAME_PEAK * response.fwhm]] = np.inf
        faint = left[j] > NEIGHBOUR_RATIO * flux[near] + NEIGHBOUR_NOISE * total[near]
        wings = np.interp(distance[faint], profile_radii, added[size[j]], right=0.0)
        left[near[faint]] -= left[j] * (response.evaluate(*offsets[:, faint]) + wings)
        lobes = np.minimum(
            _NEAR_LOBES, _FAR_LOBES * (width / np.maximum(distance[faint], 1e-9)) ** 3
        )
        doubt[near[faint]] += left[j] * lobes
    return replace(maxima, flux=left).take(left - doubt >= threshold * total)
