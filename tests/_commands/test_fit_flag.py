"""``--fit-counts``, and the file that it writes."""

import re
import tomllib
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from mock_maps import Field

import astro_deboost as adb
from astro_deboost._commands import _counts_file, _report
from astro_deboost._commands.setup import _priors
from astro_deboost._commands.setup._settings import Setting
from astro_deboost.cli import main

TRUTH = adb.PowerLawCounts(
    300 / u.mJy / u.deg**2, 1 * u.mJy, 2.2, s_min=0.3 * u.mJy, s_max=300 * u.mJy
)
WRONG = (
    '{model="power_law",amplitude="60/(mJy*deg2)",s0="1mJy",slope=1.9,s_min="0.3mJy",s_max="0.3Jy"}'
)
CATALOGUE = "run a.ecsv --beam 8arcsec --noise 0.2mJy --likelihood gaussian -o out.ecsv"
PROBES = [1.5, 3, 10] * u.mJy


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    flux = TRUTH.sample(3 * u.deg**2, rng)
    flux += 0.2 * u.mJy * rng.standard_normal(len(flux))
    QTable({"flux": flux[flux > 0.8 * u.mJy]}).write("a.ecsv")


def read_counts(name):
    return _priors.counts(Setting(name, "--counts"))


def test_a_map_fits_its_counts_and_reports_them(capsys, monkeypatch):
    field, rng = Field((360, 360), 8), np.random.default_rng(0)
    image = field.observe(*field.draw(TRUTH, rng), 24)
    image += 0.3 * field.noise(field.beam_transform(24), rng)
    field.hdus(image, BMAJ=24 / 3600, BMIN=24 / 3600).writeto("map.fits")
    pages, draw = [], _report._fit_page
    monkeypatch.setattr(_report, "_sections", lambda *_: [])
    monkeypatch.setattr(_report, "_fit_page", lambda *a: pages.append(draw(*a)) or pages[-1])
    line = f"run --fit-counts map.fits --counts {WRONG} -o out.fits --report r.pdf"
    line += " --likelihood gaussian --threshold 7"
    assert main(line.split()) == 0
    assert not capsys.readouterr().err
    assert u.allclose(read_counts("out_counts.toml")(PROBES), TRUTH(PROBES), rtol=0.25)
    assert "DBUNCERT" in adb.read_catalog("out.fits").meta
    labels = [ax.get_legend_handles_labels()[1] for ax in pages[-1].axes]
    assert {"deboosted", "start", "fit", "68 %"} <= set(labels[0])
    assert labels[1] == labels[2] == ["map", "fit", "start"]


@pytest.mark.parametrize("name", ["own.toml", "own.asdf"])
def test_the_written_counts_give_the_same_result_again(name):
    assert main(f"{CATALOGUE} --counts {WRONG} --area 3deg2 --fit-counts {name}".split()) == 0
    first, fitted = adb.read_catalog("out.ecsv"), read_counts(name)
    assert isinstance(fitted, adb.PowerLawCounts)
    assert abs(fitted.slope - 2.2) < 3 * fitted.slope.std < 0.2
    assert main(f"{CATALOGUE} --counts {name} --prior-uncertainty --overwrite".split()) == 0
    again = adb.read_catalog("out.ecsv")
    assert u.allclose(again["flux_deboosted_p16"], first["flux_deboosted_p16"], rtol=1e-9)


@pytest.mark.parametrize("start", ["hopkins2003", '{published="geach2017",s_max="20mJy"}'])
def test_counts_of_another_form_become_a_spline_that_cites_nothing(start):
    assert main(f"{CATALOGUE} --counts {start} --area 3deg2 --fit-counts".split()) == 0
    fitted = read_counts("out_counts.toml")
    assert isinstance(fitted, adb.SplineCounts)
    assert u.allclose(fitted(PROBES), TRUTH(PROBES), rtol=0.25)
    assert not re.search("hopkins|geach", str(adb.read_catalog("out.ecsv").meta), re.IGNORECASE)


def test_each_searched_band_of_a_survey_file_is_fitted():
    table = adb.read_catalog("a.ecsv")[:200]
    QTable({"flux_a": table["flux"], "flux_b": 1.2 * table["flux"]}).write("two.ecsv")
    bands = (
        f'[[band]]\nname = "{name}"\nspectral = "{ghz} GHz"\nbeam = "8 arcsec"\n'
        f'flux = "flux_{name}"\nnoise = "0.2 mJy"\ncounts = {WRONG}\n'
        for name, ghz in (("a", 2), ("b", 1.5))
    )
    top = 'likelihood = "gaussian"\nindex = {model = "gaussian", mean = -0.7, stddev = 0.3}\n'
    Path("s.toml").write_text(top + "".join(bands))
    line = "run two.ecsv --config s.toml --area 0.6deg2 --threshold 6 --fit-counts -o out.ecsv"
    assert main(line.split()) == 0
    assert list(tomllib.loads(Path("out_counts.toml").read_text())) == ["a", "b"]
    a, b = (read_counts({"file": "out_counts.toml", "key": key}) for key in "ab")
    assert u.isclose(b.cumulative(3.6 * u.mJy), a.cumulative(3 * u.mJy), rtol=0.1)
    with pytest.raises(ValueError, match="holds a, b: choose"):
        read_counts("out_counts.toml")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--fit-counts", "give --area"),
        ("--area 3deg2 --fit-counts own.txt", "ends in .toml or .asdf"),
        ("--area 3deg2 --fit-counts own.asdf", "storage extra, or give --fit-counts a .toml"),
        ("--area 3deg2 --fit-counts --threshold 5000", "needs 10 sources"),
    ],
)
def test_a_fit_that_cannot_be_done_writes_nothing(flags, message, capsys, monkeypatch):
    monkeypatch.setattr(_counts_file, "find_spec", lambda name: None)
    assert main(f"{CATALOGUE} --counts {WRONG} {flags}".split()) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["a.ecsv"]


@pytest.mark.parametrize(
    ("parameters", "matrix", "message"),
    [
        (["slope", "slop"], np.eye(2), "Did you mean 'slope'"),
        (["slope", "slope"], np.eye(2), "names each once"),
        (["slope"], np.eye(2), "a row and a column for each"),
        (["slope", "amplitude"], [[1, 2], [2, 1]], "no negative eigenvalue"),
    ],
)
def test_a_covariance_that_is_none_is_refused(parameters, matrix, message):
    covariance = {"parameters": parameters, "matrix": np.array(matrix).tolist()}
    with pytest.raises(ValueError, match=message):
        read_counts(tomllib.loads(f"a = {WRONG}")["a"] | {"covariance": covariance})
