"""No output of a command replaces one of its inputs, or another output."""

import os
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from surveys import spt_like

import astro_deboost as adb
from astro_deboost._commands import _validate
from astro_deboost.cli import main

SURVEY = """likelihood = "gaussian"
[[band]]
name = "a"
flux = "S"
beam = "beam.fits"
noise = "rms.fits"
counts = "counts.ecsv"
"""
README = """Byte-by-byte Description of file: in.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  3  F3.1  mJy     S         Flux
   5-  5  I1    ---     x         Column
   7-  7  I1    ---     y         Row
--------------------------------------------------------------------------------
"""
FLAGS = ["--beam", "400arcsec2", "--counts", "geach2017", "--likelihood", "gaussian", "--overwrite"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs links")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, x = np.mgrid[-20:21, -20:21]
    header = fits.Header({"CDELT1": 1.0, "CDELT2": 1.0, "CUNIT1": "arcsec", "CUNIT2": "arcsec"})
    fits.writeto("beam.fits", 0.5 ** (4 * (x**2 + y**2) / 10**2), header)
    fits.writeto("rms.fits", np.ones((3, 3)), fits.Header({"BUNIT": "mJy/beam"}))
    flux = np.geomspace(0.1, 200, 20) * u.mJy
    QTable({"flux": flux, "dnds": spt_like()(flux)}).write("counts.ecsv")
    Path("survey.toml").write_text(SURVEY)
    Path("ReadMe").write_text(README)
    Path("in.dat").write_text("7.0 1 1\n")
    Path("in.csv").write_text("id,name,flux [mJy]\n1152921504606846977,B\u00e9,7\n2,,9\n", "utf-8")


@pytest.fixture
def refused(monkeypatch, capsys):
    """Runs a command that must stop before any work, with every file as it was."""

    def run(*arguments):
        before = {path: path.read_bytes() for path in Path().iterdir() if path.exists()}
        with monkeypatch.context() as patch:
            patch.setattr(adb.Debooster, "__call__", lambda *_, **__: pytest.fail("it worked"))
            patch.setattr(_validate, "mock_noise", lambda *_: pytest.fail("it worked"))
            assert main(arguments) == 1
        assert {path: path.read_bytes() for path in Path().iterdir() if path.exists()} == before
        return capsys.readouterr().err

    return run


@posix
@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    "source", ["in.dat", "ReadMe", "beam.fits", "rms.fits", "counts.ecsv", "survey.toml"]
)
def test_no_link_to_an_input_is_an_output(refused, source, link):
    link(source, "out.ecsv")
    link(source, "out.pdf")
    common = "in.dat", "--config", "survey.toml", "--overwrite"
    for command, *output in (
        ("run", "-o", "out.ecsv"),
        ("run", "--report", "out.pdf"),
        ("validate", "-o", "out.ecsv"),
    ):
        assert f"{output[1]} would replace {source}" in refused(command, *common, *output)


def test_an_input_under_another_spelling(refused):
    common = "run", "in.dat", "--config", "survey.toml", "--overwrite"
    assert "never overwritten" in refused(*common, "-o", str(Path("rms.fits").absolute()))
    assert main([*common, "-o", "other.fits"]) == main([*common, "-o", "other.fits"]) == 0


def test_a_saved_likelihood_or_prior_is_not_even_opened(refused):
    Path("saved.fits").write_text("#ASDF")
    for flag in ("--likelihood", "--counts"):
        arguments = *FLAGS, "--noise", "1mJy", flag, "saved.fits", "-o", "saved.fits"
        assert "never overwritten" in refused("run", "in.csv", *arguments)


@posix
def test_two_outputs_cannot_be_one_file(refused):
    Path("out.pdf").symlink_to("out.ecsv")
    assert "one file" in refused("run", "in.csv", *FLAGS, "-o", "out.ecsv", "--report", "out.pdf")
    Path("deboost_demo.png").symlink_to("deboost_demo.ecsv")
    assert "one file" in refused("demo", "--overwrite")


def deboost(catalog, output, noise):
    return "run", catalog, *FLAGS, "--noise", noise, "-o", output


def test_a_users_catalogue_is_not_deboosted_in_place(refused):
    adb.write_catalog(adb.read_catalog("in.csv"), "in.ecsv")
    for name in ("in.csv", "in.ecsv"):
        assert "never overwritten" in refused(*deboost(name, name, "1mJy"))


@pytest.mark.parametrize("name", ["a.ecsv", "a.fits", "a.vot", "a.csv", "a.fits.gz"])
def test_an_earlier_result_is_renewed_in_place(refused, name):
    assert main(deboost("in.csv", name, "1mJy")) == 0
    assert main([*deboost(name, name, "2mJy"), "--flux-unit", "mJy"]) == 0
    assert main(deboost("in.csv", f"fresh{name}", "2mJy")) == 0
    renewed, fresh = adb.read_catalog(name), adb.read_catalog(f"fresh{name}")
    assert renewed.pformat(max_width=-1) == fresh.pformat(max_width=-1)
    assert "never overwritten" in refused("validate", *deboost(name, name, "1mJy")[1:])


def test_an_earlier_result_with_anything_added_is_kept(refused):
    assert (
        main(deboost("in.csv", "a.fits", "1mJy")) == main(deboost("in.csv", "a.csv", "1mJy")) == 0
    )
    fits.append("a.fits", np.ones((2, 2)))
    Path("a.csv").write_bytes(b"# my notes\n" + Path("a.csv").read_bytes())
    for name in ("a.fits", "a.csv"):
        assert "never overwritten" in refused(*deboost(name, name, "2mJy"))
