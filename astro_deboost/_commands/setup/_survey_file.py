"""A survey file: its sections, bands, prior and options."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from astro_deboost._commands.setup import _priors
from astro_deboost._commands.setup import _settings as read
from astro_deboost._support._types import CountsLike
from astro_deboost.debooster import Debooster
from astro_deboost.instrument._band import Band
from astro_deboost.maps._sky_map import SkyMap
from astro_deboost.models._population import DetectionBandPrior, PriorLike
from astro_deboost.pipeline._options import Options

from ._maps import MAP_FLAGS, Search, load_map, map_keys, search
from ._readers import readers
from ._settings import Setting

FORMAT_VERSION = 1

_OPTIONS = readers(Options)
_TOP_KEYS = (*_OPTIONS, "threshold")
_SECTIONS = ("format_version", "catalog", "band", "index", "variability", "population", "prior")


def read_survey_file(file: Path) -> Setting:
    survey = read.toml_file(file)
    version = survey.value.get("format_version", 1)
    if type(version) is not int or version < 1:
        survey["format_version"].expected("a whole number, 1 or more")
    if version > FORMAT_VERSION:
        survey["format_version"].fail(
            f"this release reads up to {FORMAT_VERSION}, not {version}. Upgrade astro_deboost."
        )
    survey.check_keys([*_SECTIONS, *_TOP_KEYS], required=["band"])
    _refuse_stray_options(survey)
    return survey


def _refuse_stray_options(survey: Setting) -> None:
    """TOML puts a key that was added at the end of the file into the last table."""
    for section in filter(survey.value.__contains__, _SECTIONS):
        for table in survey[section].one_or_more():
            if isinstance(table.value, dict):
                for key in filter(table.value.__contains__, _TOP_KEYS):
                    table[key].fail("this key belongs at the top, above the first [section].")


def names_maps(survey: Setting) -> bool:
    return any(isinstance(t.value, dict) and "map" in t.value for t in survey["band"].one_or_more())


def for_catalog(survey: Setting, columns: Collection[str]) -> Debooster:
    _refuse(survey, ["threshold"], "this is for maps, and no [[band]] has the key 'map'.")
    keys = {
        "name": read.text,
        "map": read.path,
        "spectral": read.spectral,
        "counts": _priors.counts,
    }
    tables = survey["band"].one_or_more()
    required = ["name", "beam", "spectral"] if len(tables) > 1 else ["name", "beam"]
    bands, counts = [], {}
    for table in tables:
        _refuse(table, MAP_FLAGS, "this goes with the key 'map', which the band does not have.")
        values = table.table({**keys, **readers(Band, columns)}, required)
        if "counts" in values:
            counts[values["name"]] = values.pop("counts")
        with table.blamed():
            bands.append(Band(spectral=values.pop("spectral", None), **values))
    options = _options(survey)
    with survey.blamed():
        return Debooster(bands, _prior(survey, counts, len(bands)), **options)


def for_maps(
    survey: Setting, given: Path | None, threshold: Setting | None
) -> tuple[Debooster, Search]:
    """Read and search the maps. `given` is that of a single band that names none."""
    others: read.Keys = {"counts": _priors.counts, "epoch": read.label}
    keys, tables = {**map_keys(), **others}, survey["band"].one_or_more()
    _refuse(survey, ["catalog"], "this is for a catalogue, and the bands have maps.")
    _refuse(survey, ["mean_subtracted"], "for a map, say this with its band's key 'background'.")
    bands: list[dict[str, Any]] = []
    for table in tables:
        _refuse(table, readers(Band).keys() - keys, "this is for a catalogue, and not for a map.")
        bands.append({"map": given} | table.table(keys, [] if given else ["map"]))
    options, counts = _options(survey), {}
    maps: list[SkyMap] = []
    for table, values in zip(tables, bands, strict=True):
        with table.blamed():
            sky = load_map({key: value for key, value in values.items() if key not in others})
        if len(tables) > 1 and sky.spectral is None:
            table.fail(f"{values['map']} does not state its frequency. Give the key 'spectral'.")
        if any(sky.name == other.name for other in maps):
            table.fail(f"another band is named {sky.name!r}. Give each its own 'name'.")
        maps.append(sky)
        if "counts" in values:
            counts[sky.name] = values["counts"]
    if threshold is None and "threshold" in survey.value:
        threshold = survey["threshold"]
    powers = [values.get("noise_power") for values in bands]
    with survey.blamed():
        prior = _prior(survey, counts, len(maps))
        searched = search(maps, powers, prior, threshold, options)
        dated = [
            replace(band, epoch=values["epoch"]) if "epoch" in values else band
            for band, values in zip(searched.found.bands, bands, strict=True)
        ]
        return Debooster(dated, prior, **options), searched


def _refuse(table: Setting, keys: Collection[str], reason: str) -> None:
    for key in table.value if isinstance(table.value, dict) else ():
        if key in keys:
            table[key].fail(reason)


def _options(survey: Setting) -> dict[str, Any]:
    return {key: _OPTIONS[key](survey[key]) for key in _OPTIONS if key in survey.value}


def _prior(survey: Setting, counts: dict[str, CountsLike], bands: int) -> PriorLike:
    has = survey.value.__contains__
    if bool(counts) + has("population") + has("prior") != 1:
        survey.fail(
            "give exactly one kind of prior: the key 'counts' in each [[band]], or [[population]] "
            "tables, or the key 'prior' with an ASDF file."
        )
    if has("index") and (bands == 1 or not counts):
        survey["index"].fail("this goes only with counts in each of several bands. Leave it out.")
    if has("variability") and not counts:
        survey["variability"].fail("this goes with the bands' counts. Give it in each population.")
    if has("population"):
        return _priors.populations(survey["population"])
    if has("prior"):
        return _priors.saved_prior(survey["prior"])
    variability = read.number(survey["variability"]) if has("variability") else 0.0
    if bands == 1:
        if variability:
            survey["variability"].fail("with one band, give it in a [[population]].")
        return counts.popitem()[1]
    if not has("index"):
        survey.fail(
            "the key 'index' is missing. Several bands need a spectral prior, such as "
            'index = { model = "uniform", low = -3, high = 5 } above the first [section].'
        )
    return DetectionBandPrior(counts, _priors.index(survey["index"]), variability=variability)
