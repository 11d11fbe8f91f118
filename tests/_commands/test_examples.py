"""The scripts and survey files in examples/."""

import runpy
import shutil
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from mock_maps import Field

import astro_deboost as adb
from astro_deboost.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def script(name):
    return runpy.run_path(str(EXAMPLES / name))


def test_the_commented_survey_file(capsys):
    catalog, config = str(EXAMPLES / "sources.csv"), str(EXAMPLES / "survey.toml")
    assert main(["run", catalog, "--config", config, "-o", "out.fits"]) == 0
    table = adb.read_catalog("out.fits")
    assert list(table["population"][[2, 3, 6]]) == ["dusty", "radio", "radio"]
    assert u.isclose(table["flux_deboosted_150"][6], 212.4 * u.mJy, rtol=0.02)
    assert not capsys.readouterr().err


def test_the_survey_file_of_maps():
    field, rng = Field((100, 100), 4), np.random.default_rng(0)
    for name, flux, fwhm in (("850", 20, 14.8), ("1200", 7, 21)):
        image = field.observe([150], [2], np.array([flux]), fwhm)
        field.hdus(image + 3 * rng.standard_normal(field.shape)).writeto(f"{name}.fits")
    assert main(["run", "--config", shutil.copy(EXAMPLES / "maps.toml", "."), "-o", "o.fits"]) == 0
    assert abs(adb.read_catalog("o.fits")["flux_deboosted_1200"][0] - 7 * u.mJy) < 2 * u.mJy


def test_the_gallery_of_plots(monkeypatch):
    draw = script("plots.py")["main"]
    monkeypatch.setitem(draw.__globals__, "AREA", 3 * u.deg**2)
    draw([])
    assert Path("plots.png").read_bytes().startswith(b"\x89PNG")


def test_the_spt_catalogue_agrees_with_the_published_one(public_data, monkeypatch, capsys):
    monkeypatch.setenv("ASTRO_DEBOOST_DATA", str(public_data))
    catalog = str(public_data / "spt" / "source_catalog_vieira09_3sigma.dat")
    assert main(["run", catalog, "--config", str(EXAMPLES / "spt.toml"), "-o", "spt.fits"]) == 0
    assert np.isfinite(adb.read_catalog("spt.fits")["flux_deboosted_220"]).sum() == 3496

    example = script("spt_compare.py")
    distances, same_class = example["compare"]("spt.fits", public_data)
    assert len(same_class) == 188
    assert same_class.sum() >= 178
    for band in ("150 GHz", "220 GHz"):
        assert np.median(distances[band]) <= 0.04
        assert distances[band].max() <= 0.5
    example["main"]([str(public_data), "spt.fits"])
    assert f"Same class: {same_class.sum()} of 188" in capsys.readouterr().out


def test_the_spt_counts_follow_the_models(public_data, capsys):
    script("spt_counts.py")["main"]([str(public_data)])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    well_filled = [row for row in rows if float(row[5]) > 5]
    assert {row[1] for row in well_filled} == {"synchrotron", "dust"}
    assert all(0.5 < float(row[6]) < 2 for row in well_filled)
    assert Path("spt_counts.png").exists()


def test_the_spire_map_becomes_a_catalogue(public_data):
    script("spire_map.py")["main"]([str(public_data)])
    table = adb.read_catalog("spire_deboosted.ecsv")
    ratio = (table["flux_deboosted"] / table["flux"]).to_value(u.one)
    ratio = ratio[np.argsort(table["flux"])]
    assert ratio[0] < 0.85
    assert ratio[-1] == pytest.approx(1, abs=0.05)
    assert np.hypot(table["x"] - 300, table["y"] - 300).min() > 30  # the galaxy

    # The model's counts were not fitted to this field, and predict its bright sources.
    path = public_data / "counts" / "Bethermin_model_counts_250um.txt"
    counts = adb.TabulatedCounts.read(path, flux_unit="Jy", dnds_unit="1 / (Jy sr)")
    predicted = counts.cumulative(50 * u.mJy) * u.deg**2
    assert 0.5 < np.sum(table["flux_deboosted"] > 50 * u.mJy) / predicted < 2
    assert Path("spire_map.png").exists()


def test_the_real_sky_is_compared_with_and_without_clustering(public_data, capsys):
    script("real_sky.py")["main"]([str(public_data)])
    *_, raw, points, clustered = capsys.readouterr().out.splitlines()
    assert float(raw.split()[1]) > float(points.split()[2]) > float(clustered.split()[2]) > 0.9


def test_spts_dusty_galaxies_need_more_than_thin_dust(public_data, monkeypatch, capsys):
    def three_rows(path):
        table = read(path)
        return table[np.isin(table["Source"], ["SPT0020-51", "SPT0027-50", "SPT0113-46"])]

    read = adb.read_catalog
    monkeypatch.setattr(adb, "read_catalog", three_rows)
    script("spt_dusty.py")["main"]([str(public_data)])
    thin, thick = capsys.readouterr().out.split("Thick dust")
    assert "SPT0027-50" in thin  # which is too bright at 100 microns
    assert "SPT0" not in thick
    table = read("spt_dusty.ecsv")
    # A dust spectrum bends downwards, so it passes a little above the power law between two bands.
    fraction = np.log(3000 / 1366) / np.log(3000 / 870)
    between = table["S_3mm"] ** (1 - fraction) * table["S_870"] ** fraction
    ratio = table["flux_deboosted_1mm"].to_value(u.mJy) / between
    assert ((ratio > 1) & (ratio < 1.35)).all()
    assert Path("spt_dusty.png").exists()
