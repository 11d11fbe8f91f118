"""Do the intervals and the counts hold for resolved sources?

python validation/sizes.py [CASE ...] [--scale 0.1] [--figure FILE]

"own" images are made and fitted here, with nothing of the package's simulator: each source is
painted as a Gaussian, and each peak is fitted by SciPy. The other cases run `validate`.
"""

import argparse
import warnings
from functools import partial
from itertools import pairwise

import astropy.units as u
import numpy as np
from astropy.table import QTable, vstack
from coverage import PERCENTILES, show, show_validation
from finder_runs import gigahertz_counts
from scipy import ndimage, optimize, spatial

import astro_deboost as adb

EDGES = [4, 5, 8, 20, 1e4]
FALLOFF = 4 * np.log(2)
RADIO = gigahertz_counts(20 * u.mJy)
SIDE, FWHM, PIXEL = 1024, 5.0, 1 * u.arcsec  # the first two in pixels
NOISE = 6e-3  # mJy
FAINTEST = 5e-4  # mJy: of the sources that are painted


def own_image(counts, median, scatter, rng):
    """An interferometer's image in mJy per beam, and its sources' x, y and total flux."""
    grid = np.geomspace(FAINTEST, 20, 3000)
    above = (counts.cumulative(grid * u.mJy) * (SIDE * PIXEL) ** 2).to_value(u.one)
    flux = np.interp(-above[0] * rng.random(rng.poisson(above[0])), -above, grid)
    x, y = rng.uniform(0, SIDE, (2, len(flux)))
    squared = FWHM**2 + (median * FWHM * np.exp(scatter * rng.standard_normal(len(flux)))) ** 2
    image = np.zeros((SIDE, SIDE))
    for *place, width, peak in zip(x, y, squared, flux * FWHM**2 / squared, strict=True):
        steps = np.arange(-int(2.2 * width**0.5), 2.2 * width**0.5 + 1, dtype=int)
        column, row = (int(at) + steps for at in place)
        across, down = (
            np.exp(-FALLOFF * (pixels - at) ** 2 / width)
            for pixels, at in zip((column, row), place, strict=True)
        )
        image[row[:, None] % SIDE, column % SIDE] += peak * np.outer(down, across)
    smoothing = FWHM / np.sqrt(4 * FALLOFF)  # which correlates the noise like the beam
    noise = ndimage.gaussian_filter(rng.standard_normal(image.shape), smoothing, mode="wrap")
    return image + NOISE * noise / noise.std(), x, y, flux


def maximum_near(image, row, column):
    """The height and the place of a maximum, from a quadratic in ln height through 3 x 3 pixels."""
    z = np.log(image[row - 1 : row + 2, column - 1 : column + 2].clip(1e-9))
    slope = np.array([z[1, 2] - z[1, 0], z[2, 1] - z[0, 1]]) / 2
    cross = (z[0, 0] + z[2, 2] - z[0, 2] - z[2, 0]) / 4
    bend = [[np.diff(z[1], 2)[0], cross], [cross, np.diff(z[:, 1], 2)[0]]]
    step = np.clip(-np.linalg.solve(bend, slope), -1, 1)
    return np.exp(z[1, 1] + slope @ step / 2), column + step[0], row + step[1]


def fitted_total(x, y, data, start):
    """Of the first of some elliptical Gaussians, each from its (height, x, y), by least squares."""

    def residual(parameters):
        height, x0, y0, log_a, skew, log_b = parameters.reshape(-1, 6).T[..., None]
        along, across = (x - x0) + skew * (y - y0), y - y0
        squared = along**2 * np.exp(-2 * log_a.clip(-3, 3)) + across**2 * np.exp(
            -2 * log_b.clip(-3, 3)
        )
        return (height * np.exp(-FALLOFF * squared / FWHM**2)).sum(axis=0) - data

    if len(data) <= 6 * len(start):
        return np.nan
    found = optimize.leastsq(residual, np.pad(start, ((0, 0), (0, 3))).ravel(), full_output=True)[0]
    return found[0] * np.exp(min(found[3] + found[5], 10))


def own_catalogue(image, x, y, flux, rms):
    """The maxima above 4 sigma, with a Gaussian fitted to each in the pixels above 3 sigma."""
    image = image - image.mean()
    is_top = (image == ndimage.maximum_filter(image, 3)) & (image > 3 * rms)
    islands, rows = ndimage.label(image > 3 * rms, np.ones((3, 3)))[0], []
    tree = spatial.KDTree(np.column_stack([x, y]))
    for row, column in 20 + np.argwhere((is_top & (image > 3.5 * rms))[20:-20, 20:-20]):
        peak, *place = maximum_near(image, row, column)
        if peak < EDGES[0] * rms:
            continue
        near = np.s_[row - 15 : row + 16, column - 15 : column + 16]
        dy, dx = np.nonzero(islands[near] == islands[row, column])
        data, tops = image[near][dy, dx] / rms, is_top[near][dy, dx]
        start = np.column_stack([data, dx - 15, dy - 15])[tops]
        start = start[np.argsort(np.hypot(*start[:, 1:].T))[:3]]
        truth = flux[tree.query_ball_point(place, FWHM / np.sqrt(2))].max(initial=0)
        rows.append((peak, rms * fitted_total(dx - 15, dy - 15, data, start), truth))
    return QTable(np.array(rows) * u.mJy, names=["peak", "total", "truth"])


def own(median, scatter, scale, label):
    counts = gigahertz_counts(20 * u.mJy, FAINTEST * u.mJy)
    beam, noise = FWHM * PIXEL, NOISE * u.mJy
    sizes = adb.LogNormalSizes(median * beam, scatter)
    rms = np.hypot(noise, adb.confusion_noise(counts, beam, noise=noise, sizes=sizes))
    rng, images = np.random.default_rng(1), int(np.ceil(20 * scale))
    made = (own_image(counts, median, scatter, rng) for _ in range(images))
    sources = vstack([own_catalogue(*each, rms.to_value(u.mJy)) for each in made])
    snr = (sources["peak"] / rms).to_value(u.one)

    widths = []
    for note, given, total in (
        ("as points", None, None),
        ("peak", sizes, None),
        ("both", sizes, "total"),
    ):
        band = adb.Band("map", None, beam=beam, noise=noise, flux="peak", integrated_flux=total)
        debooster = adb.Debooster(band, counts, sizes=given, percentiles=PERCENTILES)
        table = debooster(sources, progress=False)
        below = np.array([table[f"flux_deboosted_p{p}"] < table["truth"] for p in PERCENTILES])
        error = ((table["flux_deboosted"] - table["truth"]) / rms).to_value(u.one)
        width = (table["flux_deboosted_p84"] - table["flux_deboosted_p16"]).value
        for low, high in pairwise(EDGES):
            rows = (snr >= low) & (snr < high)
            ks = np.abs(1 - below[:, rows].mean(axis=1) - PERCENTILES / 100).max()
            coverage = np.mean(below[15, rows] & ~below[83, rows])
            show(f"{label}, {note}", low, high, rows.sum(), ks, coverage, np.median(error[rows]))
            widths.append(np.median(width[rows]))
        area = images * ((SIDE - 40) * PIXEL) ** 2
        show_counts(f"{label}, {note}", debooster, sources, area, rms, counts)
    peak, both = np.reshape(widths, (3, -1))[1:]
    print(f"{label}: intervals with the total over those without", np.round(both / peak, 2))


def show_counts(label, debooster, sources, area, rms, counts):
    edges = rms * np.array([5, 8, 16, 50])
    found = adb.number_counts(debooster, sources, bins=edges, area=area, snr_min=4.5)
    truth = -np.diff(counts.cumulative(edges)) / np.diff(edges)
    ratios = [(found[key] / truth).to_value(u.one) for key in ("dnds", "dnds_p84")]
    text = ", ".join(f"{mid:.3f} +- {high - mid:.3f}" for mid, high in zip(*ratios, strict=True))
    print(f"{label}: counts over the truth {text}", flush=True)


def validated(bands, prior, median, scatter, beams, scale, label, **options):
    fwhm = bands[0].beam.fwhm
    sizes = adb.LogNormalSizes(median * fwhm, scatter)
    debooster = adb.Debooster(bands, prior, sizes=sizes, **options)
    how = {"area": scale * beams * fwhm**2, "snr_bins": EDGES, "rng": 1, "progress": False}
    show_validation(label, adb.validate(debooster, **how))


def radio(beam, noise, median, scatter, **options):
    band = adb.Band("map", None, beam=beam, noise=noise * u.uJy)
    return partial(validated, [band], RADIO, median, scatter, 5e5, **options)


def two_bands():
    bands = [
        adb.Band("L", 1.4 * u.GHz, beam=8 * u.arcsec, noise=8 * u.uJy),
        adb.Band("S", 3 * u.GHz, beam=4.5 * u.arcsec, noise=4 * u.uJy),
    ]
    prior = [adb.Population("all", RADIO, adb.GaussianIndex(-0.7, 0.3), reference=1.4 * u.GHz)]
    return partial(validated, bands, prior, 0.4, 0.5, 2e5, detection_band="L")


ROUND = adb.Beam.gaussian(8 * u.arcsec)
CASES = {
    "own-0.2": partial(own, 0.2, 0.8),
    "own-0.4": partial(own, 0.4, 0.5),
    "own-0.7": partial(own, 0.7, 0.5),
    "one-size": radio(ROUND, 10, 0.5, 0.0),
    "confused": radio(ROUND, 3, 0.7, 1.0),
    "elliptical": radio(adb.Beam.gaussian(12 * u.arcsec, 6 * u.arcsec), 10, 0.5, 0.5),
    "high-pass": radio(ROUND.filtered(high_pass=16 * u.arcsec), 10, 0.5, 0.5),
    "simulated": radio(ROUND.sampled(2 * u.arcsec), 10, 0.5, 0.5, likelihood="simulated"),
    "two-bands": two_bands(),
}


def figure(path):
    import matplotlib.pyplot as plt

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    how = {"beam": 8 * u.arcsec, "noise": 10 * u.uJy, "flux": "peak"}
    source = QTable({"peak": [150] * u.uJy, "total": [230] * u.uJy})
    sizes, grid = adb.LogNormalSizes(4 * u.arcsec, 0.5), np.linspace(0, 600, 601) * u.uJy
    for label, given, total in (
        ("as a point", None, None),
        ("with sizes", sizes, None),
        ("and a fitted total of 230 µJy", sizes, "total"),
    ):
        band = adb.Band("map", None, integrated_flux=total, **how)
        cube = adb.Debooster(band, RADIO, sizes=given).posterior(source, flux_grid=grid)
        left.plot(grid.value, cube.squeeze() / cube.max(), label=label)
    left.set(xlim=(100, 340), ylim=(0, 1.4), yticks=[], xlabel="Total flux (µJy)")
    left.set(ylabel="Posterior", title="A peak of 150 ± 10 µJy; sizes of half the beam")
    left.legend(frameon=False)

    medians = np.linspace(0.02, 1, 12)
    tables = (
        adb.deboost(source, RADIO, sizes=adb.LogNormalSizes(median * how["beam"], 0.5), **how)
        for median in medians
    )
    names = [f"flux_deboosted{end}" for end in ("_p16", "", "_p84")]
    low, middle, high = np.transpose([[t[n][0].value / 150 for n in names] for t in tables])
    right.fill_between(medians, low, high, color="C1", alpha=0.25, label="68 % interval")
    right.plot(medians, middle, color="C1", label="median")
    right.set(xlabel="Median size over the beam's FWHM", ylabel="Total flux over the peak")
    right.set(xlim=(0, 1), title="The same peak, with no fitted total")
    right.legend(frameon=False, loc="upper left")
    plt.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1, help="multiplies every area")
    parser.add_argument("--figure", metavar="FILE", help="draw the manual's figure instead")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=adb.DeboostWarning)
    if options.figure:
        figure(options.figure)
        return
    print(f"{'case':44} {'S/N':^7} {'sources':>7} {'KS':>6} {'68 %':>6} {'bias':>6}")
    for name in options.cases or CASES:
        CASES[name](options.scale, name)


if __name__ == "__main__":
    main()
