"""Variable sources, and large libraries of spectra. It uses the public interface alone.

python validation/spectra.py [epochs] [library] [--scale 0.1]
"""

import argparse
import time
import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
from scipy import stats

import astro_deboost as adb

LIMITS = {"s_min": 0.01 * u.mJy, "s_max": 1 * u.Jy}
EXACT_TEMPLATES = 40  # a library no larger is used as it is


def epochs(scale):
    """A survey at 150 GHz, whose peaks are followed up at 90 GHz at a later time."""
    beam = adb.Beam.gaussian(60 * u.arcsec).matched().sampled(12 * u.arcsec)
    follow_up = {"beam": 60 * u.arcsec, "noise": 0.5 * u.mJy, "measured_at": "source"}
    bands = [
        adb.Band("150", 150 * u.GHz, beam=beam, noise=1.3 * u.mJy, epoch="survey"),
        adb.Band("90", 90 * u.GHz, epoch="follow-up", **follow_up),
    ]
    counts = adb.PowerLawCounts(40 / u.mJy / u.deg**2, 1 * u.mJy, 2.2, **LIMITS)
    steady = adb.Population("radio", counts, adb.GaussianIndex(-0.5, 0.4), reference=150 * u.GHz)
    print(f"{'variability':11} {'prior':7} {'sources':>7}  KS and 68 %: 150 GHz, 90 GHz, index")
    for rms, assumed in ((0.1, 0.1), (0.25, 0.25), (0.4, 0.4), (0.25, 0.0)):
        table = adb.validate(
            adb.Debooster(bands, replace(steady, variability=assumed), detection_band="150"),
            truth=replace(steady, variability=rms),
            area=1500 * scale * u.deg**2,
            snr_bins=[4.5, 1000],
            rng=1,
            progress=False,
        )
        cells = "  ".join(f"{row['ks']:.3f}, {100 * row['coverage']:.1f}" for row in table)
        print(f"{rms:<11} {assumed:<7} {table['detections'][0]:7}  {cells}", flush=True)


def greybodies(microns, size, rng):
    """``[template, band]``, with the flux of the first band as the unit."""
    kelvin = rng.lognormal(np.log(35), 0.2, (size, 1)) / (1 + rng.lognormal(0.7, 0.5, (size, 1)))
    flux = microns ** -rng.normal(4.8, 0.2, (size, 1)) / np.expm1(14388 / (microns * kelvin))
    return flux / flux[:, :1]


def library(scale):
    """A library as its fitted terms, against the same split into populations that need no fit."""
    print(f"{'bands':5} {'sources/s':>9}  percentiles less exact ones [error bars]: rms, largest")
    for microns in ([500, 250], [500, 350, 250], [850, 2000, 1100, 500, 350, 250]):
        rng, microns = np.random.default_rng(0), np.array(microns, float)
        templates = greybodies(microns, 2000, rng)
        size = max(int(300 * scale), 30)
        flux = templates[rng.choice(2000, size)] * rng.lognormal(0, 0.05, (size, len(microns)))
        flux *= 30 * stats.pareto(2).rvs((size, 1), rng)
        noise = 5 * np.median(templates, axis=0)
        sources = (flux + noise * rng.standard_normal(flux.shape)) * u.mJy
        debooster = in_parts(microns, noise, templates, 1)
        debooster(sources[:1])
        start = time.process_time()
        fitted = debooster(sources)[:30]
        rate = size / (time.process_time() - start)
        exact = in_parts(microns, noise, templates, 2000 // EXACT_TEMPLATES)(sources[:30])
        errors = []
        for name in (name[:-4] for name in exact.colnames if name.endswith("_p16")):
            bar = (exact[f"{name}_p84"] - exact[f"{name}_p16"]) / 2
            ends = ("_p16", "", "_p84")
            errors += [u.Quantity((fitted[name + end] - exact[name + end]) / bar) for end in ends]
        print(f"{len(microns):5} {rate:9.0f}  {np.std(errors):.3f}, {np.abs(errors).max():.3f}")


def in_parts(microns, noise, templates, parts):
    pixel = adb.Beam.pixel(400 * u.arcsec**2)
    bands = [
        adb.Band(f"{m:g}", m * u.um, beam=pixel, noise=rms * u.mJy, noise_kind="total")
        for m, rms in zip(microns, noise, strict=True)
    ]
    counts = adb.PowerLawCounts(
        3e4 / parts / u.mJy / u.deg**2, 1 * u.mJy, 3, s_min=1 * u.mJy, s_max=10 * u.Jy
    )
    prior = [
        adb.Population(
            f"part{k}",
            counts,
            adb.TemplateSpectra(microns * u.um, part),
            reference=microns[0] * u.um,
        )
        for k, part in enumerate(np.array_split(templates, parts))
    ]
    return adb.Debooster(bands, prior, likelihood="gaussian", detection_band=bands[0].name)


def main():
    cases = {"epochs": epochs, "library": library}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of sources")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".* rows are flagged")
    for name in options.cases or cases:
        cases[name](options.scale)


if __name__ == "__main__":
    main()
