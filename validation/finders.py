"""Do the intervals hold the truth, for the catalogues of PyBDSF, Aegean and sep?

python validation/finders.py FOLDER [--skies deep wide coarse] [--finders ...] [--scale 0.1]

It needs bdsf, AegeanTools and sep. Their catalogues are kept in FOLDER, as they are slow to make.
"""

import argparse
import warnings
from itertools import pairwise
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table
from finder_runs import SKIES, catalogue_and_truth
from scores import PERCENTILES, ks_and_coverage

import astro_deboost as adb

EDGES = [5, 6, 8, 12, 20]
PEAK_AND_RMS = {
    "pybdsf": ("Peak_flux", "Isl_rms"),
    "pybdsf.gaul": ("Peak_flux", "Isl_rms"),
    "aegean": ("peak_flux", "local_rms"),
    "sep": ("peak", "rms"),
    "fix_to_beam": ("Peak_flux", "Isl_rms"),  # PyBDSF with that option; run only if asked for
}
TOTALS = {"pybdsf": "Total_flux", "pybdsf.gaul": "Total_flux", "aegean": "int_flux"}


def keywords(finder, sky):
    """What the catalogue lacks. sep's has no rms, and its peak is a pixel of unstated size."""
    if finder == "sep":
        return {"beam": sky.beam, "flux_unit": "Jy/beam", "noise": "rms", "pixel_scale": sky.pixel}
    return {"beam": sky.beam} | ({"flux_unit": "Jy/beam"} if finder == "aegean" else {})


def ranks(debooster, catalogue, truth, finder):
    """Each row's S/N as its finder has it, and how many percentiles lie below the truth."""
    table = debooster(catalogue)
    levels = np.array([table[f"flux_deboosted_p{p}"].to_value(u.mJy) for p in PERCENTILES])
    peak, rms = (np.array(Table.read(catalogue)[name]) for name in PEAK_AND_RMS[finder])
    return np.array([peak / rms, (levels < truth).sum(axis=0)])[:, np.isfinite(truth)]


def score(name, finder, folder, scale, total=None):
    sky = SKIES[name]
    band = adb.Band("flux", None, integrated_flux=total, **keywords(finder, sky))
    debooster = adb.Debooster(band, sky.counts, sizes=sky.sizes, percentiles=PERCENTILES)
    images = range(int(np.ceil(sky.images * scale)))
    found = (catalogue_and_truth(folder, name, finder, number) for number in images)
    snr, rank = np.hstack([ranks(debooster, *pair, finder) for pair in found])
    for low, high in pairwise(EDGES):
        chosen = rank[(snr >= low) & (snr < high)]
        ks, coverage = ks_and_coverage(PERCENTILES[:, None] <= chosen)
        is_good = ks <= 0.04 and abs(coverage - 68) <= 3
        print(
            f"{name:7} {finder:12} {low:3}-{high:<3} {len(chosen):7} {ks:6.3f} {coverage:8.1f}",
            total or "",
            "" if is_good else "missed",
            flush=True,
        )
        yield is_good


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--skies", nargs="+", choices=SKIES, default=list(SKIES))
    parser.add_argument(
        "--finders", nargs="+", choices=PEAK_AND_RMS, default=list(PEAK_AND_RMS)[:-1]
    )
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the images' number")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", adb.DeboostWarning)  # flagged rows are scored like the rest
    print(f"{'sky':7} {'finder':12} {'S/N':^7} {'sources':>7} {'KS':>6} coverage")
    results = [
        is_good
        for name in options.skies
        for finder in options.finders
        for total in ([None, TOTALS[finder]] if SKIES[name].sizes and finder in TOTALS else [None])
        for is_good in score(name, finder, options.folder, options.scale, total)
    ]
    return not all(results)


if __name__ == "__main__":
    raise SystemExit(main())
