"""The two axes of an image that lie on the sky, whatever is said of the others."""

import re
import warnings
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyWarning

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

_LONGITUDE = re.compile(r"(RA|.LON)(-.*)?")
_LATITUDE = re.compile(r"(DEC|.LAT)(-.*)?")
_OF_ONE_AXIS = re.compile(r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|PV|PS)0?(\d)(_\d+)?")
_OF_TWO_AXES = re.compile(r"(PC|CD)0*(\d)[_0]0*(\d)")
_OF_THE_SKY = re.compile(
    r"L(ON|AT)POLE|RADEC?SYS|EQUINOX|EPOCH|MJD-OBS|DATE-OBS|[AB]P?_(ORDER|\d+_\d+)"
)
_STEPS = ("CDELT1", "CD1_1", "CD1_2", "PC1_1", "PC1_2")


def axis_types(header: "Header") -> dict[int, str]:
    return {n: str(header[f"CTYPE{n}"]).strip().upper() for n in range(10) if f"CTYPE{n}" in header}


def sky_axes(header: "Header") -> tuple[int, int] | None:
    """The numbers of the two celestial axes, the lower first."""
    types = axis_types(header)
    found = [
        next((axis for axis, name in types.items() if pattern.fullmatch(name)), 0)
        for pattern in (_LONGITUDE, _LATITUDE)
    ]
    return (min(found), max(found)) if all(found) else None


def wcs_of_header(header: "Header", label: str) -> "WCS | None":
    from astropy.wcs import WCS

    axes = sky_axes(header)
    cards = _cards_of_axes(header, axes) if axes else {}
    if not any(key in cards for key in _STEPS):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # about dates and old keywords
            wcs = WCS(type(header)(cards))
            wcs.wcs.set()
    except (ValueError, MemoryError) as error:  # wcslib reports a bad distortion as the second
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(
            f"The WCS of {label} cannot be used: {reason} Correct the header, or give the bare "
            "array with its unit and pixel_scale."
        ) from None
    return wcs if wcs.has_celestial else None


def _cards_of_axes(header: "Header", axes: tuple[int, int]) -> dict[str, object]:
    number = {str(axis): new for new, axis in enumerate(axes, start=1)}
    cards: dict[str, object] = {}
    for key in header:
        if (match := _OF_ONE_AXIS.fullmatch(key)) and match[2] in number:
            new = f"{match[1]}{number[match[2]]}{match[3] or ''}"
        elif (match := _OF_TWO_AXES.fullmatch(key)) and {match[2], match[3]} <= set(number):
            new = f"{match[1]}{number[match[2]]}_{number[match[3]]}"
        elif _OF_THE_SKY.fullmatch(key):
            new = key
        else:
            continue
        if (value := _standard_value(new, header[key])) not in (None, ""):
            cards[new] = value
    return cards


def _standard_value(key: str, value: object) -> object:
    """wcslib silently skips a number in quotes."""
    if not isinstance(value, str):
        return value
    if key.startswith("CUNIT"):
        return re.sub(r"(deg|rad|arcsec|arcmin)[a-z]*", r"\1", value.strip().lower())
    try:
        return float(value.removeprefix("J") if key == "EQUINOX" else value)
    except ValueError:
        return value.strip().upper()


def wcs_of_object(wcs: "WCS | None", shape: tuple[int, ...], label: str) -> "WCS | None":
    """The celestial part of a FITS WCS, or of any other with astropy's common interface."""
    from astropy.wcs import WCS
    from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

    if isinstance(wcs, WCS):
        if wcs.naxis == 2:
            return wcs.deepcopy() if wcs.has_celestial else None
        return wcs_of_header(header_of_wcs(wcs), label)
    low = getattr(wcs, "low_level_wcs", wcs)
    if low is None or not hasattr(low, "world_axis_physical_types"):
        return None
    if low.pixel_n_dim > 2:
        low = SlicedLowLevelWCS(low, tuple(0 if length == 1 else slice(None) for length in shape))
    on_sky = [str(kind).startswith("pos.") for kind in low.world_axis_physical_types]
    return HighLevelWCSWrapper(low) if on_sky == [True, True] else None


def header_of_wcs(wcs: "WCS") -> "Header":
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        return wcs.to_header(relax=True)


def plain_step(header: "Header") -> float | None:
    """The side of a square pixel in arcsec, from a header with angles but no place on the sky."""
    cards = _cards_of_axes(header, (1, 2))
    try:
        sides = [
            abs(u.Quantity(cards[f"CDELT{n}"], cards[f"CUNIT{n}"]).to_value(u.arcsec))
            for n in (1, 2)
        ]
    except (KeyError, ValueError, TypeError, u.UnitsError):
        return None
    return float(sides[0]) if sides[0] > 0 and np.isclose(sides[0], sides[1], rtol=1e-3) else None
