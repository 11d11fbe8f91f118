"""Runs a finder on mock maps, with and without injected sources, to learn its likelihood."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from astro_deboost._support._arrays import Array, running_sum, safe_log
from astro_deboost._support._parallel import run, with_progress
from astro_deboost.inference.confusion._reduction import Restorer
from astro_deboost.inference.likelihoods._protocol import Conditions, Readings
from astro_deboost.inference.likelihoods._simulated import (
    Correction,
    Trial,
    fit_correction,
    natural_sources,
)
from astro_deboost.inference.sky._prior import log_none_brighter
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.instrument.beams._resolved import ResolvedBeam

from ._detect import Detections, Detector, quiet_finders
from .tiles._mock import Mock
from .tiles._sources import MockSources

if TYPE_CHECKING:
    from distributed import Client

_SPACING = 4.5  # between injected sources, in FWHM
_TILES_PER_INJECTION = 3

# The injected fluxes in units of the noise: even in the logarithm, and sparser when bright.
_LOG_SNR = np.linspace(np.log(0.5), np.log(1500.0), 201)
_INJECTED_CDF = running_sum(1 / (1 + np.exp(_LOG_SNR[1:]) / 20) ** 0.5)
_INJECTED_CDF /= _INJECTED_CDF[-1]
_HIGHEST_SNR = 1000.0


@dataclass(frozen=True)
class _Run:
    noise: float
    injected: int
    detections: Detections
    band: ResolvedBand | None  # as the finder's table has settled it


def train(
    detector: Detector, noise: Array, client: "Client | None", progress: bool
) -> tuple[Correction, ResolvedBeam]:
    """The correction over these levels of the maps' rms, and the response that it applies to."""
    mock = detector.mock
    mock.refuse_endless_work()
    cycle = [(rms, k == 0) for rms in noise for k in range(_TILES_PER_INJECTION)]
    tiles = len(cycle) * int(np.ceil(mock.tiles / len(cycle)))
    pieces = [(number, *cycle[number % len(cycle)]) for number in range(tiles)]
    with quiet_finders():
        results = run(partial(_run_tile, detector), pieces, client, piece_bytes=mock.tile_bytes)
        runs = list(with_progress(results, tiles, "Simulating the likelihood", progress))
    band = next((item.band for item in runs if item.band is not None), None)
    if band is None:
        raise ValueError("The finder found nothing in the mock maps. Lower its threshold.")

    beam, restorer = band.beam, band.restorer(mock.confusion[0].counts)
    radius = beam.association_radius(detector.radius)
    conditions = beam.conditions(mock.confusion[0].counts, radius, restorer.is_centred)
    trials, lowest = [], detector.threshold
    for rms in noise:
        for is_injected in (False, True):
            chosen = [r for r in runs if r.noise == rms and bool(r.injected) == is_injected]
            found = Detections.joined([item.detections for item in chosen])
            if len(found.snr) and is_injected:
                lowest = max(lowest, float(found.snr.min()))  # the finder's own threshold
            if len(found.snr):
                trials.append(_trial(mock, restorer, conditions, chosen, found))
    return fit_correction(conditions, trials, (lowest, _HIGHEST_SNR)), beam


def _run_tile(detector: Detector, number: int, rms: float, inject: bool) -> _Run:
    injected = _injected(detector.mock, number, rms) if inject else None
    found, bands = detector(detector.mock.tile(number, [np.array(rms)], injected))
    if injected is None:
        return _Run(rms, 0, found, bands.get(0))
    ours = (found.source >= 0) & (found.source < len(injected.x))
    return _Run(rms, len(injected.x), found.take(ours), bands.get(0))


def _injected(mock: Mock, number: int, rms: float) -> MockSources:
    rng = np.random.default_rng([*mock.seed, number, 1])
    border, rows, columns = mock.telescope.interior
    spacing = _SPACING * mock.bands[0].beam.fwhm / mock.telescope.pixel
    axes = (
        border + np.arange(spacing / 3, side - spacing / 3, spacing) for side in (columns, rows)
    )
    x, y = (axis.ravel() + rng.random(axis.size) for axis in np.meshgrid(*axes))
    flux = _unit_flux(mock, rms) * np.exp(np.interp(rng.random(x.size), _INJECTED_CDF, _LOG_SNR))
    nothing = np.empty((x.size, 0)), np.zeros(x.size, np.int16), np.zeros(x.size, np.float32)
    return MockSources(x, y, flux[:, None], *nothing)


def _unit_flux(mock: Mock, rms: float) -> float:
    """The least total noise that a finder can reach."""
    least = rms * mock.telescope.best_noise_ratio(0)
    return float(mock.confusion[0].total_noise(np.array(least)))


def _trial(
    mock: Mock, restorer: Restorer, conditions: Conditions, runs: list[_Run], found: Detections
) -> Trial:
    # A fit's error varies a little from source to source; the maps' noise does not.
    noise = np.full(len(found.snr), np.median(found.noise))
    readings = Readings(found.flux[:, 0], *restorer.noise_levels(noise))
    counts = restorer.confusion.counts
    disc, broadening = np.pi * conditions.radius**2, conditions.broadening
    dimming = 0 * noise if broadening is None else broadening.of_size(found.true_size)
    edges = _LOG_SNR + np.log(_unit_flux(mock, runs[0].noise))
    if runs[0].injected:
        log_flux = (edges[1:] + edges[:-1]) / 2
        number = sum(item.injected for item in runs) * np.diff(_INJECTED_CDF)
        number *= np.exp(log_none_brighter(counts, disc, log_flux))
    else:
        area = len(runs) * np.prod(mock.telescope.interior[1:]) * mock.telescope.pixel**2
        log_flux, number = natural_sources(counts, disc, area, edges[-1])
    return Trial(readings, safe_log(found.true_flux[:, 0]), dimming, log_flux, number)
