import inspect
import re
from dataclasses import replace
from pathlib import Path

import asdf
import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from surveys import PIXEL, mixture, spt_like, two_bands

import astro_deboost as adb
from astro_deboost._commands.setup._readers import readers
from astro_deboost.cli import main
from astro_deboost.pipeline._options import Options

FLUX = [[7.0, 18.0], [15.0, 9.0]] * u.mJy
INDEX = 'index = { model = "uniform", low = -3, high = 5 }\n'
COUNTS = """counts = [
  { model = "schechter", n0 = "7180 / deg2", s0 = "0.25 mJy", slope = 1.5, LIMITS },
  { model = "power_law", amplitude = "8 / (mJy deg2)", s0 = "1 mJy", slope = 2.05, LIMITS },
]
""".replace("LIMITS", 's_min = "0.01 mJy", s_max = "1 Jy"')
FIRST, SECOND = (
    f'[[band]]\nname = "{name}"\nspectral = "{spectral}"\nbeam = "1 arcmin2"\n'
    f'noise = "{noise} mJy"\nnoise_kind = "total"\n'
    for name, spectral, noise in (("2mm", "2000 \N{MICRO SIGN}m", 1.4), ("1p4mm", "1.4 mm", 3.4))
)
SURVEY = INDEX + FIRST + COUNTS + SECOND
PRIOR = adb.DetectionBandPrior({"2mm": spt_like()}, adb.UniformIndex(-3, 5))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("setup").mkdir()
    Path("in.csv").write_text("flux_2mm [mJy],flux_1p4mm [mJy]\n7,18\n15,9\n")


def run(text, encoding="utf-8"):
    Path("setup/s.toml").write_text(text, encoding=encoding)
    return main(["run", "in.csv", "--config", "setup/s.toml", "-o", "out.ecsv"])


def assert_same_as(prior, bands=None, flux=FLUX, **options):
    wanted = adb.Debooster(bands or two_bands(), prior, **options)(flux)
    found = adb.read_catalog("out.ecsv")
    for name in wanted.meta["DBCOLS"].split(","):
        if wanted[name].dtype.kind == "f":
            assert_allclose(found[name], wanted[name], rtol=1e-6, atol=0, err_msg=name)


def test_polynomial_spline_and_moved_published_counts():
    text = """
[[band.counts]]
model = "polynomial"
coefficients = [0.5, 0.4, -0.1]
s0 = "1 mJy"
flux_range = ["0.01 mJy", "1 Jy"]
[[band.counts]]
model = "spline"
flux = ["0.1 mJy", "1 mJy", "30 mJy"]
dnds = ["3e4 / (mJy deg2)", "5e5 / (Jy deg2)", "1e-3 / (mJy deg2)"]
[[band.counts]]
published = "hopkins2003"
s_max = "10 Jy"
flux_factor = 0.04
"""
    assert run(INDEX + FIRST + text + SECOND) == 0
    counts = (
        adb.PolynomialCounts([0.5, 0.4, -0.1], 1 * u.mJy, flux_range=[0.01, 1000] * u.mJy)
        + adb.SplineCounts([0.1, 1, 30] * u.mJy, [3e4, 500, 1e-3] / (u.mJy * u.deg**2))
        + adb.published_counts("hopkins2003", s_max=10 * u.Jy).scaled(0.04)
    )
    assert_same_as(adb.DetectionBandPrior({"2mm": counts}, PRIOR.index))


def test_every_argument_of_band_and_debooster_has_a_key():
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}

    assert set(readers(Options)) == keywords(adb.Debooster)
    assert set(readers(adb.Band)) == keywords(adb.Band) - {"photometry"}
    assert keywords(adb.deboost) - {"spectral", "overwrite", "client", "progress"} == (
        keywords(adb.Band) - {"measured_at"} | keywords(adb.Debooster)
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_the_papers_prior_in_any_encoding(encoding):
    assert run(SURVEY.replace("\n", "\r\n").replace("= ", "=\N{NO-BREAK SPACE}"), encoding) == 0
    assert_same_as(PRIOR)


@pytest.mark.parametrize(
    ("keys", "spectra"),
    [
        (
            'model = "templates", spectral = ["2 mm", "250 GHz"], flux = [[1, 5], [2, 1]], '
            "weight = [3, 1], scatter = 0.1",
            adb.TemplateSpectra(
                [149.896229, 250] * u.GHz, [[1, 5], [2, 1]], weight=[3, 1], scatter=0.1
            ),
        ),
        (
            'model = "templates", file = "library.csv", spectral = ["2 mm", "1.2 mm"], '
            'flux = ["S2", "S1"], weight = "n"',
            adb.TemplateSpectra([2, 1.2] * u.mm, [[1, 5], [2, 1]], weight=[3, 1]),
        ),
        (
            'model = "greybody", temperature = { mean = "35 K", stddev = "5 K" }, '
            "beta = { low = 1.5, high = 2 }, redshift = { median = 2, scatter = 0.4 }",
            adb.GreybodySpectra(
                stats.norm(35, 5), stats.uniform(1.5, 0.5), stats.lognorm(0.4, 0, 2)
            ),
        ),
        (
            'model = "greybody", temperature = "35 K", beta = 2, redshift = [1, 4]',
            adb.GreybodySpectra(35 * u.K, 2, [1, 4]),
        ),
        ('file = "saved.asdf"', adb.GreybodySpectra([20, 30] * u.K, 2, 1)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_libraries_of_spectra(keys, spectra):
    Path("setup/library.csv").write_text("n,S1 [Jy],S2 [mJy]\n3,0.005,1\n1,0.001,2\n")
    asdf.AsdfFile({"spectra": spectra}).write_to("setup/saved.asdf")
    assert run(f"index = {{ {keys} }}\n" + FIRST + COUNTS + SECOND) == 0
    assert_same_as(adb.DetectionBandPrior(PRIOR.counts, spectra))


def test_epochs_and_variability():
    first, second = two_bands()
    bands, dated = [first, replace(second, epoch="later")], SECOND + "epoch = 2011-05-01\n"
    assert run("variability = 0.2\n" + INDEX + FIRST + COUNTS + dated) == 0
    assert_same_as(replace(PRIOR, variability=0.2), bands)
    assert adb.read_catalog("out.ecsv").meta["DBBAND2"].endswith("epoch 2011-05-01")
    Path("out.ecsv").unlink()
    population = '[[population]]\nname = "all"\nreference = "2 mm"\nvariability = 0.3\n'
    assert run(FIRST + dated + population + INDEX + COUNTS) == 0
    prior = adb.Population("all", spt_like(), PRIOR.index, reference=2 * u.mm, variability=0.3)
    assert_same_as(prior, bands)


def test_options():
    options = {
        "likelihood": "exact",
        "detection_band": "2mm",
        "noise_correlation": [[1, 0.3], [0.3, 1]],
        "calibration": [[0.002, 0.001], [0.001, 0.008]],
        "alpha_threshold": 1,
        "percentiles": [2.5, 97.5],
    }
    text = "".join(f"{key} = {value!r}\n" for key, value in options.items())
    assert run("format_version = 1\nmean_subtracted = false\n" + text + SURVEY) == 0
    assert_same_as(PRIOR, mean_subtracted=False, **options)


def test_three_bands_with_an_index_for_each_pair():
    Path("in.csv").write_text("flux_2mm [mJy],flux_1p4mm [mJy],flux_c [mJy]\n9,20,60\n")
    third = SECOND.replace("1p4mm", "c").replace("1.4 mm", "0.85 mm")
    index = 'index = [{model="gaussian", mean=2, stddev=1}, {model="uniform", low=0, high=4}]\n'
    assert run(index + FIRST + COUNTS + SECOND + third) == 0
    band = adb.Band("c", 0.85 * u.mm, beam=PIXEL, noise=3.4 * u.mJy, noise_kind="total")
    indices = [adb.GaussianIndex(2, 1), adb.UniformIndex(0, 4)]
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, indices)
    assert_same_as(prior, [*two_bands(), band], [[9, 20, 60]] * u.mJy)


def test_populations_and_paths(monkeypatch, tmp_path, capsys):
    dusty, radio = mixture()
    tree = {"dusty": dusty.counts, "radio": radio.counts, "index": radio.index}
    asdf.AsdfFile(tree).write_to("setup/models.asdf")
    populations = """
[[population]]
name = "dusty"
reference = "2 mm"
counts = { file = "models.asdf", key = "dusty" }
index = { model = "gaussian", mean = 2.7, stddev = 0.3 }
[[population]]
name = "radio"
reference = "2 mm"
counts = { file = "${MODELS}/models.asdf", key = "radio" }
index = "models.asdf"
"""
    monkeypatch.delenv("MODELS", raising=False)
    assert run(FIRST + SECOND + populations) == 1
    assert "population[2].counts.file: the environment variable MODELS" in capsys.readouterr().err
    monkeypatch.setenv("MODELS", "setup")
    assert run(FIRST + SECOND + populations) == 0
    assert_same_as(mixture())


def test_a_whole_prior_from_asdf():
    asdf.AsdfFile({"anything": PRIOR}).write_to("setup/prior.asdf")
    assert run('prior = "prior.asdf"\n' + FIRST + SECOND) == 0
    assert_same_as(PRIOR)


def test_one_band_in_temperature_units():
    Path("in.csv").write_text("flux\n200\n")
    band = FIRST.replace("1.4 mJy", "40 uK_CMB") + 'flux_unit = "uK_CMB"\n'
    assert run(band + COUNTS) == 0
    kelvin = u.thermodynamic_temperature((2 * u.mm).to(u.GHz, u.spectral()), 2.7255 * u.K)
    flux, noise = (([200, 40] * u.uK).to(u.Jy / u.sr, kelvin) * u.arcmin**2).to(u.mJy)
    band = adb.Band("a", None, beam=PIXEL, noise=noise, noise_kind="total")
    assert_same_as(spt_like(), band, np.atleast_1d(flux))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2\nnew_key = 1\n", "format_version: .*Upgrade"),
        ('format_version = "1"\n', "format_version: must be a whole number"),
        ("", "the key 'band' is missing"),
        ("beam = 14 arcsec", "not valid TOML: .*line 1"),
        ('likelyhood = "peak"\n' + SURVEY, "key 'likelyhood'. Did you mean 'likelihood'"),
        (SURVEY + 'likelihood = "exact"', r"band\[2\].likelihood: .*belongs at the top"),
        (SURVEY + 'flux_units = "Jy"', r"band\[2\]: .*Did you mean 'flux_unit'"),
        (SURVEY.replace('spectral = "1.4 mm"', ""), r"band\[2\]: the key 'spectral' is missing"),
        (SURVEY.replace('"1.4 mm"', "1.4"), r"band\[2\].spectral: must be a number with its unit"),
        (SURVEY.replace('"2mm"', "150"), r"band\[1\].name: must be text"),
        (SURVEY.replace("slope = 2.05", "slope = true"), r"counts\[2\].slope: must be a number"),
        (SURVEY.replace("slope = 1.5,", ""), r"counts\[1\]: the key 'slope' is missing"),
        (SURVEY.replace("schechter", "schecter"), "model: .*Did you mean 'schechter'"),
        (SURVEY.replace("low = -3", "low = 6"), "index: .*low"),
        (SURVEY.replace(INDEX, ""), "the key 'index' is missing"),
        (INDEX + FIRST + SECOND, "exactly one kind of prior"),
        ('prior = "p.asdf"\n' + SURVEY, "exactly one kind of prior"),
        ('prior = "s.toml"\n' + FIRST + SECOND, "prior: .*not an ASDF file"),
        ('mean_subtracted = "no"\n' + SURVEY, "mean_subtracted: must be true or false"),
        ("calibration = [0.1, 0.2]\n" + SURVEY, "calibration: must be a square matrix"),
        ('detection_band = "150"\n' + SURVEY, "detection_band must be"),
        ("band = 3", "band: must be a table"),
    ],
    ids=lambda value: value[-25:],
)
def test_errors_name_the_file_and_the_key(text, message, capsys):
    assert run(text) == 1
    assert re.fullmatch(
        f"astro-deboost: error: setup.s.toml.*{message}.*\n", capsys.readouterr().err
    )
