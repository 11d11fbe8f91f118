"""What an image holds, by its name and its unit."""

import enum
import re

import astropy.units as u

from astro_deboost._support._types import UnitLike
from astro_deboost._support._units import has_unit, parse_unit


class Role(enum.Enum):
    SKY = "an image of the sky"
    RMS = "an rms"
    VARIANCE = "a variance"
    INVERSE_VARIANCE = "an inverse variance"
    WEIGHT = "a relative weight"
    EXPOSURE = "an exposure"
    MASK = "a mask"
    GAIN = "a primary beam"
    BACKGROUND = "a background"
    KERNEL = "an image of the beam"
    OTHER = "a by-product"


#: The forms of noise, the best first, each with the power of the rms that it holds.
NOISE_POWER = {
    Role.RMS: 1,
    Role.VARIANCE: 2,
    Role.INVERSE_VARIANCE: -2,
    Role.WEIGHT: -2,
    Role.EXPOSURE: -2,
}
# The first that matches holds, so that SIGNAL_TO_NOISE is no noise and FLUX_ERROR is no flux.
_WORDS = {
    Role.OTHER: "snr|sn|s n|s2n|sig 2 noise|sig(nal)? to noise|significance|model|resid(ual)?s?|"
    "quality|con|context|alpha|jack ?knife|jk",
    Role.INVERSE_VARIANCE: "ivar|ivm|inv(erse)? ?var(iance)?",
    Role.VARIANCE: "var|variance",
    Role.RMS: "rms|rmsd|err|errors?|noise|sigma|unc|uncert|uncertainty|std|std? ?dev|sensitivity",
    Role.WEIGHT: "weights?|wht|wgt|wt",
    Role.EXPOSURE: "exp|exposure|exptime|coverage|cov|n?hits?|time",
    Role.MASK: "mask|flags?|dq|bpm",
    Role.GAIN: "pb|primary ?beam|gain",
    Role.BACKGROUND: "background|bkg|bkgd|bg",
    Role.KERNEL: "psf|prf|kernel|beam",
    Role.SKY: "sci|science|image|signal|flux|data|map|intensity",
}
_PATTERNS = {role: re.compile(rf"\b(?:{words})(?:map)?\b") for role, words in _WORDS.items()}
# BKG_SUBTRACTED is no background, nor is PB_CORRECTED a primary beam.
_TREATMENT = re.compile(r"\b\w+ (sub|subtracted|corr?|corrected|weighted|smoothed)\b|per beam")
_POWER = re.compile(r"(?P<over>1\s*/\s*)?(?P<base>.+?)\s*(?:\^|\*\*)?[({]?(?P<power>-?2)[)}]?")
_BRIGHTNESSES = (u.Jy, u.Jy / u.beam, u.Jy / u.pix, u.Jy / u.sr, u.K)


def words_of(name: object) -> str:
    """A name in lower case, with a space between its words: ``noiseMap_850`` has three."""
    return " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", str(name))).lower()


def role_in(name: object) -> Role | None:
    words = _TREATMENT.sub("", words_of(name))
    return next((role for role, pattern in _PATTERNS.items() if pattern.search(words)), None)


def noise_role_in(file_name: str) -> Role | None:
    """The form of noise that a file's name states. Names also tell how an image was weighted."""
    words = words_of(file_name)
    order = (Role.INVERSE_VARIANCE, Role.VARIANCE, Role.RMS, Role.WEIGHT)
    return next((role for role in order if _PATTERNS[role].search(words)), None)


def subject_of(name: str) -> str:
    """What is left of a name without its role, by which PSW_ERROR belongs to PSW_IMAGE."""
    words = words_of(name).replace("primary", "")
    for pattern in _PATTERNS.values():
        words = pattern.sub("", words)
    return " ".join(words.split())


def is_brightness(unit: UnitLike | None) -> bool:
    try:
        return has_unit(unit) and parse_unit(unit).unit.is_equivalent(_BRIGHTNESSES)
    except u.UnitsError:
        return False


def split_power(unit: UnitLike | None) -> tuple[UnitLike | None, int]:
    """A map's unit and the power of it that `unit` is: 2 or -2, or else 1."""
    if not has_unit(unit) or is_brightness(unit):
        return unit, 1
    if isinstance(unit, str) and (match := _POWER.fullmatch(unit.strip())):
        base = re.sub(r"^[(\[](.*)[)\]]$", r"\1", match["base"])
        if is_brightness(base):
            return base, int(match["power"]) * (-1 if match["over"] else 1)
    try:
        parsed = parse_unit(unit).unit
    except u.UnitsError:
        return unit, 1
    roots = ((parsed ** (1 / power), power) for power in (2, -2))
    return next(((root, power) for root, power in roots if is_brightness(root)), (unit, 1))


def role_with_unit(named: Role | None, unit: UnitLike | None) -> Role | None:
    """A squared unit says more than a name such as NOISE or WEIGHT.

    A plain unit says nothing, as writers copy the image's header to its variance and weight.
    """
    return {2: Role.VARIANCE, -2: Role.INVERSE_VARIANCE}.get(split_power(unit)[1], named)
