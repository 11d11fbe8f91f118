"""One guess at the counts, and the depths of the survey that sees them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import CountsLike
from astro_deboost.analysis._sample import Sample
from astro_deboost.inference.confusion._clipping import Histogram
from astro_deboost.inference.confusion._noise import CLIP, LEAST_INSTRUMENTAL_SHARE, Confusion
from astro_deboost.inference.results._selection import noise_groups
from astro_deboost.inference.solvers._model import Model
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.models._resolve import build_sky
from astro_deboost.pipeline._model import build_model
from astro_deboost.pipeline._options import Options


class Trial:
    """What follows from the counts alone, each part worked out when it is first needed."""

    def __init__(self, counts: CountsLike, band: ResolvedBand, options: Options) -> None:
        self._band, self._options = band, options
        self.sky = build_sky(counts, [band.name], [None], structure=options.structure)
        self.confusion = band.restorer(self.sky.counts[0]).confusion

    @cached_property
    def model(self) -> Model:
        return build_model([self._band], self.sky, self._options)

    @cached_property
    def histogram(self) -> Histogram:
        return Histogram(self.confusion, self.confusion.response)


@dataclass(frozen=True)
class Depths:
    """Narrow groups of noise. ``share`` is each one's part of the area, if that is known.

    The instrumental and total noise are under the debooster's own prior, so the threshold stays
    where that put it, whatever is tried.
    """

    stated: Array
    instrumental: Array
    total: Array
    share: Array | None
    is_measured: bool  # the stated noise holds confusion

    @classmethod
    def of(cls, sample: Sample) -> "Depths":
        known, b = sample.depth, sample.band
        stated, size, _ = noise_groups(sample.noise[:, b] if known is None else known)
        restorer = sample.job.model.bands[b].restorer
        return cls(
            stated,
            *restorer.noise_levels(stated),
            None if known is None else size / size.sum(),
            restorer.noise_holds_confusion,
        )

    def __len__(self) -> int:
        return len(self.stated)

    def group(self, stated: Array) -> Array:
        return np.searchsorted(np.sqrt(self.stated[1:] * self.stated[:-1]), stated)

    def total_at(self, stated: Array) -> Array:
        return stated * np.interp(stated, self.stated, self.total / self.stated)

    @property
    def log_cut(self) -> Array:
        return np.log(CLIP * self.total)

    def noise(self, confusion: Confusion, log_factor: Array | float) -> Array:
        """Eq. M34: the instrumental noise, if the stated one is too low by this factor."""
        if not self.is_measured:
            return self.instrumental * np.exp(log_factor)
        total = self.total * np.exp(log_factor)
        left = total**2 - confusion.variance(self.log_cut)
        # A smooth floor, which leaves the fit a slope to follow.
        return np.sqrt((left + np.hypot(left, 2 * (LEAST_INSTRUMENTAL_SHARE * total) ** 2)) / 2)
