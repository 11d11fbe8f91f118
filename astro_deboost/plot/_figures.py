"""What the plots share: figures, plain text, and a catalogue's numbers."""

import operator
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.debooster import Debooster
from astro_deboost.inference.results._cells import cell_edges
from astro_deboost.posterior import Job


def _matplotlib(module: str) -> ModuleType:
    from importlib import import_module

    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: run 'pip install matplotlib', or install astro_deboost with "
            "its plot extra."
        ) from error


def new_figure(**options: Any) -> Any:
    """A figure that pyplot does not know of, and that needs no display."""
    return _matplotlib("figure").Figure(layout="constrained", **options)


def axes(ax: Any) -> Any:
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def plain(text: str) -> str:
    """Text that matplotlib does not read as mathematics."""
    return text.replace("$", r"\$")


class Catalogue:
    """A table as a Debooster reads it. Fluxes are in mJy."""

    def __init__(self, debooster: Debooster, sources: Any) -> None:
        if not isinstance(debooster, Debooster):
            raise TypeError(f"debooster must be a Debooster, not {type(debooster).__name__}.")
        self.debooster = debooster
        self.measured = read_measurements(sources, debooster.bands)
        self.summariser = debooster._summariser(self.measured)
        self.model = self.summariser.model

    def snr(self) -> Array:
        """``[row, band]``: the flux over the total noise."""
        return self.measured.flux / self.model.total_noise(self.measured.noise)

    def flux_label(self, band: int, unit: Any) -> str:
        bands = self.debooster.bands
        where = f" in band {bands[band].name}" if len(bands) > 1 else ""
        return plain(f"Flux{where} [{unit}]")


class Source:
    """One row of a catalogue. It is cut out after parsing, since the noise may be given by row."""

    def __init__(self, debooster: Debooster, sources: Any, row: int) -> None:
        self.catalogue = catalogue = Catalogue(debooster, sources)
        whole, model = catalogue.measured, catalogue.model
        if not -len(whole.flux) <= operator.index(row) < len(whole.flux):
            raise IndexError(f"There is no row {row}: the table has {len(whole.flux)} rows.")
        one = {name: getattr(whole, name)[[row]] for name in ("flux", "noise", "flags", "ids")}
        self.summary = catalogue.summariser(one["flux"], one["noise"])
        if not np.isfinite(self.summary.flux[0, :, 0]).all():
            raise ValueError(f"Row {row} has no posterior. Its deboost_flags say why.")
        self.job = Job(model, replace(whole, **one), debooster._labels, {})
        self.flux = one["flux"][0]
        self.observed = model.observe(one["flux"], one["noise"])
        self.error = np.sqrt(np.diag(self.observed.covariance[0]))
        self.detection = int(self.observed.detection[0])

    def band(self, name: str | None) -> int:
        """A band's place in the list. None is this source's detection band."""
        return self.detection if name is None else self.catalogue.debooster._band_number(name)


def cell_widths(nodes: Array) -> Array:
    """Of cells whose edges lie midway between the nodes."""
    return np.diff(cell_edges(nodes))


def enclosing_levels(density: Array, x: Array, y: Array, probabilities: Array) -> Array:
    """The densities above which ``density[x, y]`` holds these probabilities."""
    order = np.argsort(density, axis=None)[::-1]
    enclosed = np.cumsum((density * np.outer(cell_widths(x), cell_widths(y))).ravel()[order])
    return np.interp(probabilities, enclosed, density.ravel()[order])


def plain_log_ticks(*logarithmic_axes: Any) -> None:
    """Label ticks 2, 5, 10, which reads better over a decade or two than powers of ten."""
    ticker = _matplotlib("ticker")
    for axis in logarithmic_axes:
        low, high = axis.get_view_interval()
        if high < 8 * low:
            axis.set_major_locator(ticker.MaxNLocator(6))
        else:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
