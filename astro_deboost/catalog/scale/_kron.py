"""The scale of a Kron flux, whose aperture follows the part of the source above the threshold."""

from functools import partial

import numpy as np
from astropy.table import Table

from astro_deboost._support._arrays import Array
from astro_deboost.catalog.columns._flux import FluxColumn
from astro_deboost.instrument._photometry import Photometry

from ._probe import Probe, Scale

_THRESHOLDS = np.array([0.003, 0.03, 0.1, 0.3])  # over the peak
_USUAL = 0.1


def kron_scale(column: FluxColumn, probe: Probe) -> Scale:
    origin = column.origin
    parameters = origin.index.meta.get("kron_params", ())
    options = {"kron_params": tuple(parameters)} if np.size(parameters) in (2, 3) else {}
    values = [
        probe.value(Photometry(partial(_kron_flux, level, options)), "kron_flux")
        for level in _THRESHOLDS
    ]
    with np.errstate(all="ignore"):
        own = origin.values("min_value", "THRESHOLD") / origin.values("max_value", "FLUX_MAX")
    levels = np.log(np.where(own > 0, own, _USUAL))
    known = np.isfinite(values)
    if not known.any():
        return Scale(probe.area(column.name), "the beam's area in pixels")
    scales = np.interp(levels, np.log(_THRESHOLDS[known]), np.array(values)[known])
    return Scale(scales, "the Kron flux of the beam, cut at each source's own threshold")


def _kron_flux(threshold: float, options: dict[str, tuple[float, ...]], image: Array) -> Table:
    from photutils.segmentation import SourceCatalog, detect_sources

    catalog = SourceCatalog(image, detect_sources(image, threshold, 1), **options)
    y, x = np.atleast_2d(catalog.centroid).T[::-1]
    return Table({"x": x, "y": y, "kron_flux": catalog.kron_flux})
