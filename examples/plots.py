"""Draw each of astro_deboost.plot's plots for a mock two-band survey, as in docs/plots.rst."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import QTable
from matplotlib.figure import Figure

import astro_deboost as adb
from astro_deboost import plot

AREA = 200 * u.deg**2


def make_debooster():
    limits = {"s_min": 0.01 * u.mJy, "s_max": 1 * u.Jy}
    dusty = adb.SchechterCounts(7180 / u.deg**2, 0.25 * u.mJy, 1.5, **limits)
    radio = adb.PowerLawCounts(8 / (u.mJy * u.deg**2), 1 * u.mJy, 2.05, **limits)
    pixel = adb.Beam.pixel(1 * u.arcmin**2)
    bands = [
        adb.Band("150", 150 * u.GHz, beam=pixel, noise=1.3 * u.mJy),
        adb.Band("220", 220 * u.GHz, beam=pixel, noise=3.3 * u.mJy),
    ]
    prior = adb.DetectionBandPrior({"150": dusty + radio}, adb.UniformIndex(-3, 5))
    return adb.Debooster(bands, prior, detection_band="150")


def observe(debooster):
    """The pixels above 5 mJy at 150 GHz."""
    tiles = list(adb.simulate(debooster.bands, debooster.prior, area=AREA, rng=0))
    maps = {name: np.stack([tile.maps[name] for tile in tiles]) for name in ("150", "220")}
    return QTable({f"flux_{name}": data[maps["150"] > 5 * u.mJy] for name, data in maps.items()})


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="for plots.png")
    folder = parser.parse_args(argv).folder

    debooster = make_debooster()
    sources, one = observe(debooster), [[6.6, 12.0]] * u.mJy
    bins = np.geomspace(6, 300, 8) * u.mJy
    counts = adb.number_counts(debooster, sources, area=AREA, bins=bins, snr_min=4)

    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplots(2, 3).flat
    plot.posterior(debooster, one, ax=axes[0])
    plot.flux_alpha(debooster, one, ax=axes[1])
    plot.flux_flux(debooster, one, ax=axes[2])
    plot.boosting(debooster, sources, ax=axes[3])
    plot.counts(counts, debooster.prior.counts["150"], ax=axes[4])
    plot.coverage(adb.validate(debooster, area=5 * AREA, rng=1), ax=axes[5])
    figure.savefig(folder / "plots.png", dpi=75)


if __name__ == "__main__":
    main()
