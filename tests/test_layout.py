"""Imports run one way, stay light, and the public names are the documented ones."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import astro_deboost as adb

PACKAGE = Path(adb.__file__).parent
LAYERS = [
    {"_version", "_flags", "_files", "_units", "_text", "_parallel"},
    {"inference"},
    {"models", "instrument"},
    {"catalog"},
    {"simulation"},
    {"debooster", "posterior", "_setup", "_engine", "_record", "_confusion"},
    {"analysis"},
    {"plot", "_plotting"},
    {"cli", "_commands", "__init__"},
]
LAYER = {name: number for number, names in enumerate(LAYERS) for name in names}


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        place = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            top, *rest = name.split(".")
            if top == "astro_deboost":
                assert LAYER[rest[0]] <= LAYER[place], f"{path} imports {name}"
            assert not (place == "inference" and top in ("astropy", "xarray")), path


def test_heavy_packages_are_imported_only_when_needed():
    code = (
        "import sys, astropy.modeling, astropy.table; before = set(sys.modules); "
        "import astro_deboost; print(*set(sys.modules) - before)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "astro_deboost.debooster" in loaded
    assert not loaded & {"xarray", "photutils", "matplotlib", "dask", "pandas", "scipy.stats"}


def test_every_public_name_is_in_the_manual():
    page = (Path(__file__).parent.parent / "docs" / "api.rst").read_text(encoding="utf-8")
    documented = set(re.findall(r"^\.\. auto\w+:: (?:astro_deboost\.)?(\w+)", page, re.MULTILINE))
    assert documented - {"cli"} == set(adb.__all__) - {"__version__"}
