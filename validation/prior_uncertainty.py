"""Is prior_uncertainty the mean of many exact priors' posteriors? And what does it cost?

python validation/prior_uncertainty.py [CASE ...] [--draws 128]
"""

import argparse
import time
import warnings

import astropy.units as u
import numpy as np
from astropy.table import QTable

import astro_deboost as adb

SNR = np.array([3.0, 3.5, 4, 4.5, 5, 6, 8, 15])
LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def with_errors(counts, errors, correlation=0.0):
    """Errors are fractional for a parameter that has a unit. Neighbours are correlated."""
    free = [getattr(counts, name) for name in counts.param_names if not counts.fixed[name]]
    rms = np.multiply(errors, [1 if p.unit is None else p.value for p in free])
    apart = np.abs(np.subtract.outer(np.arange(len(free)), np.arange(len(free))))
    counts.cov_matrix = np.outer(rms, rms) * correlation**apart
    return counts


def drawn(counts, normal):
    """One exact model, lognormal in the parameters that have a unit."""
    matrix, names = counts.cov_matrix.cov_matrix, counts.cov_matrix.param_names
    counts = counts.copy()
    for name, step in zip(names, np.linalg.cholesky(matrix) @ normal[: len(names)], strict=True):
        p = getattr(counts, name)
        p.value = p.value + step if p.unit is None else p.value * np.exp(step / p.value)
    return counts


def band(name, microns, fwhm, noise):
    return adb.Band(name, microns * u.um, beam=fwhm * u.arcsec, noise=noise * u.mJy, flux=name)


def schechter(factor=1.0):
    counts = adb.published_counts("geach2017").scaled(factor)
    return with_errors(counts, [0.4, 0.15, 0.3], -0.7)


def spline():
    knots = np.geomspace(0.005, 50, 9) * u.mJy
    heights = adb.published_counts("hopkins2003", s_min=1 * u.uJy)(knots)
    errors = [1.0, 0.6, 0.3, 0.1, 0.1, 0.15, 0.2, 0.3, 0.5]
    return with_errors(adb.SplineCounts(knots, heights), errors, -0.3)


def radio():
    limits = {"s_min": 0.01 * u.mJy, "s_max": 1 * u.Jy}
    return with_errors(
        adb.PowerLawCounts(800 / u.mJy / u.deg**2, 1 * u.mJy, 2.05, **limits), [0.5, 0.2]
    )


def populations(dusty, synchrotron):
    return [
        adb.Population("dusty", dusty, adb.GaussianIndex(3, 0.4), reference=850 * u.um),
        adb.Population("radio", synchrotron, adb.GaussianIndex(-0.7, 0.5), reference=850 * u.um),
    ]


def by_band(first, second):
    return adb.DetectionBandPrior({"a": first, "b": second}, adb.GaussianIndex(2, 1.5))


TWO = [band("a", 850, 21, 1.0), band("b", 1100, 25, 0.6)]
# name: bands, counts, the prior that they make, and keywords
CASES = {
    "schechter": ([band("a", 850, 21, 1.0)], [schechter()], None, {}),
    "confused": ([band("a", 850, 21, 0.2)], [schechter()], None, {}),
    "mean-kept": ([band("a", 850, 21, 1.0)], [schechter()], None, {"mean_subtracted": False}),
    "spline": ([band("a", 214e3, 6, 0.01)], [spline()], None, {}),
    "two-bands": (TWO, [schechter(), schechter(0.45)], by_band, {"detection_band": "a"}),
    "populations": (TWO, [schechter(), radio()], populations, {"detection_band": "a"}),
}


def check(name, draws, likelihood):
    from scipy.stats import norm, qmc

    bands, counts, join, keywords = CASES[name]
    join, keywords = join or (lambda only: only), keywords | {"likelihood": likelihood}
    own = bands[0]
    total = np.hypot(own.noise, adb.confusion_noise(counts[0], own.beam, noise=own.noise))
    table = QTable({each.name: SNR * total * 0.5**b for b, each in enumerate(bands)})
    grid = np.linspace(0, 24, 961) * total
    edges = np.append((grid[1:] + grid[:-1]) / 2, grid[-1]).value

    def masses(prior):
        alpha = [-20, 20] if len(bands) > 1 else None
        cube = adb.Debooster(bands, prior, **keywords).posterior(table, grid, alpha)
        density = cube.integrate("alpha") if alpha else cube
        return density.values * np.diff(edges, prepend=0)

    def percentiles(mass):
        below = np.cumsum(mass, axis=-1).reshape(-1, len(edges))
        return np.array([np.interp(LEVELS, row, edges) for row in below])

    normal = norm.ppf(qmc.Sobol(9 * len(counts), seed=1).random(draws)).reshape(draws, -1, 9)
    wanted = percentiles(sum(masses(join(*map(drawn, counts, z))) for z in normal) / draws)
    report = f"{name:12}"
    for is_uncertain in (False, True):
        start = time.process_time()
        debooster = adb.Debooster(
            bands,
            join(*counts),
            prior_uncertainty=is_uncertain,
            percentiles=100 * LEVELS,
            **keywords,
        )
        result, seconds = debooster(table), time.process_time() - start
        names = [n for n in result.colnames if n.startswith("flux_deboosted")]
        found = np.sort(np.array([result[n].value for n in names]).T.reshape(len(wanted), -1))
        found = found[:, [0, 1, 2, -2, -1]]
        error = np.abs(found - wanted) / ((wanted[:, [3]] - wanted[:, [1]]) / 2)
        report += f" {error[:, 1:4].max():12.3f} {error[:, [0, 4]].max():9.3f} {seconds:8.2f}"
    print(report, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--draws", type=int, default=128, help="exact priors; a power of two")
    parser.add_argument("--likelihood", default="gaussian")
    options = parser.parse_args()
    warnings.simplefilter("ignore", adb.DeboostWarning)
    print("The worst error of a percentile, in error bars: counts as exact, then as uncertain")
    print(f"{'case':12}" + "   16, 50, 84 2.5, 97.5  seconds" * 2)
    for name in options.cases or CASES:
        check(name, options.draws, options.likelihood)


if __name__ == "__main__":
    main()
