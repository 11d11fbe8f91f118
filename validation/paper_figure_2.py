"""Figure 2 of Crawford et al. 2010: posteriors of two fluxes. See docs/paper.rst."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.table import vstack
from paper_setup import (
    BANDS,
    BLUE,
    FREQUENCY_RATIO,
    GREEN,
    RED,
    band_counts,
    cell_nodes,
    flat_prior,
    measure_both,
    parser,
    read_populations,
    save,
    separate_deboosters,
    separate_draws,
)
from scipy.ndimage import gaussian_filter

import astro_deboost as adb

# By detection band: the measured fluxes at 2.0 and 1.4 mm, in mJy like the next two.
PAIRS = {"2mm": (7.0, 14.2), "1p4mm": (6.0, 17.2)}
WINDOW = (0.7, 1.65)  # half the noise
EDGES = (np.linspace(0, 12, 61), np.linspace(0, 30, 61))
ENCLOSED = (0.95, 0.68)
SMOOTHING = 1.2  # cells, for the truth and the methods alike
MOST_DENSITIES, DRAWS = 200, 200
COLOURS = {"true prior": RED, "flat prior": BLUE, "independent": GREEN}


def observe(populations, area, rng):
    """By detection band, the detections near that pair of fluxes, with the source behind each."""

    def near_pairs(tile):
        lowest = min(first for first, _ in PAIRS.values()) - WINDOW[0]
        found = measure_both(tile, lowest * u.mJy)
        fluxes = np.column_stack([found[band.flux].to_value(u.mJy) for band in BANDS])
        return {
            name: tile.match(found[(abs(fluxes - pair) < WINDOW).all(axis=1)], band=name)
            for name, pair in PAIRS.items()
        }

    tiles = list(adb.simulate(BANDS, populations, area=area, rng=rng).map(near_pairs))
    return {name: vstack([tile[name] for tile in tiles]) for name in PAIRS}


def compare(populations, detections, detection_band, rng):
    """For the truth and each method, a density on the cells and fluxes ``[band, draw]``.

    A method's are averaged over the detections, and so over the same window as the truth's.
    """
    counts, grids = band_counts(populations), [cell_nodes(edges) for edges in EDGES]
    truth = np.array([detections[f"true_flux_{band.name}"].to_value(u.mJy) for band in BANDS])
    results = {"truth": (np.histogram2d(*truth, EDGES)[0], truth)}
    some = detections[:MOST_DENSITIES]
    for name, prior in (("true prior", populations), ("flat prior", flat_prior(counts))):
        debooster = adb.Debooster(BANDS, prior, detection_band=detection_band)
        density = debooster.flux_posterior(some, grids).values[:, 1:-1, 1:-1].sum(axis=0)
        draws = debooster.sample(detections, DRAWS, rng)["S_max"].transpose("band", ...)
        results[name] = density, draws.values.reshape(2, -1)
    first, second = (
        debooster.posterior(some, grid).values[:, 0, 1:-1]
        for debooster, grid in zip(separate_deboosters(counts), grids, strict=True)
    )
    draws = separate_draws(counts, detections, DRAWS, rng)
    return results | {"independent": (first.T @ second, draws.reshape(2, -1))}


def report(results):
    print("Median (16th, 84th percentile)")
    for name, methods in results.items():
        size = methods["truth"][1].shape[1]
        first, second = PAIRS[name]
        print(f"{size} sources measured near {first} mJy at 2.0 mm and {second} mJy at 1.4 mm")
        print(f"{'':13}{'2.0 mm [mJy]':23}{'1.4 mm [mJy]':23}alpha")
        for method, (_, fluxes) in methods.items():
            fluxes = fluxes[:, (fluxes > 0).all(axis=0)]  # an empty pixel has no index
            alpha = np.log(fluxes[1] / fluxes[0]) / np.log(FREQUENCY_RATIO)
            rows = np.percentile([*fluxes, alpha], [50, 16, 84], axis=1).T
            cells = ("{:.2f} ({:.2f}, {:.2f})".format(*row).ljust(23) for row in rows)
            print(f"{method:13}{''.join(cells).rstrip()}")


def contours(density):
    """The arguments of ``contour``, with 1.4 mm across, and the levels that enclose ENCLOSED."""
    smooth = gaussian_filter(density, SMOOTHING)
    ordered = np.sort(smooth, axis=None)[::-1]
    levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), ENCLOSED)]
    up, across = ((edges[1:] + edges[:-1]) / 2 for edges in EDGES)
    return (across, up, smooth), list(levels)


def draw(results):
    figure, grid = plt.subplots(
        2, 3, figsize=(11, 7), sharex=True, sharey=True, layout="constrained"
    )
    for row, (name, methods) in zip(grid, results.items(), strict=True):
        first, second = PAIRS[name]
        for axes, (method, colour) in zip(row, COLOURS.items(), strict=True):
            surface, levels = contours(methods["truth"][0])
            axes.contourf(*surface, levels=[*levels, np.inf], colors=["0.85", "0.65"])
            surface, levels = contours(methods[method][0])
            axes.contour(*surface, levels=levels, colors=colour, linestyles=["--", "-"])
            axes.plot(second, first, "kx", markersize=9, markeredgewidth=2)
            axes.set_title(f"{method.capitalize()}: measured {second}, {first} mJy", fontsize=10)
            axes.set(xlim=(0, 25), ylim=(0, 10))
        row[0].set_ylabel(r"$S_\mathrm{max}$ at 2.0 mm [mJy]")
    for axes in grid[-1]:
        axes.set_xlabel(r"$S_\mathrm{max}$ at 1.4 mm [mJy]")
    figure.suptitle(
        "68 % and 95 % regions. Grey: simulated truth. Lines: calculated. Cross: measured.",
        fontsize=11,
    )
    return figure


def main(argv=None):
    arguments = parser(__doc__, figure=2, area=20_000).parse_args(argv)
    dusty = read_populations(arguments.data)[:1]
    observed = observe(dusty, arguments.area * u.deg**2, arguments.seed)
    if min(map(len, observed.values())) < 10:
        raise SystemExit("Fewer than ten detections lie near a pair of fluxes: raise --area.")
    rng = np.random.default_rng([arguments.seed, 1])
    results = {name: compare(dusty, found, name, rng) for name, found in observed.items()}
    report(results)
    save(draw(results), arguments.output)


if __name__ == "__main__":
    main()
