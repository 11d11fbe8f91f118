"""A catalogue and its Debooster, from a survey file or from flags."""

import tomllib
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

from astropy.table import QTable

from astro_deboost._commands import _priors
from astro_deboost._commands import _settings as read
from astro_deboost._support._files import inputs_protected, same_file
from astro_deboost._support._options import options_of
from astro_deboost._support._types import CountsLike
from astro_deboost.debooster import Debooster
from astro_deboost.instrument._band import Band
from astro_deboost.io._read import read_catalog
from astro_deboost.io.text._decode import read_text
from astro_deboost.models._population import DetectionBandPrior, PriorLike
from astro_deboost.pipeline._options import Options

from ._outputs import is_untouched_result
from ._readers import readers
from ._settings import Setting

FORMAT_VERSION = 1

_OPTIONS = readers(Options)
ONE_BAND_FLAGS = {
    name: known for name, known in (options_of(Band) | options_of(Options)).items() if known.help
}
_SECTIONS = ("format_version", "catalog", "band", "index", "population", "prior")


def load_survey(arguments: Namespace) -> tuple[Debooster, QTable | None]:
    """The set-up that the arguments describe, and their catalogue if they name one."""
    flags = {
        name: Setting(value, "--" + name.replace("_", "-"))
        for name in (*ONE_BAND_FLAGS, "counts")
        if (value := getattr(arguments, name)) is not None
    }
    if arguments.config is None:
        if missing := [f"--{name}" for name in ("beam", "counts") if name not in flags]:
            raise ValueError(f"Give {' and '.join(missing)}, or a survey file with --config.")
        sources = _read_sources(arguments, {})
        return _from_flags(flags, [] if sources is None else sources.colnames), sources
    if flags:
        given = ", ".join(flag.key for flag in flags.values())
        raise ValueError(f"{given} cannot be used with --config. Set it all in the survey file.")
    survey = _read_survey_file(Path(arguments.config).expanduser())
    options = survey["catalog"].table(read.READER_KEYS) if "catalog" in survey.value else {}
    sources = _read_sources(arguments, options)
    return _from_file(survey, [] if sources is None else sources.colnames), sources


def _read_sources(arguments: Namespace, options: dict[str, Any]) -> QTable | None:
    given: dict[str, Any] = {}
    for option in arguments.read:
        key, equals, value = option.partition("=")
        if not equals:
            Setting(option, "--read").expected("KEY=VALUE, such as hdu=2")
        is_position = key == "hdu" and value.isdecimal()
        given[key] = int(value) if is_position else "\t" if value == r"\t" else value
    options = options | Setting(given, "--read").table(read.READER_KEYS)
    if arguments.catalog is None:
        return None
    catalog, output = arguments.catalog, arguments.output
    if arguments.may_renew_catalog and output is not None and same_file(catalog, output):
        with inputs_protected():  # A block of its own, in which the output may be opened.
            table = read_catalog(catalog, **options)
            if is_untouched_result(table, output):
                return table
    return read_catalog(catalog, **options)


def _from_flags(flags: dict[str, Setting], columns: Collection[str]) -> Debooster:
    flags["beam"] = _inline_table(flags["beam"])
    terms = [_inline_table(term).value for term in flags["counts"].one_or_more()]
    of_band, of_survey = (
        {name: reader(flags[name]) for name, reader in keys.items() if name in flags}
        for keys in (readers(Band, columns), _OPTIONS)
    )
    counts = _priors.counts(flags["counts"].holding(terms))
    return Debooster(Band("flux", None, **of_band), counts, **of_survey)


def _inline_table(flag: Setting) -> Setting:
    """A flag's value in braces means what it would in a survey file."""
    if not flag.value.lstrip().startswith("{"):
        return flag
    try:
        return flag.holding(tomllib.loads(f"value = {flag.value}")["value"])
    except tomllib.TOMLDecodeError:
        flag.expected("a TOML table, with its text in quotes: '{key=\"text\", other=1}'")


def _read_survey_file(file: Path) -> Setting:
    # Text that is pasted from a web page or a PDF brings these.
    text = read_text(file).replace("\N{NO-BREAK SPACE}", " ")
    try:
        survey = Setting(tomllib.loads(text), "", file)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{file} is not valid TOML: {error}. Text and values with units need straight "
            'quotes, as in beam = "14.8 arcsec", and paths need forward slashes.'
        ) from None
    version = survey.value.get("format_version", 1)
    if type(version) is not int or version < 1:
        survey["format_version"].expected("a whole number, 1 or more")
    if version > FORMAT_VERSION:
        survey["format_version"].fail(
            f"this release reads up to {FORMAT_VERSION}, not {version}. Upgrade astro_deboost."
        )
    survey.check_keys([*_SECTIONS, *_OPTIONS], required=["band"])
    _refuse_stray_options(survey)
    return survey


def _refuse_stray_options(survey: Setting) -> None:
    """TOML puts a key that was added at the end of the file into the last table."""
    for section in filter(survey.value.__contains__, _SECTIONS):
        for table in survey[section].one_or_more():
            if isinstance(table.value, dict):
                for key in filter(table.value.__contains__, _OPTIONS):
                    table[key].fail("this key belongs at the top, above the first [section].")


def _from_file(survey: Setting, columns: Collection[str]) -> Debooster:
    keys = {"name": read.text, "spectral": read.spectral, "counts": _priors.counts}
    tables = survey["band"].one_or_more()
    required = ["name", "beam", "spectral"] if len(tables) > 1 else ["name", "beam"]
    bands, counts = [], {}
    for table in tables:
        values = table.table({**keys, **readers(Band, columns)}, required)
        if "counts" in values:
            counts[values["name"]] = values.pop("counts")
        with table.blamed():
            bands.append(Band(spectral=values.pop("spectral", None), **values))
    options = {key: _OPTIONS[key](survey[key]) for key in _OPTIONS if key in survey.value}
    with survey.blamed():
        return Debooster(bands, _prior(survey, counts, len(bands)), **options)


def _prior(survey: Setting, counts: dict[str, CountsLike], bands: int) -> PriorLike:
    has = survey.value.__contains__
    if bool(counts) + has("population") + has("prior") != 1:
        survey.fail(
            "give exactly one kind of prior: the key 'counts' in each [[band]], or [[population]] "
            "tables, or the key 'prior' with an ASDF file."
        )
    if has("index") and (bands == 1 or not counts):
        survey["index"].fail("this goes only with counts in each of several bands. Leave it out.")
    if has("population"):
        return _priors.populations(survey["population"])
    if has("prior"):
        return _priors.saved_prior(survey["prior"])
    if bands == 1:
        return counts.popitem()[1]
    if not has("index"):
        survey.fail(
            "the key 'index' is missing. Several bands need a spectral prior, such as "
            'index = { model = "uniform", low = -3, high = 5 } above the first [section].'
        )
    return DetectionBandPrior(counts, _priors.index(survey["index"]))
