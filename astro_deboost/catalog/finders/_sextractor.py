"""SExtractor's catalogues, as in the chapters Photometry and Flagging of its manual."""

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._reduction import Reduction

from ._entry import Finder, Flux, Kind, Origin

# Saturated, cut by the edge, incomplete or overflowed. Bits 1 and 2 say only that it is a blend.
_BAD = 4 | 8 | 16 | 32 | 64 | 128
_PARTIAL = "it holds a part of the flux that the table does not give. Use 'FLUX_MAX' or 'FLUX_AUTO'"
_FLUXES = {
    "FLUX_MAX": Flux(Kind.PEAK),
    "FLUX_AUTO": Flux(Kind.SUM, ("FLUXERR_AUTO",), is_kron=True),
    "FLUX_APER": Flux(Kind.APERTURE, ("FLUXERR_APER",)),
    **{f"FLUX_{way}": Flux(Kind.SUM, (f"FLUXERR_{way}",)) for way in ("PSF", "POINTSOURCE")},
    **{
        f"FLUX_{way}": Flux(Kind.SUM, (f"FLUXERR_{way}",), refusal=_PARTIAL)
        for way in ("ISO", "ISOCOR", "BEST", "PETRO", "WIN", "MODEL")
    },
}


def _is_bad(origin: Origin) -> Array:
    return origin.has_bits("FLAGS", _BAD)


def _reduction(origin: Origin) -> Reduction:
    """Only this column tells its own background from BACK_TYPE MANUAL, which is common."""
    return Reduction(Statistic(), Statistic()) if origin.name("BACKGROUND") else Reduction()


FINDERS = (
    Finder(
        "SExtractor",
        marks=(*_FLUXES, *(flux.errors[0] for flux in _FLUXES.values() if flux.errors)),
        fluxes=_FLUXES,
        not_fluxes={
            "FLUX_RADIUS": "a radius",
            "MAG_AUTO": "a magnitude",
            "THRESHOLD": "a threshold",
        },
        ids=("NUMBER",),
        pixel_positions=(("XWIN_IMAGE", "YWIN_IMAGE"), ("X_IMAGE", "Y_IMAGE")),
        sky_positions=(("ALPHA_J2000", "DELTA_J2000"),),
        first_pixel=1,
        is_bad=_is_bad,
        reduction=_reduction,
        level="BACKGROUND",
        reads_pixels=True,
        writes_all=False,
    ),
)
