"""Are the number counts and the fitted counts right? Mock SCUBA-2 surveys, found by photutils.

python validation/counts.py [--surveys 400] [--fits 4]
"""

import argparse

import astropy.units as u
import numpy as np
from astropy.table import QTable, vstack
from photutils.detection import find_peaks

import astro_deboost as adb

TRUE = adb.published_counts("geach2017")
BEAM = adb.Beam.gaussian(14.8 * u.arcsec).matched().sampled(2.96 * u.arcsec)
BAND = adb.Band("850", 850 * u.um, beam=BEAM, noise=1.2 * u.mJy)
TOTAL = np.hypot(BAND.noise, adb.confusion_noise(TRUE, BEAM, noise=BAND.noise))
BINS, THRESHOLD = [5.5, 7, 9, 13] * u.mJy, 3.5


def peaks(tile):
    """The tile wraps round, so a margin from the far side lets all of it be searched."""
    found = find_peaks(np.pad(tile.maps["850"], 2, "wrap"), THRESHOLD * TOTAL, border_width=2)
    return QTable({"flux": found["peak_value"]})


def check_counts(tables, area):
    debooster = adb.Debooster(BAND, TRUE)
    results = [
        adb.number_counts(debooster, t, area=area, bins=BINS, snr_min=THRESHOLD) for t in tables
    ]
    true = -np.diff(TRUE.cumulative(BINS)) / np.diff(BINS)
    raw, middle, low, high = (
        u.Quantity([r[name] / true for r in results], u.one).value
        for name in ("dnds_raw", "dnds", "dnds_p16", "dnds_p84")
    )
    print(f"{len(tables)} surveys of {area:.2f}; the threshold is {THRESHOLD * TOTAL:.2f}")
    print("flux [mJy]  raw / true  counts / true  68 % interval holds the truth")
    for k, covered in enumerate(((low < 1) & (high > 1)).mean(axis=0)):
        edges = f"{BINS[k].value:g} to {BINS[k + 1].value:g}"
        ratios = f"{raw[:, k].mean():11.2f} {middle[:, k].mean():14.3f}"
        print(f"{edges:10} {ratios} {100 * covered:9.0f} %")


def check_fit(sources, area):
    start = adb.SchechterCounts(
        3 * TRUE.n0.quantity,
        TRUE.s0.quantity,
        TRUE.slope.value + 0.5,
        s_min=TRUE.s_min,
        s_max=TRUE.s_max,
    )
    how = {"area": area, "snr_min": THRESHOLD * TOTAL / total_noise(start), "progress": False}
    fitted = adb.fit_counts(adb.Debooster(BAND, start), sources, **how)
    pulls = (fitted.parameters - TRUE.parameters) / np.sqrt(np.diag(fitted.cov_matrix.cov_matrix))
    ours, true = (adb.Debooster(BAND, c)(sources)["flux_deboosted"] for c in (fitted, TRUE))
    shift = np.abs((ours - true) / TOTAL).to_value(u.one)
    print(
        f"{area:.0f}: slope {fitted.slope.value:.2f} +- {fitted.slope.std:.2f}; "
        f"n0, s0 and slope are off by {np.round(pulls, 1)} errors; "
        f"fluxes by {np.median(shift):.3f} sigma, at most {shift.max():.3f}",
        flush=True,
    )


def total_noise(counts):
    return np.hypot(BAND.noise, adb.confusion_noise(counts, BEAM, noise=BAND.noise))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--surveys", type=int, default=400, help="each is one tile")
    parser.add_argument("--fits", type=int, default=4, help="the surveys are pooled into this many")
    options = parser.parse_args()
    area = (1024 * 2.96 * u.arcsec).to(u.deg) ** 2
    tables = list(adb.simulate(BAND, TRUE, area=options.surveys * area, rng=4).map(peaks))
    check_counts(tables, area)
    for k in range(options.fits):
        pooled = tables[k :: options.fits]
        check_fit(vstack(pooled), len(pooled) * area)


if __name__ == "__main__":
    main()
