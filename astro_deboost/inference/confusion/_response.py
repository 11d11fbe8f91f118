"""How much of the sky sees a source at each fraction of its flux."""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, Rows
from astro_deboost.inference.sky._counts import CountsTable

# Bin edges in -ln|B|, finest at the peak, where steep counts put all the weight.
ATTENUATION_EDGES = 14.0 * np.linspace(0.0, 1.0, 97) ** 2


@dataclass(frozen=True)
class Lobe:
    """The part of a beam of one sign: solid angle and mean |B| in each attenuation bin."""

    sign: int
    solid_angle: Array
    response: Array

    @property
    def is_top_hat(self) -> bool:
        return not self.solid_angle[1:].any()

    def moment(self, counts: CountsTable, order: int, log_cut: Array, limit: float) -> Array:
        """Campbell's integral over sources below each cut that deflect by less than ``limit``."""
        upper = np.minimum(log_cut[:, None], np.log(limit / self.response))
        weight = self.solid_angle * (self.sign * self.response) ** order
        return (counts.moment_below(order, upper) * weight).sum(axis=1)

    def number_beyond(self, counts: CountsTable, log_cut: Array, limit: float) -> Array:
        """The mean number of sources below each cut that deflect by more than ``limit``."""
        excess = counts.number_above(np.log(limit / self.response))
        excess = np.maximum(excess - counts.number_above(log_cut)[:, None], 0.0)
        return (excess * self.solid_angle).sum(axis=1)


@dataclass(frozen=True)
class Response(Rows):
    """A quadrature of the beam over the sky: radius, response and solid angle of each sample."""

    radius: Array
    response: Array
    solid_angle: Array

    def integral(self, order: int) -> float:
        return float((self.solid_angle * self.response**order).sum())

    @property
    def flat_area(self) -> float:
        """Where the response is 1, which only a pixel has."""
        return float(self.solid_angle[self.response == 1].sum())

    def in_rings(self, edges: Array) -> Array:
        """The integral of the response over each ring."""
        ring = np.searchsorted(edges[1:-1], self.radius)
        return np.bincount(ring, self.solid_angle * self.response, len(edges) - 1)

    def split(self, radius: float) -> tuple["Response", "Response"]:
        """The parts inside and outside a disc."""
        inside = self.radius <= radius
        return self.take(inside), self.take(~inside)

    def lobes(self) -> list[Lobe]:
        bins = len(ATTENUATION_EDGES) - 1
        centres = np.exp(-(ATTENUATION_EDGES[1:] + ATTENUATION_EDGES[:-1]) / 2)
        lobes = []
        for sign in (1, -1):
            strength = sign * self.response
            keep = strength > np.exp(-ATTENUATION_EDGES[-1])
            if not keep.any():
                continue
            strength, solid_angle = strength[keep], self.solid_angle[keep]
            index = np.searchsorted(ATTENUATION_EDGES[1:-1], -np.log(strength))
            area = np.bincount(index, solid_angle, bins)
            first = np.bincount(index, solid_angle * strength, bins)
            lobes.append(Lobe(sign, area, np.divide(first, area, centres.copy(), where=area > 0)))
        return lobes
