"""The finders of photutils.detection, 2.0 to 3.1. All their columns carry the map's unit."""

import numpy as np

from astro_deboost._support._arrays import Array

from ._entry import Finder, Flux, Kind, Origin
from ._pixel_noise import by_roundness, by_sharpness

CENTROIDS = (("x_centroid", "y_centroid"), ("xcentroid", "ycentroid"))
_MAGNITUDES = dict.fromkeys(("mag", "daofind_mag"), "a magnitude")
_LESS_SKY = (
    "IRAFStarFinder subtracts a local sky that holds part of the source. Use peak_value from "
    "find_peaks, or flux_fit from PSFPhotometry"
)
_CORE_ONLY = Flux(Kind.SUM, refusal="the finder sums only the core of the source. Use flux='peak'")
_ELONGATED = 0.25  # a roundness that noise alone seldom gives


def _holds_a_neighbour(origin: Origin) -> Array:
    """StarFinder reads a whole box, so a brighter source at its edge shows as an elongation."""
    from scipy.spatial import KDTree

    x, y = (origin.values(*names) for names in zip(*CENTROIDS, strict=True))
    width, height = origin.values("fwhm"), origin.values("max_value")
    rows = np.flatnonzero(np.isfinite(x + y + width + height))
    tree, is_bad = KDTree(np.column_stack([x, y])[rows]), np.zeros(len(x), bool)
    for row in rows[origin.values("roundness")[rows] > _ELONGATED]:
        near = rows[tree.query_ball_point([x[row], y[row]], 2 * width[row])]
        is_bad[row] = (height[near[near != row]] >= height[row]).any()
    return is_bad


FINDERS = (
    Finder(
        "photutils' find_peaks",
        marks=("peak_value",),
        fluxes={"peak_value": Flux(Kind.PEAK)},
        pixel_positions=(("x_peak", "y_peak"),),
        reads_pixels=True,
    ),
    Finder(
        "photutils' DAOStarFinder",
        marks=("roundness1", "roundness2", "daofind_mag"),
        fluxes={"peak": Flux(Kind.PEAK), "flux": _CORE_ONLY},
        not_fluxes=_MAGNITUDES,
        pixel_positions=CENTROIDS,
        reads_pixels=True,
        is_white=by_sharpness,
    ),
    Finder(
        "photutils' IRAFStarFinder",
        marks=("sharpness roundness", "sharpness fwhm -roundness1 -roundness2 -daofind_mag"),
        fluxes={
            "peak": Flux(Kind.PEAK, refusal=_LESS_SKY),
            "flux": Flux(Kind.SUM, refusal=_LESS_SKY),
        },
        not_fluxes=_MAGNITUDES,
        pixel_positions=CENTROIDS,
    ),
    Finder(
        "photutils' StarFinder",
        marks=("max_value flux", "max_value fwhm roundness"),
        fluxes={
            "max_value": Flux(Kind.PEAK),
            "flux": Flux(
                Kind.SUM,
                caution="StarFinder sums only its kernel's box, and leaves out negative pixels",
            ),
        },
        not_fluxes=_MAGNITUDES,
        pixel_positions=CENTROIDS,
        is_bad=_holds_a_neighbour,
        reads_pixels=True,
        is_white=by_roundness,
    ),
    Finder(
        "photutils' DAOStarFinder or IRAFStarFinder",
        marks=(
            "peak flux x_centroid",
            "peak flux xcentroid",
            "peak flux sharpness",
            "peak flux mag",
        ),
        fluxes={
            "peak": Flux(Kind.PEAK, caution="that of IRAFStarFinder is a quarter too low"),
            "flux": _CORE_ONLY,
        },
        is_guess=True,
    ),
)
