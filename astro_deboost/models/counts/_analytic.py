"""Counts given by a formula."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from astropy.modeling import Parameter

from astro_deboost.models._quantities import DNDS_UNIT, NUMBER_UNIT, as_number, as_scalar

from ._algebra import CountsModel
from ._piece import Piece


class _AnalyticCounts(CountsModel):
    """Counts with an amplitude, a flux scale ``s0`` and slopes, in that order."""

    def __init__(
        self, amplitude: u.Quantity, s0: u.Quantity, *slopes: float, **kwargs: Any
    ) -> None:
        first, _, *slope_names = self.param_names
        amplitude = as_scalar(amplitude, self._parameter_units(u.mJy, DNDS_UNIT)[first], first)
        s0 = as_scalar(s0, u.mJy, "s0")
        numbers = map(as_number, slopes, slope_names)
        units = self._units_from(amplitude.unit, s0.unit)
        super().__init__(amplitude, s0, *numbers, units=units, **kwargs)

    def _units_from(self, amplitude: u.UnitBase, s0: u.UnitBase) -> tuple[u.UnitBase, u.UnitBase]:
        return s0, amplitude / s0 if amplitude.is_equivalent(NUMBER_UNIT) else amplitude

    @property
    def _units(self) -> tuple[u.UnitBase, u.UnitBase]:
        if not self._has_units:
            return self._bare_units
        return self._units_from(getattr(self, self.param_names[0]).unit, self.s0.unit)


class PowerLawCounts(_AnalyticCounts):
    """Power-law counts: dN/dS = amplitude (S/s0)^-slope.

    The total flux of a power law diverges at one end or both, so as a prior it needs `s_min`
    if the slope is 2 or more, and `s_max` if it is 2 or less.

    Parameters
    ----------
    amplitude : `~astropy.units.Quantity`
        dN/dS at `s0`, per flux per solid angle.
    s0 : `~astropy.units.Quantity`
        The pivot flux. It is fixed in fits by default, being degenerate with `amplitude`.
    slope : float
        Positive for counts that fall with flux; 2.5 is Euclidean.
    s_min, s_max : `~astropy.units.Quantity`, optional
        There are no sources outside these fluxes. The defaults are 0 and infinity.
    **kwargs
        As for any `~astropy.modeling.Model`: ``name``, ``meta``, ``fixed``, ``bounds``, ``tied``.
    """

    amplitude = Parameter(description="dN/dS at s0")
    s0 = Parameter(description="Pivot flux", fixed=True)
    slope = Parameter(description="Negative of the logarithmic slope")
    _dimensions: ClassVar = {"amplitude": (0, 1), "s0": (1, 0)}

    def __init__(
        self,
        amplitude: u.Quantity,
        s0: u.Quantity,
        slope: float,
        *,
        s_min: u.Quantity | None = None,
        s_max: u.Quantity | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(amplitude, s0, slope, s_min=s_min, s_max=s_max, **kwargs)

    def _shape(self, *parameters: float) -> list[Piece]:
        return [Piece(partial(_log_power_law, parameters))]


class SchechterCounts(_AnalyticCounts):
    """Schechter counts: dN/dS = (n0/s0) (S/s0)^-slope exp(-S/s0).

    Parameters
    ----------
    n0 : `~astropy.units.Quantity`
        The normalisation, a number per solid angle.
    s0 : `~astropy.units.Quantity`
        The flux of the exponential cut-off.
    slope : float
        The faint slope. If it is 2 or more, a prior needs `s_min`.
    s_min, s_max : `~astropy.units.Quantity`, optional
        There are no sources outside these fluxes. The defaults are 0 and infinity.
    **kwargs
        As for any `~astropy.modeling.Model`: ``name``, ``meta``, ``fixed``, ``bounds``, ``tied``.
    """

    n0 = Parameter(description="Normalisation, per solid angle")
    s0 = Parameter(description="Flux of the cut-off")
    slope = Parameter(description="Negative of the logarithmic slope at the faint end")
    _dimensions: ClassVar = {"n0": (1, 1), "s0": (1, 0)}

    def __init__(
        self,
        n0: u.Quantity,
        s0: u.Quantity,
        slope: float,
        *,
        s_min: u.Quantity | None = None,
        s_max: u.Quantity | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(n0, s0, slope, s_min=s_min, s_max=s_max, **kwargs)

    def _shape(self, *parameters: float) -> list[Piece]:
        return [Piece(partial(_log_schechter, parameters))]


class DoublePowerLawCounts(_AnalyticCounts):
    """Counts with a knee: dN/dS = (n0/s0) / [(S/s0)^faint_slope + (S/s0)^bright_slope].

    Parameters
    ----------
    n0 : `~astropy.units.Quantity`
        The normalisation, a number per solid angle.
    s0 : `~astropy.units.Quantity`
        The flux of the knee.
    faint_slope, bright_slope : float
        The slopes far below and far above the knee. The formula is symmetric in them: the
        smaller always holds at the faint end.
    s_min, s_max : `~astropy.units.Quantity`, optional
        There are no sources outside these fluxes. The defaults are 0 and infinity.
    **kwargs
        As for any `~astropy.modeling.Model`: ``name``, ``meta``, ``fixed``, ``bounds``, ``tied``.
    """

    n0 = Parameter(description="Normalisation, per solid angle")
    s0 = Parameter(description="Flux of the knee")
    faint_slope = Parameter(description="Negative of the logarithmic slope below the knee")
    bright_slope = Parameter(description="Negative of the logarithmic slope above the knee")
    _dimensions: ClassVar = {"n0": (1, 1), "s0": (1, 0)}

    def __init__(
        self,
        n0: u.Quantity,
        s0: u.Quantity,
        faint_slope: float,
        bright_slope: float,
        *,
        s_min: u.Quantity | None = None,
        s_max: u.Quantity | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(n0, s0, faint_slope, bright_slope, s_min=s_min, s_max=s_max, **kwargs)

    def _shape(self, *parameters: float) -> list[Piece]:
        return [Piece(partial(_log_double_power_law, parameters))]


def _log_power_law(parameters: Sequence[float], flux: np.ndarray) -> np.ndarray:
    s0, slope = parameters
    return -slope * np.log(flux / s0)


def _log_schechter(parameters: Sequence[float], flux: np.ndarray) -> np.ndarray:
    s0, slope = parameters
    return -np.log(s0) - slope * np.log(flux / s0) - flux / s0


def _log_double_power_law(parameters: Sequence[float], flux: np.ndarray) -> np.ndarray:
    s0, faint, bright = parameters
    log_ratio = np.log(flux / s0)
    return -np.log(s0) - np.logaddexp(faint * log_ratio, bright * log_ratio)
