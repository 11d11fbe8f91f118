"""Several confused bands, on maps of simulated galaxies with real spectra.

python validation/sides.py FOLDER [CASE ...] [--sources 4000] [--spectra unweighted]

The galaxies of truth/sides_2deg2.fits are split at random. One half gives the spectra. The other
gives the counts, and is scattered over maps that are made without the package's simulator.
"""

import argparse
import time
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table
from photutils.detection import find_peaks
from scipy import fft
from scipy.spatial import KDTree
from scipy.stats import norm
from scores import PERCENTILES, ks_and_coverage

import astro_deboost as adb

# For each band in microns: the FWHM in arcsec, and the instrumental noise in mJy.
SPIRE = {250: (18.0, 3.0), 350: (25.0, 2.5), 500: (36.0, 3.5)}
UNEQUAL = {450: (8.0, 2.0), 850: (14.0, 0.5), 1100: (30.0, 0.3)}
CASES = {
    "spire-500": (SPIRE, 500, None),
    "spire-250": (SPIRE, 250, None),
    "unequal-1100": (UNEQUAL, 1100, None),
    "unequal-450": (UNEQUAL, 450, None),
    "filtered-500": (SPIRE, 500, 90.0),
    "filtered-250": (SPIRE, 250, 90.0),
}
THRESHOLD, SIDE, HALF_AREA = 3.5, 1024, 1.0  # sigma, pixels, square degrees
LIBRARY = 2000


def counts_of(flux):
    """A histogram whose bins widen where the galaxies run out."""
    edges = np.geomspace(flux.min(), 1.001 * flux.max(), 45)
    number = np.histogram(flux, edges)[0]
    keep, since = [0], 0
    for k, added in enumerate(number, 1):
        since += added
        if since >= 8:
            keep, since = [*keep, k], 0
    edges = edges[keep]
    dnds = np.histogram(flux, edges)[0] / np.diff(edges) / HALF_AREA
    return adb.TabulatedCounts(np.sqrt(edges[1:] * edges[:-1]) * u.mJy, dnds / u.mJy / u.deg**2)


def spectra_of(flux, microns, detection, limit, kind):
    """From the galaxies that are brightest in the detection band. Their colours depend on flux."""
    library = flux[np.argsort(-flux[:, detection])[:LIBRARY]]
    if kind != "indices":
        chance = norm.cdf(library[:, detection], limit, limit / THRESHOLD)  # of a detection
        weight = chance if kind == "templates" else None
        return adb.TemplateSpectra(microns * u.um, library * u.mJy, weight=weight)
    alpha = np.diff(np.log(library)) / -np.diff(np.log(microns))
    return adb.MultivariateGaussianIndex(alpha.mean(axis=0), np.cov(alpha.T))


def transfer_of(fwhm, high_pass, pixel):
    """A Gaussian beam's transform, less that of the map smoothed by ``high_pass``, for peak 1."""
    squared = fft.fftfreq(SIDE, pixel)[:, None] ** 2 + fft.rfftfreq(SIDE, pixel) ** 2
    transfer = np.exp(-((np.pi * fwhm) ** 2) * squared / np.log(16))
    if high_pass:
        transfer *= 1 - np.exp(-((np.pi * high_pass) ** 2) * squared / np.log(16))
    return transfer / fft.irfft2(transfer)[0, 0]


def detections(galaxies, bands, transfers, detection, limit, pixel, rng):
    """One tile's peaks: each band's flux there, and that of the brightest galaxy nearby."""
    size = rng.poisson(len(galaxies) / HALF_AREA * (SIDE * pixel / 3600) ** 2)
    flux = galaxies[rng.integers(len(galaxies), size=size)]
    place = rng.integers(SIDE, size=(size, 2))
    maps = []
    for band, transfer, own in zip(bands, transfers, flux.T, strict=True):
        sky = np.bincount(place[:, 0] * SIDE + place[:, 1], own, SIDE**2).reshape(SIDE, SIDE)
        noise = fft.rfft2(rng.standard_normal(sky.shape)) * np.sqrt(np.abs(transfer))
        data = fft.irfft2(fft.rfft2(sky) * transfer + band.noise.value * noise)
        maps.append(data - data.mean())
    peaks = find_peaks(maps[detection], limit, border_width=2)
    at = np.column_stack([peaks["y_peak"], peaks["x_peak"]])
    radius = bands[detection].beam.fwhm.to_value(u.arcsec) / np.sqrt(2) / pixel
    near = KDTree(place, boxsize=SIDE).query_ball_point(at, radius)
    truth = [flux[n][flux[n, detection].argmax()] if n else 0 * flux[0] for n in near]
    return np.column_stack([data[tuple(at.T)] for data in maps]), np.array(truth)


def run(name, options):
    setup, detection, high_pass = CASES[name]
    microns, rng = list(setup), np.random.default_rng(1)
    galaxies = Table.read(options.data / "truth/sides_2deg2.fits")
    galaxies = np.column_stack([galaxies[f"S{m}"] for m in microns]).astype(float)
    in_library, d = rng.random(len(galaxies)) < 0.5, microns.index(detection)
    others = galaxies[~in_library]
    counts = counts_of(others[:, d])

    pixel, bands = min(fwhm for fwhm, _ in setup.values()) / 4, []
    for m, (fwhm, noise) in setup.items():
        beam = adb.Beam.gaussian(fwhm * u.arcsec)
        beam = beam.filtered(high_pass=high_pass * u.arcsec) if high_pass else beam
        beam = beam.sampled(pixel * u.arcsec)
        bands.append(adb.Band(str(m), m * u.um, beam=beam, noise=noise * u.mJy))
    noise = bands[d].noise
    limit = THRESHOLD * np.hypot(noise, adb.confusion_noise(counts, bands[d].beam, noise=noise))
    spectra = spectra_of(galaxies[in_library], microns, d, limit.to_value(u.mJy), options.spectra)
    prior = adb.Population("dusty", counts, spectra, reference=detection * u.um)
    found, transfers = [], [transfer_of(fwhm, high_pass, pixel) for fwhm, _ in setup.values()]
    while sum(len(flux) for flux, _ in found) < options.sources:
        found.append(detections(others, bands, transfers, d, limit.to_value(u.mJy), pixel, rng))
    flux, truth = (np.vstack(part) for part in zip(*found, strict=True))
    score(name, bands, prior, detection, flux, truth)


def score(name, bands, prior, detection, flux, truth):
    debooster = adb.Debooster(bands, prior, detection_band=str(detection), percentiles=PERCENTILES)
    start = time.perf_counter()
    table = debooster(flux * u.mJy)
    line = f"{name:13} {len(table):7}"
    for band, true in zip(bands, truth.T, strict=True):
        below = [table[f"flux_deboosted_{band.name}_p{p}"].value < true for p in PERCENTILES]
        ks, coverage = ks_and_coverage(below)
        line += f" {band.name:>6}: {ks:.3f}, {coverage:.1f}"
    poor = 100 * np.mean(table["p_fit"] < 0.05) if "p_fit" in table.colnames else np.nan
    print(f"{line} {poor:8.1f} {time.perf_counter() - start:8.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--sources", type=int, default=4000, help="the fewest in each case")
    parser.add_argument(
        "--spectra", choices=("templates", "unweighted", "indices"), default="templates"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", adb.DeboostWarning)
    print("case, sources, then KS and coverage in each band, % with p_fit < 0.05, and seconds")
    for name in options.cases or CASES:
        run(name, options)


if __name__ == "__main__":
    main()
