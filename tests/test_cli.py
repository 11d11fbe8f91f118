"""The commands as a user meets them: flags, files, messages and exit status."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable, Table
from numpy.testing import assert_allclose
from surveys import PIXEL, spt_like

import astro_deboost as adb
from astro_deboost._commands import _report, _run
from astro_deboost._commands.setup import _setup
from astro_deboost.cli import main
from astro_deboost.debooster import survey_of

GEACH = adb.published_counts("geach2017")
FLUX, NOISE = [5.0, 7.5, 12.0] * u.mJy, [1.1, 1.2, 1.3] * u.mJy
FLAGS = {
    "--flux": "S",
    "--noise": "err",
    "--flux-unit": "mJy",
    "--beam": "14.8arcsec",
    "--counts": "geach2017",
    "--likelihood": "gaussian",
    "-o": "out.ecsv",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Table({"S": FLUX.value, "err": NOISE.value, "x": [0, 1, 2], "y": [0, 0, 0]}).write("in.csv")


def command(changes=(), *more, catalog="in.csv"):
    flags = {key: value for key, value in (FLAGS | dict(changes)).items() if value is not None}
    return ["run", catalog, *(word for pair in flags.items() for word in pair), *more]


def deboosted(*arguments, **options):
    assert main(command(*arguments, **options)) == 0
    return adb.read_catalog("out.ecsv")["flux_deboosted"]


def expected(counts=GEACH, **changes):
    options = {"beam": 14.8 * u.arcsec, "noise": NOISE, "likelihood": "gaussian"} | changes
    return adb.deboost(FLUX, counts, **options)["flux_deboosted"]


def test_the_plain_command_gives_the_librarys_answer(capsys):
    assert_allclose(deboosted({"--likelihood": None}), expected(likelihood="auto"))
    out, err = capsys.readouterr()
    assert out.startswith("The flux is the column `S`: a peak flux")
    assert out.endswith("Wrote out.ecsv: 3 rows.\n")
    assert not err


def test_repeated_counts_are_added():
    limits = 's_min="0.01mJy", s_max="1Jy"'
    dusty = f'{{model="schechter", n0="7180/deg2", s0="0.25mJy", slope=1.5, {limits}}}'
    radio = f'{{model="power_law", amplitude="8/(mJy deg2)", s0="1mJy", slope=2.05, {limits}}}'
    found = deboosted({"--beam": "1arcmin2", "--counts": dusty}, "--counts", radio)
    assert_allclose(found, expected(spt_like(), beam=PIXEL))


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"--noise": "1.2mJy"}, {"noise": 1.2 * u.mJy}),
        ({"--noise": "1200 microJy/beam"}, {"noise": 1.2 * u.mJy}),
        ({"--noise": "1.2"}, {"noise": 1.2 * u.mJy}),
        ({"--noise-kind": "total"}, {"noise_kind": "total"}),
        ({"--beam": "0.5 arcmin"}, {"beam": 30 * u.arcsec}),
        ({"--beam": '{fwhm="20arcsec", matched=true}'}, {"beam": np.sqrt(800) * u.arcsec}),
        ({"--counts": '{published="geach2017", flux_factor=2}'}, {"counts": GEACH.scaled(2)}),
    ],
)
def test_each_flag_reaches_the_library(changes, options):
    assert_allclose(deboosted(changes), expected(**options), rtol=1e-4)


def test_beam_noise_and_counts_from_files():
    y, x = np.mgrid[-30:31, -30:31]
    header = fits.Header({"CDELT1": 1.0, "CDELT2": 1.0, "CUNIT1": "arcsec", "CUNIT2": "arcsec"})
    fits.writeto("14 beam.fits", 0.5 ** (4 * (x**2 + y**2) / 14.8**2), header)
    fits.writeto("rms.fits", np.tile(NOISE.value, (3, 1)), fits.Header({"BUNIT": "mJy/beam"}))
    flux = np.geomspace(0.1, 200, 400) * u.mJy
    np.savetxt("n.txt", np.c_[GEACH(flux).to_value("1/(Jy sr)"), flux.to_value(u.Jy)])
    counts = '{file="n.txt", flux_column=1, dnds_column=0, flux_unit="Jy", dnds_unit="1/(Jy sr)"}'
    found = deboosted({"--beam": "14 beam.fits", "--noise": "rms.fits", "--counts": counts})
    assert_allclose(found, expected(), rtol=2e-3)


def test_a_column_whose_name_looks_like_a_value_is_a_column():
    QTable({"S": FLUX, "850": NOISE}).write("odd.ecsv")
    assert_allclose(deboosted({"--noise": "850"}, catalog="odd.ecsv"), expected())


def test_reader_options():
    tables = [Table({"other": [1]}), Table.read("in.csv")]
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto("two.fits")
    assert_allclose(deboosted({"--read": "hdu=2"}, catalog="two.fits"), expected())


def test_without_an_output_the_table_is_printed(capsys):
    assert main(command({"-o": None})) == 0
    assert f"{expected()[2].value:.6g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"--flux": "SS"}, "no column 'SS'. Near matches: 'S'"),
        ({"--flux-unit": None}, "no unit.*--flux-unit"),
        ({"--flux-unit": "bananas"}, "--flux-unit: .*not known"),
        ({"--beam": "14.8"}, "--beam: must be a FWHM"),
        ({"--beam": "0arcsec"}, "--beam: .*positive"),
        ({"--beam": "in.csv"}, '--beam: .*kind="profile"'),
        ({"--beam": "{fwhm=14arcsec}"}, "--beam: must be a TOML table"),
        ({"--beam": None}, "Give --beam, or"),
        ({"--counts": "geach"}, "Did you mean 'geach2017'"),
        ({"--counts": "in.csv"}, '--counts: .*flux_unit="Jy"'),
        ({"--likelihood": "peek"}, "Did you mean 'peak'"),
        ({"--likelihood": "in.csv"}, "not a whole SimulatedLikelihood"),
        ({"--noise": "0mJy"}, "noise must be positive"),
        ({"--read": "hdu"}, "KEY=VALUE"),
        ({"--read": "encodng=utf-8"}, "Did you mean 'encoding'"),
        ({"--config": "s.toml"}, "cannot be used with --config"),
        ({"--area": "1deg2"}, "give --report too"),
    ],
)
def test_a_fault_is_one_line_that_names_it(changes, message, capsys):
    assert main(command(changes)) == 1
    out, err = capsys.readouterr()
    assert re.fullmatch(f"astro-deboost: error: .*{message}.*\n", err)
    assert not out
    assert not Path("out.ecsv").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"-o": "in.csv"}, "already exists"),
        ({"-o": "out.xls"}, "Cannot tell the format"),
        ({"-o": "nowhere/out.csv"}, "does not exist"),
        ({"--report": "nowhere/r.pdf"}, "does not exist"),
        ({"--report": "r.png"}, "ends in .pdf"),
    ],
)
def test_outputs_are_checked_before_the_catalogue_is_read(changes, message, capsys):
    assert main(command(changes, catalog="absent.csv")) == 1
    error = capsys.readouterr().err
    assert message in error
    assert "absent.csv" not in error


def test_overwrite_replaces_the_file_and_earlier_columns():
    deboosted()
    assert main(command({"-o": "again.ecsv"}, catalog="out.ecsv")) == 1
    found = deboosted({"--noise": "2mJy"}, "--overwrite", catalog="out.ecsv")
    assert_allclose(found, expected(noise=2 * u.mJy))


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (MemoryError(), 1, "Out of memory"),
        (u.UnitsError("two\nlines"), 1, "error: two lines"),
        (KeyError("k"), 1, "unexpected KeyError"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_no_exception_escapes(error, status, message, monkeypatch, capsys):
    def fail(arguments):
        raise error

    monkeypatch.setattr(_run, "load_survey", fail)
    assert main(command()) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_warning_is_one_line_and_the_filters_are_restored(capsys):
    Path("in.csv").write_text("S,err\n5,1\n6,-1\n")
    filters = list(warnings.filters)
    assert np.isnan(deboosted()).tolist() == [False, True]
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("astro-deboost: warning: 1 of 2 rows are flagged")
    assert warnings.filters == filters


def test_usage(capsys):
    assert main([]) == main(["--version"]) == main(["run", "--help"]) == 0
    assert adb.__version__ in capsys.readouterr().out
    assert main(["run"]) == main(["validate", "--seed", "-1"]) == main(["demo", "--over"]) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_silent():
    read, write = os.pipe()
    os.close(read)
    program = "import sys; from astro_deboost.cli import main; sys.exit(main())"
    arguments = [sys.executable, "-c", program, *command({"-o": None})]
    done = subprocess.run(arguments, stdout=write, stderr=subprocess.PIPE, check=False)
    os.close(write)
    assert (done.returncode, done.stderr) == (141, b"")


def test_validate_takes_the_catalogues_median_noise(capsys):
    flags = command({"--beam": "400arcsec2", "--area": "1deg2", "--seed": "3"})[2:]
    assert main(["validate", *flags]) == 1
    assert "need a noise level" in capsys.readouterr().err
    assert main(["validate", "in.csv", *flags, "--snr-bins", "3,5"]) == 0
    band = adb.Band("a", None, beam=adb.Beam.pixel(400 * u.arcsec**2), noise=1.2 * u.mJy)
    debooster = adb.Debooster(band, GEACH, likelihood="gaussian")
    wanted = adb.validate(debooster, area=1 * u.deg**2, snr_bins=(3, 5), rng=3)
    assert f"{wanted['raw_bias'][0]:.3f}" in capsys.readouterr().out
    assert_allclose(adb.read_catalog("out.ecsv")["bias"], wanted["bias"])


def pages(path):
    return len(re.findall(rb"/Type /Page\b", Path(path).read_bytes()))


def test_the_report_has_every_section_and_leaves_pyplot_alone(monkeypatch, capsys):
    import matplotlib.pyplot as plt

    monkeypatch.setattr(_report, "_MOCK_BEAMS", 1e4)
    deboosted({"--beam": "400arcsec2", "--report": "r.pdf", "--area": "0.1deg2"})
    assert pages("r.pdf") == 5
    assert capsys.readouterr().err == ""
    assert plt.get_fignums() == []


def test_the_report_shows_spectra_for_three_bands():
    bands = [
        adb.Band(str(w), w * u.um, beam=adb.Beam.pixel(400 * u.arcsec**2), noise=1 * u.mJy)
        for w in (850, 1100, 2000)
    ]
    prior = adb.Population("all", GEACH, adb.GaussianIndex(3, 0.3), reference=850 * u.um)
    debooster = adb.Debooster(bands, prior, likelihood="gaussian")
    sections = dict(
        _report._sections(_setup.Setup(debooster, None), debooster([[12, 6, 1]] * u.mJy), {})
    )
    page = _report._page("", sections["Example sources"])
    assert [ax.get_xlabel() for ax in page.axes][3:] == ["Wavelength [um]"]


@pytest.mark.parametrize(("size", "bins"), [(1, 1), (40, 3)])
def test_the_reports_counts_have_no_bin_narrower_than_the_noise(size, bins):
    band = adb.Band("850", 850 * u.um, beam=adb.Beam.pixel(400 * u.arcsec**2), noise=1 * u.mJy)
    debooster, flux = adb.Debooster(band, GEACH), np.linspace(6, 9, size) * u.mJy
    job = survey_of(debooster).job({"flux": flux})
    found, _ = _report._counted(debooster, job, "850", 1 * u.deg**2, 4.0)
    assert len(found) == bins
    assert (found["flux_high"] - found["flux_low"]).min() > 1 * u.mJy


def test_the_report_of_an_empty_catalogue():
    Path("in.csv").write_text("S,err\n")
    assert len(deboosted({"--report": "r.pdf"})) == 0
    assert pages("r.pdf") == 1


def test_an_interrupted_report_leaves_no_file(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(_report, "_sections", interrupt)
    assert main(command({"--report": "r.pdf"})) == 130
    assert {path.name for path in Path().iterdir()} == {"in.csv", "out.ecsv"}


def test_a_report_without_matplotlib_is_refused_before_any_work(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(command({"--report": "r.pdf"})) == 1
    assert "plot extra" in capsys.readouterr().err
    assert not Path("out.ecsv").exists()
