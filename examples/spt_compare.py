"""Compare a deboosted SPT catalogue with that of Vieira et al. 2010. See docs/real_data.rst."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

import astro_deboost as adb

LEAST_SNR = 4.5


def match(ours, published):
    """The published row of each of ours. The two files are in different orders."""
    mine, theirs = (SkyCoord(t["ra"], t["dec"], unit="deg") for t in (ours, published))
    rows, separation, _ = mine.match_to_catalog_sky(theirs)
    if separation.max() > 5 * u.arcsec or len(set(rows)) < len(rows):
        raise ValueError("The sources do not match the published ones one to one.")
    return published[rows]


def in_error_bars(values, published, column):
    """Distances from a published column, over half the width of its 68 % interval."""
    error = (published[f"{column}_up"] + published[f"{column}_down"]) / 2
    return np.abs(np.asarray(values) - published[column]) / error


def compare(catalog, data):
    """Each quantity's distances from the published values, and whether the classes agree."""
    ours = adb.read_catalog(catalog)
    ours = ours[np.maximum(ours["SNR150"], ours["SNR220"]) >= LEAST_SNR]
    published = match(ours, adb.read_catalog(data / "spt" / "source_table_vieira09_3sigma.dat"))
    distances = {}
    for band in ("150", "220"):
        deboosted = ours[f"flux_deboosted_{band}"].to_value(u.mJy)
        distances[f"{band} GHz"] = in_error_bars(deboosted, published, f"S_{band}d")
        distances[f"{band} GHz, raw"] = in_error_bars(ours[f"S_{band}"], published, f"S_{band}d")
    distances["alpha"] = in_error_bars(ours["alpha_deboosted"], published, "d_alpha")
    return distances, (ours["spectral_class"] == "dust") == (published["type"] == "dust")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("catalog", type=Path, help="what astro-deboost made with spt.toml")
    arguments = parser.parse_args(argv)
    distances, same_class = compare(arguments.catalog, arguments.data)
    print(f"{len(same_class)} sources at {LEAST_SNR} sigma or more")
    print("Difference [error bars]  median  largest")
    for name, values in distances.items():
        print(f"{name:23}{np.median(values):8.3f}{values.max():9.3f}")
    print(f"Same class: {same_class.sum()} of {len(same_class)}")


if __name__ == "__main__":
    main()
