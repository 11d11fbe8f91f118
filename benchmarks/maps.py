"""Times a mock radio image from file to file, in a process of its own, and takes its peak memory.

python benchmarks/maps.py --pybdsf
python benchmarks/maps.py 5000 10000 20000 [--products] [--workers 2]
python benchmarks/maps.py 1800 --fit-counts
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter

PIXEL, FWHM, RMS = 2.0, 10.0, 0.1  # arcsec, arcsec and mJy
# N(> S) = ABOVE_1_MJY / S in a square degree: 1600 sources over 5 sigma in 2048 x 2048 pixels.
ABOVE_1_MJY, FAINTEST, BRIGHTEST = 600, 0.05, 500
COUNTS = {
    "model": "power_law",
    "amplitude": f"{ABOVE_1_MJY} / (mJy deg2)",
    "s0": "1 mJy",
    "slope": 2,
    "s_min": f"{FAINTEST} mJy",
    "s_max": f"{BRIGHTEST} mJy",
}
WRONG = COUNTS | {"amplitude": f"{2.5 * ABOVE_1_MJY} / (mJy deg2)", "slope": 2.3}
SIGMA = FWHM / PIXEL / np.sqrt(8 * np.log(2))
REACH, STRIP = 12, 100  # pixels from a source to where it has faded, and rows made at once

COMMAND = "import sys; from astro_deboost.cli import main; sys.exit(main())"
PYBDSF = (
    "import sys, bdsf; found = bdsf.process_image(sys.argv[1], quiet=True); "
    "found.write_catalog(outfile=sys.argv[2], format='fits', catalog_type='srl')"
)


def header(side):
    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 4, "NAXIS1": side, "NAXIS2": side}
    cards |= {"NAXIS3": 1, "NAXIS4": 1, "EQUINOX": 2000.0}
    cards |= {"CTYPE1": "RA---SIN", "CRVAL1": 150.0, "CDELT1": -PIXEL / 3600, "CRPIX1": side / 2}
    cards |= {"CTYPE2": "DEC--SIN", "CRVAL2": -30.0, "CDELT2": PIXEL / 3600, "CRPIX2": side / 2}
    cards |= {"BUNIT": "Jy/beam", "BMAJ": FWHM / 3600, "BMIN": FWHM / 3600, "BPA": 0.0}
    cards |= {"CTYPE3": "FREQ", "CRVAL3": 1.3e9, "CDELT3": 1e8, "CRPIX3": 1.0}
    return fits.Header(cards | {"CTYPE4": "STOKES", "CRVAL4": 1.0, "CDELT4": 1.0, "CRPIX4": 1.0})


def strip_of_sources(side, rng):
    """The light of the sources in `STRIP` rows, with a margin all round."""
    area = STRIP * side * (PIXEL / 3600) ** 2
    size = rng.poisson(ABOVE_1_MJY * (1 / FAINTEST - 1 / BRIGHTEST) * area)
    flux = 1 / rng.uniform(1 / BRIGHTEST, 1 / FAINTEST, (size, 1, 1))
    y, x = (REACH + rng.uniform(0, n, (size, 1, 1)) for n in (STRIP, side))
    offsets = np.arange(-REACH, REACH + 1)
    rows, columns = y.astype(int) + offsets[:, None], x.astype(int) + offsets
    light = flux * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * SIGMA**2))
    image = np.zeros((STRIP + 2 * REACH, side + 2 * REACH))
    np.add.at(image, (rows, columns), light)
    return image[:, REACH:-REACH]


def write_image(path, side):
    """Point sources, and noise that is correlated as the beam is, in strips with no seams."""
    rng, margin = np.random.default_rng(side), 2 * REACH
    white, light = rng.standard_normal((margin, side + margin)), np.zeros((margin, side))
    with fits.StreamingHDU(str(path), header(side)) as stream:
        for start in range(0, side, STRIP):
            white = np.vstack([white[-margin:], rng.standard_normal((STRIP, side + margin))])
            noise = gaussian_filter(white, SIGMA / np.sqrt(2))[REACH:-REACH, REACH:-REACH]
            spilt, light = light[-margin:], strip_of_sources(side, rng)
            light[:margin] += spilt
            image = light[:STRIP] + noise * (RMS * SIGMA * np.sqrt(2 * np.pi))
            stream.write((image[: side - start] / 1000).astype("f4"))


def gigabytes(usage):
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def own_usage():
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime, gigabytes(usage)


def on_dask(image, catalogue, workers):
    """What the command does, on a cluster. Its processes' CPU time and peaks are added up."""
    import astropy.units as u
    from distributed import Client

    import astro_deboost as adb

    counts = adb.PowerLawCounts(**{k: u.Quantity(v) for k, v in COUNTS.items() if k != "model"})
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=workers, **options) as client:
        found = adb.detect(adb.read_map(image), 5, counts, client=client)
        table = adb.Debooster(found.bands, counts)(found.sources, client=client)
        adb.write_catalog(table, catalogue)
        usage = np.sum([own_usage(), *client.run(own_usage).values()], axis=0)
    Path(catalogue).with_suffix(".json").write_text(json.dumps(usage.tolist()))


def time_fits(image):
    """fit_counts alone, from counts that are too high and too steep."""
    import astropy.units as u

    import astro_deboost as adb

    start = adb.PowerLawCounts(**{k: u.Quantity(v) for k, v in WRONG.items() if k != "model"})
    knots = [FAINTEST, 0.15, 0.3, 0.5, 1, 2, 5, 20, 100, BRIGHTEST] * u.mJy
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adb.DeboostWarning)
        found = adb.detect(adb.read_map(image), 5, start)
        for model in (start, adb.SplineCounts(knots, start(knots))):
            wall, cpu = time.perf_counter(), time.process_time()
            how = {"area": found.area, "snr_min": 5, "model": model, "image": found.maps}
            adb.fit_counts(adb.Debooster(found.bands, start), found.sources, **how)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            name = type(model).__name__
            print(f"fit_counts of a {name} in {found.area:.2f}: {wall:.1f} s, {cpu:.1f} CPU s")


def measure(name, side, command, catalogue):
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{name} failed on {side} x {side} pixels.")
    wall, cpu, peak = time.perf_counter() - start, usage.ru_utime + usage.ru_stime, gigabytes(usage)
    if (of_cluster := catalogue.with_suffix(".json")).exists():
        cpu, peak = json.loads(of_cluster.read_text())
    rows = fits.getval(catalogue, "NAXIS2", 1)
    print(
        f"{name:14} {side:6} {rows:8} {wall:8.1f} {cpu:8.1f} {1e6 * cpu / side**2:12.2f} "
        f"{peak:8.2f}",
        flush=True,
    )
    return np.array([wall, cpu])


def run(side, folder, arguments):
    image, ours, theirs = (folder / f"{name}.fits" for name in ("image", "ours", "theirs"))
    write_image(image, side)
    if arguments.workers:
        name = f"{arguments.workers} on Dask"
        command = [__file__, f"--workers={arguments.workers}", "--child", image, ours]
    else:
        given = WRONG if arguments.fit_counts else COUNTS
        counts = ", ".join(f"{key}={json.dumps(value)}" for key, value in given.items())
        name = "astro-deboost"
        command = ["-c", COMMAND, "run", image, "--counts", f"{{{counts}}}", "-o", ours]
        command += ["--fit-counts"] * arguments.fit_counts
        if arguments.products:
            command += ["--filtered-map", folder / "filtered.fits", "--snr-map"]
            command += [folder / "snr.fits", "--report", folder / "report.pdf"]
    times = measure(name, side, command, ours)
    if arguments.fit_counts:
        time_fits(image)
    if arguments.pybdsf:
        wall, cpu = times / measure("PyBDSF", side, ["-c", PYBDSF, image, theirs], theirs)
        print(f"astro-deboost takes {wall:.2f} of PyBDSF's time, and {cpu:.2f} of its CPU time.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sides", nargs="*", type=int, default=[2048], help="of the images")
    parser.add_argument("--pybdsf", action="store_true", help="run PyBDSF on each image too")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--products", action="store_true", help="write the maps and the report too")
    how.add_argument("--fit-counts", action="store_true", help="start from wrong counts, and fit")
    how.add_argument("--workers", type=int, help="use a Dask cluster on this machine")
    parser.add_argument("--folder", help="for the files: 4 bytes a pixel, or 16 with --products")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return on_dask(*arguments.child, arguments.workers)
    if arguments.pybdsf and find_spec("bdsf") is None:
        parser.error("--pybdsf needs PyBDSF: pip install bdsf")
    print("program          side  sources  seconds    CPU s  CPU s / Mpx  peak GB")
    for side in arguments.sides:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            run(side, Path(folder), arguments)
    return None


if __name__ == "__main__":
    main()
