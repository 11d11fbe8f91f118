"""Counts given by a formula."""

from collections.abc import Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import astropy.units as u
import numpy as np
from numpy.polynomial import polynomial

from astro_deboost.models._claims import FitParameter
from astro_deboost.models._quantities import (
    DNDS_UNIT,
    NUMBER_UNIT,
    Values,
    as_number,
    as_numbers,
    as_quantity,
    as_scalar,
    read_only_view,
)

from ._algebra import CountsModel
from ._piece import Piece

_RADIO_UNIT = (u.Jy * u.sr) ** -1


class _AnalyticCounts(CountsModel):
    """Counts with an amplitude, a flux scale ``s0`` and slopes, in that order."""

    _positive = ("s0",)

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

    amplitude = FitParameter(description="dN/dS at s0")
    s0 = FitParameter(description="Pivot flux", fixed=True)
    slope = FitParameter(description="Negative of the logarithmic slope")
    _dimensions = MappingProxyType({"amplitude": (0, 1), "s0": (1, 0)})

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

    n0 = FitParameter(description="Normalisation, per solid angle")
    s0 = FitParameter(description="Flux of the cut-off")
    slope = FitParameter(description="Negative of the logarithmic slope at the faint end")
    _dimensions = MappingProxyType({"n0": (1, 1), "s0": (1, 0)})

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

    n0 = FitParameter(description="Normalisation, per solid angle")
    s0 = FitParameter(description="Flux of the knee")
    faint_slope = FitParameter(description="Negative of the logarithmic slope below the knee")
    bright_slope = FitParameter(description="Negative of the logarithmic slope above the knee")
    _dimensions = MappingProxyType({"n0": (1, 1), "s0": (1, 0)})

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


class PolynomialCounts(CountsModel):
    """Radio counts: log10(S^2.5 dN/dS in Jy^1.5/sr) = c0 + c1 x + c2 x^2 ..., x = log10(S/s0).

    Parameters
    ----------
    coefficients : array-like
        From the constant upwards. They become the parameters ``c0``, ``c1`` and so on.
    s0 : `~astropy.units.Quantity`
        The flux at which x is 0: 1 mJy or 1 Jy, in most papers. It is not a parameter.
    flux_range : `~astropy.units.Quantity`, optional
        The two fluxes between which the polynomial holds. Beyond them it would soon run wild, so
        the counts go on as the power laws that touch it there.
    s_min, s_max : `~astropy.units.Quantity`, optional
        There are no sources outside these fluxes. The defaults are the ends of `flux_range`;
        without that, both are required.
    **kwargs
        As for any `~astropy.modeling.Model`: ``name``, ``meta``, ``fixed``, ``bounds``, ``tied``.
    """

    _has_amplitude = False

    def __init__(
        self,
        coefficients: Values,
        s0: u.Quantity,
        *,
        flux_range: u.Quantity | None = None,
        s_min: u.Quantity | None = None,
        s_max: u.Quantity | None = None,
        **kwargs: Any,
    ) -> None:
        numbers = as_numbers(coefficients, "coefficients")
        if numbers.ndim != 1 or not numbers.size:
            raise ValueError("coefficients must be a list of numbers, from the constant upwards")
        self._s0 = as_scalar(s0, u.mJy, "s0")
        as_number(self._s0.value, "s0", positive=True)
        if flux_range is None and (s_min is None or s_max is None):
            raise ValueError(
                "a polynomial holds only over the fluxes that it was fitted to: give flux_range, "
                "or s_min and s_max"
            )
        what = "[s_min, s_max]" if flux_range is None else "flux_range"
        ends = as_quantity([s_min, s_max] if flux_range is None else flux_range, u.mJy, what)
        if ends.shape != (2,) or not 0 < ends.value[0] < ends.value[1] < np.inf:
            raise ValueError(f"{what} must be two positive, finite fluxes in order, not {ends}")
        self._range = ends
        self._declare([f"c{power}" for power in range(numbers.size)])
        super().__init__(
            *numbers,
            units=(self._s0.unit, _RADIO_UNIT),
            s_min=ends[0] if s_min is None else s_min,
            s_max=ends[1] if s_max is None else s_max,
            **kwargs,
        )

    s0 = read_only_view("_s0", "The flux at which x is 0.")
    flux_range = read_only_view("_range", "The two fluxes between which the polynomial holds.")

    @property
    def coefficients(self) -> np.ndarray:
        """The present values of ``c0``, ``c1`` and so on."""
        return np.array(list(self._current().values()))

    def _shape(self, *parameters: float) -> list[Piece]:
        s0, ends = self._s0.to_value(u.mJy), self._range.to_value(u.mJy)
        formula = partial(_log_polynomial, np.ravel(parameters), s0, np.log10(ends / s0))
        return [Piece(formula, kinks=tuple(ends.tolist()))]

    def _arguments(self) -> dict[str, object]:
        shape = {"coefficients": self.coefficients.tolist(), "s0": self._s0}
        return shape | {"flux_range": self._range, "s_min": self.s_min, "s_max": self.s_max}

    def _brighten(self, factor: float) -> None:
        super()._brighten(factor)
        self._s0, self._range = self._s0 * factor, self._range * factor
        shift = 1.5 * np.log10(factor)
        self.c0.bounds = tuple(end if end is None else end + shift for end in self.c0.bounds)
        self.c0.value = self.c0.value + shift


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


def _log_polynomial(
    coefficients: np.ndarray, s0: float, ends: np.ndarray, flux: np.ndarray
) -> np.ndarray:
    x = np.log10(flux / s0)
    inside = np.clip(x, *ends)
    tangent = polynomial.polyval(inside, polynomial.polyder(coefficients))
    weighted = polynomial.polyval(inside, coefficients) + tangent * (x - inside)
    log_jansky = np.log(flux * u.mJy.to(u.Jy))
    return np.log(10) * weighted - 2.5 * log_jansky + np.log(_RADIO_UNIT.to(DNDS_UNIT))
