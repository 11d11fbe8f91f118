"""Published fits to the counts."""

import math
from typing import NamedTuple

import astropy.units as u

from ._analytic import SchechterCounts


class _Fit(NamedTuple):
    citation: str
    wavelength_um: float
    n0_per_deg2: float
    s0_mjy: float
    slope: float
    s_min_mjy: float


PUBLISHED = {
    "geach2017": _Fit("Geach et al. 2017", 850, 7180, 2.5, 1.5, 0.1),
    # Published as dN/dS = 300 /mJy/deg^2 at 3 mJy.
    "perera2008": _Fit("Perera et al. 2008", 1100, 300 * 3 * math.exp(3 / 1.25), 1.25, 1.0, 0.1),
    "fujimoto2023": _Fit("Fujimoto et al. 2023", 1200, 10**2.85, 10**0.60, 2.05, 0.01),
}
_S_MAX = 1000 * u.Jy


class PublishedCounts(SchechterCounts):
    """Schechter counts that know their wavelength and paper. See `published_counts`."""

    @property
    def wavelength(self) -> u.Quantity:
        """The wavelength at which the counts were measured."""
        return self.meta["wavelength"]

    @property
    def citation(self) -> str:
        """The paper to cite."""
        return self.meta["citation"]

    def _scaled(self, factor: float) -> SchechterCounts:
        # Other fluxes belong to another wavelength, and are no longer the published fit.
        model = super()._scaled(factor)
        model.__class__ = SchechterCounts
        model.name = f"{self.name} x {factor:.6g}"
        model.meta.pop("wavelength", None)
        return model


def published_counts(
    name: str, *, s_min: u.Quantity | None = None, s_max: u.Quantity | None = None
) -> PublishedCounts:
    """A published Schechter fit to the counts of dusty galaxies.

    ================== ========== ==================== ===============
    name               wavelength paper                default `s_min`
    ================== ========== ==================== ===============
    ``"geach2017"``    850 um     Geach et al. 2017    0.1 mJy
    ``"perera2008"``   1.1 mm     Perera et al. 2008   0.1 mJy
    ``"fujimoto2023"`` 1.2 mm     Fujimoto et al. 2023 0.01 mJy
    ================== ========== ==================== ===============

    The fits hold no lensed, local or radio sources: for those, add a power law.

    Parameters
    ----------
    name : str
        One of the names above.
    s_min, s_max : `~astropy.units.Quantity`, optional
        The limits, which are this package's choice and not the papers'. The default `s_max`
        is 1000 Jy.

    Returns
    -------
    SchechterCounts
        A new model, with ``wavelength`` and ``citation`` as attributes and in ``meta``.
    """
    key = str(name).strip().lower()
    if key not in PUBLISHED:
        raise ValueError(
            f"no published counts are named {name!r}: choose from {', '.join(PUBLISHED)}"
        )
    fit = PUBLISHED[key]
    return PublishedCounts(
        fit.n0_per_deg2 / u.deg**2,
        fit.s0_mjy * u.mJy,
        fit.slope,
        s_min=fit.s_min_mjy * u.mJy if s_min is None else s_min,
        s_max=_S_MAX if s_max is None else s_max,
        name=key,
        meta={"wavelength": fit.wavelength_um * u.um, "citation": fit.citation},
    )
