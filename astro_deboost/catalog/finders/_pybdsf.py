"""PyBDSF's lists of sources and of Gaussians, as in its output.py (1.14). It has no flags."""

import re
from statistics import NormalDist

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._island_fit import IslandFit
from astro_deboost.inference.confusion._reduction import Reduction

from ._entry import Finder, Flux, Kind, Origin

_USUAL_BEAMS = 5e5  # in an image of 4000 pixels a side, with five across the beam
_KEYS = "NAXIS1", "NAXIS2", "CDELT1", "CDELT2", "BMAJ", "BMIN"
_CARD = re.compile(rf"\b({'|'.join(_KEYS)}) = ([-+.\deE]+)")


def _is_an_empty_island(origin: Origin) -> Array:
    return origin.values("Source_id") < 0


def _reduction(origin: Origin) -> Reduction:
    """As in rmsimage.py and gausfit.py, with the default options.

    The level and the rms are each measured in boxes a tenth of the image across. Where the boxes
    agree, the whole image's value is used. One row cannot show that, so the usual is taken.
    """
    beams = _beams_in_image(origin)
    whole, box = _statistic(beams), _statistic(beams / 100)
    return Reduction(
        box if _varies(origin.values("Isl_mean"), usually=False) else whole,
        box if _varies(origin.values("Isl_rms"), usually=True) else whole,
        IslandFit(flood=3.0, seed=3.0, splits=True, holds_size=_is_fixed_to_beam(origin)),
    )


def _is_fixed_to_beam(origin: Origin) -> bool:
    return _agree(origin.values("Total_flux"), origin.values("Peak_flux"), 1e-3)


def _fault(origin: Origin) -> str:
    """fit_island stretches a round beam by 10 % as a first guess, and fix_to_beam holds that."""
    if not origin.name("Maj") or not _is_fixed_to_beam(origin):
        return ""
    return (
        "PyBDSF seems to have been run with fix_to_beam. Such peaks are biased by the shape of the "
        "island, and for a round beam are up to 5 % low. Run it without fix_to_beam."
    )


def _statistic(beams: float) -> Statistic:
    """As in functions.bstat: noise alone would pass the cut in half a beam of so many."""
    kappa = -NormalDist().inv_cdf(min(0.25 / beams, 0.5))
    return Statistic(round(max(kappa, 3.0), 2), rms="restored")


def _beams_in_image(origin: Origin) -> float:
    """From the image's header, which a FITS catalogue has among its comments."""
    cards = dict(_CARD.findall(str(origin.index.meta.get("comments", ""))))
    try:
        width, height, dx, dy, major, minor = (float(cards[key]) for key in _KEYS)
        beams = abs(width * dx * height * dy) / (np.pi / (4 * np.log(2)) * major * minor)
    except (KeyError, ValueError, ZeroDivisionError):
        return _USUAL_BEAMS
    return beams if 1 <= beams < 1e12 else _USUAL_BEAMS


def _varies(values: Array, usually: bool) -> bool:
    """Whether most rows differ from the last, so that stacked fields may each have one value."""
    values = values[np.isfinite(values)]
    return usually if len(values) < 2 else not _agree(values[1:], values[:-1], 1e-5)


def _agree(first: Array, second: Array, tolerance: float) -> bool:
    return bool(np.isclose(first, second, rtol=tolerance, atol=0).mean() > 0.5)


FINDERS = (
    Finder(
        "PyBDSF",
        marks=("Isl_rms", "Isl_id", "S_Code", "Isl_Total_flux", "Gaus_id"),
        fluxes={
            "Peak_flux": Flux(Kind.PEAK, ("E_Peak_flux",)),
            "Total_flux": Flux(Kind.INTEGRATED, ("E_Total_flux",)),
        },
        not_fluxes={
            "Isl_Total_flux": "the sum of an island's pixels above a threshold",
            "Aperture_flux": "the part of the flux within a radius that the table does not give",
            "Resid_Isl_rms": "the rms of the fit's residuals",
            "Isl_mean": "a background",
        },
        map_rms=("Isl_rms",),
        ids=("Gaus_id", "Source_id"),
        pixel_positions=(("Xposn", "Yposn"),),
        is_bad=_is_an_empty_island,
        reduction=_reduction,
        level="Isl_mean",
        fault=_fault,
    ),
)
