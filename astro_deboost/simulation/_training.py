"""Runs a finder on mock maps, with and without injected sources, to learn its likelihood."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array, running_sum, safe_log
from astro_deboost._support._parallel import run, with_progress
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._response import Response
from astro_deboost.inference.likelihoods._protocol import Readings
from astro_deboost.inference.likelihoods._simulated import (
    Correction,
    Trial,
    fit_correction,
    natural_sources,
)
from astro_deboost.inference.sky._prior import log_none_brighter
from astro_deboost.instrument._peaks import association_radius, conditions_for
from astro_deboost.instrument.beams._beam import Beam

from ._detect import Detections, Detector, empty_tiles_allowed, interior
from ._simulate import MockSurvey
from ._sources import Sources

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
    beam: Beam | None


def train(
    survey: MockSurvey, detector: Detector, noise: Array, client: Any, progress: bool
) -> tuple[Correction, Beam]:
    """The correction over these levels of the maps' rms, and the response that it applies to."""
    cycle = [(rms, k == 0) for rms in noise for k in range(_TILES_PER_INJECTION)]
    tiles = len(cycle) * int(np.ceil(len(survey) / len(cycle)))
    pieces = [(number, *cycle[number % len(cycle)]) for number in range(tiles)]
    with empty_tiles_allowed():
        results = run(partial(_run_tile, survey, detector), pieces, client)
        runs = list(with_progress(results, tiles, "Simulating the likelihood", progress))
    beam = next((item.beam for item in runs if item.beam is not None), None)
    if beam is None:
        raise ValueError("The finder found nothing in the mock maps. Lower its threshold.")

    confusion = Confusion(survey._confusion[0].counts, Response(*beam._samples()))
    radius = association_radius(beam, detector.radius)
    trials, lowest = [], detector.threshold
    for rms in noise:
        for is_injected in (False, True):
            chosen = [r for r in runs if r.noise == rms and bool(r.injected) == is_injected]
            found = Detections.joined([item.detections for item in chosen])
            if len(found.snr) and is_injected:
                lowest = max(lowest, float(found.snr.min()))  # the finder's own threshold
            if len(found.snr):
                trials.append(_trial(survey, confusion, np.pi * radius**2, chosen, found))
    base = conditions_for(confusion, beam, radius, survey._mean_subtracted)
    return fit_correction(base, trials, (lowest, _HIGHEST_SNR)), beam


def _run_tile(
    survey: MockSurvey, detector: Detector, number: int, rms: float, inject: bool
) -> _Run:
    injected = _injected(survey, number, rms) if inject else None
    found, beams = detector(survey._tile(number, [np.array(rms)], injected))
    if injected is None:
        return _Run(rms, 0, found, beams.get(0))
    ours = (found.source >= 0) & (found.source < len(injected.x))
    return _Run(rms, len(injected.x), found.take(ours), beams.get(0))


def _injected(survey: MockSurvey, number: int, rms: float) -> Sources:
    rng = np.random.default_rng([*survey._seed, number, 1])
    border, rows, columns = interior(survey)
    spacing = _SPACING * survey._bands[0].beam.fwhm.to_value(u.arcsec) / survey._instrument.pixel
    axes = (
        border + np.arange(spacing / 3, side - spacing / 3, spacing) for side in (columns, rows)
    )
    x, y = (axis.ravel() + rng.random(axis.size) for axis in np.meshgrid(*axes))
    flux = _unit_flux(survey, rms) * np.exp(np.interp(rng.random(x.size), _INJECTED_CDF, _LOG_SNR))
    return Sources(x, y, flux[None], np.empty((0, x.size)), np.zeros(x.size, np.int16))


def _unit_flux(survey: MockSurvey, rms: float) -> float:
    """The least total noise that a finder can reach."""
    least = rms * survey._instrument.best_noise_ratio(0)
    return float(survey._confusion[0].total_noise(np.array(least)))


def _trial(
    survey: MockSurvey, confusion: Confusion, disc: float, runs: list[_Run], found: Detections
) -> Trial:
    # A fit's error varies a little from source to source; the maps' noise does not.
    noise = np.full(len(found.snr), np.median(found.noise))
    if survey._bands[0].noise_kind == "total":
        readings = Readings(found.flux[:, 0], confusion.instrumental_noise(noise), noise)
    else:
        readings = Readings(found.flux[:, 0], noise, confusion.total_noise(noise))
    edges = _LOG_SNR + np.log(_unit_flux(survey, runs[0].noise))
    if runs[0].injected:
        log_flux = (edges[1:] + edges[:-1]) / 2
        number = sum(item.injected for item in runs) * np.diff(_INJECTED_CDF)
        number *= np.exp(log_none_brighter(confusion.counts, disc, log_flux))
    else:
        area = len(runs) * np.prod(interior(survey)[1:]) * survey._instrument.pixel**2
        log_flux, number = natural_sources(confusion.counts, disc, area, edges[-1])
    return Trial(readings, safe_log(found.true_flux[:, 0]), log_flux, number)
