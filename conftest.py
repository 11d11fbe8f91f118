"""Fixtures shared by the tests and the examples in the docs."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of other people's catalogues, maps and counts, which we may not distribute."""
    default = Path(__file__).parent.parent / "shared" / "data"
    folder = Path(os.environ.get("ASTRO_DEBOOST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data are absent: set ASTRO_DEBOOST_DATA to their folder")
    return folder.resolve()


@pytest.fixture(autouse=True)
def _examples_write_to_a_scratch_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(autouse=True)
def _no_progress(monkeypatch):
    """What a test finds on standard error must not depend on the machine's speed."""
    monkeypatch.setattr("astro_deboost._support._parallel._QUIET_SECONDS", 1e6)
