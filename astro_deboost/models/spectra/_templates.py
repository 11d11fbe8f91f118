"""Priors that are libraries of whole spectra."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import astropy.units as u
import numpy as np
from astropy import constants

from astro_deboost._support._arrays import Array, even_points, split_position
from astro_deboost.models._describe import Described
from astro_deboost.models._quantities import Values, as_number, as_numbers, read_only_view, unmasked

_SCATTER = 0.05
_LEAST_SCATTER = 0.001
_OVERHANG = 0.02  # in ln frequency: a band named 1.1 mm in one place is 270 GHz in another
_DRAWS = 2048
_KELVIN_PER_GHZ = (constants.h * u.GHz / constants.k_B).to_value(u.K)


class HasQuantiles(Protocol):
    """Such as a frozen distribution of `scipy.stats`."""

    def ppf(self, q: Array) -> Array: ...


#: One value, samples of a distribution, or the distribution itself.
DistributionLike: TypeAlias = Values | HasQuantiles


class Spectra(Described):
    """What the libraries share. They cannot be changed."""

    _weight: Array
    _scatter: float

    scatter = property(lambda self: self._scatter, doc="The rms of ln S about a template.")

    def _log_flux(self, frequency: Array) -> Array:
        raise NotImplementedError


def library_at(spectra: Spectra, frequency: Array) -> tuple[Array, Array]:
    """ln flux ``[template, frequency]`` at frequencies in GHz, and each template's weight."""
    used = spectra._weight > 0
    log_flux = spectra._log_flux(frequency)[used]
    if np.isinf(log_flux).any():
        template, column = np.argwhere(np.isinf(log_flux))[0]
        raise ValueError(
            f"Template {np.flatnonzero(used)[template]} has no flux at {frequency[column]:.4g} "
            "GHz, so it has no spectral index there. Give it a small flux, or a weight of 0."
        )
    return log_flux, spectra._weight[used]


class TemplateSpectra(Spectra):
    """A library of spectra, of which each source has one.

    Only each template's shape matters: the counts say how bright the sources are.

    Parameters
    ----------
    spectral : `~astropy.units.Quantity` ['length', 'frequency'], shape (M,)
        Observed wavelengths or frequencies, in any order. They must span the bands and a
        population's ``reference``. Between them a template is a power law.
    flux : `~astropy.units.Quantity` or array-like, shape (K, M) or (M,)
        Each template, in the observed frame. Plain numbers are per unit frequency, like Jy. A
        unit per wavelength, or of nu F_nu, is converted.
    weight : array-like, shape (K,), optional
        How common each template is among sources of one flux, in the band of the counts.
    scatter : float, optional
        The rms of ln S about the template, independent in each band.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_deboost import TemplateSpectra
    >>> TemplateSpectra([250, 350, 500] * u.um, [[30, 22, 10], [18, 24, 19]] * u.mJy).scatter
    0.05
    """

    def __init__(
        self,
        spectral: u.Quantity,
        flux: Values,
        *,
        weight: Values | None = None,
        scatter: float = _SCATTER,
    ) -> None:
        self._spectral = _checked_spectral(spectral)
        self._flux = _per_frequency(flux, self._spectral)
        self._weight = _checked_weight(weight, len(self._flux))
        self._scatter = as_number(scatter, "scatter")
        if self._scatter < _LEAST_SCATTER:
            raise ValueError(
                f"scatter must be at least {_LEAST_SCATTER}, not {self._scatter:g}: no source "
                "matches a template exactly"
            )
        if self._scatter > 1:
            raise ValueError(f"scatter is a fraction, so 5 % is 0.05, and not {self._scatter:g}")

    spectral = read_only_view("_spectral", "The wavelengths or frequencies.")
    flux = read_only_view("_flux", "The templates, a row each, per unit frequency, peaking at 1.")
    weight = read_only_view("_weight", "The weight of each template, over the greatest.")

    def _arguments(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in ("spectral", "flux", "weight", "scatter")}

    def _log_flux(self, frequency: Array) -> Array:
        nodes = np.log(self._spectral.to_value(u.GHz, u.spectral()))
        order, wanted = np.argsort(nodes), np.log(frequency)
        nodes = nodes[order]
        if (outside := abs(wanted - np.clip(wanted, nodes[0], nodes[-1])) > _OVERHANG).any():
            missing = (frequency[outside][0] * u.GHz).to(self._spectral.unit, u.spectral())
            raise ValueError(
                f"The templates run from {self._spectral.min():.4g} to {self._spectral.max():.4g}, "
                f"but are needed at {missing:.4g}. Extend them to every band and reference."
            )
        cell, _ = split_position(np.interp(wanted, nodes, np.arange(len(nodes))), len(nodes))
        fraction = (wanted - nodes[cell]) / np.diff(nodes)[cell]
        result = np.zeros((len(self._flux), len(wanted)))
        for node, share in ((cell, 1 - fraction), (cell + 1, fraction)):
            with np.errstate(divide="ignore"):
                log_flux = np.log(np.where(abs(share) > 1e-9, self._flux[:, order[node]], 1.0))
            result += np.where(np.isinf(log_flux), 1.0, share) * log_flux
        return result


class GreybodySpectra(Spectra):
    """A library of optically thin dust spectra, S proportional to nu^beta B(nu (1 + z), T).

    Each argument is one value, an array of samples, an `astropy.uncertainty.Distribution`, or a
    distribution of `scipy.stats`. Samples are broadcast together, so arrays of one length are
    joint samples. A SciPy distribution is independent of the rest. They describe sources of one
    flux in the band of the counts. Each band scatters by 5 %, as in `TemplateSpectra`.

    Parameters
    ----------
    temperature : `~astropy.units.Quantity` ['temperature'] or distribution
        Of the dust, in its own frame. A SciPy distribution, which has no unit, is of kelvin.
    beta : float, array-like or distribution
        The index of the emissivity.
    redshift : float, array-like or distribution

    Examples
    --------
    >>> import astropy.units as u
    >>> from scipy import stats
    >>> from astro_deboost import GreybodySpectra
    >>> spectra = GreybodySpectra(stats.norm(35, 6), 1.8, stats.lognorm(0.4, scale=2.5))
    >>> print(f"{spectra.temperature.mean():.0f}")
    35 K
    """

    def __init__(
        self, temperature: DistributionLike, beta: DistributionLike, redshift: DistributionLike
    ) -> None:
        if _quantile_function(temperature) is None:
            temperature = _in_kelvin(_samples(temperature))
        values = _joint_samples(temperature=temperature, beta=beta, redshift=redshift)
        kelvin, self._beta, self._redshift = values
        if kelvin.min() <= 0 or self._redshift.min() < 0:
            raise ValueError(
                "temperature must be positive and redshift not negative, but they reach "
                f"{kelvin.min():.3g} K and {self._redshift.min():.3g}. Use a distribution that "
                "stops at zero, such as a lognormal one"
            )
        self._temperature = kelvin * u.K
        self._weight, self._scatter = np.ones(max(map(np.size, values))), _SCATTER

    temperature = read_only_view("_temperature", "The temperature, or that of each template.")
    beta = read_only_view("_beta", "The index of the emissivity, or that of each template.")
    redshift = read_only_view("_redshift", "The redshift, or that of each template.")

    def _arguments(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in ("temperature", "beta", "redshift")}

    def _log_flux(self, frequency: Array) -> Array:
        observed = np.reshape(self._temperature.value / (1 + self._redshift), (-1, 1))
        x = _KELVIN_PER_GHZ * frequency / observed
        return (3 + self._beta.reshape(-1, 1)) * np.log(frequency) - x - np.log(-np.expm1(-x))


def _checked_spectral(spectral: u.Quantity) -> u.Quantity:
    spectral = u.Quantity(unmasked(spectral), dtype=np.float64)
    if not spectral.unit.is_equivalent((u.m, u.Hz)):
        raise u.UnitsError("spectral must be wavelengths or frequencies, as in [250, 350] * u.um")
    values = as_numbers(spectral.value, "spectral")
    if values.ndim != 1 or values.size < 2 or values.min() <= 0:
        raise ValueError("spectral must be a 1-D array of two or more positive values")
    if np.unique(values).size < values.size:
        raise ValueError("spectral has a value twice: give each once")
    return spectral


def _per_frequency(flux: Values, spectral: u.Quantity) -> Array:
    flux = u.Quantity(unmasked(flux), dtype=np.float64, ndmin=2)
    if flux.ndim != 2 or flux.shape[1] != spectral.size or not flux.size:
        raise ValueError(
            f"flux has shape {flux.shape}, but needs a row for each template and a column for "
            f"each of the {spectral.size} values of spectral"
        )
    equivalence = u.spectral_density(spectral)
    known = (u.one, u.mJy, u.mJy / u.sr, u.mJy / u.beam, u.W / u.Hz)
    unit = next((unit for unit in known if flux.unit.is_equivalent(unit, equivalence)), None)
    if unit is None:
        raise u.UnitsError(f"flux is in {flux.unit}, but must be a flux density, or plain numbers")
    values = as_numbers(flux.to_value(unit, equivalence), "flux")
    if values.min() < 0:
        raise ValueError(
            f"flux cannot be negative, as it is in template {values.min(axis=1).argmin()}: "
            "templates are true spectra, without noise and not logarithms"
        )
    peak = values.max(axis=1, keepdims=True)
    return values / np.where(peak > 0, peak, 1.0)


def _checked_weight(weight: Values | None, templates: int) -> Array:
    if weight is None:
        return np.ones(templates)
    values = as_numbers(u.Quantity(unmasked(weight)).value, "weight")  # such as a number per area
    if values.shape != (templates,):
        raise ValueError(f"weight has shape {values.shape}, but there are {templates} templates")
    if values.min() < 0 or not values.any():
        raise ValueError("weight cannot be negative, or zero for every template")
    return values / values.max()


def _quantile_function(value: object) -> Callable[[Array], Array] | None:
    return getattr(value, "ppf", None) or getattr(value, "icdf", None)


def _samples(value: DistributionLike) -> Values:
    return unmasked(getattr(value, "distribution", value))


def _in_kelvin(temperature: Values) -> Array:
    try:
        return u.Quantity(temperature).to_value(u.K, u.temperature())
    except (TypeError, u.UnitsError):
        raise u.UnitsError(
            "temperature needs a unit, as in 35 * u.K, or must be a distribution of scipy.stats"
        ) from None


def _joint_samples(**given: DistributionLike) -> list[Array]:
    """Each argument as one value, or as a value for each template."""
    functions = {name: f for name, value in given.items() if (f := _quantile_function(value))}
    found = {n: as_numbers(_samples(value), n) for n, value in given.items() if n not in functions}
    shapes = {name: values.shape for name, values in found.items() if values.ndim}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"the samples have the shapes {shapes}: give them one length, or add an axis, as in "
            "redshift[:, None], for every combination"
        ) from None
    if not (size := int(np.prod(shape))):
        raise ValueError(f"there are no samples: the shapes are {shapes}")
    repeats = -(-_DRAWS // size) if functions else 1
    for name in shapes:
        found[name] = np.repeat(np.broadcast_to(found[name], shape), repeats)
    levels = even_points(size * repeats, len(given))
    for (name, function), level in zip(functions.items(), levels, strict=False):
        # Ranks, so that each distribution is sampled at even steps of probability.
        found[name] = as_numbers(function((level.argsort().argsort() + 0.5) / len(level)), name)
    return [found[name] for name in given]
