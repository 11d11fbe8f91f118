"""A likelihood learnt from mock maps: the peak likelihood times a smooth, fitted factor.

The analytic part carries the tails, which no simulation can fill, and the dependence on the counts.
The factor is a penalised Poisson regression on Gaussian bumps in S/N, residual, S_max and noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.inference.sky._prior import CROWDED, NO_SOURCE, log_none_brighter

from ._peak import PeakLikelihood
from ._protocol import Conditions, Likelihood, Readings

# Changing any of these changes the meaning of stored coefficients: it needs a new format.
_SNR_KNOTS = np.log([3.0, 4.0, 5.2, 7.0, 10.0, 18.0, 50.0, 200.0, 1000.0])
_NOISE_SNR_KNOTS = np.log([3.5, 6.0, 15.0, 200.0])
_RESIDUAL_KNOTS = np.linspace(-4.0, 6.0, 9)
_FAINT_KNOTS = np.log([0.03, 0.15, 0.4, 0.9, 1.8, 3.5])
SHAPE = (len(_SNR_KNOTS) + len(_NOISE_SNR_KNOTS), len(_RESIDUAL_KNOTS) + len(_FAINT_KNOTS) - 1)

# The prior on the coefficients: their rms, and the rms of a step between neighbours.
_SIZE, _STEP = 1.0, 0.25
_WINDOW = (-6.0, 10.0)  # of residuals that the fit uses


@dataclass(frozen=True)
class Correction:
    """What a finder does that the peak likelihood does not. Noise is instrumental, in mJy."""

    gain: float
    noise_factor: float
    coefficients: Array
    noise_range: tuple[float, float]
    snr_range: tuple[float, float]


@dataclass(frozen=True)
class Trial:
    """Detections at one noise, and the sources on offer: ``number`` at each of ``log_flux``."""

    readings: Readings
    true_log_flux: Array
    true_dimming: Array
    log_flux: Array
    number: Array


class CorrectedLikelihood(Likelihood):
    """The peak likelihood, times the factor that mock maps called for."""

    reads_peaks = True

    def __init__(self, conditions: Conditions, correction: Correction) -> None:
        super().__init__(conditions)
        self.base, self.correction = PeakLikelihood(conditions), correction

    def log_density(self, readings: Readings, log_flux: Array) -> Array:
        return self.log_density_at(readings, log_flux, np.zeros(()))

    def log_density_at(self, readings: Readings, log_flux: Array, dimming: Array) -> Array:
        by_reading, by_source = self.features(readings, log_flux, dimming)
        weights = (by_reading[..., None] * self.correction.coefficients).sum(axis=-2)
        uncorrected = self.base.log_density_at(self._rescaled(readings), log_flux, dimming)
        return uncorrected - np.log(self.correction.gain) + (weights * by_source).sum(axis=-1)

    def bright_mode(self, readings: Readings) -> tuple[Array, Array]:
        return self.base.bright_mode(self._rescaled(readings))

    def reading_at(self, noise: Readings, log_flux: Array, dimming: Array) -> tuple[Array, Array]:
        centre, width = self.base.reading_at(self._rescaled(noise), log_flux, dimming)
        return self.correction.gain * centre, self.correction.gain * width

    def is_valid(self, readings: Readings) -> Array:
        (low, high), snr = self.correction.noise_range, readings.flux / readings.total
        noise_fits = (readings.instrumental > low / 1.15) & (readings.instrumental < high * 1.15)
        lowest, highest = self.correction.snr_range
        return noise_fits & (snr > lowest - 0.1) & (snr < highest)

    def _rescaled(self, readings: Readings) -> Readings:
        gain, factor = self.correction.gain, self.correction.noise_factor
        return Readings(
            readings.flux / gain, readings.instrumental * factor, readings.total * factor
        )

    def features(self, readings: Readings, log_flux: Array, dimming: Array) -> tuple[Array, Array]:
        """Two sets of basis functions, on the last axis. The factor is bilinear in them."""
        residual, _ = self.base.standardise(self._rescaled(readings), log_flux, dimming)
        readings = readings.shaped(log_flux.ndim)
        log_snr = np.log(np.maximum(readings.flux / readings.total, 1.0))
        low, high = np.log(self.correction.noise_range)
        depth = np.clip(np.log(readings.instrumental), low, high) - (low + high) / 2
        by_reading = (
            _bumps(log_snr, _SNR_KNOTS),
            _bumps(log_snr, _NOISE_SNR_KNOTS) * depth[..., None],
        )
        faintness = _bumps(log_flux - dimming - np.log(readings.total), _FAINT_KNOTS)[..., :-1]
        by_source = _bumps(residual, _RESIDUAL_KNOTS), faintness
        return np.concatenate(by_reading, axis=-1), np.concatenate(by_source, axis=-1)


def _bumps(values: Array, knots: Array) -> Array:
    """Gaussian bumps that sum to 1, one at each knot."""
    rank = np.arange(len(knots))
    bumps = np.exp(-((np.interp(values, knots, rank)[..., None] - rank) ** 2))
    return bumps / bumps.sum(axis=-1, keepdims=True)


def natural_sources(
    counts: CountsTable, disc: float, area: float, top: float
) -> tuple[Array, Array]:
    """ln flux, and how many in ``area`` are the brightest of their disc. The first is no source."""
    edges = np.linspace(counts.log_flux_at(CROWDED / disc), min(counts.high, top), 161)
    middle = (edges[1:] + edges[:-1]) / 2
    discs = np.exp(log_none_brighter(counts, disc, edges)) * area / disc
    return np.append(NO_SOURCE, middle), np.append(discs[0], np.diff(discs))


def fit_correction(
    conditions: Conditions, trials: Sequence[Trial], snr_range: tuple[float, float]
) -> Correction:
    noise = [float(trial.readings.instrumental[0]) for trial in trials]
    start = Correction(1.0, 1.0, np.zeros(SHAPE), (min(noise), max(noise)), snr_range)
    model = CorrectedLikelihood(conditions, start)
    gain, noise_factor = _gain_and_noise(model.base, trials)
    model.correction = replace(start, gain=gain, noise_factor=noise_factor)

    observed, features, expected = np.zeros(np.prod(SHAPE)), [], []
    for trial in trials:
        observed += _observed(model, trial)
        basis, number = _expected(model, trial)
        features.append(basis)
        expected.append(number)
    coefficients = _poisson_regression(np.vstack(features), np.concatenate(expected), observed)
    return replace(model.correction, coefficients=coefficients.reshape(SHAPE))


def _gain_and_noise(base: PeakLikelihood, trials: Sequence[Trial]) -> tuple[float, float]:
    """The finder's flux scale, and its scatter in units of the stated noise, when bright."""
    columns = []
    for trial in trials:
        centre, width = base.reading_at(trial.readings, trial.true_log_flux, trial.true_dimming)
        columns.append(np.array([trial.readings.flux, centre, width, trial.readings.total]))
    flux, centre, width, noise = np.hstack(columns)
    bright, middling = centre > 50 * noise, (centre > 10 * noise) & (centre < 30 * noise)
    if min(bright.sum(), middling.sum()) < 30:
        raise ValueError(
            "The finder recovered too few of the bright injected sources. Check its threshold and "
            "its FWHM in pixels, or simulate a larger area."
        )
    gain = float(np.median(flux[bright] / centre[bright]))
    for _ in range(3):
        residual = (flux / gain - centre) / width
        scatter = 1.4826 * np.median(np.abs(residual[middling] - np.median(residual[middling])))
        kept = (centre > 20 * noise) & (np.abs(residual) < 5 * max(scatter, 1.0))
        design = np.column_stack([centre, noise])[kept] / width[kept, None]
        gain = float(np.linalg.lstsq(design, (flux / width)[kept])[0][0])
    # A small difference is mostly the skew of confusion, which the base has already.
    return gain, float(scatter) if abs(np.log(scatter)) > 0.2 else 1.0


def _observed(model: CorrectedLikelihood, trial: Trial) -> Array:
    readings, log_flux = trial.readings, np.maximum(trial.true_log_flux, NO_SOURCE)
    low, high = _window(model, log_flux, trial.true_dimming, readings.instrumental, readings.total)
    kept = (readings.flux >= low) & (readings.flux <= high) & (log_flux <= trial.log_flux[-1])
    by_reading, by_source = model.features(
        readings.take(kept), log_flux[kept], trial.true_dimming[kept]
    )
    return (by_reading.T @ by_source).ravel()


def _expected(model: CorrectedLikelihood, trial: Trial) -> tuple[Array, Array]:
    """Features and expected detections on a grid of S_max and measured flux."""
    nodes, weights = gauss_legendre(32)
    instrumental, total = trial.readings.instrumental[0], trial.readings.total[0]
    dimming, shares = _dimmings(model.conditions, len(trial.log_flux))
    log_flux = np.repeat(trial.log_flux, len(shares))
    low, high = _window(model, log_flux, dimming, instrumental, total)
    flux = (low[:, None] + (high - low)[:, None] * nodes).ravel()
    readings = Readings(flux, np.full(len(flux), instrumental), np.full(len(flux), total))
    log_flux, dimming = np.repeat([log_flux, dimming], len(nodes), axis=1)
    number = np.outer(np.outer(trial.number, shares).ravel() * (high - low), weights).ravel()
    number *= np.exp(model.log_density_at(readings, log_flux, dimming))
    kept = number > 1e-6
    by_reading, by_source = model.features(readings.take(kept), log_flux[kept], dimming[kept])
    return np.einsum("na,nb->nab", by_reading, by_source).reshape(kept.sum(), -1), number[kept]


def _dimmings(conditions: Conditions, fluxes: int) -> tuple[Array, Array]:
    """A few for each flux in turn, and their shares: Gauss and Hermite's rule in the size."""
    if conditions.broadening is None:
        return np.zeros(fluxes), np.ones(1)
    deviate, weight = np.polynomial.hermite_e.hermegauss(7)
    return np.tile(conditions.broadening.dimming(deviate), fluxes), weight / weight.sum()


def _window(
    model: CorrectedLikelihood, log_flux: Array, dimming: Array, noise: Array, total: Array
) -> Array:
    """The lowest and highest reading of each source that the fit uses."""
    correction = model.correction
    centre, width = model.base.frame(log_flux, noise * correction.noise_factor, dimming)
    ends = correction.gain * (centre + np.outer(_WINDOW, width))
    return np.maximum(ends, correction.snr_range[0] * total)


def _poisson_regression(features: Array, expected: Array, observed: Array) -> Array:
    """Newton's method, with each step halved until it helps."""
    steps = np.diff(np.eye(SHAPE[0]), axis=0)
    steps = np.delete(steps, len(_SNR_KNOTS) - 1, axis=0)
    penalty = np.kron(steps.T @ steps / _STEP**2, np.eye(SHAPE[1]))
    penalty += np.eye(len(observed)) / _SIZE**2

    def cost(theta: Array) -> float:
        total = expected @ np.exp(np.minimum(features @ theta, 50.0))
        return float(total - observed @ theta + theta @ penalty @ theta / 2)

    theta = np.zeros(len(observed))
    for _ in range(60):
        number = expected * np.exp(features @ theta)
        gradient = observed - number @ features - penalty @ theta
        step = np.linalg.solve((features.T * number) @ features + penalty, gradient)
        if gradient @ step < 1e-4:
            return theta
        while cost(theta + step) > cost(theta):
            step /= 2
        theta += step
    raise ValueError(
        "The finder's fluxes could not be modelled: check that they follow the sources."
    )


LIKELIHOOD = CorrectedLikelihood
