"""Mock surveys, made one tile at a time."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._files import require_memory
from astro_deboost._support._parallel import run, with_progress
from astro_deboost._support._units import to_arcsec
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._response import Response
from astro_deboost.instrument._band import Band
from astro_deboost.instrument._covariances import (
    checked_bands,
    checked_correlation,
    to_square_arcsec,
)
from astro_deboost.models._resolve import build_sky

from ._sources import DRAWN_PER_ELEMENT, SourceDrawer, Sources, deposit
from ._telescope import Instrument, mock_pixel
from ._tile import MockTile

Result = TypeVar("Result")

_SIDE_WITH_BEAMS, _SIDE_IN_PIXELS = 1024, 256
_FEWEST_BEAMS = 12  # across a tile, so that wrapping round does not matter


def simulate(
    bands: Band | Sequence[Band],
    prior: Any,
    *,
    area: u.Quantity | None = None,
    rng: Any = None,
    pixel_scale: u.Quantity | None = None,
    white_noise: bool = False,
    noise_correlation: Any = None,
    mean_subtracted: bool = True,
) -> "MockSurvey":
    """Describe a mock survey of Poisson sources. Its tiles are made when they are asked for.

    Parameters
    ----------
    bands : `Band` or sequence of `Band`
        Each with its beam, filters included, and its noise as one value or a map.
    prior : counts model, `DetectionBandPrior` or list of `Population`
        The sky. Of a `DetectionBandPrior`, the counts of the lowest frequency are used.
    area : `~astropy.units.Quantity` ['solid angle'], optional
        Rounded up to whole tiles. The default is one tile. With a noise map, each tile has that
        map's shape.
    rng : int or `numpy.random.Generator`, optional
    pixel_scale : `~astropy.units.Quantity` ['angle'], optional
        The default is the bands' own, or else a seventh of the narrowest FWHM.
    white_noise : bool
        True for a raw map, whose pixels have independent noise. Otherwise the noise is
        correlated like the beam, as after a matched filter or in an interferometer's image.
    noise_correlation : array-like, optional
        The correlation matrix of the instrumental noise between bands.
    mean_subtracted : bool
        Whether to subtract the mean that the sources give to a map.

    Returns
    -------
    `MockSurvey`

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_deboost as adb
    >>> band = adb.Band("850", 850 * u.um, beam=21 * u.arcsec, noise=1 * u.mJy)
    >>> survey = adb.simulate(band, adb.published_counts("geach2017"), area=0.1 * u.deg**2, rng=1)
    >>> survey[0].maps["850"].shape
    (384, 384)
    """
    bands = checked_bands(bands)
    pixel = mock_pixel(
        bands, None if pixel_scale is None else to_arcsec(pixel_scale, "pixel_scale")
    )
    pixels = None if area is None else to_square_arcsec(area) / pixel**2
    shape, tiles = _tiling(bands, pixel, pixels)
    correlation = checked_correlation(noise_correlation, len(bands))
    instrument = Instrument(
        [band.beam for band in bands],
        shape,
        pixel,
        white_noise,
        np.eye(len(bands)) if correlation is None else correlation,
    )
    return MockSurvey(bands, prior, instrument, tiles, mean_subtracted, rng)


class MockSurvey(Sequence[MockTile]):
    """A sequence of `MockTile`, from `simulate`.

    Nothing is kept: a tile is made, always the same, each time it is indexed or iterated over.
    """

    def __init__(
        self,
        bands: Sequence[Band],
        prior: Any,
        instrument: Instrument,
        tiles: int,
        mean_subtracted: bool,
        rng: Any,
    ) -> None:
        sky = build_sky(prior, [band.name for band in bands], [band._frequency for band in bands])
        self._bands, self._instrument, self._tiles = bands, instrument, tiles
        self._populations, self._mean_subtracted = sky.populations, mean_subtracted
        self._seed = np.random.default_rng(rng).integers(2**63, size=2).tolist()
        self._confusion = [
            Confusion(counts, Response(*band.beam._samples()))
            for band, counts in zip(bands, sky.counts, strict=True)
        ]
        self._noise = list(map(_instrumental_noise, bands, self._confusion))

        element = min(band.beam.fwhm.to_value(u.arcsec) for band in bands) ** 2
        own = [b for b in range(len(bands)) if sky.has_own_counts[b]]
        components = sky.components[min(own, key=lambda b: bands[b]._frequency or 0)]
        self._drawer = SourceDrawer(components, sky.levers, element)
        drawn = len(components) * DRAWN_PER_ELEMENT * instrument.pixel**2 / element
        require_memory(
            np.prod(instrument.shape, dtype=float) * 8 * (len(bands) + 1) * (6 + 8 * drawn),
            f"a mock tile of {instrument.shape[0]} x {instrument.shape[1]} pixels",
            "simulate a cut-out of the noise map, or give one noise level and an area",
        )

    @property
    def pixel_scale(self) -> u.Quantity:
        """The side of a pixel."""
        return self._instrument.pixel * u.arcsec

    @property
    def area(self) -> u.Quantity:
        """The area of all the tiles."""
        rows, columns = self._instrument.shape
        return (self._tiles * rows * columns * self.pixel_scale**2).to(u.deg**2)

    def __repr__(self) -> str:
        names = ", ".join(band.name for band in self._bands)
        return f"<MockSurvey bands: {names}; {self.area:.4g} in {self._tiles} tiles>"

    def __len__(self) -> int:
        return self._tiles

    def __getitem__(self, number: Any) -> Any:
        return self._tile(range(self._tiles)[operator.index(number)], self._noise)

    def map(
        self, function: Callable[[MockTile], Result], *, client: Any = None, progress: bool = True
    ) -> Iterator[Result]:
        """Yield ``function(tile)`` for each tile in order, working in parallel.

        Parameters
        ----------
        function : callable
            It runs in several threads at once, or on the client's workers.
        client : `distributed.Client`, optional
        progress : bool
            Whether work that takes more than a few seconds reports to standard error.
        """
        results = run(partial(_apply, self, function), [(n,) for n in range(len(self))], client)
        return with_progress(results, len(self), "Mock tiles", progress)

    def _tile(self, number: int, noise: list[Array], injected: Sources | None = None) -> MockTile:
        rng = np.random.default_rng([*self._seed, number])
        instrument, drawer = self._instrument, self._drawer
        sources = drawer.draw(instrument.shape, instrument.pixel, instrument.has_beams, rng)
        if injected is not None:
            sources = Sources.joined([injected, sources])
        sky = deposit(sources, instrument.shape)
        level = drawer.faint_mean - self._mean_subtracted * drawer.mean
        sky += instrument.pixel**2 * level[:, None, None]
        if drawer.faint_covariance.any():
            variances, axes = np.linalg.eigh(drawer.faint_covariance * instrument.pixel**2)
            root = axes * np.sqrt(np.maximum(variances, 0.0))
            sky += np.tensordot(root, rng.standard_normal(sky.shape), 1)
        return MockTile(self, sources, instrument.observe(sky, noise, rng), noise)


def _apply(survey: MockSurvey, function: Callable[[MockTile], Result], number: int) -> Result:
    return function(survey[number])


def _instrumental_noise(band: Band, confusion: Confusion) -> Array:
    if band._noise_map is None and band._noise_level is None:
        raise ValueError(
            f"To be simulated, band {band.name!r} needs its noise as one value or as a map, such "
            "as noise=1.2 * u.mJy."
        )
    noise = np.asarray(band._noise_level if band._noise_map is None else band._noise_map)
    usable = (noise > 0) & np.isfinite(noise)
    if band.noise_kind == "total":
        noise = confusion.instrumental_noise(np.where(usable, noise, 1.0))
    return np.where(usable, noise, np.nan)


def _tiling(bands: Sequence[Band], pixel: float, pixels: float | None) -> tuple[Any, int]:
    """The shape of a tile, and how many cover this number of pixels."""
    from scipy.fft import next_fast_len

    shapes = {band._noise_map.shape for band in bands if band._noise_map is not None}
    if len(shapes) > 1:
        raise ValueError(f"The noise maps must have one shape, not {sorted(shapes)}.")
    if shapes:
        shape = shapes.pop()
        return shape, _whole((pixels or 1) / np.prod(shape, dtype=float))
    is_pixel = bands[0].beam._is_pixel
    widest = max(band.beam.fwhm.to_value(u.arcsec) for band in bands) / pixel
    least = 1 if is_pixel else int(np.ceil(_FEWEST_BEAMS * widest))
    most = max(_SIDE_IN_PIXELS if is_pixel else _SIDE_WITH_BEAMS, least)
    tiles = _whole((pixels or 1) / most**2)
    side = most if pixels is None else max(_whole(np.sqrt(pixels / tiles)), least)
    return (side if is_pixel else next_fast_len(side, real=True),) * 2, tiles


def _whole(number: float) -> int:
    """Round up to at least one, though not for a mere round-off error."""
    return max(int(np.ceil(number - 1e-6)), 1)
