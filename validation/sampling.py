"""How far the table's percentiles are from those of a far finer solution, in error bars.

python validation/sampling.py [CASE ...] [--sources 1000]
"""

import argparse
import sys
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np

import astro_deboost as adb
from astro_deboost.debooster import survey_of
from astro_deboost.inference.solvers._posterior import solved_once

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "benchmarks"))
from run import CASES as BENCHMARKS
from run import SPIRE_CONFUSION

EFFORT = 6  # 36 times the usual points, or cells
LEVELS = np.array([0.5, 0.16, 0.84])
CASES = [
    "2-pixels",
    "2-peak",
    "3-free",
    "3-free+flat",
    "3-free+weak",
    "3-spire",
    "3-spire+flat",
    "3-spire+weak",
    "3-templates",
    "3-templates+weak",
]


def survey(case, size):
    """A benchmark's, with flat priors on the indices or with fluxes of -1 to 5 sigma."""
    name, _, change = case.partition("+")
    table, make = BENCHMARKS[name][0](size)
    debooster, rng = make(), np.random.default_rng(5)
    if change == "flat":
        prior = adb.DetectionBandPrior(debooster.prior.counts, [adb.UniformIndex(-3, 5)] * 2)
        likelihood = survey_of(debooster).options.likelihood
        debooster = adb.Debooster(debooster.bands, prior, likelihood=likelihood)
    for band in debooster.bands if change == "weak" else ():
        total = np.hypot(table[f"e{band.name}"], (name != "3-free") * SPIRE_CONFUSION * u.mJy)
        table[f"S{band.name}"] = total * rng.uniform(-1, 5, size)
    return debooster, table


def errors(debooster, table):
    """Each source's worst, its S/N and its flags."""
    job, result = survey_of(debooster).read(table), debooster(table, progress=False)
    names = [n for n in result.colnames if "_deboosted" in n and n[-4:] not in ("_p16", "_p84")]
    found = np.array([[result[n + end].value for end in ("", "_p16", "_p84")] for n in names])
    model, finer = job.model, np.empty(found.shape)
    sources, bands = model.observe(job.measured.flux, job.measured.noise), len(model.bands)
    for rows, posterior in solved_once(model, sources, EFFORT):
        fluxes = [np.exp(posterior.flux_marginal(b).quantiles(LEVELS)) for b in range(bands)]
        indices = [posterior.index_marginal(i).quantiles(LEVELS) for i in range(model.indices)]
        finer[..., rows] = np.where(posterior.converged, np.array(fluxes + indices).mT, np.nan)
    worst = (np.abs(found - finer).max(axis=1) / ((finer[:, 2] - finer[:, 1]) / 2)).max(axis=0)
    return worst, job.snr().max(axis=1), np.asarray(result["deboost_flags"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--sources", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", adb.DeboostWarning)
    print("The median, 99th percentile and greatest of each source's worst error; the sources")
    print(f"{'case':18}{'S/N below 5':28}{'above':28}not converged, or out of range")
    for case in arguments.cases or CASES:
        worst, snr, flags = errors(*survey(case, arguments.sources))
        is_flagged = flags & (adb.Flag.NOT_CONVERGED | adb.Flag.OUT_OF_RANGE) > 0
        is_flagged |= np.isnan(worst)  # The finer solution has not converged.
        line = f"{case:18}"
        for own in (worst[~is_flagged & (snr < 5)], worst[~is_flagged & (snr >= 5)]):
            figures = np.quantile(own, [0.5, 0.99, 1]) if own.size else []
            line += f"{' '.join(f'{value:.3f}' for value in figures)}; {own.size}".ljust(28)
        print(line + str(is_flagged.sum()), flush=True)


if __name__ == "__main__":
    main()
