"""Two checks against the real sky, with and without clustering: see docs/real_data.rst."""

import argparse
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np

import astro_deboost as adb

# The beam's FWHM in arcsec, and the confusion noise of Nguyen et al. 2010 in mJy.
SPIRE = {250: (18.1, 5.8), 350: (25.2, 6.3), 500: (36.6, 6.8)}
CUTS = (None, 80 * u.mJy, 1 * u.Jy)
SKIES = {"none": None, "0.03": adb.PowerLawClustering(0.03, 1 * u.arcmin, 0.8)}
ALMA_CALIBRATION = 0.1


def spire_confusion(data):
    print("Confusion [mJy]   w(1')  at 5 sigma  at 80 mJy  at 1 Jy  published")
    for microns, (fwhm, published) in SPIRE.items():
        path = data / "counts" / f"Bethermin_model_counts_{microns}um.txt"
        both = {
            "Glenn": adb.published_counts(f"glenn2010_{microns}"),
            "Bethermin": adb.TabulatedCounts.read(path, flux_unit="Jy", dnds_unit="1 / (Jy sr)"),
        }
        for name, counts in both.items():
            for label, clustering in SKIES.items():
                rms = (
                    adb.confusion_noise(counts, fwhm * u.arcsec, s_max=cut, clustering=clustering)
                    for cut in CUTS
                )
                cells = "".join(f"{each.value:11.2f}" for each in rms)
                print(f"{microns} um, {name:10}{label:5}{cells}{published:9.1f}")


def alma_follow_up(data):
    """The table has no error for a detection, so the range of its blank fields' rms stands in."""
    table = adb.read_catalog(data / "truth" / "cowie2018_table2.ecsv")
    rms, seen = table["alma_blank_rms"].value, table[table["n_alma"] > 0]
    alma, rng = seen["alma_brightest"].value, np.random.default_rng(0)
    errors = [np.hypot(f(rms), ALMA_CALIBRATION * alma) for f in (np.nanmedian, np.nanmax)]
    band = adb.Band("850", 850 * u.um, beam=20 * u.arcsec, flux="s850", noise="e_s850")
    print(f"\n{len(seen)} ALMA sources  over ALMA  held: no error  median error  largest error")
    print(f"{'measured':17}{np.median(seen['s850'].value / alma):9.2f}")
    for label, clustering in SKIES.items():
        debooster = adb.Debooster(band, adb.published_counts("geach2017"), clustering=clustering)
        draws = debooster.sample(seen, 20_000, rng)["S_max"].values[:, 0].T
        held = []
        for error in (0.0, *errors):
            rank = np.mean(draws + error * rng.standard_normal(draws.shape) < alma, axis=0)
            held.append(np.count_nonzero(abs(rank - 0.5) < 0.34))
        ratio = np.median(np.median(draws, axis=0) / alma)
        print(f"w(1') {label:11}{ratio:9.2f}{held[0]:16}{held[1]:14}{held[2]:15}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    data = parser.parse_args(argv).data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adb.DeboostWarning)
        spire_confusion(data)
        alma_follow_up(data)


if __name__ == "__main__":
    main()
