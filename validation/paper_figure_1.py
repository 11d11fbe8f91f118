"""Figure 1 of Crawford et al. 2010: true and calculated posteriors. See docs/paper.rst."""

from dataclasses import dataclass

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.table import vstack
from matplotlib.lines import Line2D
from paper_setup import (
    BLUE,
    CELL,
    GREEN,
    PIXEL,
    RED,
    band_counts,
    cell_nodes,
    detect,
    parser,
    read_populations,
    save,
)
from scipy import stats

import astro_deboost as adb

EDGES = CELL * np.arange(-15, 81)  # mJy; a pixel's flux can be negative
FEWEST_EXPECTED = 10  # in a bin of the chi-square
STYLES = {
    "exact": {"color": BLUE},
    "gaussian": {"color": RED, "linestyle": "--"},
    "peak": {"color": GREEN, "linewidth": 2},
    "standard": {"color": "0.45", "linestyle": ":"},
}


@dataclass(frozen=True)
class Setup:
    title: str
    beam: adb.Beam
    noise: float  # mJy, as are the measured fluxes
    fluxes: tuple[float, ...]
    likelihoods: tuple[str, ...] = ("exact", "gaussian")
    radius: u.Quantity | None = None
    box_size: int = 1

    @property
    def band(self):
        return adb.Band("2mm", 2 * u.mm, beam=self.beam, noise=self.noise * u.mJy, flux="S")


FULL_NOISE = Setup("Pixels, 1.4 mJy", PIXEL, 1.4, (6.3, 7.7, 9.1))
HALF_NOISE = Setup("Pixels, 0.7 mJy", PIXEL, 0.7, (3.4, 4.1, 4.9))
WITH_BEAM = Setup(
    "Beam, 1.4 mJy",
    adb.Beam.gaussian(1 * u.arcmin).filtered(high_pass=5 * u.arcmin).sampled(15 * u.arcsec),
    1.4,
    (6.3, 7.7, 9.1),
    likelihoods=("exact", "gaussian", "peak"),
    radius=1 * u.arcmin,
    box_size=3,
)


def measure(setup, tile, image):
    found = detect(image, (min(setup.fluxes) - CELL) * u.mJy, setup.box_size)
    found["S"] = image[found["y_peak"], found["x_peak"]]
    return tile.match(found, radius=setup.radius)["S", "true_flux"]


def observe_pixels(counts, area, rng):
    """The detections at full and at half noise, on one sky."""
    survey = adb.simulate(HALF_NOISE.band, counts, area=area, rng=rng)
    extra = np.sqrt(FULL_NOISE.noise**2 - HALF_NOISE.noise**2) * u.mJy
    full, half = [], []
    # The extra noise is drawn here, in order, so that it does not depend on the threads.
    for tile in survey.map(lambda tile: tile):
        image = tile.maps["2mm"]
        half.append(measure(HALF_NOISE, tile, image))
        full.append(measure(FULL_NOISE, tile, image + extra * rng.standard_normal(image.shape)))
    return vstack(full), vstack(half)


def observe_beam(counts, area, rng):
    survey = adb.simulate(WITH_BEAM.band, counts, area=area, rng=rng)
    return vstack(list(survey.map(lambda tile: measure(WITH_BEAM, tile, tile.maps["2mm"]))))


def standard_method(setup, counts, measured):
    """Eq. 1 for the flux of the whole pixel: the noise-free P(D) times a Gaussian."""
    parts = 10
    flux = EDGES[0] + CELL / parts * (np.arange(parts * (len(EDGES) - 1)) + 0.5)
    prior = adb.pofd(counts, setup.beam, flux * u.mJy).values
    total = np.zeros(len(flux))
    for value in measured.to_value(u.mJy):
        posterior = prior * np.exp(-0.5 * ((flux - value) / setup.noise) ** 2)
        total += posterior / posterior.sum()
    return total.reshape(-1, parts).sum(axis=1)


def compare(setup, counts, detections):
    """For each measured flux, the number of sources in each cell: true, and by each method.

    A method's number is the sum of the posteriors of the very detections in the histogram.
    """
    deboosters = {
        name: adb.Debooster(setup.band, counts, likelihood=name, association_radius=setup.radius)
        for name in setup.likelihoods
    }
    results = {}
    for flux in setup.fluxes:
        chosen = detections[abs(detections["S"].to_value(u.mJy) - flux) < CELL]
        # A true flux can lie past the last cell, and must still count against the methods.
        truth = np.minimum(chosen["true_flux"].to_value(u.mJy), EDGES[-1])
        numbers = {"truth": np.histogram(truth, EDGES)[0]}
        for name, debooster in deboosters.items():
            density = debooster.posterior(chosen, cell_nodes(EDGES)).values[:, 0, 1:-1]
            numbers[name] = CELL * density.sum(axis=0)
        results[flux] = numbers | {"standard": standard_method(setup, counts, chosen["S"])}
    return results


def chi_square(numbers, method):
    """Pearson's chi-square of the truth against a method, and its degrees of freedom.

    All methods share the bins: cells are joined until "exact" expects enough in each.
    """
    starts, held = [0], 0.0
    for cell, number in enumerate(numbers["exact"]):
        held += number
        if held >= FEWEST_EXPECTED:
            starts.append(cell + 1)
            held = 0.0
    starts = starts[:-1] or [0]  # the remainder joins the last full bin
    found, expected = (np.add.reduceat(numbers[name], starts) for name in ("truth", method))
    return np.sum((found - expected) ** 2 / expected), len(starts) - 1


def report(results):
    print(f"{'set-up':17}{'mJy':>4}{'sources':>9}{'dof':>5}  chi-square (chance of one as large)")
    for setup, by_flux in results:
        for flux, numbers in by_flux.items():
            cells = []
            for method in (*setup.likelihoods, "standard"):
                value, dof = chi_square(numbers, method)
                cells.append(f"{method} {value:.0f} ({stats.chi2.sf(value, dof):.2g})")
            size = numbers["truth"].sum()
            print(f"{setup.title:17}{flux:4}{size:9}{dof:5}  " + ", ".join(cells))


def draw(results):
    figure, grid = plt.subplots(3, 3, figsize=(11, 8.5), sharey=True, layout="constrained")
    centres = EDGES[:-1] + CELL / 2
    for row, (setup, by_flux) in zip(grid, results, strict=True):
        for axes, (flux, numbers) in zip(row, by_flux.items(), strict=True):
            truth, scale = numbers["truth"], 1 / (CELL * max(numbers["truth"].sum(), 1))
            seen = truth > 0
            errors = scale * np.sqrt(truth[seen])
            axes.errorbar(centres[seen], scale * truth[seen], errors, fmt="k.", ms=4, lw=0.7)
            for method in (*setup.likelihoods, "standard"):
                axes.plot(centres, scale * numbers[method], **STYLES[method])
            axes.axvline(flux, color="0.8", linewidth=1, zorder=0)
            axes.set_title(f"{setup.title}: measured {flux} mJy", fontsize=10)
            axes.set(yscale="log", ylim=(1e-3, 2), xlim=(-0.6, flux + 4 * setup.noise))
        row[0].set_ylabel("Posterior density [1/mJy]")
    for axes in grid[-1]:
        axes.set_xlabel(r"$S_\mathrm{max}$ [mJy]")
    handles = [Line2D([], [], color="k", marker=".", linestyle="", label="simulated truth")]
    handles += [Line2D([], [], label=name, **style) for name, style in STYLES.items()]
    handles[-1].set_label("standard (flux of the whole pixel)")
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)
    return figure


def main(argv=None):
    options = parser(__doc__, figure=1, area=20_000)
    options.add_argument(
        "--beam-fraction", type=float, default=0.15, help="of the area, for the beam set-up"
    )
    arguments = options.parse_args(argv)
    counts = band_counts(read_populations(arguments.data))["2mm"]
    area, rng = arguments.area * u.deg**2, np.random.default_rng(arguments.seed)
    full, half = observe_pixels(counts, area, rng)
    with_beam = observe_beam(counts, arguments.beam_fraction * area, arguments.seed)
    observed = (FULL_NOISE, full), (WITH_BEAM, with_beam), (HALF_NOISE, half)
    results = [(setup, compare(setup, counts, found)) for setup, found in observed]
    report(results)
    save(draw(results), arguments.output)


if __name__ == "__main__":
    main()
