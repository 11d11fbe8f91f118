"""What every representation of a beam provides, and the two that are analytic.

Offsets are in arcsec, spatial frequencies in cycles per arcsec, and x is an image's last axis.
"""

import abc
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, read_only

Samples = tuple[Array, Array, Array]

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
STEPS_PER_FWHM = 100
PROFILE_FWHMS = 4


class Shape(abc.ABC):
    """A response on the plane, with peak 1 at the origin."""

    fwhm: float  # diameter of the circle with the area of the half-power contour
    narrowest: float  # least full width at half power, which sets the step of any grid
    reach: float  # offset along an axis beyond which the response is zero
    solid_angle: float
    is_round: bool

    @abc.abstractmethod
    def evaluate(self, x: Array, y: Array) -> Array:
        """Return the response at the offsets."""

    @abc.abstractmethod
    def transfer(self, kx: Array, ky: Array) -> Array:
        """Return the integral of B exp(-2 pi i k.x)."""

    @abc.abstractmethod
    def _quadrature(self) -> Samples:
        """Return the radius, response and solid angle of cells that cover the plane."""

    @abc.abstractmethod
    def _round_response(self, radius: Array) -> Array:
        """Return the smooth azimuthal mean, with the main lobe made round at equal area."""

    @cached_property
    def samples(self) -> Samples:
        radius, response, area = self._quadrature()
        return read_only(radius), read_only(response), read_only(area)

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        radius = np.linspace(0, PROFILE_FWHMS * self.fwhm, PROFILE_FWHMS * STEPS_PER_FWHM + 1)
        return read_only(radius), read_only(self._round_response(radius))

    def __getstate__(self) -> dict[str, object]:
        # Caches can be a hundred times the size of the beam, and are quick to rebuild.
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }


class Pixel(Shape):
    """A square top hat."""

    is_round = False

    def __init__(self, area: float) -> None:
        self.solid_angle = area
        self.fwhm = self.narrowest = float(np.sqrt(area))
        self.reach = self.fwhm / 2

    def evaluate(self, x: Array, y: Array) -> Array:
        # Half open, so that each point belongs to one pixel of a grid.
        half = self.reach
        return ((-half <= x) & (x < half) & (-half <= y) & (y < half)).astype(float)

    def transfer(self, kx: Array, ky: Array) -> Array:
        return self.solid_angle * np.sinc(kx * self.fwhm) * np.sinc(ky * self.fwhm)

    def _quadrature(self) -> Samples:
        radius, area = annuli(np.linspace(0, np.sqrt(self.solid_angle / np.pi), STEPS_PER_FWHM + 1))
        return radius, np.ones(len(area)), area  # of the disc with the same area

    def _round_response(self, radius: Array) -> Array:
        return (np.pi * radius**2 < self.solid_angle).astype(float)


class Gaussian(Shape):
    """An elliptical Gaussian whose major axis lies ``angle`` radians anticlockwise from +y."""

    def __init__(self, major: float, minor: float, angle: float) -> None:
        self.major, self.narrowest, self.angle = major, minor, angle
        self.is_round = major == minor
        self.fwhm = major if self.is_round else float(np.sqrt(major * minor))
        self.reach = 3 * major  # 1e-11 of the peak
        self.solid_angle = float(2 * np.pi * SIGMA_PER_FWHM**2 * major * minor)

    @property
    def covariance(self) -> Array:
        along = self.major * np.array([-np.sin(self.angle), np.cos(self.angle)])
        across = self.narrowest * np.array([np.cos(self.angle), np.sin(self.angle)])
        return SIGMA_PER_FWHM**2 * (np.outer(along, along) + np.outer(across, across))

    def evaluate(self, x: Array, y: Array) -> Array:
        return _bell(np.linalg.inv(self.covariance), x, y)

    def transfer(self, kx: Array, ky: Array) -> Array:
        return self.solid_angle * _bell(4 * np.pi**2 * self.covariance, kx, ky)

    def _quadrature(self) -> Samples:
        radius, area = annuli(np.linspace(0, 3 * self.fwhm, 3 * STEPS_PER_FWHM + 1))
        n_angles = 1 if self.is_round else 24
        angle = (np.arange(n_angles) + 0.5) * (np.pi / 2 / n_angles)
        stretch = np.hypot(self.major * np.cos(angle), self.narrowest * np.sin(angle)) / self.fwhm
        return (
            np.outer(radius, stretch).ravel(),
            np.repeat(self._round_response(radius), n_angles),
            np.repeat(area / n_angles, n_angles),
        )

    def _round_response(self, radius: Array) -> Array:
        return np.exp(-0.5 * (radius / (SIGMA_PER_FWHM * self.fwhm)) ** 2)


def _bell(matrix: Array, x: Array, y: Array) -> Array:
    return np.exp(-0.5 * matrix[0, 0] * x**2 - matrix[0, 1] * x * y - 0.5 * matrix[1, 1] * y**2)


def annuli(edges: Array) -> tuple[Array, Array]:
    """Return the middle radius and the area of each ring between the edges."""
    return (edges[1:] + edges[:-1]) / 2, np.pi * np.diff(edges**2)


def overlap(first: Shape, second: Shape) -> float:
    """Return the integral of the product of two responses."""
    if isinstance(first, Pixel) and isinstance(second, Pixel):
        return min(first.solid_angle, second.solid_angle)
    if isinstance(first, Gaussian) and isinstance(second, Gaussian):
        joint_area = 2 * np.pi * np.sqrt(np.linalg.det(first.covariance + second.covariance))
        return float(first.solid_angle * second.solid_angle / joint_area)
    if first is second:
        _, response, area = first.samples
        return float(area @ response**2)

    width = min(first.narrowest, second.narrowest)
    half = min(first.reach, second.reach, 128 * width)
    cells = int(np.clip(np.ceil(16 * half / width), 128, 1024))
    step = 2 * half / cells
    x = (np.arange(cells) + 0.5) * step - half
    y = x[:, None]
    return float(np.sum(first.evaluate(x, y) * second.evaluate(x, y)) * step**2)
