"""Images as FITS files, with the cards by which they are read again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._files import atomic_write
from astro_deboost._support._types import PathLike
from astro_deboost.io._meta import plain_text

from ._header import HeaderBeam

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS


@dataclass(frozen=True, eq=False)
class Plane:
    """One extension. ``pixel`` is in arcsec, and is written if there is no WCS."""

    name: str
    values: Array
    wcs: "WCS | None"
    pixel: float
    unit: str | None = None
    beam: HeaderBeam | None = None
    spectral: u.Quantity | None = None
    cards: Mapping[str, str] = field(default_factory=dict)
    comments: Sequence[str] = ()


def write_images(groups: Sequence[Sequence[Plane]], path: PathLike, *, overwrite: bool) -> None:
    """The planes of a group share an EXTVER, from 1. A lone group starts in the primary HDU."""
    from astropy.io import fits

    hdus = fits.HDUList([] if len(groups) == 1 else [fits.PrimaryHDU()])
    for version, planes in enumerate(groups, 1):
        for plane in planes:
            kind = fits.ImageHDU if hdus else fits.PrimaryHDU
            hdus.append(kind(plane.values.astype(np.float32), _header(plane, version)))
    with atomic_write(path, overwrite=overwrite) as draft:
        hdus.writeto(draft)


def _header(plane: Plane, version: int) -> "Header":
    from astropy.io import fits

    header = fits.Header({"EXTNAME": plane.name, "EXTVER": version})
    if plane.wcs is not None:
        header.update(plane.wcs.to_header(relax=True))
    else:
        header.update(CDELT1=plane.pixel, CDELT2=plane.pixel, CUNIT1="arcsec", CUNIT2="arcsec")
    if plane.unit is not None:
        header["BUNIT"] = plane.unit
    if (beam := plane.beam) is not None:
        header["BMAJ"] = beam.major / 3600, f"[deg] {beam.evidence}"
        header["BMIN"] = beam.minor / 3600, "[deg]"
        header["BPA"] = beam.angle, "[deg] east of north"
    if plane.spectral is not None and plane.spectral.unit.is_equivalent(u.Hz):
        header["FREQ"] = plane.spectral.to_value(u.Hz), "[Hz]"
    elif plane.spectral is not None:
        header["WAVELEN"] = plane.spectral.to_value(u.um), "[um]"
    for key, text in plane.cards.items():
        header[key] = plain_text(text)
    for text in plane.comments:
        header.add_comment(text.encode("unicode_escape").decode("ascii"))
    return header
