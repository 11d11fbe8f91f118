"""Times each case, set-up included, in a process of its own, and beside an earlier commit.

python benchmarks/run.py [CASE ...] [--against COMMIT] [--scale 10] [--workers N] [--baseline]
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
from functools import partial
from pathlib import Path

import astropy.units as u
import baseline
import numpy as np
from astropy.table import QTable

import astro_deboost as adb

ROOT = Path(__file__).resolve().parent.parent
FREQUENCIES = {1: [150], 2: [150, 220], 3: [95, 150, 220], 7: [70, 95, 150, 220, 280, 350, 545]}
DEPTH = {70: 3.0, 95: 2.2, 150: 1.0, 220: 2.5, 280: 6.0, 350: 12.0, 545: 40.0}  # mJy
# For each band in microns: the FWHM in arcsec, and the least instrumental noise in mJy.
SPIRE = {250: (18.1, 3.0), 350: (25.2, 2.5), 500: (36.6, 3.5)}
SPIRE_CONFUSION = 6.0  # mJy


def millimetre(bands, likelihood, size, structure=None):
    """S/N from 3.5 to 1000 at 150 GHz, mostly faint; each noise varies by a factor of three."""
    rng, frequencies = np.random.default_rng(1), FREQUENCIES[bands]
    snr = np.minimum(3.5 * rng.random(size) ** (-1 / 1.5), 1000)
    alpha = np.where(rng.random(size) < 0.5, 2.7, -0.7) + rng.normal(0, 0.4, size)
    noise = {f: DEPTH[f] * 3 ** rng.random(size) for f in frequencies}
    table = QTable()
    for f in frequencies:
        flux = snr * noise[150] * (f / 150) ** alpha + (f != 150) * rng.normal(0, noise[f])
        table[f"S{f}"], table[f"e{f}"] = flux << u.mJy, noise[f] << u.mJy
    return table, partial(millimetre_debooster, frequencies, likelihood, structure)


def millimetre_debooster(frequencies, likelihood, structure):
    limits = {"s_min": 0.01 * u.mJy, "s_max": 1000 * u.Jy}
    counts = adb.SchechterCounts(7180 / u.deg**2, 0.25 * u.mJy, 1.5, **limits)
    counts += adb.PowerLawCounts(8 / u.mJy / u.deg**2, 1 * u.mJy, 2.05, **limits)
    bands, options = [], {}
    if structure == "uncertain":
        counts.cov_matrix = np.diag([0.3 * 7180, 0.1 * 0.25, 0.2, 0.2 * 8, 0.1]) ** 2
        options["prior_uncertainty"] = True
    for f in frequencies:
        beam = adb.Beam.pixel(1 * u.arcmin**2)
        if likelihood == "peak":
            beam = adb.Beam.gaussian(70 * 150 / f * u.arcsec).matched().sampled(12 * u.arcsec)
        bands.append(adb.Band(str(f), f * u.GHz, beam=beam, flux=f"S{f}", noise=f"e{f}"))
    if len(bands) == 1:
        if structure == "clustering":
            options[structure] = adb.PowerLawClustering(0.03, 1 * u.arcmin, 0.8)
        if structure == "sizes":
            options[structure] = adb.LogNormalSizes(20 * u.arcsec, 0.5)
        return adb.Debooster(bands, counts, likelihood=likelihood, **options)
    pairs = len(bands) - 1
    index = adb.UniformIndex(-3, 5)
    if pairs > 1:
        index = adb.MultivariateGaussianIndex(np.ones(pairs), 3.5 + 0.5 * np.eye(pairs))
    in_band = {str(f): counts.scaled((f / 150) ** 2.0) for f in frequencies}
    prior = adb.DetectionBandPrior(in_band, index)
    return adb.Debooster(bands, prior, likelihood=likelihood, **options)


def spire(templates, size):
    """Greybodies above 3.5 sigma at 250 um, sought in every band, with noise as uneven."""
    rng, microns = np.random.default_rng(1), np.array(list(SPIRE), float)
    kelvin = rng.lognormal(np.log(30), 0.2, (2000, 1)) / (1 + rng.lognormal(0.2, 0.5, (2000, 1)))
    library = microns ** -rng.normal(4.8, 0.2, (2000, 1)) / np.expm1(14388 / (microns * kelvin))
    library /= library[:, :1]
    noise = np.array([rms for _, rms in SPIRE.values()]) * 3 ** rng.random((size, 3))
    total = np.hypot(noise, SPIRE_CONFUSION)
    flux = np.minimum(3.5 * total[:, :1] * rng.random((size, 1)) ** (-1 / 2.5), 800)
    flux = flux * library[rng.integers(2000, size=size)]
    flux[:, 1:] += rng.normal(0, total[:, 1:])
    table = QTable()
    for b, m in enumerate(SPIRE):
        table[f"S{m}"], table[f"e{m}"] = flux[:, b] << u.mJy, noise[:, b] << u.mJy
    return table, partial(spire_debooster, library, templates)


def spire_debooster(library, templates):
    bands, microns = [], np.array(list(SPIRE), float)
    for m, (fwhm, _) in SPIRE.items():
        beam = adb.Beam.gaussian(fwhm * u.arcsec).matched().sampled(6 * u.arcsec)
        bands.append(adb.Band(str(m), m * u.um, beam=beam, flux=f"S{m}", noise=f"e{m}"))
    alpha = np.diff(np.log(library)) / -np.diff(np.log(microns))
    spectra = adb.MultivariateGaussianIndex(alpha.mean(axis=0), np.cov(alpha.T) + 0.05 * np.eye(2))
    if templates:
        spectra = adb.TemplateSpectra(microns * u.um, library)
    flux = np.geomspace(0.1, 1000, 60)
    counts = {}
    for m, (knee, norm) in zip(SPIRE, [(14, 300), (12, 230), (9, 230)], strict=True):
        # In mJy and square degrees: roughly SPIRE's, with a Euclidean tail.
        dnds = norm / ((flux / knee) ** 1.45 + (flux / knee) ** 4.5 / 8) + 2e3 * (flux + 30) ** -2.5
        counts[str(m)] = adb.TabulatedCounts(flux * u.mJy, dnds / u.mJy / u.deg**2)
    return adb.Debooster(bands, adb.DetectionBandPrior(counts, spectra))


# name: what makes the table and the Debooster, and the sources
CASES = {
    "1-gaussian": (partial(millimetre, 1, "gaussian"), 1_000_000),
    "1-exact": (partial(millimetre, 1, "exact"), 1_000_000),
    "1-peak": (partial(millimetre, 1, "peak"), 1_000_000),
    "1-exact-few": (partial(millimetre, 1, "exact"), 100),
    "1-peak-few": (partial(millimetre, 1, "peak"), 100),
    "1-clustering": (partial(millimetre, 1, "peak", structure="clustering"), 100),
    "1-sizes": (partial(millimetre, 1, "peak", structure="sizes"), 100),
    "1-uncertain": (partial(millimetre, 1, "peak", structure="uncertain"), 1_000_000),
    "1-uncertain-few": (partial(millimetre, 1, "peak", structure="uncertain"), 100),
    "2-pixels": (partial(millimetre, 2, "gaussian"), 100_000),
    "2-peak": (partial(millimetre, 2, "peak"), 100_000),
    "2-peak-few": (partial(millimetre, 2, "peak"), 100),
    "2-uncertain": (partial(millimetre, 2, "peak", structure="uncertain"), 100_000),
    "3-free": (partial(millimetre, 3, "gaussian"), 5_000),
    "3-spire": (partial(spire, False), 5_000),
    "3-templates": (partial(spire, True), 5_000),
    "7-free": (partial(millimetre, 7, "gaussian"), 500),
}
# The names that a commit must have for a case.
NEEDS = {
    "1-clustering": "PowerLawClustering",
    "1-sizes": "LogNormalSizes",
    **dict.fromkeys(["1-uncertain", "1-uncertain-few", "2-uncertain"], "completeness"),
    "3-templates": "TemplateSpectra",
}


def megabytes(table):
    return sum(column.nbytes for column in table.itercols()) / 1e6


def measure(name, scale):
    """In this process, with whichever astro_deboost it imported."""
    if not hasattr(adb, NEEDS.get(name, "Debooster")):
        return None
    make, size = CASES[name]
    table, debooster = make(max(int(size * scale), 1))
    warnings.simplefilter("ignore", adb.DeboostWarning)
    start = time.perf_counter(), time.process_time()
    result = debooster()(table)
    seconds, cpu = time.perf_counter() - start[0], time.process_time() - start[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e6 if sys.platform == "darwin" else 1e3
    return {
        "sources": len(table),
        "seconds": seconds,
        "cpu": cpu,
        "peak": peak,
        "working": peak - megabytes(table) - megabytes(result),
        "unconverged": int(np.count_nonzero(result["deboost_flags"] & adb.Flag.NOT_CONVERGED)),
    }


def in_new_process(tree, name, arguments):
    environment = os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, __file__, name, "--child", f"--scale={arguments.scale}"]
    if arguments.workers:
        command.append(f"--workers={arguments.workers}")
    child = subprocess.run(command, env=environment, capture_output=True, text=True)
    if child.returncode:
        sys.exit(child.stderr)
    return json.loads(child.stdout)


def quickest(trees, name, arguments):
    """Each tree's quickest run. They take turns, so that a busy spell falls on both alike."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < arguments.repeats and (
        not rounds or time.perf_counter() - start < arguments.patience
    ):
        rounds.append([in_new_process(tree, name, arguments) for tree in trees])
    return [runs[0] and min(runs, key=lambda r: r["seconds"]) for runs in zip(*rounds, strict=True)]


def unpack(commit, folder):
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "astro_deboost"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def compare(arguments, earlier):
    print(
        "case           sources  seconds    CPU  a second  peak MB  less tables  unconverged"
        + (f"  {arguments.against[:7]:>7} s  times as fast" if arguments.against else "")
    )
    for name in arguments.cases or CASES:
        now, *then = quickest([ROOT, earlier][: 1 + bool(arguments.against)], name, arguments)
        line = (
            "{:12} {sources:9} {seconds:8.2f} {cpu:6.2f} {:9.0f} {peak:8.0f} {working:12.0f} "
            "{unconverged:12}"
        ).format(name, now["sources"] / now["seconds"], **now)
        for run in filter(None, then):
            line += f" {run['seconds']:10.2f} {run['seconds'] / now['seconds']:14.2f}"
        print(line, flush=True)


def plain_numpy():
    for bands, solve, rows in ((1, baseline.one_band, 1000), (2, baseline.two_bands, 30)):
        table = millimetre(bands, "gaussian", rows)[0]
        flux, noise = ([table[f"{k}{f}"].value for f in FREQUENCIES[bands]] for k in "Se")
        start = time.perf_counter()
        for source in zip(np.transpose(flux), np.transpose(noise), strict=True):
            solve(*source)
        print(f"plain NumPy, {bands} band(s): {rows / (time.perf_counter() - start):.0f} a second")


def import_overhead():
    code = (
        "import time, astropy.modeling, astropy.table; start = time.perf_counter(); "
        "import astro_deboost; print(time.perf_counter() - start)"
    )
    command = [sys.executable, "-c", code]
    seconds = np.median([float(subprocess.check_output(command, cwd=ROOT)) for _ in range(5)])
    print(f"import astro_deboost: {seconds:.3f} s after astropy.modeling and astropy.table")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    add("--against", metavar="COMMIT", help="also time this commit, and give the ratios")
    add("--scale", type=float, default=1, help="multiplies the number of sources")
    add("--workers", type=int, help="the cores that each run may use (Linux only; default: all)")
    add("--repeats", type=int, default=3, help="the most runs of a case")
    add("--patience", type=float, default=20, help="seconds after which a case is not run again")
    add("--baseline", action="store_true", help="also time plain NumPy, and the import")
    add("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is named {', '.join(sorted(unknown))}")
    if arguments.child:
        if arguments.workers:  # An earlier commit may have no such keyword.
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: arguments.workers])
        print(json.dumps(measure(arguments.cases[0], arguments.scale)))
        return
    # A limit that only one of the two commits heeds would spoil the ratios.
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as earlier:
        if arguments.against:
            unpack(arguments.against, earlier)
        compare(arguments, earlier)
    if arguments.baseline:
        plain_numpy()
        import_overhead()


if __name__ == "__main__":
    main()
