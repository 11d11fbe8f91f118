"""What a header says of the unit, the beam, the frequency and how the image was made."""

import re
from typing import TYPE_CHECKING, NamedTuple

import astropy.units as u
import numpy as np

from astro_deboost._support._units import has_unit

from ._roles import words_of
from ._wcs import axis_types

if TYPE_CHECKING:
    from astropy.io.fits import Header

_UNIT_KEYWORDS = ("BUNIT", "SIGUNIT", "ZUNITS", "QTTY____", "UNITS", "UNIT")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AIPS_BEAM = re.compile(rf"BMAJ\s*=\s*({_NUMBER})\s+BMIN\s*=\s*({_NUMBER})\s+BPA\s*=\s*({_NUMBER})")
_ANGLES = {r"arc ?sec\w*": u.arcsec, r"arc ?min\w*": u.arcmin, r"deg\w*": u.deg}
_SPECTRAL_UNITS = {
    "um|microns?|micromet(?:er|re)s?": u.um,
    "mm": u.mm,
    "cm": u.cm,
    "nm": u.nm,
    "m|met(?:er|re)s?": u.m,
    "hz": u.Hz,
    "khz": u.kHz,
    "mhz": u.MHz,
    "ghz": u.GHz,
    "thz": u.THz,
}
# With the unit that the standard gives each, or that alone puts its value in range.
_SPECTRAL_KEYWORDS = {
    **dict.fromkeys(("FREQ", "FREQUENC", "REFFREQ", "OBSFREQ"), u.Hz),
    **dict.fromkeys(("WAVELEN", "WAVELNTH", "WVLNGTH", "WAVELENG", "WAVE", "LAMBDA")),
    **dict.fromkeys(("RESTFRQ", "RESTFREQ"), u.Hz),
    "RESTWAV": u.m,
}
_SPECTRAL_RANGE = (5e6, 1e15)  # Hz
_HYDROGEN_LINE = 1420405752  # Hz, which CASA writes as the rest frequency of any image
_INTERFEROMETERS = re.compile(
    r"\b(alma|aca|[ej]?vla|vlba|evn|askap|atca|meerkat|lofar|mwa|u?gmrt|wsrt|apertif|noema|pdbi|"
    r"sma|carma|e?merlin|ami|most|ska)\b"
)
_SINGLE_DISHES = re.compile(
    r"\b(jcmt|scuba|herschel|spire|pacs|planck|spt|act|apex|laboca|lmt|aztec|toltec|nika|30 m|"
    r"gbt|mustang|cso|blast|parkes|effelsberg|arecibo|fast|spitzer)\b"
)
_IMAGERS = re.compile(
    r"\b(CLEAN|clean(?=\()|(?<==)clean|(?i:tclean|wsclean|imagr|restor|ddfacet|askapsoft|difmap))\b"
)
_MATCHED = re.compile(
    r"(?<![a-z])(?<!no.)(?<!non.)(?<!not.)(?:match(?:ed)?[ _-]?filter(?:ed|ing)?|mfilt)(?![a-z])"
    r"(?!\s*[=:]\s*(?:0|f|no))",
    re.IGNORECASE,
)


class HeaderBeam(NamedTuple):
    """FWHMs in arcsec, and the major axis's angle in degrees east of north, if it is given."""

    major: float
    minor: float
    angle: float | None
    evidence: str


def text_in(header: "Header", keyword: str) -> str:
    """Some writers leave a comment inside the value: 'Jy/pix      / Unit of the map'."""
    value = header.get(keyword)
    return "" if value is None else re.split(r"\s\s+/\s", str(value))[0].strip()


def number_in(header: "Header", keyword: str) -> float | None:
    match = re.match(_NUMBER, text_in(header, keyword))
    return float(match[0]) if match else None


def unit_in(header: "Header") -> str | None:
    return next(filter(has_unit, (text_in(header, keyword) for keyword in _UNIT_KEYWORDS)), None)


def beam_in(header: "Header") -> HeaderBeam | None:
    for keys in (("BMAJ", "BMIN", "BPA"), ("CLEANBMJ", "CLEANBMN", "CLEANBPA")):
        major, minor, angle = (number_in(header, key) for key in keys)
        if major and major > 0:
            unit = _stated_unit(header, keys[0], _ANGLES) or u.deg
            widths = (width * unit.to(u.arcsec) for width in (major, minor or major))
            return _ellipse(*widths, angle=angle, evidence=", ".join(keys))
    if found := _AIPS_BEAM.findall(_history(header)):
        major, minor, angle = map(float, found[-1])
        if major > 0 and minor > 0:
            return _ellipse(3600 * major, 3600 * minor, angle=angle, evidence="AIPS's history")
    return None


def _ellipse(*widths: float, angle: float | None, evidence: str) -> HeaderBeam:
    if widths[1] > widths[0] and angle is not None:
        angle += 90
    return HeaderBeam(max(widths), min(widths), angle, evidence)


def _stated_unit(header: "Header", keyword: str, units: dict[str, u.Unit]) -> u.Unit | None:
    """The unit that follows a value, or that its comment names."""
    for text in (text_in(header, keyword), header.comments[keyword]):
        for spelling, unit in units.items():
            if re.search(rf"(?<![a-z/])(?:{spelling})(?![a-z/])", text, re.IGNORECASE):
                return unit
    return None


def spectral_in(header: "Header") -> tuple[u.Quantity, str] | None:
    """The image's frequency or wavelength, and where it is stated."""
    found: list[tuple[float | None, u.Unit | None, str]] = []
    types = axis_types(header)
    for axis, name in types.items():
        if unit := {"FREQ": u.Hz, "WAVE": u.m, "AWAV": u.m}.get(name[:4]):
            if text_in(header, f"CUNIT{axis}"):
                unit = _stated_unit(header, f"CUNIT{axis}", _SPECTRAL_UNITS)
            found.append((_first_value(header, axis), unit, f"the axis {name}"))
    has_velocity = any(name[:4] in ("VRAD", "VOPT", "VELO", "FELO") for name in types.values())
    for keyword, unit in _SPECTRAL_KEYWORDS.items():
        value = number_in(header, keyword)
        if value and (has_velocity or abs(value - _HYDROGEN_LINE) > 1e3):
            stated = _stated_unit(header, keyword, _SPECTRAL_UNITS)
            found.append((value, stated or unit, f"the keyword {keyword}"))
    for value, unit, evidence in found:
        if value and unit and value > 0:
            hertz = (value * unit).to_value(u.Hz, u.spectral())
            if _SPECTRAL_RANGE[0] < hertz < _SPECTRAL_RANGE[1]:
                return _in_usual_unit(value * unit), evidence
    return None


def _in_usual_unit(spectral: u.Quantity) -> u.Quantity:
    small, large = (u.MHz, u.GHz) if spectral.unit.is_equivalent(u.Hz) else (u.um, u.mm)
    return spectral.to(large if spectral >= 1 * large else small)


def _first_value(header: "Header", axis: int) -> float | None:
    value, pixel, step, scale, matrix = (
        number_in(header, key.format(axis))
        for key in ("CRVAL{}", "CRPIX{}", "CDELT{}", "PC{0}_{0}", "CD{0}_{0}")
    )
    if value is None or pixel is None:
        return value
    return value + (1 - pixel) * (matrix or (step or 0) * (scale or 1))


def stokes_in(header: "Header") -> str | None:
    """The name of the plane, if it is a polarisation that holds no total flux."""
    for axis, name in axis_types(header).items():
        if name == "STOKES":
            return {2: "Q", 3: "U", 4: "V"}.get(int(np.rint(_first_value(header, axis) or 1)))
    return None


def _history(header: "Header") -> str:
    return "\n".join(map(str, header.get("HISTORY", ())))


def _telescope(header: "Header") -> str:
    names = (text_in(header, key).lower() for key in ("TELESCOP", "INSTRUME", "INSTRMNT"))
    return words_of(" ".join(names))


def interferometer_evidence(header: "Header") -> str | None:
    """What shows that the image is an interferometer's, if anything does."""
    telescope = _telescope(header)
    if _SINGLE_DISHES.search(telescope):
        return None
    if match := _INTERFEROMETERS.search(telescope):
        return f"the telescope is {match[0].upper()}"
    if match := _IMAGERS.search(f"{text_in(header, 'ORIGIN')} {_history(header)}"):
        return f"it was made by {match[0]}"
    # Single dishes state a beam too, but a round one, and do not use the projections of synthesis.
    is_synthesis = any(name.endswith(("-SIN", "-NCP")) for name in axis_types(header).values())
    if (beam := beam_in(header)) and (is_synthesis or beam.minor < 0.99 * beam.major):
        return "it has a restoring beam"
    return None


def filter_evidence(header: "Header", file_name: str) -> str | None:
    """What shows that a matched filter was applied, if anything does."""
    for keyword in ("EXTNAME", "RECIPE", "PRODUCT", "PRODID", "LABEL", "BTYPE"):
        if _MATCHED.search(text_in(header, keyword)):
            return f"{keyword} is {text_in(header, keyword)!r}"
    if match := _MATCHED.search(_history(header)):
        return f"its history has {match[0]!r}"
    # The SCUBA-2 pipeline adds _mf to the name of what it filters.
    names = words_of(f"{file_name} {text_in(header, 'PRODUCT')}").split()
    if "mf" in names and re.search("scuba|jcmt", _telescope(header)):
        return "its name has the 'mf' of SCUBA-2's filtered maps"
    return None


def correction_evidence(header: "Header", file_name: str) -> str | None:
    """What shows that the image was divided by its primary beam, if anything does.

    CASA's ``pbcor=True`` does not: it is in the history of the uncorrected image too.
    """
    name = file_name.lower()
    if re.search(r"(?<!non)(?<!no)(?<!un)(?<!no[_-])(?<!non[_-])pb[_-]?cor|image-pb", name):
        return f"its name is {file_name}"
    match = re.search(r"\bimpbcor\b|\blinmos\b|^PBCOR\b", _history(header), re.MULTILINE)
    return f"its history has {match[0]}" if match else None
