"""A searched map with its detections, and its depth."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost.maps._overview import Overview
from astro_deboost.maps._sky_map import SkyMap

from ._figures import MANY_POINTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
    from matplotlib.ticker import Locator

_PLACES = ((0.08, 0.13, 0.55, 0.72), (0.72, 0.13, 0.25, 0.72))
_NOT_SEARCHED = "#cfe3f3"


def draw_search(figure: "Figure", view: Overview, sources: QTable, flagged: Array) -> None:
    """Fill a figure. The map and `sources` are from `detect`."""
    from matplotlib.colors import AsinhNorm, Normalize
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    sky, step, flux, noise = view.sky, view.step, view.flux, view.noise
    low, typical, high = np.nanpercentile(noise, [0, 50, 98])
    figure.set_layout_engine("none")  # which misplaces colour bars on axes of a fixed shape
    main, side = (figure.add_axes(place, projection=sky.wcs) for place in _PLACES)

    stretch = AsinhNorm(4 * typical, -3 * typical, 12 * typical)
    ticks = [float(f"{n * typical:.1g}") for n in (-2, 0, 2, 5, 10)]
    _show(main, sky, flux, step, stretch, "gray_r", "Flux as searched [mJy / beam]", ticks)
    depths = Normalize(min(low, 0.95 * typical), max(high, 1.05 * typical))
    _show(side, sky, noise, step, depths, "viridis", "Total noise [mJy]", MaxNLocator(4))

    x, y = _pixels(sky, sources)
    size = float(np.clip(200 / np.sqrt(len(x) + 1), 2, 14))
    marks = [
        main.plot(
            x[rows],
            y[rows],
            marker=marker,
            color=colour,
            label=f"{label} ({rows.sum()})",
            rasterized=len(x) > MANY_POINTS,
            ls="",
            mfc="none",
            ms=size,
            mew=min(size / 8, 1.2),
        )[0]
        for rows, marker, colour, label in (
            (~flagged, "o", "#009e73", "Unflagged detections"),
            (flagged, "s", "#d55e00", "Flagged detections"),
        )
    ]
    unsearched = Patch(color=_NOT_SEARCHED, label="Not searched")
    figure.legend(handles=[*marks, unsearched], loc="lower center", ncols=3, frameon=False)


def _pixels(sky: SkyMap, sources: QTable) -> tuple[Array, Array]:
    from astropy.coordinates import SkyCoord

    if sky.wcs is None or "ra" not in sources.colnames or not len(sources):
        return np.asarray(sources["x"]), np.asarray(sources["y"])
    return sky.wcs.world_to_pixel(SkyCoord(sources["ra"], sources["dec"]))


def _show(
    ax: "Axes",
    sky: SkyMap,
    values: Array,
    step: int,
    norm: "Normalize",
    colours: str,
    label: str,
    ticks: "list[float] | Locator",
) -> None:
    rows, columns = values.shape
    extent = (-step / 2, (columns - 0.5) * step, -step / 2, (rows - 0.5) * step)
    image = ax.imshow(values, colours, norm, origin="lower", extent=extent, interpolation="none")
    ax.set(xlim=(-0.5, sky.shape[1] - 0.5), ylim=(-0.5, sky.shape[0] - 0.5))
    ax.set_facecolor(_NOT_SEARCHED)
    side = max(sky.shape) / sky.shape[0]  # in heights, so that a strip's bar is no thinner
    bar = ax.inset_axes((0, 1 + 0.02 * side, 1, 0.03 * side))
    ax.figure.colorbar(image, bar, location="top", label=label, ticks=ticks, format="{x:g}")
    bar.minorticks_off()
    if sky.wcs is None:
        ax.set(xlabel="x [pixel]", ylabel="y [pixel]")
        return
    names = {"ra": "Right ascension", "dec": "Declination"}
    for axis, kind in zip(ax.coords, sky.wcs.world_axis_physical_types, strict=True):  # type: ignore[attr-defined]
        words = kind.removeprefix("pos.").removeprefix("eq.")
        axis.set_axislabel(names.get(words, words.replace(".", " ").capitalize()))
        axis.set_ticklabel(size=8, exclude_overlapping=True)
