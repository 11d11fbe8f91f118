"""Programs written against a release keep working: its surface, in data/released.json, is kept.

At each release, ``python tests/test_released.py > tests/data/released.json`` adds what is new.
"""

import contextlib
import inspect
import io
import json
import re
import warnings
from importlib import import_module

import astropy.units as u
import pytest
from astropy.modeling import Model
from surveys import DATA, mixture, one_band, spt_like, two_bands

import astro_deboost as adb
from astro_deboost.cli import main

MODULES = ["", ".plot", ".cli", ".debooster", ".posterior"]
# These come from functions, and their constructors take private records.
NOT_CONSTRUCTED = {"Beam", "Flag", "MockSurvey", "MockTile", "SimulatedLikelihood"}


def parameters(function):
    """Each as it is written, such as ``area``, ``*, rng=None`` or ``**options``."""
    written = []
    for each in inspect.signature(function).parameters.values():
        default = "" if each.default is each.empty else f"={each.default!s}"
        mark = {each.KEYWORD_ONLY: "*, ", each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}
        written.append(mark.get(each.kind, "") + each.name + default)
    return written


def members(cls):
    """What this package gives the class, and not what astropy or Python does."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("astro_deboost")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    if "__call__" in names and not issubclass(cls, Model):
        yield "__call__"
    yield from sorted(name for name in names if not name.startswith("_"))


def callables():
    found = {}
    for module in MODULES[:-1]:
        space = import_module("astro_deboost" + module)
        for name in space.__all__:
            item, path = getattr(space, name), f"{module}.{name}"[1:]
            is_plain = callable(item) and name not in NOT_CONSTRUCTED | {"DeboostWarning"}
            found[path] = parameters(item) if is_plain else []
            for member in members(item) if inspect.isclass(item) and not module else []:
                method = getattr(item, member, None)
                found[f"{path}.{member}"] = parameters(method) if callable(method) else []
    return found


def columns():
    one, two = adb.Debooster(one_band(), spt_like()), adb.Debooster(two_bands(), mixture())
    flux, pair, area = [7.0, 9.0] * u.mJy, [[7.0, 18.0]] * u.mJy, 1 * u.deg**2
    tables = {
        "one band": one(flux),
        "two bands": two(pair),
        "number_counts": adb.number_counts(one, flux, area=area, bins=flux, snr_min=4),
        "prior_sensitivity": adb.prior_sensitivity(one, flux),
        "validate": adb.validate(one, area=area, rng=0),
    }
    found = {name: [*table.colnames, *table.meta] for name, table in tables.items()}
    cube, draws = two.posterior(pair), two.sample(pair, 2, rng=0)
    return found | {"cube": [*cube.dims, *cube.attrs], "draws": [*draws.dims, *draws.data_vars]}


def command_line():
    found = {}
    for command in ("", "run", "validate", "demo"):
        with contextlib.redirect_stdout(io.StringIO()) as shown:
            main([*command.split(), "--help"])
        flags = re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", shown.getvalue(), re.MULTILINE)
        found[command] = sorted(set(flags))
    return found


def flags():
    return {flag.name: flag.value for flag in adb.Flag}


def released(part):
    return json.loads((DATA / "released.json").read_text(encoding="utf-8"))[part]


@pytest.mark.parametrize("module", MODULES)
def test_modules_import(module):
    assert import_module("astro_deboost" + module).__doc__


def test_names_and_parameters():
    today = callables()
    for name, before in released("callables").items():
        assert name in today
        in_order = [each for each in before if not each.startswith("*")]
        assert today[name][: len(in_order)] == in_order, name
        keywords = {each.removeprefix("*, ") for each in today[name]}
        assert {each[3:] for each in before if each.startswith("*, ")} <= keywords, name
        added = set(today[name]) - set(before)
        assert all("=" in each or re.match(r"\*+\w", each) for each in added), name


@pytest.mark.parametrize("part", [columns, command_line])
def test_columns_and_options(part):
    today = part()
    for name, before in released(part.__name__).items():
        assert set(before) <= set(today[name]), name


def test_flag_bits():
    assert released("flags").items() <= flags().items()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = (callables, columns, command_line, flags)
    print(json.dumps({part.__name__: part() for part in parts}, indent=1))
