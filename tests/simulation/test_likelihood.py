"""A likelihood learnt from mock maps is right on other maps, and keeps in a file."""

import dataclasses
import json

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from photutils.detection import find_peaks
from surveys import DATA, interval, scuba

import astro_deboost as adb
from astro_deboost.simulation import _trained

GEACH = adb.published_counts("geach2017")
FLUX = [5, 7, 12, 80] * u.mJy


def miscalibrated(data, error):
    """A finder that no analytic likelihood describes: it reads a fifth low, plus an offset."""
    found = find_peaks(data, 3 * error)
    found["peak_value"] = 0.8 * found["peak_value"] + 0.7 * error[0, 0]
    return found


@pytest.fixture(scope="module")
def learnt():
    how = {"noise": [0.8, 1.2] * u.mJy, "area": 18 * u.deg**2, "threshold": 3.5, "progress": False}
    return adb.SimulatedLikelihood.from_finder(scuba(), GEACH, miscalibrated, rng=0, **how)


@pytest.mark.parametrize("counts", [GEACH, GEACH.scaled(1.15)], ids=["same counts", "other counts"])
def test_coverage_on_new_maps_at_a_noise_between_those_simulated(learnt, counts):
    how = {"area": 7 * u.deg**2, "snr_bins": [3.5, 4.5, 30], "rng": 1, "progress": False}
    table = adb.validate(adb.Debooster(scuba(0.9), counts, likelihood=learnt), miscalibrated, **how)
    assert table["detections"].min() > 900
    assert_allclose(table["coverage"], 0.68, atol=0.04)
    assert table["ks"].max() < 0.05
    analytic = adb.validate(adb.Debooster(scuba(0.9), counts), miscalibrated, **how)
    assert analytic["ks"].max() > 0.08


def test_the_bright_end_undoes_the_finder(learnt):
    flat = adb.PowerLawCounts(1 / u.mJy / u.deg**2, 10 * u.mJy, 1, s_min=20 * u.mJy, s_max=1 * u.Jy)
    bright = adb.Debooster(scuba(), GEACH + flat, likelihood=learnt)([400] * u.mJy)
    assert bright["flux_deboosted"][0].value == pytest.approx(500 * 1.008, rel=0.005)


def test_much_more_confusion_gets_a_warning(learnt):
    debooster = adb.Debooster(scuba(), GEACH.scaled(30), likelihood=learnt)
    with pytest.warns(adb.DeboostWarning, match="Simulate it again"):
        debooster([500] * u.mJy)


def test_the_result_is_smooth(learnt):
    flux = np.linspace(5.5, 15, 96) * u.mJy
    median = interval(adb.Debooster(scuba(), GEACH, likelihood=learnt)(flux))[:, 1]
    assert (np.diff(median) > 0).all()
    assert np.abs(np.diff(median, 2)).max() < 0.02


def test_sources_outside_the_simulation_are_flagged(learnt):
    band = dataclasses.replace(scuba(), noise=[1, 1, 3] * u.mJy)
    with pytest.warns(adb.DeboostWarning, match="2 with a noise or S/N outside"):
        table = adb.Debooster(band, GEACH, likelihood=learnt)([8, 2, 20] * u.mJy)
    assert [bool(f & adb.Flag.OUTSIDE_SIMULATION) for f in table["deboost_flags"]] == [0, 1, 1]


def test_another_beam_is_refused(learnt):
    with pytest.raises(ValueError, match="simulated for a response of FWHM"):
        adb.Debooster(scuba(fwhm=18), GEACH, likelihood=learnt)(FLUX)


def test_round_trip(learnt, tmp_path):
    learnt.write(tmp_path / "finder.json")
    with pytest.raises(FileExistsError):
        learnt.write(tmp_path / "finder.json")
    restored = adb.SimulatedLikelihood.read(tmp_path / "finder.json")
    first, second = (adb.Debooster(scuba(), GEACH, likelihood=k)(FLUX) for k in (learnt, restored))
    assert_array_equal(interval(first), interval(second))


def test_a_file_of_the_first_format_still_describes_its_finder():
    stored = adb.SimulatedLikelihood.read(DATA / "version_1.json")
    how = {"area": 4 * u.deg**2, "snr_bins": [3.5, 30], "rng": 5, "progress": False}
    table = adb.validate(adb.Debooster(scuba(), GEACH, likelihood=stored), miscalibrated, **how)
    assert table["ks"][0] < 0.04


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "other"}, "not a whole"),
        ({"gain": -1}, "not a whole"),
        ({"coefficients": [1, 2]}, "not a whole"),
    ],
)
def test_other_files_are_refused(change, message, tmp_path):
    content = json.loads((DATA / "version_1.json").read_text()) | change
    (tmp_path / "other.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=message):
        adb.SimulatedLikelihood.read(tmp_path / "other.json")


def test_the_name_simulates_find_peaks(monkeypatch):
    monkeypatch.setattr(_trained, "_DEFAULT_BEAMS", 2e5)
    simulated, peak = (
        interval(adb.Debooster(scuba(1.1), GEACH, likelihood=name)(FLUX[:3]))
        for name in ("simulated", "peak")
    )
    assert_allclose(simulated, peak, atol=0.35)
    assert not np.array_equal(simulated, peak)
