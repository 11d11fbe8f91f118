"""Aegean's components, as in models.py and flags.py of AegeanTools 2.3."""

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._island_fit import IslandFit
from astro_deboost.inference.confusion._reduction import Reduction

from ._entry import Finder, Flux, Kind, Origin

# FITERR, NOTFIT and WCSERR. The other bits say only which parameters were held.
_BAD = 2 | 16 | 32
_PRIORIZED = 64


def _is_bad(origin: Origin) -> Array:
    return origin.has_bits("flags", _BAD)


def _reduction(origin: Origin) -> Reduction:
    """As in BANE.py, and in source_finder.py with its default thresholds."""
    bane = Statistic(3.0, centre="mean", level="mean")
    is_forced = origin.has_bits("flags", _PRIORIZED).mean() > 0.5
    is_fitted = not is_forced and not origin.name("eta")  # an island's peak is a pixel
    fit = IslandFit(flood=4.0, seed=5.0, correlation=0.5**0.5) if is_fitted else None
    return Reduction(bane, bane, fit)


FINDERS = (
    Finder(
        "Aegean",
        marks=(
            "peak_flux local_rms",
            "err_peak_flux",
            "local_rms residual_std",
            "island source uuid",
        ),
        fluxes={
            "peak_flux": Flux(Kind.PEAK, ("err_peak_flux",)),
            "int_flux": Flux(Kind.INTEGRATED, ("err_int_flux",)),
        },
        not_fluxes={"residual_std": "the rms of the fit's residuals"},
        map_rms=("local_rms",),
        ids=("uuid",),
        is_bad=_is_bad,
        reduction=_reduction,
        level="background",
    ),
)
