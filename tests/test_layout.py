"""Imports run one way, stay light, and the public names are the documented ones."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import astro_deboost as adb

PACKAGE = Path(adb.__file__).parent
# Each room may import from itself, from its own row and from earlier rows.
ROOMS = [
    ["_version", "_support"],
    ["io.text"],
    ["io"],
    ["inference.sky"],
    ["inference.confusion"],
    ["inference.likelihoods"],
    ["inference.solvers"],
    ["inference.results"],
    ["models", "instrument"],
    ["catalog"],
    ["maps"],
    ["simulation"],
    ["pipeline"],
    ["posterior"],
    ["debooster"],
    ["analysis"],
    ["plot"],
    ["_commands"],
    ["cli"],
]
ROW = {room: number for number, rooms in enumerate(ROOMS) for room in rooms}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def innermost(name, known):
    return max((key for key in known if f"{name}.".startswith(f"{key}.")), key=len, default=None)


def own_imports(path):
    names = (name.partition(".") for name in imports(path))
    return {innermost(rest, MODULES) for top, _, rest in names if top == "astro_deboost"}


def test_imports_run_one_way():
    for module, path in MODULES.items():
        room = innermost(module, ROW)
        for other in own_imports(path):
            target = innermost(other, ROW)
            assert ROW[target] <= ROW[room], f"{module} imports {other}"


def test_no_imports_run_in_a_circle():
    TopologicalSorter({module: own_imports(path) for module, path in MODULES.items()}).prepare()


def test_the_numerical_core_knows_no_units_or_labels():
    for path in (PACKAGE / "inference").rglob("*.py"):
        assert not {name.split(".")[0] for name in imports(path)} & {"astropy", "xarray"}, path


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
