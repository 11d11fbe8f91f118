"""The density of clustered sources about a place in a map: eqs. M17 to M19 of docs/method.rst."""

from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, log_sum_exp
from astro_deboost.inference.sky._structure import Clustering

from ._response import Response

_RING_STEP = 0.16  # in arcsinh of the radius over the beam's core
# The nodes carry most of the variance of g. The rest is a blur, which joins them smoothly.
_NODES, _IN_NODES = np.arange(-1.9, 4.0, 1.1), 0.85


class Clumps:
    """A few profiles of density, ``[node, ring]``, each with a chance and Poisson sources.

    ``left`` is the fractional covariance of the rings about any one profile, and ``ripples`` is the
    same for the two harmonics that tilt and shear a map. Without clustering, one node has it all.
    """

    def __init__(self, clustering: Clustering | None, response: Response) -> None:
        if clustering is None:
            self.edges, nodes = np.array([0.0, response.radius.max()]), np.zeros(1)
            harmonics = np.zeros((3, 1, 1))
        else:
            self.edges, nodes = ring_edges(response), _NODES
            harmonics = clustering.between_rings(self.edges, 3)
        self.excess, self.weight = harmonics[0], response.in_rings(self.edges)
        # A source is read where the response is 1: at a beam's centre, or anywhere in a pixel.
        place = self.in_disc(max(response.flat_area, 1e-9 * response.integral(2)))
        self.centre = place / place.sum()
        log_covariance = np.log1p(self.excess)
        height_variance = max(self.weight @ log_covariance @ self.weight, 1e-300)
        lever = log_covariance @ self.weight / np.sqrt(height_variance)

        log_chance = -(nodes**2) / (2 * _IN_NODES)
        self.log_chance = log_chance - log_sum_exp(log_chance)
        chance, density = np.exp(self.log_chance), np.exp(np.outer(nodes, lever))
        self.density = density / (chance @ density)
        in_nodes = (self.density.T * chance) @ self.density
        self.left, self.ripples = (1 + self.excess) / in_nodes - 1, harmonics[1:] / in_nodes

    @cached_property
    def variance(self) -> float:
        """What clustering adds to a map's variance, over the square of the sky's intensity."""
        return max(float(self.weight @ self.excess @ self.weight), 0.0)

    @cached_property
    def radius(self) -> Array:
        return ring_radii(self.edges)

    def in_disc(self, area: float) -> Array:
        """How much of each ring lies in a disc."""
        return np.diff(np.minimum(np.pi * self.edges**2, area))

    def density_at(self, node: int, radius: Array) -> Array:
        return np.interp(radius, self.radius, self.density[node])

    def weighted(self, node: int, response: Response) -> Response:
        """The response, with each solid angle holding as many sources as it does at this node."""
        density = self.density[node, np.searchsorted(self.edges[1:-1], response.radius)]
        return Response(response.radius, response.response, response.solid_angle * density)


def ring_edges(*responses: Response) -> Array:
    """Even across the narrowest core, and wider in the wings."""
    core = min(np.sqrt(response.integral(2) / np.pi) for response in responses) / 2
    reach = max(
        max(each.radius.max(), np.sqrt(each.solid_angle.sum() / np.pi)) for each in responses
    )
    last = np.arcsinh(reach / core)
    return core * np.sinh(np.linspace(0, last, int(np.ceil(last / _RING_STEP)) + 1))


def ring_radii(edges: Array) -> Array:
    """The radius that halves each ring's area."""
    return np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)
