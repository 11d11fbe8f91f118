"""The one way in for every image: a map, its noise, its background or its beam."""

import os
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._types import MapLike
from astro_deboost._support._units import has_unit, unit_of
from astro_deboost.io.text._decode import local_file

from ._fits import Extension, has_extension, opened, read_hdu, read_hdus, readable, split_extension
from ._header import unit_in
from ._image import Image, plane
from ._lazy import sample
from ._roles import NOISE_POWER, Role, role_with_unit
from ._wcs import header_of_wcs, wcs_of_header, wcs_of_object

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.nddata import NDData, NDUncertainty

#: The label of an image that has no name of its own.
UNNAMED = "the map"
_UNCERTAINTIES = {"std": Role.RMS, "var": Role.VARIANCE, "ivar": Role.INVERSE_VARIANCE}


def is_image(value: object) -> bool:
    """Whether `value` is something for `read_image`, and not text, a number or a list of them."""
    if isinstance(value, np.ndarray | list | tuple):
        return _is_hdu_list(value) or np.ndim(value) >= 2
    return isinstance(value, os.PathLike) or any(
        hasattr(value, name) for name in ("header", "wcs", "uncertainty_type")
    )


def read_image(
    source: MapLike, extension: Extension | None = None, wanted: Collection[Role] = ()
) -> Image:
    """Read any container. Of a file, take `extension`, or else one with a `wanted` role."""
    return _loaded(open_image(source, extension, wanted))


def open_image(
    source: MapLike, extension: Extension | None = None, wanted: Collection[Role] = ()
) -> Image:
    """As `read_image`, but the pixels of a file are `Lazy`, unless it is zipped."""
    if isinstance(source, str | os.PathLike):
        path, in_name = split_extension(source)
        with opened(path) as hdus:
            chosen = in_name if extension is None else extension
            is_zipped = hdus[0].fileinfo()["file"].compression is not None
            file = None if is_zipped else local_file(path).resolve()
            return read_hdus(hdus, chosen, wanted, Path(path).name, file)
    return _read_object(source, extension, wanted)


def _loaded(image: Image) -> Image:
    noise, gain = (each and _loaded(each) for each in (image.noise, image.gain))
    return replace(image, values=np.asarray(image.values), noise=noise, gain=gain)


def _read_object(source: Any, extension: Extension | None, wanted: Collection[Role]) -> Image:
    """Containers are known by their attributes, so that their packages need not be imported."""
    if _is_hdu_list(source):
        return read_hdus(source, extension, wanted, Path(source.filename() or "").name)
    if extension is not None:
        raise TypeError(f"hdu chooses an extension of a file, not of a {type(source).__name__}.")
    if hasattr(source, "is_image"):
        return read_hdu(source, f"the HDU {source.name!r}")
    if hasattr(source, "uncertainty_type"):
        return _read_uncertainty(source)
    if hasattr(source, "uncertainty"):
        return _read_nddata(source)
    if hasattr(source, "bbox_original"):  # a Cutout2D
        image = read_image(source.data)
        return replace(image, wcs=wcs_of_object(source.wcs, source.shape, "the cutout"))
    if hasattr(source, "spectral_axis"):  # a SpectralCube
        return read_hdu(source.hdu, "the cube")
    return _read_array(source)


def read_noise_image(source: MapLike) -> Image:
    """The noise that `source` is or holds, in one of the roles of `NOISE_POWER`."""
    return _loaded(open_noise_image(source))


def open_noise_image(source: MapLike, extension: Extension | None = None) -> Image:
    image = open_image(source, extension, NOISE_POWER)
    if image.role not in NOISE_POWER and image.noise is not None:
        image = image.noise
    # A noise map may mark its gaps with a negative code, but not with many different ones.
    (values,) = sample(image.values)
    negative = values[values < 0]
    if negative.size > 0.01 * values.size and np.unique(negative[:10_000]).size > 5:
        raise ValueError(
            f"The noise is {image.label}, which has many negative values, so it seems to be an "
            "image of the sky. Give a map of the rms, or one value."
        )
    return image if image.role in NOISE_POWER else replace(image, role=Role.RMS)


def names_extension(source: MapLike, name: object) -> bool:
    """Whether `name` is that of an extension of the file `source`."""
    if not isinstance(name, str):
        return False
    if isinstance(source, str | os.PathLike):
        with opened(split_extension(source)[0]) as hdus:
            return has_extension(hdus, name)
    return _is_hdu_list(source) and has_extension(source, name)


def _is_hdu_list(value: object) -> bool:
    return isinstance(value, list) and hasattr(value, "fileinfo")


def _read_array(array: ArrayLike) -> Image:
    """An array, which may have a header (spectral-cube's planes) or a WCS (pixell's maps)."""
    header = _header_of(array, getattr(array, "header", None))
    # In spectral-cube, a mask marks the good pixels, and the others are NaN already.
    data = array.value if isinstance(array, u.Quantity) and hasattr(array, "header") else array
    return _image_of(array, data, unit_of(array), header)


def _read_nddata(given: "NDData") -> Image:
    meta = given.meta
    header = _header_of(given, meta.get("header", meta) if type(meta) is dict else meta)
    data = given.data
    if given.mask is not None:
        data = np.ma.array(data, mask=np.broadcast_to(given.mask, data.shape).astype(bool))
    image = _image_of(given, data, given.unit, header)
    if given.uncertainty is None:
        return image
    noise = _read_uncertainty(given.uncertainty, image)
    return replace(image, noise=noise)


def _read_uncertainty(given: "NDUncertainty", sky: Image | None = None) -> Image:
    from astropy.nddata import MissingDataAssociationException

    role = _UNCERTAINTIES.get(given.uncertainty_type)
    if role is None:
        raise TypeError(
            "The map's uncertainty is of an unknown kind. Use StdDevUncertainty, "
            "VarianceUncertainty or InverseVariance."
        )
    try:
        parent = given.parent_nddata
    except MissingDataAssociationException:
        parent = None
    shape = np.shape(given.array if parent is None else parent.data)
    header = sky.header if sky else _header_of(parent, getattr(parent, "meta", None))
    values = np.broadcast_to(given.array, shape, subok=True)
    image = _image_of(parent, values, given.unit, header)
    if sky is not None:
        image = replace(image, values=np.where(np.isnan(sky.values), np.nan, image.values))
    return replace(image, role=role, label="the map's uncertainty")


def _image_of(owner: object, data: ArrayLike, unit: u.UnitBase | None, header: "Header") -> Image:
    label = UNNAMED
    stated = unit if has_unit(unit) else unit_in(header)
    own = getattr(owner, "wcs", None)
    wcs = wcs_of_header(header, label) if own is None else wcs_of_object(own, np.shape(data), label)
    values = plane(data, header, label)
    return Image(values, stated, header, wcs, label, role_with_unit(None, stated))


def _header_of(owner: object, meta: object) -> "Header":
    """The cards in an object's metadata, with those that were moved from there to its WCS."""
    from astropy.io import fits

    header = readable(meta) if isinstance(meta, fits.Header) else fits.Header()
    with warnings.catch_warnings(action="ignore"):
        for key, value in meta.items() if isinstance(meta, Mapping) else ():
            if isinstance(value, str | int | float | np.number) and len(str(key)) <= 8:
                try:
                    header[str(key)] = value
                except ValueError:
                    continue
    if hasattr(wcs := getattr(owner, "wcs", None), "sub"):
        header.update(header_of_wcs(wcs))
    return header
