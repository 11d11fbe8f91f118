"""Plots of posteriors, boosting, number counts and coverage. They need matplotlib.

Each function draws on ``ax``, or else on a new figure, and returns the axes.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from . import _plotting as _shared
from . import posterior as _labelled
from .debooster import Debooster
from .inference._prior import log_none_brighter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["boosting", "counts", "coverage", "flux_alpha", "flux_flux", "posterior"]

_ALPHA = "\N{GREEK SMALL LETTER ALPHA}"
_NODES = 121
_MANY_POINTS = 5000  # above which a vector file would be slow to open


def posterior(
    debooster: Debooster, sources: Any, row: int = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot one source's prior, likelihood and posterior, in its detection band.

    The posterior is a density. The prior is scaled to meet it at its peak, and the likelihood to
    peak as high. With several bands the posterior uses all, and the likelihood only this one.

    Parameters
    ----------
    debooster : `~astro_deboost.Debooster`
    sources : table-like
    row : int
        The source's position in the table.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    source = _shared.Source(debooster, sources, row)
    b, unit = source.detection, source.job.unit
    band, scale = source.job.model.bands[b], u.mJy.to(unit)
    median, error = source.summary.flux[0, b, 0], source.error[b]
    low, high = min(median, source.flux[b]), max(median, source.flux[b])
    grid = np.linspace(low - 5 * error if low > 8 * error else 0, high + 5 * error, 200)
    cube = _labelled.cube(source.job, (grid * u.mJy).to(unit), None, None)[0, b]
    density = (cube.integrate("alpha") if "alpha" in cube.dims else cube).values

    # The end cells are lopsided, and the first may hold the chance that there is no source.
    grid, density = grid[1:-1], density[1:-1]
    log_flux, table = np.log(grid), band.confusion.counts
    log_prior = table.log_dnds(log_flux) + log_none_brighter(table, band.area, log_flux)
    log_likelihood = band.likelihood.log_density(source.observed.readings(b), log_flux[None])[0]
    peak = density.argmax()

    ax = _shared.axes(ax)
    for curve, reference, style, label in (
        (log_prior, log_prior[peak], ":", "prior"),
        (log_likelihood, log_likelihood.max(), "--", "likelihood"),
    ):
        relative = np.exp(np.minimum(curve - max(reference, -1e300), 200))
        ax.plot(grid * scale, density[peak] * relative, style, label=label)
    ax.plot(grid * scale, density, "k", label="posterior")
    ax.axvline(source.flux[b] * scale, color="C3", lw=1, label="measured")
    ax.axvline(median * scale, color="0.5", lw=1, label="median")
    ax.set(yscale="log", xlabel=source.catalogue.flux_label(b, unit))
    top = density[peak] or 1 / (error * scale)
    ax.set_ylim(1e-4 * top, 30 * top)
    ax.set_ylabel(f"Probability density [1 / {unit}]")
    ax.legend(fontsize="small", loc="upper right", ncols=3, columnspacing=1, framealpha=1)
    return ax


def flux_alpha(
    debooster: Debooster,
    sources: Any,
    row: int = 0,
    *,
    band: str | None = None,
    levels: Sequence[float] = (0.68, 0.95),
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one source's joint posterior of flux and spectral index, and its measurement.

    Parameters
    ----------
    debooster : `~astro_deboost.Debooster`
        With two or more bands.
    sources : table-like
    row : int
        The source's position in the table.
    band : str, optional
        The default is the source's detection band. With an index for each pair of bands, the
        index is that towards the next band.
    levels : sequence of float
        The probabilities that the contours enclose.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    source = _several_bands(debooster, sources, row)
    b, job = source.band(band), source.job
    fluxes, _, alpha = job.default_grids()
    grid = (_even(fluxes[b]) * u.mJy).to(job.unit)
    density = _labelled.cube(job, grid, np.linspace(alpha[0], alpha[-1], _NODES), None)[0, b]

    index = min(b, job.model.indices - 1)
    bands = np.arange(len(source.flux)) if job.model.indices == 1 else np.array([index, index + 1])
    bands = bands[source.flux[bands] > 0]
    raw = np.nan
    if len(bands) > 1:
        weights = source.flux[bands] / source.error[bands]
        raw = np.polyfit(job.model.levers[bands, index], np.log(source.flux[bands]), 1, w=weights)[
            0
        ]

    ax = _contours(density, levels, (source.flux[b] * u.mJy.to(job.unit), raw), ax)
    pair = f" ({job.labels.pairs[index]})" if job.model.indices > 1 else ""
    ax.set_xlabel(source.catalogue.flux_label(b, job.unit))
    ax.set_ylabel(_shared.plain(f"Spectral index {_ALPHA}{pair}"))
    return ax


def flux_flux(
    debooster: Debooster,
    sources: Any,
    row: int = 0,
    *,
    bands: Sequence[str] | None = None,
    levels: Sequence[float] = (0.68, 0.95),
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one source's joint posterior of two bands' fluxes, and its measurement.

    Parameters
    ----------
    debooster : `~astro_deboost.Debooster`
        With two or more bands.
    sources : table-like
    row : int
        The source's position in the table.
    bands : pair of str, optional
        The default is the first two.
    levels : sequence of float
        The probabilities that the contours enclose.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    source = _several_bands(debooster, sources, row)
    if bands is not None and (len(bands) != 2 or len(set(bands)) != 2):
        raise ValueError(f"bands must name two different bands, not {bands!r}.")
    x, y = (0, 1) if bands is None else map(source.band, bands)
    job, defaults = source.job, source.job.default_grids()[0]
    grids = [(_even(defaults[b]) * u.mJy).to(job.unit) for b in (x, y)]
    density = _labelled.flux_pair(job, (x, y), grids, None)[0]
    ax = _contours(density, levels, source.flux[[x, y]] * u.mJy.to(job.unit), ax)
    ax.set_xlabel(source.catalogue.flux_label(x, job.unit))
    ax.set_ylabel(source.catalogue.flux_label(y, job.unit))
    return ax


def boosting(
    debooster: Debooster, sources: Any, *, band: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot each source's measured over deboosted flux against its S/N.

    Parameters
    ----------
    debooster : `~astro_deboost.Debooster`
    sources : table-like
        They are deboosted afresh. Rows with no result, or with S/N below 1, are left out.
    band : str, optional
        The default is the detection band if it is fixed, or else the first.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    catalogue, b = _shared.Catalogue(debooster, sources), debooster._band_number(band)
    median = debooster._engine.summarise(catalogue.measured).flux[:, b, 0]
    snr = catalogue.snr()[:, b]
    shown = (snr >= 1) & (median > 0)
    ratio = catalogue.measured.flux[shown, b] / median[shown]

    ax = _shared.axes(ax)
    ax.plot(snr[shown], ratio, ".", ms=4, rasterized=len(ratio) > _MANY_POINTS)
    ax.axhline(1, color="0.5", lw=1)
    where = f" in band {debooster.bands[b].name}" if len(debooster.bands) > 1 else ""
    ax.set_xlabel(_shared.plain(f"S/N{where} (measured flux / total noise)"))
    ax.set(ylabel="Measured flux / deboosted flux", xscale="log", yscale="log")
    _shared.plain_log_ticks(ax.xaxis, ax.yaxis)
    return ax


def counts(
    table: Table,
    model: Callable[[u.Quantity], u.Quantity] | None = None,
    *,
    group: str = "total",
    euclidean: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot differential number counts with a model, and for the total the raw counts too.

    Parameters
    ----------
    table : `~astropy.table.QTable`
        From `~astro_deboost.number_counts`. A bin with no source is drawn as an upper limit.
    model : counts model, optional
    group : str
        The class or population to draw. Call again with the same axes to add another.
    euclidean : bool
        Whether to multiply by S^2.5.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    names = ("dnds", "dnds_p16", "dnds_p84", "dnds_raw")
    table = _result_of("number_counts", table, "group", "flux_low", "flux_high", *names)
    groups = np.asarray(table["group"], str)
    if group not in groups:
        raise ValueError(f"There is no group {group!r}, only {np.unique(groups).tolist()}.")
    table = table[groups == group]
    low, high = table["flux_low"], table["flux_high"]
    centre = (low * high) ** 0.5

    def height(flux: u.Quantity, dnds: u.Quantity) -> np.ndarray:
        if euclidean:
            return (flux**2.5 * dnds).to_value(u.Jy**1.5 / u.sr)
        return dnds.to_value(1 / (low.unit * u.deg**2))

    value, lower, upper, raw = (height(centre, table[name]) for name in names)
    x, found, empty = centre.value, value > 0, value == 0
    ax = _shared.axes(ax)
    suffix = "" if group == "total" else _shared.plain(f", {group}")
    colour = ax.plot(x[found], value[found], "o", ms=5, label=f"deboosted{suffix}")[0].get_color()
    ax.vlines(x[found], lower[found], upper[found], color=colour)
    ax.hlines(value[found], low.value[found], high.value[found], color=colour, lw=0.6)
    ax.plot(x[empty], upper[empty], "v", color=colour, mfc="none")
    if group == "total":  # Raw fluxes have no class.
        ax.plot(x[raw > 0], raw[raw > 0], "x", color=colour, alpha=0.6, label="raw")
    ax.set(xscale="log", yscale="log", xlabel=f"Flux S [{low.unit}]")
    if model is not None:
        flux: u.Quantity = np.geomspace(centre.min() / 1.5, high.max(), 200)
        curve = height(flux, model(flux))
        # An exponential tail would squeeze the data into a corner.
        floor = 0.01 * np.min(upper[upper > 0], initial=curve.max())
        curve = np.where(curve > floor, curve, np.nan)
        ax.plot(flux.value, curve, color=colour, lw=1, label=f"model{suffix}")
    per_flux = f"dN/dS [1 / ({low.unit} deg\N{SUPERSCRIPT TWO})]"
    ax.set_ylabel("$S^{2.5}$ dN/dS [Jy$^{1.5}$ / sr]" if euclidean else per_flux)
    _shared.plain_log_ticks(ax.xaxis)
    ax.legend(fontsize="small")
    return ax


def coverage(table: Table, *, ax: "Axes | None" = None) -> "Axes":
    """Plot how often the 68 % interval holds the truth, against S/N.

    Parameters
    ----------
    table : `~astropy.table.QTable`
        From `~astro_deboost.validate`.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    names = ("snr_low", "snr_high", "coverage", "coverage_error")
    table = _result_of("validate", table, "quantity", *names)
    labels = np.asarray(table["quantity"], str)
    quantities = list(dict.fromkeys(labels))
    ax = _shared.axes(ax)
    for number, quantity in enumerate(quantities, 1):
        low, high, covered, error = (
            np.ma.filled(table[name][labels == quantity], np.nan) for name in names
        )
        # Spread within each bin, so that the quantities do not hide each other.
        x = low + (high - low) * (0.25 + 0.5 * number / (len(quantities) + 1))
        ax.errorbar(x, 100 * covered, 100 * error, fmt="o", label=_shared.plain(quantity))
    ax.axhline(68, color="0.5", lw=1)
    ax.set_xticks(np.union1d(table["snr_low"], table["snr_high"]))
    ax.grid(axis="x", lw=0.5)
    ax.set(xlabel="S/N (measured flux / total noise)", ylim=(0, 100))
    ax.set_ylabel("Truth within the 68 % interval [%]")
    ax.legend(fontsize="small", loc="lower right")
    return ax


def _several_bands(debooster: Debooster, sources: Any, row: int) -> _shared.Source:
    source = _shared.Source(debooster, sources, row)
    if len(debooster.bands) < 2:
        raise ValueError("This plot needs two or more bands. For one, use plot.posterior.")
    return source


def _even(nodes: np.ndarray) -> np.ndarray:
    """A grid over the same stretch, without the wide cells that end a default flux grid."""
    return np.linspace(nodes[1], nodes[-2], _NODES)


def _contours(density: Any, levels: Sequence[float], measured: Any, ax: "Axes | None") -> "Axes":
    probabilities = np.unique(np.array(levels, float))[::-1]
    if not (probabilities.size and ((probabilities > 0) & (probabilities < 1)).all()):
        raise ValueError(f"levels must be probabilities, such as (0.68, 0.95), not {levels}.")
    x, y = (density[name].values for name in density.dims)
    heights = np.unique(_shared.enclosing_levels(density.values, x, y, probabilities))

    ax = _shared.axes(ax)
    enclosed = ", ".join(f"{100 * p:g}" for p in probabilities[::-1])
    colour = ax.plot([], [], label=f"posterior: {enclosed} %")[0].get_color()
    for height in heights:
        ax.contourf(x, y, density.values.T, [height, np.inf], colors=[colour], alpha=0.2)
    ax.contour(x, y, density.values.T, heights, colors=[colour], linewidths=1)
    marker = {"color": "C3", "label": "measured"}
    if np.isfinite(measured).all():
        ax.plot(*measured, "+", ms=12, mew=2, **marker)
    elif np.isfinite(measured).any():
        (ax.axvline if np.isfinite(measured[0]) else ax.axhline)(np.nanmax(measured), **marker)
    ax.use_sticky_edges = False
    ax.autoscale_view()
    ax.legend(fontsize="small")
    return ax


def _result_of(function: str, table: Any, *names: str) -> QTable:
    if not isinstance(table, Table) or not set(names) <= set(table.colnames):
        raise ValueError(f"table must be a result of {function}, with the columns {list(names)}.")
    return QTable(table)
