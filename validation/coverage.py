"""Do the intervals hold the truth? Mock maps, photutils' finders, and the public interface alone.

python validation/coverage.py [CASE ...] [--data FOLDER] [--scale 0.1]
"""

import argparse
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import vstack
from photutils.detection import DAOStarFinder, find_peaks
from photutils.psf import CircularGaussianPSF, PSFPhotometry
from scores import PERCENTILES, ks_and_coverage

import astro_deboost as adb

LIMITS = {"s_min": 0.01 * u.mJy, "s_max": 1000 * u.mJy}
SPT_LIKE = adb.SchechterCounts(7180 / u.deg**2, 0.25 * u.mJy, 1.5, **LIMITS) + adb.PowerLawCounts(
    8 / u.mJy / u.deg**2, 1 * u.mJy, 2.05, **LIMITS
)
GEACH = adb.published_counts("geach2017")
SCUBA = adb.Beam.gaussian(14.8 * u.arcsec)
RAW_PIXEL, RAW_RMS = 14.8 / 4 * u.arcsec, 2.4 * u.mJy
HIGH, LOW = [4.5, 5, 6, 9], [3.5, 4, 5, 6, 9]


def report(label, sources, debooster, total, edges):
    """Coverage from the table's own percentiles, and ranks by counting those below the truth."""
    snr = (sources["peak_value"] / total).to_value(u.one)
    for low, high in pairwise(edges):
        table = debooster(sources[(snr >= low) & (snr < high)])
        below = [table[f"flux_deboosted_p{p}"] < table["true_flux"] for p in PERCENTILES]
        ks, coverage = ks_and_coverage(below)
        bias = np.median((table["flux_deboosted"] - table["true_flux"]) / total).to_value(u.one)
        show(label, low, high, len(table), ks, coverage / 100, bias)


def show(label, low, high, size, ks, coverage, bias):
    print(
        f"{label:44} {low:3g}-{high:<3g} {size:7} {ks:6.3f} {100 * coverage:6.1f} {bias:+6.2f}",
        flush=True,
    )


def show_validation(label, table):
    for row in table:
        name = label if len(set(table["quantity"])) == 1 else f"{label} {row['quantity']}"
        show(
            name, *(row[k] for k in ("snr_low", "snr_high", "detections", "ks", "coverage", "bias"))
        )


def peaks(data, threshold):
    found = find_peaks(data, threshold, border_width=25)
    if found is not None:
        del found["id"]  # each tile counts from 1
    return found


def joined(tables):
    return vstack([table for table in tables if len(table)], metadata_conflicts="silent")


def total_noise(counts, beam, noise):
    return np.hypot(noise, adb.confusion_noise(counts, beam, noise=noise))


def matched_survey(name, fwhm, noise, counts, edges, area, options):
    """A matched-filtered map with five pixels across the unfiltered beam."""
    beam = adb.Beam.gaussian(fwhm * u.arcsec).matched().sampled(fwhm / 5 * u.arcsec)
    band = adb.Band("map", None, beam=beam, noise=noise * u.mJy)
    total = total_noise(counts, beam, band.noise)
    survey = adb.simulate(band, counts, area=area * options.scale * u.deg**2, rng=2)
    found = survey.map(lambda tile: tile.match(peaks(tile.maps["map"], edges[0] * total)))
    sources = joined(found)
    simulated = adb.SimulatedLikelihood.from_finder(band, counts, rng=3)
    for kind in ("peak", simulated, "exact", "gaussian"):
        debooster = adb.Debooster(band, counts, likelihood=kind, percentiles=PERCENTILES)
        label = kind if isinstance(kind, str) else "simulated"
        report(f"{name}, {label}", sources, debooster, total, edges)


def raw_survey(name, beam, pixel, rms, counts, area, options, **filtering):
    """A raw map with white noise, taken through matched_filter."""
    band = adb.Band("map", None, beam=beam, noise=rms, pixel_scale=pixel)
    survey = adb.simulate(
        band, counts, area=area * options.scale * u.deg**2, white_noise=True, rng=2
    )
    apply = partial(adb.matched_filter, beam=beam, pixel_scale=pixel, error=rms, **filtering)
    example = apply(survey[0].maps["map"])
    noise = np.nanmedian(example.noise)
    total, radius = total_noise(counts, example.beam, noise), example.beam.fwhm / np.sqrt(2)

    def examine(tile):
        return tile.match(peaks(apply(tile.maps["map"]).data, LOW[0] * total), radius=radius)

    filtered = adb.Band("map", None, beam=example.beam, noise=noise)
    debooster = adb.Debooster(filtered, counts, percentiles=PERCENTILES)
    report(f"{name}, peak", joined(survey.map(examine)), debooster, total, LOW)


def spire(name, options):
    if options.data is None:
        print(f"{name}: skipped, since it needs --data")
        return
    beam = adb.Beam.read(options.data / "spire/SPIRE_250_Small.fits.gz")
    counts = adb.TabulatedCounts.read(
        options.data / "counts/Bethermin_model_counts_250um.txt",
        flux_unit="Jy",
        dnds_unit="1 / (Jy sr)",
        s_max=1 * u.Jy,
    )
    raw_survey(name, beam, 6 * u.arcsec, 12 * u.mJy, counts, 150, options)


def high_pass(name, options):
    raw_survey(name, SCUBA, 3 * u.arcsec, 2.5 * u.mJy, GEACH, 50, options, high_pass=40 * u.arcsec)


def psf_photometry(name, start, area, options):
    """PSFPhotometry on an unfiltered map, from the positions that ``start`` finds."""
    fit = PSFPhotometry(
        CircularGaussianPSF(fwhm=4), 11, finder=start, aperture_radius=4, xy_bounds=3
    )
    band = adb.Band("map", None, beam=SCUBA, noise="flux_err", pixel_scale=RAW_PIXEL)
    how = {"noise": RAW_RMS, "white_noise": True, "snr_bins": LOW, "rng": 2}
    area = area * options.scale * u.deg**2
    show_validation(
        f"{name}, peak", adb.validate(adb.Debooster(band, GEACH), fit, area=area, **how)
    )


def filtered_peaks(data, mask=None):
    filtered = adb.matched_filter(data, SCUBA, pixel_scale=RAW_PIXEL, error=RAW_RMS)
    found = find_peaks(filtered.data, 4.2 * filtered.noise)
    found.rename_columns(["x_peak", "y_peak"], ["x", "y"])
    return found["x", "y"]


def raw_peaks(name, options):
    """The highest pixel of an unfiltered map, which no analytic likelihood describes."""
    band = adb.Band("map", None, beam=SCUBA, noise=1.0 * u.mJy, pixel_scale=RAW_PIXEL)
    finder = DAOStarFinder(2 * band.noise, 4)
    learnt = adb.SimulatedLikelihood.from_finder(
        band,
        GEACH,
        finder,
        white_noise=True,
        area=40 * options.scale * u.deg**2,
        threshold=3.5,
        rng=3,
    )
    how = {"area": 45 * options.scale * u.deg**2, "snr_bins": LOW, "white_noise": True, "rng": 2}
    for label, likelihood in (("peak", "peak"), ("simulated", learnt)):
        debooster = adb.Debooster(band, GEACH, likelihood=likelihood)
        show_validation(f"{name}, {label}", adb.validate(debooster, finder, **how))


def two_beams(name, wavelength, fwhm, noise, index, options):
    def band(label, microns, arcsec, rms):
        beam = adb.Beam.gaussian(arcsec * u.arcsec).matched().sampled(2.4 * u.arcsec)
        return adb.Band(label, microns * u.um, beam=beam, noise=rms * u.mJy)

    bands = [band("850", 850, 14.8, 0.8), band(str(wavelength), wavelength, fwhm, noise)]
    prior = [adb.Population("dusty", GEACH, adb.GaussianIndex(index, 0.5), reference=850 * u.um)]
    debooster = adb.Debooster(bands, prior, detection_band="850")
    area = 45 * options.scale * u.deg**2
    show_validation(name, adb.validate(debooster, area=area, snr_bins=LOW, rng=2))


def pixels(name, frequencies, noise, options):
    """Pixels in several bands, with a correlated prior on an index for each pair."""
    pixel, pairs = adb.Beam.pixel(1 * u.arcmin**2), len(frequencies) - 1
    bands = [
        adb.Band(str(f), f * u.GHz, beam=pixel, noise=rms * u.mJy)
        for f, rms in zip(frequencies, noise, strict=True)
    ]
    prior = [
        adb.Population(
            label,
            counts,
            adb.MultivariateGaussianIndex([mean] * pairs, spread**2 * (0.7 + 0.3 * np.eye(pairs))),
            reference=150 * u.GHz,
        )
        for label, counts, mean, spread in (
            ("dusty", SPT_LIKE[0].scaled(2.5), 2.7, 0.3),
            ("radio", SPT_LIKE[1], -0.7, 0.5),
        )
    ]
    area = 5000 * options.scale * u.deg**2
    table = adb.validate(adb.Debooster(bands, prior), area=area, snr_bins=[5.5, 500], rng=2)
    show_validation(name, table)


CASES = {
    "spt": lambda n, o: matched_survey(n, 60, 1.36, SPT_LIKE, HIGH, 16000, o),
    "spt-deep": lambda n, o: matched_survey(n, 60, 0.68, SPT_LIKE, HIGH, 9000, o),
    "scuba-wide": lambda n, o: matched_survey(n, 14.8, 1.6, GEACH, LOW, 280, o),
    "scuba-deep": lambda n, o: matched_survey(n, 14.8, 0.5, GEACH, LOW, 60, o),
    "spire": spire,
    "high-pass": high_pass,
    "psf": lambda n, o: psf_photometry(n, filtered_peaks, 36, o),
    "psf-dao": lambda n, o: psf_photometry(n, DAOStarFinder(3 * RAW_RMS, 4), 8, o),
    "raw-dao": raw_peaks,
    "850+450": lambda n, o: two_beams(n, 450, 9.6, 5.0, 2.0, o),
    "850+1100": lambda n, o: two_beams(n, 1100, 28.0, 0.8, 2.8, o),
    "3-bands": lambda n, o: pixels(n, [95, 150, 220], [2.2, 1.4, 3.4], o),
    "5-bands": lambda n, o: pixels(n, [70, 95, 150, 220, 280], [3, 2.2, 1.4, 3.4, 8], o),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, help="the folder of public data, for SPIRE")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every area")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "No local peaks|One or more fit")
    print(f"{'case':44} {'S/N':^7} {'sources':>7} {'KS':>6} {'68 %':>6} {'bias':>6}")
    for name in options.cases or CASES:
        CASES[name](name, options)


if __name__ == "__main__":
    main()
