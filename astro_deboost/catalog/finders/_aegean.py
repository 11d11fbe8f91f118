"""Aegean's components, as in models.py and flags.py of AegeanTools 2.3."""

from astro_deboost._support._arrays import Array

from ._entry import Finder, Flux, Kind, Origin

# FITERR, NOTFIT and WCSERR. The other bits say only which parameters were held.
_BAD = 2 | 16 | 32


def _is_bad(origin: Origin) -> Array:
    return origin.has_bits("flags", _BAD)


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
    ),
)
