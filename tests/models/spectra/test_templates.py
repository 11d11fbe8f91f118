"""Libraries of spectra and variability, as users give, store and simulate them."""

import pickle
from dataclasses import replace

import asdf
import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.physical_models import BlackBody
from astropy.uncertainty import Distribution
from numpy.testing import assert_allclose
from scipy import stats
from surveys import PIXEL, dusty_only, radio

import astro_deboost as adb
from astro_deboost.models._record import prior_record
from astro_deboost.models.spectra._templates import library_at

MICRONS = [250, 350, 500] * u.um
FLUX = np.array([[30.0, 22, 10], [18, 24, 19]])
GHZ = MICRONS.to_value(u.GHz, u.spectral())


def colours(spectra, frequency=GHZ):
    log_flux = library_at(spectra, np.asarray(frequency))[0]
    return np.exp(log_flux - log_flux[:, :1])


def bands(epochs=(None,) * 3):
    return [
        adb.Band(f"{w.value:.0f}", w, beam=PIXEL, noise=2 * u.mJy, epoch=epoch)
        for w, epoch in zip(MICRONS, epochs, strict=True)
    ]


@pytest.mark.parametrize("unit", ["Jy", "erg / (s cm2 Angstrom)", "W / m2"])
def test_templates_in_any_unit_and_order(unit):
    flux = (FLUX * u.mJy).to(unit, u.spectral_density(MICRONS))
    spectra = adb.TemplateSpectra(GHZ[[1, 2, 0]] * u.GHz, flux[:, [1, 2, 0]])
    assert_allclose(colours(spectra), FLUX / FLUX[:, :1])
    between = colours(spectra, [GHZ[0], np.sqrt(GHZ[1] * GHZ[2])])[:, 1]
    assert_allclose(between, np.sqrt(FLUX[:, 1] * FLUX[:, 2]) / FLUX[:, 0])


def test_greybodies_follow_astropys_black_body():
    kelvin, redshift = [20, 45] * u.K, np.array([0.5, 3])
    expected = BlackBody(kelvin[:, None])(GHZ * u.GHz * (1 + redshift[:, None])).value * GHZ**1.7
    for temperature in (kelvin, Distribution(kelvin), kelvin.to(u.deg_C, u.temperature())):
        found = colours(adb.GreybodySpectra(temperature, 1.7, redshift))
        assert_allclose(found, expected / expected[:, :1], rtol=1e-9)
    assert colours(adb.GreybodySpectra(30 * u.K, 2, 1)).shape == (1, 3)
    assert colours(adb.GreybodySpectra(kelvin, [[1.5], [1.8], [2]], 1)).shape == (6, 3)


def test_distributions_are_sampled_evenly_and_independently():
    spectra = adb.GreybodySpectra(stats.norm(35, 5), [1.5, 2.0], stats.uniform(1, 3))
    assert stats.kstest(spectra.temperature.value, stats.norm(35, 5).cdf).statistic < 0.001
    assert stats.kstest(spectra.redshift, stats.uniform(1, 3).cdf).statistic < 0.001
    correlation = np.corrcoef([spectra.temperature.value, spectra.beta, spectra.redshift])
    assert_allclose(correlation, np.eye(3), atol=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: adb.TemplateSpectra([250, 350, 500], FLUX), "wavelengths or frequencies"),
        (lambda: adb.TemplateSpectra([1, 1, 2] * u.mm, FLUX), "twice"),
        (lambda: adb.TemplateSpectra(MICRONS, FLUX.T), "a row for each template"),
        (lambda: adb.TemplateSpectra(MICRONS, FLUX - 15), "negative, as it is in template 0"),
        (lambda: adb.TemplateSpectra(MICRONS, np.ma.masked_less(FLUX, 15)), "nothing masked"),
        (lambda: adb.TemplateSpectra(MICRONS, FLUX * u.mag), "must be a flux density"),
        (lambda: adb.TemplateSpectra(MICRONS, FLUX, weight=[1, 2, 3]), "2 templates"),
        (lambda: adb.TemplateSpectra(MICRONS, FLUX, weight=[0, 0]), "zero for every"),
        (lambda: adb.TemplateSpectra(MICRONS, FLUX, scatter=0), "at least"),
        (lambda: adb.TemplateSpectra(MICRONS, FLUX, scatter=5), "is a fraction"),
        (lambda: adb.GreybodySpectra(35, 2, 1), "needs a unit"),
        (lambda: adb.GreybodySpectra(35 * u.K, 2, stats.norm(1, 1)), "stops at zero"),
        (lambda: adb.GreybodySpectra([30, 40] * u.K, 2, [1, 2, 3]), "one length"),
        (lambda: adb.DetectionBandPrior({"a": radio()}, [dust()] * 2), "library of spectra"),
        (lambda: population(variability=20), "20 % is 0.2"),
        (lambda: population(variability=-0.1), "from 0 to"),
        (lambda: bands(([1], 2, 3)), "one label"),
        (lambda: adb.Debooster(bands(), population(reference=850 * u.um)), "needed at 850 um"),
        (lambda: adb.Debooster(bands(), population(dust(FLUX * [1, 0, 1]))), "Template 0 has no"),
    ],
)
def test_faults_are_named(make, message):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=message):
        make()


def dust(flux=FLUX, **keywords):
    return adb.TemplateSpectra(MICRONS, flux, **keywords)


def population(index=None, reference=250 * u.um, **keywords):
    counts = dusty_only().scaled(10)
    return adb.Population("dusty", counts, index or dust(), reference=reference, **keywords)


def test_a_reference_beside_a_band_agrees_with_the_band():
    """For one power law, moving the reference only scales the counts."""
    spectra = dust(GHZ**3)
    beside = population(spectra, 250 * u.um / 1.008)
    beside = replace(beside, counts=beside.counts.scaled(1.008**3))
    first, second = (
        adb.Debooster(bands(), prior, likelihood="gaussian")([[20, 8, 3]] * u.mJy)
        for prior in (population(spectra), beside)
    )
    assert u.allclose(first["flux_deboosted_250"], second["flux_deboosted_250"], rtol=1e-5)


def priors():
    grey = adb.GreybodySpectra(stats.norm(35, 5), 1.8, [1, 2])
    return [
        population(),
        population(dust(weight=[1, 2])),
        population(dust(scatter=0.1)),
        population(dust(FLUX * [1, 1.001, 1] * 1e-60)),
        population(grey),
        population(adb.GreybodySpectra(35 * u.K, 1.8, 2)),
        population(variability=0.2),
        adb.DetectionBandPrior({"250": radio()}, grey),
        adb.DetectionBandPrior({"250": radio()}, grey, variability=0.2),
    ]


def test_each_prior_has_its_own_record_and_comes_back_from_storage(tmp_path):
    records = list(map(prior_record, priors()))
    assert len({record.split()[-1] for record in records}) == len(records)
    asdf.AsdfFile({"priors": priors()}).write_to(tmp_path / "priors.asdf")
    with asdf.open(tmp_path / "priors.asdf") as file:
        stored = list(file["priors"])
    for copies in (stored, pickle.loads(pickle.dumps(priors()))):
        assert list(map(prior_record, copies)) == records
    # Only what an earlier release would misread has the later version.
    assert (tmp_path / "priors.asdf").read_bytes().count(b"format_version: 2") == 2


def test_the_simulator_draws_the_templates_and_the_epochs():
    prior = population(dust(weight=[1, 3], scatter=0.02), variability=0.2)
    (tile,) = adb.simulate(bands("aab"), prior, area=1 * u.deg**2, rng=0)
    truth = tile.truth
    flux = np.array([truth[f"flux_{name}"].value for name in ("250", "350", "500")])
    apparent = np.diff(np.log(flux), axis=0) / np.diff(np.log(GHZ))[:, None]
    assert_allclose(apparent[0], truth["alpha_250_350"], atol=1e-9)
    change = (apparent[1] - truth["alpha_350_500"]) * np.log(350 / 500)
    assert np.std(change) == pytest.approx(0.2 * np.sqrt(2), rel=0.05)
    is_second = flux[1] > flux[0]
    assert is_second.mean() == pytest.approx(0.75, abs=0.02)
    departure = np.log(flux[1] / flux[0] * 18 / 24)[is_second]
    assert stats.kstest(departure, stats.norm(0, 0.02 * np.sqrt(2)).cdf).pvalue > 0.01


def test_the_varied_priors_keep_the_spectra_and_the_variability():
    """Doubling sparse counts changes nothing, unless something else was lost on the way."""
    sparse = adb.PowerLawCounts(
        1 / u.mJy / u.deg**2, 1 * u.mJy, 2, s_min=0.1 * u.mJy, s_max=1 * u.Jy
    )
    for prior in (
        adb.DetectionBandPrior({"250": sparse}, dust(), variability=0.3),
        replace(population(variability=0.3), counts=sparse),
    ):
        debooster = adb.Debooster(bands("aab"), prior, likelihood="gaussian")
        (shifts,) = adb.prior_sensitivity(debooster, [[30, 22, 22]] * u.mJy)
        assert abs(shifts["flux_deboosted_500_shift_doubled"]) < 0.02
        assert shifts["flux_deboosted_250_shift_steeper"] < -0.005


def test_a_source_between_two_templates_is_named():
    waves, pixel = [250, 350, 500] * u.um, adb.Beam.pixel(400 * u.arcsec**2)
    bands = [adb.Band(str(w), w, beam=pixel, noise=2 * u.mJy, noise_kind="total") for w in waves]
    limits = {"s_min": 0.1 * u.mJy, "s_max": 10 * u.Jy}
    counts = adb.PowerLawCounts(8 / (u.mJy * u.deg**2), 1 * u.mJy, 2.2, **limits)
    library = adb.TemplateSpectra(waves, [[40, 20, 7], [7, 16, 20]])
    prior = adb.Population("dusty", counts, library, reference=500 * u.um)
    with pytest.warns(adb.DeboostWarning, match="does not describe"):
        table = adb.Debooster(bands, prior)([[100, 107, 71], [200, 100, 35]] * u.mJy)
    assert (table["deboost_flags"] & adb.Flag.POOR_FIT != 0).tolist() == [True, False]
