"""From a Herschel SPIRE map to a deboosted catalogue. docs/real_data.rst walks through it."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter

import astro_deboost as adb
from astro_deboost import plot

PIXEL, GALAXY_RADIUS = 6, 180  # arcsec
THRESHOLD = 3.5


def read_counts(data, microns):
    path = data / "counts" / f"Bethermin_model_counts_{microns}um.txt"
    return adb.TabulatedCounts.read(path, flux_unit="Jy", dnds_unit="1 / (Jy sr)")


def beam_in_map(path):
    """The beam's image has 1 arcsec pixels, and the map averages it over its own."""
    image = uniform_filter(fits.getdata(path), size=PIXEL)
    return adb.Beam.from_kernel(image, 1 * u.arcsec)


def print_catalogue(table, found):
    noise = np.nanmedian(found.maps[0].uncertainty.array)
    print(f"{len(table)} sources above {THRESHOLD} sigma in {found.area:.2f}")
    print(f"The median total noise is {noise:.2f} mJy.")
    print("S/N         peaks  measured [mJy]  deboosted [mJy]  deboosted / measured")
    snr = table["snr"]
    for low, high in ((THRESHOLD, 4), (4, 5), (5, 7), (7, np.inf)):
        rows = table[(snr >= low) & (snr < high)]
        raw, deboosted = rows["flux"].to(u.mJy), rows["flux_deboosted"].to(u.mJy)
        print(
            f"{f'{low} to {high}':11}{len(rows):6}{np.median(raw.value):16.1f}"
            f"{np.median(deboosted.value):17.1f}{np.median(deboosted / raw):22.2f}"
        )


def draw(debooster, table, sky):
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1, 1.15))
    left.imshow(sky.data, origin="lower", cmap="gray_r", vmin=-15, vmax=50)
    left.plot(table["x"], table["y"], "o", color="C3", mfc="none", ms=7, mew=0.7)
    left.set(xlim=(220, 380), ylim=(220, 380), xlabel="x [pixel]", ylabel="y [pixel]")
    plot.boosting(debooster, table, ax=middle)
    plot.posterior(debooster, table, np.argmin(table["flux"]), ax=right)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--folder", type=Path, default=Path(), help="for the results")
    parser.add_argument("--overwrite", action="store_true")
    arguments = parser.parse_args(argv)
    data, folder = arguments.data, arguments.folder
    output = folder / "spire_deboosted.ecsv"
    if output.exists() and not arguments.overwrite:
        parser.error(f"{output} exists: give --overwrite to replace it")

    beam_file = data / "spire" / "SPIRE_250_Small.fits.gz"
    counts = read_counts(data, 250)
    sky = adb.read_map(data / "spire" / "NGC5584_SPIRE_250.fits.gz", beam=beam_in_map(beam_file))
    y, x = np.indices(sky.shape)
    sky.mask |= np.hypot(x - x.mean(), y - y.mean()) * PIXEL < GALAXY_RADIUS
    found = adb.detect(sky, THRESHOLD, counts)
    debooster = adb.Debooster(found.bands, counts)
    table = debooster(found.sources)

    adb.write_catalog(table, output, overwrite=True)
    draw(debooster, table, found.maps[0]).savefig(folder / "spire_map.png", dpi=80)
    print_catalogue(table, found)


if __name__ == "__main__":
    main()
