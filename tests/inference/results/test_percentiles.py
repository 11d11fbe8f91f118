"""Sampled percentiles of confused bands, against a plain sum of the same density."""

import astropy.units as u
import numpy as np
import pytest
from surveys import weighted_interval

import astro_deboost as adb
from astro_deboost.debooster import survey_of
from astro_deboost.inference.solvers._posterior import Posterior

MICRONS = np.array([250.0, 350.0, 500.0])


@pytest.fixture(scope="module")
def debooster():
    """Greybodies, of which a very few are so cold that only the longest wavelength sees them."""
    rng = np.random.default_rng(1)
    kelvin = rng.lognormal(np.log(30), 0.2, (2000, 1)) / (1 + rng.lognormal(0.2, 0.5, (2000, 1)))
    library = MICRONS ** -rng.normal(4.8, 0.2, (2000, 1)) / np.expm1(14388 / (MICRONS * kelvin))
    flux, bands, counts = np.geomspace(0.1, 1000, 60), [], {}
    for m, fwhm, knee in zip(MICRONS, (18, 25, 36), (14, 12, 9), strict=True):
        beam = adb.Beam.gaussian(fwhm * u.arcsec).matched().sampled(6 * u.arcsec)
        bands.append(adb.Band(f"{m:.0f}", m * u.um, beam=beam, noise=4 * u.mJy))
        dnds = 250 / ((flux / knee) ** 1.45 + (flux / knee) ** 4.5 / 8) + 2e3 * (flux + 30) ** -2.5
        counts[f"{m:.0f}"] = adb.TabulatedCounts(flux * u.mJy, dnds / u.mJy / u.deg**2)
    spectra = adb.TemplateSpectra(MICRONS * u.um, library / library[:, :1])
    return adb.Debooster(bands, adb.DetectionBandPrior(counts, spectra))


def summed(debooster, measured):
    """The intervals of the detection band's flux and of both indices."""
    job = survey_of(debooster).read([measured] * u.mJy)
    sources = job.model.observe(job.measured.flux, job.measured.noise)
    density = Posterior.solve(job.model, sources, 1).solutions[0].density
    edges = np.linspace(max(max(measured) - 110, 0), max(measured) + 30, 101)
    flux = (edges[1:] + edges[:-1]) / 2
    axes = [np.arange(*ends, 0.06, dtype="f4") for ends in density.component.index.bulk.T]
    alpha = [each.reshape(1, -1, 1) for each in np.meshgrid(*axes, indexing="ij")]
    parts = np.log(flux, dtype="f4").reshape(-1, 1, 1, 10)
    log_mass = np.hstack([density.log_density(part, alpha)[0] for part in parts]) - np.log(flux)
    mass = np.exp(log_mass - log_mass.max()).reshape(*map(len, axes), -1)
    return {
        f"flux_deboosted_{MICRONS[density.detection]:.0f}": (flux, mass.sum((0, 1))),
        "alpha_deboosted_250_350": (axes[0], mass.sum((1, 2))),
        "alpha_deboosted_350_500": (axes[1], mass.sum((0, 2))),
    }


@pytest.mark.filterwarnings("ignore:.*flagged")
@pytest.mark.parametrize(
    "measured",
    [(30, 22, 9), (150, 108, 29), (70, 135, 90), (16, 9, 36), (-6, 1, 36), (8, -5, 35)],
    ids=["faint", "a blend's tail", "red and bright", "rare", "rarer", "no middle band"],
)
def test_against_a_sum_on_a_grid(debooster, measured):
    (row,) = debooster([measured] * u.mJy)
    assert not row["deboost_flags"] & adb.Flag.NOT_CONVERGED
    for name, (values, mass) in summed(debooster, measured).items():
        expected = weighted_interval(values, mass).tolist()
        found = [u.Quantity(row[name + end]).value for end in ("_p16", "", "_p84")]
        assert found == pytest.approx(expected, abs=0.05 * np.ptp(expected) / 2), name
