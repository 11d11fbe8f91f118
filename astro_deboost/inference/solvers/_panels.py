"""An adaptive axis for each source: panels with two Gauss-Legendre nodes each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, interp_rows, running_sum
from astro_deboost._support._parallel import cached_batches

from ._marginal import Marginal

_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_SUBDIVISIONS = 4
_BINS_A_PANEL = 8
_NEGLIGIBLE = 0.004  # over the panels squared, of the greatest density: where an axis may end


@dataclass(frozen=True)
class Panels:
    """``edges[source, :]`` in rising order."""

    edges: Array

    def take(self, rows: Array | slice) -> "Panels":
        return Panels(self.edges[rows])

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @property
    def middles(self) -> Array:
        return self.edges[:, :-1] + self.widths / 2

    @cached_property
    def nodes(self) -> Array:
        return _interleaved([self.edges[:, :-1] + self.widths * node for node in _NODES])

    @cached_property
    def weights(self) -> Array:
        return _interleaved([self.widths / 2] * 2)

    def marginal(self, mass: Array) -> Marginal:
        """The distribution with these masses at the nodes, exponential within each panel."""
        first, second = mass[:, ::2] + 1e-300, mass[:, 1::2] + 1e-300
        growth = np.log(np.clip(second / first, 1e-3, 1e3)) * (np.sqrt(3) / _SUBDIVISIONS)
        growth = np.exp(growth, out=growth)
        below = [np.ones_like(growth)]
        for _ in range(_SUBDIVISIONS - 1):
            below.append(1 + below[-1] * growth)
        ends = running_sum(first + second)
        ends /= ends[:, -1:].copy()
        start, scale = ends[:, :-1], np.diff(ends) / below.pop()
        cdf = _interleaved([start, *(start + scale * each for each in below)], ends[:, -1])
        steps = np.arange(_SUBDIVISIONS) / _SUBDIVISIONS
        edges = [self.edges[:, :-1] + self.widths * step for step in steps]
        return Marginal(_interleaved(edges, self.edges[:, -1]), cdf)

    def hidden(self, density: Array) -> Array:
        """The most mass that a step or a bend between neighbouring nodes could misplace."""
        rise, run = np.diff(density), np.diff(self.nodes)
        return np.abs(rise[:, 1:] * run[:, :-1] - rise[:, :-1] * run[:, 1:]).max(axis=1)


def _interleaved(parts: list[Array], *last: Array) -> Array:
    """A column of each part in turn."""
    rows, size = parts[0].shape
    result = np.empty((rows, size * len(parts) + len(last)))
    for k, part in enumerate(parts):
        result[:, k : size * len(parts) : len(parts)] = part
    if last:
        result[:, -1] = last[0]
    return result


def sum_of_axes(first: Panels, second: Panels, lever: float, height: Array) -> Marginal:
    """The distribution of first + lever * second, from a density ``[source, node, node]``.

    Each pair of panels becomes a cell with the mean and variance of its nodes.
    """
    parts = cached_batches(len(height), height[0].size // 2)
    return Marginal.joined(
        [_sum_of_axes(first.take(p), second.take(p), lever, height[p]) for p in parts]
    )


def _sum_of_axes(first: Panels, second: Panels, lever: float, height: Array) -> Marginal:
    kind = height.dtype
    # The source is the last axis here, since the others are so short.
    corners = height.reshape(len(height), -1, 2, height.shape[2] // 2, 2).transpose(2, 4, 1, 3, 0)
    (low, up), (right, far) = np.ascontiguousarray(corners)
    a, tall, first_middles, second_middles = (
        np.ascontiguousarray(values.T, kind)
        for values in (first.widths, second.widths, first.middles, lever * second.middles)
    )
    a, b = a[:, None], float(lever) * tall
    total = low + up + right + far
    # The means of the nodes' places, which are -1 or 1 on each axis, and of their product.
    x, y, xy = ((a + far) * (2 / total) - 1 for a in (right, up, low))
    mass = total * a * tall
    # The narrower side blurs the wider. Were that left to the cells, they would overlap in ripples.
    is_light = mass < 0.02 * mass.max(axis=(0, 1))
    blur = (np.minimum(a, np.abs(b)) + is_light * kind.type(1e3)).min(axis=(0, 1))

    shift = a * x + b * y  # the mean's, times the root of 12
    spread = (a**2 - blur**2 + b**2 + (2 * a) * b * xy - shift**2).clip(1e-30, np.inf)
    # As much of the shift as can be is made by unequal halves, which leave no gap between cells.
    most = np.sqrt(2 * spread)
    by_halves = np.maximum(np.minimum(shift, most), -most)
    width = np.sqrt(spread + by_halves**2)
    centre = (shift - by_halves) * 12**-0.5
    centre += first_middles[:, None]
    centre += second_middles
    centre, width, mass, tilt = (
        values.reshape(-1, len(height)).T
        for values in (centre, width, mass, by_halves / width * (4 * 12**-0.5))
    )
    cells = Marginal.from_cells(centre, width, mass, tilt, _BINS_A_PANEL * len(a))
    return cells.blurred(blur[:, None] * 12**-0.5)


def open_ends(edges: Array, density: Array, limits: tuple[float, float]) -> tuple[Array, Array]:
    """Whether the density is still high at each end of the axis, short of its limit."""
    high = density[:, [0, -1]] > density.max(axis=1, keepdims=True) * np.exp(-5.0)
    return high[:, 0] & (edges[:, 0] > limits[0]), high[:, 1] & (edges[:, -1] < limits[1])


def refine(nodes: Array, length: Array, density: Array, panels: int) -> Array:
    """Edges that follow a density known at ``nodes``, whose first and last are the axis's ends.

    ``length`` is that of each interval, in units of the width that a mode there would have, and
    the density is per such unit. A low power of it gives a minor mode its share of the panels.
    """
    relative = density / density.max(axis=1, keepdims=True)
    # A panel's error goes as the density times the fifth power of its width.
    root = np.exp(np.log(relative.astype(np.float32).clip(1e-30, 1)) / 5)
    live = np.maximum(relative[:, 1:], relative[:, :-1]) > _NEGLIGIBLE / panels**2
    breadth = np.minimum(length, 3.0) * (root[:, 1:] + root[:, :-1] + 0.04)
    breadth *= live
    # The second term finds a cliff, however short the interval that holds it.
    share = running_sum(
        breadth / breadth.sum(axis=1, keepdims=True)
        + 0.1 * np.abs(np.diff(np.sqrt(relative))) * live
    )
    edges = interp_rows(share[:, -1:] * np.linspace(0, 1, panels + 1), share, nodes)
    last = live.shape[1] - live[:, ::-1].argmax(axis=1)
    edges[:, -1] = nodes[np.arange(len(nodes)), last]
    return edges
