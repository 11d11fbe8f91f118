"""Images as FITS files, with the cards by which they are read again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import TYPE_CHECKING, BinaryIO

import astropy.units as u
import numpy as np

from astro_deboost._support._files import zipped_write
from astro_deboost._support._types import PathLike
from astro_deboost.io._meta import plain_text

from ._header import HeaderBeam
from ._lazy import Pixels, Window, blocks, cut

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

_RECORD = 2880  # bytes
_STORED = np.dtype(">f4")


@dataclass(frozen=True, eq=False)
class Plane:
    """One extension. ``pixel`` is in arcsec, and is written if there is no WCS."""

    name: str
    values: Pixels
    wcs: "WCS | None"
    pixel: float
    unit: str | None = None
    beam: HeaderBeam | None = None
    spectral: u.Quantity | None = None
    cards: Mapping[str, str] = field(default_factory=dict)
    comments: Sequence[str] = ()
    windows: Sequence[Window] = ()  # in which the values are best asked for


def write_images(groups: Sequence[Sequence[Plane]], path: PathLike, *, overwrite: bool) -> None:
    """The planes of a group share an EXTVER, from 1. A lone group starts in the primary HDU."""
    from astropy.io import fits

    with zipped_write(path, overwrite=overwrite, level=1) as draft, draft.open("wb") as stream:
        if len(groups) > 1:
            stream.write(fits.PrimaryHDU().header.tostring().encode("ascii"))
        for version, planes in enumerate(groups, 1):
            for _, alike in groupby(planes, lambda each: (each.values.shape, each.windows)):
                _write_together(stream, list(alike), version)


def _write_together(stream: BinaryIO, planes: Sequence[Plane], version: int) -> None:
    """Add planes a window at a time, as one calculation may give that window of them all."""
    from astropy.io import fits

    shape, starts = planes[0].values.shape, []
    size = -(-shape[0] * shape[1] * _STORED.itemsize // _RECORD) * _RECORD
    for plane in planes:
        kind = fits.ImageHDU if stream.tell() else fits.PrimaryHDU
        header = kind(np.broadcast_to(np.float32(0), shape), _header(plane, version)).header
        if kind is fits.PrimaryHDU:
            header.set("EXTEND", True, after="NAXIS2")
        stream.write(header.tostring().encode("ascii"))
        starts.append(stream.tell())
        stream.truncate(stream.seek(starts[-1] + size))
    for rows, columns in planes[0].windows or blocks(shape):
        parts = cut([plane.values for plane in planes], rows, columns)
        for start, part in zip(starts, parts, strict=True):
            for row, line in enumerate(part, rows.start):
                stream.seek(start + (row * shape[1] + columns.start) * _STORED.itemsize)
                stream.write(line.astype(_STORED).tobytes())
    stream.seek(starts[-1] + size)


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
