"""Typed access to the values of a survey file or of flags, with errors that say where."""

import difflib
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, NoReturn

import astropy.units as u

from astro_deboost.io.text._decode import read_text

_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_VARIABLE = re.compile(r"\$(\w+)|\$\{(\w+)\}")


class SettingError(ValueError):
    """An error whose message already names the key or flag."""


@dataclass(frozen=True)
class Setting:
    """One value, with its key and the file it is from. Without a file, the key is a flag."""

    value: Any
    key: str
    file: Path | None = None

    def fail(self, problem: str) -> NoReturn:
        place = [str(part) for part in (self.file, self.key) if part]
        raise SettingError(": ".join([*place, problem]))

    def expected(self, what: str) -> NoReturn:
        self.fail(f"must be {what}, not {self.value!r}.")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this key in front of any error of the library's."""
        try:
            yield
        except SettingError:
            raise
        except (ValueError, TypeError, u.UnitsError, OSError) as error:
            self.fail(str(error))

    def __getitem__(self, key: str) -> "Setting":
        return Setting(self.value[key], f"{self.key}.{key}" if self.key else key, self.file)

    def holding(self, value: Any) -> "Setting":
        return replace(self, value=value)

    def one_or_more(self) -> list["Setting"]:
        """The items of a list, counted from 1, or else this value alone."""
        if not isinstance(self.value, list):
            return [self]
        if not self.value:
            self.fail("the list is empty.")
        if len(self.value) == 1:
            return [self.holding(self.value[0])]
        return [Setting(v, f"{self.key}[{n}]", self.file) for n, v in enumerate(self.value, 1)]

    def table(self, keys: "Keys", required: Collection[str] = ()) -> dict[str, Any]:
        """The values that are present, each through its key's reader."""
        self.check_keys(keys, required)
        return {key: keys[key](self[key]) for key in self.value}

    def check_keys(self, known: Collection[str], required: Collection[str] = ()) -> None:
        if not isinstance(self.value, dict):
            self.expected("a table of keys and values")
        for key in self.value:
            if key not in known:
                self.fail(f"unknown key {key!r}. {_suggest(key, known)}")
        for key in required:
            if key not in self.value:
                self.fail(f"the key {key!r} is missing.")

    def which_key(self, choices: Collection[str], known: Collection[str]) -> str:
        """The one key among `choices` that says what kind of table this is."""
        self.check_keys(known)
        found = [key for key in choices if key in self.value]
        if len(found) != 1:
            self.fail(f"give exactly one of the keys {', '.join(choices)}.")
        return found[0]


Keys = Mapping[str, Callable[[Setting], Any]]


def toml_file(file: Path) -> Setting:
    # Text that is pasted from a web page or a PDF brings these.
    text = read_text(file).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return Setting(tomllib.loads(text), "", file)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{file} is not valid TOML: {error}. Text and values with units need straight "
            'quotes, as in beam = "14.8 arcsec", and paths need forward slashes.'
        ) from None


def _suggest(word: str, known: Collection[str]) -> str:
    near = difflib.get_close_matches(word.lower(), known, n=2)
    hint = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
    return f"{hint}Choose from {', '.join(known)}."


def _typed(what: str, *types: type) -> Callable[[Setting], Any]:
    # type() and not isinstance(), to which true is a number.
    return lambda setting: setting.value if type(setting.value) in types else setting.expected(what)


text = _typed("text in quotes", str)
number = _typed("a number, without quotes", int, float)
boolean = _typed("true or false, without quotes", bool)
name_or_position = _typed("a name in quotes, or a position counted from 0", str, int)
label = _typed("text in quotes, a number or a date", str, int, float, date, datetime)
_list = _typed("a list in square brackets", list)


def count(setting: Setting) -> int:
    is_count = type(setting.value) is int and setting.value > 0
    return setting.value if is_count else setting.expected("a whole number, 1 or more")


def list_of(read: Callable[[Setting], Any]) -> Callable[[Setting], list[Any]]:
    return lambda setting: [read(setting.holding(item)) for item in _list(setting)]


def matrix(setting: Setting) -> list[list[float]]:
    rows = _list(setting)
    if not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
        setting.expected("a square matrix, such as [[1, 0.2], [0.2, 1]]")
    return list_of(list_of(number))(setting)


def choice(*names: str) -> Callable[[Setting], str]:
    def read(setting: Setting) -> str:
        if text(setting) not in names:
            setting.fail(f"{setting.value!r} is not known. {_suggest(setting.value, names)}")
        return setting.value

    return read


def split_quantity(value: Any) -> tuple[float, str] | None:
    """The number and the unit of text such as ``14.8arcsec``."""
    match = _NUMBER_AND_UNIT.fullmatch(value) if isinstance(value, str) else None
    return (float(match[1]), match[2]) if match else None


def parse_quantity(value: Any) -> u.Quantity | None:
    if parts := split_quantity(value):
        spelling = parts[1].replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
        unit = u.Unit("1" * spelling.startswith("/") + spelling, parse_strict="silent")
        if not isinstance(unit, u.UnrecognizedUnit):
            return parts[0] * unit
    return None


def quantity(example: str, *units: u.UnitBase) -> Callable[[Setting], u.Quantity]:
    def read(setting: Setting) -> u.Quantity:
        value = parse_quantity(setting.value)
        if value is None or not value.unit.is_equivalent(units):
            setting.expected(f'a number with its unit, such as "{example}"')
        return value

    return read


angle = quantity("14.8arcsec", u.arcsec)
solid_angle = quantity("2.2deg2", u.sr)
flux = quantity("0.1mJy", u.mJy)
spectral = quantity('850um" or "150GHz', u.m, u.Hz)


def path(setting: Setting) -> Path:
    """A file. In a survey file it may hold variables, and is relative to that file."""
    name = text(setting)
    if "://" in name:
        setting.fail(f"{name} is a URL, and only local files are read. Download it first.")
    if setting.file is None:
        return Path(name).expanduser()

    def expand(match: re.Match[str]) -> str:
        variable = match[1] or match[2]
        if not os.environ.get(variable):
            setting.fail(f"the environment variable {variable} is not set.")
        return os.environ[variable]

    expanded = Path(_VARIABLE.sub(expand, name)).expanduser()
    # A folder in a variable is relative to where the user is, as it is in the shell.
    return expanded if _VARIABLE.match(name) else setting.file.parent / expanded


def name_or_path(setting: Setting, names: Collection[str]) -> str | Path:
    """One of `names`, or else an existing file."""
    if (name := text(setting).strip().lower()) in names:
        return name
    if not (file := path(setting)).exists():
        setting.fail(f"{file} is neither a file nor a known name. {_suggest(name, names)}")
    return file


READER_KEYS: Keys = {
    "format": text,
    "hdu": name_or_position,
    "readme": path,
    "encoding": text,
    "delimiter": text,
    "decimal": choice(".", ","),
}
