"""Draw how much clustering changes a deboosted flux, as in docs/clustering.rst."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from matplotlib.figure import Figure

import astro_deboost as adb

COUNTS = adb.published_counts("geach2017")
CLUSTERING = adb.PowerLawClustering(0.03, 1 * u.arcmin, 0.8)
WIDTHS = np.geomspace(5, 80, 7)  # arcsec
NOISES = (0.3, 1.0, 3.0)  # mJy


def deboosters(fwhm, noise):
    """With clustering and without, and a reading of five times the total noise."""
    band = adb.Band("850", 850 * u.um, beam=fwhm * u.arcsec, noise=noise * u.mJy)
    confusion = adb.confusion_noise(COUNTS, band.beam, noise=band.noise, clustering=CLUSTERING)
    pair = [adb.Debooster(band, COUNTS, clustering=each) for each in (CLUSTERING, None)]
    return pair, 5 * np.hypot(band.noise, confusion).reshape(1)


def shift(fwhm, noise):
    pair, reading = deboosters(fwhm, noise)
    right, ignored = (debooster(reading)[0] for debooster in pair)
    error = (right["flux_deboosted_p84"] - right["flux_deboosted_p16"]) / 2
    return float((ignored["flux_deboosted"] - right["flux_deboosted"]) / error)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="for clustering.png")
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    pair, reading = deboosters(21, NOISES[0])
    for debooster, label in zip(pair, ("with clustering", "without"), strict=True):
        density = debooster.posterior(reading, np.linspace(0, 7, 141) * u.mJy).squeeze()
        left.plot(density["S_max"], density, label=label)
    left.axvline(reading.value[0], color="0.5", ls=":", label="measured")
    left.set(xlabel="flux [mJy]", ylabel="posterior [1/mJy]", title="21 arcsec, 0.3 mJy")
    for noise in NOISES:
        right.semilogx(WIDTHS, [shift(w, noise) for w in WIDTHS], "o-", label=f"{noise} mJy")
    right.set_xticks([5, 10, 20, 40, 80], ["5", "10", "20", "40", "80"])
    right.minorticks_off()
    right.set(xlabel="FWHM [arcsec]", ylabel="excess if it is ignored [error bars]")
    left.legend()
    right.legend(title="instrumental noise")
    figure.savefig(parser.parse_args(argv).folder / "clustering.png", dpi=80)


if __name__ == "__main__":
    main()
