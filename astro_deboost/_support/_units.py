"""Units as people spell them, and their conversion to a point source's flux in mJy."""

import re
import unicodedata
from typing import NamedTuple

import astropy.units as u
import numpy as np

from ._types import UnitLike

TEMPERATURES = ("cmb", "rayleigh-jeans")

_PREFIXES = {"": "", "k": "k", "m": "m", "milli": "m", "mega": "M", "u": "u", "mu": "u"}
_PREFIXES |= {"\N{GREEK SMALL LETTER MU}": "u", "micro": "u", "n": "n", "nano": "n"}
_PREFIX = f"(?P<prefix>{'|'.join(_PREFIXES)})[ -]?"
_DIVISORS = {
    "beam|bm": u.beam,
    "pix|pixel|px": u.pix,
    "sr|ster|steradian": u.sr,
    r"arcsec(?:\^|\*\*)?2": u.arcsec**2,
}
_JANSKY = re.compile(rf"{_PREFIX}(?:jy|janskys?)(?P<rest>.*)", re.IGNORECASE)
_KELVIN = re.compile(
    _PREFIX + r"k(?:elvin)?[ _,-]?[({]?(?P<scale>cmb|thermo(?:dynamic)?|rj|rayleigh.jeans)?[)}]?",
    re.IGNORECASE,
)


class ParsedUnit(NamedTuple):
    """A unit, and the temperature scale if its spelling names one."""

    unit: u.UnitBase
    temperature: str | None = None


def parse_unit(unit: UnitLike) -> ParsedUnit:
    """Read a unit, or text such as ``JY/BEAM``, ``Jy beam-1``, ``MJY/SR`` or ``uK_CMB``."""
    if isinstance(unit, u.UnitBase) and _is_only_a_name(unit):
        unit = str(unit)
    if not isinstance(unit, str):
        return ParsedUnit(u.Unit(unit))
    text = unicodedata.normalize("NFKC", unit).replace("\N{MINUS SIGN}", "-").strip()
    text = text.removeprefix("[").removesuffix("]").strip()
    if match := _KELVIN.fullmatch(text):
        kelvin = u.Unit(_PREFIXES[match["prefix"].lower()] + "K")
        if not match["scale"]:
            return ParsedUnit(kelvin)
        return ParsedUnit(kelvin, "rayleigh-jeans" if match["scale"][0] in "rR" else "cmb")
    if (match := _JANSKY.fullmatch(text)) and (divisor := _divisor(match["rest"])) is not None:
        return ParsedUnit(u.Unit(_jansky_prefix(match, divisor) + "Jy") / divisor)
    try:
        return ParsedUnit(u.Unit(text))
    except ValueError:
        raise u.UnitsError(
            f"The unit {unit!r} is not known. Write it like mJy, Jy/beam, Jy/pixel, MJy/sr, "
            "uK_CMB or mK_RJ."
        ) from None


def _is_only_a_name(unit: u.UnitBase) -> bool:
    """Whether astropy did not know the unit. Its VOTable reader makes one up for any word."""
    if isinstance(unit, u.UnrecognizedUnit):
        return True
    return any(
        isinstance(base, u.IrreducibleUnit) and not hasattr(u, base.name)
        for base in unit.decompose().bases
    )


def _divisor(text: str) -> u.UnitBase | None:
    if not text:
        return u.one
    for names, unit in _DIVISORS.items():
        forms = rf"\s*(?:/|per)\s*(?:{names})|[ .*]+(?:{names})(?:\^|\*\*)?[({{]?-1[)}}]?"
        if re.fullmatch(forms, text, re.IGNORECASE):
            return unit
    return None


def _jansky_prefix(match: re.Match[str], divisor: u.UnitBase) -> str:
    """Tell milli from mega, which differ only in a letter case that headers often lose."""
    prefix, word = match["prefix"], match.string[: match.start("rest")]
    if prefix not in ("m", "M"):
        return _PREFIXES[prefix.lower()]
    usual = "M" if divisor == u.sr else "m"
    if word.isupper() or word.islower():
        return usual
    if prefix != usual and "Jy" not in word:
        raise u.UnitsError(f"{match.string!r} could be milli- or megajansky. Write mJy or MJy.")
    return prefix


def has_unit(unit: UnitLike | None) -> bool:
    """Whether `unit` says anything: None, blank and dimensionless do not."""
    return unit is not None and str(unit).strip() not in ("", "-", "--", "---")


def unit_of(values: object) -> u.UnitBase | None:
    """The unit of a Quantity, a column, or a masked array that wraps a Quantity; else None."""
    if hasattr(values, "unit"):
        return values.unit
    return getattr(values.data, "unit", None) if isinstance(values, np.ma.MaskedArray) else None


def check_temperature(temperature: str | None) -> str | None:
    """Return the name of a temperature scale in its standard spelling."""
    if temperature is None:
        return None
    name = re.sub("[ _]", "-", str(temperature).strip().lower())
    name = {"rj": "rayleigh-jeans", "thermodynamic": "cmb"}.get(name, name)
    if name not in TEMPERATURES:
        raise ValueError(f"temperature must be 'cmb' or 'rayleigh-jeans', not {temperature!r}.")
    return name


def plain_flux_unit(unit: UnitLike) -> u.UnitBase:
    """The unit for results: that of the input if it is a flux or a flux per beam, else mJy."""
    unit = parse_unit(unit).unit
    return next((plain for plain in (unit, unit * u.beam) if plain.is_equivalent(u.Jy)), u.mJy)


def to_arcsec(angle: u.Quantity, name: str) -> float:
    """One positive angle, or angle per pixel, in arcsec."""
    if isinstance(angle, u.Quantity) and angle.unit.is_equivalent(u.arcsec / u.pix):
        angle = angle * u.pix
    if not (isinstance(angle, u.Quantity) and angle.unit.is_equivalent(u.arcsec)):
        raise u.UnitsError(f"{name} must be an angle, such as 2 * u.arcsec, not {angle!r}.")
    if not (angle.isscalar and 0 < angle.value < float("inf")):
        raise ValueError(f"{name} must be one positive angle, not {angle}.")
    return float(angle.to_value(u.arcsec))


def to_square_arcsec(area: u.Quantity, name: str = "area") -> float:
    if not isinstance(area, u.Quantity) or not area.unit.is_equivalent(u.sr):
        raise u.UnitsError(f"{name} must be a solid angle, such as 1 * u.deg**2, not {area!r}.")
    if not area.isscalar or not 0 < area.value < np.inf:
        raise ValueError(f"{name} must be one positive, finite value, not {area}.")
    return float(area.to_value(u.arcsec**2))


def to_ghz(spectral: u.Quantity, name: str = "spectral") -> float:
    """One wavelength or frequency as a frequency in GHz."""
    if not (isinstance(spectral, u.Quantity) and spectral.unit.is_equivalent((u.m, u.Hz))):
        raise u.UnitsError(
            f"{name} must be a wavelength or a frequency, such as 850 * u.um or 150 * u.GHz, "
            f"not {spectral!r}."
        )
    if not (spectral.isscalar and 0 < spectral.value < float("inf")):
        raise ValueError(f"{name} must be one positive value, not {spectral}.")
    return float(spectral.to_value(u.GHz, u.spectral()))
