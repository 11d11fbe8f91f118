"""The catalogue and the histogram as one list of bins, whose means depend on one vector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._parallel import run
from astro_deboost.analysis._sample import Sample
from astro_deboost.maps.search._levels import LEVEL_ERROR
from astro_deboost.pipeline._survey import Survey

from ._catalogue import BinnedCatalogue
from ._histogram import PixelHistogram
from ._image import ImageLike, read_pixels
from ._parameters import Parameters
from ._trial import Depths, Trial

_STEP = 0.01
_FEW = 0.2  # detections expected at one depth
NUISANCE_UNIT = 0.2  # in ln noise, or in total noise: as telling as 1 in ln counts
# The rms of ln noise that all depths share, and of each one's own.
STATED_NOISE, FREE_NOISE = (0.02, 0.01), (0.3, 0.05)


@dataclass(frozen=True)
class Correction:
    """ln of the catalogue's rate over the rough one, as a linear function about ``theta``."""

    theta: Array
    value: Array
    slopes: Array

    def __call__(self, theta: Array) -> Array:
        return self.value + np.tensordot(theta - self.theta, self.slopes, 1)


class Joint:
    """``theta`` holds the counts' parameters. With a map, three more for each depth follow.

    They are the noise, the histogram's zero and the catalogue's zero. Bins are ``[depth, bin]``:
    the catalogue's, and then the histogram's.
    """

    def __init__(
        self, survey: Survey, sample: Sample, parameters: Parameters, image: "ImageLike | None"
    ) -> None:
        self.parameters, self.depths = parameters, Depths.of(sample)
        band = sample.job.measured.bands[sample.band]
        band = replace(band, settled=replace(band.reduction, fit=None))
        if image is not None:  # The fit finds the instrumental noise itself.
            band = replace(
                band, settled=replace(band.reduction, rms=None), noise_kind="instrumental"
            )
        options = survey.one_band_options(sample.job.measured, sample.band)

        @lru_cache(4)
        def trial(values: tuple[float, ...], is_plain: bool) -> Trial:
            own = replace(options, clustering=None) if is_plain else options
            return Trial(parameters.model_at(np.array(values)), band, own)

        self._is_clustered = options.clustering is not None
        self._trial, self.size = trial, len(parameters.start)
        first = self.trial(parameters.start)
        self.catalogue = BinnedCatalogue(sample, self.depths, first)
        self.observed, self.histogram = self.catalogue.observed, None
        self._matters = self.observed.any(axis=1)
        self.weight = np.ones(self.observed.shape)
        if image is not None:
            pixels, response = read_pixels(image, sample, self.depths), first.confusion.response
            self.histogram = PixelHistogram(pixels, self.catalogue, self.depths, response)
            self.observed = np.hstack([self.observed, self.histogram.observed])
            weight = np.full(self.histogram.observed.shape, self.histogram.weight)
            self.weight = np.hstack([self.weight, weight])
        self._blocks = 0 if image is None else 3
        extra = np.zeros(self._blocks * len(self.depths))
        self.start = np.append(parameters.start, extra)
        self.low = np.append(parameters.low, extra - np.inf)
        self.high = np.append(parameters.high, extra + np.inf)
        nothing = np.zeros((len(self.start), *self.catalogue.observed.shape))
        self.correction = Correction(self.start, nothing[0], nothing)
        self.precision = self.prior(FREE_NOISE if self.depths.is_measured else STATED_NOISE)

    def prior(self, noise: tuple[float, float]) -> Array:
        """The precision of a Gaussian about the start."""
        from scipy.linalg import block_diag

        if self.histogram is None:
            faint = self.depths.total.min() * self.catalogue.edges[0] / 2
            return self.parameters.precision(False, faint)
        level = LEVEL_ERROR / np.sqrt(self.histogram.cells)
        blocks = (
            NUISANCE_UNIT**2 * np.linalg.inv(shared**2 + own**2 * np.eye(len(self.depths)))
            for shared, own in (noise, (1.0, 0.3), (level, level / 2))
        )
        return block_diag(self.parameters.precision(True, self.depths.total.min()), *blocks)

    def trial(self, theta: Array, is_plain: bool = False) -> Trial:
        """``is_plain`` leaves any clustering out."""
        return self._trial(tuple(theta[: self.size]), is_plain)

    def conditions(self, theta: Array) -> tuple[Trial, Array, Array, Array]:
        """The counts, and in mJy the instrumental noise and the two zeros."""
        trial, depths, nuisance = self.trial(theta), self.depths, np.zeros((3, len(self.depths)))
        nuisance[: self._blocks] = NUISANCE_UNIT * theta[self.size :].reshape(-1, len(depths))
        of_pixels, of_sources = nuisance[1:] * depths.total
        return trial, depths.noise(trial.confusion, nuisance[0]), of_pixels, of_sources

    def log_rate(self, theta: Array) -> Array:
        trial, noise, _, zero = self.conditions(theta)
        return self.catalogue.rough_log_rate(trial, noise, zero) + self.correction(theta)

    def log_expected(self, theta: Array) -> Array:
        detections = self.catalogue.log_expected(self.log_rate(theta))
        if self.histogram is None:
            return detections
        pofd = self.histogram.log_pofd(*self.conditions(theta)[:3])
        return np.hstack([detections, self.histogram.given_catalogue(pofd, detections)])

    def cost(self, theta: Array, log_mu: Array) -> float:
        """Minus ln of the likelihood and the prior."""
        change, mu = theta - self.start, np.exp(np.minimum(log_mu, 200.0))
        of_data = np.sum(self.weight * (mu - self.observed * log_mu))
        return float(of_data + change @ self.precision @ change / 2)

    def correct(self, theta: Array) -> None:
        """Make the catalogue's rate exact here, but for noisy rims that are not worth a table."""
        expected = np.exp(self.catalogue.log_expected(self.log_rate(theta))).sum(axis=1)
        self._matters |= expected > _FEW
        self.correction = replace(self.correction, theta=theta, value=self._shortfall(theta))

    def correct_slopes(self) -> None:
        """Make its derivatives exact there too, which costs a likelihood's tables for each."""
        theta, value = self.correction.theta, self.correction.value
        # Clustering is in the rough rate's slopes already, and its tables cost six times as much.
        plain = partial(self._shortfall, is_plain=self._is_clustered)
        slopes = self.slopes(plain, theta, plain(theta) if self._is_clustered else value)
        self.correction = Correction(theta, value, slopes)

    def slopes(self, function: Callable[[Array], Array], theta: Array, value: Array) -> Array:
        """``[parameter, depth, bin]``. A depth's nuisance moves its own bins, so all go at once."""
        groups, size = len(self.depths), self.size
        steps = np.repeat(np.eye(size + self._blocks), [1] * size + [groups] * self._blocks, axis=1)
        # Backwards, so that those which leave the counts alone come while their trial is kept.
        nudged = list(run(function, [(theta + _STEP * step,) for step in steps[::-1]]))[::-1]
        slopes = (np.array(nudged) - value) / _STEP
        own = slopes[size:, None] * np.eye(groups)[:, :, None]
        return np.concatenate([slopes[:size], own.reshape(-1, *value.shape)])

    def _shortfall(self, theta: Array, is_plain: bool = False) -> Array:
        trial, (_, noise, _, zero) = self.trial(theta, is_plain), self.conditions(theta)
        given = self.depths.stated if self.histogram is None else noise
        rough, rows = self.catalogue.rough_log_rate(trial, noise, zero), self._matters
        shortfall = np.zeros(rough.shape)
        shortfall[rows] = self.catalogue.log_rate(trial, given, zero, rows) - rough[rows]
        return shortfall
