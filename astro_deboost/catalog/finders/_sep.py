"""The array from ``sep.extract``, as in its reference (1.4)."""

from astro_deboost._support._arrays import Array
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._reduction import Reduction

from ._entry import Finder, Flux, Kind, Origin

_BAD = 2 | 4 | 8  # OBJ_TRUNC, OBJ_DOVERFLOW and OBJ_SINGU
_ISOPHOTAL = Flux(Kind.SUM, refusal="it sums only the pixels above the threshold. Use flux='peak'")


def _is_bad(origin: Origin) -> Array:
    return origin.has_bits("flag", _BAD)


def _reduction(_: Origin) -> Reduction:
    """``sep.Background`` is SExtractor's."""
    return Reduction(Statistic(), Statistic())


FINDERS = (
    Finder(
        "sep",
        marks=("cpeak", "cflux", "tnpix", "xcpeak", "thresh npix"),
        fluxes={
            "peak": Flux(Kind.PEAK),
            "cpeak": Flux(Kind.PEAK, refusal="it is the peak after smoothing. Use flux='peak'"),
            "flux": _ISOPHOTAL,
            "cflux": _ISOPHOTAL,
        },
        not_fluxes={"thresh": "a threshold"},
        is_bad=_is_bad,
        reduction=_reduction,
        reads_pixels=True,
    ),
)
