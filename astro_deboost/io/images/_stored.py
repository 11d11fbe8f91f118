"""The numbers that an HDU stores, as physical values: all of them, or a window from its file."""

import threading
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from astro_deboost._support._arrays import Array

from ._header import number_in
from ._image import plane, plane_shape, without_blanks
from ._lazy import Lazy, Pixels, require_room, strips

if TYPE_CHECKING:
    from astropy.io.fits import Header, ImageHDU

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_FILTERS = threading.Lock()  # Threads share the filters of warnings.


class _Scaling(NamedTuple):
    scale: float
    zero: float
    blank: float | None

    @classmethod
    def of(cls, header: "Header") -> "_Scaling":
        """Astropy drops these keywords once it has applied them."""
        scale, zero, blank = (number_in(header, key) for key in ("BSCALE", "BZERO", "BLANK"))
        return cls(scale or 1.0, zero or 0.0, blank)

    def apply(self, data: Array) -> Array:
        scale, zero, blank = self
        # Integers of the other signedness are stored with an offset, which astropy applies and
        # keeps.
        offset = {"u": 2.0 ** (8 * data.itemsize - 1), "i": -128.0}.get(data.dtype.kind)
        if scale == 1 and zero == offset and (data.dtype.kind == "i") == (data.itemsize == 1):
            blank, zero = None if blank is None else blank + zero, 0.0
        if blank is not None and data.dtype.kind in "iu":
            data = np.where(data == blank, np.nan, data)
        return data if (scale, zero) == (1, 0) else data.astype(float) * scale + zero


def pixels_of(hdu: "ImageHDU", header: "Header", label: str, place: "Place | None") -> Pixels:
    """An HDU's one plane. It is left in its file if it has a `place` there."""
    from astropy.io import fits

    damaged = OSError(f"The data of {label} are cut short or damaged.")
    shape = plane_shape(hdu.shape, header, label)
    if place is None or 1 in shape:
        require_room(shape, 16)
        try:
            data = hdu.data
        except (ValueError, TypeError) as error:
            raise damaged from error
        return plane(_Scaling.of(hdu.header).apply(data), header, label)
    stamp, dtype = _stamp(place.file), np.dtype(_TYPES[hdu.header["BITPIX"]])
    start = None if isinstance(hdu, fits.CompImageHDU) else hdu.fileinfo()["datLoc"]
    if start is not None and start + shape[0] * shape[1] * dtype.itemsize > stamp[0]:
        raise damaged
    return Lazy(shape, _Reader(place, stamp, start, shape[1], dtype, _Scaling.of(hdu.header)))


class Place(NamedTuple):
    """Where an HDU is, in a file that is not zipped as a whole."""

    file: Path
    number: int


def _stamp(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class _Reader:
    """Opens the file for each window, so that any thread or process can, and keeps nothing."""

    place: Place
    stamp: tuple[int, int]
    start: int | None  # of the data, in bytes, unless they are compressed in tiles
    width: int
    dtype: np.dtype
    scaling: _Scaling

    def __call__(self, rows: slice, columns: slice) -> Array:
        file = self.place.file
        if not file.exists() or _stamp(file) != self.stamp:
            raise OSError(
                f"{file} has changed or gone since it was opened, and a large map's pixels are "
                "read from it as they are needed. Leave it in place, or call read_map again."
            )
        data = self._tiles(rows, columns) if self.start is None else self._rows(rows, columns)
        return without_blanks(self.scaling.apply(data).astype(float, copy=False))

    def _rows(self, rows: slice, columns: slice) -> Array:
        # A memory map would count all the pages around the window as this process's.
        data = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        with self.place.file.open("rb") as stream:
            for row, line in enumerate(data.view("u1"), start=rows.start):
                stream.seek(self.start + (row * self.width + columns.start) * data.itemsize)
                stream.readinto(line)
        return data

    def _tiles(self, rows: slice, columns: slice) -> Array:
        from astropy.io import fits

        file, number = self.place
        parts = []
        # A tile is often a whole row, so a tall window is taken in parts.
        for strip, _ in strips((rows.stop - rows.start, self.width), 2**24):
            axes = iter([slice(rows.start + strip.start, rows.start + strip.stop), columns])
            with _FILTERS, warnings.catch_warnings():
                warnings.filterwarnings("ignore", module=r"astropy\.io\.fits")
                try:
                    with fits.open(file, do_not_scale_image_data=True) as hdus:
                        hdu = hdus[number]
                        index = tuple(next(axes) if n > 1 else 0 for n in hdu.shape)
                        parts.append(np.array(hdu.section[index]))
                except MemoryError:
                    raise
                except Exception as error:  # Each codec has its own kind.
                    raise OSError(f"The data of {file} are cut short or damaged.") from error
        return np.concatenate(parts)
