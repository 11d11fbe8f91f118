"""Models of how sources cluster, and of how large they are."""

import copy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Fittable1DModel, Model

from astro_deboost.inference.sky._structure import SEPARATIONS, Clustering, Sizes, Structure

from ._claims import FitParameter, WithErrors
from ._quantities import as_number, as_scalar


class _OfAngle(WithErrors):
    """A model of one angle, in any unit."""

    return_units = None

    @property
    def input_units(self) -> dict[str, u.UnitBase] | None:
        """Any angle, unless a fitter has taken the parameters' units off."""
        has_units = any(getattr(self, name).unit is not None for name in self.param_names)
        return {"x": u.arcsec} if has_units else None


class PowerLawClustering(_OfAngle, Fittable1DModel):
    """The angular correlation function w(theta) = amplitude (theta / theta0)^-slope.

    Parameters
    ----------
    amplitude : float
        w at ``theta0``.
    theta0 : `~astropy.units.Quantity` ['angle']
    slope : float
        From 0 to below 2; galaxies have about 0.8. It is gamma - 1, for the gamma of xi(r).
    **kwargs
        As for any `~astropy.modeling.Model`.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_deboost as adb
    >>> clustering = adb.PowerLawClustering(0.03, 1 * u.arcmin, 0.8)
    >>> round(float(clustering(15 * u.arcsec)), 3)
    0.091
    """

    amplitude = FitParameter(description="w at theta0")
    theta0 = FitParameter(description="The separation at which w is the amplitude")
    slope = FitParameter(description="Minus the logarithmic slope")

    def __init__(self, amplitude: float, theta0: u.Quantity, slope: float, **kwargs: Any) -> None:
        super().__init__(*_power_law(amplitude, theta0, slope).values(), **copy.deepcopy(kwargs))

    @staticmethod
    def evaluate(
        theta: u.Quantity, amplitude: np.ndarray, theta0: u.Quantity, slope: np.ndarray
    ) -> np.ndarray:
        """w at the separation `theta`."""
        return amplitude * u.Quantity(theta / theta0).to_value(u.one) ** -slope

    def _arguments(self) -> dict[str, Any]:
        return _power_law(self.amplitude, self.theta0, self.slope)

    def _parameter_units_for_data_units(self, inputs: dict, outputs: dict) -> dict:
        return {"theta0": inputs["x"]}


def _power_law(amplitude: float, theta0: u.Quantity, slope: float) -> dict[str, Any]:
    amplitude, slope = as_number(amplitude, "amplitude"), as_number(slope, "slope")
    if amplitude < 0:
        raise ValueError(f"amplitude must not be negative, and is {amplitude:g}")
    if not 0 <= slope < 2:
        raise ValueError(
            f"slope must be from 0 to below 2, not {slope:g}: w falls as theta**-slope, and "
            "galaxies have about 0.8"
        )
    return {"amplitude": amplitude, "theta0": _angle(theta0, "theta0"), "slope": slope}


class LogNormalSizes(_OfAngle, Fittable1DModel):
    """Round Gaussian sources, whose intrinsic FWHM is lognormal. Calling it gives that density.

    Parameters
    ----------
    median : `~astropy.units.Quantity` ['angle']
        Of the FWHM before the beam.
    scatter : float
        The rms of its natural logarithm, which is 2.303 times a scatter in dex. With 0, every
        source has the same size.
    **kwargs
        As for any `~astropy.modeling.Model`.
    """

    median = FitParameter(description="Median intrinsic FWHM")
    scatter = FitParameter(description="The rms of ln FWHM")

    def __init__(self, median: u.Quantity, scatter: float, **kwargs: Any) -> None:
        super().__init__(*_lognormal(median, scatter).values(), **copy.deepcopy(kwargs))

    @staticmethod
    def evaluate(fwhm: u.Quantity, median: u.Quantity, scatter: np.ndarray) -> u.Quantity:
        """The probability density at `fwhm`."""
        deviate = np.log(u.Quantity(fwhm / median).to_value(u.one)) / scatter
        return np.exp(-(deviate**2) / 2) / (np.sqrt(2 * np.pi) * scatter * fwhm)

    def _arguments(self) -> dict[str, Any]:
        return _lognormal(self.median, self.scatter)

    def _parameter_units_for_data_units(self, inputs: dict, outputs: dict) -> dict:
        return {"median": inputs["x"]}


def _lognormal(median: u.Quantity, scatter: float) -> dict[str, Any]:
    if (scatter := as_number(scatter, "scatter")) < 0:
        raise ValueError(f"scatter must not be negative, and is {scatter:g}")
    return {"median": _angle(median, "median"), "scatter": scatter}


def _angle(value: u.Quantity, what: str) -> u.Quantity:
    angle = as_scalar(value, u.arcsec, what)
    if not 0 < angle.value < np.inf:
        raise ValueError(f"{what} must be positive and finite, not {angle}")
    return angle


def resolve_structure(clustering: "Model | None", sizes: "LogNormalSizes | None") -> Structure:
    return Structure(
        None if clustering is None else _clustering(clustering),
        None if sizes is None else _sizes(sizes),
    )


def _clustering(model: Model) -> Clustering | None:
    example = "such as PowerLawClustering(0.03, 1 * u.arcmin, 0.8)"
    is_curve = isinstance(model, Model) and model.n_inputs == model.n_outputs == 1
    if not is_curve or isinstance(model, LogNormalSizes):
        raise TypeError(f"clustering must be an astropy model of w(theta), {example}.")
    if isinstance(model, PowerLawClustering):
        _power_law(model.amplitude, model.theta0, model.slope)  # A fit may have moved them.
    try:
        with np.errstate(all="ignore"):
            excess = u.Quantity(model(SEPARATIONS * u.arcsec)).to_value(u.one)
    except (u.UnitsError, TypeError) as error:
        raise u.UnitsError(
            f"clustering must take an angle with its unit and give a pure number, {example}: "
            f"{error}"
        ) from None
    except ValueError as error:
        raise ValueError(
            "clustering must have a value at every separation. For a Tabular1D, give "
            f"bounds_error=False and fill_value=np.nan: {error}"
        ) from None
    known = np.flatnonzero(np.isfinite(excess))
    if not known.size or (excess[known] <= -1).any():
        raise ValueError("clustering must give a finite w(theta), above -1.")
    # Where a table has no values, w is level inside it and nil outside it.
    excess = np.interp(np.arange(len(excess)), known, excess[known], right=0.0)
    return Clustering(excess) if excess.any() else None


def _sizes(model: LogNormalSizes) -> Sizes:
    if not isinstance(model, LogNormalSizes):
        raise TypeError("sizes must be a model such as LogNormalSizes(1 * u.arcsec, 0.5).")
    median, scatter = _lognormal(model.median, model.scatter).values()
    return Sizes(float(median.to_value(u.arcsec)), scatter)
