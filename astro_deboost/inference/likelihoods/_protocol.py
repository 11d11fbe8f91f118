"""What a likelihood in the detection band has to offer, and the paper's Gaussian one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._noise import CLIP, Confusion


@dataclass(frozen=True)
class Readings:
    """Measured fluxes in one band, with their noise before and after confusion is added."""

    flux: Array
    instrumental: Array
    total: Array

    def shaped(self, ndim: int) -> "Readings":
        """The same, with trailing axes to broadcast against ``ndim`` dimensions."""
        shape = (-1,) + (1,) * (ndim - 1)
        return Readings(*(a.reshape(shape) for a in (self.flux, self.instrumental, self.total)))

    def take(self, rows: Array) -> "Readings":
        return Readings(self.flux[rows], self.instrumental[rows], self.total[rows])


class Likelihood(Protocol):
    """P(measured flux | S_max) in the detection band. ``log_flux`` is ``[source, ...]``."""

    def log_density(self, readings: Readings, log_flux: Array) -> Array:
        """ln of the detections for each such source, per mJy of measured flux."""

    def bright_mode(self, readings: Readings) -> tuple[Array, Array]:
        """Roughly where the likelihood of each reading peaks, and its width."""

    def offset(self, readings: Readings, log_flux: Array) -> tuple[Array, Array] | None:
        """Mean and variance of the squared distance from source to reading, if there is one."""

    def is_valid(self, readings: Readings) -> Array:
        """Whether each reading is one that the likelihood was made for."""


def background(confusion: Confusion, total: Array, mean_subtracted: bool) -> Array:
    """The mean flux of the faint sources in a reading: S_p-bar of eq. 12."""
    return np.zeros_like(total) if mean_subtracted else confusion.mean(np.log(CLIP * total))


@dataclass(frozen=True)
class GaussianLikelihood:
    """Eq. 12: the fainter sources are more Gaussian noise."""

    confusion: Confusion
    mean_subtracted: bool

    def log_density(self, readings: Readings, log_flux: Array) -> Array:
        centre, width = self.bright_mode(readings.shaped(log_flux.ndim))
        return -0.5 * ((centre - np.exp(log_flux)) / width) ** 2 - np.log(
            np.sqrt(2 * np.pi) * width
        )

    def bright_mode(self, readings: Readings) -> tuple[Array, Array]:
        level = background(self.confusion, readings.total, self.mean_subtracted)
        return readings.flux - level, readings.total

    def offset(self, readings: Readings, log_flux: Array) -> None:
        return None

    def is_valid(self, readings: Readings) -> Array:
        return np.ones(len(readings.flux), bool)
