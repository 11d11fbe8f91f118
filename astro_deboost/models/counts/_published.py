"""Published fits to the counts."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.modeling import Model

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._units import to_ghz
from astro_deboost.models._claims import ORIGIN, claim_origin, origin_of

from ._algebra import CountsModel
from ._analytic import DoublePowerLawCounts, PolynomialCounts, SchechterCounts
from ._decompose import is_sum
from ._tabulated import SplineCounts

_S_MAX = 1000 * u.Jy
# The ratios of frequency over which a typical flux changes by half: alpha is 3, or -0.7.
_DUST, _SYNCHROTRON = 1.15, 1.8


class _Fit(NamedTuple):
    citation: str
    spectral: u.Quantity
    make: Callable[..., CountsModel]  # given the limits
    s_min_mjy: float
    reach: float  # the ratio of frequency within which the fit serves


def _dusty(
    citation: str,
    microns: float,
    n0_per_deg2: float,
    s0_mjy: float,
    *slopes: float,
    s_min_mjy: float = 0.1,
) -> _Fit:
    form = SchechterCounts if len(slopes) == 1 else DoublePowerLawCounts
    make = partial(form, n0_per_deg2 / u.deg**2, s0_mjy * u.mJy, *slopes)
    return _Fit(citation, microns * u.um, make, s_min_mjy, _DUST)


def _glenn(microns: float, bright_mjy: list[float], log_dnds: list[float]) -> _Fit:
    """The knots of the paper's Table 2, with log10 of dN/dS per Jy per square degree."""
    flux = [2, 5, 10, 20, 45, 100, 200, *bright_mjy] * u.mJy
    make = partial(SplineCounts, flux, 10 ** np.array(log_dnds) / (u.Jy * u.deg**2))
    return _Fit("Glenn et al. 2010", microns * u.um, make, 2, _DUST)


def _radio(
    citation: str, mhz: float, s0: u.UnitBase, range_mjy: list[float], coefficients: list[float]
) -> _Fit:
    make = partial(PolynomialCounts, coefficients, 1 * s0, flux_range=range_mjy * u.mJy)
    return _Fit(citation, mhz * u.MHz, make, range_mjy[0], _SYNCHROTRON)


# fmt: off
PUBLISHED = {
    "geach2017": _dusty("Geach et al. 2017", 850, 7180, 2.5, 1.5),
    # Published as dN/dS = 300 /mJy/deg^2 at 3 mJy.
    "perera2008": _dusty("Perera et al. 2008", 1100, 300 * 3 * math.exp(3 / 1.25), 1.25, 1.0),
    "fujimoto2023": _dusty("Fujimoto et al. 2023", 1200, 10**2.85, 10**0.60, 2.05, s_min_mjy=0.01),
    "simpson2019": _dusty("Simpson et al. 2019", 850, 5000, 3.0, 1.6),
    "stach2018": _dusty("Stach et al. 2018", 870, 1200, 5.1, 0.4, 5.9),
    "glenn2010_250": _glenn(
        250, [450, 1000], [7.05, 6.25, 5.919, 5.139, 4.038, 2.596, 1.42, 0.57, -0.45]),
    "glenn2010_350": _glenn(350, [750], [6.94, 6.08, 5.78, 4.976, 3.742, 1.80, 0.87, -0.65]),
    "glenn2010_500": _glenn(500, [600], [6.82, 5.65, 5.39, 4.57, 2.91, 0.96, 0.00, -1.43]),
    "hopkins2003": _radio(
        "Hopkins et al. 2003", 1400, u.mJy, [0.05, 1e3],
        [0.859, 0.508, 0.376, -0.049, -0.121, 0.057, -0.008]),
    "mandal2021": _radio(
        "Mandal et al. 2021", 150, u.mJy, [0.2, 1e4],
        [1.655, -0.1150, 0.2272, 0.51788, -0.449661, 0.160265, -0.028541, 0.002041]),
    "intema2017": _radio(
        "Intema et al. 2017", 150, u.Jy, [5, 1e5],
        [3.5142, 0.3738, -0.3138, -0.0717, 0.0213, 0.0097]),
    "franzen2019": _radio(
        "Franzen et al. 2019", 154, u.Jy, [1, 7.5e4],
        [3.52, 0.307, -0.388, -0.0404, 0.0351, 0.00600]),
}
# fmt: on


def published_counts(
    name: str, *, s_min: u.Quantity | None = None, s_max: u.Quantity | None = None
) -> CountsModel:
    """A published fit to the counts.

    ==================== ======= ==================== ================== ===============
    name                 band    paper                fitted over        default `s_min`
    ==================== ======= ==================== ================== ===============
    ``"glenn2010_250"``  250 um  Glenn et al. 2010    2 mJy to 1 Jy      2 mJy
    ``"glenn2010_350"``  350 um  Glenn et al. 2010    2 to 750 mJy       2 mJy
    ``"glenn2010_500"``  500 um  Glenn et al. 2010    2 to 600 mJy       2 mJy
    ``"geach2017"``      850 um  Geach et al. 2017    3.5 to 15.5 mJy    0.1 mJy
    ``"simpson2019"``    850 um  Simpson et al. 2019                     0.1 mJy
    ``"stach2018"``      870 um  Stach et al. 2018    above 4 mJy        0.1 mJy
    ``"perera2008"``     1.1 mm  Perera et al. 2008                      0.1 mJy
    ``"fujimoto2023"``   1.2 mm  Fujimoto et al. 2023                    0.01 mJy
    ``"hopkins2003"``    1.4 GHz Hopkins et al. 2003  0.05 mJy to 1 Jy   0.05 mJy
    ``"franzen2019"``    154 MHz Franzen et al. 2019  1 mJy to 75 Jy     1 mJy
    ``"intema2017"``     150 MHz Intema et al. 2017   5 mJy to 100 Jy    5 mJy
    ``"mandal2021"``     150 MHz Mandal et al. 2021   0.2 mJy to 10 Jy   0.2 mJy
    ==================== ======= ==================== ================== ===============

    The fits from 850 um to 1.2 mm hold no lensed, local or radio sources: for those, add a power
    law. The others go on as power laws beyond their range.

    Parameters
    ----------
    name : str
        One of the names above.
    s_min, s_max : `~astropy.units.Quantity`, optional
        The limits, which are this package's choice and not the papers'. The default `s_max`
        is 1000 Jy.

    Returns
    -------
    SchechterCounts, DoublePowerLawCounts, SplineCounts or PolynomialCounts
        A new model, with ``wavelength`` and ``citation`` as attributes and in ``meta``. Once a
        parameter changes, the name says so and ``citation`` is None.
    """
    key = str(name).strip().lower()
    if key not in PUBLISHED:
        raise ValueError(
            f"no published counts are named {name!r}: choose from {', '.join(PUBLISHED)}"
        )
    fit = PUBLISHED[key]
    model = fit.make(
        s_min=fit.s_min_mjy * u.mJy if s_min is None else s_min,
        s_max=_S_MAX if s_max is None else s_max,
        meta={"wavelength": fit.spectral.to(u.um, u.spectral()), "citation": fit.citation},
    )
    claim_origin(model, key)
    return model


def reclaim_published(model: Model) -> None:
    """Hold a model that cites a published fit to that fit's values."""
    for key, fit in PUBLISHED.items():
        if model.meta.get("citation") == fit.citation:
            model.meta[ORIGIN] = published_counts(key).meta[ORIGIN]
            return


def warn_if_far(counts: Model, frequency: float | None, where: str) -> None:
    """Warn of each unchanged published fit in a sum that does not hold at `frequency`, in GHz."""
    if is_sum(counts):
        warn_if_far(counts.left, frequency, where)
        warn_if_far(counts.right, frequency, where)
        return
    name = origin_of(counts)
    if frequency is None or name not in PUBLISHED or _serves(PUBLISHED[name], frequency):
        return
    own = PUBLISHED[name].spectral
    used = (frequency * u.GHz).to(own.unit, u.spectral())
    others = " or ".join(key for key, fit in PUBLISHED.items() if _serves(fit, frequency))
    warn_the_caller(
        f"The counts {name} are for {own:.5g}, but {where} is at {used:.5g}. "
        f"Use {others or 'counts measured there'}, or move these with scaled(factor) "
        "(flux_factor in a survey file), where factor is a typical source's flux at "
        f"{used:.5g} over that at {own:.5g}."
    )


def _serves(fit: _Fit, frequency: float) -> bool:
    return 1 / fit.reach <= frequency / to_ghz(fit.spectral) <= fit.reach
