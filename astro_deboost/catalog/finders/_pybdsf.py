"""PyBDSF's lists of sources and of Gaussians, as in its output.py (1.14). It has no flags."""

from astro_deboost._support._arrays import Array

from ._entry import Finder, Flux, Kind, Origin


def _is_an_empty_island(origin: Origin) -> Array:
    return origin.values("Source_id") < 0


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
    ),
)
