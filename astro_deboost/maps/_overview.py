"""What a page shows of a searched map, gathered without holding the whole of it."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.io.images._lazy import cut

from ._sky_map import SkyMap, findings_of, planes_of, windows_of

_MOST_PIXELS = 1500  # along a side: what a page can show


@dataclass(frozen=True, eq=False)
class Overview:
    """``flux`` and ``noise`` are in mJy, at every ``step``-th row and column of ``sky``."""

    sky: SkyMap
    step: int
    flux: Array
    noise: Array
    area: u.Quantity  # of all the pixels that have data

    @classmethod
    def of(cls, sky: SkyMap) -> "Overview":
        step, area = -(-max(sky.shape) // _MOST_PIXELS), 0.0
        small = np.empty((2, *(-(-n // step) for n in sky.shape)))
        planes = [*planes_of(sky), findings_of(sky).grid.pixel_areas()]
        for window in windows_of(sky):
            flux, noise, areas = cut(planes, *window)
            area += np.nansum(np.isfinite(flux) * areas)
            kept = tuple(slice(-each.start % step, None, step) for each in window)
            rows, columns = (
                slice(-(-each.start // step), -(-each.stop // step)) for each in window
            )
            small[:, rows, columns] = flux[kept], noise[kept]
        small *= sky.unit.to(u.mJy)
        return cls(sky, step, small[0], small[1], (area * u.arcsec**2).to(u.deg**2))
