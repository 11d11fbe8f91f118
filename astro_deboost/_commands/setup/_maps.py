"""Maps, and the search of them, from settings."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u

from astro_deboost._commands.setup import _settings as read
from astro_deboost._support._options import Option
from astro_deboost._support._parallel import announced
from astro_deboost.instrument._band import Band
from astro_deboost.instrument.beams._files import numeric_column
from astro_deboost.io._formats import read_table_file
from astro_deboost.maps._read import read_map
from astro_deboost.maps._sky_map import SkyMap
from astro_deboost.maps.filters._noise_power import NoisePowerLike
from astro_deboost.maps.search._detect import Found, detect
from astro_deboost.models._population import PriorLike

from ._readers import readers
from ._settings import Keys, Setting

DEFAULT_THRESHOLD = 5.0
#: The keys of a band that only a map has.
MAP_FLAGS = {
    "hdu": Option("", "EXT", "the extension that holds the image: a name, or a number from 0"),
    "primary_beam": Option(
        "", "FILE", "the gain; FILE,corrected or FILE,uncorrected says which the image is"
    ),
    "noise_power": Option(
        "", "FILE", "the noise's spectrum: two columns, ell and power; or map, to measure it"
    ),
}
_WORD_AT_END = re.compile(r"(.+?)\s*,\s*([a-z]+)")


@dataclass(frozen=True)
class Search:
    """What `detect` found, above which S/N, and how to search again with another prior."""

    found: Found
    threshold: float
    again: Callable[[PriorLike], "Search"]


def _layer(setting: Setting) -> Any:
    """A value, a file or an extension, which a word may follow: ``pb.fits,corrected``."""
    one = readers(Band)["noise"]
    pair = setting.value
    if isinstance(pair, str) and (match := _WORD_AT_END.fullmatch(pair)):
        pair = list(match.groups())
    if isinstance(pair, list) and len(pair) == 2:
        return one(setting.holding(pair[0])), read.text(setting.holding(pair[1]))
    if type(setting.value) not in (str, int, float):
        setting.expected("a FITS file, the name of an extension, or a value, in quotes")
    return one(setting)


def _hdu(setting: Setting) -> int | str:
    value = read.name_or_position(setting)
    return int(value) if str(value).isdecimal() else value


def _noise_power(setting: Setting) -> NoisePowerLike:
    if not isinstance(setting.value, dict):
        if read.name_or_path(setting, ["map"]) == "map":
            return "map"
        setting = setting.holding({"file": setting.value})
    values = setting.table({"file": read.path, "unit": read.text, **read.READER_KEYS}, ["file"])
    file, unit = values.pop("file"), values.pop("unit", None)
    with setting.blamed():
        table = read_table_file(file, **values)
        if len(table.colnames) != 2:
            setting.fail(f"{file} must have two columns, ell and power, not {table.colnames}.")
        ell, power = (numeric_column(table, column, file) for column in (0, 1))
        if unit is not None and power.unit not in (None, u.Unit(unit)):
            setting.fail(f"{file} gives its power in {power.unit}, but unit is {unit}.")
        unit = unit or power.unit
        return ell.value, power.value if unit is None else power.value * u.Unit(unit)


def map_keys() -> Keys:
    shared = readers(Band)
    return {
        "map": read.path,
        "name": read.text,
        "spectral": read.spectral,
        **{
            key: shared[key] for key in ("beam", "noise", "flux_unit", "pixel_scale", "temperature")
        },
        "unit": shared["flux_unit"],
        "hdu": _hdu,
        "background": _layer,
        "primary_beam": _layer,
        "noise_power": _noise_power,
    }


def load_map(values: Mapping[str, Any]) -> SkyMap:
    """From the values of `map_keys`."""
    if "unit" in values and "flux_unit" in values:
        raise ValueError("unit and flux_unit are one key. Leave one out.")
    options = {"unit" if key == "flux_unit" else key: value for key, value in values.items()}
    options.pop("noise_power", None)
    with announced(f"Reading {values['map']}"):
        sky = read_map(options.pop("map"), **options)
    if sky.beam is None:
        raise ValueError(
            f"{values['map']} does not state its beam. Give beam: a FWHM such as 14.8arcsec, or "
            "an image of the beam."
        )
    return sky


def search(
    maps: Sequence[SkyMap],
    powers: Sequence[NoisePowerLike | None],
    prior: PriorLike,
    threshold: Setting | None,
    options: Mapping[str, Any],
) -> Search:
    """``options`` are those of the Debooster."""
    shared = {k: options[k] for k in ("detection_band", "clustering", "sizes") if k in options}
    level = DEFAULT_THRESHOLD if threshold is None else read.number(threshold)
    try:
        with announced("Searching for sources"):
            found = detect(maps, level, prior, noise_power=list(powers), **shared)
    except ValueError as error:
        if threshold is not None and str(error).startswith("threshold "):
            threshold.fail(str(error).replace("threshold", "this", 1))
        raise
    return Search(found, level, lambda other: search(maps, powers, other, threshold, options))
