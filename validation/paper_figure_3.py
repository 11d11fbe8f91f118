"""Figure 3 of Crawford et al. 2010: misclassified sources against S/N. See docs/paper.rst."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table, vstack
from paper_setup import (
    BANDS,
    BLUE,
    FREQUENCY_RATIO,
    GREEN,
    PIXEL,
    band_counts,
    flat_prior,
    measure_both,
    parser,
    read_populations,
    save,
    separate_draws,
)

import astro_deboost as adb

SNR_EDGES = (4, 4.5, 5, 5.5, 6, 7, 9)
ALPHA_THRESHOLD, CONFIDENT = 1.5, 0.9
DRAWS, ROWS_AT_ONCE = 1000, 4000
STYLES = {"joint": {"color": BLUE, "fmt": "D-"}, "independent": {"color": GREEN, "fmt": "s--"}}


def observe(populations, area, rng, edges=SNR_EDGES):
    """The detections in this range of S/N at 2 mm, with the brightest source behind each."""
    noise = BANDS[0].noise
    confusion = adb.confusion_noise(band_counts(populations)["2mm"], PIXEL, noise=noise)
    total = np.hypot(noise, confusion)

    def measure(tile):
        found = measure_both(tile, edges[0] * total)
        found["snr"] = (found["S_2mm"] / total).to_value(u.one)
        return tile.match(found[found["snr"] < edges[-1]])

    return vstack(list(adb.simulate(BANDS, populations, area=area, rng=rng).map(measure)))


def dust_probabilities(populations, detections, rng):
    """Each detection's P(alpha >= 1.5), by each method."""
    counts = band_counts(populations)
    joint = adb.Debooster(BANDS, flat_prior(counts), alpha_threshold=ALPHA_THRESHOLD)(detections)
    independent = []
    for start in range(0, len(detections), ROWS_AT_ONCE):
        first, second = separate_draws(counts, detections[start : start + ROWS_AT_ONCE], DRAWS, rng)
        independent.append(np.mean(second >= first * FREQUENCY_RATIO**ALPHA_THRESHOLD, axis=1))
    return {"joint": np.asarray(joint["p_alpha_above"]), "independent": np.concatenate(independent)}


def misclassified(detections, probabilities, edges=SNR_EDGES):
    """By S/N, the percentage of all sources that each method gets wrong, and confidently so."""

    def count(chosen):
        return np.histogram(detections["snr"][chosen], edges)[0]

    table = Table({"snr_low": edges[:-1], "snr_high": edges[1:], "sources": count(slice(None))})
    for method, p_dust in probabilities.items():
        if not np.isfinite(p_dust).all():
            raise ValueError(f"The {method} method left some sources without a class.")
        p_wrong = np.where(detections["true_alpha"] >= ALPHA_THRESHOLD, 1 - p_dust, p_dust)
        for kind, limit in (("all", 0.5), ("confident", CONFIDENT)):
            table[f"{method}_{kind}"] = 100 * count(p_wrong > limit) / table["sources"]
            table[f"{method}_{kind}"].format = ".2f"
    return table


def draw(table):
    figure, row = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    snr = (table["snr_low"] + table["snr_high"]) / 2
    titles = {"all": "Wrong class", "confident": f"Wrong class, with P above {CONFIDENT}"}
    for axes, (kind, title) in zip(row, titles.items(), strict=True):
        for method, style in STYLES.items():
            percent = table[f"{method}_{kind}"]
            error = np.sqrt(percent * (100 - percent) / table["sources"])
            axes.errorbar(snr, percent, error, label=method, markersize=5, **style)
        axes.set(title=title, xlabel="S/N at 2.0 mm", ylabel="Share of sources [%]", ylim=(0, None))
    row[0].legend(frameon=False)
    return figure


def main(argv=None):
    arguments = parser(__doc__, figure=3, area=32_000).parse_args(argv)
    populations = read_populations(arguments.data)
    detections = observe(populations, arguments.area * u.deg**2, arguments.seed)
    print(f"Classifying {len(detections)} detections", flush=True)
    rng = np.random.default_rng([arguments.seed, 1])
    table = misclassified(detections, dust_probabilities(populations, detections, rng))
    print("Misclassified, in per cent of the sources:")
    table.pprint_all()
    save(draw(table), arguments.output)


if __name__ == "__main__":
    main()
