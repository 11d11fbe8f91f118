"""``astro-deboost demo``."""

from argparse import Namespace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._files import atomic_write, reserve_output
from astro_deboost.debooster import deboost
from astro_deboost.instrument._band import Band
from astro_deboost.instrument.beams._beam import Beam
from astro_deboost.io._write import write_catalog
from astro_deboost.maps.filters._matched_filter import FilteredMap, matched_filter
from astro_deboost.models.counts._published import published_counts
from astro_deboost.plot._figures import new_figure
from astro_deboost.simulation._simulate import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FWHM, _PIXEL = 14.8 * u.arcsec, 4 * u.arcsec
_PIXEL_NOISE = 4.5 * u.mJy  # about 1.6 mJy after the filter, as in a wide SCUBA-2 survey
_AREA = (1024 * _PIXEL) ** 2  # one tile
_THRESHOLD = 4.0
_SNR_BINS = (_THRESHOLD, 4.5, 5.5, np.inf)
_CUT_OUT = 200  # pixels


def demo(arguments: Namespace) -> None:
    """Detect and deboost the sources of a mock map, and compare with the truth."""
    paths = [arguments.folder / f"deboost_demo.{suffix}" for suffix in ("ecsv", "png")]
    wanted = [path for path in paths if arguments.overwrite or not path.is_file()]
    for path in wanted:
        reserve_output(path, overwrite=arguments.overwrite)

    table, filtered = _observe()
    _print_summary(table, filtered)
    writers = partial(write_catalog, table), partial(_write_figure, table, filtered)
    for path, write in zip(paths, writers, strict=True):
        if path not in wanted:
            print(f"Kept {path}, which exists already. --overwrite replaces it.")
            continue
        try:
            write(path, overwrite=arguments.overwrite)
        except ImportError as error:
            print(f"No {path.name}. {error}")
        else:
            print(f"Wrote {path}.")


def _observe() -> tuple[QTable, FilteredMap]:
    from photutils.detection import find_peaks

    counts, beam = published_counts("geach2017"), Beam.gaussian(_FWHM)
    band = Band("850", 850 * u.um, beam=beam, noise=_PIXEL_NOISE)
    tile = simulate(band, counts, area=_AREA, pixel_scale=_PIXEL, white_noise=True, rng=0)[0]
    filtered = matched_filter(tile.maps["850"], beam, pixel_scale=_PIXEL, error=_PIXEL_NOISE)
    peaks = find_peaks(filtered.data, _THRESHOLD * filtered.noise, border_width=8)
    table = deboost(peaks, counts, beam=filtered.beam, noise=filtered.noise)
    # The filter widens the response, and with it the reach within which a source is sought.
    return tile.match(table, radius=filtered.beam.fwhm / np.sqrt(2)), filtered


def _print_summary(table: QTable, filtered: FilteredMap) -> None:
    noise = np.nanmedian(filtered.noise)
    area = (filtered.data.size * _PIXEL**2).to(u.deg**2)
    print(
        f"Mock SCUBA-2 map at 850 um: {area:.2f}, beam {_FWHM}, filtered noise {noise:.2f}.\n"
        f"photutils finds {len(table)} peaks above {_THRESHOLD:g} sigma.\n\n"
        "                   median flux minus truth [mJy]    truth within\n"
        "S/N         peaks       raw bias  deboosted bias   68 % interval"
    )
    snr, truth = table["peak_value"] / noise, table["true_flux"]
    covered = (table["flux_deboosted_p16"] <= truth) & (truth <= table["flux_deboosted_p84"])
    groups = {
        f"{low:g} to {high:g}" if high < np.inf else f"above {low:g}": (snr >= low) & (snr < high)
        for low, high in pairwise(_SNR_BINS)
    }
    for label, rows in (groups | {"all": np.ones(len(table), bool)}).items():
        raw, deboosted = (
            np.median((table[name] - truth)[rows].to_value(u.mJy))
            for name in ("peak_value", "flux_deboosted")
        )
        print(
            f"{label:11}{rows.sum():6}{raw:+15.2f}{deboosted:+16.2f}"
            f"{100 * covered[rows].mean():14.0f} %"
        )
    print()


def _write_figure(table: QTable, filtered: FilteredMap, path: Path, overwrite: bool) -> None:
    figure = new_figure(figsize=(10, 4.2))
    left, right = figure.subplots(1, 2)
    _draw_map(left, table, filtered)
    for name, label in (("peak_value", "raw"), ("flux_deboosted", "deboosted")):
        excess = table[name] - table["true_flux"]
        right.plot(table["peak_value"].value, excess.value, ".", ms=3, alpha=0.6, label=label)
    right.axhline(0, color="k", lw=0.8)
    right.set(xlabel="Measured flux [mJy]", ylabel="Flux minus truth [mJy]")
    right.legend(markerscale=3)
    with atomic_write(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=100)


def _draw_map(ax: "Axes", table: QTable, filtered: FilteredMap) -> None:
    step = _PIXEL.to_value(u.arcmin)
    ends = (-step / 2, (_CUT_OUT - 0.5) * step)
    corner = filtered.data[:_CUT_OUT, :_CUT_OUT].to_value(u.mJy)
    image = ax.imshow(corner, origin="lower", extent=ends * 2, cmap="gray_r", vmin=-4, vmax=10)
    ax.figure.colorbar(image, ax=ax, label="Filtered map [mJy]")
    ax.plot(table["x_peak"] * step, table["y_peak"] * step, "o", mfc="none", ms=10, color="C3")
    ax.set(xlim=ends, ylim=ends, xlabel="x [arcmin]", ylabel="y [arcmin]")
    ax.set_title("A corner of the map, with its detections", size="medium")
