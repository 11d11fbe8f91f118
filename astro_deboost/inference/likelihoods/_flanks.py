"""The maxima that noise makes on the flanks of large neighbours: eq. M27 of docs/method.rst.

Those beyond the disc may be above the cut on neighbours, and yet too flat to remove a maximum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, cell_edges, gauss_legendre, running_sum

from ._background import neighbour_cut
from ._interpolated import RESIDUALS, read_rows, refine_columns
from ._maxima import CORE, Source, Surroundings, beyond_core, log_in_rings
from ._protocol import Conditions

_REACH, _RINGS = 1.5, gauss_legendre(4)  # out to 1.5 disc radii, stretched like the source
_HEIGHTS = np.arange(-2.0, 15.0, 0.5)  # in total noise
_FADE = np.interp(_HEIGHTS, _HEIGHTS[[-10, -1]], [1, 1e-3])  # so that their end leaves no cliff


@dataclass(frozen=True)
class Flanks:
    """``rows`` are ln S_max. ``sources`` run from a point upwards in size, with these shares."""

    conditions: Conditions
    rows: Array
    sources: Sequence[Source]
    shares: Array

    def log_maxima(self, noise: float, centre: Array, around: Surroundings) -> list[Array]:
        """Eq. M27 for each source, at each row and refined column about a point's ``centre``."""
        confusion, radius = self.conditions.confusion, self.conditions.radius
        total, area = confusion.total_noise(np.array(noise)), np.pi * radius**2
        # About them is the usual sky: a bright source's own maximum is counted already.
        usual = np.abs(self.rows - confusion.counts.log_flux_at(1 / area)).argmin()
        each = self._on_one(total, around.take(np.full(len(self.rows), usual)))
        log_rate = np.log(area * self._above_cut(each, total) * _FADE + 1e-300)

        level, results = centre - self.sources[0].peak, []
        deflection = around.width[:, None] * refine_columns(RESIDUALS[None])
        for peak, profile, _ in self.sources:
            seen = profile.over_rings(np.array([0, radius]), profile.response) / area
            heights = ((level - level[usual] + peak * (1 - seen))[:, None] + deflection) / total
            rows = zip(heights, log_rate, strict=True)
            results.append(np.array([np.interp(h, _HEIGHTS, own, -700, -700) for h, own in rows]))
        return results

    def _on_one(self, total: Array, around: Surroundings) -> Array:
        """``[row, height]``: n_out, the maxima beyond the disc of one source of that flux."""
        radius, heights = self.conditions.radius, total * _HEIGHTS
        # A finder is to remove those beside a much higher peak.
        highest = neighbour_cut(np.log(heights.clip(1e-9 * total)), total)
        rate = np.zeros((len(self.rows), len(heights)))
        for source, share in zip(self.sources, self.shares, strict=True):
            stretch = np.sqrt(self.conditions.beam.profile.curvature / source.profile.curvature)
            span = radius * max(_REACH * stretch - 1, 0.1)
            offset, thickness = radius + span * _RINGS[0], span * _RINGS[1]
            found = beyond_core(log_in_rings(source, around, offset[:, None], thickness[:, None]))
            residual = (heights - source.peak[:, None]) / around.width[:, None]
            is_kept = source.peak[:, None] < highest
            is_kept &= (residual > RESIDUALS[CORE][0]) & (residual < RESIDUALS[CORE][-1])
            rate += share * is_kept * np.exp(read_rows([found], residual)[0])
        return rate

    def _above_cut(self, each: Array, total: Array) -> Array:
        """The integral of ``each`` over the sources above each row's cut on neighbours."""
        edges = cell_edges(self.rows)
        number = -np.diff(self.conditions.confusion.counts.number_above(edges))
        above = running_sum(each.T[:, ::-1] * number[::-1])[:, ::-1]
        log_cut = np.log(neighbour_cut(self.rows, total))
        return np.column_stack([np.interp(log_cut, edges, own) for own in above])
