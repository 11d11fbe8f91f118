"""Each source's percentiles and probabilities, with as much effort as their accuracy needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from astro_deboost._support._arrays import IMPOSSIBLE, Array
from astro_deboost.inference.solvers._marginal import Marginal
from astro_deboost.inference.solvers._model import Model, Observations
from astro_deboost.inference.solvers._posterior import (
    MOST_EFFORT,
    Posterior,
    posteriors,
    solved_once,
)
from astro_deboost.inference.solvers._sampler import FIRST_LOOK

from ._fit_check import p_fit

SCALARS, FIT = 6, -4  # the last columns of a solved row, and the place of p_fit
_MODE_LEVELS = np.concatenate([[0.005, 0.02], np.linspace(0.05, 0.95, 19), [0.98, 0.995]])
_MOST_ERROR = 0.014  # of an error bar, by an estimate that is rarely three times too low
_MOST_FOR_A_LOOK, _TAIL_FOR_A_LOOK = 3, 0.04  # variables, and the chance beyond any percentile
_MOST_ERROR_OF_A_LOOK = 0.026
_RARE_SPECTRUM = 0.05  # p_fit
_RANK_STEP = 0.02
# These are few, since each makes its own batches.
_SAMPLER_EFFORTS, _GRID_EFFORTS = (1, 1.5, 2.5, MOST_EFFORT), (1, 2, 3)


@dataclass(frozen=True)
class Percentiles:
    """Gives a row for each source.

    A row holds ``levels`` of each flux and index, each population's share, P(alpha above the
    threshold), p_spurious and p_fit, and whether it has two modes, is unconverged or is impossible.
    """

    model: Model
    levels: Array
    alpha_threshold: float

    def __call__(self, sources: Observations) -> Array:
        model = self.model
        quantiles = (len(model.bands) + model.indices) * len(self.levels)
        columns = quantiles + len(model.bands[0].components) + SCALARS
        result, tail = np.full((len(sources), columns), np.nan), 0.5 - abs(self.levels - 0.5).max()
        # A far tail needs a finer grid than the middle does.
        wanted = np.full(len(sources), 1.0 if model.variables > 1 or tail > 0.01 else 2.0)
        if 1 < model.variables <= _MOST_FOR_A_LOOK and tail > _TAIL_FOR_A_LOOK:
            wanted = self._look(result, sources)
        efforts = _SAMPLER_EFFORTS if model.variables > 1 else _GRID_EFFORTS
        for least, effort in pairwise((0, *efforts)):
            rows = np.flatnonzero((wanted > least) & (np.minimum(wanted, efforts[-1]) <= effort))
            if rows.size:
                wanted[rows] = self._fill(result, sources.take(rows), rows, effort)
        return result

    def _look(self, result: Array, sources: Observations) -> Array:
        """Solve with few points and smooth the marginals. Returns the effort still wanted, or 0."""
        wanted, bands = np.zeros(len(sources)), len(self.model.bands)
        for rows, posterior in solved_once(self.model, sources, FIRST_LOOK):
            raw = self._marginals(posterior)
            smooth = [marginal.smoothed() for marginal in raw]
            self._describe(result, rows, posterior, smooth, raw[posterior.detection])
            error = posterior.rank_error * _leverage(smooth, bands, self.levels)
            # Smoothing leaves about a quarter of that. Where it moves far, it may mislead.
            left = error / 4 + _disagreement(smooth, raw, bands, self.levels) / 2
            # Its heavy tails make the estimate about twice that of the next pass.
            more = FIRST_LOOK * _growth(error / 2) * ~(left < _MOST_ERROR_OF_A_LOOK)
            # Only the most effort follows all of a library's terms, and so its rare spectra.
            is_rare = (result[rows, FIT] < _RARE_SPECTRUM) & self.model.has_library
            wanted[rows] = np.where(posterior.converged, more, np.where(is_rare, MOST_EFFORT, 1))
        return wanted

    def _fill(self, result: Array, sources: Observations, rows: Array, effort: float) -> Array:
        """Solve the sources of these rows. Returns the effort still wanted, or 0."""
        wanted, used = np.zeros((2, len(rows)))
        for part, posterior in posteriors(self.model, sources, effort):
            marginals, bands = self._marginals(posterior), len(self.model.bands)
            self._describe(result, rows[part], posterior, marginals, marginals[posterior.detection])
            if self.model.indices and effort == 1:
                used[part] += 1  # One that has not converged comes again, with an effort of 2.
                if self.model.variables == 1:  # Any valley is in the detection band.
                    marginals = [marginals[posterior.detection]]
                growth = _growth(posterior.rank_error * _leverage(marginals, bands, self.levels))
                wanted[part] = np.where(growth > 1, used[part] * growth, 0)
        return wanted

    def _marginals(self, posterior: Posterior) -> list[Marginal]:
        """Those of ln S_max in each band, then those of the indices."""
        fluxes = map(posterior.flux_marginal, range(len(self.model.bands)))
        return [*fluxes, *map(posterior.index_marginal, range(self.model.indices))]

    def _describe(
        self,
        result: Array,
        rows: Array,
        posterior: Posterior,
        marginals: Sequence[Marginal],
        detected: Marginal,
    ) -> None:
        bands, density = len(self.model.bands), posterior.solutions[0].density
        p_above, fit = np.zeros(len(rows)), np.ones(len(rows))
        if self.model.indices:
            classifying, fit = marginals[bands + self.model.class_index], result[rows, FIT]
            p_above = 1 - classifying.below(np.array([self.alpha_threshold]))[:, 0]
            fit = p_fit(density) if np.isnan(fit).any() else fit  # Effort does not change it.
        noise = density.sources.total[:, density.detection]
        result[rows] = np.column_stack(
            [
                *_quantiles(marginals, bands, self.levels),
                posterior.population_share,
                np.clip(p_above, 0.0, 1.0),
                np.clip(detected.below(np.log(noise)[:, None]), 0.0, 1.0),
                fit,
                _has_two_modes(detected),
                ~posterior.converged,
                posterior.log_evidence < IMPOSSIBLE,
            ]
        )


def _growth(error: Array) -> Array:
    """Of the effort. The error falls as the 0.7th power of the points, which go as its square."""
    return np.fmin(error / _MOST_ERROR, 1e3) ** (1 / 1.4)


def _quantiles(marginals: Sequence[Marginal], bands: int, levels: Array) -> Array:
    """``[marginal, source, level]``. The first ``bands`` are of ln S_max, and become fluxes."""
    values = np.array([marginal.quantiles(levels) for marginal in marginals])
    np.exp(values[:bands], out=values[:bands])
    return values


def _disagreement(
    first: Sequence[Marginal], second: Sequence[Marginal], bands: int, levels: Array
) -> Array:
    """The most that a quantile differs between the two, in error bars."""
    one, other = (_quantiles(m, bands, np.append([0.16, 0.84], levels)) for m in (first, second))
    bar = np.maximum(one[..., 1:2] - one[..., :1], 1e-300) / 2
    return (np.abs(one - other) / bar)[..., 2:].max(axis=(0, 2))


def _leverage(marginals: Sequence[Marginal], bands: int, levels: Array) -> Array:
    """The most that a quantile moves, in error bars, for a `Posterior.rank_error` of 1."""
    levels = np.append([0.16, 0.84], levels)
    step = _RANK_STEP * np.sqrt(levels * (1 - levels)).clip(0, 10 * np.minimum(levels, 1 - levels))
    about = np.concatenate([levels - step, levels + step])
    below, above = np.split(_quantiles(marginals, bands, about), 2, axis=2)
    bar = np.maximum(above[..., 1:2] - below[..., :1], 1e-300) / 2
    slope = (above - below) / bar * (np.sqrt(levels * (1 - levels)) / (2 * step))
    return slope[..., 2:].max(axis=(0, 2))


def _has_two_modes(marginal: Marginal) -> Array:
    """Whether the density in S_max falls below half of that on both sides of it."""
    spacing = np.diff(np.exp(marginal.quantiles(_MODE_LEVELS))) / np.diff(_MODE_LEVELS)
    before = np.minimum.accumulate(spacing, axis=1)
    after = np.minimum.accumulate(spacing[:, ::-1], axis=1)[:, ::-1]
    return (spacing > 2 * np.maximum(before, after)).any(axis=1)
