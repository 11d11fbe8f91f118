"""Mock surveys as users see them: `simulate` and `MockSurvey`."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import astropy.units as u
from astropy.modeling import Model
from numpy.typing import ArrayLike

from astro_deboost._support._types import Seed
from astro_deboost._support._units import to_arcsec, to_square_arcsec
from astro_deboost.instrument._band import Band, resolve_bands
from astro_deboost.instrument._covariances import checked_correlation
from astro_deboost.models._population import PriorLike
from astro_deboost.models._structure import LogNormalSizes, resolve_structure

from ._mock_tile import MockTile
from .tiles._mock import Mock

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")


def simulate(
    bands: Band | Sequence[Band],
    prior: PriorLike,
    *,
    area: u.Quantity | None = None,
    rng: Seed = None,
    pixel_scale: u.Quantity | None = None,
    white_noise: bool = False,
    noise_correlation: ArrayLike | None = None,
    mean_subtracted: bool = True,
    clustering: "Model | None" = None,
    sizes: "LogNormalSizes | None" = None,
) -> "MockSurvey":
    """Describe a mock survey. Its tiles are made when they are asked for.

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
    clustering, sizes
        As in `Debooster`. The default is points at random places.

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
    resolved = resolve_bands(bands)
    mock = Mock(
        resolved,
        prior,
        area=None if area is None else to_square_arcsec(area),
        rng=rng,
        pixel=None if pixel_scale is None else to_arcsec(pixel_scale, "pixel_scale"),
        white_noise=white_noise,
        noise_correlation=checked_correlation(noise_correlation, len(resolved)),
        mean_subtracted=mean_subtracted,
        structure=resolve_structure(clustering, sizes),
    )
    return MockSurvey(mock)


class MockSurvey(Sequence[MockTile]):
    """A sequence of `MockTile`, from `simulate`.

    Nothing is kept: a tile is made, always the same, each time it is indexed or iterated over.
    """

    def __init__(self, mock: Mock) -> None:
        self._mock = mock

    @property
    def pixel_scale(self) -> u.Quantity:
        """The side of a pixel."""
        return self._mock.telescope.pixel * u.arcsec

    @property
    def area(self) -> u.Quantity:
        """The area of all the tiles."""
        return self._mock.area

    def __repr__(self) -> str:
        names = ", ".join(band.name for band in self._mock.bands)
        return f"<MockSurvey bands: {names}; {self.area:.4g} in {len(self)} tiles>"

    def __len__(self) -> int:
        return self._mock.tiles

    def __getitem__(self, number: int) -> MockTile:  # type: ignore[override]
        return MockTile(self._mock, range(len(self))[operator.index(number)])

    def map(
        self,
        function: Callable[[MockTile], Result],
        *,
        client: "Client | None" = None,
        progress: bool = True,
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
        return self._mock.map(partial(_apply, self, function), client, progress)


def _apply(survey: MockSurvey, function: Callable[[MockTile], Result], number: int) -> Result:
    return function(survey[number])
