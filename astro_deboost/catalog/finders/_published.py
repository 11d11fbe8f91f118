"""The names that published radio catalogues give to peak and integrated fluxes."""

from ._entry import Finder, Flux, Kind

PEAKS = ["peak_flux", "flux_peak", "Speak", "S_peak", "Fpeak", "F_peak"]
_TOTALS = ["total_flux", "flux_total", "int_flux", "flux_int", "integrated_flux", "flux_integrated"]
_TOTALS += ["Sint", "S_int", "Stot", "S_tot", "Stotal", "S_total", "Fint", "F_int", "Ftot"]

FINDERS = (
    Finder(
        "a published catalogue",
        marks=(*PEAKS, *_TOTALS),
        fluxes=dict.fromkeys(PEAKS, Flux(Kind.PEAK))
        | dict.fromkeys(_TOTALS, Flux(Kind.INTEGRATED)),
        writes_all=False,
        is_guess=True,
    ),
)
