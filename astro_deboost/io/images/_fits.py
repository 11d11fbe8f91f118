"""The image that is wanted from a FITS file, with the extensions that belong to it."""

import os
import re
import warnings
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import PathLike, UnitLike
from astro_deboost.io.text._decode import local_file

from ._header import text_in, unit_in
from ._image import HEALPIX_REMEDY, Image
from ._lazy import count_in_words, sample
from ._roles import (
    NOISE_POWER,
    Role,
    is_brightness,
    noise_role_in,
    role_in,
    role_with_unit,
    subject_of,
)
from ._stored import Place, pixels_of
from ._wcs import sky_axes, wcs_of_header

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header, ImageHDU

Extension = int | str | tuple[str, int]

_KIND_KEYWORDS = ("UTYPE", "EXTNAME", "HDUCLAS2", "BTYPE")
_OF_ONE_HDU = re.compile(r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|EXTNAME|EXTVER|BSCALE|BZERO|BLANK|BTYPE")
OF_A_WCS = re.compile(r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|PC|CD|PV)[\d_]+")


def split_extension(path: PathLike) -> tuple[str, Extension | None]:
    """Take apart ``map.fits[ERROR]``, unless a file has that very name."""
    name = os.fspath(path)
    match = re.fullmatch(r"(.+)\[\s*([^\],]+?)\s*(?:,\s*(\d+)\s*)?\]", name)
    if not match or Path(name).expanduser().exists():
        return name, None
    if match[3]:
        return match[1], (match[2], int(match[3]))
    return match[1], int(match[2]) if match[2].isdecimal() else match[2]


@contextmanager
def opened(path: PathLike) -> Iterator["HDUList"]:
    from astropy.io import fits

    file = local_file(path)
    try:
        with file.open("rb") as stream, warnings.catch_warnings():
            # Cards that are not standard do no harm, but an extension that is lost does.
            warnings.filterwarnings("ignore", "(?!Error validating)", module=r"astropy\.io\.fits")
            with fits.open(
                stream, memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True
            ) as hdus:
                yield hdus
    except (OSError, EOFError, TypeError, zlib.error, fits.VerifyError) as error:
        reason = "it does not start as one." if "No SIMPLE card" in str(error) else error
        raise OSError(f"Cannot read {path} as a FITS image: {reason}") from error


@dataclass(frozen=True, eq=False)
class _Layer:
    """An extension that holds an image, before its data are read."""

    number: int
    hdu: "ImageHDU"
    role: Role | None

    @property
    def name(self) -> str:
        return repr(self.hdu.name) if self.hdu.name else str(self.number)

    @property
    def subject(self) -> tuple[str, int]:
        return subject_of(self.hdu.name), self.hdu.ver

    @property
    def may_be_sky(self) -> bool:
        if self.role is not None:
            return self.role is Role.SKY
        return self.hdu.name in ("", "PRIMARY") or is_brightness(unit_in(self.hdu.header))


def has_extension(hdus: "HDUList", name: str) -> bool:
    return any(hdu.name.upper() == name.strip().upper() for hdu in hdus)


def read_hdus(
    hdus: "HDUList",
    extension: Extension | None,
    wanted: Collection[Role],
    file_name: str,
    file: Path | None = None,
) -> Image:
    """The extension that is named, or else the best that has a wanted role, or else the sky's.

    The pixels are left in `file`, if that is given.
    """
    where = file_name or "the FITS file"
    layers = [
        _Layer(number, hdu, _role(hdu.header))
        for number, hdu in enumerate(hdus)
        if hdu.is_image and len(hdu.shape) >= 2
    ]
    skies = [layer for layer in layers if layer.may_be_sky]
    if extension is not None:
        chosen = _named(hdus, layers, extension, where)
    elif not layers:
        _refuse_healpix(hdus, where)
        raise ValueError(f"There is no image in {where}.")
    else:
        chosen = _choose(layers, skies, wanted, where)

    def read(layer: _Layer, like: Image | None = None) -> Image:
        label = where if len(layers) == 1 else f"the extension {layer.name} of {where}"
        header = _with_inherited(layer.hdu, hdus)
        place = None if file is None else Place(file, layer.number)
        return replace(read_hdu(layer.hdu, label, header, like, place), file_name=file_name)

    if wanted and chosen not in skies and skies:
        sky = next((each for each in skies if chosen in _companions(each, layers, skies)), None)
        return read(chosen, read(sky) if sky else None)
    image = read(chosen)
    if chosen.role in (None, Role.SKY) and Role.RMS in wanted and len(layers) == 1:
        return replace(image, role=noise_role_in(file_name))
    own = _companions(chosen, layers, skies)
    if mask := _best(own, [Role.MASK]):
        is_astropys = any("UTYPE" in layer.hdu.header for layer in layers)
        image = _masked(image, read(mask), is_astropys)
    noise, gain = _best(own, NOISE_POWER), _best(own, [Role.GAIN])
    return replace(
        image,
        noise=read(noise, image) if noise else None,
        gain=read(gain, image) if gain else None,
    )


def _role(header: "Header") -> Role | None:
    # BTYPE is often copied from the image, so any word for something else outweighs 'Intensity'.
    roles = [role for key in _KIND_KEYWORDS if (role := role_in(text_in(header, key)))]
    named = next((role for role in roles if role is not Role.SKY), roles[0] if roles else None)
    return role_with_unit(named, unit_in(header))


def _named(hdus: "HDUList", layers: Sequence[_Layer], extension: Extension, where: str) -> _Layer:
    try:
        hdu = hdus[extension]
    except (KeyError, IndexError):
        names = [each.name for each in hdus]
        raise ValueError(f"There is no extension {extension!r} in {where}, only {names}.") from None
    if layer := next((layer for layer in layers if layer.hdu is hdu), None):
        return layer
    _refuse_healpix([hdu], where)
    raise ValueError(
        f"The extension {extension!r} of {where} holds no image. Those that do are: "
        f"{_listed(layers) or 'none'}."
    )


def _choose(
    layers: Sequence[_Layer], skies: Sequence[_Layer], wanted: Collection[Role], where: str
) -> _Layer:
    stated = [layer for layer in skies if layer.role is Role.SKY]
    first = next(iter(skies), None) or next((each for each in layers if not each.role), layers[0])
    if stated and first.hdu.name not in ("", "PRIMARY"):
        first = stated[0]
    rivals = [layer for layer in skies if layer is not first]
    if first.role is Role.SKY:
        rivals = [layer for layer in rivals if layer.role is Role.SKY]
    chosen = _best(_companions(first, layers, skies), wanted) or first
    if chosen is first and Role.RMS in wanted and first.role not in wanted:
        if any(layer is not first and layer.role is not Role.MASK for layer in layers):
            raise ValueError(
                f"None of the images in {where} is named as a noise: {_listed(layers)}. Name the "
                f"one that is, as in '{where}[{layers[-1].hdu.name or layers[-1].number}]'."
            )
    elif rivals and Role.KERNEL not in wanted:
        warn_the_caller(
            f"There are several images in {where}: {_listed(layers)}. The extension "
            f"{chosen.name} is taken. Give hdu, or name one as in '{where}[{chosen.number}]'."
        )
    return chosen


def _listed(layers: Sequence[_Layer]) -> str:
    return ", ".join(layer.name for layer in layers)


def _best(layers: Sequence[_Layer], roles: Collection[Role]) -> _Layer | None:
    # Herschel's stDev is the scatter of the samples in a pixel, and stands before their error.
    ordered = sorted(layers, key=lambda layer: "DEV" in layer.hdu.name.upper())
    return next((layer for role in roles for layer in ordered if layer.role is role), None)


def _companions(sky: _Layer, layers: Sequence[_Layer], skies: Sequence[_Layer]) -> list[_Layer]:
    """The extensions that describe `sky`: by their names, or else by following it in the file."""
    others = [layer for layer in layers if layer is not sky and layer not in skies]
    rivals = [layer for layer in skies if layer is not sky]
    if all(rival.subject != sky.subject for rival in rivals):
        named = [layer for layer in others if layer.subject == sky.subject]
        others = [each for each in others if all(each.subject != r.subject for r in rivals)]
    else:
        named = []
    end = min((each.number for each in rivals if each.number > sky.number), default=np.inf)
    return named + [each for each in others if not rivals or sky.number < each.number < end]


def _refuse_healpix(hdus: "Sequence[ImageHDU]", where: str) -> None:
    if any(
        text_in(hdu.header, "PIXTYPE").upper() == "HEALPIX" or "NSIDE" in hdu.header for hdu in hdus
    ):
        raise ValueError(f"The map in {where} is in HEALPix pixels. {HEALPIX_REMEDY}")


def _with_inherited(hdu: "ImageHDU", hdus: "HDUList") -> "Header":
    """An extension's header, with what the primary header and a table of beams add to it."""
    header, primary = readable(hdu.header), hdus[0]
    if hdu is not primary:
        # A primary image's unit is its own; `read_hdu` knows which extensions share it.
        skip_unit = unit_in(header) is not None or len(primary.shape) >= 2
        skip_wcs = sky_axes(header) is not None or primary.shape not in ((), hdu.shape)
        for card in readable(primary.header).cards:
            key = card.keyword
            is_skipped = (skip_unit and "UNIT" in key) or (skip_wcs and OF_A_WCS.fullmatch(key))
            if key == "HISTORY" or not (key in header or is_skipped or _OF_ONE_HDU.fullmatch(key)):
                header.append(card)
    if "BMAJ" not in header and has_extension(hdus, "BEAMS") and not hdus["BEAMS"].is_image:
        table = hdus["BEAMS"]
        for key in ("BMAJ", "BMIN", "BPA"):
            if key in table.columns.names and len(set(table.data[key])) == 1:
                unit = table.columns[key].unit or ("deg" if key == "BPA" else "arcsec")
                header[key] = float(table.data[key][0]) * u.Unit(unit).to(u.deg)
    return header


def readable(header: "Header") -> "Header":
    """A copy of a header, without the cards that cannot be parsed."""
    from astropy.io import fits

    copy = fits.Header()
    for card in header.cards:
        try:
            value = None if isinstance(card.value, fits.Undefined) else card.value
            if card.keyword not in ("", "COMMENT") and value is not None:
                copy.append(card, end=True)
        except (fits.VerifyError, ValueError):
            continue
    return copy.copy()


def read_hdu(
    hdu: "ImageHDU",
    label: str,
    header: "Header | None" = None,
    sky: Image | None = None,
    place: Place | None = None,
) -> Image:
    """One HDU. It takes the unit and WCS that it lacks from the `sky` that it describes."""
    if not (hdu.is_image and hdu.shape):
        _refuse_healpix([hdu], label)
        raise ValueError(f"The HDU {hdu.name!r} holds no image. Choose another, or give the file.")
    header = readable(hdu.header) if header is None else header
    role, values = _role(hdu.header), pixels_of(hdu, header, label, place)
    unit: UnitLike | None = unit_in(header)
    wcs = wcs_of_header(header, label)
    if sky is not None:
        unit = unit or sky.unit
        wcs = wcs or (sky.wcs if sky.values.shape == values.shape else None)
    return Image(values, unit, header, wcs, label, role)


def _masked(image: Image, mask: Image, marks_bad: bool) -> Image:
    """Astropy marks the bad pixels, and many surveys the good ones."""
    if mask.values.shape != image.values.shape:
        return image
    values, marks = sample(image.values, mask.values)
    is_bad, marked = mask.values != 0, marks != 0
    has_data = np.isfinite(values) & (values != 0)
    if not marks_bad and np.count_nonzero(marked & has_data) > np.count_nonzero(has_data) / 2:
        is_bad, marked = ~(mask.values > 0), ~(marks > 0)
        if np.any(marked & has_data):
            warn_the_caller(
                f"Most pixels are marked in {mask.label}, so those are taken as the good ones. "
                "To settle it, give an NDData whose mask is True at the bad pixels."
            )
    note = f"{count_in_words(marked, mask.values.shape)} pixels are masked by {mask.label}."
    return replace(image, values=np.where(is_bad, np.nan, image.values), notes=(note,))
