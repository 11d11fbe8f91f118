"""The sources and their Debooster: from a catalogue or maps, and from flags or a survey file."""

import tomllib
from argparse import Namespace
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from astropy.table import QTable

from astro_deboost._commands._outputs import is_untouched_result
from astro_deboost._commands.setup import _priors
from astro_deboost._commands.setup import _settings as read
from astro_deboost._support._files import inputs_protected, same_file
from astro_deboost._support._options import Option, options_of
from astro_deboost._support._threads import change_limit
from astro_deboost._support._types import CountsLike
from astro_deboost.debooster import Debooster, survey_of
from astro_deboost.instrument._band import Band
from astro_deboost.io._read import read_catalog
from astro_deboost.io.images._contents import contents_of
from astro_deboost.models._population import PriorLike
from astro_deboost.pipeline._options import Options

from ._flag_names import keywords_as_flags
from ._maps import MAP_FLAGS, Search, load_map, map_keys, search
from ._readers import readers
from ._settings import Keys, Setting
from ._survey_file import for_catalog, for_maps, names_maps, read_survey_file

ONE_BAND_FLAGS = {
    name: known for name, known in (options_of(Band) | options_of(Options)).items() if known.help
} | {"spectral": Option("", "VALUE", "the wavelength or frequency, such as 850um or 1.4GHz")}
_MAY_BE_TABLES = ("beam", "noise_power", "clustering", "sizes")
_OF_A_SEARCH = ("threshold", "filtered_map", "snr_map", "regions")


@dataclass(frozen=True)
class Setup:
    debooster: Debooster
    sources: QTable | None
    search: Search | None = None  # if the sources were found in maps

    def searched_again(self, prior: PriorLike) -> "Setup":
        """The same maps, with another prior."""
        assert self.search is not None
        searched = self.search.again(prior)
        pairs = zip(searched.found.bands, self.debooster.bands, strict=True)
        bands = [replace(new, epoch=old.epoch) for new, old in pairs]
        debooster = Debooster(bands, prior, **survey_of(self.debooster).options.keywords())
        return Setup(debooster, searched.found.sources, searched)


def load_survey(arguments: Namespace) -> Setup:
    """What the arguments describe. Their maps, if they name any, are searched."""
    flags = _given(arguments, [*ONE_BAND_FLAGS, *MAP_FLAGS, "counts"])
    survey = None
    if arguments.config is not None:
        _refuse(flags, "cannot be used with --config. Set it all in the survey file.")
        survey = read_survey_file(Path(arguments.config).expanduser())
        if "workers" in survey.value:  # It holds for the search of maps too. The flag overrides it.
            stated = read.count(survey["workers"])
            survey.value["workers"] = arguments.workers or stated
            change_limit(survey.value["workers"])
    if _is_fitting(arguments):  # The fit gives the covariance, which the start need not have.
        (flags if survey is None else survey.value).pop("prior_uncertainty", None)
    if survey is not None and names_maps(survey):
        if arguments.file is not None:
            survey.fail(f"its bands name their maps, so leave {arguments.file} out of the command.")
    elif not _is_map(arguments, survey):
        return _from_catalog(arguments, flags, survey)

    _refuse(
        _given(arguments, ["read"]), "is for a catalogue. A map's extension is chosen by --hdu."
    )
    if arguments.is_run:
        _refuse(_given(arguments, ["area"]), "is for a catalogue. A map's area is measured.")
    threshold = _given(arguments, ["threshold"]).get("threshold")
    file = None if arguments.file is None else read.path(Setting(arguments.file, "FILE"))
    if survey is None:
        debooster, searched = _one_map(file, flags, threshold)
    elif file is not None and len(survey["band"].one_or_more()) > 1:
        survey.fail(f"{file} is one map, for several bands. Give each [[band]] the key 'map'.")
    else:
        debooster, searched = for_maps(survey, file, threshold)
    return Setup(debooster, searched.found.sources, searched)


def _is_fitting(arguments: Namespace) -> bool:
    return arguments.is_run and arguments.fit_counts is not None


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Setting]:
    return {
        name: Setting(value, "--" + name.replace("_", "-"))
        for name in names
        if (value := getattr(arguments, name, None)) not in (None, [])
    }


def _refuse(flags: dict[str, Setting], reason: str) -> None:
    if flags:
        raise ValueError(f"{', '.join(flag.key for flag in flags.values())} {reason}")


def _is_map(arguments: Namespace, survey: Setting | None) -> bool:
    """A file that holds both an image and a catalogue is a map only if a setting says so."""
    if arguments.file is None:
        return False
    with inputs_protected():  # A block of its own, as the file may be a result to renew.
        contents = contents_of(arguments.file)
    is_said = _given(arguments, [*_OF_A_SEARCH, *MAP_FLAGS]) or (
        survey is not None and "threshold" in survey.value
    )
    return contents.has_image and (bool(is_said) or not contents.has_catalog)


def _from_catalog(arguments: Namespace, flags: dict[str, Setting], survey: Setting | None) -> Setup:
    if arguments.file is None and arguments.is_run:
        arguments.wrong_usage("give a map or a catalogue, or a survey file whose bands have maps")
    has_options = survey is not None and "catalog" in survey.value
    options = survey["catalog"].table(read.READER_KEYS) if survey and has_options else {}
    sources = _read_sources(arguments, options)
    what = "none is given" if sources is None else f"{arguments.file} is a catalogue"
    _refuse(_given(arguments, ["hdu"]), f"is for a map, and {what}. For a table, give --read hdu=.")
    of_maps = _given(arguments, [*_OF_A_SEARCH, *MAP_FLAGS])
    if _is_fitting(arguments):
        of_maps.pop("threshold", None)
        if arguments.area is None:
            raise ValueError("--fit-counts needs the area that the catalogue covers: give --area.")
    _refuse(of_maps, f"can be used only with a map, and {what}.")
    columns = [] if sources is None else sources.colnames
    if survey is not None:
        return Setup(for_catalog(survey, columns), sources)
    _require(flags, "beam", "counts")
    of_band = _values(flags, {**readers(Band, columns), "spectral": read.spectral})
    band = Band("flux", of_band.pop("spectral", None), **of_band)
    return Setup(Debooster(band, _counts(flags), **_values(flags, readers(Options))), sources)


def _one_map(
    file: Path | None, flags: dict[str, Setting], threshold: Setting | None
) -> tuple[Debooster, Search]:
    unsuited = {k: flag for k, flag in flags.items() if k in readers(Band) and k not in map_keys()}
    _refuse(unsuited, f"can be used only with a catalogue, and {file} is a map.")
    _require(flags, "counts")
    values, options = _values(flags, map_keys()), _values(flags, readers(Options))
    counts = _counts(flags)
    with keywords_as_flags():
        sky = load_map({"map": file, **values})
        searched = search([sky], [values.get("noise_power")], counts, threshold, options)
    return Debooster(searched.found.bands, counts, **options), searched


def _require(flags: Collection[str], *names: str) -> None:
    if missing := [f"--{name}" for name in names if name not in flags]:
        raise ValueError(f"Give {' and '.join(missing)}, or a survey file with --config.")


def _values(flags: dict[str, Setting], keys: Keys) -> dict[str, Any]:
    return {
        name: reader(_inline_table(flags[name]) if name in _MAY_BE_TABLES else flags[name])
        for name, reader in keys.items()
        if name in flags
    }


def _counts(flags: dict[str, Setting]) -> CountsLike:
    terms = [_inline_table(term).value for term in flags["counts"].one_or_more()]
    return _priors.counts(flags["counts"].holding(terms))


def _inline_table(flag: Setting) -> Setting:
    """A flag's value in braces means what it would in a survey file."""
    if not flag.value.lstrip().startswith("{"):
        return flag
    try:
        return flag.holding(tomllib.loads(f"value = {flag.value}")["value"])
    except tomllib.TOMLDecodeError:
        flag.expected("a TOML table, with its text in quotes: '{key=\"text\", other=1}'")


def _read_sources(arguments: Namespace, options: dict[str, Any]) -> QTable | None:
    given: dict[str, Any] = {}
    for option in arguments.read:
        key, equals, value = option.partition("=")
        if not equals:
            Setting(option, "--read").expected("KEY=VALUE, such as hdu=2")
        is_position = key == "hdu" and value.isdecimal()
        given[key] = int(value) if is_position else "\t" if value == r"\t" else value
    options = options | Setting(given, "--read").table(read.READER_KEYS)
    if arguments.file is None:
        return None
    catalog, output = arguments.file, arguments.output
    if arguments.is_run and output is not None and same_file(catalog, output):
        with inputs_protected():  # A block of its own, in which the output may be opened.
            table = read_catalog(catalog, **options)
            if is_untouched_result(table, output):
                return table
    return read_catalog(catalog, **options)
