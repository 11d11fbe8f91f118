"""Libraries of spectra, from settings."""

from collections.abc import Callable
from functools import partial

import astropy.units as u
import numpy as np

from astro_deboost._commands.setup import _settings as read
from astro_deboost._support._arrays import Array
from astro_deboost.io._read import read_catalog
from astro_deboost.models._quantities import unmasked
from astro_deboost.models.spectra._templates import (
    DistributionLike,
    GreybodySpectra,
    Spectra,
    TemplateSpectra,
)

from ._settings import Keys, Setting

_Reader = Callable[[Setting], float]
_NUMBERS = read.list_of(read.number)
_SPECTRAL = read.list_of(read.spectral)
_INLINE_KEYS: Keys = {"spectral": _SPECTRAL, "flux": read.list_of(_NUMBERS), "weight": _NUMBERS}
_TABLE_KEYS: Keys = {
    "file": read.path,
    "spectral": _SPECTRAL,
    "flux": read.list_of(read.text),
    "weight": read.text,
    **read.READER_KEYS,
}
_SECOND_KEYS = {"mean": "stddev", "low": "high", "median": "scatter"}  # of each distribution


def _templates(setting: Setting) -> TemplateSpectra:
    """``flux`` and ``weight`` are numbers, or name the columns of a file with a row a template."""
    keys = _TABLE_KEYS if "file" in setting.value else _INLINE_KEYS
    values = setting.table(
        {**keys, "model": read.text, "scatter": read.number}, ["spectral", "flux"]
    )
    spectral = [value.to(u.GHz, u.spectral()) for value in values["spectral"]]
    flux, weight = values["flux"], values.get("weight")
    if "file" in values:
        table = read_catalog(
            values["file"], **{k: values[k] for k in read.READER_KEYS if k in values}
        )
        column = read.choice(*table.colnames)
        columns = [u.Quantity(unmasked(table[n])) for n in read.list_of(column)(setting["flux"])]
        flux = u.Quantity(columns).T
        weight = table[column(setting["weight"])] if "weight" in values else None
    elif len(set(map(len, flux))) > 1:
        setting["flux"].fail("each template needs a value for each item of spectral.")
    scatter = {"scatter": values["scatter"]} if "scatter" in values else {}
    return TemplateSpectra(u.Quantity(spectral), flux, weight=weight, **scatter)


def _greybodies(setting: Setting) -> GreybodySpectra:
    numbers = partial(_distribution, value=read.number)
    keys: Keys = {
        "temperature": partial(_distribution, value=_kelvin),
        "beta": numbers,
        "redshift": numbers,
    }
    values = setting.table({**keys, "model": read.text}, required=keys)
    if isinstance(values["temperature"], np.ndarray):
        values["temperature"] = values["temperature"] * u.K
    return GreybodySpectra(*(values[key] for key in keys))


def _kelvin(setting: Setting) -> float:
    return read.quantity("35 K", u.K)(setting).to_value(u.K)


def _distribution(setting: Setting, value: _Reader) -> DistributionLike | Array:
    """One value, a list of samples, or a table that names a distribution."""
    if not isinstance(setting.value, dict):
        return np.array(
            (read.list_of(value) if isinstance(setting.value, list) else value)(setting)
        )
    from scipy import stats

    kind = setting.which_key(_SECOND_KEYS, [*_SECOND_KEYS, *_SECOND_KEYS.values()])
    shape = kind, _SECOND_KEYS[kind]
    keys: Keys = {key: read.number if key == "scatter" else value for key in shape}
    first, second = map(setting.table(keys, required=keys).__getitem__, shape)
    width = second - first if "low" in shape else second
    if not width > 0 or ("median" in shape and first <= 0):
        setting.fail(f"this {shape[0]} and {shape[1]} make no distribution: check their signs.")
    if "median" in shape:
        return stats.lognorm(width, scale=first)
    return (stats.uniform if "low" in shape else stats.norm)(first, width)


LIBRARIES: dict[str, Callable[[Setting], Spectra]] = {
    "templates": _templates,
    "greybody": _greybodies,
}
