"""The sky and the instrument that the three figures of Crawford et al. 2010 share."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import QTable
from photutils.detection import find_peaks
from PIL import Image

import astro_deboost as adb

PIXEL = adb.Beam.pixel(1 * u.arcmin**2)
# With confusion, this noise gives the S/N that the paper quotes for its fluxes.
BANDS = (
    adb.Band("2mm", 2.0 * u.mm, beam=PIXEL, noise=1.4 * u.mJy, flux="S_2mm"),
    adb.Band("1p4mm", 1.4 * u.mm, beam=PIXEL, noise=3.3 * u.mJy, flux="S_1p4mm"),
)
FREQUENCY_RATIO = 2.0 / 1.4
CELL = 0.2  # mJy, the paper's delta S

BLUE, RED, GREEN = "#0072b2", "#d55e00", "#009e73"


def parser(description, figure, area):
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    result.add_argument("data", type=Path, help="the folder of public data")
    result.add_argument("--area", type=float, default=area, help="square degrees of pixels")
    result.add_argument("--seed", type=int, default=figure, help="of the mock survey")
    result.add_argument(
        "-o", "--output", type=Path, default=f"paper_{figure}.png", help="the figure to write"
    )
    return result


def read_populations(data):
    """Dusty (Bethermin) and radio (de Zotti) sources, with the paper's spectral indices."""
    dusty = adb.TabulatedCounts.read(
        data / "counts" / "Bethermin_model_counts_2000um.txt",
        flux_unit="Jy",
        dnds_unit="1 / (Jy sr)",
    )
    radio = adb.TabulatedCounts.read(
        data / "counts" / "Radio_model_counts_143GHz.txt",
        flux_unit="Jy",
        log_flux=True,
        dnds_column="dnds_total",
        dnds_unit="Jy1.5 / sr",
        log_dnds=True,
        euclidean=True,
    )
    return [
        adb.Population("dusty", dusty, adb.GaussianIndex(2.7, 0.3), reference=2 * u.mm),
        adb.Population("radio", radio, adb.GaussianIndex(-0.7, 0.5), reference=2 * u.mm),
    ]


def band_counts(populations):
    """Each band's counts, for populations given at 2 mm with Gaussian indices."""
    first, *others = (population.counts for population in populations)
    at_2mm = sum(others, first)
    flux = np.geomspace(at_2mm.s_min.to(u.mJy), 10 * at_2mm.s_max.to(u.mJy), 600)
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    dnds = 0
    for population in populations:
        ratio = FREQUENCY_RATIO ** (population.index.mean + population.index.stddev * nodes)
        dnds = dnds + population.counts(flux[:, None] / ratio) @ (weights / weights.sum() / ratio)
    return {"2mm": at_2mm, "1p4mm": adb.TabulatedCounts(flux, dnds)}


def flat_prior(counts):
    return adb.DetectionBandPrior(counts, adb.UniformIndex(-3, 5))


def separate_deboosters(counts):
    """One for each band, knowing nothing of the other."""
    return [adb.Debooster(band, counts[band.name]) for band in BANDS]


def separate_draws(counts, sources, size, rng):
    """Draws of each band's flux, ``[band, source, draw]``, with the bands independent."""
    draws = [each.sample(sources, size, rng) for each in separate_deboosters(counts)]
    return np.array([each["S_max"].values[:, 0] for each in draws])


def detect(image, threshold, box_size=1):
    """Peaks above a threshold. With a box of one, every pixel stands alone, as in the paper."""
    peaks = None
    if image.max() > threshold:
        # The border is left out because find_peaks does not know that a tile wraps round.
        peaks = find_peaks(image, threshold, box_size=box_size, border_width=box_size // 2)
    # A new table: the time stamps in photutils' metadata would clash when tiles are stacked.
    names = ("x_peak", "y_peak")
    return QTable({name: np.array([] if peaks is None else peaks[name], int) for name in names})


def measure_both(tile, threshold):
    """Both fluxes of each pixel above a threshold at 2 mm."""
    found = detect(tile.maps["2mm"], threshold)
    for band in BANDS:
        found[band.flux] = tile.maps[band.name][found["y_peak"], found["x_peak"]]
    return found


def cell_nodes(edges):
    """A flux grid whose cells, less the first and the last, have these evenly spaced edges."""
    step = edges[1] - edges[0]
    return np.append(edges - step / 2, edges[-1] + step / 2) * u.mJy


def save(figure, path):
    figure.savefig(path, dpi=90)
    if path.suffix == ".png":  # a palette makes the file a third of the size
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(path, optimize=True)
    print(f"Wrote {path}")
