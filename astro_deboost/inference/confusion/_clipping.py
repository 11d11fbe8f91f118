"""What a source finder's robust background and rms come to, on a map with confusion.

Sources skew the histogram of a map's pixels. A clipped level therefore lies below the mean, and a
clipped rms holds the instrumental noise and a part of the confusion. That histogram is P(D), so
both follow from the counts and the beam: the finder's recipe is applied to P(D) itself.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np

from astro_deboost._support._arrays import Array, running_sum

from ._clustered import SkyDeflections
from ._noise import CLIP, Confusion
from ._response import Response

_HEIGHTS = np.linspace(-16.0, 16.0, 641)  # in total noise, about the faint sources' mean
_MOST_ROUNDS = 200


@dataclass(frozen=True)
class Statistic:
    """A recipe for the level and the rms of a map's pixels.

    Pixels further than ``kappa`` standard deviations from the ``centre`` are dropped, until no more
    go. The ``level`` is the mean of the rest, or their mode as SExtractor estimates it. The ``rms``
    is their standard deviation: as it is, or restored to that of a Gaussian before such a cut. Or
    it is the median absolute deviation of all the pixels, scaled to a Gaussian's rms.
    """

    kappa: float = 3.0
    centre: Literal["median", "mean"] = "median"
    level: Literal["mode", "mean"] = "mode"
    rms: Literal["std", "restored", "mad"] = "std"

    @property
    def level_in_words(self) -> str:
        return f"the {self.level} of the pixels within {self.kappa:g} sigma"

    @property
    def rms_in_words(self) -> str:
        if self.rms == "mad":
            return "from the pixels' median absolute deviation"
        return f"the rms of the pixels within {self.kappa:g} sigma"

    def of(self, height: Array, density: Array) -> tuple[float, float]:
        """The level and the rms of pixels with this density, tabulated at even steps."""
        powers = density * height ** np.arange(3)[:, None]
        below = running_sum((powers[:, 1:] + powers[:, :-1]) * (height[1] - height[0]) / 2)
        window = height[[0, -1]]
        for _ in range(_MOST_ROUNDS):
            share, first, second = (np.interp(window, height, moment) for moment in below)
            mean = (np.diff(first) / np.diff(share)).item()
            std = np.sqrt((np.diff(second) / np.diff(share)).item() - mean**2)
            median = np.interp(share.mean(), below[0], height)
            centre = median if self.centre == "median" else mean
            last, window = window, centre + self.kappa * std * np.array([-1, 1])
            if np.abs(window - last).max() < 1e-6 * std:
                break
        mode = 2.5 * median - 1.5 * mean if abs(mean - median) < 0.3 * std else median
        level = mode if self.level == "mode" else mean
        if self.rms == "mad":
            return level, _median_deviation(height, below[0]) / NormalDist().inv_cdf(0.75)
        return level, std / _kept_by_cut(self.kappa) if self.rms == "restored" else std


def _kept_by_cut(kappa: float) -> float:
    """The standard deviation of a unit Gaussian that is cut at plus and minus kappa."""
    edge = np.sqrt(2 / np.pi) * kappa * np.exp(-(kappa**2) / 2)
    return np.sqrt(1 - edge / math.erf(kappa / np.sqrt(2)))


def _median_deviation(height: Array, below: Array) -> float:
    median, reach = np.interp(0.5, below, height), height - height[0]
    within = np.interp(median + reach, height, below) - np.interp(median - reach, height, below)
    return np.interp(0.5, within, reach)


class Histogram:
    """The pixels of a map of these sources: their distribution, and any `Statistic` of it."""

    def __init__(self, confusion: Confusion, response: Response) -> None:
        self._confusion = confusion
        everything = np.array([confusion.counts.high])
        self._deflections = SkyDeflections(confusion, [(response, everything)], tilted=False)

    def log_density(self, height: Array, noise: float, resolution: float) -> Array:
        """ln P(D) at these heights above an empty sky, for this instrumental noise."""
        return self._deflections.log_density(height[None], np.array([noise**2]), resolution)[0]

    def measure(self, statistic: Statistic, noise: float) -> tuple[float, float]:
        """The level above an empty sky, and the rms, for this instrumental noise."""
        total = float(self._confusion.total_noise(np.array(noise)))
        centre = float(self._confusion.mean(np.log(CLIP * total)))
        log_density = self.log_density(centre + total * _HEIGHTS, noise, max(noise, total / 3))
        level, rms = statistic.of(_HEIGHTS, total * np.exp(log_density))
        return centre + total * level, total * rms
