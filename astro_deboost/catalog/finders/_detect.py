"""The tables of this package's own `detect`."""

from astro_deboost._support._arrays import Array

from ._entry import Finder, Flux, Kind, Origin


def _is_no_point_source(origin: Origin) -> Array:
    return origin.index.numbers(origin.index.find("detect_flags")) > 0


FINDERS = (
    Finder(
        "astro_deboost.detect",
        marks=("detect_flags",),
        fluxes={"flux": Flux(Kind.PEAK, ("noise",))},
        is_bad=_is_no_point_source,
    ),
)
