"""Do the counts' intervals hold the truth in clustered fields? Each is cut from a wider mock sky.

python validation/field_variance.py [--skies 12]
"""

import argparse
import warnings

import astropy.units as u
import numpy as np
from photutils.detection import find_peaks

import astro_deboost as adb

COUNTS = adb.published_counts("glenn2010_250")
BEAM = adb.Beam.gaussian(18 * u.arcsec).matched().sampled(6 * u.arcsec)
NOISE, THRESHOLD, BINS = 2 * u.mJy, 4, [40, 50, 65, 100] * u.mJy
SHAPES = {"square": (256, 256), "strip": (64, 1024)}  # in pixels


def fields(image, shape):
    rows, columns = shape
    for y in range(0, len(image) - rows + 1, rows):
        for x in range(0, image.shape[1] - columns + 1, columns):
            yield np.s_[y : y + rows, x : x + columns]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--skies", type=int, default=12, help="each gives 16 fields")
    parser.add_argument("--amplitude", type=float, default=0.05, help="w at 1 arcmin")
    options = parser.parse_args()
    warnings.simplefilter("ignore", adb.DeboostWarning)
    clustering = adb.PowerLawClustering(options.amplitude, 1 * u.arcmin, 0.8)
    band = adb.Band("250", 250 * u.um, beam=BEAM, noise=NOISE)
    debooster = adb.Debooster(band, COUNTS, clustering=clustering)
    total = np.hypot(NOISE, adb.confusion_noise(COUNTS, BEAM, noise=NOISE, clustering=clustering))
    area = 0.999 * options.skies * (1024 * 6 * u.arcsec) ** 2
    true = -np.diff(COUNTS.cumulative(BINS)) / np.diff(BINS)
    ratios = {name: [] for name in SHAPES}
    for tile in adb.simulate(band, COUNTS, area=area, clustering=clustering, rng=2):
        image = tile.maps["250"]
        peaks = find_peaks(np.pad(image, 2, "wrap"), 2 * total, border_width=2)
        heights = np.zeros(image.shape) * u.mJy
        heights[peaks["y_peak"] - 2, peaks["x_peak"] - 2] = peaks["peak_value"]
        for name, shape in SHAPES.items():
            how = {"bins": BINS, "snr_min": THRESHOLD, "depth": np.full(shape, 1.0) * NOISE}
            for field in fields(image, shape):
                flux = heights[field][heights[field] > 0] - image[field].mean()
                size = np.prod(shape) * (6 * u.arcsec) ** 2
                found = adb.number_counts(debooster, flux[flux > 3.9 * total], area=size, **how)
                columns = [found[key] / true for key in ("dnds", "dnds_p16", "dnds_p84")]
                poisson = 1 / np.sqrt(np.maximum(found["sources"], 1))
                ratios[name].append([*(c.to_value(u.one) for c in columns), poisson])
    print("field   flux [mJy]  counts / true  their rms  half interval  Poisson's  holds the truth")
    for name, values in ratios.items():
        for k, (middle, low, high, poisson) in enumerate(np.transpose(values, (2, 1, 0))):
            edges = f"{BINS[k].value:g} to {BINS[k + 1].value:g}"
            print(
                f"{name:7} {edges:10} {middle.mean():14.3f} {middle.std():10.3f} "
                f"{np.mean(high - low) / 2:14.3f} {poisson.mean():10.3f} "
                f"{100 * np.mean((low < 1) & (high > 1)):9.0f} % of {len(low)}"
            )


if __name__ == "__main__":
    main()
