"""Selavy's components and islands, as in ASKAPsoft's CasdaComponent.cc and IslandCatalogue.cc."""

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._island_fit import IslandFit
from astro_deboost.inference.confusion._reduction import Reduction

from ._entry import Finder, Flux, Kind, Origin


def _fit_failed(origin: Origin) -> Array:
    return origin.values("fit_is_estimate") == 1


def _reduction(origin: Origin) -> Reduction:
    """The median enters only its threshold: the fit is to the pixels as they are."""
    is_fitted = not origin.name("background_noise")  # an island's peak is a pixel
    fit = IslandFit(flood=3.0, seed=3.0) if is_fitted else None
    return Reduction(None, Statistic(rms="mad"), fit)


FINDERS = (
    Finder(
        "Selavy",
        marks=("rms_image", "rms_fit_gauss", "ra_deg_cont", "flux_peak background_noise"),
        fluxes={
            "flux_peak": Flux(Kind.PEAK, ("flux_peak_err",)),
            "flux_int": Flux(Kind.INTEGRATED, ("flux_int_err",)),
        },
        not_fluxes={"rms_fit_gauss": "the rms of the fit's residuals"},
        map_rms=("rms_image", "background_noise"),
        ids=("component_id",),
        sky_positions=(("ra_deg_cont", "dec_deg_cont"),),
        is_bad=_fit_failed,
        reduction=_reduction,
    ),
)
