"""The maxima of a prepared map, between its pixels, without those that a bright source makes."""

import warnings
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array, Rows
from astro_deboost._support._units import plain_flux_unit
from astro_deboost.catalog._positions import pixel_positions
from astro_deboost.inference.likelihoods._peak import NEIGHBOUR_NOISE, NEIGHBOUR_RATIO
from astro_deboost.instrument._photometry import Photometry

from ._prepare import Prepared

_ORDER = 5
_LOWEST_PIXEL = 0.7  # of the maximum: no pixel of a resolved peak's top is lower
_SAME_PEAK = 0.4  # in FWHM
# No beam is known well enough to rule out lobes of this much of the peak, at r FWHM from it. The
# bound is a little above the rings of an Airy pattern.
_NEAR_LOBES, _FAR_LOBES = 0.05, 0.1  # the second over r**3


@dataclass(frozen=True)
class Peaks(Rows):
    x: Array
    y: Array
    flux: Array
    snr: Array


class Surface:
    """A spline through a prepared map."""

    def __init__(self, prepared: Prepared) -> None:
        from scipy.ndimage import spline_filter

        self._coefficients = spline_filter(prepared.flux, _ORDER)

    def __call__(self, x: Array, y: Array) -> Array:
        from scipy.ndimage import map_coordinates

        return map_coordinates(
            self._coefficients, [y, x], order=_ORDER, prefilter=False, mode="mirror"
        )

    def climb(self, x: Array, y: Array, first_step: float) -> tuple[Array, Array]:
        """The nearest maxima, by trying a ring of ever smaller steps."""
        moves = np.array(
            [(0, 0), *((dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx or dy)]
        )
        step = first_step
        while step > 0.01:
            best = self(x[:, None] + step * moves[:, 0], y[:, None] + step * moves[:, 1]).argmax(
                axis=1
            )
            x, y, step = x + step * moves[best, 0], y + step * moves[best, 1], 0.6 * step
        return x, y


def find_sources(
    prepared: Prepared, surface: Surface, threshold: float, finder: Photometry | None
) -> Peaks:
    """Those above the threshold in the searched area, brightest first."""
    grid = prepared.sky.grid
    x, y = surface.climb(*_candidates(prepared, threshold, finder), max(0.4, 0.1 * prepared.fwhm))
    flux, total = surface(x, y), grid.values_at(prepared.total, x, y)
    order = np.argsort(-flux)
    order = order[flux[order] > _LOWEST_PIXEL * threshold * total[order]]
    x, y, flux, total = (each[order] for each in (x, y, flux, total))
    flux, is_source = _without_bright_neighbours(prepared, x, y, flux, total, threshold)
    is_source &= np.isfinite(grid.values_at(prepared.noise, x, y))
    return Peaks(x, y, flux, flux / total).take(is_source)


def _candidates(
    prepared: Prepared, threshold: float, finder: Photometry | None
) -> tuple[Array, Array]:
    from photutils.detection import find_peaks
    from photutils.utils import NoDetectionsWarning

    flux, total = prepared.flux, np.nan_to_num(prepared.total, nan=np.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        if finder is None:
            table = find_peaks(flux, _LOWEST_PIXEL * threshold * total)
        else:
            is_bare = not isinstance(finder.threshold, u.Quantity | None)
            unit = getattr(finder.threshold, "unit", prepared.sky.unit)
            scale = u.mJy.to(plain_flux_unit(unit)) * (1 if is_bare else unit)
            error = np.nan_to_num(prepared.total, nan=np.nanmax(prepared.total))
            table = finder(flux * scale, error * scale, np.empty(0), np.empty(0), 1.0)
    if table is None or not len(table):
        return np.empty(0), np.empty(0)
    x, y = pixel_positions(table)
    return x[np.isfinite(x + y)], y[np.isfinite(x + y)]


def _without_bright_neighbours(
    prepared: Prepared, x: Array, y: Array, flux: Array, total: Array, threshold: float
) -> tuple[Array, Array]:
    """The fluxes less what much brighter sources add there, and whether a detection is left.

    The likelihood allows for neighbours up to about the source's own flux, and for no others.
    """
    from scipy.spatial import KDTree

    grid, response = prepared.sky.grid, prepared.response
    assert prepared.sky.beam is not None
    left, doubt = flux.copy(), np.zeros(len(flux))
    if not len(flux):
        return left, doubt > 0
    matrices, tree = grid.jacobian(x, y), KDTree(np.column_stack([x, y]))
    steps = np.linalg.svd(matrices, compute_uv=False)[:, -1]
    width = max(response.fwhm, prepared.sky.beam.fwhm)
    radii, heights, _ = response.shape.samples
    order = np.argsort(-radii)
    radii, envelope = radii[order], np.maximum.accumulate(abs(heights[order]))

    for j in range(len(flux)):
        if left[j] - doubt[j] < threshold * total[j]:
            continue
        least = 0.05 * total[j] / left[j]  # the response below which it changes nothing
        reach = max(np.interp(least, envelope, radii), width * (_FAR_LOBES / least) ** (1 / 3))
        near = np.array(tree.query_ball_point([x[j], y[j]], reach / steps[j]))
        near = near[near > j]
        offsets = matrices[j] @ [x[near] - x[j], y[near] - y[j]]
        distance = np.hypot(*offsets)
        doubt[near[distance < _SAME_PEAK * response.fwhm]] = np.inf
        faint = left[j] > NEIGHBOUR_RATIO * flux[near] + NEIGHBOUR_NOISE * total[near]
        left[near[faint]] -= left[j] * response.evaluate(*offsets[:, faint])
        lobes = np.minimum(
            _NEAR_LOBES, _FAR_LOBES * (width / np.maximum(distance[faint], 1e-9)) ** 3
        )
        doubt[near[faint]] += left[j] * lobes
    return left, left - doubt >= threshold * total
