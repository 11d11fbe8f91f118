"""Plots of one source's posterior."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from astro_deboost import posterior as _labelled
from astro_deboost._support._arrays import Array, cell_edges
from astro_deboost._support._types import TableLike
from astro_deboost.debooster import Debooster, survey_of, within_workers
from astro_deboost.inference.results._summary import Summariser
from astro_deboost.inference.sky._prior import flux_ratios, log_none_brighter

from ._figures import axes, plain, plain_log_ticks, short_flux_ticks

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


_ALPHA = "\N{GREEK SMALL LETTER ALPHA}"
_NODES = 121
_GRAIN = 1.5  # in cells


@within_workers
def posterior(
    debooster: Debooster, sources: TableLike, row: int = 0, *, ax: "Axes | None" = None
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
    source = _Source(debooster, sources, row)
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

    ax = axes(ax)
    for curve, reference, style, label in (
        (log_prior, log_prior[peak], ":", "prior"),
        (log_likelihood, log_likelihood.max(), "--", "likelihood"),
    ):
        relative = np.exp(np.minimum(curve - max(reference, -1e300), 200))
        ax.plot(grid * scale, density[peak] * relative, style, label=label)
    ax.plot(grid * scale, density, "k", label="posterior")
    ax.axvline(source.flux[b] * scale, color="C3", lw=1, label="measured")
    ax.axvline(median * scale, color="0.5", lw=1, label="median")
    ax.set(yscale="log", xlabel=source.flux_label(b, unit))
    short_flux_ticks(ax)
    top = density[peak] or 1 / (error * scale)
    ax.set_ylim(1e-4 * top, 30 * top)
    ax.set_ylabel(f"Probability density [1 / {unit}]")
    ax.legend(fontsize="small", loc="upper right", ncols=3, columnspacing=1, framealpha=1)
    return ax


@within_workers
def flux_alpha(
    debooster: Debooster,
    sources: TableLike,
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
    grids = job.default_grids()
    fluxes, alpha = grids.each, grids.index
    grid = (_even(fluxes[b]) * u.mJy).to(job.unit)
    density = _labelled.cube(job, grid, np.linspace(alpha[0], alpha[-1], _NODES), None)[0, b]

    index = min(b, job.model.indices - 1)
    bands = np.arange(len(source.flux)) if job.model.indices == 1 else np.array([index, index + 1])
    bands = bands[source.flux[bands] > 0]
    raw = np.nan
    if len(bands) > 1:
        flux, levers = source.flux[bands], job.model.levers[bands, index]
        raw = np.polyfit(levers, np.log(flux), 1, w=flux / source.error[bands])[0]

    ax = _contours(source.smoothed(density), levels, (source.flux[b] * u.mJy.to(job.unit), raw), ax)
    pair = f" ({job.labels.pairs[index]})" if job.model.indices > 1 else ""
    ax.set_xlabel(source.flux_label(b, job.unit))
    ax.set_ylabel(plain(f"Spectral index {_ALPHA}{pair}"))
    return ax


@within_workers
def flux_flux(
    debooster: Debooster,
    sources: TableLike,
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
    job, defaults = source.job, source.job.default_grids().each
    grids = [(_even(defaults[b]) * u.mJy).to(job.unit) for b in (x, y)]
    density = _labelled.flux_pair(job, (x, y), grids, None)[0]
    ax = _contours(source.smoothed(density), levels, source.flux[[x, y]] * u.mJy.to(job.unit), ax)
    ax.set_xlabel(source.flux_label(x, job.unit))
    ax.set_ylabel(source.flux_label(y, job.unit))
    return ax


@within_workers
def spectrum(
    debooster: Debooster, sources: TableLike, row: int = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot one source's spectrum, measured and deboosted, over the prior's range.

    The shading holds 68 and 95 % of the prior's sources that have this one's deboosted flux in its
    detection band. A measurement below twice its error is drawn as a limit.

    Parameters
    ----------
    debooster : `~astro_deboost.Debooster`
        With two or more bands.
    sources : table-like
    row : int
        The source's position in the table.
    ax : `~matplotlib.axes.Axes`, optional

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    source = _several_bands(debooster, sources, row)
    job, scale = source.job, u.mJy.to(source.job.unit)
    stated = [u.Quantity(band.spectral) for band in debooster.bands]
    unit = stated[0].unit
    x = np.array([value.to_value(unit, u.spectral()) for value in stated])
    low, median, high = source.intervals().T * scale
    flux, error, order = source.flux * scale, source.error * scale, np.argsort(x)

    ax = axes(ax)
    prior = _prior_range(source, median[source.detection] / scale)[:, order] * scale
    ax.fill_between(x[order], prior[0], prior[3], color="0.9", lw=0, label=plain("prior: 68, 95 %"))
    ax.fill_between(x[order], prior[1], prior[2], color="0.75", lw=0)
    # Each set is moved a little aside, so that neither hides the other.
    aside, is_clear, is_weak = (x.max() / x.min()) ** 0.008, flux >= 2 * error, flux < 2 * error
    measured = x[is_clear] / aside, flux[is_clear], error[is_clear]
    ax.errorbar(*measured, fmt="o", ms=4, color="C3", label="measured")
    if is_weak.any():
        limit = np.maximum(flux, 0) + 2 * error
        ax.plot(x[is_weak] / aside, limit[is_weak], "v", color="C3", label="2 sigma limit")
    interval = np.array([median - low, high - median])
    ax.errorbar(x * aside, median, interval, fmt="s", ms=4, color="k", label="deboosted")

    kind = "Wavelength" if unit.is_equivalent(u.m) else "Frequency"
    ax.set(xscale="log", yscale="log", xlabel=f"{kind} [{unit}]", ylabel=f"Flux [{job.unit}]")
    shown = np.concatenate([high, flux[is_clear], low])
    ax.set_ylim(bottom=max(ax.get_ylim()[0], shown[shown > 0].min(initial=error.max()) / 10))
    plain_log_ticks(ax.xaxis, ax.yaxis)
    ax.legend(fontsize="small")
    return ax


def _prior_range(source: "_Source", flux: float) -> Array:
    """``[level, band]``: percentiles of the sources with this flux in the detection band."""
    b = source.detection
    band = source.job.model.bands[b]
    faintest, brightest = band.flux_limits
    flux = min(max(flux or source.error[b], faintest), brightest)
    ratios, log_number = flux_ratios(band.components, b, np.log([flux]))
    number, columns = np.exp(log_number[0] - log_number.max()), []
    for ratio in ratios:
        order = np.argsort(ratio)
        below = (np.cumsum(number[order]) - number[order] / 2) / number.sum()
        columns.append(np.interp([0.025, 0.16, 0.84, 0.975], below, ratio[order]))
    return flux * np.transpose(columns)


class _Source:
    """One row of a catalogue. It is cut out after parsing, since the noise may be given by row."""

    def __init__(self, debooster: Debooster, sources: TableLike, row: int) -> None:
        self._survey = survey_of(debooster)
        job = self._survey.read(sources)
        whole = job.measured
        if not -len(whole.flux) <= operator.index(row) < len(whole.flux):
            raise IndexError(f"There is no row {row}: the table has {len(whole.flux)} rows.")
        one = {
            name: vars(whole)[name][[row]]
            for name in ("flux", "noise", "flags", "ids", "integrated")
        }
        self.job, values = replace(job, measured=replace(whole, **one)), whole.with_totals[[row]]
        self.summary = self._survey.summariser(whole.bands, whole.noise)(values, one["noise"])
        if not np.isfinite(self.summary.flux[0, :, 0]).all():
            raise ValueError(f"Row {row} has no posterior. Its deboost_flags say why.")
        self.flux = one["flux"][0]
        self.observed = job.model.observe(values, one["noise"])
        self.error = np.sqrt(np.diag(self.observed.covariance[0]))
        self.detection = int(self.observed.detection[0])

    def band(self, name: str | None) -> int:
        """A band's place in the list. None is this source's detection band."""
        return self.detection if name is None else self._survey.band_number(name)

    def intervals(self) -> Array:
        """``[band, :]``: the 16th, 50th and 84th percentiles of the flux."""
        summariser = Summariser(self.job.model, np.array([0.5, 0.16, 0.84]), 0.0)
        measured = self.job.measured
        return summariser(measured.with_totals, measured.noise).flux[0][:, [1, 0, 2]]

    def smoothed(self, density: "xr.DataArray") -> "xr.DataArray":
        """A histogram of samples without the grain, which would break its contours into specks."""
        if self.job.model.variables < 2:
            return density
        from scipy.ndimage import gaussian_filter

        return density.copy(data=gaussian_filter(density.values, _GRAIN))

    def flux_label(self, band: int, unit: u.UnitBase) -> str:
        names = self._survey.labels.bands
        where = f" in band {names[band]}" if len(names) > 1 else ""
        return plain(f"Flux{where} [{unit}]")


def _several_bands(debooster: Debooster, sources: TableLike, row: int) -> _Source:
    source = _Source(debooster, sources, row)
    if len(debooster.bands) < 2:
        raise ValueError("This plot needs two or more bands. For one, use plot.posterior.")
    return source


def _even(nodes: np.ndarray) -> np.ndarray:
    """A grid over the same stretch, without the wide cells that end a default flux grid."""
    return np.linspace(nodes[1], nodes[-2], _NODES)


def _contours(
    density: "xr.DataArray",
    levels: Sequence[float],
    measured: Sequence[float] | Array,
    ax: "Axes | None",
) -> "Axes":
    probabilities = np.unique(np.array(levels, float))[::-1]
    if not (probabilities.size and ((probabilities > 0) & (probabilities < 1)).all()):
        raise ValueError(f"levels must be probabilities, such as (0.68, 0.95), not {levels}.")
    x, y = (density[name].values for name in density.dims)
    heights = np.unique(_enclosing_levels(density.values, x, y, probabilities))

    ax = axes(ax)
    enclosed = ", ".join(f"{100 * p:g}" for p in probabilities[::-1])
    colour = ax.plot([], [], label=plain(f"posterior: {enclosed} %"))[0].get_color()
    for height in heights:
        ax.contourf(x, y, density.values.T, [height, np.inf], colors=[colour], alpha=0.2)
    ax.contour(x, y, density.values.T, heights, colors=[colour], linewidths=1)
    if np.isfinite(measured).all():
        ax.plot(*measured, "+", ms=12, mew=2, color="C3", label="measured")
    elif np.isfinite(measured).any():
        line = ax.axvline if np.isfinite(measured[0]) else ax.axhline
        line(np.nanmax(measured), color="C3", label="measured")
    ax.use_sticky_edges = False
    ax.autoscale_view()
    short_flux_ticks(ax)
    ax.legend(fontsize="small")
    return ax


def _enclosing_levels(density: Array, x: Array, y: Array, probabilities: Array) -> Array:
    """The densities above which ``density[x, y]`` holds these probabilities."""
    order = np.argsort(density, axis=None)[::-1]
    mass = density * np.outer(np.diff(cell_edges(x)), np.diff(cell_edges(y)))
    return np.interp(probabilities, np.cumsum(mass.ravel()[order]), density.ravel()[order])
