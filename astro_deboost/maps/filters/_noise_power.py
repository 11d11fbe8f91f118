"""The spectrum of a map's noise, from what the user says of it and from the map."""

from dataclasses import replace
from typing import Literal, TypeAlias

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._units import has_unit, to_ghz, unit_of
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.instrument._brightness import mjy_per_unit
from astro_deboost.instrument.beams._inputs import frequency_curve
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.maps._sky_map import ResolvedMap

from ._spectrum import MeasuredSpectrum, NoiseSpectrum, Red, measure_spectrum

#: Multipoles and the power at them, or "map" to measure it.
NoisePowerLike: TypeAlias = tuple[ArrayLike, ArrayLike] | Literal["map"]


def noise_spectrum(
    sky: ResolvedMap, flux: Array, noise_power: NoisePowerLike | None, counts: CountsTable | None
) -> MeasuredSpectrum | None:
    """The map's own spectrum, with the red part that was given in place of a fitted one.

    It is None for a map that is too small to show one, unless its errors say all that is needed.
    """
    assert sky.beam is not None
    if noise_power is None or (isinstance(noise_power, str) and noise_power == "map"):
        red, is_absolute = None, False
    else:
        red, is_absolute = _given_power(noise_power, sky, sky.beam)
    if (depth := sky.relative_noise).ndim:  # A very noisy rim would hide everything else.
        flux = flux * np.minimum(1, 1.5 * np.median(depth[np.isfinite(flux)]) / depth)
    measured = measure_spectrum(flux, sky.grid, sky.beam, red, counts)
    if measured is not None and not is_absolute:
        return measured
    if measured is not None:
        return replace(measured, noise=replace(measured.noise, red=red))
    if not is_absolute and noise_power is not None:
        raise ValueError(
            "The map is too small to show the power of its noise. Give noise_power as "
            "(ell, power), with a unit such as u.uK**2, or leave it out."
        )
    if sky.error is None:
        return None
    return MeasuredSpectrum(white_spectrum(sky, flux, red), np.nan)


def white_spectrum(sky: ResolvedMap, flux: Array, red: Red | None = None) -> NoiseSpectrum:
    """That of independent pixels with the map's typical error."""
    assert sky.beam is not None
    if sky.error is None:
        return NoiseSpectrum(sky.beam, 1.0)
    power = np.broadcast_to(sky.error**2 * sky.grid.pixel_areas(), flux.shape)
    return NoiseSpectrum(sky.beam, float(np.median(power[np.isfinite(flux)])), red=red)


def _given_power(given: NoisePowerLike, sky: ResolvedMap, beam: ResolvedBeam) -> tuple[Red, bool]:
    """The table, and whether a unit gives it a scale. One without is only a shape."""
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise ValueError(
            f"noise_power must be 'map' or a pair of arrays (ell, power), not {given!r}."
        )
    ell, power = given
    frequency, values = frequency_curve(ell, power, "power", min_points=2)
    if (values < 0).any() or not values[frequency > 0].any():
        raise ValueError("The power in noise_power must not be negative, nor all zero.")
    frequency, values, unit = frequency[frequency > 0], values[frequency > 0], unit_of(power)
    if unit is None or not has_unit(unit):
        return Red(frequency, values), False
    # C_ell is in the map's unit squared times steradians, which are often left unwritten.
    for per in (u.sr, u.one):
        root = (unit / per) ** 0.5
        if root.is_equivalent((u.K, u.Jy, u.Jy / u.beam, u.Jy / u.sr)):
            ghz = None if sky.spectral is None else to_ghz(sky.spectral)
            factor = mjy_per_unit(
                root, "noise_power", beam=beam, frequency=ghz, temperature=sky.temperature
            )
            return Red(frequency, values * factor**2 * u.sr.to(u.arcsec**2)), True
    raise u.UnitsError(
        f"The unit of noise_power is {unit}. It must be that of a map, squared, times a solid "
        "angle: such as uK2, Jy2 / sr or (mJy / beam)**2 arcmin2."
    )
