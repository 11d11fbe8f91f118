"""Plots of a whole survey: boosting, completeness, number counts and coverage."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from astro_deboost._support._types import MapLike, TableLike
from astro_deboost.analysis._completeness import Selection
from astro_deboost.debooster import Debooster, survey_of, within_workers

from ._figures import MANY_POINTS, axes, plain, plain_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NOISE_STEP = 0.015  # wider groups of noise would leave teeth in the purity


@within_workers
def boosting(
    debooster: Debooster, sources: TableLike, *, band: str | None = None, ax: "Axes | None" = None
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
    survey = survey_of(debooster)
    job, b = survey.read(sources), survey.band_number(band)
    median = survey.summarise(job.measured).flux[:, b, 0]
    snr = job.snr()[:, b]
    shown = (snr >= 1) & (median > 0)
    ratio = job.measured.flux[shown, b] / median[shown]

    ax = axes(ax)
    ax.plot(snr[shown], ratio, ".", ms=4, rasterized=len(ratio) > MANY_POINTS)
    ax.axhline(1, color="0.5", lw=1, zorder=1)
    where = f" in band {debooster.bands[b].name}" if len(debooster.bands) > 1 else ""
    ax.set_xlabel(plain(f"S/N{where} (measured flux / total noise)"))
    ax.set(ylabel="Measured flux / deboosted flux", xscale="log", yscale="log")
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.99), max(high, 1.01))  # Bright sources alone would leave it no height.
    plain_log_ticks(ax.xaxis, ax.yaxis)
    return ax


@within_workers
def completeness(
    debooster: Debooster,
    *,
    snr_min: float,
    depth: "MapLike | None" = None,
    band: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the completeness against true flux, beside the purity against measured flux.

    The purity is the fraction of the detections whose true flux is above their total noise.

    Parameters
    ----------
    debooster : `~astro_deboost.Debooster`
    snr_min, depth, band
        As in `~astro_deboost.completeness`.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    selection = Selection.of(survey_of(debooster), band, snr_min, depth, _NOISE_STEP)
    # A map's ragged edge would stretch the axis.
    deep, shallow = selection.total_noise[np.searchsorted(np.cumsum(selection.share), [0, 0.95])]
    dimming, share = selection.model.bands[selection.band].likelihood.dimmings
    dimmed = np.exp(dimming[np.searchsorted(np.cumsum(share), 0.95)])  # a large source's peak
    true = np.geomspace(snr_min * deep / 5, (snr_min + 6) * shallow * dimmed, 150)
    measured = np.geomspace(snr_min * deep, true[-1], 60)
    unit = u.uJy if true[-1] < 1 else u.mJy if true[0] < 100 else u.Jy
    scale = u.mJy.to(unit)

    ax = axes(ax)
    ax.plot(scale * true, 100 * selection.completeness(true), label="completeness, at a true flux")
    purity = selection.purity(measured * (1 + 1e-9))
    ax.plot(scale * measured, 100 * purity, "--", label="purity, at a measured flux")
    where = f" in band {debooster.bands[selection.band].name}" * (len(debooster.bands) > 1)
    ax.set(xscale="log", xlabel=plain(f"Flux{where} [{unit}]"), ylim=(0, 102))
    ax.set_ylabel(plain(f"Fraction, for S/N above {snr_min:g} [%]"))
    plain_log_ticks(ax.xaxis)
    ax.legend(fontsize="small", loc="lower right")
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
        From `~astro_deboost.number_counts`. A bin with hardly any source is an upper limit.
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
    # A bin that holds a trace of one source has an interval that starts at its value.
    x, found, empty = centre.value, value > lower, value <= lower
    ax = axes(ax)
    suffix = "" if group == "total" else plain(f", {group}")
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
    plain_log_ticks(ax.xaxis)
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
    ax = axes(ax)
    for number, quantity in enumerate(quantities, 1):
        low, high, covered, error = (
            np.ma.filled(table[name][labels == quantity], np.nan) for name in names
        )
        # Spread within each bin, so that the quantities do not hide each other.
        x = low + (high - low) * (0.25 + 0.5 * number / (len(quantities) + 1))
        ax.errorbar(x, 100 * covered, 100 * error, fmt="o", label=plain(quantity))
    ax.axhline(68, color="0.5", lw=1)
    ax.set_xticks(np.union1d(table["snr_low"], table["snr_high"]))
    ax.grid(axis="x", lw=0.5)
    ax.set(xlabel="S/N (measured flux / total noise)", ylim=(0, 100))
    ax.set_ylabel(plain("Truth within the 68 % interval [%]"))
    ax.legend(fontsize="small", loc="lower right")
    return ax


def _result_of(function: str, table: Table, *names: str) -> QTable:
    if not isinstance(table, Table) or not set(names) <= set(table.colnames):
        raise ValueError(f"table must be a result of {function}, with the columns {list(names)}.")
    return QTable(table)
