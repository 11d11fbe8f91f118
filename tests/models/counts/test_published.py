"""Each published fit against counts from elsewhere, and the warning about its frequency."""

import astropy.units as u
import numpy as np
import pytest

import astro_deboost as adb
from astro_deboost.models._resolve import build_sky
from astro_deboost.models.counts._published import PUBLISHED

published = adb.published_counts
GEACH = published("geach2017")
DUST = adb.GaussianIndex(3, 0.3)


def ratio(model, other, mjy):
    return (model(mjy * u.mJy) / other(mjy * u.mJy)).to_value(u.one)


@pytest.mark.parametrize("name", PUBLISHED)
def test_every_fit_is_a_prior_at_its_own_wavelength_and_has_bright_sources(name):
    counts = published(name)
    sky = build_sky(counts, ["band"], [counts.wavelength.to_value(u.GHz, u.spectral())])
    assert sky.flux_limits[0][1] == pytest.approx(1e6)
    assert np.all(np.diff(counts(np.geomspace(counts.s_min, 100 * u.mJy))) < 0)


@pytest.mark.parametrize("microns", [250, 350, 500])
def test_glenn_is_the_published_table(public_data, microns):
    flux, log_dnds = np.loadtxt(public_data / f"counts/glenn2010_{microns}um.txt")[:, :2].T
    counts = published(f"glenn2010_{microns}")
    assert u.allclose(counts.flux, flux * u.Jy)
    assert u.allclose(counts(flux * u.Jy), 10**log_dnds / (u.Jy * u.deg**2))


@pytest.mark.parametrize(
    ("name", "file", "mjy", "factor"),
    [
        ("simpson2019", "ncts850_Geach2017.data", np.arange(3.5, 13), 1.3),
        # ALMA resolves the single dish's sources into fainter ones.
        ("stach2018", "ncts850_Geach2017.data", np.arange(4.5, 8), 2),
        ("glenn2010_250", "Bethermin_model_counts_250um.txt", np.geomspace(10, 200, 9), 2),
        ("hopkins2003", "Radio_model_counts_1d4GHz.txt", np.geomspace(2, 5000, 15), 1.4),
    ],
)
def test_against_other_counts(public_data, name, file, mjy, factor):
    other = adb.TabulatedCounts.read(public_data / "counts" / file)
    assert np.abs(np.log(ratio(published(name), other, mjy))).max() < np.log(factor)


@pytest.mark.parametrize("name", ["mandal2021", "intema2017", "franzen2019"])
def test_low_frequency_fits_agree_with_each_other_and_with_1400_mhz(name):
    mjy = np.geomspace(100, 1e4, 12)
    for other in ("mandal2021", "intema2017", "franzen2019"):
        assert ratio(published(name), published(other), 1000) == pytest.approx(1, abs=0.025)
        assert ratio(published(name), published(other), mjy) == pytest.approx(1, abs=0.25)
    moved = published("hopkins2003").scaled((150 / 1400) ** -0.75)
    assert ratio(published(name), moved, mjy[mjy < 1000]) == pytest.approx(1, abs=0.35)


def debooster(prior, *spectral):
    bands = [
        adb.Band(f"b{i}", s, beam=20 * u.arcsec, noise=1 * u.mJy) for i, s in enumerate(spectral)
    ]
    return adb.Debooster(bands, prior)


@pytest.mark.parametrize(
    ("prior", "spectral", "message"),
    [
        (GEACH, [500 * u.um], "geach2017 are for 850 um, but the band is at 500 um.*glenn2010_500"),
        (published("hopkins2003"), [150 * u.MHz], "mandal2021 or intema2017"),
        (published("hopkins2003") + GEACH, [850 * u.um], "hopkins2003.*scaled.*flux_factor"),
        (adb.DetectionBandPrior({"b1": GEACH}, DUST), [850 * u.um, 2 * u.mm], "band 'b1'"),
        (adb.Population("p", GEACH, DUST, reference=2 * u.mm), [850 * u.um], "reference of 'p'"),
    ],
)
def test_a_far_frequency_draws_one_warning(prior, spectral, message):
    with pytest.warns(adb.DeboostWarning, match=message) as caught:
        debooster(prior, *spectral)
    assert [warning.filename for warning in caught] == [__file__]


def test_right_uses_draw_none(recwarn):
    by_hand = published("geach2017")
    by_hand.s0.value *= 0.1
    debooster(GEACH, None)
    debooster(GEACH, 870 * u.um)
    debooster(published("fujimoto2023"), 1.3 * u.mm)
    debooster(published("hopkins2003"), 888 * u.MHz)
    debooster(GEACH.scaled(0.1), 2 * u.mm)
    debooster(by_hand, 2 * u.mm)
    debooster(adb.Population("p", GEACH, DUST, reference=850 * u.um), 2 * u.mm)
    debooster(adb.DetectionBandPrior({"b0": GEACH}, DUST), 850 * u.um, 2 * u.mm)
    assert not recwarn
