"""What a likelihood in the detection band is made from, and what it has to offer."""

import abc
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from astro_deboost._support._arrays import Array, Rows
from astro_deboost.inference.confusion._broadening import Broadening
from astro_deboost.inference.confusion._noise import CLIP, Confusion
from astro_deboost.inference.confusion._profile import Profile
from astro_deboost.inference.confusion._response import Response
from astro_deboost.inference.sky._structure import Sizes


@dataclass(frozen=True)
class Readings(Rows):
    """Measured fluxes in one band, with their noise before and after confusion is added."""

    flux: Array
    instrumental: Array
    total: Array

    def shaped(self, ndim: int) -> Self:
        """The same, with trailing axes to broadcast against ``ndim`` dimensions."""
        shape = (-1,) + (1,) * (ndim - 1)
        return type(self)(*(values.reshape(shape) for values in vars(self).values()))


class BeamModel(Protocol):
    """What a likelihood may ask of a beam. Angles are in arcsec."""

    @property
    def fwhm(self) -> float: ...

    def response_to(self, sizes: Sizes | None) -> Response: ...

    def broadening(self, sizes: Sizes) -> Broadening: ...

    @property
    def profile(self) -> Profile: ...

    @property
    def noise_curvature(self) -> float:
        """Of the noise's autocorrelation at zero: the beam's own, unless a filter parts them."""


@dataclass(frozen=True)
class Conditions:
    """How one band's fluxes were measured."""

    confusion: Confusion
    beam: BeamModel
    element: float  # the solid angle in which a reading at a fixed place seeks its source
    radius: float  # how near a peak its source must lie
    pixel: float | None  # set if a reading is the highest pixel, not the maximum itself
    mean_subtracted: bool

    @property
    def broadening(self) -> Broadening | None:
        sizes = self.confusion.counts.structure.sizes
        return None if sizes is None else self.beam.broadening(sizes)

    @property
    def neighbour_profile(self) -> Profile:
        """The mean response to another source."""
        return mean_profile(self.beam, self.confusion.counts.structure.sizes)


def mean_profile(beam: BeamModel, sizes: Sizes | None) -> Profile:
    return beam.profile if sizes is None else beam.broadening(sizes).mean_profile


class Likelihood(abc.ABC):
    """P(measured flux | S_max) in the detection band. ``log_flux`` is ``[source, ...]``."""

    reads_peaks = False  # and so needs a real beam, and seeks the source in a disc

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.area = np.pi * conditions.radius**2 if self.reads_peaks else conditions.element

    @abc.abstractmethod
    def log_density(self, readings: Readings, log_flux: Array) -> Array:
        """ln of the detections for each such source, per mJy of measured flux."""

    def log_density_at(self, readings: Readings, log_flux: Array, dimming: Array) -> Array:
        """`log_density` for a resolved source, whose peak is exp(-``dimming``) of its flux."""
        return self.log_density(readings, log_flux - dimming)

    def log_integrated(self, readings: Readings, log_flux: Array, dimming: Array) -> Array | float:
        """The part of `log_density_at` that is a finder's total flux, given its peak."""
        return 0.0

    def reading_at(self, noise: Readings, log_flux: Array, dimming: Array) -> tuple[Array, Array]:
        """Roughly where the readings of such a source lie, and their width."""
        peak = np.exp(log_flux - dimming)
        mode, width = self.bright_mode(Readings(peak, noise.instrumental, noise.total))
        return 2 * peak - mode, width

    @property
    def of_peaks(self) -> "Likelihood":
        """That of a point source, whatever the sizes of the others."""
        return self

    @property
    def dimmings(self) -> tuple[Array, Array]:
        """Those of the sources, and their shares."""
        return np.zeros(1), np.ones(1)

    def bright_mode(self, readings: Readings) -> tuple[Array, Array]:
        """Roughly where the likelihood of each reading peaks, and its width."""
        confusion, is_centred = self.conditions.confusion, self.conditions.mean_subtracted
        level = background(confusion, readings.total, is_centred)
        return readings.flux - level - confusion.companions(readings.total), readings.total

    def is_valid(self, readings: Readings) -> Array:
        """Whether each reading is one that the likelihood was made for."""
        return np.ones(len(readings.flux), bool)


def background(confusion: Confusion, total: Array, mean_subtracted: bool) -> Array:
    """The mean flux of the faint sources in a reading: S_p-bar of eq. 12."""
    return np.zeros_like(total) if mean_subtracted else confusion.mean(np.log(CLIP * total))
