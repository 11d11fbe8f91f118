"""The options of a band and of a survey, from settings."""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import astropy.units as u

from astro_deboost._commands.setup import _priors
from astro_deboost._commands.setup import _settings as read
from astro_deboost._support._options import options_of
from astro_deboost._support._types import NoiseLike
from astro_deboost._support._units import parse_unit
from astro_deboost.instrument.beams._beam import Beam
from astro_deboost.io.images._fits import split_extension
from astro_deboost.pipeline._options import LIKELIHOOD_NAMES
from astro_deboost.simulation._likelihood import SimulatedLikelihood

from ._settings import Keys, Setting

_MAP_SUFFIXES = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz", ".fits.fz", ".fits.bz2")
_SHAPES: dict[str, Keys] = {
    "fwhm": {"fwhm": read.angle, "minor": read.angle, "position_angle": read.angle},
    "area": {"area": read.solid_angle},
    "file": {
        "file": read.path,
        "kind": read.choice("kernel", "profile", "transform"),
        "radius_unit": read.text,
        "columns": read.list_of(read.name_or_position),
        "pixel_scale": read.angle,
        "hdu": read.name_or_position,
    },
}
_ANY_SHAPE: Keys = {
    "resolution_element": read.solid_angle,
    "matched": read.boolean,
    "high_pass": read.angle,
    "sampled": read.angle,
}


def readers(cls: type, columns: Collection[str] = ()) -> Keys:
    """The reader of each of a class's options, by its form. `columns` are the catalogue's."""
    forms: Keys = {
        "text": read.text,
        "label": read.label,
        "number": read.number,
        "count": read.count,
        "numbers": read.list_of(read.number),
        "boolean": read.boolean,
        "matrix": read.matrix,
        "angle": read.angle,
        "radius": _radius,
        "flux_unit": _flux_unit,
        "beam": _beam,
        "noise": partial(_noise, columns=columns),
        "likelihood": _likelihood,
        "clustering": _priors.clustering,
        "sizes": _priors.sizes,
    }
    return {
        name: read.choice(*known.form) if isinstance(known.form, tuple) else forms[known.form]
        for name, known in options_of(cls).items()
    }


def _likelihood(setting: Setting) -> str | SimulatedLikelihood:
    found = read.name_or_path(setting, LIKELIHOOD_NAMES)
    with setting.blamed():
        return SimulatedLikelihood.read(found) if isinstance(found, Path) else found


def _beam(setting: Setting) -> Beam:
    if not isinstance(setting.value, dict):
        setting = setting.holding({_shape_of(setting): setting.value})
    known = [key for keys in (*_SHAPES.values(), _ANY_SHAPE) for key in keys]
    shape = setting.which_key(_SHAPES, known)
    values = setting.table({**_SHAPES[shape], **_ANY_SHAPE})
    matched, high_pass, pixel = (values.pop(k, None) for k in ("matched", "high_pass", "sampled"))
    makers: dict[str, Callable[..., Beam]] = {
        "fwhm": Beam.gaussian,
        "area": Beam.pixel,
        "file": Beam.read,
    }
    with setting.blamed():
        try:
            beam = makers[shape](values.pop(shape), **values)
        except (ValueError, u.UnitsError, OSError) as error:
            if shape != "file" or values or isinstance(error, FileNotFoundError):
                raise
            setting.fail(
                f"{error} Options go in a table with the file, as in "
                '{file="beam.txt", kind="profile", radius_unit="arcsec"}.'
            )
        if matched:
            beam = beam.matched()
        if high_pass is not None:
            beam = beam.filtered(high_pass=high_pass)
        return beam if pixel is None else beam.sampled(pixel)


def _shape_of(setting: Setting) -> str:
    size = read.parse_quantity(setting.value)
    if size is not None and size.unit.is_equivalent((u.rad, u.sr)):
        return "fwhm" if size.unit.is_equivalent(u.rad) else "area"
    is_text = isinstance(setting.value, str)
    if is_text and (read.path(setting).exists() or not read.split_quantity(setting.value)):
        return "file"
    setting.expected(
        'a FWHM such as "14.8arcsec", a pixel\'s area such as "1arcmin2", or an existing file'
    )


def _noise(setting: Setting, columns: Collection[str]) -> NoiseLike:
    """A column's name, a value, or the path of a map."""
    if not isinstance(setting.value, str):
        if type(setting.value) not in (int, float):
            setting.expected('a column\'s name, a value such as "1.2mJy", or a FITS map')
        return float(setting.value)
    if setting.value in columns:
        return setting.value
    if split_extension(setting.value)[0].lower().endswith(_MAP_SUFFIXES):
        return read.path(setting)
    if not (parts := read.split_quantity(setting.value)):
        return setting.value
    value, spelling = parts
    if not spelling:
        return value
    try:
        unit, scale = parse_unit(spelling)
    except u.UnitsError:
        return setting.value  # a name such as 850um_err
    # K_CMB has no astropy unit, and as plain K it would lose its scale.
    return u.Quantity(value, u.UnrecognizedUnit(spelling) if scale else unit)


def _flux_unit(setting: Setting) -> str:
    with setting.blamed():
        parse_unit(read.text(setting))
    return setting.value


def _radius(setting: Setting) -> u.Quantity | float:
    if not isinstance(setting.value, str):
        return read.number(setting)
    number, unit = read.split_quantity(setting.value) or (0.0, "?")
    return read.angle(setting) if unit else number
