"""P(D) of a sky that may be clustered: eqs. M20 and M21 of docs/method.rst."""

from collections.abc import Sequence

import numpy as np

from astro_deboost._support._arrays import Array, log_sum_exp
from astro_deboost.inference.sky._structure import Clustering

from ._clumps import ring_edges, ring_radii
from ._noise import Confusion
from ._pofd import Deflections, Sources
from ._response import Response

#: A part of the response, and the ln flux at which each row cuts the sources that it sees.
Part = tuple[Response, Array]


class SkyDeflections:
    """A mixture of Poisson P(D), one for each node of the confusion's `Clumps`."""

    def __init__(self, confusion: Confusion, parts: Sequence[Part], tilted: bool = True) -> None:
        counts, self.clumps = confusion.counts, confusion.clumps
        self._nodes = [
            Deflections(counts, self._sources(node, parts), tilted)
            for node in range(len(self.clumps.density))
        ]
        common = confusion.log_common
        glows = [counts.moment_below(1, np.minimum(log_cut, common)) for _, log_cut in parts]
        self.intensity = glows[0]
        rings = [response.in_rings(self.clumps.edges) for response, _ in parts]
        self._glow = (np.transpose(glows) @ rings) * self.clumps.density[:, None]
        self._lean = self._glow @ self.clumps.left  # [node, row, ring]: its covariance with each
        self.blur = np.maximum(np.vecdot(self._lean, self._glow), 0.0)  # [node, row]: a variance

    def log_density(self, deflection: Array, variance: Array, resolution: float) -> Array:
        """ln P(D) at a random place. The arguments are those of `Deflections.log_density`."""
        terms = self.at_nodes(deflection, variance, resolution)
        return log_sum_exp(terms + self.clumps.log_chance[:, None, None], 0)

    def at_nodes(
        self, deflection: Array, variance: Array, resolution: float, shift: Array | float = 0.0
    ) -> Array:
        """``[node, row, :]``: ln P(D), given each node."""
        moved = deflection - np.broadcast_to(shift, self.blur.shape)[..., None]
        each = zip(self._nodes, moved, variance + self.blur, strict=True)
        return np.array([poisson.log_density(d, v, resolution) for poisson, d, v in each])

    def about_source(self, place: Array, area: float, brighter: Array) -> tuple[Array, Array]:
        """Eq. M21, ``[node, row]``: ln of each node's chance, and the shift of its P(D).

        ``place[row, ring]`` is how likely the source is to be in each ring. The disc of this
        ``area`` holds none of the ``brighter[row]`` sources in each square arcsecond.
        """
        density, place = self.clumps.density, place / place.sum(axis=-1, keepdims=True)
        absent = brighter[:, None] * self.clumps.in_disc(area) * density[:, None]
        log_chance = self.clumps.log_chance[:, None] - absent.sum(axis=-1)
        log_chance += np.log(np.vecdot(density[:, None], place))
        return log_chance - log_sum_exp(log_chance, 0), np.vecdot(self._lean, place - absent)

    def _sources(self, node: int, parts: Sequence[Part]) -> list[Sources]:
        return [
            Sources(lobe, log_cut)
            for response, log_cut in parts
            for lobe in self.clumps.weighted(node, response).lobes()
        ]


class JointGlow:
    """What the clustering of the common sources adds to several bands at once (eq. M23)."""

    def __init__(self, confusion: Sequence[Confusion], band: int, clustering: Clustering) -> None:
        edges = ring_edges(*(each.response for each in confusion))
        number = confusion[band].counts.number_above(np.array(confusion[band].log_common))
        intensity = [c.counts.moment_below(1, c.counts.log_flux_at(number)) for c in confusion]
        glow = np.array(intensity)[:, None] * [c.response.in_rings(edges) for c in confusion]
        excess = clustering.between_rings(edges)[0]
        self._companions, about_source = glow @ excess, glow * (1 + excess[0])
        self.covariance = about_source @ excess @ about_source.T
        self._radius = ring_radii(edges)
        # In a pixel, the source is typically this far from the middle.
        self._least = np.sqrt(confusion[0].response.flat_area / (2 * np.pi))

    def companions(self, offset: Array) -> Array:
        """``[..., band]``: the mean that they add at a distance from a source."""
        offset = np.maximum(offset, self._least)
        return np.stack([np.interp(offset, self._radius, own) for own in self._companions], -1)
