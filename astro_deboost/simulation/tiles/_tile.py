"""One tile of a mock survey: its maps, its truth, and the source behind each detection."""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array

from ._extents import Extents
from ._sources import MockSources, response_at_nearest_pixel
from ._telescope import Telescope


@dataclass(frozen=True)
class Tile:
    """``maps`` and their instrumental ``noise``, one value or a map, are in mJy for each band."""

    telescope: Telescope
    sources: MockSources
    maps: list[Array]
    noise: list[Array]

    def follow_up(self, band: int, source: Array, x: Array, y: Array) -> Array:
        """A band's map at each detection's source, or at the detection if that is -1.

        It is the nearest pixel, with what the source loses on the way there put back.
        """
        rows, columns = self.telescope.shape
        place = np.array(
            [pick_sources(a, source, np.nan) for a in (self.sources.x, self.sources.y)]
        )
        place = np.where(source >= 0, place, [x, y])
        nearest = np.rint(np.nan_to_num(place)).astype(np.intp)
        extents, point = Extents(self.telescope), self.telescope.kernel(band)
        lost = np.zeros(len(source))
        for size, chosen, weight in extents.ladder(pick_sources(self.sources.size, source, 0.0)):
            kernel = extents.spread(point, size)
            seen = response_at_nearest_pixel(kernel, np.nan_to_num(place[:, chosen]))
            lost[chosen] += weight * (kernel[0, 0] / point[0, 0] - seen)
        lost *= pick_sources(self.sources.flux[:, band], source, 0.0)
        values = self.maps[band][nearest[1] % rows, nearest[0] % columns] + lost
        return np.where(np.isfinite(place).all(axis=0), values, np.nan)

    def brightest(self, x: Array, y: Array, band: int, radius: float) -> Array:
        """The number of the brightest source within ``radius`` arcsec of each position, or -1."""
        from scipy.spatial import KDTree

        telescope, sources = self.telescope, self.sources
        sides, reach = np.array(telescope.shape[::-1]), radius / telescope.pixel
        result, known = np.full(len(x), -1), np.flatnonzero(np.isfinite(x + y))
        points = np.column_stack([x, y])[known]
        if not telescope.has_beams:
            points, reach = np.rint(points), 0.25

        # Most sources are far from every detection; coarse cells rule them out cheaply.
        cells = np.maximum(sides // max(int(np.ceil(reach)), 1), 1)
        wanted = np.zeros(cells, bool)
        cell = np.floor((points + 0.5) * cells / sides).astype(np.intp)
        for shift in np.ndindex(3, 3) if telescope.has_beams else [(1, 1)]:
            wanted[tuple(((cell + shift - 1) % cells).T)] = True
        across, down = (
            np.minimum(((position + 0.5) * (count / side)).astype(np.intp), count - 1)
            for position, count, side in zip((sources.x, sources.y), cells, sides, strict=True)
        )
        near = np.flatnonzero(wanted.take(across * cells[1] + down))
        near = near[np.argsort(-sources.flux[near, band])]

        tree = KDTree(np.column_stack([sources.x[near], sources.y[near]]) + 0.5, boxsize=sides)
        for row, found in zip(known, tree.query_ball_point(points + 0.5, reach), strict=True):
            if found:
                result[row] = near[min(found)]
        return result


def pick_sources(values: Array, chosen: Array, missing: float) -> Array:
    """``values[chosen]``, with ``missing`` where ``chosen`` is -1."""
    result = np.full((len(chosen), *values.shape[1:]), missing, values.dtype)
    result[chosen >= 0] = values[chosen[chosen >= 0]]
    return result
