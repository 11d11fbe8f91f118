"""An adaptive axis for each source: panels with two Gauss-Legendre nodes each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, interp_rows, running_sum

from ._marginal import Marginal

_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_SUBDIVISIONS = 4

# Where the density is this many e-folds below its peak, the axis may end.
_NEGLIGIBLE = 13.0


@dataclass(frozen=True)
class Panels:
    """``edges[source, :]`` in rising order."""

    edges: Array

    @cached_property
    def nodes(self) -> Array:
        nodes = self.edges[:, :-1, None] + np.diff(self.edges)[:, :, None] * _NODES
        return nodes.reshape(len(nodes), -1)

    @cached_property
    def weights(self) -> Array:
        return np.repeat(np.diff(self.edges) / 2, 2, axis=1)

    def marginal(self, mass: Array) -> Marginal:
        """The distribution with these masses at the nodes, exponential within each panel."""
        first, second = mass[:, ::2] + 1e-300, mass[:, 1::2] + 1e-300
        growth = np.clip(second / first, 1e-3, 1e3) ** (np.sqrt(3) / _SUBDIVISIONS)
        shares = [np.ones_like(growth)]
        for _ in range(_SUBDIVISIONS - 1):
            shares.append(shares[-1] * growth)
        scale = (first + second) / sum(shares)
        masses = np.stack([share * scale for share in shares], axis=-1).reshape(len(mass), -1)
        steps = np.arange(_SUBDIVISIONS) / _SUBDIVISIONS
        edges = self.edges[:, :-1, None] + np.diff(self.edges)[:, :, None] * steps
        edges = np.hstack([edges.reshape(len(mass), -1), self.edges[:, -1:]])
        return Marginal.from_masses(edges, masses)

    def moments(self, rise: Array, mass: Array, other_axis: int) -> tuple[Array, Array]:
        """Mean and 12 times the variance in panels whose second node has ``rise`` more mass."""
        width = np.expand_dims(np.diff(self.edges), other_axis)
        middle = np.expand_dims(self.edges[:, :-1], other_axis) + width / 2
        shift = rise / mass * width
        return middle + shift / np.sqrt(12), np.maximum(width**2 - shift**2, 0.0)

    def hidden(self, mass: Array) -> Array:
        """The most mass that a step between two neighbouring nodes could misplace."""
        density = mass / np.maximum(self.weights, 1e-300)
        return (np.abs(np.diff(density)) * np.diff(self.nodes)).max(axis=1)


def open_ends(edges: Array, log_density: Array, limits: tuple[float, float]) -> tuple[Array, Array]:
    """Whether the density is still high at each end of the axis, short of its limit."""
    high = log_density[:, [0, -1]] > log_density.max(axis=1, keepdims=True) - 5.0
    return high[:, 0] & (edges[:, 0] > limits[0]), high[:, 1] & (edges[:, -1] < limits[1])


def refine(nodes: Array, length: Array, log_density: Array, panels: int) -> Array:
    """Edges that follow a density known at ``nodes``, whose first and last are the axis's ends.

    ``length`` is that of each interval, in units of the width that a mode there would have, and
    the density is per such unit. A low power of it gives a minor mode its share of the panels.
    """
    relative = log_density - log_density.max(axis=1, keepdims=True)
    root = np.exp(np.maximum(relative, -80.0) / 4)
    live = np.maximum(relative[:, 1:], relative[:, :-1]) > -_NEGLIGIBLE
    breadth = np.minimum(length, 3.0) * (root[:, 1:] + root[:, :-1] + 0.04)
    breadth *= live
    # The second term finds a cliff, however short the interval that holds it.
    share = running_sum(
        breadth / breadth.sum(axis=1, keepdims=True) + 0.1 * np.abs(np.diff(root**2)) * live
    )
    edges = interp_rows(share[:, -1:] * np.linspace(0, 1, panels + 1), share, nodes)
    last = live.shape[1] - live[:, ::-1].argmax(axis=1)
    edges[:, -1] = nodes[np.arange(len(nodes)), last]
    return edges
