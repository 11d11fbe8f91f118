"""A mock survey on plain arrays, made one tile at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._memory import require_memory
from astro_deboost._support._parallel import run, with_progress
from astro_deboost._support._types import Seed
from astro_deboost.inference.confusion._reduction import Restorer
from astro_deboost.inference.sky._structure import Structure
from astro_deboost.instrument._resolved import Noise, ResolvedBand
from astro_deboost.models._population import PriorLike
from astro_deboost.models._resolve import build_sky

from ._density import DensityField
from ._extents import Extents
from ._sources import MockSources, SourceDrawer
from ._telescope import Telescope, mock_pixel
from ._tile import Tile

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

_SIDE_WITH_BEAMS, _SIDE_IN_PIXELS = 1024, 256
_MOST_PIXELS = 1e12  # days of work for one machine
_FEWEST_BEAMS = 12  # across a tile, so that wrapping round does not matter


class Mock:
    """What `simulate` describes. ``area`` is in square arcsec, and ``pixel`` in arcsec."""

    def __init__(
        self,
        bands: Sequence[ResolvedBand],
        prior: PriorLike,
        *,
        area: float | None,
        rng: Seed,
        white_noise: bool,
        mean_subtracted: bool,
        structure: Structure,
        pixel: float | None = None,
        noise_correlation: Array | None = None,
    ) -> None:
        pixel, beams = mock_pixel(bands, pixel), [band.beam for band in bands]
        names, frequencies = [band.name for band in bands], [band.frequency for band in bands]
        sky = build_sky(prior, names, frequencies, [band.epoch for band in bands], structure)
        self.bands = [replace(band, mean_subtracted=mean_subtracted) for band in bands]
        self.populations, self.sizes = sky.populations, structure.sizes
        self.seed = np.random.default_rng(rng).integers(2**63, size=2).tolist()
        self.restorers = list(map(ResolvedBand.restorer, self.bands, sky.counts))
        self.confusion = [restorer.confusion for restorer in self.restorers]
        self.noise = list(map(_instrumental_noise, bands, self.restorers))
        (rows, columns), self.tiles = _tiling(bands, self.noise, pixel, area and area / pixel**2)
        self.area = (float(self.tiles) * rows * columns * (pixel * u.arcsec) ** 2).to(u.deg**2)
        correlation = np.eye(len(bands)) if noise_correlation is None else noise_correlation
        self.telescope = Telescope(beams, (rows, columns), pixel, white_noise, correlation)
        clustering = structure.clustering
        self._density = DensityField(clustering, (rows, columns), pixel) if clustering else None

        element = min(beam.fwhm for beam in beams) ** 2
        own = [b for b in range(len(bands)) if sky.has_own_counts[b]]
        components = sky.components[min(own, key=lambda b: bands[b].frequency or 0)]
        self._drawer = SourceDrawer(components, sky.levers, element)
        density = sum(self._drawer.densities)
        # The peak as measured, in bytes for each pixel and for each source that is drawn.
        a_pixel, a_source = 24 + 40 * len(bands) + 24 * bool(clustering), 46 + 22 * len(bands)
        if self.sizes is not None:
            a_source += 90 + 16 * len(bands)
        self.tile_bytes = rows * columns * (a_pixel + a_source * density * pixel**2)
        require_memory(
            self.tile_bytes,
            f"a mock tile of {rows} x {columns} pixels",
            "simulate a cut-out of the noise map, or give one noise level and an area",
        )

    def map(
        self, function: Callable[[int], Result], client: "Client | None", progress: bool
    ) -> Iterator[Result]:
        """Yield the function of each tile's number in order, working in parallel."""
        self.refuse_endless_work()
        pieces = ((number,) for number in range(self.tiles))
        results = run(function, pieces, client, piece_bytes=self.tile_bytes)
        return with_progress(results, self.tiles, "Mock tiles", progress)

    def refuse_endless_work(self) -> None:
        """For work on every tile. Single tiles can be had of any area."""
        pixels = float(self.tiles) * math.prod(self.telescope.shape)
        if pixels > _MOST_PIXELS:
            raise MemoryError(
                f"An area of {self.area:.3g} is {pixels:.2g} pixels, and at most "
                f"{_MOST_PIXELS:.0e} are simulated: {self.area * _MOST_PIXELS / pixels:.3g} at "
                "this pixel scale. The whole sky is 41253 deg2. Give a smaller area."
            )

    def tile(
        self, number: int, noise: list[Array] | None = None, injected: MockSources | None = None
    ) -> Tile:
        noise = noise or self.noise
        rng = np.random.default_rng([*self.seed, number])
        telescope, drawer = self.telescope, self._drawer
        crowding = None if self._density is None else self._density.draw(rng)
        if self._density is not None and injected is not None:
            crowding = crowding * self._density.companions(injected.x, injected.y)
        sources = drawer.draw(telescope.shape, telescope.pixel, telescope.has_beams, rng, crowding)
        if injected is not None:
            sources = MockSources.joined([injected, sources])
        if self.sizes is not None:
            sources.size[:] = self.sizes.draw(len(sources), rng)
        extents = Extents(telescope)
        sky = extents.deposit(sources)
        sky += self._faint_sky(extents, crowding, rng)
        maps = telescope.observe(sky, noise, rng)
        for data, rms, restorer in zip(maps, noise, self.restorers, strict=True):
            if restorer.reduction.level is not None:
                data -= restorer.level(rms)
        return Tile(telescope, sources, maps, noise)

    def _faint_sky(
        self, extents: Extents, crowding: Array | None, rng: np.random.Generator
    ) -> Array:
        """``[band, y, x]``: the sources that are not drawn, less any mean that is subtracted."""
        drawer, area = self._drawer, self.telescope.pixel**2
        shape = len(self.bands), *self.telescope.shape
        density = np.ones((1, 1)) if crowding is None else crowding
        glow = density if crowding is None else extents.faint_field(crowding, self.sizes)
        subtracted = [each.is_centred for each in self.restorers] * drawer.mean
        sky = area * (drawer.faint_mean[:, None, None] * glow - subtracted[:, None, None])
        if not drawer.faint_covariance.any():
            return sky
        variances, axes = np.linalg.eigh(drawer.faint_covariance * area)
        shot = extents.faint_field(rng.standard_normal(shape) * np.sqrt(density), self.sizes)
        return sky + np.tensordot(axes * np.sqrt(np.maximum(variances, 0.0)), shot, 1)


def _instrumental_noise(band: ResolvedBand, restorer: Restorer) -> Array:
    if not isinstance(band.noise, Noise) or band.noise.values.ndim == 1:
        raise ValueError(
            f"To be simulated, band {band.name!r} needs its noise as one value or as a map, such "
            "as noise=1.2 * u.mJy."
        )
    noise = band.noise.values
    usable = (noise > 0) & np.isfinite(noise)
    if band.noise_is_total:
        noise = restorer.noise_levels(np.where(usable, noise, 1.0))[0]
    return np.where(usable, noise, np.nan)


def _tiling(
    bands: Sequence[ResolvedBand], noise: list[Array], pixel: float, pixels: float | None
) -> tuple[tuple[int, ...], int]:
    """The shape of a tile, and how many cover this number of pixels."""
    from scipy.fft import next_fast_len

    shapes = {rms.shape for rms in noise if rms.ndim}
    if len(shapes) > 1:
        raise ValueError(f"The noise maps must have one shape, not {sorted(shapes)}.")
    if shapes:
        shape = shapes.pop()
        return shape, _whole((pixels or 1) / np.prod(shape, dtype=float))
    is_pixel = bands[0].beam.is_pixel
    widest = max(band.beam.fwhm for band in bands) / pixel
    least = 1 if is_pixel else int(np.ceil(_FEWEST_BEAMS * widest))
    most = max(_SIDE_IN_PIXELS if is_pixel else _SIDE_WITH_BEAMS, least)
    tiles = _whole((pixels or 1) / most**2)
    side = most if pixels is None else max(_whole(np.sqrt(pixels / tiles)), least)
    return (side if is_pixel else next_fast_len(side, real=True),) * 2, tiles


def _whole(number: float) -> int:
    """Round up to at least one, though not for a mere round-off error."""
    return max(int(np.ceil(number - 1e-6)), 1)
