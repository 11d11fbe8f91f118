"""From the unit of a map to the flux of a point source."""

import astropy.units as u

from astro_deboost._support._types import UnitLike
from astro_deboost._support._units import parse_unit
from astro_deboost.instrument.beams._resolved import ResolvedBeam

# COBE/FIRAS (Fixsen 2009). Astropy's default would import astropy.cosmology, and scipy with it.
_T_CMB = 2.7255 * u.K


def mjy_per_unit(
    unit: UnitLike,
    what: str,
    *,
    beam: ResolvedBeam,
    pixel_scale: float | None = None,
    frequency: float | None = None,
    temperature: str | None = None,
) -> float:
    """The flux in mJy of a point source whose peak in the map is one `unit`.

    `what` names the values in messages, `pixel_scale` is in arcsec and `frequency` in GHz.
    """
    unit, spelled = parse_unit(unit)
    for plain in (unit, unit * u.beam):
        if plain.is_equivalent(u.Jy):
            return float(plain.to(u.mJy))

    per_area = u.mJy / u.arcsec**2
    if unit.is_equivalent(u.K):
        brightness = _kelvin_to_brightness(unit, what, spelled, temperature, frequency)
    elif unit.is_equivalent(per_area):
        brightness = unit.to(per_area)
    elif unit.is_equivalent(u.Jy / u.pix):
        if pixel_scale is None and beam.is_pixel:
            return float(unit.to(u.mJy / u.pix))
        if pixel_scale is None:
            raise ValueError(f"The unit of {what} is {unit}: give the map's pixel_scale too.")
        brightness = unit.to(u.mJy / u.pix) / pixel_scale**2
    else:
        raise u.UnitsError(
            f"The unit of {what} is '{unit}', which is not a flux density. Use Jy (also per "
            "beam, pixel or solid angle) or K, with any prefix."
        )
    if beam.is_filtered:
        raise u.UnitsError(
            f"The unit of {what} is {unit} and the beam is filtered, so the flux depends on how "
            "the filter was normalised. Convert the map to Jy/beam before filtering it, as "
            "matched_filter does."
        )
    return float(brightness * beam.solid_angle)


def _kelvin_to_brightness(
    unit: u.UnitBase, what: str, spelled: str | None, given: str | None, frequency: float | None
) -> float:
    if spelled and given and spelled != given:
        raise u.UnitsError(f"The unit of {what} says {spelled!r}, but temperature is {given!r}.")
    if not (spelled or given):
        raise u.UnitsError(
            f"The unit of {what} is {unit}: is that a CMB (thermodynamic) or a Rayleigh-Jeans "
            "temperature? Give temperature='cmb' or temperature='rayleigh-jeans'."
        )
    if frequency is None:
        raise ValueError(
            f"The unit of {what} is a temperature: give spectral, the wavelength or frequency."
        )
    if (spelled or given) == "cmb":
        equivalency = u.thermodynamic_temperature(frequency * u.GHz, _T_CMB)
    else:
        equivalency = u.brightness_temperature(frequency * u.GHz)
    return float(unit.to(u.Jy / u.sr, 1.0, equivalency) * (u.Jy / u.sr).to(u.mJy / u.arcsec**2))
