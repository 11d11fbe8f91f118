"""Whether a file holds an image, a catalogue or both, from its headers alone."""

import re
from pathlib import Path
from typing import NamedTuple

from astro_deboost._support._types import PathLike

from ._fits import opened, split_extension

# The tables that CASA, AIPS, HIPE, Starlink and the FITS standard store beside an image.
_ANCILLARY = re.compile(r"BEAMS|AIPS \w\w|HISTORY.*|(.*\.)?PROVENANCE.*|WCS-TAB|HDRTAB|ASDF")


class Contents(NamedTuple):
    has_image: bool = False
    has_catalog: bool = False


def contents_of(path: PathLike) -> Contents:
    """Neither, for anything but a FITS file. A map in HEALPix pixels counts as an image."""
    name, extension = split_extension(path)
    if not Path(name).expanduser().is_file():  # A pipe can be read only once.
        return Contents()
    try:
        with opened(name) as hdus:
            images = [h for h in hdus if h.is_image and sum(n > 1 for n in h.shape) >= 2]
            tables = [h for h in hdus if not h.is_image and "TFIELDS" in h.header]
            healpix = [h for h in tables if h.header.get("PIXTYPE") == "HEALPIX"]
            others = [h for h in tables if not _ANCILLARY.fullmatch(h.name.upper())]
    except (OSError, ValueError, Warning):  # which the catalogue's reader will explain
        return Contents()
    return Contents(bool(images or healpix), extension is None and len(others) > len(healpix))
