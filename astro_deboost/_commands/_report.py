"""The PDF that gathers the plots of one run."""

import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost import plot
from astro_deboost._support._files import atomic_write
from astro_deboost._support._flags import Flag, warn_the_caller
from astro_deboost.analysis._number_counts import number_counts
from astro_deboost.analysis._validate import validate
from astro_deboost.debooster import Debooster, survey_of
from astro_deboost.maps._overview import Overview
from astro_deboost.maps.search._peaks import EXTENDED
from astro_deboost.pipeline._job import Job
from astro_deboost.pipeline._record import recorded_explanation
from astro_deboost.plot._figures import new_figure, plain
from astro_deboost.plot._fits import draw_curves, draw_histogram
from astro_deboost.plot._maps import draw_search

from ._fit_counts import LEAST_COUNTED_SNR, BandFit
from ._map_products import is_flagged
from ._mock_noise import mock_noise
from .setup._setup import Setup

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[..., object]  # draws on the axes that it is given as ax

_PAGE = (11.7, 8.3)  # A4, in inches
_MOCK_BEAMS = 3e5  # the area for the coverage, in squares of the FWHM: a few seconds' work
_EXAMPLE_SNR = (4.5, 6.0, 10.0)
_MOST_BINS = 8


def write_report(
    setup: Setup,
    table: QTable,
    path: str,
    area: u.Quantity | None,
    fits: list[BandFit],
    *,
    overwrite: bool,
) -> None:
    from matplotlib import rc_context
    from matplotlib.backends.backend_pdf import PdfPages

    with (
        rc_context({"text.usetex": False}),
        atomic_write(path, overwrite=overwrite) as draft,
        PdfPages(draft) as pdf,
    ):
        pdf.savefig(_summary_page(table, area is None and setup.search is None))
        areas = {} if area is None else {band.name: area for band in setup.debooster.bands}
        for view in map(Overview.of, setup.search.found.maps if setup.search else ()):
            pdf.savefig(_map_page(view, table), dpi=200)
            areas[view.sky.name] = view.area
        for each in fits:
            pdf.savefig(_fit_page(setup.debooster, each))
        for title, panels in _sections(setup, table, areas):
            for start in range(0, len(panels), 4):
                pdf.savefig(_page(title, panels[start : start + 4]))


def _summary_page(table: QTable, lacks_area: bool) -> "Figure":
    flags = np.asarray(table["deboost_flags"])
    lines = [f"{len(table)} rows"]
    lines += [f"  {n} {flag.name}" for flag in Flag if (n := np.count_nonzero(flags & int(flag)))]
    if lacks_area:
        lines += ["", "Give the survey's area with --area to add number counts."]
    lines.append("")
    for sentence in recorded_explanation(table.meta):
        lines += textwrap.wrap(sentence, 140, subsequent_indent="  ", max_lines=8)
    lines.append("")
    for key, value in table.meta.items():
        if str(key).startswith("DB") and not str(key).startswith(("DBCOLS", "DBMAP", "DBNOTE")):
            lines += textwrap.wrap(f"{key:9}{value}", 140, subsequent_indent=" " * 9, max_lines=8)
    figure = new_figure(figsize=_PAGE)
    figure.suptitle("astro_deboost report")
    size = min(8.5, 400 / len(lines))
    figure.text(0.05, 0.9, plain("\n".join(lines)), va="top", family="monospace", size=size)
    return figure


def _map_page(view: Overview, table: QTable) -> "Figure":
    figure = new_figure(figsize=_PAGE)
    figure.suptitle(plain(f"Map {view.sky.name}, with a usable area of {view.area:.3g}"))
    draw_search(figure, view, table, is_flagged(table))
    return figure


def _fit_page(debooster: Debooster, fitted: BandFit) -> "Figure":
    panels: list[Panel] = [partial(_fitted_counts, debooster, fitted)]
    if fitted.fit.joint.histogram is not None:
        panels += [partial(draw_histogram, fitted.fit, as_ratio=each) for each in (False, True)]
    where = f" of band {fitted.name}" if len(debooster.bands) > 1 else ""
    return _page(f"The fitted counts{where}: {fitted}", panels)


def _fitted_counts(debooster: Debooster, fitted: BandFit, *, ax: "Axes") -> None:
    sample = fitted.sample
    # The threshold moves a little with the counts, so it is raised to where all are listed.
    job = survey_of(debooster).read(sample.job.measured.table)
    least = max(sample.threshold, np.nanmin(job.snr()[:, sample.band]))
    found = _counted(debooster, job, fitted.name, sample.area * u.arcsec**2, least)[0]
    plot.counts(found, euclidean=True, ax=ax)
    faintest = found["flux_low"].min() / (3 if fitted.fit.joint.histogram is None else 10)
    flux = np.geomspace(faintest, found["flux_high"].max(), 100)
    draw_curves(ax, fitted.start, fitted.fit.counts, flux)


def _sections(
    setup: Setup, table: QTable, areas: dict[str, u.Quantity]
) -> Iterator[tuple[str, list[Panel]]]:
    debooster = setup.debooster
    survey = survey_of(debooster)
    job = survey.read(table)
    solved = np.flatnonzero(np.isfinite(table["p_spurious"]))
    if not solved.size:
        return
    names = [band.name for band in debooster.bands]
    yield "Flux boosting", [partial(plot.boosting, debooster, table, band=name) for name in names]

    snr = np.nanmax(job.snr()[solved], axis=1)
    rows = list(dict.fromkeys(solved[np.argmin(abs(snr - wanted))] for wanted in _EXAMPLE_SNR))
    plots: list[Panel] = [plot.posterior, plot.flux_alpha, plot.flux_flux]
    plots = plots[:1] if len(names) == 1 else plots + [plot.spectrum] * (len(names) > 2)
    panels: list[Panel] = [
        partial(_source, draw, debooster, table, row) for row in rows for draw in plots
    ]
    a_page = max(len(plots), len(_EXAMPLE_SNR))
    for start in range(0, len(panels), a_page):
        yield "Example sources", panels[start : start + a_page]

    yield _counts_section(setup, table, areas, float(snr.min()))
    yield (
        "Coverage on mock maps drawn from the prior, searched with the default finder",
        [partial(_coverage, setup)],
    )


def _counts_section(
    setup: Setup, table: QTable, areas: dict[str, u.Quantity], lowest_snr: float
) -> tuple[str, list[Panel]]:
    survey, search = survey_of(setup.debooster), setup.search
    names = [
        band.name
        for b, band in enumerate(survey.bands)
        if survey.sky.has_own_counts[b] and not survey.bands[b].at_source
    ]
    least = max(LEAST_COUNTED_SNR, lowest_snr if search is None else search.threshold)
    title = f"Number counts, from sources above S/N {least:.2f}"
    if search is not None:
        names = names if (fixed := survey.options.detection_band) == "best" else [fixed]
        if (is_extended := table["detect_flags"] & EXTENDED != 0).any():
            table = table[~is_extended]
            title += " that are not on extended emission"
    areas = {name: area for name, area in areas.items() if name in names}
    if not (areas and len(table)):
        return title, []
    job = survey.read(table)
    return title, [partial(_counts, setup.debooster, job, *each, least) for each in areas.items()]


def _page(title: str, panels: list[Panel]) -> "Figure":
    figure = new_figure(figsize=_PAGE)
    figure.suptitle(plain(title))
    for number, panel in enumerate(panels, 1):
        ax = figure.add_subplot(1 + (len(panels) > 2), min(len(panels), 2), number)
        ax.set_box_aspect(0.7)
        try:
            panel(ax=ax)
        except (ValueError, MemoryError) as error:  # The other panels are still worth having.
            message = f"A plot is left out of the report ({title}): {error}"
            warn_the_caller(message)
            ax.clear()
            ax.set_axis_off()
            ax.text(0, 0.5, plain(textwrap.fill(message, 60)))
    return figure


def _source(draw: Panel, debooster: Debooster, table: QTable, row: int, *, ax: "Axes") -> None:
    draw(debooster, table, row, ax=ax)
    ax.set_title(f"Row {row}, counted from 0")


def _counted(
    debooster: Debooster, job: Job, name: str, area: u.Quantity, least: float
) -> tuple[QTable, int]:
    """The number counts, and how many sources they are from."""
    measured, b = job.measured, job.labels.bands.index(name)
    snr = job.snr()[:, b]
    detected, snr = measured.flux[snr >= least, b], snr[snr >= least]
    if not detected.size:
        raise ValueError(f"No source is above S/N {least:.2f} in band {name!r}.")
    faintest = np.percentile(detected, 5, method="lower") / 1.02
    brightest = max(1.1 * detected.max(), 2 * faintest)
    # No bin is narrower than the noise, and a few sources get few bins.
    resolved = np.log(brightest / faintest) / np.log1p(np.median(detected / snr) / faintest)
    size = int(np.clip(min(resolved, detected.size), 1, _MOST_BINS))
    bins = np.geomspace(faintest, brightest, size + 1) * u.mJy
    found = number_counts(debooster, measured.table, area=area, bins=bins, snr_min=least, band=name)
    return found, detected.size


def _counts(
    debooster: Debooster, job: Job, name: str, area: u.Quantity, least: float, *, ax: "Axes"
) -> None:
    found, size = _counted(debooster, job, name, area, least)
    counts = job.model.bands[job.labels.bands.index(name)].confusion.counts

    def prior(flux: u.Quantity) -> u.Quantity:
        return np.exp(counts.log_dnds(np.log(flux.to_value(u.mJy)))) / (u.mJy * u.arcsec**2)

    plot.counts(found, prior, ax=ax)
    where = f" of band {name}" if len(debooster.bands) > 1 else ""
    ax.set_title(plain(f"Sources{where}: {size} in {area:.4g}"))


def _coverage(setup: Setup, *, ax: "Axes") -> None:
    debooster = setup.debooster
    area = (
        _MOCK_BEAMS * (min(band.beam.fwhm for band in survey_of(debooster).bands) * u.arcsec) ** 2
    )
    noise = mock_noise(setup)
    plot.coverage(validate(debooster, area=area, noise=noise, rng=0), ax=ax)
