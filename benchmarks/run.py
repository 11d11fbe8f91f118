"""Times each case, set-up included, in a process of its own, beside a plain NumPy baseline.

python benchmarks/run.py [CASE ...] [--scale 10]
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import astropy.units as u
import baseline
import numpy as np
from astropy.table import QTable

import astro_deboost as adb

FREQUENCIES = {1: [150], 2: [150, 220], 3: [95, 150, 220], 7: [70, 95, 150, 220, 280, 350, 545]}
DEPTH = {70: 3.0, 95: 2.2, 150: 1.0, 220: 2.5, 280: 6.0, 350: 12.0, 545: 40.0}  # mJy

# name: bands, likelihood, sources
CASES = {
    "1-gaussian": (1, "gaussian", 1_000_000),
    "1-exact": (1, "exact", 1_000_000),
    "1-peak": (1, "peak", 1_000_000),
    "1-exact-few": (1, "exact", 100),
    "1-peak-few": (1, "peak", 100),
    "2-pixels": (2, "gaussian", 100_000),
    "2-peak": (2, "peak", 100_000),
    "3-free": (3, "gaussian", 5_000),
    "7-free": (7, "gaussian", 500),
}


def catalogue(frequencies, size):
    """S/N from 3.5 to 1000 at 150 GHz, mostly faint; each noise varies by a factor of three."""
    rng = np.random.default_rng(1)
    snr = np.minimum(3.5 * rng.random(size) ** (-1 / 1.5), 1000)
    alpha = np.where(rng.random(size) < 0.5, 2.7, -0.7) + rng.normal(0, 0.4, size)
    noise = {f: DEPTH[f] * 3 ** rng.random(size) for f in frequencies}
    table = QTable()
    for f in frequencies:
        flux = snr * noise[150] * (f / 150) ** alpha + (f != 150) * rng.normal(0, noise[f])
        table[f"S{f}"], table[f"e{f}"] = flux << u.mJy, noise[f] << u.mJy
    return table


def debooster(frequencies, likelihood):
    limits = {"s_min": 0.01 * u.mJy, "s_max": 1000 * u.Jy}
    counts = adb.SchechterCounts(7180 / u.deg**2, 0.25 * u.mJy, 1.5, **limits)
    counts += adb.PowerLawCounts(8 / u.mJy / u.deg**2, 1 * u.mJy, 2.05, **limits)
    bands = []
    for f in frequencies:
        beam = adb.Beam.pixel(1 * u.arcmin**2)
        if likelihood == "peak":
            beam = adb.Beam.gaussian(70 * 150 / f * u.arcsec).matched().sampled(12 * u.arcsec)
        bands.append(adb.Band(str(f), f * u.GHz, beam=beam, flux=f"S{f}", noise=f"e{f}"))
    if len(bands) == 1:
        return adb.Debooster(bands, counts, likelihood=likelihood)
    pairs = len(bands) - 1
    index = adb.UniformIndex(-3, 5)
    if pairs > 1:
        index = adb.MultivariateGaussianIndex(np.ones(pairs), 3.5 + 0.5 * np.eye(pairs))
    in_band = {str(f): counts.scaled((f / 150) ** 2.0) for f in frequencies}
    return adb.Debooster(bands, adb.DetectionBandPrior(in_band, index), likelihood=likelihood)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def megabytes(table):
    return sum(column.nbytes for column in table.itercols()) / 1e6


def measure(name, scale):
    bands, likelihood, size = CASES[name]
    frequencies, size = FREQUENCIES[bands], int(size * scale)
    table = catalogue(frequencies, size)
    start = time.perf_counter()
    result = debooster(frequencies, likelihood)(table)
    seconds, peak = time.perf_counter() - start, peak_megabytes()

    plain = None
    if bands < 3:
        solve, rows = (baseline.one_band, 1000) if bands == 1 else (baseline.two_bands, 30)
        flux, noise = (
            np.array([table[f"{k}{f}"][:rows].value for f in frequencies]).T for k in "Se"
        )
        start = time.perf_counter()
        for source in zip(flux, noise, strict=True):
            solve(*source)
        plain = len(flux) / (time.perf_counter() - start)
    unconverged = np.count_nonzero(result["deboost_flags"] & adb.Flag.NOT_CONVERGED)
    return size, seconds, plain, peak, peak - megabytes(table) - megabytes(result), int(unconverged)


def import_overhead():
    code = (
        "import time, astropy.modeling, astropy.table; start = time.perf_counter(); "
        "import astro_deboost; print(time.perf_counter() - start)"
    )
    return np.median(
        [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of sources")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure(arguments.cases[0], arguments.scale)))
        return
    print(
        "case           sources  seconds  a second  baseline  ratio  peak MB  less tables"
        "  unconverged"
    )
    for name in arguments.cases or CASES:
        command = [sys.executable, __file__, name, "--child", f"--scale={arguments.scale}"]
        size, seconds, plain, peak, working, unconverged = json.loads(
            subprocess.check_output(command)
        )
        against = f"{plain:9.0f} {size / seconds / plain:6.3g}" if plain else f"{'-':>9} {'-':>6}"
        print(
            f"{name:12} {size:9} {seconds:8.2f} {size / seconds:9.0f} {against} {peak:8.0f} "
            f"{working:12.0f} {unconverged:12}",
            flush=True,
        )
    print(
        f"import astro_deboost: {import_overhead():.3f} s after astropy.modeling and astropy.table"
    )


if __name__ == "__main__":
    main()
