"""From maps to a catalogue with the command line."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from mock_maps import Field, brightest_near
from numpy.testing import assert_allclose

import astro_deboost as adb
from astro_deboost._commands import _report
from astro_deboost._commands.setup import _maps
from astro_deboost._support import _parallel
from astro_deboost.cli import main
from astro_deboost.io.images import _lazy
from astro_deboost.maps.search import _searcher

FIELD, OTHER = Field((120, 140), 4), Field((90, 90), 7, turn=20)
X, Y, FLUX = np.array([30, 100, 70]), np.array([40, 35, 90]), np.array([90.0, 60, 40])
RA, DEC = FIELD.wcs.pixel_to_world_values(X, Y)
BEAM = {"BMAJ": 16 / 3600, "BMIN": 16 / 3600}
COUNTS = '{published="geach2017",s_max="300mJy"}'
RUN = f"run a.fits --counts {COUNTS} -o out.fits"
SURVEY = f"""
threshold = 6
index = {{model = "gaussian", mean = 3, stddev = 0.4}}
[[band]]
map = "a.fits"
counts = {COUNTS}
[[band]]
name = "it's $b_ {{rms}} \N{MICRO SIGN}"
map = "b.fits"
beam = "24 arcsec"
spectral = "1200 um"
unit = "mJy/beam"
"""


def observed(field, flux, rms, *beam):
    noise = rms * np.random.default_rng(0).standard_normal(field.shape)
    return field.observe(RA, DEC, flux, *beam) + noise


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = observed(FIELD, FLUX, 4, 16)
    FIELD.hdus(image, np.full(FIELD.shape, 4), WAVELEN="850 um", **BEAM).writeto("a.fits")
    fits.writeto("b.fits", observed(OTHER, FLUX / 3, 2, 24), OTHER.wcs.to_header())
    Path("survey.toml").write_text(SURVEY, encoding="utf-8")
    Table({"flux": FLUX * u.mJy}).write("table.fits")


def result(line):
    assert main(line.split()) == 0
    return adb.read_catalog("out.fits")


def assert_true_sources(table, column="flux_deboosted", scale=1):
    assert list(brightest_near(table, RA, DEC, FLUX, 4)) == [0, 1, 2]
    assert_allclose(table[column].to_value(u.mJy), FLUX * scale, atol=5)


def test_a_map_needs_only_its_counts(capsys):
    assert_true_sources(result(RUN))
    out = capsys.readouterr().out
    assert "from BMAJ" in out
    assert "above 5 times the total noise" in out
    assert "the map's pixel" in out


def test_flags_supply_what_the_file_lacks():
    gain = 1 - 0.4 * ((np.indices(FIELD.shape)[1] - 70) / 70) ** 2
    image = observed(FIELD, FLUX * gain[Y, X], 3, 16) + 30
    extensions = [fits.ImageHDU(each, FIELD.wcs.to_header()) for each in (0 * image, image)]
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto("a.fits", overwrite=True)
    fits.writeto("pb.fits", gain)
    flags = (
        "--hdu 2 --beam 16arcsec --flux-unit mJy/beam --noise 3mJy --background 30mJy "
        "--primary-beam pb.fits,uncorrected --spectral 850um --threshold 8"
    )
    assert_true_sources(result(f"{RUN} {flags}"))


def test_an_image_beside_a_table_is_a_map_only_if_that_is_said():
    fits.append("a.fits", Table({"BMAJ": [16.0]}).as_array(), fits.Header({"EXTNAME": "BEAMS"}))
    assert "ra" in result(RUN).colnames
    fits.append("a.fits", Table({"S": FLUX[:2]}).as_array())
    flags = "--read hdu=3 --flux S --flux-unit mJy --noise 2mJy --beam 16arcsec"
    assert len(result(f"{RUN} --overwrite {flags}")) == 2
    assert len(result(f"{RUN} --overwrite --threshold 6")) == 3


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("map", "map"),
        ("power.csv", [9.0, 1.0]),
        ('{file="power.csv",unit="Jy2/sr"}', [9.0, 1.0] * u.Jy**2 / u.sr),
    ],
)
def test_the_noise_power_reaches_the_search(given, expected, monkeypatch):
    def stop(*arguments, noise_power, **options):
        received.extend(noise_power)
        raise KeyboardInterrupt

    received = []
    monkeypatch.setattr(_maps, "detect", stop)
    Path("power.csv").write_text("ell,power\n100,9\n9000,1\n")
    main([*RUN.split(), "--noise-power", given])
    if given == "map":
        assert received == [expected]
    else:
        assert list(received[0][0]) == [100, 9000]
        assert np.all(received[0][1] == expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{RUN} --flux S --noise-kind total", "--flux, --noise-kind can be used only with a cat"),
        (f"{RUN} --read hdu=1", "--read is for a catalogue"),
        (f"{RUN} --area 1deg2 --report r.pdf", "--area is for a catalogue"),
        (f"{RUN} --threshold 1", "--threshold: this is in units of the noise"),
        (f"{RUN} --flux-unit K", "but --flux-unit is K. Leave --flux-unit out"),
        (f"{RUN} --noise RMS", "--noise is 'RMS'"),
        (f"{RUN} --background 1mJy,flat", "The word in --background must"),
        (f"{RUN} --snr-map s.png", "--snr-map: must be a name that ends in .fits"),
        (f"{RUN} --filtered-map a.fits --overwrite", "Inputs are never overwritten"),
        (f"{RUN} --noise-power table.fits", "--noise-power: table.fits must have two columns"),
        ("run a.fits --counts geach2017 -o a.fits --overwrite", "Inputs are never overwritten"),
        ("run a.fits", "Give --counts, or"),
        ("run b.fits --counts geach2017", "Give --flux-unit, or set BUNIT"),
        ("run b.fits --counts geach2017 --flux-unit mJy", "Give --beam: a FWHM"),
        ("run b.fits --counts geach2017 --flux-unit mK --beam 9arcsec", "--temperature cmb or"),
        ("run b.fits --counts geach2017 --flux-unit mK_RJ --beam 9arcsec", "give --spectral"),
        ("run table.fits --threshold 5", "--threshold can be used only with a map, and table.fits"),
        ("run table.fits --hdu 1", "give --read hdu="),
        ("run a.fits --config survey.toml", "leave a.fits out"),
        ("run --config survey.toml --hdu 1", "--hdu cannot be used with --config"),
    ],
)
def test_errors_name_the_flag(line, message, capsys):
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err


def test_warnings_name_the_flag(capsys):
    result(f"{RUN} --pixel-scale 4.2arcsec")
    assert "warning: --pixel-scale is 4.2 arcsec" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('map = "b.fits"', "", "band[2]: the key 'map' is missing"),
        ('beam = "24 arcsec"', "", "band[2]: b.fits does not state its beam"),
        ('spectral = "1200 um"', "", "band[2]: b.fits does not state its frequency"),
        ('unit = "', 'flux = "S"\nunit = "', "band[2].flux: this is for a catalogue"),
        ('unit = "', 'flux_unit = "Jy"\nunit = "', "Leave one out"),
        ('unit = "', 'threshold = 4\nunit = "', "band[2].threshold: this key belongs at the top"),
        ("threshold = 6", 'threshold = "6"', "threshold: must be a number"),
        ("threshold = 6", "mean_subtracted = false", "its band's key 'background'"),
        ("threshold = 6", 'detection_band = "c"', "detection_band must be 'best' or one of"),
    ],
)
def test_errors_name_the_key(old, new, message, capsys):
    Path("survey.toml").write_text(SURVEY.replace(old, new), encoding="utf-8")
    assert main(["run", "--config", "survey.toml"]) == 1
    assert message in capsys.readouterr().err


def test_maps_from_two_epochs_say_little_of_the_index():
    widths = []
    for epoch in ("", "epoch = 2019"):
        Path("survey.toml").write_text("variability = 0.4" + SURVEY + epoch, encoding="utf-8")
        row = result("run --config survey.toml -o out.fits --overwrite")[0]
        widths.append((row["alpha_deboosted_p84"] - row["alpha_deboosted_p16"]) / 2)
    assert widths[0] < 0.25
    # So far up these counts' cut-off the mean flux is pinned, and only the second epoch is free.
    assert widths[1] == pytest.approx(0.4 / np.hypot(1, np.log(1200 / 850)), abs=0.01)


def test_two_maps_on_different_grids_with_every_output(monkeypatch, capsys):
    def keep(figure, *arguments):
        draw(figure, *arguments)
        figures.append(figure)

    figures, draw = [], _report.draw_search
    monkeypatch.setattr(_report, "draw_search", keep)
    monkeypatch.setattr(_report, "_MOCK_BEAMS", 3e3)
    monkeypatch.setattr(_report, "_EXAMPLE_SNR", ())
    table = result("run --config survey.toml -o out.fits --filtered-map f.fits --report r.pdf")
    out, err = capsys.readouterr()
    assert "above 6 times" in out
    assert "left out" not in err
    name = fits.getval("f.fits", "BAND", "SCI", 2).encode().decode("unicode_escape")
    assert name in SURVEY
    assert_true_sources(table, "flux_deboosted_850um")
    assert_allclose(table[f"flux_{name}"].value, FLUX / 3, atol=3)
    for number, (field, figure) in enumerate(zip((FIELD, OTHER), figures, strict=True), 1):
        sky = adb.read_map(f"f.fits[SCI,{number}]")
        assert sky.shape == field.shape
        assert sky.spectral == [850 * u.um, 1.2 * u.mm][number - 1]
        marks = np.concatenate([line.get_xydata() for line in figure.axes[0].lines])
        truth = np.transpose(field.wcs.world_to_pixel_values(RA, DEC))
        assert_allclose(np.sort(marks, axis=0), np.sort(truth, axis=0), atol=0.6)


def test_the_flag_overrules_the_files_threshold_and_one_band_takes_the_commands_map():
    Path("survey.toml").write_text(f"threshold = 6\n[[band]]\ncounts = {COUNTS}")
    assert len(result("run --config survey.toml a.fits --threshold 900 -o out.fits")) == 0


def test_the_written_maps_and_regions_agree_with_the_table():
    image = observed(FIELD, FLUX, 2, 24, 14, 35)
    cards = {"BMAJ": 24 / 3600, "BMIN": 14 / 3600, "BPA": 35, "FREQ": 353e9, "TELESCOP": "JCMT"}
    FIELD.hdus(image, **cards).writeto("a.fits", overwrite=True)
    table = result(f"{RUN} --filtered-map f.fits.gz --snr-map s.fits --regions r.reg")
    sky, header = adb.read_map("f.fits.gz"), fits.getheader("f.fits.gz")
    assert sky.spectral == 353 * u.GHz
    assert_allclose(sky.wcs.pixel_to_world_values(X, Y), (RA, DEC), rtol=1e-12)
    assert_allclose(sky.data[Y, X], table["flux"].value, rtol=0.01)
    assert_allclose(fits.getdata("s.fits")[Y, X], table["snr"], rtol=0.01)
    assert header["BPA"] == pytest.approx(35, abs=1)
    assert header["BMAJ"] > 24 / 3600 > header["BMIN"] > 14 / 3600
    assert u.isclose(adb.Beam.read("f.fits.gz").fwhm, sky.beam.fwhm, rtol=0.01)

    lines = Path("r.reg").read_text().splitlines()
    assert lines[2] == "icrs"
    centres = [[float(n) for n in line[7:].split(",")[:2]] for line in lines[3:]]
    assert_allclose(centres, np.transpose([RA, DEC]), atol=2 / 3600, rtol=0)

    again = result(f"run f.fits.gz --beam f.fits.gz --counts {COUNTS} -o out.fits --overwrite")
    assert "through a matched filter" in str(again.meta)
    assert "is not filtered" in str(again.meta)
    assert_allclose(again["flux_deboosted"], table["flux_deboosted"], rtol=0.02)


def test_a_map_with_no_wcs_keeps_its_pixels(monkeypatch):
    monkeypatch.setattr(_report, "_sections", lambda *_: ())
    fits.writeto("a.fits", fits.getdata("a.fits"), overwrite=True)
    flags = "--beam 16arcsec --flux-unit mJy --pixel-scale 4arcsec"
    result(f"{RUN} {flags} --filtered-map f.fits --regions r.reg --report r.pdf")
    assert adb.read_map("f.fits").pixel_scale == 4 * u.arcsec
    frame, first = Path("r.reg").read_text().splitlines()[2:4]
    assert frame == "image"
    assert_allclose([float(n) for n in first[7:].split(",")[:2]], [X[0] + 1, Y[0] + 1], atol=0.3)


def test_validate_takes_a_map(monkeypatch, capsys):
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", 0)
    table = result(f"validate a.fits --counts {COUNTS} --area 1deg2 --snr-bins 4,9 -o out.fits")
    assert abs(table["coverage"][0] - 0.68) < 3 * table["coverage_error"][0] < 0.12
    assert "Searching for sources ..." in capsys.readouterr().err


def test_a_large_map_gives_every_output_without_being_loaded(monkeypatch, capsys):
    small = result(f"{RUN} --snr-map small.fits")
    monkeypatch.setattr(_lazy, "LARGE", 10_000)
    monkeypatch.setattr(_lazy, "_SAMPLE", 10_000)
    monkeypatch.setattr(_lazy, "require_room", lambda *_: pytest.fail("The map was loaded."))
    monkeypatch.setattr(_searcher, "_MOST_KEPT", 10_000)
    monkeypatch.setattr(_report, "_MOCK_BEAMS", 3e3)
    monkeypatch.setattr(_report, "_EXAMPLE_SNR", ())
    large = result(f"{RUN} --overwrite --snr-map s.fits --filtered-map f.fits --report r.pdf")
    assert "left out" not in capsys.readouterr().err
    assert_allclose(large["flux_deboosted"], small["flux_deboosted"], rtol=1e-4)
    assert_allclose(fits.getdata("s.fits"), fits.getdata("small.fits"))
