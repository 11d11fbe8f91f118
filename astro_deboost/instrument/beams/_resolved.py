"""A beam as the numerics take it: plain floats, in arcsec and cycles per arcsec."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._broadening import Broadening, ring_frequencies
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._profile import Profile
from astro_deboost.inference.confusion._response import Response
from astro_deboost.inference.likelihoods._protocol import Conditions
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.inference.sky._structure import Sizes

from . import _filters
from ._radial import Transfer
from ._shapes import Pixel, Shape, overlap


@dataclass(frozen=True, eq=False)
class ResolvedBeam:
    """What a `Beam` stands for. ``history`` is its first form, then each filter."""

    shape: Shape
    history: tuple[str, ...]
    given_element: float | None = None
    map_pixel: float | None = None  # set when fluxes are read at the map's highest pixel
    noise_kind: str | None = None  # set by matched_filter, to say what its noise map holds
    noise_shape: Shape | None = None  # the noise's autocorrelation, if it is not the response
    is_interpolated: bool = False  # set by detect, which finds each maximum between the pixels

    def __str__(self) -> str:
        parts = list(self.history)
        if self.is_pixel:
            parts.append(f"{self.solid_angle:.5g} arcsec2")
        else:
            parts.append(f"FWHM {self.fwhm:.4g} arcsec")
        if self.given_element is not None:
            parts.append(f"resolution element {self.given_element:.5g} arcsec2")
        if self.map_pixel is not None:
            parts.append(f"read on {self.map_pixel:.4g} arcsec pixels")
        return f"<Beam: {', '.join(parts)}>"

    @property
    def is_pixel(self) -> bool:
        return isinstance(self.shape, Pixel)

    @property
    def is_filtered(self) -> bool:
        return len(self.history) > 1

    @property
    def fwhm(self) -> float:
        return self.shape.fwhm

    @property
    def solid_angle(self) -> float:
        return self.shape.solid_angle

    @property
    def resolution_element(self) -> float:
        return self.given_element or (self.solid_angle if self.is_pixel else self.fwhm**2)

    @property
    def response(self) -> Response:
        return Response(*self.shape.samples)

    def response_to(self, sizes: Sizes | None) -> Response:
        """Eq. M25: the response to sources of all these sizes, over their total flux."""
        return self.response if sizes is None else _response_to(self.shape, sizes)

    def broadening(self, sizes: Sizes) -> Broadening:
        return _broadening(self.shape, sizes)

    def confusion(self, counts: CountsTable) -> Confusion:
        return Confusion(counts, self.response_to(counts.structure.sizes))

    @property
    def profile(self) -> Profile:
        return Profile(*self.shape.profile)

    @property
    def noise_curvature(self) -> float:
        return Profile(*(self.noise_shape or self.shape).profile).curvature

    def evaluate(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The response at offsets from the source."""
        return self.shape.evaluate(np.asarray(x, dtype=float), np.asarray(y, dtype=float))

    def transfer(self, kx: ArrayLike, ky: ArrayLike) -> Array:
        """The integral of B exp(-2 pi i k.x), where x is an image's last axis."""
        return self.shape.transfer(np.asarray(kx, dtype=float), np.asarray(ky, dtype=float))

    def overlap(self, other: "ResolvedBeam") -> float:
        """The integral of this response times the other."""
        return overlap(self.shape, other.shape)

    def fit_noise(self, pixel: float) -> float:
        """The rms of a fitted flux over that of a pixel of this side, in white noise."""
        return float(pixel / np.sqrt(self.overlap(self)))

    def association_radius(self, given: float | None) -> float:
        """How near a peak its source must lie."""
        return given or float(self.fwhm / np.sqrt(2))

    def conditions(self, counts: CountsTable, radius: float, mean_subtracted: bool) -> Conditions:
        confusion, element = self.confusion(counts), self.resolution_element
        return Conditions(confusion, self, element, radius, self.map_pixel, mean_subtracted)

    def sampled(self, pixel: float | None) -> "ResolvedBeam":
        return replace(self, map_pixel=pixel)

    def matched(self) -> "ResolvedBeam":
        return self._after(_filters.matched(self.shape), ["matched"])

    def matched_in(self, power: Transfer, noise: Transfer, what: str) -> "ResolvedBeam":
        """After the filter B / `power`, of which `noise` is the part that is not the sources'."""
        after = self._after(_filters.matched_in(self.shape, power), ["matched", what])
        return replace(after, noise_shape=_filters.matched_in(self.shape, power, noise))

    def filtered(self, filters: Mapping[str, _filters.Filter]) -> "ResolvedBeam":
        return self._after(_filters.filtered(self.shape, tuple(filters.values())), filters)

    def _after(self, shape: Shape, steps: Iterable[str]) -> "ResolvedBeam":
        # A further filter makes another map, of whose noise nothing is known.
        history = (*self.history, *steps)
        return replace(self, shape=shape, history=history, noise_kind=None, noise_shape=None)


@lru_cache(maxsize=16)
def _broadening(shape: Shape, sizes: Sizes) -> Broadening:
    if isinstance(shape, Pixel):
        raise ValueError(
            "sizes needs a real beam, since a pixel holds only the sources within it. Give the "
            "beam's FWHM or image, or leave sizes out."
        )
    turns = 1 if shape.is_round else 48
    angle, k = np.pi * (np.arange(turns)[:, None] + 0.5) / turns, ring_frequencies(shape.fwhm)
    transform = shape.transfer(k * np.cos(angle), k * np.sin(angle)).real.mean(axis=0)
    return Broadening(sizes, shape.fwhm, transform, Profile(*shape.profile))


@lru_cache(maxsize=16)
def _response_to(shape: Shape, sizes: Sizes) -> Response:
    broadening, parts = _broadening(shape, sizes), []
    for dimming, share in zip(*broadening.classes, strict=True):
        radius, response, area = _filters.broadened(shape, float(broadening.size(dimming))).samples
        parts.append(Response(radius, response * np.exp(-dimming), area * share))
    return Response.joined(parts)
