"""The counts fitted to a real SPIRE map, beside those of Glenn et al. 2010.

python validation/spire_counts.py $ASTRO_DEBOOST_DATA
"""

import argparse
import sys
from pathlib import Path

import astropy.units as u
import numpy as np

import astro_deboost as adb

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from spire_map import GALAXY_RADIUS, PIXEL, THRESHOLD, beam_in_map, read_counts

UNIT = 1 / (u.Jy * u.deg**2)


def fit(sky, start, clustering):
    found = adb.detect(sky, THRESHOLD, start, clustering=clustering)
    debooster = adb.Debooster(found.bands, start, clustering=clustering)
    how = {"area": found.area, "snr_min": THRESHOLD, "image": found.maps}
    fitted = adb.fit_counts(debooster, found.sources, **how)
    print(f"{len(found.sources)} sources in {found.area:.2f}")
    errors = fitted.stds.stds / fitted.dnds.value / np.log(10)
    return np.log10(fitted.dnds.to_value(UNIT)), errors


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of public data")
    data = parser.parse_args().data
    beam = beam_in_map(data / "spire" / "SPIRE_250_Small.fits.gz")
    sky = adb.read_map(data / "spire" / "NGC5584_SPIRE_250.fits.gz", beam=beam)
    y, x = np.indices(sky.shape)
    sky.mask |= np.hypot(x - x.mean(), y - y.mean()) * PIXEL < GALAXY_RADIUS
    jansky, *glenn = np.loadtxt(data / "counts" / "glenn2010_250um.txt").T
    knots = jansky * u.Jy
    # Other counts are the start, so that the prior holds nothing of Glenn et al.
    start = adb.SplineCounts(knots, read_counts(data, 250)(knots), s_max=2 * u.Jy)
    fits = [fit(sky, start, w) for w in (None, adb.PowerLawClustering(0.03, 1 * u.arcmin, 0.8))]
    print("S [mJy]  start  unclustered   w(1') = 0.03  Glenn et al. 2010")
    for k, first in enumerate(np.log10(start.dnds.to_value(UNIT))):
        ours = "".join(f"{value[k]:6.2f} +- {error[k]:.2f} " for value, error in fits)
        theirs = "{:5.2f} {:+.2f} {:+.2f}".format(*(column[k] for column in glenn))
        print(f"{1000 * jansky[k]:7g} {first:6.2f} {ours} {theirs}")


if __name__ == "__main__":
    main()
