"""Draw the README's picture: a mock SCUBA-2 map, one posterior, and fluxes against the truth."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from matplotlib.figure import Figure

import astro_deboost as adb

COUNTS = adb.published_counts("geach2017")
BEAM, PIXEL, PIXEL_NOISE = 14.8 * u.arcsec, 4 * u.arcsec, 4 * u.mJy
CORNER = 220  # pixels
MEASURED, DEBOOSTED = "C1", "C0"


def observe():
    """The searched map, its debooster, and the detections with their true fluxes."""
    band = adb.Band("850", 850 * u.um, beam=BEAM, noise=PIXEL_NOISE, pixel_scale=PIXEL)
    mock = adb.simulate(band, COUNTS, area=1 * u.deg**2, white_noise=True, rng=0)[0]
    sky = adb.read_map(mock.maps["850"], beam=BEAM, pixel_scale=PIXEL, noise=PIXEL_NOISE)
    found = adb.detect(sky, threshold=4, prior=COUNTS)
    radius = found.bands[0].beam.fwhm / np.sqrt(2)
    return (
        found.maps[0],
        adb.Debooster(found.bands, COUNTS),
        mock.match(found.sources, radius=radius),
    )


def draw_map(ax, sky, table):
    ax.imshow(sky.data[:CORNER, :CORNER], origin="lower", cmap="gray_r", vmin=-4, vmax=10)
    ax.plot(
        table["x"], table["y"], "o", mfc="none", ms=11, color=MEASURED, scalex=False, scaley=False
    )
    ax.set(xticks=[], yticks=[], title="Peaks in a mock map at 850 µm")


def draw_posterior(ax, debooster, source):
    grid = np.linspace(0.05, 14, 200) * u.mJy
    density = debooster.posterior(source, grid).squeeze()
    ax.fill_between(grid.value, density, color=DEBOOSTED, alpha=0.5, label="posterior")
    ax.axvline(source["flux"][0].value, color=MEASURED, lw=2, label="measured")
    ax.axvline(source["true_flux"][0].value, color="k", ls="--", label="true")
    ax.set(xlim=(0, 14), ylim=(0, None), yticks=[], xlabel="Flux [mJy]")
    ax.set_title(f"One peak of {source['snr'][0]:.1f} sigma")
    ax.legend(frameon=False)


def draw_errors(ax, table):
    for name, label, color in (
        ("flux", "measured", MEASURED),
        ("flux_deboosted", "deboosted", DEBOOSTED),
    ):
        error = (table[name] - table["true_flux"]).to_value(u.mJy)
        label += f": median {np.median(error):+.1f}"
        ax.hist(error, np.arange(-6, 8.1, 0.7), color=color, alpha=0.6, label=label)
    ax.axvline(0, color="k", ls="--")
    ax.margins(y=0.3)
    ax.set(
        yticks=[], xlabel="Flux minus truth [mJy]", title=f"All {len(table)} peaks above 4 sigma"
    )
    ax.legend(framealpha=1, edgecolor="none", loc="upper center")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", type=Path, default="overview.png")
    output = parser.parse_args().output

    sky, debooster, sources = observe()
    table = debooster(sources)
    # Of the faint peaks, show the one whose boosting is the median.
    faint = sources[sources["snr"] < 5]
    typical = faint[[np.argsort(faint["flux"] - faint["true_flux"])[len(faint) // 2]]]

    figure = Figure(figsize=(10.5, 3.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(0.85, 1, 1))
    draw_map(left, sky, table)
    draw_posterior(middle, debooster, typical)
    draw_errors(right, table)
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    main()
