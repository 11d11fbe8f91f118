"""Pixels on a skewed sky, and p_fit: how often it is low for a true and for a wrong spectrum.

python validation/fit.py [skewed] [p_fit] [--sources 2000]
"""

import argparse
import warnings

import astropy.units as u
import numpy as np
from photutils.detection import find_peaks
from scipy.stats import kstest

import astro_deboost as adb

PIXEL = adb.Beam.pixel(1 * u.arcmin**2)
COUNTS = adb.PowerLawCounts(
    300 / u.mJy / u.deg**2, 1 * u.mJy, 2.3, s_min=0.3 * u.mJy, s_max=1 * u.Jy
)
GEACH = adb.published_counts("geach2017")


def pixel_bands(frequencies):
    return [adb.Band(str(f), f * u.GHz, beam=PIXEL, noise=f / 100 * u.mJy) for f in frequencies]


def skewed(options):
    """Every flux and index, above 5.5 sigma in any band."""
    free = adb.MultivariateGaussianIndex([0.5, 1], [[1, 0.7], [0.7, 1]])
    print("bands, likelihood, sources, the greatest KS, the least and greatest coverage")
    for frequencies, index in (
        ([95, 150, 220], free),
        ([70, 95, 150, 220, 280], adb.GaussianIndex(0.5, 1)),
    ):
        prior = adb.Population("all", COUNTS, index, reference=150 * u.GHz)
        for likelihood in ("exact", "gaussian"):
            debooster = adb.Debooster(pixel_bands(frequencies), prior, likelihood=likelihood)
            table = adb.validate(
                debooster, area=130 * u.deg**2, snr_bins=[5.5, 100], rng=0, progress=False
            )
            coverage = 100 * table["coverage"]
            print(
                f"{len(frequencies)} {likelihood:9} {table['detections'][0]:6} "
                f"{table['ks'].max():.3f} {coverage.min():.1f} {coverage.max():.1f}",
                flush=True,
            )


def detections(bands, sky, limit, size):
    """Each band's flux at the middle band's peaks, or in its pixels, above a limit."""
    found, name = [], bands[1].name
    for tile in adb.simulate(bands, sky, area=1e4 * u.deg**2, rng=0):
        at = np.nonzero(tile.maps[name] > limit)
        if bands[0].beam is not PIXEL:
            peaks = find_peaks(tile.maps[name], limit, border_width=2)
            at = peaks["y_peak"], peaks["x_peak"]
        found.append(np.column_stack([data[at] for data in tile.maps.values()]))
        if sum(map(len, found)) >= size:
            break
    return np.vstack(found)[:size]


def p_fit(options):
    """The prior is one power law. The wrong skies have another index, or a bent spectrum."""
    beams = [
        adb.Band(
            str(microns),
            microns * u.um,
            beam=adb.Beam.gaussian(fwhm * u.arcsec).sampled(3 * u.arcsec),
            noise=noise * u.mJy,
        )
        for microns, fwhm, noise in ((1100, 20.0, 0.4), (850, 14.8, 0.6), (450, 9.6, 2.0))
    ]
    print("survey, sky, sources, KS of p_fit, % below 0.05, % flagged")
    for survey, bands, counts, mean, limit in (
        ("pixels", pixel_bands([95, 150, 220]), COUNTS, 0.5, 8 * u.mJy),
        ("beams", beams, GEACH, 2.5, 4.5 * u.mJy),
    ):
        skies = {
            "true": adb.GaussianIndex(mean, 0.3),
            "index lower by 1.5": adb.GaussianIndex(mean - 1.5, 0.3),
            "bent": [adb.GaussianIndex(mean + bend, 0.3) for bend in (1, -1)],
        }
        skies = {
            name: adb.Population("all", counts, index, reference=bands[1].spectral)
            for name, index in skies.items()
        }
        likelihood = "exact" if survey == "pixels" else "peak"
        debooster = adb.Debooster(
            bands, skies["true"], likelihood=likelihood, detection_band=bands[1].name
        )
        for name, sky in skies.items():
            size = options.sources // (1 if name == "true" else 4)
            table = debooster(detections(bands, sky, limit, size))
            flagged = table["deboost_flags"] & adb.Flag.POOR_FIT != 0
            print(
                f"{survey:7} {name:19} {len(table):5} {kstest(table['p_fit'], 'uniform')[0]:.3f} "
                f"{100 * np.mean(table['p_fit'] < 0.05):5.1f} {100 * flagged.mean():5.1f}",
                flush=True,
            )


def main():
    studies = {"skewed": skewed, "p_fit": p_fit}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    parser.add_argument("--sources", type=int, default=2000, help="of the true sky, for p_fit")
    options = parser.parse_args()
    warnings.simplefilter("ignore", adb.DeboostWarning)
    for name in options.studies or studies:
        studies[name](options)


if __name__ == "__main__":
    main()
