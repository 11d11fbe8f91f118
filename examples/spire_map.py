"""From a Herschel SPIRE map to a deboosted catalogue. docs/real_data.rst walks through it."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.figure import Figure
from photutils.detection import find_peaks
from scipy.ndimage import distance_transform_edt, uniform_filter

import astro_deboost as adb
from astro_deboost import plot

GALAXY_RADIUS = 3 * u.arcmin
HIGH_PASS = 90 * u.arcsec  # five beams
BORDER = 30 * u.arcsec
PIXEL = 6 * u.arcsec
THRESHOLD = 3.5
# The beam's FWHM in arcsec, and the confusion noise of Nguyen et al. 2010 in mJy.
SPIRE = {250: (18.1, 5.8), 350: (25.2, 6.3), 500: (36.6, 6.8)}


def read_counts(data, microns):
    path = data / "counts" / f"Bethermin_model_counts_{microns}um.txt"
    return adb.TabulatedCounts.read(path, flux_unit="Jy", dnds_unit="1 / (Jy sr)")


def beam_in_map(path):
    """The beam's image has 1 arcsec pixels, and the map averages it over its own."""
    image = uniform_filter(fits.getdata(path), size=round(PIXEL.to_value(u.arcsec)))
    return adb.Beam.from_kernel(image, 1 * u.arcsec)


def filter_map(image, beam):
    """Mask the galaxy at the centre; the high-pass removes the mean level and the cirrus."""
    y, x = np.indices(image.shape)
    galaxy = np.hypot(x - x.mean(), y - y.mean()) * PIXEL < GALAXY_RADIUS
    return adb.matched_filter(image, beam, mask=galaxy, high_pass=HIGH_PASS)


def detect(filtered, wcs):
    """Peaks away from gaps and edges, where they would read high; and the area searched."""
    has_data = np.pad(np.isfinite(filtered.data), 1)
    inside = distance_transform_edt(has_data)[1:-1, 1:-1] * PIXEL > BORDER
    peaks = find_peaks(filtered.data, THRESHOLD * filtered.noise, mask=~inside, wcs=wcs)
    return peaks, (inside.sum() * PIXEL**2).to(u.deg**2)


def print_catalogue(table, filtered, area):
    noise = np.nanmedian(filtered.noise)
    print(f"{len(table)} peaks above {THRESHOLD} sigma in {area:.2f}; total noise {noise:.2f}")
    print("S/N         peaks  measured [mJy]  deboosted [mJy]  deboosted / measured")
    snr = table["peak_value"] / noise
    for low, high in ((THRESHOLD, 4), (4, 5), (5, 7), (7, np.inf)):
        rows = table[(snr >= low) & (snr < high)]
        raw, deboosted = rows["peak_value"].to(u.mJy), rows["flux_deboosted"].to(u.mJy)
        print(
            f"{f'{low} to {high}':11}{len(rows):6}{np.median(raw.value):16.1f}"
            f"{np.median(deboosted.value):17.1f}{np.median(deboosted / raw):22.2f}"
        )


def print_confusion(data, real_beam):
    print("\nConfusion noise [mJy]  clipped at 5 sigma  all below 1 Jy  published")
    gaussians = [(um, f"{fwhm} arcsec", fwhm * u.arcsec) for um, (fwhm, _) in SPIRE.items()]
    for microns, label, beam in [*gaussians, (250, "real beam", real_beam)]:
        counts = read_counts(data, microns)
        clipped = adb.confusion_noise(counts, beam).value
        whole = adb.confusion_noise(counts, beam, s_max=1 * u.Jy).value
        print(f"{microns} um, {label:13}{clipped:20.2f}{whole:16.2f}{SPIRE[microns][1]:11.1f}")


def draw(debooster, table, filtered):
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1, 1.15))
    left.imshow(filtered.data.to_value(u.mJy), origin="lower", cmap="gray_r", vmin=-15, vmax=50)
    left.plot(table["x_peak"], table["y_peak"], "o", color="C3", mfc="none", ms=7, mew=0.7)
    left.set(xlim=(220, 380), ylim=(220, 380), xlabel="x [pixel]", ylabel="y [pixel]")
    plot.boosting(debooster, table, ax=middle)
    plot.posterior(debooster, table, np.argmin(table["peak_value"]), ax=right)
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
    with fits.open(data / "spire" / "NGC5584_SPIRE_250.fits.gz") as hdus:
        filtered, wcs = filter_map(hdus[0], beam_in_map(beam_file)), WCS(hdus[0].header, fix=False)
    peaks, area = detect(filtered, wcs)
    band = adb.Band("250", 250 * u.um, beam=filtered.beam, noise=filtered.noise)
    debooster = adb.Debooster(band, read_counts(data, 250))
    table = debooster(peaks)

    adb.write_catalog(table, output, overwrite=True)
    draw(debooster, table, filtered).savefig(folder / "spire_map.png", dpi=80)
    print_catalogue(table, filtered, area)
    print_confusion(data, adb.Beam.read(beam_file))


if __name__ == "__main__":
    main()
