"""How far the amplitude of a fitted Gaussian of free size falls short of the map's maximum.

Radio source finders fit elliptical Gaussians to an island: the joined pixels above a few times the
rms. Noise and faint neighbours widen the fit, which lowers it, and a neighbour with a summit of its
own is taken out. Neither effect is linear, so the fit is run on small patches of sky drawn from the
counts. Lengths are in FWHM of a round Gaussian beam, to which any elliptical one can be stretched,
and heights are in units of the finder's rms.
"""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, Rows
from astro_deboost.inference.sky._counts import CountsTable

from ._broadening import Broadening
from ._noise import CLIP

HEIGHTS = np.array([5.0, 7.0, 10.0, 15.0, 25.0, 50.0])

_PATCHES = 2400
_AXIS = np.arange(-9, 10) / 4
_Y, _X = (a.ravel() for a in np.meshgrid(_AXIS, _AXIS, indexing="ij"))
_FALLOFF = 4 * np.log(2)
_FIELD = 3.0  # neighbours lie within this distance in x and y
_NEIGHBOURS = 80  # in each patch, on average; fainter ones are a Gaussian field
_MOST_GAUSSIANS = 3
_FEWEST_PIXELS = 7  # more than a Gaussian has parameters
_ROUNDS = 12
_AT_ONCE = 200
_MOST_DIMMING = np.log(4.0)  # of a source that a patch can hold


@dataclass(frozen=True)
class IslandFit:
    """A finder's recipe. Heights are in units of its rms.

    An island is above ``flood``, and each summit above ``seed`` gets a Gaussian. If the finder
    ``splits``, so does any residual above ``flood``. The fit weights the pixels for noise that is
    correlated over ``correlation`` times the FWHM, or equally if that is zero. One that
    ``holds_size`` keeps the beam's.
    """

    flood: float
    seed: float
    splits: bool = False
    correlation: float = 0.0
    holds_size: bool = False


@dataclass(frozen=True)
class Field:
    """A map as the finder sees it. Fluxes are in mJy, and the FWHM is in arcsec."""

    counts: CountsTable
    fwhm: float
    noise: float  # instrumental
    rms: float
    zero: float  # the map's, above the mean of the sources fainter than `CLIP` times ``total``
    total: float
    broadening: Broadening | None = None


@dataclass(frozen=True)
class Fits(Rows):
    """Each source's own peak and dimming, the map's maximum, and the Gaussian that was fitted."""

    peak: Array
    dimming: Array
    maximum: Array
    amplitude: Array
    area: Array  # over the beam's


def mock_fits(fit: IslandFit, field: Field) -> Fits:
    """Those of the sources that the finder would find."""
    from scipy import ndimage

    rng = np.random.default_rng(0)
    flux = np.geomspace(HEIGHTS[0] / 2, 1.5 * HEIGHTS[-1], _PATCHES)
    maps, dimming, is_brightest = _patches(field, flux, rng)
    pixels = maps.reshape(_PATCHES, -1)
    is_summit = (maps == ndimage.maximum_filter(maps, (1, 3, 3))).reshape(pixels.shape)
    near = np.where(is_summit & (_X**2 + _Y**2 <= 0.5), pixels, 0.0)
    top = near.argmax(axis=1)

    in_plane = np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
    labels = ndimage.label(maps > fit.flood, in_plane)[0].reshape(pixels.shape)
    island = labels == np.take_along_axis(labels, top[:, None], 1)
    size = island.sum(axis=1)
    is_found = (near.max(axis=1) > max(fit.flood, HEIGHTS[0] - 0.5)) & (size >= _FEWEST_PIXELS)
    found = np.flatnonzero(is_found & is_brightest & (dimming < _MOST_DIMMING))
    if not found.size:
        return Fits(*np.empty((5, 0)))
    # Islands of like size are fitted together, so that little is spent on padding.
    found = found[np.argsort(size[found], kind="stable")]
    amplitude, _, _, a, b, c = np.concatenate(
        [
            _gaussians(fit, pixels[rows], island[rows], is_summit[rows], top[rows])
            for rows in np.array_split(found, len(found) // _AT_ONCE + 1)
        ]
    ).T
    area = _FALLOFF / np.sqrt(a * c - b**2 / 4)
    return Fits(flux[found], dimming[found], _maxima(maps[found], top[found]), amplitude, area)


def weights_near(fits: Fits, field: Field, reading: Array, spread: float = 0.25) -> Array:
    """``[height, fit]``: how common each is in a catalogue, among readings near `HEIGHTS`."""
    distance = np.log(np.maximum(reading, 1.0) / HEIGHTS[:, None]) / spread
    log_flux = np.log(fits.peak * field.rms) + fits.dimming
    log_weight = field.counts.log_dnds_held(log_flux) + log_flux - distance**2 / 2
    return np.exp(log_weight - log_weight.max(axis=1, keepdims=True))


def shortfall(fits: Fits, field: Field) -> tuple[Array, float]:
    """How far an amplitude of each of `HEIGHTS` is below the maximum, and its extra scatter."""
    if not len(fits):
        return np.zeros(len(HEIGHTS)), 0.0
    errors = np.array([fits.maximum, fits.amplitude]) - fits.peak
    weight = weights_near(fits, field, fits.amplitude)
    (centre, fitted_centre), (width, fitted_width) = centre_and_width(errors[:, None], weight)
    # The scatter changes less with height than its estimate does by chance, so one value serves.
    scatter = np.sqrt(max(np.mean(fitted_width**2 - width**2), 0.0))
    return centre - fitted_centre, float(scatter)


def centre_and_width(errors: Array, weight: Array) -> tuple[Array, Array]:
    """Of the Gaussian in which the errors' ranks have the mean and variance of uniform ones.

    A mean and an rms would follow the few blends, which count for little in an interval.
    """
    from scipy.special import ndtr

    weight = weight / weight.sum(axis=-1, keepdims=True)
    centre = np.median(errors, axis=-1, keepdims=True)
    width = np.ones_like(centre)
    for _ in range(30):
        rank = ndtr((errors - centre) / width) - 0.5
        centre = centre + 2.5 * width * np.vecdot(weight, rank)[..., None]
        width = width * np.exp(12 * np.vecdot(weight, rank**2)[..., None] - 1).clip(0.8, 1.25)
    return centre[..., 0], width[..., 0]


def _patches(field: Field, flux: Array, rng: np.random.Generator) -> tuple[Array, ...]:
    """``[patch, y, x]`` around sources with these peaks; their dimming; and which are S_max."""
    counts, size = field.counts, len(flux)
    area = (2 * _FIELD * field.fwhm) ** 2
    above = rng.standard_exponential((size, 3 * _NEIGHBOURS // 2)).cumsum(axis=1) / area
    drawn = min(_NEIGHBOURS / area, float(counts.number_above(np.array(counts.low))))
    fluxes = np.where(above < drawn, np.exp(counts.log_flux_at(above)) / field.rms, 0.0)
    x, y = rng.uniform(-_FIELD, _FIELD, (2, *fluxes.shape))
    areas = np.ones(fluxes.shape)
    if field.broadening is not None:
        areas = np.exp(field.broadening.dimming(rng.standard_normal(fluxes.shape)))
    total = flux * areas[:, -1]
    is_brightest = ~((x**2 + y**2 < 0.5) & (fluxes > total[:, None])).any(axis=1)
    fluxes[:, -1] = total
    x[:, -1], y[:, -1] = rng.uniform(-0.5, 0.5, (2, size)) * (_AXIS[1] - _AXIS[0])
    across, down = (
        np.exp(-_FALLOFF / areas[..., None] * (at[..., None] - _AXIS) ** 2) for at in (x, y)
    )
    maps = ((fluxes / areas)[..., None] * down).mT @ across

    faintest, beam = counts.log_flux_at(drawn), np.pi / _FALLOFF * field.fwhm**2
    first, faint = (counts.moment_below(1, cut) for cut in (faintest, np.log(CLIP * field.total)))
    rest = beam * (first - faint) - field.zero
    spread = 2 / np.mean(1 / areas)
    rest = rest + np.sqrt(beam / spread * counts.moment_below(2, faintest)) * _noise(
        size, spread**0.5, rng
    )
    maps += (rest + field.noise * _noise(size, 1.0, rng)) / field.rms
    return maps, np.log(areas[:, -1]), is_brightest


def _noise(size: int, width: float, rng: np.random.Generator) -> Array:
    """Patches of unit variance, whose correlation is a Gaussian of this FWHM."""
    values, vectors = np.linalg.eigh(np.exp(-_FALLOFF * ((_AXIS[:, None] - _AXIS) / width) ** 2))
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return root @ rng.standard_normal((size, len(_AXIS), len(_AXIS))) @ root


def _maxima(maps: Array, top: Array) -> Array:
    """The height of each map's maximum, from a quadratic in ln height through 3 x 3 pixels."""
    row, column = np.divmod(top, len(_AXIS))
    near = np.arange(-1, 2)
    patch = np.arange(len(maps))[:, None, None]
    z = maps[patch, row[:, None, None] + near[:, None], column[:, None, None] + near]
    z = np.log(np.maximum(z, 1e-3)).transpose(1, 2, 0)
    gx, gy = (z[1, 2] - z[1, 0]) / 2, (z[2, 1] - z[0, 1]) / 2
    xx, yy = 2 * z[1, 1] - z[1, 2] - z[1, 0], 2 * z[1, 1] - z[2, 1] - z[0, 1]
    xy = (z[2, 0] + z[0, 2] - z[2, 2] - z[0, 0]) / 4
    rise = (yy * gx**2 - 2 * xy * gx * gy + xx * gy**2) / np.maximum(2 * (xx * yy - xy**2), 1e-9)
    return np.exp(z[1, 1] + np.clip(rise, 0.0, (xx + yy) / 4))


def _gaussians(fit: IslandFit, pixels: Array, island: Array, is_summit: Array, top: Array) -> Array:
    """The parameters of the Gaussian that starts at each island's pixel ``top``."""
    order = np.argsort(~island, axis=1, kind="stable")[:, : island.sum(axis=1).max()]
    data, used, is_summit = (np.take_along_axis(a, order, 1) for a in (pixels, island, is_summit))
    x, y, data = _X[order], _Y[order], data * used
    weights = _weights(x, y, used, fit.correlation)
    summits = np.where(is_summit & (data > fit.seed), data, 0.0)

    result, rows = np.empty((len(top), 6)), np.arange(len(top))
    start, gaussians = (order == top[:, None]).argmax(axis=1), np.empty((len(top), 0, 6))
    residual = data
    for count in range(1, _MOST_GAUSSIANS + 1):
        summits[rows, start] = 0.0
        new = np.tile([0.0, 0.0, 0.0, _FALLOFF, 0.0, _FALLOFF], (len(rows), 1))
        new[:, 0] = residual[np.arange(len(rows)), start]
        new[:, 1], new[:, 2] = x[rows, start], y[rows, start]
        gaussians = np.concatenate([gaussians, new[:, None]], axis=1)
        ready = ~summits[rows].any(axis=1) | (count == _MOST_GAUSSIANS)
        at = rows[ready]
        islands = x[at], y[at], data[at], weights[at]
        gaussians[ready] = _least_squares(gaussians[ready], fit.holds_size, *islands)
        result[rows] = gaussians[:, 0]
        residual = used[rows] * (data[rows] - _model(gaussians, x[rows], y[rows])[0])
        start = np.where(ready, residual.argmax(axis=1), summits[rows].argmax(axis=1))
        more = ~ready | (fit.splits & (residual.max(axis=1) > fit.flood))
        rows, start, gaussians, residual = (a[more] for a in (rows, start, gaussians, residual))
    return result


def _weights(x: Array, y: Array, used: Array, correlation: float) -> Array:
    """The inverse covariance of each island's pixels, or its diagonal if that is all."""
    if not correlation:
        return used.astype(float)
    both = used[:, :, None] & used[:, None]
    squared = (x[:, :, None] - x[:, None]) ** 2 + (y[:, :, None] - y[:, None]) ** 2
    covariance = np.where(both, np.exp(-_FALLOFF / correlation**2 * squared), np.eye(x.shape[1]))
    return both * np.linalg.inv(covariance)


def _model(gaussians: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The sum of A exp(-a dx^2 - b dx dy - c dy^2), and its derivatives by (A, x, y, a, b, c)."""
    amplitude, x0, y0, a, b, c = np.moveaxis(gaussians, 2, 0)[..., None]
    dx, dy = x[:, None] - x0, y[:, None] - y0
    shape = np.exp(np.minimum(-a * dx**2 - b * dx * dy - c * dy**2, 0.0))
    value = amplitude * shape
    factors = 2 * a * dx + b * dy, 2 * c * dy + b * dx, -dx * dx, -dx * dy, -dy * dy
    slopes = np.stack([shape, *(value * factor for factor in factors)], axis=2)
    return value.sum(axis=1), slopes.reshape(len(x), 6 * gaussians.shape[1], x.shape[1])


def _least_squares(
    gaussians: Array, holds_size: bool, x: Array, y: Array, data: Array, weights: Array
) -> Array:
    """Levenberg and Marquardt's method, on every island at once."""

    is_free = np.tile([True] * 3 + [not holds_size] * 3, gaussians.shape[1])[:, None]

    def normal_equations(trial: Array) -> Array:
        model, slopes = _model(trial, x, y)
        terms = np.concatenate([slopes * is_free, (data - model)[:, None]], axis=1)
        return (terms * weights[:, None] if weights.ndim == 2 else terms @ weights) @ terms.mT

    best, damping = normal_equations(gaussians), np.full(len(x), 1e-2)
    identity = np.eye(6 * gaussians.shape[1])
    for _ in range(_ROUNDS):
        curvature = best[:, :-1, :-1] * (1 + damping[:, None, None] * identity) + 1e-9 * identity
        trial = gaussians + np.linalg.solve(curvature, best[:, :-1, -1:]).reshape(gaussians.shape)
        amplitude, _, _, a, b, c = np.moveaxis(trial, 2, 0)
        found = normal_equations(trial)
        better = ((amplitude > 0) & (a > 0) & (4 * a * c > b**2)).all(axis=1)
        better &= found[:, -1, -1] < best[:, -1, -1]
        gaussians[better], best[better] = trial[better], found[better]
        damping *= np.where(better, 0.2, 10.0)
    return gaussians
