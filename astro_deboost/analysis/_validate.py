"""Checks a set-up end to end on mock maps: bias, coverage, completeness and purity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._memory import require_memory
from astro_deboost._support._parallel import run_on_rows
from astro_deboost._support._types import FinderLike, NoiseLike, Seed
from astro_deboost._support._units import to_arcsec, to_square_arcsec
from astro_deboost._version import __version__
from astro_deboost.debooster import Debooster, survey_of, within_workers
from astro_deboost.inference.results._ranks import ranks
from astro_deboost.inference.results._summary import rows_at_once
from astro_deboost.inference.solvers._model import Model
from astro_deboost.instrument._photometry import Photometry
from astro_deboost.instrument._resolved import Noise, ResolvedBand
from astro_deboost.models._population import PriorLike
from astro_deboost.pipeline._survey import Survey
from astro_deboost.simulation._detect import Detections, Detector, quiet_finders
from astro_deboost.simulation._rerun import Rerun
from astro_deboost.simulation.tiles._mock import Mock
from astro_deboost.simulation.tiles._telescope import mock_pixel, with_mock_pixels

if TYPE_CHECKING:
    from distributed import Client

_DEFAULT_BEAMS = 1e6  # the area simulated, in squares of the FWHM
_COPIES = 5  # of the detections, at the peak of their scoring
_DESCRIPTIONS = {
    "quantity": "The column that is checked",
    "snr_low": "Lower edge of the bin in S/N",
    "snr_high": "Upper edge of the bin in S/N",
    "detections": "Detections with a posterior and a true value",
    "raw_bias": "Median of measured minus true flux, over the total noise",
    "bias": "Median of deboosted minus true value; for a flux, over the total noise",
    "coverage": "Fraction with the truth between the 16th and 84th percentiles",
    "coverage_error": "Binomial error of a coverage of 0.68",
    "ks": "Kolmogorov-Smirnov distance of the truth's posterior rank from uniform",
    "ranks": "Fraction of the ranks in each tenth",
    "purity": "Fraction whose true flux is above the total noise",
    "completeness": "Fraction detected, of the sources whose true S/N is in the bin",
}


@dataclass(frozen=True)
class _Trials:
    """All of a mock survey's detections, and ``[2, bin]`` of sources found and sources present."""

    detections: Detections
    bands: list[ResolvedBand]
    recovered: Array
    area: u.Quantity


@within_workers
def validate(
    debooster: Debooster,
    finder: FinderLike | None = None,
    *,
    area: u.Quantity | None = None,
    snr_bins: Sequence[float] = (4.0, 4.5, 5.0, 6.0, 9.0),
    truth: "PriorLike | None" = None,
    noise: "NoiseLike | Sequence[NoiseLike] | None" = None,
    pixel_scale: u.Quantity | None = None,
    white_noise: bool = False,
    rng: Seed = None,
    client: "Client | None" = None,
    progress: bool = True,
) -> QTable:
    """Simulate the survey, detect and deboost its sources, and compare with the truth.

    Parameters
    ----------
    debooster : `Debooster`
        Its calibration errors are left out, since the mock maps have none.
    finder : callable, optional
        From a map in mJy to a table that `Debooster` can read: any photutils finder or
        photometry object. If it has an ``error`` argument, that gets a map of the rms. The default
        is each band's ``photometry``, which gets maps in its own unit; or else
        `~photutils.detection.find_peaks`, or for pixels a threshold. With several bands it
        searches each possible detection band, and the others are read at the nearest pixel.
    area : `~astropy.units.Quantity` ['solid angle'], optional
        To simulate. The default is a million times the FWHM squared.
    snr_bins : sequence of float
        Edges in measured flux over total noise. The first is the detection threshold.
    truth : prior, optional
        The sky to simulate, if it is not the debooster's prior. Its clustering and sizes are
        the debooster's.
    noise : `~astropy.units.Quantity` or list of them, optional
        The rms of each band's mock map, one value or a map, if it is not the band's own. For a
        band's ``photometry`` it is the rms of the flux, as in `Band`, and not that of a pixel.
    pixel_scale, white_noise, rng
        As in `simulate`.
    client, progress
        As in `MockSurvey.map`.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each flux or index and each bin, with ``detections``, ``raw_bias``, ``bias``,
        ``coverage``, ``coverage_error``, ``ks``, ``ranks``, ``purity`` and ``completeness``, each
        with its description. An empty bin has NaN.
    """
    edges = np.array(snr_bins, float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all() or edges[0] <= 0:
        raise ValueError(f"snr_bins must be two or more positive edges, rising, not {snr_bins}.")
    rng = np.random.default_rng(rng)
    survey = survey_of(debooster)
    options, bands = survey.options, survey.bands
    given = None if pixel_scale is None else to_arcsec(pixel_scale, "pixel_scale")
    pixel = mock_pixel(bands, given)
    if pixel_scale is None:
        bands = [with_mock_pixels(band, pixel) for band in bands]
    levels = [band.noise for band in bands] if noise is None else _one_a_band(noise, len(bands))
    searched = survey.searched
    mapped = [band.with_noise(level) for band, level in zip(bands, levels, strict=True)]
    own: list[Rerun | None] = [None] * len(bands)
    for b in searched:
        if isinstance(level := mapped[b].noise, Noise) and level.usable().size:
            band = survey.bands[b] if pixel_scale is None else replace(bands[b], given_pixel=pixel)
            band = replace(band, given_pixel=band.given_pixel or mapped[b].given_pixel)
            own[b] = Rerun.of_band(band, survey.sky.counts[b], level, white_noise)
    finders = own if finder is None else [Rerun(Photometry.of(finder))] * len(bands)
    mock = Mock(
        [f.mock_band(band) if f else band for band, f in zip(mapped, finders, strict=True)],
        survey.prior if truth is None else truth,
        area=_DEFAULT_BEAMS * bands[0].beam.fwhm ** 2 if area is None else to_square_arcsec(area),
        rng=rng,
        pixel=pixel,
        white_noise=white_noise,
        noise_correlation=options.noise_correlation,
        mean_subtracted=options.mean_subtracted,
        structure=options.structure,
    )
    detector = Detector(mock, bands, finders, edges[0], options.given_radius, searched)

    parts, bands, recovered = [], list(bands), np.zeros((2, len(edges) - 1))
    with quiet_finders():
        for found, seen, counted in mock.map(partial(_examine, detector, edges), client, progress):
            parts.append(found.take(found.snr < edges[-1]))
            bands = [seen.get(b, band) for b, band in enumerate(bands)]
            recovered += counted
            if len(parts) == 1:
                _require_room_for(parts[0], mock)
    bands = [_as_searched(*pair, white_noise) for pair in zip(bands, own, strict=True)]
    trials = _Trials(Detections.joined(parts), bands, recovered, mock.area)
    return _score(survey, trials, edges, rng, client)


def _as_searched(band: ResolvedBand, own: Rerun | None, white_noise: bool) -> ResolvedBand:
    """The band as a table of faint sources in such maps would settle it, given its photometry."""
    if own is None or own.calibration is None or (search := own.calibration.band.search) is None:
        return band
    search = replace(search, is_white=white_noise, thresholds=own.thresholds, faint=1)
    return replace(own.calibration.band, search=search)


def _require_room_for(first_tile: Detections, mock: Mock) -> None:
    """The tiles come and go, but their detections are all kept."""
    require_memory(
        _COPIES * mock.tiles * sum(values.nbytes for values in vars(first_tile).values()),
        f"the {mock.tiles * len(first_tile.snr):.2g} detections in {mock.area:.3g}",
        "give a smaller area, or a higher threshold",
    )


def _one_a_band(noise: u.Quantity, bands: int) -> list[u.Quantity]:
    is_list = isinstance(noise, list | tuple) or getattr(noise, "ndim", 0) == 1
    levels = list(noise) if is_list else [noise]
    if len(levels) != bands:
        raise ValueError(f"noise must have one value or map for each of the {bands} bands.")
    return levels


def _examine(
    detector: Detector, edges: Array, number: int
) -> tuple[Detections, dict[int, ResolvedBand], Array]:
    tile = detector.mock.tile(number)
    found, bands = detector(tile)
    telescope, sources = tile.telescope, tile.sources
    true_snr = np.zeros(len(sources))
    for band in detector.searched:
        rms = tile.noise[band] * telescope.best_noise_ratio(band)
        total = np.broadcast_to(detector.mock.confusion[band].total_noise(rms), telescope.shape)
        bright = np.flatnonzero(sources.flux[:, band] >= edges[0] * np.nanmin(rms))
        bright = bright[telescope.is_interior(sources.x[bright], sources.y[bright])]
        at = np.rint(sources.y[bright]).astype(int), np.rint(sources.x[bright]).astype(int)
        true_snr[bright] = np.fmax(true_snr[bright], sources.flux[bright, band] / total[at])
    detected = np.unique(found.source[found.source >= 0])
    counted = [np.histogram(snr[snr > 0], edges)[0] for snr in (true_snr[detected], true_snr)]
    return found, bands, np.array(counted)


def _score(
    survey: Survey, trials: _Trials, edges: Array, rng: np.random.Generator, client: "Client | None"
) -> QTable:
    if survey.options.calibration is not None:
        survey = survey.replace(calibration=None)
    found, labels = trials.detections, survey.labels
    model = survey.summariser(trials.bands, found.noise).model
    bands = len(model.bands)
    truth = np.column_stack([found.true_flux, _true_indices(found, model)])
    flux = np.hstack([found.flux, found.integrated])
    if np.isnan(found.integrated).all():
        flux = found.flux
        if any(
            b.integrated_flux or (b.has_sizes and b.flux_kind == "integrated") for b in survey.bands
        ):
            warn_the_caller(
                "The finder gave no total flux, so the peaks alone are validated. Give a finder "
                "whose table has the band's integrated_flux."
            )
    arrays = flux, found.noise, truth, rng.random(len(truth))
    parts = run_on_rows(partial(ranks, model), arrays, min(rows_at_once(model), 4096), client)
    results = np.concatenate([part for _, part in parts])
    total = model.total_noise(found.noise)
    is_real = (found.true_flux >= total)[np.arange(len(truth)), found.band]

    names = [
        *map(labels.flux_column, range(bands)),
        *map(labels.alpha_column, range(model.indices)),
    ]
    rows = []
    for k, name in enumerate(names):
        rank, median = results[:, k, 0], results[:, k, 1]
        scale, raw = (total[:, k], found.flux[:, k]) if k < bands else (1.0, np.nan)
        raw_error, error = (raw - truth[:, k]) / scale, (median - truth[:, k]) / scale
        for number, (low, high) in enumerate(pairwise(edges)):
            chosen = (found.snr >= low) & (found.snr < high) & np.isfinite(rank + truth[:, k])
            detected, present = trials.recovered[:, number]
            statistics = _statistics(
                rank[chosen], raw_error[chosen], error[chosen], is_real[chosen]
            )
            rows.append((name, low, high, *statistics, detected / present if present else np.nan))
    meta = {"DBVERS": __version__, "DBAREA": f"{trials.area:.6g}"}
    table = QTable(rows=rows, names=list(_DESCRIPTIONS), descriptions=_DESCRIPTIONS, meta=meta)
    for name in table.colnames[4:]:
        table[name].info.format = ".3f"
    return table


def _true_indices(found: Detections, model: Model) -> Array:
    """The indices between the bands, even where the true sky has another number of them."""
    if found.true_alpha.shape[1] == model.indices or not model.indices:
        return found.true_alpha[:, : model.indices]
    with np.errstate(divide="ignore", invalid="ignore"):
        colours = np.log(found.true_flux / found.true_flux[:, :1])
    design = np.column_stack([np.ones(len(model.levers)), model.levers])
    return (colours @ np.linalg.pinv(design).T)[:, 1:]


def _statistics(
    rank: Array, raw_error: Array, error: Array, is_real: Array
) -> tuple[float | Array, ...]:
    size = len(rank)
    if not size:
        return 0, *[np.nan] * 5, np.full(10, np.nan), np.nan
    excess = np.sort(rank) - np.arange(size) / size
    return (
        size,
        np.median(raw_error),
        np.median(error),
        np.mean((rank >= 0.16) & (rank <= 0.84)),
        np.sqrt(0.68 * 0.32 / size),
        max(excess.max(), 1 / size - excess.min()),
        np.histogram(np.clip(rank, 0, 1), 10, (0, 1))[0] / size,
        is_real.mean(),
    )
