"""What the tables of each source finder hold. Each module has the entries of one tool."""

from importlib import import_module

from ._entry import Finder

FINDERS: list[Finder] = [
    finder
    for name in (
        "photometry",
        "detection",
        "detect",
        "pybdsf",
        "aegean",
        "selavy",
        "sextractor",
        "sep",
        "published",
    )
    for finder in import_module(f"._{name}", __name__).FINDERS
]
