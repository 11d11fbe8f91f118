"""Fits a counts model to the measured fluxes of a catalogue."""

import copy
import re
from collections.abc import Callable
from dataclasses import replace

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._parallel import run, with_progress
from astro_deboost._support._types import CountsLike, MapLike, TableLike
from astro_deboost.debooster import Debooster, survey_of, within_workers
from astro_deboost.inference.results._ranks import log_rate
from astro_deboost.inference.results._selection import noise_groups
from astro_deboost.inference.sky._counts import even_grid
from astro_deboost.models._claims import note_wavelength, set_covariance
from astro_deboost.models._population import DetectionBandPrior
from astro_deboost.models._resolve import build_sky, counts_table
from astro_deboost.pipeline._model import build_model
from astro_deboost.pipeline._survey import Survey

from ._sample import Sample, select

_DERIVATIVE_STEP = 0.01
_MOST_STEPS = 40
_CONVERGED = 0.005  # twice the gain in ln likelihood that one more step promises
_HIGHEST_SNR = 1e6


@within_workers
def fit_counts(
    debooster: Debooster,
    sources: TableLike,
    *,
    area: u.Quantity,
    snr_min: float,
    model: "CountsLike | None" = None,
    band: str | None = None,
    depth: "MapLike | None" = None,
    progress: bool = True,
) -> CountsLike:
    """Find the counts that best explain a catalogue's measured fluxes, to use as its prior.

    The detections are a Poisson process, whose rate is the counts seen through the debooster's
    likelihood and cut at the threshold. Confusion is recomputed for each trial model.

    Parameters
    ----------
    debooster : `Debooster`
    sources, area, snr_min, band, depth
        As in `number_counts`.
    model : counts model, optional
        The form to fit and the starting point. Its ``fixed``, ``tied`` and ``bounds`` are
        honoured. The default is the debooster's counts in that band.
    progress : bool
        Whether a fit that takes more than a few seconds reports to standard error.

    Returns
    -------
    counts model
        A fitted copy. As from astropy's fitters, ``cov_matrix`` and ``stds`` describe its free
        parameters, each in its own unit.

    Warns
    -----
    DeboostWarning
        If the fit did not converge, or the catalogue leaves a parameter unconstrained.
    """
    survey = survey_of(debooster)
    sample = select(survey, sources, band, area, snr_min, depth)
    parameters = _Parameters(_starting_model(survey, sample.band) if model is None else model)
    catalogue = _BinnedCatalogue(survey, sample, parameters.model_at(parameters.start))
    if catalogue.observed.sum() <= len(parameters.names):
        raise ValueError("Too few sources are above snr_min to fit. Lower it, or fix parameters.")

    def log_expected(theta: Array) -> Array:
        return catalogue.log_expected(parameters.model_at(theta))

    theta, slopes, expected = _maximise(log_expected, catalogue.observed, parameters, progress)
    fitted = parameters.model_at(theta)
    covariance = np.linalg.inv((slopes * expected) @ slopes.T + 1e-6 * np.eye(len(theta)))
    # Where the depth was inferred from the sources, so was the effective area.
    with_area = covariance @ slopes @ expected
    covariance += np.outer(with_area, with_area) * catalogue.area_variance(fitted)
    if loose := parameters.loose(covariance):
        warn_the_caller(
            f"The catalogue hardly constrains {loose}. Fix them, or fit a simpler model."
        )

    set_covariance(fitted, parameters.covariance_at(theta, covariance), parameters.names)
    note_wavelength(fitted, survey.bands[sample.band].spectral)
    return fitted


def _starting_model(survey: Survey, band: int) -> CountsLike:
    prior = survey.prior
    if isinstance(prior, DetectionBandPrior):
        prior = prior.counts.get(survey.bands[band].name)
    if prior is None or survey.sky.populations:
        raise ValueError("The prior has no single counts model for this band. Give one as model.")
    return prior


class _Parameters:
    """A model's free parameters as a vector. Amplitudes and fluxes are fitted as logarithms."""

    def __init__(self, model: CountsLike) -> None:
        build_sky(model, ["model"], [None])
        self._model = copy.deepcopy(model)
        self.names = [n for n in model.param_names if not (model.fixed[n] or model.tied[n])]
        if not self.names:
            raise ValueError("The model has no free parameter to fit.")
        free = [getattr(model, name) for name in self.names]
        self.is_log = np.array(
            [
                p.value > 0 and (p.unit not in (None, u.one) or name.startswith("amplitude"))
                for name, p in zip(self.names, free, strict=True)
            ]
        )
        start = self._encode([p.value for p in free])
        low = self._encode([-np.inf if p.min is None else p.min for p in free])
        high = self._encode([np.inf if p.max is None else p.max for p in free])
        self._terms = [i for i, name in enumerate(self.names) if re.fullmatch(r"c\d[\d_]*", name)]
        self._basis = np.eye(len(free))
        self._basis = self._orthogonal_basis(start, np.isfinite(low) | np.isfinite(high))
        self.start = np.linalg.solve(self._basis, start)
        self.low, self.high = low / np.diag(self._basis), high / np.diag(self._basis)

    def _orthogonal_basis(self, start: Array, bounded: Array) -> Array:
        """Steps in a polynomial's coefficients that each change ln dN/dS in its own way, by 1.

        A plain step of 0.01 in a sixth power would change the counts ten million times over.
        """
        basis = np.eye(len(start))
        terms = self._terms
        # A bound holds for one coefficient, so that one is only scaled.
        for group in [[i for i in terms if not bounded[i]], *([i] for i in terms if bounded[i])]:
            if group:
                steps = 1e-6 * np.vstack([np.zeros(len(start)), np.eye(len(start))[group]])
                curves = np.array([counts_table(self.model_at(start + s)).values for s in steps])
                slopes = (curves[1:] - curves[0]).T / (1e-6 * np.sqrt(curves.shape[1]))
                root = np.linalg.qr(np.vstack([slopes, 1e-3 * np.eye(len(group))]), mode="r")
                basis[np.ix_(group, group)] = np.linalg.inv(root) * np.sign(np.diag(root))
        return basis

    def loose(self, covariance: Array) -> list[str]:
        """The parameters that are hardly constrained. A polynomial gives up its highest powers."""
        is_loose, terms = np.diag(covariance) > 4, self._terms
        known = np.count_nonzero(np.linalg.eigvalsh(covariance[np.ix_(terms, terms)]) <= 4)
        is_loose[terms] = np.arange(len(terms)) >= known
        return [name for name, flag in zip(self.names, is_loose, strict=True) if flag]

    def covariance_at(self, theta: Array, covariance: Array) -> Array:
        """The covariance of the parameters, each in its own unit, from that of ``theta``."""
        scale = np.exp(np.where(self.is_log, theta, 0.0))[:, None] * self._basis
        return scale @ covariance @ scale.T

    def model_at(self, theta: Array) -> CountsLike:
        model = copy.deepcopy(self._model)
        for name, value, is_log in zip(self.names, self._basis @ theta, self.is_log, strict=True):
            getattr(model, name).value = np.exp(value) if is_log else value
        for name, tie in model.tied.items():
            if tie:
                parameter = getattr(model, name)
                parameter.value = u.Quantity(tie(model), parameter.unit).value
        return model

    def _encode(self, values: list[float]) -> Array:
        return np.where(self.is_log, np.log(np.maximum(values, 1e-300)), values)


class _BinnedCatalogue:
    """The detections in narrow bins of noise and measured flux, so their number costs nothing."""

    def __init__(self, survey: Survey, sample: Sample, start: CountsLike) -> None:
        b = sample.band
        band, restorer = sample.job.measured.bands[b], sample.job.model.bands[b].restorer
        # A finder's fit is undone once, under the debooster's own prior: that takes a simulation.
        self._sample, self._band = sample, replace(band, settled=replace(band.reduction, fit=None))
        self._options = survey.one_band_options(sample.job.measured, b)
        noise, flux = sample.noise[:, b], sample.flux[:, b]
        if sample.depth is None:
            self._noise, _, group = noise_groups(noise)
            self._share = None
        else:
            self._noise, size, _ = noise_groups(sample.depth)
            self._share = size / size.sum()
            middles = np.sqrt(self._noise[1:] * self._noise[:-1])
            group = np.searchsorted(middles, noise)

        # The threshold stays where the debooster's own prior put it, whatever is tried.
        instrumental, self._total = restorer.noise_levels(self._noise)
        brightest = build_sky(start, ["model"], [None]).flux_limits[0][1]
        top = min(brightest / self._total.max() - 3, _HIGHEST_SNR)
        if top <= sample.threshold or (flux > brightest).any():
            raise ValueError(f"The model ends at {brightest:.4g} mJy, too low: raise its s_max.")
        self._edges = 4 * np.sinh(
            even_grid(np.arcsinh(sample.threshold / 4), np.arcsinh(top / 4), 0.05)
        )
        self._flux_edges = np.outer(self._total, self._edges)
        if band.reduction.fit is not None:
            levels = np.broadcast_to(instrumental[:, None], self._flux_edges.shape)
            self._flux_edges += restorer.shortfall(self._flux_edges, levels)[0]
        groups = np.arange(len(self._noise) + 1)
        self.observed = np.histogram2d(group, sample.snr, (groups, self._edges))[0].ravel()

    def _log_rate(self, counts: CountsLike) -> Array:
        """ln of the detections in each square arcsecond, ``[noise, flux]``."""
        sky = build_sky(counts, [self._band.name], [None], structure=self._options.structure)
        model = build_model([self._band], sky, self._options)
        nodes, weights = gauss_legendre(2)
        widths = np.diff(self._flux_edges)
        flux = self._flux_edges[:, :-1, None] + widths[..., None] * nodes
        rate = log_rate(model, flux.reshape(-1, 1), np.repeat(self._noise, flux[0].size)[:, None])
        rate = np.nan_to_num(rate, nan=-1e4).reshape(len(self._noise), -1, 2)
        rate = np.logaddexp(*np.moveaxis(rate + np.log(weights), -1, 0))
        return rate + np.log(widths)

    def log_expected(self, counts: CountsLike) -> Array:
        rate, share = self._log_rate(counts), self._share
        if share is None:
            share = self._inferred_share(rate)
        return (rate + np.log(self._sample.area * share)[:, None]).ravel()

    def area_variance(self, counts: CountsLike) -> float:
        """The fractional variance, beyond Poisson's, of weighting each source by its depth."""
        if self._share is not None:
            return 0.0
        found = self.observed.reshape(len(self._noise), -1).sum(axis=1)
        share = self._inferred_share(self._log_rate(counts))
        return float((share**2 / np.maximum(found, 1)).sum() - 1 / found.sum())

    def _inferred_share(self, rate: Array) -> Array:
        """Each depth's part of the area: the sources found there, over the rate of finding them."""
        area = self.observed.reshape(rate.shape).sum(axis=1) / (np.exp(rate).sum(axis=1) + 1e-300)
        return np.maximum(area / area.sum(), 1e-300)


def _maximise(
    log_expected: Callable[[Array], Array], observed: Array, parameters: _Parameters, progress: bool
) -> tuple[Array, Array, Array]:
    """Fisher scoring with Levenberg's damping: the best point, d ln mu / d theta there, and mu."""

    def cost(log_mu: Array) -> float:
        return float(np.exp(log_mu).sum() - observed @ log_mu)

    theta = np.clip(parameters.start, parameters.low, parameters.high)
    log_mu, damping, identity = log_expected(theta), 1.0, np.eye(len(theta))
    for _ in with_progress(range(_MOST_STEPS), None, "Fitting the counts", progress):
        nudged = run(log_expected, [(theta + _DERIVATIVE_STEP * row,) for row in identity])
        slopes = (np.array(list(nudged)) - log_mu) / _DERIVATIVE_STEP
        expected = np.exp(log_mu)
        gradient = slopes @ (observed - expected)
        held = np.where(gradient > 0, theta >= parameters.high, theta <= parameters.low)
        # Where a bin holds far more than is expected, its count is the better weight.
        weight = np.maximum(expected, observed - 3 * np.sqrt(observed * expected))
        information = (slopes * weight) @ slopes.T + np.diag(np.where(held, 1e30, 1e-2))
        promise = gradient @ np.linalg.solve(information, gradient)
        if promise < _CONVERGED:
            return theta, slopes, expected
        for _ in range(8):
            step = np.linalg.solve(information + damping * identity, gradient)
            step /= max(np.abs(step).max(), 1.0)
            trial = np.clip(theta + step, parameters.low, parameters.high)
            try:
                log_trial = log_expected(trial)
            except ValueError:  # The step led to counts that diverge.
                log_trial = None
            if log_trial is not None and cost(log_trial) < cost(log_mu):
                theta, log_mu, damping = trial, log_trial, damping / 10
                break
            damping = max(10 * damping, np.linalg.eigvalsh(information)[0])
        else:
            break
    if promise > 0.1:
        message = "The fit did not converge. Start nearer, fix parameters, or try another model."
        warn_the_caller(message)
    return theta, slopes, expected
